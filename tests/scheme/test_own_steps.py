"""What `step` is given, and integrators that keep a history."""

import threading

import numpy as np
import pytest

from spde_core import Discretisation, Equation, Integrator, simulate
from tests.helpers import HEAT, convergence, noted, refused, verdicts

LOGISTIC = {"covariance": "l**-4", "noise": 1e-7, "drift": "4*u*(1 - u)"}
LOGISTIC |= {"initial": "sin(pi*x)/4", "diffusivity": 0.01}


class TwoSteps(Integrator):
    """Adams–Bashforth for f. The subclasses keep its history in the ways that users do."""

    name = "two-steps"

    def step(self, step):
        drift = step.project(step.f)
        earlier = self.exchange(step, drift)
        change = step.dt * (1.5 * drift - 0.5 * earlier) + step.project(step.g * step.dW)
        right = step.apply(lambda z: 1 - z / 2, step.coefficients) + change
        return step.apply(lambda z: 1 / (1 + z / 2), right)

    def exchange(self, step, drift):
        earlier, step.memory["f"] = step.memory.get("f", drift), drift
        return earlier


class ResetAtZero(TwoSteps):
    def exchange(self, step, drift):
        earlier, self.earlier = drift if step.t == 0 else self.earlier, drift
        return earlier


class InAList(TwoSteps):
    def __init__(self):
        self.drifts, self.lock = [], threading.Lock()

    def exchange(self, step, drift):
        self.drifts.append(drift)
        return self.drifts[-2:][0]


class WholeStep(TwoSteps):
    last = None

    def exchange(self, step, drift):
        last, self.last = self.last or step, step
        return last.project(last.f)


def final(integrator, n=16, paths=1, **keys):
    scheme = Discretisation(8, n, integrator=integrator)
    return simulate(Equation(**LOGISTIC | keys), scheme, paths=paths)["coefficients"].values[:, -1]


@pytest.mark.system
@pytest.mark.parametrize("kind", [TwoSteps, ResetAtZero, InAList, WholeStep])
def test_a_history_is_right_in_a_study_and_after_other_runs(kind):
    used = kind()
    true = final(TwoSteps(), 512)
    separate = [np.linalg.norm(final(used, n) - true) for n in (16, 32, 64)]
    section = {"J": 8, "n": [16, 32, 64], "integrator": used}
    section["reference"] = {"n": 512, "integrator": used}
    errors, _ = convergence({"paths": 8, "equation": LOGISTIC, "convergence": section})
    np.testing.assert_allclose(errors["final"], separate, rtol=0.02)
    assert np.log2(errors["final"][1] / errors["final"][2]) == pytest.approx(2, abs=0.15)
    assert verdicts(errors) == {"holds"}
    many = {"n": 3, "paths": 1100, "noise": 0.1}  # more than a batch
    np.testing.assert_array_equal(final(used, **many), final(TwoSteps(), **many))


def test_the_replays_second_look_leaves_no_trace():
    """At a root of g, the replay takes a step again with the state nudged."""
    equation = HEAT | {"noise": "sqrt(abs(1 - u**2))", "initial": 1, "boundary": "neumann"}
    equation |= {"drift": "t"}
    section = {"J": 64, "n": [4, 8], "integrator": InAList(), "reference": {"n": 16}}
    errors, _ = convergence({"paths": 8, "equation": equation, "convergence": section})
    assert set(errors["replay_verdict"]) == {"holds"}


def test_simulate_leaves_its_record_in_the_object_and_follows_later_changes():
    class Scaled(Integrator):
        def __init__(self, times):
            self.times, self.options = times, {"factor": 1.0}

        def step(self, step):
            self.times.append(step.t)
            return self.options["factor"] * step.coefficients

    scheme = Scaled(times := [])
    first = final(scheme, 2)
    assert times == scheme.times == [0, 0.5]
    scheme.options["factor"] = 2.0
    np.testing.assert_array_equal(final(scheme, 2), 4 * first)
    assert scheme.times == [0, 0.5]


