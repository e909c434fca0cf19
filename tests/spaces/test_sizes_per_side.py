"""Sizes per side, against a dense implementation that shares no code with the package."""

import pickle
from functools import reduce
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spde_core import (
    Discretisation,
    Equation,
    exact_error,
    exact_regularity,
    field,
    simulate,
)
from spde_core.scheme.problem import Problem
from spde_core.spaces.domains.box import Box
from spde_core.spaces.quadrature.rules import gauss
from spde_core.spaces.sizes import Size, checked_size
from tests.helpers import refused, warned

BOUNDARIES = ["dirichlet", "neumann", "periodic"]


def side(boundary, length, indices, x):
    """Values (point, index), their derivatives, and the angular wave numbers."""
    k = {"dirichlet": indices + 1, "neumann": indices, "periodic": 2 * ((indices + 1) // 2)}
    omega = k[boundary] * np.pi / length
    is_sine = indices % 2 if boundary == "periodic" else boundary == "dirichlet"
    phases, heights = np.outer(x, omega) - is_sine * np.pi / 2, np.where(omega, 2, 1) / length
    return np.cos(phases) * heights**0.5, -np.sin(phases) * omega * heights**0.5, omega


def ranks(boundary, lengths, wanted):
    """The l of some products, by sorting all that could come before them."""
    widths = [
        int(2 + length * np.linalg.norm((np.max(wanted, axis=0) + 2) / lengths))
        for length in lengths
    ]
    squares = [
        side(boundary, length, np.arange(w), [0])[2] ** 2
        for length, w in zip(lengths, widths, strict=True)
    ]
    order = np.argsort((reduce(np.add.outer, squares).ravel() / np.pi**2).round(8), kind="stable")
    return np.argsort(order).reshape(widths)[tuple(np.transpose(wanted))] + 1


class Dense:
    """Modes in the order of l, with one matrix per side at the given nodes."""

    def __init__(self, boundary, lengths, indices, nodes):
        products = np.array(list(product(*indices)))
        self.order = np.argsort(l := ranks(boundary, np.array(lengths), products))
        self.l, self.shape = l[self.order], [len(of_side) for of_side in indices]
        by_side = [
            side(boundary, *of_side) for of_side in zip(lengths, indices, nodes, strict=True)
        ]
        self.values, self.slopes, self.omegas = map(list, zip(*by_side, strict=True))

    def summed(self, by_side):
        return reduce(np.add.outer, by_side).ravel()[self.order]

    def to_nodes(self, c, matrices=None):
        values = c[np.argsort(self.order)].reshape(self.shape)
        for matrix in matrices or self.values:
            values = np.tensordot(values, matrix, (0, 1))
        return values

    def to_modes(self, values, weights):
        for matrix, of_side in zip(self.values, weights, strict=True):
            values = np.tensordot(values, matrix * of_side[:, None], (0, 0))
        return values.ravel()[self.order]


def keys(boundary, lengths, **more):
    given = {
        "covariance": "l**-2",
        "noise": "cos(u) + t",
        "drift": "u - u**3",
        "initial": [0.5, 0.3],
    }
    return given | {"boundary": boundary, "length": lengths, "diffusivity": 0.05} | more


@given(
    boundary=st.sampled_from(BOUNDARIES),
    sides=st.lists(
        st.tuples(st.integers(1, 9), st.sampled_from([1, 1.5, 2, np.pi])), min_size=1, max_size=3
    ),
)
def test_a_mode_keeps_its_rank_among_all_modes(boundary, sides):
    counts, lengths = zip(*sides, strict=True)
    expected = ranks(boundary, np.array(lengths), list(product(*map(range, counts))))
    modes = Box(len(sides), boundary, lengths).modes(Size.per_side(counts))
    assert (modes + 1).tolist() == sorted(expected)


@pytest.mark.parametrize("terms", [True, False], ids=["with terms", "steps alone"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("J", "L", "paths"),
    [
        ((150,), (70,), 8),
        ((20, 5), (3, 24), 16),
        ((64, 90), (64, 90), 1),
        ((17, 4, 18), (6, 6, 6), 1),
    ],
    ids=str,
)
def test_spectral_paths(boundary, J, L, paths, terms):
    """With u_x too, and with a function of x, which differs from lane to lane in a batch of one."""
    lengths, n = [1, 2, 1.5][: len(J)], 3
    has_slope = paths == 16
    drift = "u - u**3" + " + u*u_x" * has_slope + " + u*cos(2*pi*x)*cos(2*pi*y)" * (paths == 1)
    equation, scheme = Equation(**keys(boundary, lengths, drift=drift)), Discretisation(J, n, L=L)
    rules = Problem(equation, scheme).nodes.quadrature.rules
    x, weights = [rule.nodes for rule in rules], [rule.weights for rule in rules]
    modes, levels = (Dense(boundary, lengths, [*map(np.arange, counts)], x) for counts in (J, L))
    increments = np.random.default_rng(1).normal(0, n**-0.5, (len(levels.l), paths, n))
    run = simulate(equation, scheme, increments=increments, keep="final", terms=terms)

    state = np.select([modes.l == 1, modes.l == 2], [0.5, 0.3])
    resolvent, mesh = 1 / (1 + 0.05 * modes.summed([o**2 for o in modes.omegas]) / n), np.ix_(*x)
    for step in range(n):
        u, dW = modes.to_nodes(state), levels.to_nodes(increments[:, -1, step] / levels.l)
        f = u - u**3 + has_slope * u * modes.to_nodes(state, [modes.slopes[0], *modes.values[1:]])
        if paths == 1:
            f += u * np.cos(2 * np.pi * mesh[0]) * np.cos(2 * np.pi * mesh[1])
        state = resolvent * (state + modes.to_modes(f / n + (np.cos(u) + step / n) * dW, weights))
    assert run["mode"].values.tolist() == modes.l.tolist()
    assert ("rhs" in run) == terms
    np.testing.assert_allclose(run["coefficients"][-1, 0], state, atol=1e-12)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("J", [(6, 5), (127, 130), (8, 3, 4)], ids=str)
def test_differences_solve_the_equations_of_the_stencil(boundary, J):
    lengths, n = [1, 2, 1.5][: len(J)], 2
    equation = Equation(**keys(boundary, lengths, initial="cos(x + 2*y)", covariance=1))
    spacings = [
        length / (count + (boundary == "dirichlet"))
        for length, count in zip(lengths, J, strict=True)
    ]
    first = {"dirichlet": 1, "neumann": 0.5, "periodic": 0}[boundary]
    x = [(first + np.arange(c)) * h for c, h in zip(J, spacings, strict=True)]
    indices = [*map(np.arange, J)]
    shares = [np.ones(count) for count in J]
    for of_side, share in zip(indices, shares, strict=True):
        if boundary == "periodic" and len(of_side) % 2 == 0:
            of_side[-1], share[-1] = len(of_side), 0.5
    modes = Dense(boundary, lengths, indices, x)
    increments = np.random.default_rng(1).normal(0, n**-0.5, (len(modes.l), 1, n))
    run = simulate(
        equation, Discretisation(J, n, spatial="differences"), increments=increments, terms=False
    )
    assert run["mode"].values.tolist() == modes.l.tolist()

    before, after = (modes.to_nodes(run["coefficients"][0, i].values) for i in (0, 1))
    mesh, ghosts = np.ix_(*x), {"dirichlet": "constant", "neumann": "edge", "periodic": "wrap"}
    laplacian = sum(
        np.diff(
            np.pad(after, [(int(a == axis),) * 2 for a in range(len(J))], ghosts[boundary]), 2, axis
        )
        / h**2
        for axis, h in enumerate(spacings)
    )
    dW = modes.to_nodes(
        np.exp(modes.summed(np.log(share) / 2 for share in shares)) * increments[:, 0, 0]
    )
    right = before + (before - before**3) / n + np.cos(before) * dW
    np.testing.assert_allclose(
        before, np.broadcast_to(np.cos(mesh[0] + 2 * mesh[1]), J), atol=1e-12
    )
    np.testing.assert_allclose(after - 0.05 / n * laplacian, right, atol=1e-9)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("J", [(24, 40), (64, 64), (16, 16, 16)], ids=str)
def test_the_default_nodes_are_as_accurate_as_the_run_says(boundary, J):
    equation = Equation(**keys(boundary, [1] * len(J), noise="(1 - u)/(1 + u**2)"))
    increments = np.random.default_rng(1).normal(0, 0.35, (np.prod(J), 1, 8))
    standard, better = (
        simulate(
            equation, Discretisation(J, 8, quadrature=nodes), increments=increments, terms=False
        )
        for nodes in (None, 3 * max(J) + 50)
    )
    error = np.linalg.norm((standard - better)["coefficients"]) / np.linalg.norm(
        better["coefficients"]
    )
    assert error < 3 * standard.attrs["quadrature_error"] + 1e-12 < 3e-4


def test_too_few_nodes_are_measured_at_a_size_of_one_path():
    equation = Equation(**keys("periodic", [1, 1], covariance=1, noise="cos(9*u)", drift=0))
    with warned("inaccurate-quadrature", "`noise`"):
        simulate(equation, Discretisation((128, 128), 4, quadrature=130), terms=False)


def test_a_function_that_is_not_periodic_gets_other_nodes_on_a_periodic_box():
    equation = Equation(
        **keys("periodic", [1, 1], noise="x", drift=0, initial=0, diffusivity=1e-12)
    )
    run = simulate(equation, Discretisation((32, 32), [1]), increments=[[1.0]], terms=False)
    c = run["coefficients"][0, -1].values
    np.testing.assert_allclose(
        np.sort(c[abs(c) > 1e-9])[:16], -(0.5**0.5) / np.pi / np.arange(1, 17), rtol=1e-7
    )


@pytest.mark.parametrize(
    "integrator", ["milstein", "etd", "tamed-implicit-euler", "crank-nicolson"]
)
@pytest.mark.parametrize("spatial", ["spectral", "differences"])
def test_a_batch_of_one_has_the_path_that_it_would_have_among_eight(integrator, spatial):
    equation = Equation(**keys("dirichlet", [1, 2], noise="cos(x*u) + y"))
    scheme = Discretisation((21, 19), 3, integrator=integrator, spatial=spatial)
    increments = np.random.default_rng(1).normal(0, 0.5, (21 * 19, 8, 3))
    together = simulate(equation, scheme, increments=increments)
    alone = simulate(equation, scheme, increments=increments[:, 5:6])
    np.testing.assert_allclose(alone["coefficients"][0], together["coefficients"][5], atol=1e-13)


def test_milsteins_correction_has_the_variance_of_these_levels():
    problem = Problem(Equation(**keys("periodic", [1, 2])), Discretisation((6, 5), 1, L=(9, 4)))
    x = [rule.nodes for rule in problem.nodes.quadrature.rules]
    levels = Dense("periodic", [1, 2], [np.arange(9), np.arange(4)], x)
    expected = levels.to_nodes(levels.l**-2.0, [of_side**2 for of_side in levels.values])
    np.testing.assert_allclose(
        problem.noise.intensities(problem.nodes.quadrature)[0, 0], expected.ravel(), rtol=1e-12
    )


def test_a_path_depends_neither_on_the_terms_nor_on_how_many_there_are():
    equation, scheme = Equation(**keys("neumann", [1, 1])), Discretisation((64, 64), 3)
    assert Problem(equation, scheme).conventions.batch_paths == 1
    few = simulate(equation, scheme, paths=2)
    many = simulate(equation, scheme, paths=3, terms=False)
    np.testing.assert_allclose(few["coefficients"], many["coefficients"][:2], atol=1e-13)
    assert len(set(many["coefficients"][:, -1, 0].values)) == 3


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("J", "is_probed"), [((5, 3), False), ((17, 16), True)], ids=str)
def test_rhs_has_the_mean_of_its_definition(boundary, J, is_probed):
    """With one step, g is the same on every path, and so only a probed RHS varies."""
    equation, scheme = Equation(**keys(boundary, [1, 2], drift=0)), Discretisation(J, 1)
    rhs = simulate(equation, scheme, paths=2000 if is_probed else 2, iota=0.25)["rhs"].values
    rules = gauss(120, 1.0), gauss(120, 2.0)
    modes = Dense(boundary, [1, 2], [*map(np.arange, J)], [rule.nodes for rule in rules])
    g = np.cos(modes.to_nodes(np.select([modes.l == 1, modes.l == 2], [0.5, 0.3])))
    images = [
        modes.to_modes(g * modes.to_nodes(unit), [r.weights for r in rules])
        for unit in np.diag(1 / modes.l)
    ]
    expected = (
        np.square(images) @ (0.05 * modes.summed([o**2 for o in modes.omegas])) ** 0.5
    ).sum()
    assert (rhs.std() > 1e-9) == is_probed
    assert abs(rhs.mean() - expected) < 3.5 * rhs.std() / len(rhs) ** 0.5 + 1e-8 * expected


@pytest.mark.parametrize("spatial", ["spectral", "differences"])
@pytest.mark.parametrize("noise", ["1 + t", "1 + x*u/2"])
def test_exact_ratios_are_the_means_of_paths(noise, spatial):
    equation = Equation(**keys("periodic", [1, 2], noise=noise, drift=0))
    scheme = Discretisation.from_schedule(
        equation, "optimal", J=(4, 3), L=(2, 5), n=6, spatial=spatial
    )
    run = simulate(equation, scheme, paths=1500, keep="final")
    exact = exact_regularity(equation, scheme)
    for name in ("lhs", "rhs"):
        assert (
            abs(run[name].mean() - getattr(exact, name)) < 3.5 * run[name].std() / 1500**0.5 + 1e-12
        )


def test_exact_errors_count_the_modes_between_the_sides():
    """One step from rest. Each mode's error is one integral, and the others are left out whole."""
    equation = Equation(domain="square", covariance="l**-3", diffusivity=0.1)
    everything = Dense("dirichlet", [1, 1], [np.arange(300)] * 2, [[0], [0]])
    lam, q = 0.1 * everything.summed([o**2 for o in everything.omegas]), everything.l**-3.0
    is_driven = np.isin(
        everything.l, ranks("dirichlet", np.ones(2), list(product(range(2), range(4))))
    )
    gain = is_driven / (1 + lam)
    expected = q @ (-np.expm1(-2 * lam) / (2 * lam) + 2 * gain * np.expm1(-lam) / lam + gain**2)
    error = exact_error(equation, Discretisation((2, 7), 1, L=(5, 4)))
    assert error.final == pytest.approx(expected**0.5, rel=1e-9)
    assert 0 < error.final_limit < error.final
    spread = Equation(domain="square", covariance="l**-3", diffusivity=0.1, noise="1 + 1e-9*x")
    assert exact_error(spread, Discretisation((2, 7), 1, L=(5, 4))).final == pytest.approx(
        error.final, rel=1e-6
    )


def test_a_field_takes_points_per_side_and_any_selection_of_modes():
    equation = Equation(**keys("neumann", [1, 2]))
    run = simulate(equation, Discretisation((3, 70), 2), terms=False).isel(path=0, time=-1)
    x = [np.linspace(0, 1, 4), np.linspace(0, 2, 141)]
    modes = Dense("neumann", [1, 2], [np.arange(3), np.arange(70)], x)
    c = run["coefficients"].values
    np.testing.assert_allclose(field(equation, run, (4, 141)), modes.to_nodes(c), atol=1e-12)
    high = field(equation, run.sel(mode=slice(50, None)), (4, 141))
    np.testing.assert_allclose(high, modes.to_nodes(c * (modes.l >= 50)), atol=1e-12)


@pytest.mark.parametrize("count", [1025, 40_000])
def test_gauss_rules_of_many_nodes_integrate_fast_waves(count):
    rule, k = gauss(count, 1.0), np.array([1, 40, count // 2]) + 0.5
    np.testing.assert_allclose(
        np.cos(np.pi * np.outer(k, rule.nodes)) @ rule.weights,
        np.sin(np.pi * k) / (np.pi * k),
        atol=1e-12,
    )


@pytest.mark.parametrize(
    "given",
    [(128, 256), [128, 256], np.array([128, 256]), "128x256", "2**7 x 256", "128X256"],
    ids=repr,
)
def test_the_ways_to_write_sides(given):
    size = pickle.loads(pickle.dumps(checked_size("J", given)))
    assert (size.sides, size.count, f"{size:,}") == ((128, 256), 32_768, "128x256")
    assert repr(Discretisation(given, 10)) == "Discretisation(J=(128, 256), steps=10)"


def test_sizes_with_one_count_differ_by_their_sides():
    sizes = [Size(256), Size.per_side((128, 2)), Size.per_side((2, 128)), Size.refined(8)]
    assert {size.count for size in sizes} == {256}
    assert len(set(sizes)) == 4
    words = ["J = 256", "J = 128x2", "J = 2x128", "refinements = 8"]
    assert [size.in_words for size in sizes] == words


def test_a_scheme_shows_its_sizes_as_whole_numbers():
    scheme = Discretisation((8, 4), 2, L=(2, 3))
    assert (scheme.J, scheme.L) == (32, 6)
    assert type(scheme.J) is type(scheme.L) is int


@pytest.mark.parametrize(
    ("domain", "J", "more", "refusal"),
    [
        ("square", (4, 4, 4), {}, ("J", "wrong-sides", "dimension 2.*as in 4x4")),
        ("square", (4, 4), {"L": (4,)}, ("L", "wrong-sides", "4x ")),
        ("sphere", (4, 4), {}, ("J", "wrong-sides", "a box")),
        ("square", (4, 0), {}, ("J", "not-a-count", "^0 ")),
        ("square", (4, 2.5), {}, ("J", "not-a-count", "^2.5 ")),
        ("square", (), {}, ("J", "wrong-sides", "0 sides")),
        ("square", (4096, 4096), {}, ("J", "past-limit", "16,777,216")),
        ("square", (2, 100_000), {}, ("J", "too-elongated", "`length`")),
        ("cube", 2_000_000, {}, ("J", "memory", "GiB.*per side")),
    ],
)
def test_refusals(domain, J, more, refusal):
    with refused(*refusal):
        simulate(Equation(domain=domain, covariance=1, noise="u"), Discretisation(J, 1, **more))


def test_a_list_of_steps_must_fit_the_levels():
    with refused("steps", "wrong-length", "3 entries.*4 levels"):
        Discretisation((2, 2), [1, 1, 1], L=(2, 2))


@pytest.mark.system
@pytest.mark.parametrize("J", [(1024, 1024), (128, 128, 128)], ids=str)
def test_the_largest_sizes_follow_a_closed_form(J):
    """With no noise and a linear drift, one mode is multiplied by a number at each step."""
    keys = {"noise": "1e-200*cos(u)", "drift": "2*u", "initial": "sin(6*pi*x)*cos(2*pi*y)"}
    equation = Equation(
        length=[1] * len(J), boundary="periodic", covariance=1, diffusivity=0.01, **keys
    )
    run = simulate(equation, Discretisation(J, 2), keep="final")
    u = field(equation, run, 13).squeeze()
    expected = (2 / (1 + 0.2 * np.pi**2)) ** 2 * np.sin(6 * np.pi * u.x) * np.cos(2 * np.pi * u.y)
    assert abs(u - expected).max() < 1e-10
