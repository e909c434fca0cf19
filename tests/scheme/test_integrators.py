"""One suite for every registered integrator, and the integrators that users bring."""

import json
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

from spde_core import (
    Discretisation,
    Equation,
    Integrator,
    PathOverflowError,
    exact_error,
    exact_regularity,
    simulate,
)
from spde_core.checks.judgement import CHECKS
from spde_core.exact.lemma import largest_weight
from spde_core.scheme.integrators import INTEGRATORS, make_integrator
from spde_core.scheme.integrators.base import LinearIntegrator
from spde_core.scheme.problem import Problem
from tests import literal
from tests.helpers import ROOT, convergence, ratios, refused, warned

PATHS = json.loads((ROOT / "tests" / "data" / "integrators.json").read_text())["paths"]
LINEAR = [name for name, kind in INTEGRATORS.items() if issubclass(kind, LinearIntegrator)]
FOR_ANY_NOISE = [name for name in LINEAR if not INTEGRATORS[name].takes_convolutions]
IMPLICIT = [name for name, kind in INTEGRATORS.items() if kind.has_implicit_drift]
THETA = {
    "propagator": "(1 - (1 - theta)*z) / (1 + theta*z)",
    "drift_factor": "1 / (1 + theta*z)",
    "noise_factor": "1 / (1 + theta*z)",
}
SLOW = {"diffusivity": 0.01, "covariance": "l**-4", "initial": "4*x*(1 - x)"}
FACTORS = {
    "implicit-euler": (lambda z: 1 / (1 + z), lambda z: 1 / (1 + z)),
    "drift-implicit": (lambda z: 1 / (1 + z), lambda z: 1 / (1 + z)),
    "exponential-euler": (lambda z: np.exp(-z), lambda z: np.exp(-z)),
    "etd": (lambda z: np.exp(-z), lambda z: np.exp(-z)),
    "crank-nicolson": (lambda z: (2 - z) / (2 + z), lambda z: 2 / (2 + z)),
    "explicit-euler": (lambda z: 1 - z, lambda z: 1),
    "averaged": (lambda z: np.exp(-z), None),
}


@pytest.mark.parametrize("row", PATHS, ids=lambda row: row["integrator"])
def test_paths_and_weights_of_a_separate_implementation(row, either_kernels):
    equation = Equation(**row["equation"])
    scheme = Discretisation(row["J"], row["steps"], integrator=row["integrator"])
    run = simulate(equation, scheme, increments=row["increments"], iota=row.get("iota", 0))
    np.testing.assert_allclose(run["coefficients"][0, -1], row["final"], rtol=0, atol=1e-7)
    if "lhs" in row:
        problem = Problem(equation, scheme)
        weight = largest_weight(problem.linear.eigenvalues, problem.timeline, scheme.integrator)
        found = [run["lhs"].item(), run["rhs"].item(), weight]
        assert found == pytest.approx([row["lhs"], row["rhs"], row["max_weight"]], abs=1e-7)


@pytest.mark.parametrize(
    "name",
    [
        # Implicit stages take several times as long.
        pytest.param(name, marks=pytest.mark.system) if name in ("bdf2", "midpoint") else name
        for name in INTEGRATORS
    ],
)
@pytest.mark.system
def test_declared_order(name):
    kind = make_integrator(name)
    options = (SLOW | {"noise": noise, "drift": "1 - u"} for noise in ("cos(u)", "sin(u)", 1))
    equation = next(keys for keys in options if not kind.why_unsupported(Equation(**keys), 1))
    section = {"integrator": name, "J": 3, "n": [16, 32, 64], "reference": {"n": 1024}}
    section |= {"quadrature": 12}
    errors, orders = convergence({"paths": 600, "equation": equation, "convergence": section})
    fit = orders.loc[(name, "final", "n")]
    # Steps of 1/16 and the reference's own error each move the slope by a few hundredths.
    assert fit["order"] == pytest.approx(kind.order, abs=0.07 + 3 * fit["order_se"])
    assert set(errors["replay_verdict"]) == {"holds"}


