"""Values and fluxes in t, against literal schemes that scikit-fem assembles."""

import warnings

import numpy as np
import pytest
import scipy
import skfem
from skfem.helpers import dot, grad

from spde_core import Discretisation, Equation, Integrator, field, simulate
from spde_core.checks.cautions import cautions
from spde_core.checks.replay import TOLERANCE, seeded_replay
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import seeded_steps
from tests import faults
from tests.helpers import refused, results, verdicts, warned

KAPPA, DAMPING, ROBIN, END = 0.3, 1.5, 2.0, 0.6
BOUNDARY = {
    "left": {"value": "sin(3*y - 4*t)"},
    "bottom": {"value": "x"},
    "right": {"robin": ROBIN, "flux": "cos(5*t*y)"},
    "top": {"flux": "t*x"},
}
KEYS = {"domain": "square", "diffusivity": KAPPA, "damping": DAMPING, "end_time": END}
KEYS |= {"initial": "x*y", "drift": "1 + t", "noise": "1", "noise_modes": "1"}


class Literal:
    """M u′ + S u = loads on the free points, with the values on the others."""

    def __init__(self, problem, has_values):
        simplices = problem.space.mesh.simplices
        mesh = skfem.MeshTri(simplices.points.T.copy(), simplices.cells.T.copy())
        element = skfem.ElementTriP2() if problem.space.mesh.degree == 2 else skfem.ElementTriP1()
        self.basis = basis = skfem.Basis(mesh, element, intorder=8)
        self.right, self.top = (
            skfem.FacetBasis(mesh, element, facets=mesh.facets_satisfying(test), intorder=12)
            for test in (lambda p: p[0] == 1, lambda p: p[1] == 1)
        )
        product = skfem.BilinearForm(lambda u, v, _: u * v)
        self.mass = product.assemble(basis).toarray()
        self.ones = self.mass.sum(axis=1)
        self.x, self.y = basis.doflocs
        self.start = skfem.LinearForm(lambda v, w: w.x[0] * w.x[1] * v).assemble(basis)
        if problem.space.name == "lumped-elements":
            self.mass, self.start = np.diag(self.ones), self.ones * self.x * self.y
        diffusion = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(basis)
        self.stiffness = KAPPA * diffusion.toarray() + DAMPING * self.mass
        if has_values:
            self.stiffness += ROBIN * product.assemble(self.right).toarray()
        self.is_fixed = ((self.x == 0) | (self.y == 0)) & has_values

    def fluxes(self, t):
        on_the_right = skfem.LinearForm(lambda v, w: np.cos(5 * t * w.x[1]) * v)
        on_top = skfem.LinearForm(lambda v, w: t * w.x[0] * v)
        return on_the_right.assemble(self.right) + on_top.assemble(self.top)

    def solved(self, matrix, loads, t):
        values = np.where(self.y == 0, self.x, np.sin(3 * self.y - 4 * t))
        rows = self.is_fixed[:, None]
        matrix = np.where(rows, np.eye(len(matrix)), matrix)
        return np.linalg.solve(matrix, np.where(self.is_fixed, values, loads))

    def theta_scheme(self, times, increments, theta, drift_share):
        states = [self.solved(self.mass, self.start, 0.0)]
        for start, end, increment in zip(times[:-1], times[1:], increments, strict=True):
            dt = end - start
            loads = (self.mass - (1 - theta) * dt * self.stiffness) @ states[-1]
            loads += dt * ((1 - theta) * self.fluxes(start) + theta * self.fluxes(end))
            loads += (dt * (1 + start + drift_share * dt) + increment) * self.ones
            states.append(self.solved(self.mass + theta * dt * self.stiffness, loads, end))
        return np.array(states)

    def order_of(self, run):
        tree = scipy.spatial.cKDTree(np.column_stack([run["node_x"], run["node_y"]]))
        return tree.query(self.basis.doflocs.T)[1]


class UsersEuler(Integrator):
    def step(self, step):
        # The source that the damping leaves of the data is taken at the end, as A is.
        later = step.at(step.coefficients, step.t + step.dt)
        change = step.change - step.boundary_change + later.boundary_change
        return step.apply(lambda z: 1 / (1 + z), step.coefficients + change)


