"""Conditions by axis and by field: their refusals, and their modes against explicit formulas."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, Integrator, exact_regularity, field, simulate
from spde_core.equation.noise.energies import by_definition, by_shortcut
from spde_core.report.statement import Statement
from spde_core.scheme.problem import Problem
from spde_core.spaces.sizes import Size
from spde_core.studies.study import validate_study
from tests.helpers import convergence, ratios, refused, verdicts

P, D, N = "periodic", "dirichlet", "neumann"
TWO = {"fields": ["u", "v"], "covariance": "l**-2"}
UNLIKE = TWO | {"boundary": {"u": D, "v": N}}
SQUARE = {"domain": "square", "covariance": "l**-2"}


@pytest.mark.parametrize(
    ("keys", "boundary", "refusal"),
    [
        (SQUARE, [P], ("boundary", "wrong-length")),
        (TWO, [P, D], ("boundary", "wrong-length", "domain: square")),
        (SQUARE, [P, "dirchlet"], ("boundary", "unknown", "dirichlet")),
        (SQUARE, [P, [D, N]], ("boundary", "unknown")),
        (SQUARE | {"domain": "disc"}, [D, N], ("boundary", "wrong-domain")),
        (SQUARE | {"domain": "l-shape"}, {"left": P, "right": P}, ("boundary", "wrong-domain")),
        (SQUARE, {"left": P, "top": D}, ("boundary", "half-periodic", "'right'")),
        (SQUARE, {"all": P, "top": D}, ("boundary", "half-periodic", "'bottom'")),
        (SQUARE, [{"right": P}, D], ("boundary", "half-periodic", "'left'")),
        (SQUARE, [P, {"left": D}], ("boundary", "unknown-part", "bottom, top")),
        (SQUARE, [P, {"value": 1, "flux": 1}], ("boundary.all", "value-and-flux")),
        (TWO, {"u": D}, ("boundary", "missing-field", "lacks v")),
        (TWO, {"u": D, "w": N}, ("boundary", "unknown-field", "'w'")),
        (TWO, {"u": D, "v": N, "left": N}, ("boundary", "field-beside-part")),
        (TWO | {"fields": ["u", "left"]}, {"u": D, "left": N}, ("boundary", "field-or-part")),
        (TWO, {"u": D, "v": P}, ("boundary", "periodic-beside-walls", "v is periodic")),
        (TWO | SQUARE, {"u": [P, D], "v": [D, P]}, ("boundary", "periodic-beside-walls")),
        (TWO, {"u": D, "v": "free"}, ("boundary.v", "unknown")),
        (TWO, {"u": D, "v": {"lft": N}}, ("boundary.v", "unknown-part")),
        (TWO, {"u": D, "v": {"left": {"robin": -1}}}, ("boundary.v.left.robin", "out-of-range")),
        (TWO | {"domain": "sphere"}, {"u": D, "v": N}, ("boundary", None, "no boundary")),
    ],
)
def test_conditions_that_cannot_hold_are_refused(keys, boundary, refusal):
    with refused(*refusal):
        Equation(**keys, boundary=boundary)


@pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
def test_names_that_are_all_parts_stay_parts():
    equation = Equation(fields=["left", "right"], covariance=1, boundary={"left": D, "right": N})
    assert [note.code for note in equation.operator.notes] == ["ambiguous-part"]
    run = simulate(equation, Discretisation(4, 1, spatial="elements"), keep="final")
    at_the_ends = field(equation, run, 2).to_numpy()[0, 0]
    assert (at_the_ends[:, 0] == 0).all()
    assert (at_the_ends[:, 1] != 0).all()


def test_a_wave_needs_its_velocity_fixed_where_it_is_fixed():
    wave = TWO | {"linear": {"u": "v", "v": "dx((1 + x)*u_x)"}}
    for u, v in [(D, N), (N, D), ({"left": D}, D)]:
        with refused("boundary", "unlike-wave", "v the rate of u"):
            Equation(**wave, boundary={"u": u, "v": v})
    # Its steady state is u = log2(1 + x), which implicit steps approach.
    boundary = {"u": {"left": D, "right": {"value": 1}}, "v": D}
    equation = Equation(**wave, boundary=boundary, noise=0, end_time=100)
    run = simulate(equation, Discretisation(32, 20, spatial="elements"), keep="final")
    u = field(equation, run, 5)[0, 0, 0]
    np.testing.assert_allclose(u, np.log2(1 + u["x"]), atol=1e-4)


def test_what_needs_one_spectrum_is_refused_for_unlike_fields():
    equation = Equation(**UNLIKE)
    for schedule in ("terminal", "n/(1 + lam)"):
        with refused("boundary", "no-eigenvalues"):
            Discretisation.from_schedule(equation, schedule, J=4, n=4)
    with refused("integrator", "unsupported"):
        simulate(equation, Discretisation(4, 4, integrator="accelerated"))
    with refused("linear.u", "couples-unlike-fields", "drift"):
        simulate(Equation(**UNLIKE, linear={"u": "u_xx + v", "v": "v_xx"}), Discretisation(4, 4))
    section = {"J": 4, "n": [2, 4], "functional": "integral(inverse_laplacian(u*v))"}
    with refused("convergence.functional", "whose-conditions"):
        convergence({"paths": 8, "equation": UNLIKE, "convergence": section})
    section = {"spatial": "differences", "J": [16, 25], "L": 12, "n": 2}
    section["reference"] = {"J": 64, "L": 64}  # all modes of the grid, and so per side
    with refused("convergence.L", "unlike-levels"):
        study = {"paths": 8, "equation": UNLIKE | SQUARE | {"noise": {"u": "v", "v": 1}}}
        convergence(study | {"convergence": section})


# --- The modes


def side_functions(word, length, count):
    """Return the wave numbers, the frequencies and the functions of a side, by their formulas."""
    index = np.arange(count)
    k = {D: index + 1, N: index, P: (index + 1) // 2}[word]
    omega = k * np.pi / length * (2 if word == P else 1)
    is_sine = {D: True, N: False, P: index % 2 == 1}[word]

    def at(x):
        phases = np.outer(x, omega)
        return np.where(is_sine, np.sin(phases), np.cos(phases)) * np.sqrt((1 + (k > 0)) / length)

    return k, omega, at


def box_modes(words, lengths, indices, points):
    """Return k, the eigenvalues and the values (mode, *axes) of the products with these indices."""
    k, mu, values = 0, 0, np.ones(len(indices))
    for word, length, of_axis, x in zip(words, lengths, np.array(indices).T, points, strict=True):
        waves, omega, at = side_functions(word, length, of_axis.max() + 1)
        k, mu = k + waves[of_axis] ** 2, mu + omega[of_axis] ** 2
        values = np.einsum("m...,xm->m...x", values, at(x)[:, of_axis])
    return np.sqrt(k), mu, values


def first_indices(words, lengths, count):
    indices = list(np.ndindex((20,) * len(words)))
    _, mu, _ = box_modes(words, lengths, indices, [[0]] * len(words))
    return [indices[place] for place in np.argsort(mu.round(8), kind="stable")[:count]]


CHANNELS = [((P, D), (2, 1)), ((N, P), (1, 1)), ((D, N), (1.3, 1)), ((P, N, D), (1, 1.2, 0.9))]


@pytest.mark.parametrize(("words", "lengths"), CHANNELS)
def test_the_modes_of_a_channel_and_their_products(words, lengths):
    J, (roots, weights) = 12, np.polynomial.legendre.leggauss(24)
    points = [(1 + roots) * length / 2 for length in lengths]
    k, mu, modes = box_modes(words, lengths, first_indices(words, lengths, J), points)
    xi = np.cos(np.arange(J)) / 4
    equation = Equation(
        boundary=words, length=lengths, covariance="1/(1 + k)", noise="1 + u + y", initial=xi
    )
    np.testing.assert_allclose(equation.operator.eigenvalues(Size(J)), mu, rtol=1e-13)
    y = np.meshgrid(*points, indexing="ij")[1].ravel()
    volumes = np.prod(np.meshgrid(*(weights * length / 2 for length in lengths), indexing="ij"), 0)
    modes = modes.reshape(J, -1)
    matrix = (modes * volumes.ravel() * (1 + xi @ modes + y)) @ modes.T / np.sqrt(1 + k)
    increments = [np.eye(J)[:, [level]] for level in range(J)]
    run = simulate(equation, Discretisation(J, 1), increments=increments, iota=0.5)
    np.testing.assert_allclose(run["coefficients"][:, -1] * (1 + mu) - xi, matrix.T, atol=1e-9)
    np.testing.assert_allclose(run["rhs"], (mu @ matrix**2).sum(), rtol=1e-9)


@pytest.mark.parametrize(("words", "lengths"), CHANNELS)
def test_the_far_spectrum_of_a_channel_follows_the_true_one(words, lengths):
    domain = Equation(boundary=words, length=lengths, covariance=1).domain
    index = np.arange(10_000, 20_000)
    smoothed, _ = domain.far_spectrum(index + 1.0)
    assert abs(np.mean(smoothed / domain.laplacian(Size(20_000))[index]) - 1) < 3e-4


@pytest.mark.system
@pytest.mark.parametrize("words", [(P, D), (D, N), (N, D, N)])
@pytest.mark.parametrize("spatial", ["spectral", "differences"])
def test_the_shortcuts_for_rhs_in_a_channel(words, spatial):
    equation = Equation(
        boundary=words, length=[1.2, 1, 0.8][: len(words)], covariance="1/l", noise="cos(u)"
    )
    problem = Problem(equation, Discretisation(64, 1, spatial=spatial))
    state = np.random.default_rng(0).normal(size=(problem.spaces.rows, 3)) / 30
    frozen = problem.noise.freeze(problem.values(0.0, state), [0])
    weights = problem.linear.norm_weights(np.array([0, 0.25]))
    (expected,) = by_definition(problem.noise, weights)(frozen, [0])
    assert problem.noise.energy_shortcuts
    for shortcut in problem.noise.energy_shortcuts:
        (energies,) = by_shortcut(problem.noise, weights, shortcut)(frozen, [0])
        np.testing.assert_allclose(energies, expected, rtol=1e-9)


@pytest.mark.parametrize("words", [(P, D), (N, P)])
def test_exact_errors_of_a_channel_include_its_far_modes(words):
    """With J = 1, nearly all of the final error is the sum of the other modes' variances."""
    lengths, count = (2, 1), 1500
    (k, a, _), (l, b, _) = map(side_functions, words, lengths, (count, count))
    mu, k = np.add.outer(a**2, b**2).ravel()[1:], np.hypot.outer(k, l).ravel()[1:]
    expected = np.sum((1 + k) ** -2.0 * -np.expm1(-2 * mu) / (2 * mu))
    keys = {"boundary": list(words), "length": list(lengths), "covariance": "(l > 1)*(1 + k)**-2"}
    table, _ = convergence({"paths": 0, "equation": keys, "convergence": {"J": 1, "n": [1, 2]}})
    np.testing.assert_allclose(table["final"] ** 2, expected, rtol=1e-4)


