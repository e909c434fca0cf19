"""`linear`: its matrices against dense ones, what it refuses, and its exact values."""

import numpy as np
import pytest
from scipy.linalg import expm

from spde_core import (
    Discretisation,
    Equation,
    NoExactValueError,
    exact_error,
    exact_regularity,
    field,
    simulate,
)
from spde_core.equation.linear.matrix_functions import MatrixFunctions
from spde_core.kernels import blocks, fastest
from spde_core.scheme.integrators.base import phi_1
from tests import faults
from tests.helpers import convergence, ratios, refused, verdicts, warned

WAVE = {"fields": ["u", "v"], "linear": {"u": "v", "v": "laplacian(u)"}, "noise": {"v": 1}}
PHI = {"propagator": "exp(-z)", "drift_factor": "(1 - exp(-z))/z", "noise_factor": "exp(-z)"}


@pytest.mark.parametrize(
    "matrix",
    [
        [[0, -1], [0, 0]],
        [[0, -1], [1e8, 0]],
        [[0, -1], [1e-14, 0]],
        [[0, -1], [4, 4]],
        [[0, -1], [4, 4 + 1e-7]],
        [[300, 300], [0, 300 + 1e-6]],
        [[1, 1, 0], [0, 1, 1], [0, 0, 1]],
        [[0, -1, 0, 0], [0, 0, 0, 0], [0, 2, 0, -1], [0, 0, 90, 0]],
        [[-0.4, 3], [-3, -0.4]],
        np.zeros((3, 3)),
    ],
)
@pytest.mark.parametrize("length", [1e-6, 0.01, 1])
def test_functions_of_matrices_with_or_without_an_eigenbasis(matrix, length):
    z, one = length * np.array(matrix, dtype=float), np.eye(len(matrix))
    functions = MatrixFunctions(np.array([matrix], dtype=float), 1.0)
    both = expm(np.block([[-z, one], [0 * one, 0 * one]]))[: len(z)]
    for function, expected in [
        (lambda z: np.exp(-z), both[:, : len(z)]),
        (phi_1, both[:, len(z) :]),
        (lambda z: 1 / (1 + z), np.linalg.inv(one + z)),
    ]:
        (actual,) = functions.from_values(function(length * functions.points))
        np.testing.assert_allclose(actual, expected, atol=2e-11 * max(1, abs(expected).max()))


@pytest.mark.parametrize("paths", [1, 8, 11])
def test_the_compiled_blocks_are_numpys(paths):
    generator, rows = np.random.default_rng(0), np.array([[3, -1, 0], [1, 4, 2]])
    (state, values), (propagators, gains) = (
        generator.normal(size=(2, *s)) for s in [(5, paths), (2, 3, 3)]
    )
    compiled = state.copy()
    fastest(blocks.update_blocks)(compiled, rows, propagators, values, gains)
    blocks.update_blocks(state, rows, propagators, values, gains)
    np.testing.assert_allclose(compiled, state, atol=1e-14)


def flow(J, spatial="spectral", integrator="exponential-euler", n=1, points=5, **keys):
    equation = Equation(covariance=1, **keys | {"noise": 0})
    run = simulate(equation, Discretisation(J, n, spatial=spatial, integrator=integrator))
    return field(equation, run.isel(path=0, time=-1), points)


@pytest.mark.parametrize("spatial", ["spectral", "differences"])
def test_a_plane_wave_under_odd_and_mixed_derivatives(spatial):
    keys = {"boundary": "periodic", "length": [1, 2], "initial": "cos(2*pi*x - 2*pi*y + 1)"}
    linear = "-u_x/3 + dy(laplacian(u))/99 + u_xy/50 + u_yy/70 + u_xx/90 + dx(inverse_laplacian(u))"
    u = flow((6, 8), spatial, linear=linear, **keys)
    a, b, h = 2 * np.pi, -2 * np.pi, np.array([1 / 6, 1 / 4])
    first, second = np.array([a, b]), np.array([a, b]) ** 2
    if spatial == "differences":
        first, second = np.sin(first * h) / h, (2 * np.sin(first * h / 2) / h) ** 2
    rate = 1j * (-first[0] / 3 - first[1] * second.sum() / 99 - first[0] / second.sum())
    rate += -first.prod() / 50 - second[1] / 70 - second[0] / 90
    expected = np.exp(rate + 1j * (a * u.x + b * u.y + 1))
    np.testing.assert_allclose(u, expected.real, atol=1e-12)


def test_a_sine_whose_cosine_is_cut_off_has_no_derivative():
    u = flow(2, linear="u_x + u_xx/40", boundary="periodic", initial="sin(2*pi*x)")
    np.testing.assert_allclose(u, np.exp(-(np.pi**2) / 10) * np.sin(2 * np.pi * u.x), atol=1e-13)