@pytest.mark.parametrize(
    ("spatial", "has_values", "integrator", "theta", "drift_share"),
    [
        ("elements", True, "implicit-euler", 1, 0),
        ("quadratic-elements", True, "implicit-euler", 1, 0),
        ("lumped-elements", True, "implicit-euler", 1, 0),
        ("quadratic-elements", False, "implicit-euler", 1, 0),
        ("elements", True, "crank-nicolson", 0.5, 0),
        ("elements", False, "drift-implicit", 1, 1),
        ("elements", True, UsersEuler(), 1, 0),
    ],
)
def test_against_a_literal_scheme(spatial, has_values, integrator, theta, drift_share, either_form):
    boundary = BOUNDARY if has_values else {"right": {"flux": "cos(5*t*y)"}, "top": {"flux": "t*x"}}
    equation = Equation(boundary=boundary, **KEYS)
    grid = {"kind": "graded", "c_disc": 3}
    scheme = Discretisation(4, 5, L=1, spatial=spatial, integrator=integrator, grid=grid)
    increments = np.random.default_rng(0).normal(0, 0.3, (1, 5))
    run = simulate(equation, scheme, increments=[increments], terms=False)
    literal = Literal(Problem(equation, scheme), has_values)
    expected = literal.theta_scheme(run["time"].values, increments[0], theta, drift_share)
    np.testing.assert_allclose(
        run["coefficients"].values[0][:, literal.order_of(run)], expected, atol=1e-10
    )


def test_with_steps_per_level_the_data_enter_at_every_merged_step(either_form):
    equation = Equation(boundary=BOUNDARY, **KEYS | {"noise": 0, "noise_modes": None})
    scheme = Discretisation(4, [2, 3], spatial="elements")
    run = simulate(equation, scheme, terms=False)
    literal = Literal(Problem(equation, scheme), has_values=True)
    expected = literal.theta_scheme(END * np.array([0, 2, 3, 4, 6]) / 6, np.zeros(4), 1, 0)
    np.testing.assert_allclose(
        run["coefficients"].values[0][:, literal.order_of(run)], expected, atol=1e-10
    )


class ByValues(Integrator):
    """It knows nothing of the boundary, and adds a projection to the state."""

    def step(self, step):
        change = step.project(step.dt * step.f + step.g * step.dW)
        return step.apply(lambda z: 1 / (1 + z), step.coefficients + change)


EVERY_INTEGRATOR = ["implicit-euler", "drift-implicit", "exponential-euler", "etd", "averaged"]
EVERY_INTEGRATOR += ["crank-nicolson", "bdf2", "midpoint", "heun", "milstein", ByValues()]


@pytest.mark.system
@pytest.mark.parametrize("integrator", EVERY_INTEGRATOR)
def test_the_mass_follows_a_flux_that_is_switched_on(integrator):
    """0.3 is a node, and three steps of 0.1 end a rounding error past it."""
    equation = Equation(boundary={"left": {"flux": "2*(t > 0.3)"}}, noise=0, diffusivity=0.2)
    for steps in (10, 80):
        scheme = Discretisation(16, steps, L=1, spatial="elements", integrator=integrator)
        run = simulate(equation, scheme, terms=False).sortby("node_x")
        mass = np.trapezoid(run["coefficients"].values[0], run["node_x"])
        assert not mass[run["time"] <= 0.3].any()
        assert abs(mass[-1] - 1.4) < 2.001 / steps


def test_a_step_that_projects_the_state_is_still_refused():
    class Projecting(Integrator):
        def step(self, step):
            return step.apply(lambda z: 1 / (1 + z), step.project(step.u))

    equation = Equation(boundary={"left": {"value": "t"}}, noise=0)
    with refused("integrator", "lost-boundary-data"):
        simulate(equation, Discretisation(4, 2, spatial="elements", integrator=Projecting()))


@pytest.mark.parametrize(
    ("condition", "integrator", "saying"),
    [
        ({"value": "log(t)"}, "etd", "-inf at t = 0,"),
        ({"value": "1/(t - 0.3)"}, "etd", "inf at t = 0.3,"),
        ({"flux": "sqrt(0.9 - t*y)"}, "etd", r"nan at t = 0\.9.*y = 0\.9"),
        ({"flux": "1/(14*t - 1)"}, "midpoint", "at t = 0.0714"),
    ],
)
def test_data_that_are_not_finite_are_refused_before_any_step(
    condition, integrator, saying, monkeypatch
):
    monkeypatch.delattr("spde_core.scheme.stepper.steps")
    with refused(f"boundary.left.{next(iter(condition))}", "out-of-range", saying):
        equation = Equation(domain="square", boundary={"left": condition}, noise=0)
        simulate(equation, Discretisation(4, 7, spatial="elements", integrator=integrator))