def test_levels_per_side_give_each_field_its_own_functions():
    """On this rectangle, the sines and the cosines come in different orders."""
    lengths, sides, by_field = (1, 1.4), (3, 4), [(D, D), (N, N)]
    equation = Equation(**UNLIKE | {"covariance": "1/(1 + k)"}, length=lengths, linear=0)
    indices, points = list(np.ndindex(sides)), [np.linspace(0, length, 7) for length in lengths]
    order = np.argsort(box_modes(by_field[0], lengths, indices, points)[1])
    assert (order != np.argsort(box_modes(by_field[1], lengths, indices, points)[1])).any()
    increments = np.random.default_rng(0).normal(size=(12, 1, 1, 2))
    expected = []
    for motion, words in enumerate(by_field):
        k, _, modes = box_modes(words, lengths, [indices[place] for place in order], points)
        expected.append(np.tensordot(increments[:, 0, 0, motion] / np.sqrt(1 + k), modes, 1))
    spread = equation.replaced(noise={"u": "1 + 1e-30*v", "v": "1 + 1e-30*u"})
    for variant in (equation, spread):
        run = simulate(variant, Discretisation(sides, 1), increments=list(increments), keep="final")
        np.testing.assert_allclose(field(variant, run, 7)[0, 0], expected, atol=1e-11)
        np.testing.assert_allclose(
            field(variant, run.sel(field="v"), 7)[0, 0], expected[1], atol=1e-11
        )


