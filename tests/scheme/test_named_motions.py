"""brownian(ℓ) in the drift and the noise, against schemes that are written out in NumPy."""

import numpy as np
import pytest

from spde_core import (
    Discretisation,
    Equation,
    Integrator,
    NoExactValueError,
    exact_regularity,
    simulate,
)
from spde_core.scheme import brownian
from tests.helpers import refused, results
from tests.literal import W, X, sines

J, STEPS, PATHS, END = 5, 4, 3, 0.1
DT, Q, H = END / STEPS, np.array([0.8, 0.3]), sines(J)
Z = DT * (np.pi * np.arange(1, J + 1)) ** 2 / 10
KEYS = {
    "diffusivity": 0.1,
    "end_time": END,
    "covariance": Q.tolist(),
    "initial": [1, 0.5],
    "drift": "sin(3*brownian(2) + x) - u**3*(1 + brownian(1)**2)",
    "noise": "cos(u + 2*brownian(1))*exp(brownian(2))",
}


def project(values):
    return H @ (W * values)


def drift(c, beta):
    return project(np.sin(3 * beta[1] + X) - (c @ H) ** 3 * (1 + beta[0] ** 2))


def kick(c, beta, increments):
    wiener = (np.sqrt(Q) * increments) @ H[:2]
    return project(np.cos(c @ H + 2 * beta[0]) * np.exp(beta[1]) * wiener)


def correction(c, beta, q=Q):
    """Return what Stratonovich's noise adds to Itô's drift."""
    g, dg_du = (wave(c @ H + 2 * beta[0]) * np.exp(beta[1]) for wave in (np.cos, np.sin))
    by_motion = np.sqrt(q[0]) * H[0] * -2 * dg_du + np.sqrt(q[1]) * H[1] * g
    return project(-g * dg_du * (q @ H[:2] ** 2) + by_motion) / 2


def fixed_point(image, c):
    for _ in range(200):
        c = image(c)
    return c


def implicit_euler(c, beta, increments, f):
    return (c + DT * f(c, beta) + kick(c, beta, increments)) / (1 + Z)


def etd(c, beta, increments, f):
    return np.exp(-Z) * (c + kick(c, beta, increments)) + (1 - np.exp(-Z)) / Z * DT * f(c, beta)


def drift_implicit(c, beta, increments, f):
    right = c + kick(c, beta, increments)
    return fixed_point(lambda end: (right + DT * f(end, beta + increments)) / (1 + Z), c)


def heun(c, beta, increments, f):
    change = DT * f(c, beta) + kick(c, beta, increments)
    guess, end = np.exp(-Z) * (c + change), beta + increments
    return np.exp(-Z) * (c + change / 2) + (DT * f(guess, end) + kick(guess, end, increments)) / 2


def midpoint(c, beta, increments, f):
    half = beta + increments / 2

    def image(middle):
        return (c + (DT * f(middle, half) + kick(middle, half, increments)) / 2) / (1 + Z / 2)

    return 2 * fixed_point(image, c) - c


class Mine(Integrator):
    def step(self, step):
        moved = step.project(step.u + step.dt * step.f + step.g * step.dW)
        return moved / (1 + step.dt * step.eigenvalues)


