"""How often samples get an interval, how often it covers, and false alarms: `make calibrate`.

Each equation's paths are cut into disjoint samples. The true value is the exact one where there is
one, and otherwise the mean of all the paths. A sample of a ratio is judged as one row of a sweep
of 1,000.
"""

import argparse
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.stopping import PRECISIONS, stopped_cell, stopped_trials
from benchmarks.timing import NONLINEAR, print_table
from spde_core import Discretisation, Equation
from spde_core.arrays import Array
from spde_core.checks import pooling
from spde_core.checks.verdicts import false_alarm_rate
from spde_core.observers.measures import SAMPLES, Measures
from spde_core.observers.peaks import ON_REQUEST, variables_of
from spde_core.observers.regularity import spent
from spde_core.running.case import Case
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.problem import Problem
from spde_core.statistics.means import Mean, ratio_of_means
from spde_core.statistics.reliability import trust_in_errors, trust_in_ratio
from spde_core.studies.convergence.cases import CoupledCase
from spde_core.studies.convergence.measured import at_the_largest
from spde_core.studies.convergence.section import ERRORS
from spde_core.studies.sweep.case import RegularityCase
from spde_core.studies.sweep.rows import case_rows

SWEEP_ROWS, POOLED_CASES = 1000, 50
SIZES = (256, 1024, 8192)
NOISES = ("1", NONLINEAR, "sin(u)", "3*sin(u)", "u/2", "1 - u", "u", "1.5*u", "2*u", "5*u")
FLAT = "1, diffusivity 10"
"""Its errors at different times are alike and nearly independent: the worst for `largest`."""
Tallies = dict[float, Counter[str]]


def equation(noise: str) -> Equation:
    keys = {"noise": "1", "diffusivity": 10, "initial": 0} if noise == FLAT else {"noise": noise}
    return Equation(**{"diffusivity": 0.1, "covariance": "l**-3", "initial": "4*x*(1 - x)"} | keys)


def all_rows(case: Case) -> Array:
    threadpool_limits(1)
    return np.concatenate([case.batch(number) for number in range(case.batches)])


def samples(rows: Array, paths: int) -> Iterator[Array]:
    return (rows[first : first + paths] for first in range(0, len(rows) - paths + 1, paths))


def tally(counts: Counter[str], truth: float, plain: Mean, low: float, high: float) -> None:
    counts["samples"] += 1
    counts["plain covered"] += plain.interval()[0] <= truth <= plain.interval()[1]
    if np.isfinite(high):
        counts["intervals"] += 1
        counts["covered"] += low <= truth <= high


def ratio_interval(rows: Array) -> tuple[float, float, float, float]:
    terms = rows[:, :-1]
    ratio, trust = (
        ratio_of_means(terms[:, 0], terms[:, 1]),
        trust_in_ratio(terms[:, 0], spent(terms), terms[:, 1]),
    )
    return ratio.value, *trust.interval(ratio), trust.widening


def error_estimate(by_time: Array, is_stopped: bool = False) -> tuple[Mean, float, float, float]:
    """From (path, time, resolution): the finest's mean, its interval and the widening."""
    trust = trust_in_errors(largest := at_the_largest(by_time), is_stopped)
    low, high = trust.interval_of_largest(map(Mean.of, by_time[:, :, -1].T))
    return Mean.of(largest[:, -1]), low, high, trust.widening


def error_interval(squares: Array) -> tuple[float, float, float, float]:
    mean, low, high, widening = error_estimate(squares, is_stopped=True)
    value, low, high = np.sqrt(np.maximum([mean.value, low, high], 0)).tolist()
    return value, low, high, widening


def fitted(noise: str, scheme: Discretisation) -> FittedScheme:
    return Problem(equation(noise), scheme).scheme