def test_a_wave_and_a_complex_field_on_the_sphere():
    u = flow(9, domain="sphere", **WAVE, initial={"u": "z", "v": 1})
    expected = 1 + np.cos(2**0.5) * np.cos(u.theta) + 0 * u.phi
    np.testing.assert_allclose(u.sel(field="u"), expected.transpose("phi", "theta"), atol=1e-11)
    u = flow(9, domain="sphere", linear="i*laplacian(u)", initial="x + i*y")
    expected = np.exp(1j * (u.phi - 2)) * np.sin(u.theta)
    np.testing.assert_allclose(u, expected, atol=1e-11)


def test_three_formulas_take_a_jordan_block_on_uneven_grids():
    equation = Equation(**WAVE, boundary="neumann", covariance="l**-2", drift={"v": "1 - sin(u)"})
    by_class, built_in = (
        simulate(equation, Discretisation(4, [7, 3, 2], integrator=integrator), paths=3)
        for integrator in (PHI, "etd")
    )
    np.testing.assert_allclose(by_class["coefficients"], built_in["coefficients"], atol=1e-11)
    assert "lhs" not in built_in


def test_the_laplacian_as_a_formula_gives_the_default_paths():
    keys = {"covariance": "1/lam", "noise": "cos(u)", "drift": "u_x"}
    first, second = (
        simulate(Equation(**keys, **spelling), Discretisation(5, [4, 3]), paths=9, iota=0.5)
        for spelling in ({"diffusivity": 0.1, "damping": 2}, {"linear": "u_xx/10 - 2*u"})
    )
    for name in first:
        np.testing.assert_allclose(first[name], second[name], atol=1e-13)


def test_growth_that_the_equation_has_too_is_no_instability():
    growing = Equation(linear="u_xx + 12*u", covariance=1)
    for name in ("etd", "implicit-euler", "crank-nicolson"):
        simulate(growing, Discretisation(3, 20, integrator=name))
        simulate(Equation(**WAVE, covariance=1), Discretisation(30, 4, integrator=name))
    with warned("unstable-integrator", "implicit-euler"):
        simulate(growing, Discretisation(3, 2))
    with warned("unstable-integrator", "explicit-euler"):
        simulate(Equation(**WAVE, covariance=1), Discretisation(3, 30, integrator="explicit-euler"))
    simulate(Equation(**WAVE, covariance=1), Discretisation(3, 100, integrator="explicit-euler"))


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"linear": "u_xx + u**3"}, ("linear", "not-linear", r"'u\*\*3'.*`drift`")),
        ({"linear": "u_xx - t*u"}, ("linear", "varying-coefficient", r"'t\*u'.*with t.*`drift`")),
        ({"linear": "t*u_xx"}, ("linear", "varying-coefficient", "with t")),
        ({"linear": "u_xx + 1"}, ("linear", "no-field", "'1'")),
        ({"linear": "laplacian(u*u)"}, ("linear", "not-linear")),
        ({"linear": "u_xx - integral(u)"}, ("linear", "not-linear", "`drift`")),
        ({"linear": np.sin}, ("linear", "not-a-formula")),
        ({"linear": "-u_xxx"}, ("linear", "needs-periodic-sides", "along x")),
        ({"linear": "u_yy"}, ("linear", "no-such-direction", "direction y")),
        ({"linear": "dx(u)", "domain": "sphere"}, ("linear", "wrong-domain", "the sphere")),
        ({"linear": "-u_xx"}, ("linear", "ill-posed")),
        ({"linear": "u_xxxx + u_xx"}, ("linear", "ill-posed")),
        ({"linear": "i*u_xxxx - u_xx/1000"}, ("linear", "ill-posed")),
        ({"linear": "u_xx - u_yy", "domain": "square"}, ("linear", "ill-posed")),
        ({"linear": "i*u_x", "boundary": "periodic"}, ("linear", "ill-posed")),
        (WAVE | {"linear": {"u": "v", "v": "-u_xx"}}, ("linear", "ill-posed")),
        ({"linear": "u_tt - u_xx"}, ("linear", "unknown-name", r"fields: \[u, v\]")),
        ({"drift": "-u_xxxx"}, ("drift", "unknown-name", "`linear`")),
        ({"linear": "u_xx", "diffusivity": 2}, ("linear", "conflict", "`diffusivity`")),
        (WAVE | {"covariance": "1/lam"}, ("linear", "no-eigenvalues")),
        (WAVE | {"linear": {"w": "v"}}, ("linear", "unknown-field", "'w'.*u, v")),
        (WAVE | {"linear": {"u": "w"}}, ("linear.u", "unknown-name", "'w'")),
    ],
)
def test_mistakes(keys, refusal):
    with refused(*refusal):
        Equation(**{"covariance": 1} | keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"linear": "-u_xx - 1e-9*u_xxxx"},
        {"linear": "-u_xxx + 5*u", "boundary": "periodic"},
        WAVE | {"linear": {"u": "v", "v": "-u_xxxx + 9*u"}},
        WAVE | {"linear": {"u": "v", "v": "u_xx + v_xx"}},
        WAVE | {"linear": {"u": "u_xx + v_xx", "v": "v_xx"}},
        WAVE | {"linear": {"u": "v_x", "v": "u_x"}, "boundary": "periodic"},
    ],
)
def test_bounded_growth_is_well_posed(keys):
    equation = Equation(covariance=1, end_time=1e-3, **keys)
    assert np.isfinite(simulate(equation, Discretisation(3, 2))["coefficients"]).all()


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        (WAVE, "couples the fields"),
        ({"linear": "i*u_xx"}, "is complex"),
        ({"linear": "u_xx - u_x", "boundary": "periodic"}, "has an odd derivative"),
        ({"linear": "u_xx + 20*u"}, "lets a mode grow"),
    ],
)
def test_a_sweep_says_why_the_theorem_does_not_apply(keys, reason):
    for paths in (0, 8):
        with refused("equation.linear", "no-theorem", reason):
            ratios(
                {"paths": paths, "equation": keys | {"covariance": 1}, "sweep": {"J": 3, "n": 2}}
            )
    with refused("linear", "no-theorem", reason, NoExactValueError):
        exact_regularity(Equation(**keys, covariance=1), Discretisation(3, 2, integrator="etd"))