@pytest.mark.system
@pytest.mark.parametrize("name", INTEGRATORS)
def test_without_noise_it_solves_the_equation(name):
    equation = Equation(diffusivity=0.05, covariance=1, noise=0, drift="u", initial=[1, 1])
    scheme = Discretisation(2, [2000], integrator=name)
    final = simulate(equation, scheme, keep="final")["coefficients"][0, 0]
    np.testing.assert_allclose(final, np.exp(1 - 0.05 * (np.pi * np.array([1, 2])) ** 2), rtol=2e-3)


@pytest.mark.system
@pytest.mark.parametrize(
    "space",
    [
        {},
        {"domain": "square", "boundary": "neumann", "damping": 1},
        {"domain": "sphere", "damping": 1},
    ],
    ids=["interval", "square", "sphere"],
)
def test_every_check_holds_on_any_schedule_and_grid(space):
    equation = {"diffusivity": 0.02, "covariance": "l**-2", "noise": "1 + u/4"} | space
    sweep = {"J": 4, "n": 5, "schedule": "optimal", "iota": 0.25}
    sweep |= {"grid": ["terminal", {"kind": "jittered", "c_disc": 3}], "theta": 0.75}
    sweep |= {"integrator": [*FOR_ANY_NOISE, THETA]}
    if space.get("domain") == "sphere":
        equation["parameters"] = {"w": sweep.pop("theta")}
        sweep["integrator"][-1] = {key: text.replace("theta", "w") for key, text in THETA.items()}
    table = ratios({"paths": 2000, "equation": equation, "sweep": sweep})
    assert len(table) == 2 * (len(FOR_ANY_NOISE) + 1)
    assert set(table[["exact_verdict", "budget_verdict", "replay_verdict"]].values.ravel()) == {
        "holds"
    }
    assert "violated" not in table.filter(CHECKS).values
    assert (table["ratio_exact"] <= table["max_weight"]).all()


@pytest.mark.parametrize("name", FOR_ANY_NOISE)
def test_exact_values_against_the_isometry(name):
    nodes = [[0, 0.3, 0.5, 0.9, 1], [0, 0.4, 1]]
    lam, q, tau = [3.0, 4.5], [1, 0.5], sorted({*nodes[0], *nodes[1]})
    R, S = FACTORS[name]

    def left(j, start, end, time):
        steps = {b: lam[j] * (b - a) for a, b in pairwise(tau)}
        later = np.prod([R(z) for b, z in steps.items() if end < b <= time])
        if S is None:
            return later * -np.expm1(-lam[j] * (end - start)) / (lam[j] * (end - start))
        return later * S(steps[end]) * np.prod([R(z) for b, z in steps.items() if start < b < end])

    square = lhs = 0
    for j in (0, 1):
        for start, end in pairwise(nodes[j]):
            ours = (1 + start) * left(j, start, end, 1)
            miss = lambda s, j=j, ours=ours: ((1 + s) * np.exp(-lam[j] * (1 - s)) - ours) ** 2  # noqa: E731
            square += q[j] * quad(miss, start, end)[0]
            kick = q[j] * (1 + start) ** 2 * (end - start)
            lhs += sum(
                lam[j] * (b - a) * kick * left(j, start, end, b) ** 2
                for a, b in pairwise(tau)
                if b >= end
            )
    equation = Equation(eigenvalues=lam, covariance=q, noise="1 + t")
    scheme = Discretisation(2, nodes=nodes, integrator=name)
    assert exact_error(equation, scheme).final ** 2 == pytest.approx(square, rel=1e-9)
    assert exact_regularity(equation, scheme).lhs == pytest.approx(lhs, rel=1e-12)


@pytest.mark.parametrize("name", LINEAR)
def test_coupled_errors_agree_with_the_exact_ones(name):
    study = {"paths": 3000, "equation": {"eigenvalues": [1, 4, 5], "covariance": [1, 0.5, 0.2]}}
    section = {"J": 3, "n": [5, 7], "schedule": "optimal", "integrator": name}
    exact, _ = convergence(study | {"convergence": section})
    reference = {"reference": {"n": 16, "integrator": "accelerated"}}  # exact in time
    sampled, _ = convergence(study | {"convergence": section | reference})
    assert (abs(sampled["final"] - exact["final"]) <= 3.5 * sampled["final_se"] + 1e-7).all()


