"""From a case's terms to its estimates and the verdict of each check."""

import math
from dataclasses import dataclass, field

import numpy as np

from spde_core.analysis import replay
from spde_core.analysis.reliability import why_unreliable
from spde_core.analysis.statistics import Mean, ratio_of_means
from spde_core.arrays import Array

HOLDS, VIOLATED, INCONCLUSIVE, UNDEFINED = "holds", "violated", "inconclusive", "undefined"
NOT_APPLICABLE = "not applicable"
SHARP_BOUND = 0.5
CHECKS = {
    "verdict": "theorem",
    "corollary_verdict": "corollary",
    "sharp_verdict": "sharp bound",
    "exact_verdict": "exact value",
    "budget_verdict": "energy budget",
    "replay_verdict": "replay",
    "stream_verdict": "random streams",
}
"""The columns that hold verdicts, with the name of each check."""

# A fifth of the promised 1 in 100, since the far tails of a mean are known only roughly.
_FALSE_ALARMS_A_RUN = 0.002
_RANDOM_TESTS_A_ROW = 4
_ROUNDING = 1e-9
# Ten million honest paths repeat a draw about once in 200 runs; a shared stream repeats a batch.
_CHANCE_REPEATS = 3


def false_alarm_rate(rows: int) -> float:
    """For one test, by Bonferroni's inequality, which needs no independence."""
    return _FALSE_ALARMS_A_RUN / (_RANDOM_TESTS_A_ROW * rows)


@dataclass(frozen=True)
class Evidence:
    """All that is known of one case at one ι."""

    terms: Array
    """`regularity.TERMS` as (path, term). With no paths, the exact values stand in."""
    exact: Array | None
    first_draws: Array
    initial_norm: float | None
    """‖P_J ξ‖²_ι, or None where a drift voids the corollary."""
    c_disc: float
    max_weight: float
    replay_misfit: float