def seen(look, paths=8, **keys):
    """What `look` makes of the second step."""
    found = []

    class Looking(Integrator):
        def step(self, step):
            found.extend([look(step)] * (step.t > 0))
            return step.coefficients + step.project(step.dW)

    equation = Equation(**HEAT | {"noise": "t + sin(u)", "drift": "x*t - u**2"} | keys)
    simulate(
        equation, Discretisation(4, 2, integrator=Looking()), increments=[np.ones((paths, 2))] * 4
    )
    return found[0]


@pytest.mark.parametrize("paths", [3, 8])
def test_values_at_another_state(paths):
    step = seen(lambda step: step, paths)
    for state, t, u in [
        (step.at(2 * step.coefficients), 0.5, 2 * step.u),
        (step.at(2 * step.coefficients, 0.7), 0.7, 2 * step.u),
        (step.at(u=step.u + 1, t=1), 1, step.u + 1),
    ]:
        found = [state.u, state.f, state.g, state.dg_du]
        np.testing.assert_allclose(
            found, [u, step.x * t - u**2, t + np.sin(u), np.cos(u)], atol=1e-13
        )
    np.testing.assert_allclose(step.at(u=step.u).coefficients, step.coefficients, atol=1e-12)


@pytest.mark.parametrize("noise", ["t + sin(u)", "u*u_x/9", "x", lambda t, x, u: t * np.cos(u)])
def test_solve_solves_the_stated_equation(noise):
    step = seen(lambda step: step, noise=noise)
    c = step.solve(step.coefficients, 0.2, t=0.6, noise=0.1)
    there = step.at(c, 0.6)
    change = step.project(0.2 * there.f + 0.1 * there.g * step.dW) - 0.2 * step.eigenvalues * c
    np.testing.assert_allclose(c, step.coefficients + change, atol=1e-10)
    np.testing.assert_array_equal(step.solve(c, 0.1), step.solve(c, 0.1, t=1))


def test_apply_takes_the_limit_on_the_constant_mode():
    step = seen(lambda step: step, boundary="neumann")
    z = step.dt * step.eigenvalues[1:]
    found = step.apply(lambda z: (1 - np.exp(-z)) / z, step.coefficients) / step.coefficients
    np.testing.assert_allclose(found[0], [1, *(-np.expm1(-z) / z)], rtol=1e-12)


@pytest.mark.parametrize(
    ("slip", "refusal"),
    [
        (lambda step: step.at(), ("integrator", "needs-one-state")),
        (lambda step: step.at(step.u), ("integrator", "wrong-result", r"\(path, J\)")),
        (
            lambda step: step.at(u=step.coefficients),
            ("integrator", "wrong-result", r"\(path, node\)"),
        ),
        (lambda step: step.solve(step.coefficients, -1), ("integrator", "negative-weight")),
        (
            lambda step: step.solve(step.coefficients, step.eigenvalues),
            ("integrator", "not-a-number"),
        ),
        (lambda step: step.apply(step.coefficients, np.exp), ("integrator", "not-a-function")),
        (
            lambda step: step.apply(lambda z: np.log(1 - z), step.coefficients),
            ("integrator", "not-finite"),
        ),
    ],
)
def test_slips_are_named(slip, refusal):
    with refused(*refusal):
        seen(slip)


def test_a_scheme_that_solves_is_not_called_unstable():
    class Trapezoidal(Integrator):
        def step(self, step):
            half = step.apply(lambda z: 1 - z / 4, step.coefficients)
            right = half + step.project(step.dt / 4 * step.f + step.dW)
            return step.solve(right, 3 / 4 * step.dt)

    section = {"J": 3, "n": [4, 8], "integrator": [Trapezoidal(), "etd"]}
    section["reference"] = {"n": 64, "integrator": "drift-implicit"}
    study = {"paths": 8, "equation": HEAT | {"drift": "-40*u"}, "convergence": section}
    notes = convergence(study)[0].set_index("integrator")["notes"].fillna("")
    assert not notes["Trapezoidal"].str.contains("unstable").any()
    assert all(noted(cell, "unstable-drift", "drift-implicit") for cell in notes["etd"])
