"""Finite elements against closed forms, finite differences and a literal dense scheme."""

import itertools
import math
import warnings

import numpy as np
import pytest
import scipy
import skfem
from skfem.helpers import dot, grad

from spde_core import (
    Discretisation,
    Equation,
    Integrator,
    exact_regularity,
    field,
    limits,
    simulate,
)
from spde_core.equation.linear.rational import as_rational
from spde_core.equation.linear.sparse import SparsePair
from spde_core.observers.functionals import make_functional
from spde_core.scheme.integrators.from_formulas import FACTORS
from spde_core.scheme.problem import Problem
from spde_core.scheme.stability import instability
from spde_core.spaces.meshes.cell_rules import cell_rule
from spde_core.spaces.sizes import Size
from tests.helpers import ROOT, refused, warned

P2, LUMPED = {"kind": "elements", "degree": 2}, {"kind": "elements", "lumped": True}
MIXED = {"left": {"value": "1 + y"}, "right": {"robin": "2 + y", "flux": 1}, "top": {"flux": "x"}}
WAVE = {"fields": ["u", "v"], "linear": {"u": "v", "v": "laplacian(u)"}, "noise": {"v": "1 + u/3"}}


def final(equation, scheme, points=9, **options):
    run = simulate(equation, scheme, keep="final", **options)
    return field(equation, run.isel(time=-1), points).values


def increments_for(steps, paths=8):
    generator = np.random.default_rng(5)
    return [generator.normal(0, 0.2, (paths, n)) for n in steps]


def test_the_eigenvalues_on_equal_cells():
    operator, angles = Equation(covariance=1).operator, np.pi * np.arange(1, 16) / 16
    consistent, lumped = (
        operator.space(name, Size(16)) for name in ("elements", "lumped-elements")
    )
    closed = 6 * 16**2 * (1 - np.cos(angles)) / (2 + np.cos(angles))
    np.testing.assert_allclose(consistent.laplacian(), closed, rtol=1e-13)
    differences = operator.space("differences", Size(15))
    np.testing.assert_allclose(lumped.laplacian(), differences.laplacian(), rtol=1e-13)


@pytest.mark.parametrize(
    ("keys", "cells", "points", "L"),
    [
        ({}, 8, 7, 7),
        ({"drift": "u - u**3 - u*u_x"}, 8, 7, 7),
        ({"boundary": "periodic"}, 8, 8, 9),
        ({"length": [1, 2]}, (4, 6), (3, 5), (3, 5)),
    ],
)
def test_lumping_gives_our_differences(keys, cells, points, L, either_form):
    given = {"covariance": 1, "noise": "cos(u)", "drift": "u - u**3", "initial": "sin(2*pi*x)"}
    equation = Equation(**given | keys)
    increments = increments_for([6] * np.prod(L))
    shown = tuple(np.atleast_1d(cells) + 1)
    on_elements = final(
        equation, Discretisation(cells, 6, L=L, spatial=LUMPED), shown, increments=increments
    )
    if keys.get("boundary"):  # differences have no level for the sine that vanishes at the points
        del increments[7]
    scheme = Discretisation(points, 6, spatial="differences")
    np.testing.assert_allclose(
        on_elements, final(equation, scheme, shown, increments=increments), atol=1e-12
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_the_papers_step_written_out(degree, either_form, either_kernels):
    """With boundary data of every kind, a varying diffusivity, damping and per-level steps."""
    equation = Equation(
        **{"length": [1, 2], "boundary": MIXED, "diffusivity": "1 + x*y", "damping": 0.5},
        **{"noise_modes": ["1", "x*y"], "noise": "1 + u/2", "drift": "-u**2", "initial": "x**3"},
    )
    steps, spatial = [3, 2], {"kind": "elements", "degree": degree}
    increments = increments_for(steps, 1)
    scheme = Discretisation((3, 4), steps, spatial=spatial)
    run = simulate(equation, scheme, increments=increments, keep="final").isel(path=0, time=0)

    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 4), np.linspace(0, 2, 5))
    basis = skfem.Basis(mesh, (skfem.ElementTriP1, skfem.ElementTriP2)[degree - 1](), intorder=8)
    right, top = (
        basis.boundary(mesh.facets_satisfying(on), intorder=8)
        for on in (lambda x: x[0] == 1, lambda x: x[1] == 2)
    )
    M = skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis)
    K = skfem.BilinearForm(lambda u, v, w: (1 + w.x[0] * w.x[1]) * dot(grad(u), grad(v))).assemble(
        basis
    )
    K += 0.5 * M + skfem.BilinearForm(lambda u, v, w: (2 + w.x[1]) * u * v).assemble(right)
    fixed, values = basis.get_dofs(lambda x: x[0] == 0).all(), 1 + basis.doflocs[1]

    def load(formula, where=basis, **given):
        return skfem.LinearForm(lambda v, w: formula(w) * v).assemble(where, **given)

    def solved(matrix, loads, boundary):
        return skfem.solve(*skfem.condense(matrix, loads, x=boundary.copy(), D=fixed))

    def kicks(U):
        modes = lambda w: 1, lambda w: w.x[0] * w.x[1]
        return [load(lambda w, mode=mode: (1 + w.u / 2) * mode(w), u=U) for mode in modes]

    U = solved(M, load(lambda w: w.x[0] ** 3), values)
    waiting, taken = kicks(U), [0, 0]
    for start, end in itertools.pairwise([0, 1 / 3, 1 / 2, 2 / 3, 1]):
        dt, ending = end - start, [abs(end * n - round(end * n)) < 1e-9 for n in steps]
        loads = M @ U + dt * (
            load(lambda w: -(w.u**2), u=U) + load(lambda w: 1, right) + load(lambda w: w.x[0], top)
        )
        for level in np.flatnonzero(ending):
            loads += waiting[level] * increments[level][0, taken[level]]
            taken[level] += 1
        U = solved(M + dt * K, loads, values)
        waited = [M @ solved(M + dt * K, kick, 0 * values) for kick in waiting]
        waiting = [
            new if ends else old for ends, new, old in zip(ending, kicks(U), waited, strict=True)
        ]
    literal = basis.probes(np.array([run["node_x"], run["node_y"]]).clip(0, [[1], [2]])) @ U
    np.testing.assert_allclose(run["coefficients"], literal, atol=1e-11)