@pytest.mark.parametrize("noise", [{"u": 1, "v": 1}, {"v": 1, "w": 1}])
def test_a_shared_noise_has_the_modes_of_its_first_field(noise):
    """⟨sin(πx), cos(kπx)⟩ is 2/(π(1 − k²)) for even k, and ⟨1, sin(kπx)⟩ is 2/(kπ) for odd k."""
    boundary = {"u": D, "v": N, "w": D}
    equation = Equation(
        fields=list(boundary),
        boundary=boundary,
        noise=noise,
        wiener="shared",
        covariance=[1],
        linear=0,
    )
    run = simulate(equation, Discretisation(3, 1), increments=[np.ones((1, 1))], keep="final")
    root = 2**0.5
    expected = [[1, 0, 0], [2 * root / np.pi, 0, -4 / (3 * np.pi)], [0, 0, 0]]
    if "w" in noise:
        expected = [[0, 0, 0], [1, 0, 0], [2 * root / np.pi, 0, 2 * root / (3 * np.pi)]]
    np.testing.assert_allclose(run["coefficients"][0, 0], expected, atol=1e-12)


def test_a_named_motion_keeps_its_mode_or_is_refused():
    """On this rectangle, the fourth sine and the fourth cosine differ in their indices."""
    keys = UNLIKE | {"length": [1.6, 1]}
    equation = Equation(**keys, drift={"v": "brownian(1, 2)"})
    assert Problem(equation, Discretisation("3x2", 1)).motions
    with refused("L", "lacks-a-motion", "one number"):
        Problem(Equation(**keys, drift={"v": "brownian(4, 2)"}), Discretisation("3x2", 1))