@pytest.mark.parametrize("pulse", ["t", "(t > 0.6)*(t < 0.7)", "exp(-((t - 0.65)/0.003)**2)"])
def test_a_jump_within_a_facet_is_noted_for_a_flux_in_t(pulse):
    boundary = {"left": {"flux": f"1 + {pulse}*(y < 0.3)"}}
    equation = Equation(domain="square", boundary=boundary, noise=0)
    with warned("inaccurate-quadrature", "`boundary`"):
        simulate(equation, Discretisation(4, 2, spatial="elements"))


@pytest.mark.parametrize("integrator", ["etd", "averaged", "heun"])
@pytest.mark.parametrize(("rate", "speed"), [(100, 0), (-6, 0), (6, 1)])
def test_exponential_steps_are_exact_for_data_that_are_linear_in_t(
    integrator, rate, speed, either_form
):
    """The reference is the exponential of the elements' own system, with t and 1 as unknowns."""
    J, h = 8, 1 / 8
    inner = np.arange(1, J)

    def rows(left, middle, right):
        return scipy.linalg.toeplitz(
            [middle, left] + [0] * (J - 1), [middle, right] + [0] * (J - 1)
        )[inner]

    mass = rows(1, 4, 1) * h / 6
    stiffness = rows(-1, 2, -1) / (10 * h) + rate * mass + speed * rows(-1, 0, 1) / 2
    system = np.zeros((J + 1, J + 1))
    loads = np.column_stack([stiffness[:, inner], stiffness[:, J], mass[:, J]])
    system[: J - 1], system[J - 1, J] = -np.linalg.solve(mass[:, inner], loads), 1
    expected = scipy.linalg.expm(system)[: J - 1, J]
    linear = f"u_xx/10 - ({rate})*u - {speed}*u_x"
    equation = Equation(linear=linear, boundary={"value": "t*x"}, noise=0)
    scheme = Discretisation(J, 2, L=1, spatial="elements", integrator=integrator)
    run = simulate(equation, scheme, keep="final", terms=False).sortby("node_x")
    np.testing.assert_allclose(run["coefficients"].values.ravel()[inner], expected, atol=1e-9)


def replay_misfit(integrator):
    equation = Equation(boundary=BOUNDARY, **KEYS | {"noise": "cos(u)", "drift": "u - u**3"})
    problem = Problem(
        equation, Discretisation(4, 3, L=1, spatial="elements", integrator=integrator)
    )
    seed = np.random.SeedSequence(1)
    replay = seeded_replay(problem, seed, 8)
    for step in seeded_steps(problem, seed, 8)[0]:
        replay.see(step)
    return replay.misfit


@pytest.mark.system
@pytest.mark.parametrize("integrator", ["etd", "drift-implicit", "midpoint", "bdf2", "heun"])
def test_the_replay_agrees(integrator, either_form):
    assert replay_misfit(integrator) < TOLERANCE / 10


@pytest.mark.parametrize(
    "fault", [faults.source_of_the_data_at_the_start, faults.too_large_increment_of_the_data]
)
def test_the_replay_catches_data_that_enter_wrongly(fault, monkeypatch):
    fault(monkeypatch)
    assert replay_misfit("implicit-euler") > TOLERANCE


@pytest.mark.system
def test_a_sweep_confirms_the_bound(either_form):
    equation = KEYS | {"boundary": BOUNDARY, "noise": "cos(u)", "covariance": "l**-2"}
    del equation["noise_modes"]
    sweep = {"spatial": "elements", "J": 4, "n": 8, "schedule": ["uniform", "dyadic"]}
    table = results({"paths": 256, "equation": equation, "sweep": sweep}).tables["ratios"]
    assert verdicts(table) == {"holds"}


PLANE_WAVE = {"noise": 0, "initial": "exp(2*i*x)", "boundary": {"value": "exp(i*(2*x - 4*t))"}}


def error_of_the_plane_wave(integrator, n):
    equation = Equation(linear="i*u_xx", **PLANE_WAVE)
    scheme = Discretisation(16, n, L=1, spatial="quadratic-elements", integrator=integrator)
    u = field(equation, simulate(equation, scheme, keep="final").isel(path=0, time=0), points=33)
    return abs(u - np.exp(1j * (2 * u["x"] - 4))).max().item()