SAME_IN_BOTH_FORMS = {
    "crank-nicolson": ({}, "crank-nicolson"),
    "explicit": ({"diffusivity": 1e-3}, "explicit-euler"),
    "tamed": ({}, "tamed-implicit-euler"),
    "complex poles": ({}, dict.fromkeys(FACTORS, "1/(1 + z + z**2/2)")),
    "a double pole": ({}, dict.fromkeys(FACTORS, "1/(1 + z/2)**2")),
    "drift-implicit": ({"boundary": MIXED, "damping": 1}, "drift-implicit"),
    "bdf2": ({"boundary": {"left": {"flux": 1}}}, "bdf2"),
    "midpoint": ({"boundary": "periodic", "calculus": "stratonovich"}, "midpoint"),
    "wave": (WAVE | {"drift": {"v": "-sin(u)"}, "initial": {"u": "x*y"}}, "crank-nicolson"),
    "held wave": (
        WAVE | {"drift": 0, "initial": 0, "boundary": {"left": {"value": {"u": 1}}}},
        "midpoint",
    ),
    "schrödinger": ({"linear": "i*laplacian(u)"}, "crank-nicolson"),
    "cahn-hilliard": (
        {
            "linear": "-laplacian(laplacian(u))/50",
            "drift": "laplacian(u**3 - u)/50",
            "boundary": "neumann",
        },
        "implicit-euler",
    ),
    "inverse": ({"drift": "dx(inverse_laplacian(u))*u_y", "boundary": "neumann"}, "implicit-euler"),
}


@pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
@pytest.mark.parametrize("name", SAME_IN_BOTH_FORMS)
def test_sparse_solves_give_what_the_eigenpairs_give(name, monkeypatch):
    keys, integrator = SAME_IN_BOTH_FORMS[name]
    given = {"domain": "square", "covariance": "l**-3", "noise": "1 + u/3", "drift": "-u**3"}
    equation = Equation(**given | {"initial": "x*y", "end_time": 0.2} | keys)
    steps = [6, 6, 6] if integrator in ("bdf2", "midpoint") else [6, 4, 3]
    scheme = Discretisation(4, steps, spatial="elements", integrator=integrator)
    modal = simulate(equation, scheme, paths=3, iota=0.5)
    monkeypatch.setattr(limits, "EIGENPAIRS", 0)
    assert Problem(equation, scheme).space.matrices is not None
    sparse = simulate(equation, scheme, paths=3, iota=0.5)
    assert abs(modal["coefficients"].isel(time=-1)).max() > 0.01
    for variable in modal.keys() - {"rhs"}:  # which sparse solves sample
        np.testing.assert_allclose(sparse[variable], modal[variable], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    "keys",
    [
        {"drift": "-dx(u**2)/2 + integral(u)", "boundary": "neumann", "initial": "cos(pi*x)"},
        {
            "noise_form": "divergence",
            "noise": "u/9",
            "boundary": "periodic",
            "initial": "1 + cos(2*pi*x)",
        },
        {
            "linear": "-laplacian(laplacian(u))/99",
            "drift": "laplacian(u**3)/99",
            "initial": "sin(pi*x)",
        },
        {"power": 0.5, "initial": [1, 0.5]},
        {"kernel": "exp(-(x - x2)**2)", "covariance": None, "boundary": "neumann"},
        {"correlation": "exp(-r**2/0.1)", "covariance": None, "boundary": "neumann"},
        {
            "length": [1, 1.5],
            "drift": "dy(u**2) - u*u_x",
            "boundary": "neumann",
            "diffusivity": 0.3,
        },
    ],
    ids=lambda keys: "-".join(keys),
)
def test_they_tend_to_the_spectral_solution(keys):
    equation = Equation(**{"covariance": "l**-2", "noise": "cos(u)", "end_time": 0.2} | keys)
    increments, is_flat = increments_for([8] * 3), "length" in keys
    on_elements, spectral = (
        final(equation, scheme, increments=increments, terms=False)
        for scheme in (
            Discretisation(16 if is_flat else 64, [8] * 3, spatial=P2),
            Discretisation((48, 48) if is_flat else 256, [8] * 3),
        )
    )
    assert abs(on_elements - spectral).max() < (2e-3 if is_flat else 2e-4) * abs(spectral).max()


def test_a_disc_against_its_bessel_series():
    """The heat flow of 1 − r²/4 on the disc with the radius 2 has the coefficients 8/(j³·J₁(j))."""
    equation = Equation(
        domain="disc", length=2, covariance=0, initial="1 - (x**2 + y**2)/4", end_time=0.3
    )
    zeros, errors = scipy.special.jn_zeros(0, 60), []
    for refinements in (3, 4):
        run = simulate(
            equation, Discretisation(refinements=refinements, steps=1, L=1, integrator="etd")
        )
        r = np.hypot(run["node_x"], run["node_y"]).values / 2
        weights = 8 / (zeros**3 * scipy.special.j1(zeros)) * np.exp(-(zeros**2) * 0.3 / 4)
        errors.append(
            np.std(
                run["coefficients"][0, -1] - scipy.special.j0(np.outer(r, zeros)) @ weights
            ).item()
        )
    assert errors[1] < 4e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)
    u = field(equation, run.isel(path=0, time=-1), 21)
    assert u["x"].values[[0, -1]].tolist() == [-2, 2]
    outside = np.hypot(u["x"], u["y"]) - 2
    assert u.isnull().values[outside > 1e-9].all()
    assert u.notnull().values[outside < -0.01].all()


def test_the_l_shape_lacks_its_fourth_quarter_and_has_the_known_eigenvalue():
    equation = Equation(domain="l-shape", covariance=1)
    u = field(equation, simulate(equation, Discretisation(refinements=2, steps=1)), 5)
    assert (u.isnull() == ((u["x"] > 0) & (u["y"] < 0))).all()
    space = equation.operator.space("quadratic-elements", Size.with_pieces(8))
    assert 9.6397238 < space.laplacian()[0] < 9.6397238 * 1.003


@pytest.mark.parametrize("integrator", ["implicit-euler", "exponential-euler", "bdf2"])
def test_boundary_data_lead_to_the_steady_state(integrator):
    """((1 + x)u′)′ = 0 with u(0) = 1 and 2u′ + 2u = 5 at 1."""
    boundary = {"left": {"value": 1}, "right": {"robin": 2, "flux": 5}}
    equation = Equation(diffusivity="1 + x", boundary=boundary, covariance=0, end_time=20)
    u = final(equation, Discretisation(8, 40, spatial=P2, integrator=integrator))
    expected = 1 + 3 / (1 + 2 * np.log(2)) * np.log1p(np.linspace(0, 1, 9))
    np.testing.assert_allclose(u[0], expected, atol=1e-6)


