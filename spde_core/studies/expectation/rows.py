"""The rows of one multilevel estimate: its values, its levels and its cost."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from spde_core.checks.inspection import Inspection, judge_run
from spde_core.checks.judgement import HOLDS, INCONCLUSIVE, NOT_APPLICABLE, VIOLATED, Judgement
from spde_core.checks.verdicts import false_alarm_rate
from spde_core.formulas.spelling import plain_text
from spde_core.notes import Note
from spde_core.observers.switches import one_sided_notes
from spde_core.statistics.corrections import Sample, Telescope, growth_rate, with_inherited_tails
from spde_core.statistics.estimate import Estimate
from spde_core.statistics.multilevel import Allocation
from spde_core.statistics.reliability import LEAST_PATHS
from spde_core.studies.columns import Row, cell_text
from spde_core.studies.expectation.case import path_cost
from spde_core.studies.expectation.hierarchy import Hierarchy, StoredSamples
from spde_core.studies.precision import NOT_REACHED, REACHED

LARGEST_KURTOSIS = 100
_RATE = false_alarm_rate(1000)
_AT_A_LIMIT = {
    "paths": Note(
        "path-limit",
        "A level needs more paths than it may have.",
        "Raise `most_paths`, or `paths`.",
    ),
    "cost": Note(
        "cost-limit",
        "At these rates it would cost more than `most_cost`.",
        "Raise that, or the tolerance.",
    ),
    "divergence": Note(
        "divergence", "The corrections do not fall, so the expectation may be infinite."
    ),
}


class EstimateRows:
    """The rows for one series and one tolerance. An `index` is that of a functional."""

    def __init__(
        self, levels: Hierarchy, samples: StoredSamples, tolerance: float, allocation: Allocation
    ) -> None:
        self._levels, self._samples, self._allocation = levels, samples, allocation
        self._tolerance, self._paths = tolerance, allocation.paths
        self._cases, self._finest = levels.cases[: len(self._paths)], len(self._paths) - 1
        self._cost = sum(n * case.cost for n, case in zip(self._paths, self._cases, strict=True))

    def cost_row(self) -> Row:
        """Return the row that compares the cost with that of the finest level alone."""
        functionals = range(len(self._allocation.estimates))
        return {
            **self._levels.labels,
            "tolerance": self._tolerance,
            "levels": len(self._paths),
            "cost": self._cost,
            "single_level_cost": max(map(self._single_level_cost, functionals)),
        }

    def estimate_rows(self) -> Iterator[Row]:
        """Yield each functional's estimate, with its verdict on the tolerance."""
        costs = {level: float(case.cost) for level, case in enumerate(self._cases) if level}
        for index, telescope in enumerate(self._allocation.estimates):
            bias, cause = self._bias(index, telescope)
            value = Estimate.normal(
                telescope.value, telescope.standard_error, telescope.widening, bias
            )
            rms_error = math.hypot(value.standard_error, bias)
            hidden = telescope.hidden if self._levels.equation.is_random else 0.0
            is_reached = max(rms_error, hidden) <= self._tolerance and math.isfinite(value.widening)
            judgement = Judgement(
                notes=[
                    *self._jump_notes(index, hidden),
                    *self._notes(telescope, not is_reached, cause),
                ],
                alarms=[alarm for level in self._judgements[index] for alarm in level.alarms],
            )
            mean_rate, variance_rate = telescope.rates()
            yield {
                **self._labels(index),
                **value.columns("value"),
                "bias": bias,
                "rms_error": rms_error,
                "tolerance_verdict": REACHED if is_reached else NOT_REACHED,
                "levels": len(self._paths),
                **self._levels.sizes[self._finest],
                "paths": sum(self._paths),
                "cost": self._cost,
                "single_level_cost": self._single_level_cost(index),
                "mean_rate": mean_rate,
                "variance_rate": variance_rate,
                "cost_rate": growth_rate(costs),
                "quadrature_error": self._judgements[index][-1].columns["quadrature_error"],
                **judgement.cells,
            }

    def level_rows(self) -> Iterator[Row]:
        """Yield a row for each functional and level, with its correction and φ itself."""
        for index, telescope in enumerate(self._allocation.estimates):
            for level, correction in enumerate(telescope.levels):
                case, value = self._cases[level], self._values[level][index]
                yield {
                    **self._labels(index),
                    "level": level,
                    **self._levels.sizes[level],
                    "paths": correction.paths,
                    "cost": case.cost,
                    **Estimate.of(correction.mean).columns("mean", with_interval=False),
                    "mean_widening": correction.trust.widening,
                    "variance": correction.variance,
                    **Estimate.of(value.mean).columns("value", with_interval=False),
                    "value_variance": value.variance,
                    **self._judgements[index][level].cells,
                    "case": case.name,
                }

    def _bias(self, index: int, telescope: Telescope) -> tuple[float, Note | None]:
        """Return the bias, and its cause if that is one which the corrections do not show."""
        levels, finest = self._levels, self._finest
        fixed = levels.unrefined(finest)
        if not {"J", "L"} & set(fixed) and levels.has_no_norm:
            if levels.is_infinite(index):
                return math.inf, _too_rough("this mean is infinite")
            if math.isinf(telescope.bias):
                return math.inf, _too_rough("the corrections do not fall")
        control = None if "n" in fixed else self._cases[finest].control
        if control and control.least_error[index, 0] > self._tolerance / 2:
            change = abs(float(control.change[index, 0]))
            if change > telescope.bias or telescope.bias > self._tolerance:
                return max(change, telescope.bias), control.note(
                    index, 0, "the finest level's mean"
                )
        return telescope.bias, None

    def _labels(self, index: int) -> Row:
        functional = cell_text(plain_text(str(self._cases[0].functionals[index])))
        return {**self._levels.labels, "functional": functional, "tolerance": self._tolerance}

    def _single_level_cost(self, index: int) -> float:
        """Return what the finest scheme alone would cost for the same standard error."""
        squared_error = self._allocation.estimates[index].standard_error ** 2
        paths = self._values[-1][index].variance / squared_error if squared_error else 1
        return max(1, paths) * path_cost(self._cases[-1].problem)

    def _jump_notes(self, index: int, hidden: float) -> Iterator[Note]:
        """Yield notes on events that no path has shown, and that could add `hidden`."""
        if (switches := self._cases[0].switches[index]) and self._levels.equation.is_random:
            by_level = [
                self._samples.outcomes(level, paths, index)
                for level, paths in enumerate(self._paths)
            ]
            yield from one_sided_notes(switches, np.concatenate(by_level))
        if hidden > self._tolerance:
            yield Note(
                "unseen-jump",
                "The functional has a jump that some level's paths have not shown, and that could "
                f"change the value by up to {float(f'{hidden:.1g}'):g}.",
                "Estimate that event's probability by itself.",
            )

    def _notes(self, telescope: Telescope, is_short: bool, cause: Note | None) -> Iterator[Note]:
        """Yield why an estimate falls short of its tolerance, and what its interval leaves out."""
        limit = self._allocation.limit
        if not self._allocation.is_complete:
            yield Note(
                "failed-level", "A level has failed, so this is the estimate from before it did."
            )
        elif is_short and cause:
            yield cause
        elif is_short and limit == "levels":
            yield Note("level-limit", "The bias needs more levels.", self._levels.end or "")
        elif is_short and limit:
            yield _AT_A_LIMIT[limit]
        if self._paths[0] < LEAST_PATHS:
            yield Note(
                "few-paths",
                f"A standard error cannot be trusted with fewer than {LEAST_PATHS} paths.",
            )
        elif wild := [str(k) for k, level in enumerate(telescope.levels) if level.trust.note]:
            yield Note(
                "heavy-tails",
                f"Rare paths carry the variance on level {', '.join(wild)}, so the standard error "
                "cannot be trusted.",
                "Weaken the noise, or smooth φ.",
            )
        if telescope.standard_error == 0 and self._levels.equation.is_random:
            yield Note(
                "constant-sample",
                "The functional had the same value on every path. An event with a probability "
                f"below {3 / min(self._paths):.1g} could have been missed.",
            )
        if fixed := self._levels.unrefined(self._finest):
            finest = self._levels.sizes[self._finest]
            sizes = " and ".join(f"{name} = {finest[name]}" for name in fixed)
            yield Note(
                "unrefined-size",
                f"The levels keep {sizes}, and the bias leaves out the error of that.",
            )
        yield from self._judgements[0][-1].notes

    @cached_property
    def _values(self) -> list[list[Sample]]:
        """The samples of φ itself on the fine scheme, by level and functional."""
        by_level = [self._samples.values(level, paths) for level, paths in enumerate(self._paths)]
        by_functional = map(with_inherited_tails, zip(*by_level, strict=True))
        return list(map(list, zip(*by_functional, strict=True)))

    @cached_property
    def _judgements(self) -> list[list[Judgement]]:
        """The checks of each level, by functional and level."""
        judgements: list[list[Judgement]] = [[] for _ in self._allocation.estimates]
        earlier_draws = np.empty(0)
        for level, (case, paths) in enumerate(zip(self._cases, self._paths, strict=True)):
            result = self._samples.result(level)
            assert result is not None
            inspections = [Inspection(**fields) for fields in result.case_values["inspection"]]
            misfit = max(inspection.replay_misfit for inspection in inspections)
            fine = replace(inspections[0], replay_misfit=misfit)
            # The first paths of the levels before join in, since no two levels may share a stream.
            draws, of_run = np.append(earlier_draws, result.first_draws[:paths]), Judgement()
            judge_run(of_run, draws, (case.problem, fine))
            earlier_draws = np.append(earlier_draws, result.first_draws[: min(paths, 4096)])

            coarse = self._samples.values(level, paths, coarse=True)
            for index, telescope in enumerate(self._allocation.estimates):
                judgement = Judgement.joined(of_run)
                before = self._values[level - 1][index] if level else None
                _check_consistency(judgement, level, coarse[index], before, 1e-6 * self._tolerance)
                kurtosis = judgement.columns["kurtosis"] = telescope.levels[level].kurtosis
                verdict = INCONCLUSIVE if kurtosis > LARGEST_KURTOSIS else HOLDS
                judgement.decide("kurtosis_verdict", verdict)
                judgements[index].append(judgement)
        return judgements


