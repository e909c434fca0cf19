from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from spde_core import Discretisation, Equation
from spde_core.observers.coupling import Coupling, Pair
from spde_core.observers.measures import Measures
from spde_core.scheme.problem import Problem
from spde_core.statistics.orders import LogErrors
from spde_core.studies.convergence.efficiency import comparisons
from tests import literal
from tests.helpers import (
    HEAT,
    convergence,
    example,
    merged_times,
    noted,
    peak_memory,
    spectral_functional,
)

Q = [1, 0.5, 0.25, 0.2]


def coupling(equation, reference, *members):
    problems = [Problem(equation, scheme) for scheme in (reference, *members)]
    return Coupling(problems, [Pair(i, 0) for i in range(1, len(problems))], Measures())


def kernels_on(times, scheme):
    """(time, mode, cell): the weight of each cell's Brownian increment in the held state."""
    own = merged_times(scheme).times
    lam, out = 0.1 * (np.pi * np.arange(1, 5)) ** 2, np.zeros((len(times), 4, len(times) - 1))
    decay = np.vstack([np.ones(4), np.cumprod(1 / (1 + np.outer(np.diff(own), lam)), axis=0)])
    held = np.searchsorted(own, times + 1e-13) - 1
    for mode in range(min(scheme.J, scheme.L)):
        for start, end in pairwise(scheme.grid.nodes(scheme.steps[mode])):
            cells = (times[:-1] > start - 1e-13) & (times[1:] < end + 1e-13)
            factor = decay[held, mode] / decay[np.searchsorted(own, start - 1e-13), mode]
            out[:, mode, cells] = (np.sqrt(Q[mode]) * factor * (own[held] > end - 1e-13))[:, None]
    return out


@pytest.mark.parametrize("grid", ["equidistant", {"kind": "graded", "c_disc": 3}])
def test_coupled_errors_on_grids_that_do_not_nest(grid):
    reference, member = Discretisation(4, [1024] * 4), Discretisation(3, [7, 5, 3], grid=grid)
    pair = coupling(Equation(diffusivity=0.1, covariance=Q), reference, member)
    samples = pair.run(np.random.SeedSequence(1), 8000)[0][:, :3, 0]

    times = np.union1d(merged_times(reference).times, merged_times(member).times)
    fine, coarse, cells = kernels_on(times, reference), kernels_on(times, member), np.diff(times)
    squared = ((fine - coarse) ** 2 @ cells).sum(axis=1)
    expected = [
        squared[-1],
        squared[:-1] @ cells,
        ((fine[-1] ** 2 - coarse[-1] ** 2) @ cells).sum(),
    ]
    standard_errors = samples.std(axis=0) / np.sqrt(len(samples))
    assert (abs(samples.mean(axis=0) - expected) < 3.5 * standard_errors).all()
    assert (standard_errors < 0.05 * np.abs(expected)).all()


def test_monte_carlo_approaches_the_exact_errors():
    study = {"paths": 4000, "equation": HEAT | {"covariance": Q, "initial": [1, 0.5]}}
    section = {"J": 3, "n": [5, 7], "schedule": "optimal"}
    exact, _ = convergence(study | {"convergence": section})
    sampled, _ = convergence(study | {"convergence": section | {"reference": {"n": 4096, "J": 4}}})
    assert (exact["method"][0], sampled["method"][0]) == ("exact", "monte-carlo")
    for error in ("final", "integrated", "weak"):
        assert (abs(sampled[error] - exact[error]) < 3.5 * sampled[f"{error}_se"]).all()


def test_a_scheme_has_no_error_against_itself():
    scheme = Discretisation(5, [7, 5, 3])
    pair = coupling(Equation(**HEAT, noise="cos(u)"), scheme, Discretisation(2, [4]), scheme)
    samples = pair.run(np.random.SeedSequence(1), 8)[0]
    assert (samples[:, :3, 1] == 0).all()
    assert (samples[:, :, 0] != 0).all()


def test_memory_does_not_grow_with_the_reference(monkeypatch):
    """Beyond the caps on the steps that are kept, which are low here to keep the test short."""
    monkeypatch.setattr("spde_core.scheme.step_factors._KEPT_ENTRIES", 2**16)
    monkeypatch.setattr("spde_core.observers.ensemble._MOST_KEPT_STEPS", 1024)

    def run(n):
        pair = coupling(
            Equation(**HEAT), Discretisation(16, [n] * 16), Discretisation(3, [7, 5, 3])
        )
        return partial(pair.run, np.random.SeedSequence(1), 512)

    assert peak_memory(run(2048), run(2047)) < peak_memory(run(8), run(8), run(8)) + 1e6


@pytest.mark.system
def test_shipped_comparison_of_schedules():
    errors, orders = convergence(example("schedules"))
    assert orders.loc[("uniform", "integrated", "cost"), "order"] == pytest.approx(0.4236, abs=5e-5)
    assert orders.loc[("optimal", "integrated", "cost"), "order"] == pytest.approx(0.4905, abs=5e-5)
    # Holding a Brownian motion for 1/n costs q/(2n), and that is nearly all of the error.
    assert errors["integrated"][0] == pytest.approx((np.pi**4 / 90 / 512) ** 0.5, rel=0.02)