@pytest.mark.parametrize("integrator", ["implicit-euler", "etd"])
def test_a_net_flux_raises_the_mean_at_its_rate(integrator):
    equation = Equation(
        domain="cube", boundary={"front": {"flux": "2*x"}}, diffusivity=3, covariance=0
    )
    problem = Problem(equation, Discretisation(2, 3, spatial="elements", integrator=integrator))
    values = simulate(equation, problem.scheme)["coefficients"].values[0].T
    means = make_functional(equation, "integral(u)", problem.spaces)(np.ascontiguousarray(values))
    np.testing.assert_allclose(means, [0, 1 / 3, 2 / 3, 1], atol=1e-12)


@pytest.mark.parametrize(
    ("keys", "size", "L"),
    [
        ({"domain": "disc"}, Size.with_pieces(16), (33, 30)),
        ({"domain": "l-shape", "boundary": "neumann"}, Size.with_pieces(8), 700),
        ({"domain": "square", "boundary": "periodic"}, Size.per_side((20, 12)), (21, 13)),
        ({"length": [1, 2, 1]}, Size.per_side((4, 3, 5)), (6, 5, 7)),
        ({"mesh": ROOT / "tests/data/meshes/brick.msh"}, Size.with_pieces(1), (9, 8, 8)),
    ],
    ids=["disc", "l-shape", "square", "box", "brick"],
)
def test_the_fast_sums_of_the_noises_modes(keys, size, L, either_kernels):
    equation = Equation(covariance="l**-2", **keys)
    problem = Problem(equation, Discretisation(size, 1, L=L, spatial="elements", quadrature=3))
    nodes, weights = (
        problem.nodes.quadrature,
        np.random.default_rng(0).normal(size=(problem.scheme.L, 3)),
    )
    some = {axis: column[::37] for axis, column in nodes.points.items()}
    literal = equation.domain.eigenfunctions(some, problem.scheme.levels) @ weights
    fast = equation.noise.basis(nodes, problem.scheme.levels).synthesise(weights)[::37]
    assert abs(fast - literal).max() < 1e-9 * abs(literal).max()


def test_white_noise_on_a_disc_is_white():
    """The loads of white noise have the mass matrix as their covariance, as the modes fill up."""
    equation = Equation(domain="disc", covariance=1, boundary="neumann")
    scheme = Discretisation(refinements=1, steps=1, L=(40, 40))
    exact = exact_regularity(equation, scheme)
    assert exact.rhs == pytest.approx(13, rel=0.06)  # one for each of its nodes


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_cell_rules_are_exact(dimension):
    for degree in (0, 2, 3, 4, 7, 12, 21):
        nodes, weights = cell_rule(dimension, degree)
        powers = np.diff(
            [
                0,
                *sorted(np.random.default_rng(degree).integers(0, degree + 1, dimension - 1)),
                degree,
            ]
        )
        exact = np.prod(scipy.special.factorial(powers)) / math.factorial(degree + dimension)
        assert weights @ np.prod(nodes.T**powers, axis=1) == pytest.approx(exact, rel=1e-11)
        assert weights.min() > 0


def test_the_rule_follows_the_finest_mode_and_a_coarse_one_is_reported():
    equation = Equation(covariance=1, noise="1 + u/9")
    errors = [
        simulate(equation, Discretisation(4, 2, L=L, spatial="elements")).attrs["quadrature_error"]
        for L in (4, 400)
    ]
    assert max(errors) < 1e-4
    with warned("inaccurate-quadrature", "`quadrature`"):
        simulate(equation, Discretisation(4, 2, L=40, spatial="elements", quadrature=3))


class Theta(Integrator):
    def step(self, step):
        explicit = step.apply(lambda z: 1 - z / 4, step.coefficients)
        return step.apply(lambda z: 1 / (1 + 3 * z / 4), explicit + step.change)


class ByEigenvalues(Integrator):
    def step(self, step):
        moved = step.project(step.u + step.dt * step.f + step.g * step.dW)
        return moved / (1 + step.dt * step.eigenvalues)