@dataclass
class Judgement:
    columns: dict[str, float | str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    alarms: list[str] = field(default_factory=list)

    def decide(self, column: str, verdict: str, alarm: str = "") -> None:
        self.columns[column] = verdict
        if verdict == VIOLATED:
            self.alarms.append(f"{CHECKS[column]}: {alarm}.")


def judge(evidence: Evidence, rate: float) -> Judgement:
    """`rate` is the chance of a false alarm in each test."""
    sample, result = _Sample(evidence, rate), Judgement()
    if sample.doubt:
        result.notes.append(sample.doubt)
    _bounds(evidence, sample, result)
    _exact_value(evidence, sample, result)
    _budget(sample, result)

    misfit = result.columns["replay_misfit"] = evidence.replay_misfit
    result.decide(
        "replay_verdict",
        HOLDS if misfit <= replay.TOLERANCE else VIOLATED,
        f"a step differs from the scheme's definition by {misfit:.2g} of its size",
    )
    repeats = len(evidence.first_draws) - len(np.unique(evidence.first_draws))
    result.columns["repeated_paths"] = repeats
    streams = HOLDS if repeats <= _CHANCE_REPEATS else VIOLATED
    result.decide(
        "stream_verdict",
        NOT_APPLICABLE if sample.is_exact else streams,
        f"{repeats} of {len(evidence.first_draws)} paths repeat the draws of another",
    )
    return result


class _Sample:
    def __init__(self, evidence: Evidence, rate: float) -> None:
        self.is_exact, self._rate = len(evidence.terms) == 0, rate
        terms = np.array([evidence.exact]) if self.is_exact else evidence.terms
        self.lhs, self.rhs, self.terminal, self.dissipation, self.waiting, self.solution = terms.T
        self.has_noise = bool(self.rhs.mean() > 0)
        self.spent = 2 * self.lhs + self.terminal + self.dissipation + self.waiting
        self.doubt = None
        if not self.is_exact and self.has_noise:
            self.doubt = why_unreliable([self.lhs, self.spent], [self.rhs])

    def mean(self, values: Array) -> Mean:
        return Mean.known(float(values[0])) if self.is_exact else Mean.of(values)

    def ratio(self, numerator: Array, denominator: Array) -> Mean | None:
        if not denominator.mean() > 0:
            return None
        if self.is_exact:
            return Mean.known(float(numerator[0] / denominator[0]))
        return ratio_of_means(numerator, denominator)

    def ratio_columns(self, name: str, ratio: Mean | None) -> dict[str, float]:
        values = (math.nan,) * 4
        if ratio is not None:
            low, high = (0.0, math.inf) if self.doubt else ratio.interval()
            values = (ratio.value, ratio.standard_error, max(low, 0.0), high)
        return dict(zip([name + end for end in ("", "_se", "_low", "_high")], values, strict=True))

    def at_most(self, ratio: Mean | None, bound: float) -> str:
        if ratio is None:
            return UNDEFINED
        if self.doubt:
            return INCONCLUSIVE
        if ratio.alarm_limits(self._rate)[0] > bound * (1 + _ROUNDING):
            return VIOLATED
        return HOLDS if ratio.interval()[1] <= bound else INCONCLUSIVE

    def is_zero(self, residual: Mean) -> str:
        if not self.has_noise:
            return UNDEFINED
        if self.doubt:
            return INCONCLUSIVE
        low, high = residual.alarm_limits(self._rate)
        slack = _ROUNDING * float(self.rhs.mean())
        return HOLDS if low - slack <= 0 <= high + slack else VIOLATED


def _bounds(evidence: Evidence, sample: _Sample, result: Judgement) -> None:
    for name, values in (("lhs", sample.lhs), ("rhs", sample.rhs)):
        mean = sample.mean(values)
        result.columns |= {name: mean.value, f"{name}_se": mean.standard_error}
    bound = 2 * evidence.c_disc
    ratios = [sample.ratio(sample.lhs, sample.rhs)]
    result.columns |= {**sample.ratio_columns("ratio", ratios[0]), "bound": bound}
    result.decide("verdict", sample.at_most(ratios[0], bound), _excess(ratios[0], bound))

    if evidence.initial_norm is None:
        result.columns |= sample.ratio_columns("corollary_ratio", None)
        result.decide("corollary_verdict", NOT_APPLICABLE)
    else:
        ratio = sample.ratio(sample.solution, evidence.initial_norm + sample.rhs)
        result.columns |= sample.ratio_columns("corollary_ratio", ratio)
        result.decide("corollary_verdict", sample.at_most(ratio, bound), _excess(ratio, bound))
        ratios.append(ratio)

    result.columns["max_weight"] = evidence.max_weight
    candidates = [ratios[0], *filter(None, ratios[1:]), Mean.known(evidence.max_weight)]
    severity = [HOLDS, UNDEFINED, INCONCLUSIVE, VIOLATED].index
    worst = max(candidates, key=lambda ratio: severity(sample.at_most(ratio, SHARP_BOUND)))
    result.decide("sharp_verdict", sample.at_most(worst, SHARP_BOUND), _excess(worst, SHARP_BOUND))
    if result.columns["sharp_verdict"] == INCONCLUSIVE and not sample.doubt:
        result.notes.append("An interval includes 1/2: raise `paths` to narrow it.")


def _excess(ratio: Mean | None, bound: float) -> str:
    if ratio is None:
        return ""
    return f"{ratio.value:.6g} ± {ratio.standard_error:.2g} is above {bound:g}"


def _exact_value(evidence: Evidence, sample: _Sample, result: Judgement) -> None:
    exact = math.nan
    if evidence.exact is not None and evidence.exact[1] > 0:
        exact = float(evidence.exact[0] / evidence.exact[1])
    result.columns |= {"ratio_exact": exact, "exact_z": math.nan}
    if evidence.exact is None or sample.is_exact:
        result.decide("exact_verdict", NOT_APPLICABLE)
    elif math.isnan(exact):
        result.decide("exact_verdict", UNDEFINED)
    else:
        residual = sample.mean(sample.lhs - exact * sample.rhs)
        result.columns["exact_z"] = residual.z
        result.decide(
            "exact_verdict",
            sample.is_zero(residual),
            f"the ratio {result.columns['ratio']:.6g} is {residual.z:+.1f} standard errors from "
            f"the exact {exact:.6g}",
        )


def _budget(sample: _Sample, result: Judgement) -> None:
    rhs = float(sample.rhs.mean()) if sample.has_noise else math.nan
    parts = {
        "share_lhs": 2 * sample.lhs,
        "share_terminal": sample.terminal,
        "share_dissipation": sample.dissipation,
        "share_waiting": sample.waiting,
    }
    result.columns |= {name: float(values.mean()) / rhs for name, values in parts.items()}
    residual = sample.mean(sample.spent - sample.rhs)
    z = residual.z if sample.has_noise and not sample.is_exact else math.nan
    result.columns["budget_z"] = z
    result.decide(
        "budget_verdict",
        sample.is_zero(residual),
        f"the shares miss RHS by {residual.value / rhs:+.2%}, which is z = {z:+.1f}",
    )