def test_shipped_white_noise():
    study = example("white-noise")
    study["convergence"]["n"] = study["convergence"]["n"][:4]
    errors, orders = convergence(study)
    assert orders.loc[("uniform", "integrated", "cost"), "order"] == pytest.approx(1 / 6, abs=0.005)
    assert errors["integrated_local_order_cost"].iloc[-1] == pytest.approx(1 / 6, abs=0.002)
    beyond_J = (1 / (2 * 0.1 * np.pi**2 * errors["J"])) ** 0.5
    assert errors["final"].between(beyond_J, 3 * beyond_J).all()


@pytest.mark.system
def test_shipped_strong_order():
    study = example("strong-order") | {"paths": 1000}
    study["convergence"] |= {"schedule": "uniform", "n": [32, 64, 128], "reference": {"n": 2048}}
    errors, orders = convergence(study)
    for error in ("final", "integrated"):
        assert orders.loc[("uniform", error, "n"), "order"] == pytest.approx(0.5, abs=0.07)

    # The first resolution again, from a plain loop with draws of its own.
    j, generator = np.arange(1, 17), np.random.default_rng(1)
    h, lam = literal.sines(16), 0.01 * (np.pi * j) ** 2

    def step(x, dw, n):
        u = x @ h
        return (x + ((1 - u) / (1 + u**2) * (dw / j @ h) * literal.W) @ h.T) / (1 + lam / n)

    fine = coarse = np.tile(h @ (literal.W * 4 * literal.X * (1 - literal.X)), (400, 1))
    integral = 0
    for increments in generator.normal(0, 2048**-0.5, size=(32, 64, 400, 16)):
        for dw in increments:
            integral += ((fine - coarse) ** 2).sum(axis=1) / 2048
            fine = step(fine, dw, 2048)
        coarse = step(coarse, increments.sum(axis=0), 32)
    ours = errors.iloc[0]
    spread = np.hypot(integral.std() / 400**0.5, 2 * ours["integrated"] * ours["integrated_se"])
    assert ours["integrated"] ** 2 == pytest.approx(integral.mean(), abs=3 * spread)


@pytest.mark.parametrize(("reference", "warned"), [(48, True), (512, False)])
def test_coarse_reference_warning(reference, warned):
    section = {"J": 2, "n": [6, 12, 24], "reference": {"n": reference}}
    _, orders = convergence({"paths": 500, "equation": HEAT, "convergence": section})
    assert noted(orders.loc[("uniform", "integrated", "n"), "notes"], "coarse-reference") == warned


@pytest.mark.system
@pytest.mark.parametrize("refined", ["J", "L"])
def test_refining_in_space_alone(refined):
    """What is left is the tail Σ_{j>J} j^−2 / (2λ_j), whose root falls like J^−3/2."""
    section = {"n": 2048, "J": 64, "L": 64, "reference": {"J": 128, "L": 128}, refined: [4, 8, 16]}
    equation = {"diffusivity": 0.1, "covariance": "l**-2"}
    errors, orders = convergence({"paths": 200, "equation": equation, "convergence": section})
    tails = np.array([(np.arange(size + 1, 129.0) ** -4).sum() for size in (4, 16)]) ** 0.5
    expected = np.log(tails[0] / tails[1]) / np.log(4)
    assert orders.loc[("uniform", "final", refined), "order"] == pytest.approx(expected, abs=0.1)
    assert errors["reference_n"][0] == 2048


def test_named_functional():
    state = np.array([[1.0], [2.0]])
    u = state[:, 0] @ literal.sines(2)
    value = spectral_functional(Equation(**HEAT), "cos(integral(x*u**4)) + norm", 2)(state)
    assert value == pytest.approx(np.cos(literal.W @ (literal.X * u**4)) + 5**0.5)


def test_orders_are_signed_for_any_factors():
    n = np.array([3.0, 10, 17, 100])
    assert LogErrors(np.log(2 * n**0.3)).order(n).value == pytest.approx(-0.3)


def test_order_interval_respects_shared_paths():
    generator, n, repeats = np.random.default_rng(1), np.array([4.0, 12, 20, 64]), 1000
    fits = []
    for _ in range(repeats):
        shared = generator.chisquare(3, size=(500, 1))
        fits.append(
            LogErrors.of_samples(shared * generator.uniform(0.8, 1.2, (500, 4)) / n, 0.5).order(n)
        )
    covered = np.mean([low < 0.5 < high for low, high in (fit.interval() for fit in fits)])
    assert covered == pytest.approx(0.95, abs=3 * (0.0475 / repeats) ** 0.5)
    as_if_independent = 0.5 * (2 / 3 / 500) ** 0.5 / np.linalg.norm(np.log(n) - np.log(n).mean())
    assert fits[0].standard_error < as_if_independent / 4


def test_cheapest_schedule_differs_by_measure():
    table = pd.DataFrame(
        {"schedule": ["a", "a", "b", "b"], "grid": "equidistant", "final": [1, 0.01] * 2}
        | {"integrated": 1.0, "cost": [1, 100, 2, 200], "merged_steps": [9, 900, 1, 100]}
        | {"cpu_seconds": [1, 100] * 2}
    )
    found = {(item.error, item.measure): item for item in comparisons(table, 0.1)}
    assert found["final", "cost"].costs == pytest.approx({"a": 10, "b": 20})
    assert [found["final", m].cheapest for m in ("cost", "merged_steps")] == [["a"], ["b"]]
    assert found["integrated", "cost"].cheapest == []