def test_accelerated_has_the_true_law_after_one_step():
    lam = np.array([0.5, 40.0])
    equation = Equation(eigenvalues=lam.tolist(), covariance=[1, 1])
    run = simulate(equation, Discretisation(2, [1, 1], integrator="accelerated"), paths=20_000)
    variances = run["coefficients"][:, -1].var("path")
    np.testing.assert_allclose(variances, -np.expm1(-2 * lam) / (2 * lam), rtol=3.5 / 100)


@pytest.mark.parametrize(
    ("formulas", "name"),
    [
        (THETA, "crank-nicolson"),
        (
            {"propagator": "exp(-z)", "drift_factor": "(1 - exp(-z))/z", "noise_factor": "e^-z"},
            "etd",
        ),
    ],
)
@pytest.mark.parametrize("diffusivity", [1e-12, 0.002, 1])
def test_formulas_give_the_built_in_paths(formulas, name, diffusivity):
    keys = SLOW | {"diffusivity": diffusivity, "parameters": {"theta": 0.5}}
    equation = Equation(**keys, noise="cos(u)", drift="1 - u")
    mine, ours = (
        simulate(
            equation,
            Discretisation.from_schedule(equation, "optimal", J=4, L=3, n=9, integrator=kind),
            paths=3,
        )
        for kind in (formulas, name)
    )
    for variable in ours:
        np.testing.assert_allclose(mine[variable], ours[variable], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        (
            {"propagator": "2/(1 + z)"},
            ("integrator.propagator", "wrong-value-at-zero", " is 2 at z = 0"),
        ),
        (
            {"propagator": "exp(-2*z)"},
            ("integrator.propagator", "wrong-slope-at-zero", "slope at z = 0 is -2"),
        ),
        ({"drift_factor": "1/z"}, ("integrator.drift_factor", "wrong-value-at-zero", "at z = 0")),
        (
            {"noise_factor": "z"},
            ("integrator.noise_factor", "wrong-value-at-zero", " is 0 at z = 0"),
        ),
        ({"noise_factor": "__import__('os')"}, ("integrator.noise_factor", "unknown-function")),
        ({"kind": "etd"}, ("integrator.kind", "conflict")),
    ],
)
def test_inconsistent_factors_are_refused(change, refusal):
    with refused(*refusal):
        make_integrator(THETA | change, {"theta": 1})


@pytest.mark.parametrize(
    ("name", "keys", "steps", "refusal"),
    [
        ("milstein", {}, [4, 2], ("integrator", "unsupported", "one time grid")),
        (
            "milstein",
            {"eigenvalues": [1, 2]},
            [4, 4],
            ("integrator", "unsupported", "points of a domain"),
        ),
        (
            "accelerated",
            {"noise": "u"},
            [4, 4],
            ("integrator", "unsupported", "depends on t alone"),
        ),
        ("bdf2", {}, [4, 2], ("integrator", "unsupported", "one time grid")),
        ("tamed-drift-implicit", {}, [4, 2], ("integrator", "needs-no-taming")),
        (
            "milstein",
            {"noise": "u_x"},
            [4, 4],
            ("integrator", "unsupported", "under one Brownian motion"),
        ),
        (
            "heun",
            {"noise": "u_x"},
            [4, 4],
            ("integrator", "unsupported", "Use implicit-euler, exp.*or bdf2, or milstein if"),
        ),
        (
            "etd",
            {"noise": "u_x", "calculus": "stratonovich"},
            [4, 2],
            ("integrator", "unsupported", "Use heun or midpoint"),
        ),
        ("splitting", {}, [4, 4], ("integrator", "unsupported", "0 where u is")),
        ("crank-nicholson", {}, [4], ("integrator", "unknown", "crank-nicolson")),
    ],
)
def test_unsupported_combinations_give_the_reason(name, keys, steps, refusal):
    with refused(*refusal):
        simulate(Equation(covariance=[1, 1], **keys), Discretisation(2, steps, integrator=name))


def test_an_unstable_step_is_warned_of():
    equation = Equation(covariance=1)
    with warned("unstable-integrator", "λ·Δτ reaches 2.08"):
        simulate(equation, Discretisation(2, [19], integrator="explicit-euler"))
    simulate(equation, Discretisation(2, [20], integrator="explicit-euler"))