def _too_rough(consequence: str) -> Note:
    return Note(
        "rough-noise",
        f"The noise is so rough that the solution has no finite norm, and {consequence}.",
        "Let `covariance` fall faster, or take a functional such as integral(x*u)**2.",
    )


def _check_consistency(
    judgement: Judgement, level: int, coarse: Sample, before: Sample | None, negligible: float
) -> None:
    """Check that a scheme has the same mean on both of its levels, or the sum is no telescope.

    `coarse` is φ of this level's coarse scheme, and `before` is φ of the fine scheme of the last.
    """
    if before is None:
        judgement.decide("consistency_verdict", NOT_APPLICABLE)
        return
    gap, pair = coarse.mean.value - before.mean.value, (coarse.with_tail_of(before), before)
    spread = math.hypot(*(sample.mean.standard_error for sample in pair))
    judgement.columns["consistency_z"] = gap / spread if spread else math.nan
    slack = 1e-9 * abs(before.mean.value) + negligible

    def overlap(intervals: list[tuple[float, float]]) -> bool:
        return max(low for low, _ in intervals) <= min(high for _, high in intervals) + slack

    # A sample that happens to be constant has no spread to judge by.
    if any(sample.trust.note for sample in pair) or coarse.is_constant != before.is_constant:
        verdict = INCONCLUSIVE
    elif overlap([sample.trust.expected_limits(sample.mean, _RATE) for sample in pair]):
        verdict = HOLDS
    else:
        is_near = overlap([sample.trust.alarm_limits(sample.mean, _RATE) for sample in pair])
        verdict = INCONCLUSIVE if is_near else VIOLATED
    judgement.decide(
        "consistency_verdict",
        verdict,
        f"the scheme of level {level - 1} has a mean that differs by {gap:.3g} on level {level}",
    )