def test_the_square_of_the_laplacian_is_a_power():
    keys = {"covariance": "l**-1", "initial": "x", "noise": "1 + t"}
    scheme = Discretisation(4, [6, 3])
    by_formula = Equation(**keys, linear="-u_xxxx/50")
    by_power = Equation(**keys, power=2, diffusivity=0.02)
    for exact in (exact_error, lambda *given: exact_regularity(*given, iota=0.25)):
        assert vars(exact(by_formula, scheme)) == pytest.approx(
            vars(exact(by_power, scheme)), rel=1e-9
        )


@pytest.mark.parametrize("name", ["exponential-euler", "implicit-euler"])
def test_exact_errors_of_a_growing_mode(name):
    rate, n = 12 - np.pi**2, 5
    equation = Equation(linear="u_xx + 12*u", covariance=[1], initial=[1])
    factor = np.exp(rate / n) if name == "exponential-euler" else 1 / (1 - rate / n)
    s = (np.arange(100_000) + 0.5) / 100_000
    of_noise = np.mean((np.exp(rate * (1 - s)) - factor ** (n - np.floor(n * s))) ** 2)
    error = exact_error(equation, Discretisation(1, n, integrator=name))
    assert error.final**2 == pytest.approx(of_noise + (np.exp(rate) - factor**n) ** 2, rel=1e-7)


@pytest.mark.parametrize(
    "keys",
    [
        {"fields": ["a", "b"], "linear": {"a": "a_xx/9", "b": "-b_xxxx/99 + 2*b"}}
        | {"noise": {"a": "x", "b": "1 + t"}, "initial": {"b": "x*(1 - x)"}, "wiener": "shared"},
        {
            "diffusivity": 0.1,
            "noise": "1 + 2*i*t",
            "wiener": "complex",
            "initial_covariance": "l**-3",
        },
    ],
)
def test_exact_errors_of_uncoupled_components_agree_with_sampled_ones(keys):
    study = {"paths": 2000, "equation": keys | {"covariance": [1, 0.5]}}
    section = {"J": 3, "L": 2, "n": [2, 3], "integrator": "etd"}
    exact, _ = convergence(study | {"convergence": section | {"method": "exact", "tail": False}})
    reference = {"reference": {"n": 192, "integrator": "averaged"}}
    sampled, _ = convergence(study | {"convergence": section | reference})
    for error in ("final", "integrated"):
        assert (
            abs(sampled[error] - exact[error]) < 3.5 * sampled[f"{error}_se"] + 0.01 * exact[error]
        ).all()
    assert verdicts(exact) == verdicts(sampled) == {"holds"}


def test_the_replay_sees_a_wrong_function_of_a_matrix(monkeypatch):
    study = {"paths": 8, "equation": WAVE | {"covariance": "l**-2"}}
    study["convergence"] = {"J": 3, "n": [2, 3], "schedule": "optimal", "reference": {"n": 6}}
    assert verdicts(convergence(study)[0]) == {"holds"}
    for fault in (faults.longer_steps_in_blocks, faults.no_update_of_blocks):
        with monkeypatch.context() as patch:
            fault(patch)
            assert set(convergence(study)[0]["replay_verdict"]) == {"violated"}