def ratio_trial(
    noise: str, paths: int, sizes: tuple[int, ...] = SIZES, precisions: Sequence[float] = ()
) -> Tallies:
    """By the size of the samples, and by the precision at which they stop."""
    scheme = Discretisation.from_schedule(equation(noise), "optimal", J=6, L=6, n=12, quadrature=16)
    case = RegularityCase({}, equation(noise), 1, paths, fitted(noise, scheme), (0.0,))
    rows, case_values, tallies = (
        all_rows(case),
        case.case_values(),
        {size: Counter[str]() for size in sizes},
    )
    lhs, rhs = case_values["exact"][0][:2] if case_values["exact"] else rows[:, :2].mean(axis=0)
    for size, counts in tallies.items():
        pool = pooling.PooledBudget()
        for index, sample in enumerate(samples(rows, size), start=1):
            terms, result = sample[:, :-1], case.result(sample, case_values)
            (row,) = case_rows(case, result, false_alarm_rate(SWEEP_ROWS))
            plain = ratio_of_means(terms[:, 0], terms[:, 1])
            tally(counts, lhs / rhs, plain, row["ratio_low"], row["ratio_high"])
            counts["alarms"] += bool(row["alarms"])
            pool.add(index, terms)
            if index % POOLED_CASES == 0:
                counts["pools"] += pool.cases > 0
                counts["pooled alarms"] += pool.verdict(pooling.FALSE_ALARMS) == "violated"
                pool = pooling.PooledBudget()
    return tallies | {
        own: stopped_trials(rows, ratio_interval, lhs / rhs, own) for own in precisions
    }


def error_trial(
    noise: str,
    paths: int,
    sizes: tuple[int, ...] = SIZES,
    precisions: Sequence[float] = (),
    further: Sequence[str] = (),
) -> dict[str, Tallies]:
    """The errors of 16 steps, in a series of 4, 8 and 16 against 64: the usual, or `further`."""
    *members, reference = (
        fitted(noise, Discretisation(3, [n] * 3, quadrature=10)) for n in (4, 8, 16, 64)
    )
    case = CoupledCase(
        {}, equation(noise), 1, paths, reference, [members], Measures(errors=further), False, False
    )
    by_variable, found = case.result(all_rows(case), {}).samples, {}
    for error in further or ERRORS:
        names = variables_of(error) if further else [SAMPLES[ERRORS.index(error)]]
        first = case.variables.index(names[0])
        rows = by_variable[:, first : first + len(names)]
        found[error] = {size: Counter[str]() for size in sizes}
        truth = rows[:, :, -1].mean(axis=0).max()
        for size, counts in found[error].items():
            for sample in samples(rows, size):
                tally(counts, truth, *error_estimate(sample)[:3])
        for precision in precisions if error != "weak" else ():
            found[error][precision] = stopped_trials(rows, error_interval, truth**0.5, precision)
    return found


def cell(counts: Counter[str]) -> str:
    covered = f"{100 * counts['covered'] / counts['intervals']:.0f}" if counts["intervals"] else "–"
    plain, given = (100 * counts[key] / counts["samples"] for key in ("plain covered", "intervals"))
    return f"{plain:.0f} / {given:.0f} / {covered}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=float, default=2e6, help="for each equation")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    paths = int(given.paths)
    noises = (FLAT, *NOISES)
    with ProcessPoolExecutor(given.workers) as pool:
        options = {"paths": paths, "precisions": PRECISIONS}
        ratios = list(pool.map(partial(ratio_trial, **options), NOISES))
        errors = list(pool.map(partial(error_trial, **options), NOISES[:-1]))
        options = {"paths": paths // 2, "precisions": PRECISIONS[1::2], "further": ON_REQUEST}
        further = list(pool.map(partial(error_trial, **options), noises[:-1]))
    tables = {"The ratio": dict(zip(NOISES, ratios, strict=True))}
    for names, trials, own_noises in ((ERRORS, errors, NOISES), (ON_REQUEST, further, noises)):
        for name in names:
            by_noise = zip(own_noises, trials, strict=False)
            tables[f"The {name} error"] = {g: trial[name] for g, trial in by_noise}
    print("Per cent: plain intervals that cover / samples that get an interval / those that cover")
    for title, trials in tables.items():
        rows = ([g, *(cell(own[size]) for size in SIZES)] for g, own in trials.items())
        print_table(title, ["g", *(f"{size:,} paths" for size in SIZES)], rows)
    print("\nPer cent of the intervals that cover, of so many that reached their precision")
    for title, trials in tables.items():
        if asked := [precision for precision in PRECISIONS if precision in trials["1"]]:
            rows = ([g, *(stopped_cell(own[p]) for p in asked)] for g, own in trials.items())
            print_table(title, ["g", *(f"{precision:.0%}" for precision in asked)], rows)
    total = sum((counts for trial in ratios for counts in trial.values()), Counter[str]())
    print(f"\n{total['alarms']} false alarms in the {total['intervals']:,} rows with an interval.")
    print(f"{total['pooled alarms']} in {total['pools']:,} pooled budgets of {POOLED_CASES} cases.")


if __name__ == "__main__":
    main()