def test_a_shared_noise_is_one_function_on_both_grids():
    """On v's points, the midpoints of three cells, the level's sin(πx) is 1/2, 1 and 1/2."""
    equation = Equation(**UNLIKE | {"covariance": [0.5]}, wiener="shared", linear=0)
    scheme = Discretisation(3, 1, spatial="differences")
    run = simulate(equation, scheme, increments=[np.ones((1, 1))], keep="final")
    u, v = field(equation, run, 13).to_numpy()[0, 0]
    np.testing.assert_allclose(u[3:10:3], np.sin(np.pi * np.array([1, 2, 3]) / 4), atol=1e-14)
    np.testing.assert_allclose(v[2::4], [0.5, 1, 0.5], atol=1e-14)


def test_the_covariance_is_read_only_on_the_modes_that_it_drives():
    """One implicit step gives LHS = λ·q/(1 + λ)² and RHS = q, and the constant mode has no q."""
    keys = TWO | {"boundary": {"u": N, "v": D}, "covariance": "k**-2"}
    exact = exact_regularity(Equation(**keys, noise={"v": 1}), Discretisation(1, 1))
    assert (exact.lhs, exact.rhs) == pytest.approx((np.pi**2 / (1 + np.pi**2) ** 2, 1))
    with refused("covariance", "bad-term"):
        Equation(**keys, noise={"u": 1, "v": 1})
    with refused("damping", "negative-eigenvalue"):
        Equation(**UNLIKE, damping=-1)


def test_a_shared_noise_on_unlike_fields_is_sampled():
    keys = UNLIKE | {"wiener": "shared"}
    table = ratios({"paths": 1000, "equation": keys, "sweep": {"J": 4, "n": 4}})
    assert verdicts(table) == {"holds"}
    assert table["ratio_exact"].isna().all()
    study = {"paths": 0, "equation": keys, "convergence": {"J": 4, "n": [2, 4], "method": "exact"}}
    with refused("convergence.method", "no-exact-value", "shared by fields"):
        convergence(study)


@pytest.mark.parametrize("spatial", ["spectral", "lumped-elements"])
def test_a_users_step_sees_each_fields_eigenvalues(spatial):
    class Mine(Integrator):
        def step(self, step):
            seen.append((step.eigenvalues, step.laplacian))
            return (step.coefficients + step.change) / (1 + step.dt * step.eigenvalues)

    keys = {"linear": {"u": "u_xx", "v": "v_xx/2 - v"}, "noise": {"u": "cos(v)", "v": 1}}
    equation, seen = Equation(**UNLIKE, **keys, drift={"v": "u"}), []
    ours, theirs = (
        simulate(equation, Discretisation(4, 2, spatial=spatial, **options), terms=False)
        for options in ({"integrator": Mine()}, {})
    )
    np.testing.assert_allclose(ours["coefficients"], theirs["coefficients"], atol=1e-13)
    expected = (np.pi * np.array([[1, 2, 3, 4], [0, 1, 2, 3]])) ** 2
    if spatial != "spectral":  # three unknowns and five, with the eigenvalues of differences
        expected = (8 * np.sin(np.pi / 8 * np.array([[1, 2, 3, 0, 0], [0, 1, 2, 3, 4]]))) ** 2
    np.testing.assert_allclose(seen[0][1], expected, atol=1e-11)
    np.testing.assert_allclose(seen[0][0], [expected[0], expected[1] / 2 + 1], atol=1e-11)


@pytest.mark.parametrize(
    ("boundary", "words", "conditions"),
    [
        ([P, D], "are periodic along x and Dirichlet along y,", []),
        ({"u": D, "v": N}, "are Dirichlet for u, and Neumann for v,", []),
        ({"u": N, "v": {"top": {"value": 2}}}, "are Neumann for u,", [("top", "v = 2")]),
        (
            [P, {"value": {"u": 1}}],
            "are periodic along x,",
            [(part, r"u = 1, \quad v = 0") for part in ("bottom", "top")],
        ),
    ],
)
def test_the_report_states_the_conditions(boundary, words, conditions):
    keys = TWO | SQUARE | {"boundary": boundary}
    study = validate_study({"equation": keys, "sweep": {"J": 2, "n": 2}})
    statement = Statement.of(study.equation)
    assert words in statement.place
    assert statement.conditions == conditions