@pytest.mark.parametrize("integrator", ["etd", "exponential-euler"])
def test_resonance_with_values_in_time_is_real_and_is_noted(integrator):
    with warned("resonant-data", "crank-nicolson"):
        coarse, fine = (error_of_the_plane_wave(integrator, n) for n in (64, 128))
    assert fine > 0.8 * coarse
    with warnings.catch_warnings(action="error"):
        assert error_of_the_plane_wave("crank-nicolson", 128) < fine / 30


def notes_of(n=16, integrator="etd", **keys):
    scheme = Discretisation(8, n, L=1, spatial="elements", integrator=integrator)
    return [note.code for note in cautions([Problem(Equation(**{"noise": 0} | keys), scheme)])]


def test_resonance_is_noted_however_the_equation_and_the_integrator_are_spelt():
    real_system = {"fields": ["u", "v"], "linear": {"u": "-v_xx", "v": "u_xx"}}
    assert notes_of(**real_system, boundary={"value": {"u": "sin(t)"}}) == ["resonant-data"]
    assert notes_of(linear="i*dx((1 + x)*u_x)", **PLANE_WAVE) == ["resonant-data"]
    assert notes_of(linear="i*u_xx", integrator="heun", **PLANE_WAVE) == ["resonant-data"]


def test_resonance_is_not_noted_where_the_order_holds():
    assert notes_of(linear="(1 + i)*u_xx", **PLANE_WAVE) == []
    assert notes_of(linear="i*u_xx", n=256, **PLANE_WAVE) == []
    assert notes_of(linear="i*u_xx", boundary={"value": 1}) == []
    assert notes_of(linear="i*u_xx", boundary={"flux": "sin(t)"}) == []
    wave = {"fields": ["u", "v"], "linear": {"u": "v", "v": "u_xx"}}
    assert notes_of(n=2, **wave, boundary={"value": {"u": "sin(t)", "v": "cos(t)"}}) == []


@pytest.mark.parametrize("flux", ["1", "1 + t"])
def test_a_flux_is_noted_just_if_it_carries_no_mass(flux):
    def mass(**keys):
        boundary = {"left": {"flux": {"v": flux}}}
        equation = Equation(fields=["u", "v"], noise=0, end_time=0.1, boundary=boundary, **keys)
        run = simulate(equation, Discretisation(2, 40, L=1, spatial="elements"), keep="final")
        v = field(equation, run.isel(path=0, time=0), points=3).sel(field="v")
        return v.integrate("x").item()

    with warned("unused-condition", "`flux` of v "):
        assert mass(linear={"u": "u_xx"}) == pytest.approx(0, abs=1e-12)
    inflow = 0.1 if flux == "1" else 0.105
    with warnings.catch_warnings(action="error"):
        assert mass(linear={"u": "u_xx", "v": "v_xx"}) == pytest.approx(inflow, rel=0.01)
        in_the_drift = mass(linear={"u": "u_xx"}, drift={"v": "dx((1 + u**2)*v_x)"})
        assert in_the_drift == pytest.approx(inflow, rel=0.02)


def test_a_robin_condition_is_noted_if_it_is_only_for_a_field_that_does_not_diffuse():
    wave, robin = {"fields": ["u", "v"], "linear": {"u": "v", "v": "u_xx"}}, {"right": {"robin": 1}}
    assert notes_of(**wave, boundary={"u": "neumann", "v": robin}) == ["unused-condition"]
    assert notes_of(**wave, boundary={"u": robin, "v": "neumann"}) == []
    assert notes_of(**wave, boundary=robin) == []
    assert notes_of(**wave, boundary={"right": {"robin": 1, "flux": {"u": 1}}}) == []


def test_fields_whose_laplacians_share_an_equation_meet_the_sum_of_their_fluxes():
    keys = {"fields": ["u", "v"], "linear": {"u": "v", "v": "u_xx + v_xx"}, "noise": 0}
    equation = Equation(**keys, boundary={"right": {"flux": {"u": "t"}}})
    scheme = Discretisation(2, 64, L=1, spatial="elements", integrator="crank-nicolson")
    run = simulate(equation, scheme, keep="final").isel(path=0, time=0)
    momentum = field(equation, run, points=3).sel(field="v").integrate("x").item()
    assert momentum == pytest.approx(1 / 2, rel=1e-12)


def test_a_complex_robin_condition_is_refused():
    with refused("boundary.right.robin", "complex"):
        Equation(linear="i*u_xx", boundary={"right": {"robin": "2*i"}})


def test_the_names_that_a_value_may_use_include_the_time():
    with refused("boundary.left.value", "unknown-name", r"Use one of: x, t, .*T"):
        Equation(boundary={"left": {"value": "omega"}})
