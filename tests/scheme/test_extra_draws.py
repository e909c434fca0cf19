"""Substeps and further normals: their law, their coupling, and that they disturb nothing."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, Integrator, PathOverflowError, simulate
from spde_core.observers.ensemble import Ensemble
from spde_core.scheme.memory import batch_bytes
from spde_core.scheme.problem import Problem
from tests.helpers import HEAT, convergence, refused, results, verdicts

NOISY = HEAT | {"noise": "cos(u)", "drift": "-u**3"}


class Subcycled(Integrator):
    """Implicit Euler on each substep."""

    def __init__(self, substeps):
        self.substeps, self.name = substeps, f"subcycled-{substeps}"

    def step(self, step):
        coefficients, length = step.coefficients, step.dt / self.substeps
        for substep in range(self.substeps):
            state = step.at(coefficients, step.t + substep * length)
            change = length * state.drift + state.kick_with(step.subincrements[:, substep])
            coefficients = (coefficients + change) / (1 + length * step.eigenvalues)
        return coefficients


class Jittered(Subcycled):
    """A scheme with substeps, with normals in its step, and with normals in its output."""

    def step(self, step):
        modes = step.coefficients.shape[1]
        return super().step(step) + step.dt**2 * (step.normals(modes) - step.normals(1))

    def output(self, step, coefficients):
        return coefficients + step.dt * step.normals(coefficients.shape[1])


def recorder(look, substeps=1):
    """Return an integrator, and the list of the times and of what `look` makes of each step."""
    seen = []

    class Recorder(Integrator):
        def step(self, step):
            seen.append((step.t, step.dt, look(step)))
            return step.coefficients

    Recorder.substeps = substeps
    return Recorder(), seen


def run_together(schemes, guests=(), paths=8, **keys):
    equation = Equation(**{"covariance": 1} | keys)
    hosts, guests = ([Problem(equation, scheme) for scheme in part] for part in (schemes, guests))
    return Ensemble(hosts, guests).run(np.random.SeedSequence(5), paths, [])[0]


def substeps_of(seen, level=0):
    """Return the start, the end and the increment of every substep."""
    starts, ends, increments = [], [], []
    for t, dt, subincrements in seen:
        edges = np.linspace(t, t + dt, subincrements.shape[1] + 1)
        starts += list(edges[:-1])
        ends += list(edges[1:])
        increments += list(subincrements[:, :, level].T)
    return np.array(starts), np.array(ends), np.array(increments)


def assert_covariance(first, second, expected):
    """Compare within five standard errors of a product of centred normals."""
    paths = first.shape[1]
    deviations = np.sqrt(2 * np.outer((first**2).mean(axis=1), (second**2).mean(axis=1)) / paths)
    assert (abs(first @ second.T / paths - expected) < 5 * deviations).all()


def final(integrator, n=4, equation=NOISY, **keys):
    scheme = Discretisation(4, n, integrator=integrator)
    return simulate(Equation(**equation), scheme, **keys)["coefficients"].values[:, -1]


# --- Substeps


def test_all_subincrements_are_of_one_brownian_motion_on_grids_that_do_not_nest():
    def checked(step):
        np.testing.assert_allclose(step.subincrements.sum(axis=1), step.increments, atol=1e-14)
        return step.subincrements

    grids = [[0, 0.2, 0.5, 1], [0, 1 / 7, 1], [0, 0.25, 0.5, 0.75, 1], [0, 0.5, 1]]
    integrators, seen = zip(*(recorder(checked, m) for m in (2, 5, 1, 3)), strict=True)
    schemes = [
        Discretisation(2, L=2, nodes=[grid] * 2, integrator=integrator)
        for grid, integrator in zip(grids, integrators, strict=True)
    ]
    run_together(schemes[:3], guests=schemes[3:], paths=40_000)
    starts, ends, increments = map(np.concatenate, zip(*map(substeps_of, seen), strict=True))
    overlaps = np.minimum.outer(ends, ends) - np.maximum.outer(starts, starts)
    assert_covariance(increments, increments, overlaps.clip(min=0))
    assert_covariance(increments, substeps_of(seen[1], level=1)[2], 0)


@pytest.mark.parametrize("diffusivity", [1e-14, 0.3, 3])
def test_subincrements_fit_the_convolutions_of_a_coupled_scheme(diffusivity):
    integrator, seen = recorder(lambda step: step.subincrements, 3)
    schemes = [Discretisation(1, 2, integrator=kind) for kind in ("accelerated", integrator)]
    convolution, _ = run_together(schemes, paths=100_000, diffusivity=diffusivity)
    starts, ends, increments = substeps_of(seen)
    rate = diffusivity * np.pi**2
    integrals = -np.exp(rate * (ends - 1)) * np.expm1(rate * (starts - ends)) / rate
    assert_covariance(convolution, increments, integrals)
    assert_covariance(increments, increments, np.eye(6) / 6)


def test_two_substeps_are_the_steps_of_a_twice_finer_scheme():
    section = {"J": 4, "n": [4, 8], "integrator": Subcycled(2)}
    section["reference"] = {"n": 16, "integrator": "implicit-euler"}
    ours, _ = convergence({"paths": 16, "equation": NOISY, "convergence": section})
    section |= {"n": [4, 8], "integrator": "implicit-euler"}
    plain, _ = convergence({"paths": 16, "equation": NOISY, "convergence": section})
    assert ours["final"][0] == pytest.approx(plain["final"][1], rel=1e-10)
    assert ours["final"][1] < 1e-14
    assert verdicts(ours) == {"holds"}


def test_substeps_come_with_an_axis_of_motions_and_give_a_dw():
    def look(step):
        halves = [step.dW_with(step.subincrements[:, half]) for half in range(2)]
        np.testing.assert_allclose(sum(halves), step.dW, atol=1e-13)
        np.testing.assert_allclose(step.subincrements.sum(axis=1), step.increments, atol=1e-14)
        return step.subincrements.shape, step.increments.shape

    integrator, seen = recorder(look, 2)
    final(integrator, 1, {"fields": ["u", "v"], "covariance": "l**-2", "noise": 1})
    ((_, _, (of_substeps, of_step)),) = seen
    assert of_step[1:] == (4, 2)
    assert of_substeps == (of_step[0], 2, 4, 2)


def test_a_history_may_ask_for_the_subincrements_of_an_earlier_step():
    at_once, seen = recorder(lambda step: step.subincrements, 2)
    later, steps = recorder(lambda step: step, 2)
    for integrator in (at_once, later):
        final(integrator)
    for place in (2, 0, 3, 1):
        np.testing.assert_array_equal(steps[place][2].subincrements, seen[place][2])


def test_given_increments_may_be_those_of_the_substeps():
    fine = np.random.default_rng(1).normal(0, 12**-0.5, (4, 5, 12))
    expected = final("implicit-euler", 12, increments=list(fine))
    np.testing.assert_allclose(final(Subcycled(3), increments=list(fine)), expected, atol=1e-13)
    coarse = fine.reshape(4, 5, 4, 3).sum(axis=3)
    with refused("increments", "lacks-substeps"):
        final(Subcycled(3), increments=list(coarse))
    integrator, seen = recorder(lambda step: step.subincrements, 3)
    final(integrator, increments=list(coarse), seed=1)
    np.testing.assert_allclose([drawn.sum(axis=1) for *_, drawn in seen], coarse.T, atol=1e-14)


@pytest.mark.parametrize("substeps", [0, -1, 1.5, "2", None, True, 10**9])
def test_bad_substeps_are_refused_only_where_they_are_used(substeps):
    code = "past-limit" if substeps == 10**9 else "not-a-count"
    with refused("integrator.substeps", code):
        Problem(Equation(**NOISY), Discretisation(4, 4, integrator=Subcycled(substeps)))
    with refused("integrator.substeps", code):
        final(recorder(lambda step: step.subincrements, substeps)[0])
    integrator, seen = recorder(lambda step: step.increments, substeps)
    final(integrator)
    assert len(seen) == 4


def test_substeps_count_towards_the_limits():
    def problem(substeps, J=4, n=4):
        return Problem(Equation(**NOISY), Discretisation(J, n, integrator=Subcycled(substeps)))

    one_array = 8 * 1000 * 4 * problem(1).conventions.batch_paths
    assert batch_bytes(problem(1000)) > batch_bytes(problem(1)) + 2 * one_array
    with refused("integrator.substeps", "past-limit", "8,192,000"):
        problem(4096, n=2000)
    with refused("J", "memory", "substeps"):
        simulate(Equation(**NOISY), Discretisation(8192, 1, integrator=Subcycled(4096)))


# --- Normals


def test_normals_are_standard_fresh_and_independent_of_the_motions():
    drawn = []

    class Drawing(Integrator):
        substeps = 2

        def step(self, step):
            assert step.normals(0).shape == (len(step.coefficients), 0)
            drawn.extend([step.normals(2), step.normals(1)])
            drawn.append(step.subincrements[:, :, 0] / np.sqrt(step.dt / 2))
            return step.coefficients

        def output(self, step, coefficients):
            drawn.extend([step.normals(2), step.normals(1), step.normals(1)])
            return coefficients

    run_together([Discretisation(1, 3, integrator=Drawing())], paths=40_000)
    normals = np.hstack(drawn).T
    assert_covariance(normals, normals, np.eye(27))
    assert abs((normals**4).mean() - 3) < 5 * np.sqrt(96 / normals.size)


def test_coupled_schemes_share_the_normals_of_equal_steps_and_of_outputs_at_equal_times():
    in_steps, in_outputs = {}, {}

    class Drawing(Integrator):
        def step(self, step):
            J = step.coefficients.shape[1]
            in_steps[J, step.t, step.dt] = step.normals(J), step.normals(J)
            return step.coefficients

        def output(self, step, coefficients):
            in_outputs[step.t + step.dt, step.dt] = step.normals(1)
            return coefficients

    sizes = [(3, 2), (2, 2), (2, 1)]
    run_together([Discretisation(J, n, integrator=Drawing()) for J, n in sizes])
    for wide, narrow in zip(in_steps[3, 0.5, 0.5], in_steps[2, 0.5, 0.5], strict=True):
        np.testing.assert_array_equal(wide[:, :2], narrow)
    assert not np.isin(in_steps[2, 0, 1], [in_steps[2, 0, 0.5], in_steps[2, 0.5, 0.5]]).any()
    np.testing.assert_array_equal(in_outputs[1, 1], in_outputs[1, 0.5])
    assert not np.isin(in_outputs[0.5, 0.5], in_outputs[1, 0.5]).any()


def test_a_path_follows_from_the_seed_whatever_the_number_of_paths():
    many = final(Jittered(2), paths=1100, seed=3)
    np.testing.assert_array_equal(final(Jittered(2), paths=3, seed=3), many[:3])
    assert len(np.unique(many[:, 0])) == 1100
    still = [np.zeros((5, 8))] * 4
    first, second = (final(Jittered(2), increments=still, seed=seed) for seed in (1, 2))
    assert not np.isin(first, second).any()
    fewer = final(Jittered(2), increments=[level[:2] for level in still], seed=1)
    np.testing.assert_allclose(fewer, first[:2], atol=1e-13)


def test_a_failed_path_is_explained_with_the_same_draws():
    class Unlucky(Integrator):
        substeps = 2

        def step(self, step):
            is_lost = step.normals(1) + step.subincrements[:, 0, :1] > 3
            if is_lost[:40].any():
                times.append(step.t)
            return np.where(is_lost, np.inf, step.coefficients)

    times = []
    with pytest.raises(PathOverflowError, match="from t = ") as failure:
        final(Unlucky(), 64, paths=40, seed=1)
    assert any(f"from t = {time:.6g} to" in str(failure.value) for time in times)


@pytest.mark.parametrize("count", [-1, 1.5, (2, 3), None, 10**12])
def test_bad_counts_of_normals_are_refused(count):
    with refused("step.normals", "past-limit" if count == 10**12 else "not-a-count"):
        final(recorder(lambda step: step.normals(count))[0])


# --- Other schemes


def test_extra_draws_leave_all_increments_as_they_are():
    def paths(partner, guests=()):
        schemes = [Discretisation(4, 6), Discretisation(4, 4, integrator=partner)]
        return run_together(schemes, guests, **NOISY)

    np.testing.assert_array_equal(paths(Jittered(5))[0], paths("implicit-euler")[0])
    guest = Discretisation(4, 2, integrator=Jittered(7))
    np.testing.assert_allclose(paths(Jittered(5), [guest])[1], paths(Jittered(5))[1], atol=1e-14)
    increments = []
    for substeps in (1, 3):
        integrator, seen = recorder(lambda step: (step.subincrements, step.increments), substeps)
        final(integrator)
        increments.append([of_step for *_, (_, of_step) in seen])
    np.testing.assert_array_equal(*increments)


@pytest.mark.system
def test_a_multilevel_sum_telescopes_with_extra_draws():
    """The first mode is a Gaussian recursion, whose variance tends to the equation's."""
    section = {"functional": "integral(u**2)", "J": 1, "n": "2*2**level", "tolerance": 0.008}
    equation = {"covariance": 1, "diffusivity": "1/pi**2"}
    study = {"equation": equation, "expectation": section | {"integrator": Jittered(3)}}
    tables = results(study).tables
    (row,) = tables["expectation"].itertuples()
    n = tables["levels"]["n"].max()
    decay = (1 + 1 / (3 * n)) ** -2
    variance = sum(decay**k for k in range(1, 3 * n + 1)) / (3 * n) + 1 / n**2
    variance += 2 / n**4 * sum(decay ** (3 * k) for k in range(n))
    assert abs(row.value - variance) < 4 * row.value_se
    assert verdicts(tables["levels"]) == {"holds"}
    assert (np.diff(tables["levels"]["variance"][1:]) < 0).all()