@pytest.mark.parametrize("name", [own for own in INTEGRATORS if own not in IMPLICIT])
def test_taming_keeps_a_cubic_drift_finite(name):
    equation = Equation(**SLOW | {"initial": "20*sin(pi*x)"}, noise=0, drift="u - u**3")
    with pytest.raises(PathOverflowError):
        simulate(equation, Discretisation(4, [16] * 4, integrator=name))
    run = simulate(equation, Discretisation(4, [16] * 4, integrator={"kind": name, "tamed": True}))
    assert abs(run["coefficients"][0, -1, 0]) < 4


def test_a_tamed_step_written_out():
    equation = Equation(diffusivity=0.1, covariance=1, noise=0, drift="-u**3", initial=[5, 2])
    run = simulate(equation, Discretisation(2, [1], integrator="tamed-implicit-euler"))
    h = literal.sines(2)
    f = h @ (literal.W * -(([5, 2] @ h) ** 3))
    expected = ([5, 2] + f / (1 + np.linalg.norm(f))) / (1 + 0.1 * (np.pi * np.array([1, 2])) ** 2)
    np.testing.assert_allclose(run["coefficients"][0, -1], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("(1 - u)/(1 + u**2)", lambda t, x, u: (1 - u) / (1 + u**2)),
        ("x*tanh(u)*exp(t*u)", lambda t, x, u: x * np.tanh(u) * np.exp(t * u)),
        ("sqrt(1 + u**2) + arctan(u)", lambda t, x, u: np.sqrt(1 + u**2) + np.arctan(u)),
    ],
)
def test_milstein_differentiates_formulas_and_callables_alike(formula, function):
    scheme = Discretisation(4, [8] * 4, integrator="milstein", quadrature=40)
    increments = np.random.default_rng(1).normal(0, 8**-0.5, (4, 3, 8))
    first, second = (
        simulate(Equation(**SLOW, noise=noise), scheme, increments=list(increments))
        for noise in (formula, function)
    )
    np.testing.assert_allclose(first["coefficients"], second["coefficients"], atol=1e-8)


@pytest.mark.parametrize("domain", ["interval", "square"])
def test_a_class_of_ones_own(domain):
    class Exponential(Integrator):
        def step(self, step):
            moved = step.project(step.u + step.dt * step.f + step.g * step.dW)
            return np.exp(-step.dt * step.eigenvalues) * moved

    equation = Equation(**SLOW, domain=domain, noise="x*cos(u)", drift="t - u")
    mine, ours = (
        simulate(equation, Discretisation(5, [6] * 3, integrator=kind), paths=4, seed=2)
        for kind in (Exponential(), "exponential-euler")
    )
    np.testing.assert_allclose(mine["coefficients"], ours["coefficients"], atol=1e-9)
    assert "lhs" not in mine


def test_slips_in_a_class_are_named():
    class Unprojected(Integrator):
        def step(self, step):
            return step.u

    for kind, code, fact in [
        (Unprojected(), "wrong-result", r"\(path, J\)"),
        (Unprojected, "wrong-type", r"Unprojected\(\)"),
        (Integrator(), "no-step", "`step"),
    ]:
        with refused("integrator", code, fact):
            simulate(Equation(**SLOW), Discretisation(3, [2], integrator=kind))


@pytest.mark.parametrize(("integrator", "order"), [("heun", 1.25), ("midpoint", 2), ("bdf2", 2)])
def test_the_order_with_a_drift_that_is_not_zero_on_the_walls(integrator, order):
    modes = np.arange(1, 257)
    rates, source = (np.pi * modes) ** 2, 2**0.5 * (1 - (-1.0) ** modes) / (np.pi * modes)
    exact = source * (1 - np.exp(-rates / 4)) / rates + (modes == 1) * np.exp(-rates / 4) / 2**0.5
    equation = Equation(drift=1, noise=0, initial="sin(pi*x)", end_time=0.25)
    errors = []
    for n in (128, 256):
        scheme = Discretisation(256, n, L=1, integrator=integrator, quadrature=8192)
        run = simulate(equation, scheme, keep="final")
        errors.append(np.linalg.norm(run["coefficients"].values.ravel() - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.06)