def test_a_users_integrator(either_form):
    equation = Equation(domain="square", boundary=MIXED, covariance="l**-2", noise="cos(u)")
    formulas = dict.fromkeys(FACTORS, "1/(1 + 3*z/4)") | {"propagator": "(4 - z)/(4 + 3*z)"}
    by_class, expected = (
        final(equation, Discretisation(3, 4, spatial="elements", integrator=integrator))
        for integrator in (Theta(), formulas)
    )
    np.testing.assert_allclose(by_class, expected, atol=1e-11)


def test_an_integrator_that_projects_the_state(monkeypatch):
    equation = Equation(domain="disc", covariance="l**-2", noise="cos(u)")
    scheme = Discretisation(refinements=2, steps=4, integrator=ByEigenvalues())
    expected = final(equation, Discretisation(refinements=2, steps=4))
    np.testing.assert_allclose(final(equation, scheme), expected, atol=1e-12)
    with refused("integrator", "lost-boundary-data", "lost the boundary's values"):
        simulate(equation.replaced(boundary={"value": 1}), scheme)
    monkeypatch.setattr(limits, "EIGENPAIRS", 20)
    with refused("integrator", "too-many-eigenpairs", "`step.eigenvalues`.*`step.solve`"):
        simulate(equation, scheme)


def test_sparse_factors_are_kept_per_length_within_the_bound(sparse, monkeypatch):
    held_before, factorised = [], SparsePair._factorised

    def counted(self, pole):
        solver = factorised(self, pole)
        held_before.append(len(self._solvers))
        return solver

    monkeypatch.setattr(SparsePair, "_factorised", counted)
    equation = Equation(covariance=1, end_time=0.7)
    simulate(
        equation, Discretisation(8, 1000, spatial="elements"), paths=600, keep="final", terms=False
    )
    assert held_before == [0]
    uneven = Discretisation(8, 9, spatial="elements", grid={"kind": "graded", "c_disc": 3})
    expected = final(equation, uneven, terms=False)
    monkeypatch.setattr(limits, "FACTOR_BYTES", 1)
    np.testing.assert_array_equal(final(equation, uneven, terms=False), expected)
    assert held_before[1:] == [*range(9), 0, *[1] * 8]


@pytest.mark.parametrize(
    ("function", "is_rational"),
    [
        (lambda z: (1 - z / 3) / (1 + 2 * z / 3 + z**2 / 6), True),
        (lambda z: z**2 / (1 + 0.2928932188134524 * z) ** 2, True),
        (lambda z: 1 - z + z**2 / 2 - z**3 / 6 + z**4 / 24, True),
        (lambda z: np.exp(-z), False),
        (lambda z: 1 / (1 + z + 1e-7 * np.sqrt(z)), False),
        (lambda z: np.where(z < 50, 1 / (1 + z), 0), False),
    ],
)
def test_rational_functions_are_told_from_their_values(function, is_rational):
    rational, z = as_rational(function), np.array([0.013, 2.7, 900.0])
    assert (rational is not None) == is_rational
    if is_rational:
        stages = [(a + b * z) / (1 + c * z) for a, b, c in rational.stages.elements()]
        np.testing.assert_allclose(rational.scale * np.prod(stages, axis=0), function(z), rtol=1e-9)


def test_explicit_euler_is_unstable_past_the_true_limit(either_form):
    equation = Equation(domain="square", covariance=1)
    largest = equation.operator.space("elements", Size(6))._assembly().eigenpairs[0][-1]
    stable, unstable = (
        Problem(
            equation,
            Discretisation(
                6, round(largest / 2 * share), spatial="elements", integrator="explicit-euler"
            ),
        )
        for share in (1.02, 0.98)
    )
    assert instability(stable) is None
    assert instability(unstable).code == "unstable-integrator"


BY_PART = {"boundary": {"left": {"value": 1}}}
VARYING = {"diffusivity": "1 + x"}