def require_alike(equation, integrator, step, levels=2, **options):
    increments = np.random.default_rng(0).normal(0, DT**0.5, (2, PATHS, STEPS))
    increments[levels:] = 0
    scheme = Discretisation(J, [STEPS] * levels, integrator=integrator, quadrature=128)
    run = simulate(equation, scheme, increments=list(increments[:levels]), keep="final", **options)
    for path, ours in enumerate(run["coefficients"].values[:, 0]):
        c, beta = np.array([1, 0.5, 0, 0, 0]), np.zeros(2)
        for drawn in increments[:, path].T:
            c, beta = step(c, beta, drawn), beta + drawn
        np.testing.assert_allclose(ours, c, atol=1e-8)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    ("integrator", "step", "terms"),
    [
        ("implicit-euler", implicit_euler, True),
        ("implicit-euler", implicit_euler, False),
        ("etd", etd, False),
        ("drift-implicit", drift_implicit, True),
        ("heun", heun, False),
        ("midpoint", midpoint, False),
        (Mine(), implicit_euler, False),
    ],
)
def test_each_stage_takes_the_motions_at_its_time(integrator, step, terms, calculus):
    sign = (calculus == "stratonovich") - (step in (heun, midpoint))

    def f(c, beta):
        return drift(c, beta) + sign * correction(c, beta)

    equation = Equation(**KEYS, calculus=calculus)
    require_alike(equation, integrator, lambda *given: step(*given, f), terms=terms)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_milsteins_term_has_the_derivative_by_the_motion(calculus):
    def step(c, beta, increments):
        square = increments[0] ** 2 - (DT if calculus == "ito" else 0)
        term = correction(c, beta, Q * [1, 0]) * square
        return np.exp(-Z) * (c + kick(c, beta, increments) + term)

    keys = KEYS | {"drift": 0, "noise": "cos(u + 2*brownian(1))", "calculus": calculus}
    require_alike(Equation(**keys), "milstein", step, levels=1)


def test_a_motion_is_found_among_several_grids_and_fields():
    """With A = 0, the field w sums Δt·β over the steps."""
    equation = Equation(
        fields=["u", "v", "w"],
        linear=0,
        boundary="periodic",
        covariance=1,
        noise={"u": 1, "v": 1},
        drift={"w": "brownian(3, 2)"},
    )
    steps, generator = [2, 4, 4], np.random.default_rng(0)
    increments = [generator.normal(size=(2, count, 2)) for count in steps]
    run = simulate(equation, Discretisation(3, steps), increments=increments, keep="final")
    expected = increments[2][:, :-1, 1].cumsum(axis=1).sum(axis=1) / 4
    np.testing.assert_allclose(run["coefficients"].values[:, 0, 2, 0], expected)


def test_what_cannot_know_a_motion_is_refused():
    equation = Equation(**KEYS)
    with refused("L", "lacks-a-motion", r"brownian\(2\)"):
        simulate(equation, Discretisation(4, [4]))
    with refused("noise", "motion-lacks-nodes", "2 of the 4"):
        simulate(equation, Discretisation(4, [4, 2]))
    for typed in ("brownian(3)", "brownian(1, 2)"):
        with refused("drift", "no-such-motion"):
            Equation(**KEYS | {"drift": typed})
    for name in ("milstein", "splitting", "accelerated"):
        with refused("integrator", "unsupported", "brownian"):
            simulate(equation, Discretisation(4, [4, 4], integrator=name))
    with refused("noise", "no-exact-value", "brownian", NoExactValueError):
        exact_regularity(Equation(covariance=1, noise="1 + brownian(1)"), Discretisation(4, 4))


SECTIONS = {
    "sweep": {"J": 8, "n": 8},
    "convergence": {"J": 8, "n": [4, 8, 16], "integrator": ["drift-implicit", "heun"]},
    "statistics": {"J": 8, "n": 8, "observables": ["norm**2"]},
}


@pytest.mark.parametrize(
    "kind",
    [
        "sweep",
        *(pytest.param(kind, marks=pytest.mark.system) for kind in ("convergence", "statistics")),
    ],
)
def test_the_replay_follows_the_motions_and_catches_a_wrong_sum(kind, monkeypatch):
    def misfit():
        study = {"equation": KEYS, "paths": 64, kind: SECTIONS[kind] | {"L": 2}}
        return results(study, kind).tables[kind.replace("sweep", "ratios")]["replay_misfit"].max()

    assert misfit() < 1e-9
    monkeypatch.setattr(brownian.Summed, "__call__", lambda self, span: self._increments(span))
    assert misfit() > 1e-4
