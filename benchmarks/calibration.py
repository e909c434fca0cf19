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
from spde_core.analysis import pooling
from spde_core.analysis.regularity import spent
from spde_core.analysis.reliability import trust_in_errors, trust_in_ratio
from spde_core.analysis.statistics import Mean, ratio_of_means
from spde_core.analysis.verdicts import false_alarm_rate
from spde_core.arrays import Array
from spde_core.running.case import Case
from spde_core.studies.convergence.cases import CoupledCase
from spde_core.studies.convergence.columns import ERRORS
from spde_core.studies.sweep.case import RegularityCase
from spde_core.studies.sweep.rows import case_rows

SWEEP_ROWS, POOLED_CASES = 1000, 50
SIZES = (256, 1024, 8192)
NOISES = ("1", NONLINEAR, "sin(u)", "3*sin(u)", "u/2", "1 - u", "u", "1.5*u", "2*u", "5*u")
Tallies = dict[float, Counter[str]]


def equation(noise: str) -> Equation:
    return Equation(diffusivity=0.1, covariance="l**-3", noise=noise, initial="4*x*(1 - x)")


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


def error_interval(squares: Array) -> tuple[float, float, float, float]:
    mean, trust = Mean.of(squares[:, -1]), trust_in_errors(squares, is_stopped=True)
    value, low, high = np.sqrt(np.maximum([mean.value, *trust.interval(mean)], 0)).tolist()
    return value, low, high, trust.widening


def ratio_trial(
    noise: str, paths: int, sizes: tuple[int, ...] = SIZES, precisions: Sequence[float] = ()
) -> Tallies:
    """By the size of the samples, and by the precision at which they stop."""
    scheme = Discretisation.from_schedule(equation(noise), "optimal", J=6, L=6, n=12, quadrature=16)
    case = RegularityCase({}, equation(noise), 1, paths, scheme, (0.0,))
    rows, case_values, tallies = (
        all_rows(case),
        case.case_values(),
        {size: Counter[str]() for size in sizes},
    )
    lhs, rhs = case_values["exact"][0][:2] if case_values["exact"] else rows[:, :2].mean(axis=0)
    for size, counts in tallies.items():
        pool = pooling.PooledBudget()
        for index, sample in enumerate(samples(rows, size), start=1):
            terms, draws = sample[:, :-1], sample[:, -1]
            (row,) = case_rows(
                case, terms[:, :, None], draws, case_values, false_alarm_rate(SWEEP_ROWS)
            )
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
    noise: str, paths: int, sizes: tuple[int, ...] = SIZES, precisions: Sequence[float] = ()
) -> dict[str, Tallies]:
    """The errors of 16 steps, in a series of 4, 8 and 16 against 64."""
    *members, reference = (Discretisation(3, [n] * 3, quadrature=10) for n in (4, 8, 16, 64))
    case = CoupledCase({}, equation(noise), 1, paths, reference, [members], "norm**2")
    by_error, found = case.result(all_rows(case), {}).samples, {}
    for index, error in enumerate(ERRORS):
        rows = by_error[:, index]
        found[error], truth = {size: Counter[str]() for size in sizes}, rows[:, -1].mean()
        for size, counts in found[error].items():
            for sample in samples(rows, size):
                mean = Mean.of(sample[:, -1])
                tally(counts, truth, mean, *trust_in_errors(sample).interval(mean))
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
    with ProcessPoolExecutor(given.workers) as pool:
        options = {"paths": paths, "precisions": PRECISIONS}
        ratios = list(pool.map(partial(ratio_trial, **options), NOISES))
        errors = list(pool.map(partial(error_trial, **options), NOISES[:-1]))
    header = ["g", *(f"{size:,} paths ({paths // size:,} samples)" for size in SIZES)]
    print("Per cent: plain intervals that cover / samples that get an interval / those that cover")
    tables = {"The ratio": ratios} | {f"The {e} error": [own[e] for own in errors] for e in ERRORS}
    for title, trials in tables.items():
        rows = (
            [g, *(cell(own[size]) for size in SIZES)]
            for g, own in zip(NOISES, trials, strict=False)
        )
        print_table(title, header, rows)
    print("\nPer cent of the intervals that cover, of so many that reached their precision")
    for title, trials in list(tables.items())[:-1]:
        by_noise = zip(NOISES, trials, strict=False)
        rows = ([g, *(stopped_cell(own[p]) for p in PRECISIONS)] for g, own in by_noise)
        print_table(title, ["g", *(f"{precision:.0%}" for precision in PRECISIONS)], rows)
    total = sum((counts for trial in ratios for counts in trial.values()), Counter[str]())
    print(f"\n{total['alarms']} false alarms in the {total['intervals']:,} rows with an interval.")
    print(f"{total['pooled alarms']} in {total['pools']:,} pooled budgets of {POOLED_CASES} cases.")


if __name__ == "__main__":
    main()