@pytest.mark.parametrize(
    ("keys", "scheme", "refusal"),
    [
        (BY_PART, {"spatial": "differences"}, ("spatial", "needs-a-mesh", "by part.*elements")),
        (BY_PART, {"spatial": None}, ("spatial", "needs-a-mesh", "by part.*elements")),
        ({"domain": "disc"}, {}, ("J", "needs-refinements", "the disc")),
        ({"domain": "disc"}, {"spatial": None}, ("spatial", "needs-a-mesh", "`refinements`")),
        ({}, {"J": None, "refinements": 2}, ("refinements", "needs-J")),
        ({"domain": "l-shape"}, {"J": None, "refinements": 0}, ("refinements", "no-unknowns")),
        (
            {"domain": "disc"},
            {"J": None, "refinements": 11},
            ("refinements", "past-limit", "16,777,216"),
        ),
        ({"domain": "sphere"}, {}, ("spatial", "wrong-domain")),
        ({"domain": "disc", "boundary": "periodic"}, {}, ("boundary", "wrong-domain", "a box")),
        ({"boundary": {"top": {"value": 1}}}, {}, ("boundary", "unknown-part", "all, left, right")),
        ({"boundary": {"left": 1}}, {}, ("boundary.left", "no-condition")),
        ({"boundary": {"left": {"value": 1, "flux": 1}}}, {}, ("boundary.left", "value-and-flux")),
        (
            {"boundary": {"left": {"robin": "2 + sin(t)"}}},
            {},
            ("boundary.left.robin", "depends-on-time"),
        ),
        (
            {"boundary": {"left": {"value": "1/x"}}},
            {},
            ("boundary.left.value", "out-of-range", "inf at x = 0"),
        ),
        (
            {"boundary": {"right": {"robin": -1}}},
            {},
            ("boundary.right.robin", "out-of-range", "-1 at x = 1"),
        ),
        (WAVE | BY_PART, {}, ("boundary.left.value", "not-by-field")),
        ({"diffusivity": "x - 0.5"}, {}, ("diffusivity", "out-of-range", "positive")),
        (VARYING | {"linear": "u_xx"}, {}, ("linear", "conflict", "`diffusivity`")),
        (VARYING | {"power": 2}, {}, ("power", "needs-plain-laplacian")),
        (VARYING | {"drift": "laplacian(u**3)"}, {}, ("drift", "derivative-beside-conditions")),
        (
            {"domain": "square", "drift": "dx(dy(u))"},
            {},
            ("drift", "derivative-not-in-space", "xy"),
        ),
        (
            {"boundary": "periodic", "linear": "u_xxx"},
            {},
            ("linear", "derivative-not-in-space", "spectral or differences"),
        ),
        ({}, {"spatial": {"kind": "elements", "degree": 3}}, ("spatial.degree", "unknown", "3")),
        ({}, {"spatial": P2 | LUMPED}, ("spatial.lumped", "not-for-this-space")),
        ({}, {"integrator": "accelerated"}, ("integrator", "unsupported", "use etd")),
        (
            {"linear": "i*u_xx"},
            {"J": 6000, "integrator": "etd"},
            ("integrator", "too-many-turns", "2,000.*crank"),
        ),
        ({"power": 0.5}, {"J": 6000}, ("power", "too-many-eigenpairs")),
    ],
)
def test_refusals(keys, scheme, refusal):
    with refused(*refusal):
        simulate(
            Equation(covariance=1, **keys),
            Discretisation(**{"J": 4, "steps": 2, "spatial": "elements"} | scheme),
        )


@pytest.mark.parametrize(
    ("integrator", "is_right"),
    [
        *((name, True) for name in ("implicit-euler", "etd", "crank-nicolson", "bdf2")),
        *((name, False) for name in ("exponential-euler", "milstein", "heun", "tamed-etd")),
    ],
)
def test_boundary_data_beside_a_damping_give_the_steady_state_or_a_note(integrator, is_right):
    equation = Equation(diffusivity=0.3, damping=20, boundary={"right": {"value": 1}}, noise=0)
    scheme = Discretisation(64, [64], spatial="elements", integrator=integrator)
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = simulate(equation, scheme, keep="final", terms=False)
    at_zero = run["coefficients"].values[0, 0, run["node_x"].values.argmin()]
    assert (abs(at_zero - 1 / np.cosh((20 / 0.3) ** 0.5)) < 1e-4) == is_right
    assert [warning.message.code for warning in caught] == ([] if is_right else ["boundary-source"])


@pytest.mark.parametrize("drift", ["u_y - 2*u_x", "u - 1 - x - 2*y"])
def test_a_drift_that_cancels_on_the_boundarys_data_gets_no_warning(drift):
    plane = "1 + x + 2*y"
    equation = Equation(
        length=[1, 2], boundary={"value": plane}, initial=plane, drift=drift, noise=0
    )
    run = simulate(equation, Discretisation((16, 12), [9], spatial="quadratic-elements"))
    assert run.attrs["quadrature_error"] < 1e-4
