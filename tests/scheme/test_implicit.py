"""Implicit steps: what they solve, and how they fail."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from spde_core import Discretisation, Equation, Integrator, PathOverflowError, simulate
from spde_core.kernels import fastest, path_sums
from spde_core.scheme.integrators.drift_implicit import DriftImplicit
from tests import faults, literal
from tests.helpers import HEAT, convergence, ratios, refused, results, verdicts

STIFF = HEAT | {"diffusivity": 0.01, "drift": "100*(u - u**3)"}


def drawn(levels, paths, steps):
    return np.random.default_rng(0).normal(0, steps**-0.5, (levels, paths, steps))


@pytest.mark.parametrize(
    ("formula", "f", "initial"),
    [
        ("100*(u - u**3)", lambda u, u_x: 100 * (u - u**3), "sin(3*pi*x)"),
        ("1e6*(u - u**3)", lambda u, u_x: 1e6 * (u - u**3), "sin(pi*x)"),
        ("-u**3", lambda u, u_x: -(u**3), "1000*sin(pi*x)"),
        ("-exp(u)", lambda u, u_x: -np.exp(u), "50*sin(pi*x)"),
        ("30*u", lambda u, u_x: 30 * u, "sin(pi*x)"),
        ("-u*u_x", lambda u, u_x: -u * u_x, "20*sin(2*pi*x)"),
        ("u/10", lambda u, u_x: u / 10, "sin(pi*x)"),
    ],
)
def test_every_long_step_solves_its_equation(formula, f, initial, either_kernels):
    equation = Equation(diffusivity=0.02, covariance=1, drift=formula, initial=initial)
    scheme = Discretisation(12, 2, integrator="drift-implicit", quadrature=200)
    increments = drawn(12, 8, 2) / 4
    states = simulate(equation, scheme, increments=list(increments))["coefficients"].values
    k, h = np.pi * np.arange(1, 13), literal.sines(12)
    slopes = np.sqrt(2) * k[:, None] * np.cos(np.outer(k, literal.X))
    before, after = states[:, :-1], states[:, 1:]
    drift = f(after @ h, after @ slopes) * literal.W @ h.T
    right = before + increments.transpose(1, 2, 0) + (drift - 0.02 * k**2 * after) / 2
    assert abs(after - right).max() < 1e-9 * (abs(before).max() + (1e3 if "1e6" in formula else 0))


def test_of_three_solutions_it_takes_the_one_in_the_states_own_well():
    for start in (-0.01, 0.01):
        keys = {"boundary": "neumann", "noise": 0, "initial": start, "end_time": 0.5}
        run = simulate(Equation(**STIFF | keys), Discretisation(1, 1, integrator="drift-implicit"))
        roots = np.sort(np.roots([50, 0, -49, -start]))
        assert run["coefficients"][0, -1, 0] == pytest.approx(roots[-1 if start > 0 else 0])


@pytest.mark.parametrize("name", ["drift-implicit", "midpoint"])
def test_a_path_does_not_depend_on_its_neighbours(name):
    equation, scheme = Equation(**STIFF, noise="cos(u)"), Discretisation(8, 4, integrator=name)
    calm = drawn(8, 16, 4)
    wild = np.concatenate([calm[:, :1], 3 * calm[:, 1:]], axis=1)
    first, second = (simulate(equation, scheme, increments=list(own)) for own in (calm, wild))
    assert (first["coefficients"][0] == second["coefficients"][0]).all()


def test_a_path_keeps_its_digits_however_far_it_decays():
    equation = Equation(covariance=1, noise=0, drift="-1e6*u", initial=[1])
    run = simulate(equation, Discretisation(1, 60, integrator="drift-implicit"))
    expected = (1 + (1e6 + np.pi**2) / 60) ** -np.arange(61.0)
    np.testing.assert_allclose(run["coefficients"][0, :, 0], expected, rtol=1e-6)


def test_a_drift_that_is_undefined_where_the_kick_lands():
    equation = Equation(covariance=[1], boundary="neumann", drift="-log(u)", initial=0.5)
    scheme = Discretisation(1, 1, integrator="drift-implicit")
    u = simulate(equation, scheme, increments=[[-2.0]])["coefficients"][0, -1, 0].item()
    assert u + np.log(u) == pytest.approx(-1.5, abs=1e-10)


def test_a_step_with_no_solution_names_its_time_and_the_remedy():
    class Careless(Integrator):
        def step(self, step):
            return np.nan_to_num(step.solve(step.coefficients, step.dt))

    # u = 1 gives 1.17, 1.43, 1.86 and 2.94, and then u − u²/8 never reaches that.
    keys = {"covariance": [1], "boundary": "neumann", "noise": 0, "drift": "u**2", "initial": 1}
    message = r"no solution at t = 0\.5\b.*Take more steps"
    for integrator in ("drift-implicit", Careless()):
        with pytest.raises(PathOverflowError, match=message):
            simulate(Equation(**keys), Discretisation(1, 8, integrator=integrator))
    study = {
        "paths": 8,
        "equation": keys,
        "sweep": {"J": 1, "n": 8, "integrator": "drift-implicit"},
    }
    with pytest.raises(PathOverflowError, match=message):
        ratios(study)


def test_the_stepper_takes_the_step_that_the_integrator_states():
    class Stated(Integrator):
        step = DriftImplicit.step

    equation = Equation(**STIFF | {"drift": "(1 + t)*(u - 20*u**3)"}, noise="cos(u)")
    mine, ours = (
        simulate(equation, Discretisation(6, 5, integrator=kind), paths=8)["coefficients"]
        for kind in (Stated(), "drift-implicit")
    )
    np.testing.assert_allclose(mine, ours, atol=1e-10)


@pytest.mark.parametrize(
    ("keys", "sweep"),
    [
        ({}, {"J": 5, "schedule": ["uniform", "optimal"], "grid": {"kind": "graded", "c_disc": 2}}),
        ({"domain": "sphere", "damping": 1, "initial": "z"}, {"J": 4}),
        ({"boundary": "periodic", "domain": "square"}, {"J": "3x4", "spatial": "differences"}),
    ],
)
def test_the_theorem_and_the_budget_hold_with_a_stiff_drift(keys, sweep):
    equation = STIFF | {"drift": "30*(u - u**3)", "noise": "1 + cos(u)/2"} | keys
    sweep = sweep | {"n": 6, "integrator": "drift-implicit"}
    table = ratios({"paths": 600, "equation": equation, "sweep": sweep})
    assert verdicts(table) == {"holds"}
    assert not table["notes"].str.contains("unstable").any()


def test_it_converges_where_the_explicit_drift_blows_up():
    equation = STIFF | {"noise": 0.3, "covariance": "l**-4", "initial": "2*sin(pi*x)"}
    with pytest.raises(PathOverflowError, match="integrator: drift-implicit"):
        simulate(Equation(**equation), Discretisation(7, 64))
    section = {"integrator": "drift-implicit", "J": 7, "n": [16, 32, 64], "spatial": "differences"}
    study = {"paths": 64, "equation": equation, "convergence": section | {"reference": {"n": 256}}}
    errors, orders = convergence(study)
    assert (np.diff(errors["final"]) < 0).all()
    assert errors["final"].max() < 0.02
    fit = orders.loc[("drift-implicit", "final", "n")]
    # These steps are longer than the wells' time scale of 1/200, so the order is not yet 1.
    assert fit["order"] - 3 * fit["order_se"] > 0.25
    assert verdicts(errors) == {"holds"}


@pytest.mark.parametrize("name", ["bdf2", "heun", "midpoint"])
@pytest.mark.system
def test_the_second_order_when_the_noise_is_small(name):
    equation = HEAT | {"noise": "1e-7*cos(u)", "drift": "4*u*(1 - u) + t", "initial": [0.2, 0.1]}
    section = {"integrator": name, "J": 3, "n": [48, 96], "reference": {"n": 576}}
    errors, orders = convergence({"paths": 8, "equation": equation, "convergence": section})
    assert orders.loc[(name, "final", "n"), "order"] == pytest.approx(2, abs=0.1)
    assert verdicts(errors) == {"holds"}

    h, lam = literal.sines(3), 0.1 * (np.pi * np.arange(1, 4)) ** 2
    rate = lambda t, c: h @ (literal.W * (4 * (c @ h) * (1 - c @ h) + t)) - lam * c  # noqa: E731
    true = solve_ivp(rate, (0, 1), [0.2, 0.1, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    run = simulate(Equation(**equation), Discretisation(3, 48, integrator=name))
    distance = np.linalg.norm(run["coefficients"][0, -1] - true)
    assert errors["final"][0] == pytest.approx(distance, rel=0.02)


def test_bdf2_refuses_unequal_steps():
    scheme = Discretisation(2, 4, grid={"kind": "graded", "c_disc": 2}, integrator="bdf2")
    with refused("integrator", "unsupported", "needs equal steps"):
        simulate(Equation(**HEAT), scheme)


def test_the_drift_must_be_defined_where_the_scheme_takes_it():
    equation = Equation(**HEAT, drift="(1 - t)**-0.25")
    simulate(equation, Discretisation(2, 4))
    with refused("drift", "not-finite-at-node", "not finite at t = 1"):
        simulate(equation, Discretisation(2, 4, integrator="drift-implicit"))


@pytest.mark.parametrize("name", ["drift-implicit", "bdf2", "midpoint"])
def test_the_replay_sees_a_solver_that_stops_early(name, monkeypatch):
    faults.solver_that_stops_early(monkeypatch)
    section = {"integrator": name, "J": 4, "n": [4, 8], "reference": {"n": 16}}
    study = {"paths": 8, "equation": HEAT | {"drift": "u - u**3"}, "convergence": section}
    assert set(convergence(study)[0]["replay_verdict"]) == {"violated"}


def test_a_multilevel_mean_with_an_implicit_drift():
    """With f = −20u, the one mode is an Ornstein–Uhlenbeck process."""
    equation = {"covariance": [1], "drift": "-20*u", "diffusivity": 0.1}
    section = {"functional": "norm**2", "tolerance": 0.002, "integrator": "drift-implicit", "J": 1}
    row = results({"equation": equation, "expectation": section}).tables["expectation"].iloc[0]
    assert row["value"] == pytest.approx(1 / (40 + 0.2 * np.pi**2), abs=3 * 0.002)


@pytest.mark.parametrize("shape", [(3, 1), (21, 1), (5, 3), (7, 16)])
def test_the_compiled_sums_are_numpys(shape):
    generator = np.random.default_rng(0)
    (first, second), weights = generator.normal(size=(2, *shape)), generator.random(shape[0])
    for factors in (generator.normal(size=shape[1]), np.arange(shape[1]) % 2.0):
        values = np.where(factors == 0, np.nan, second)
        found = []
        for pick in (fastest, lambda kernel: kernel):
            moved = first.copy()
            norms = pick(path_sums.move_paths)(moved, second, factors != 0, weights)
            products = pick(path_sums.inner_products)(first, second, weights)
            found.append(
                [moved, norms, products, pick(path_sums.plus_multiples)(first, values, factors)]
            )
        np.testing.assert_allclose(*map(np.vstack, found), rtol=1e-13, equal_nan=False)
