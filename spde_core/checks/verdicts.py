"""From a case's terms to its estimates and the verdict of each check."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spde_core.arrays import Array
from spde_core.checks.judgement import (
    EXCEEDED,
    HOLDS,
    INCONCLUSIVE,
    NOT_APPLICABLE,
    UNDEFINED,
    VIOLATED,
    Judgement,
)
from spde_core.notes import Note
from spde_core.observers.regularity import spent
from spde_core.statistics.estimate import Estimate
from spde_core.statistics.means import Mean, ratio_of_means
from spde_core.statistics.reliability import Trust, trust_in_ratio

SHARP_BOUND = 0.5
BY_SAMPLING, BY_EXACT_VALUE, BY_WEIGHTS = "sampling", "exact value", "lemma"

# A fifth of the promised 1 in 100, since the far tails of a mean are known only roughly.
_FALSE_ALARMS_A_RUN = 0.002
_RANDOM_TESTS_A_ROW = 4
_ROUNDING = 1e-9
_BY_SEVERITY = [NOT_APPLICABLE, HOLDS, UNDEFINED, INCONCLUSIVE, VIOLATED]
_WIDE_INTERVAL = Note("wide-interval", "An interval includes 1/2:", "raise `paths` to narrow it.")


def false_alarm_rate(rows: int) -> float:
    """Return one test's share of a run's false alarms, by Bonferroni's inequality."""
    return _FALSE_ALARMS_A_RUN / (_RANDOM_TESTS_A_ROW * rows)


@dataclass(frozen=True)
class Evidence:
    """All that is known of one case at one ι."""

    terms: Array
    """`regularity.TERMS` as (path, term). With no paths, the exact values stand in."""
    exact: Array | None
    initial_norm: float | None
    """‖P_J ξ‖²_ι, or None where a drift voids the corollary."""
    c_disc: float
    max_weight: float
    """NaN where the eigenvalues cannot be had."""
    keeps_the_bound: bool = True
    """Whether the bounds are theorems for the integrator."""


@dataclass(frozen=True)
class _Finding:
    """The verdict on one bound, with what it rests on and, if it is violated, by how much."""

    verdict: str
    basis: str = ""
    excess: str = ""

    @property
    def rank(self) -> tuple[int, bool]:
        """A key that is highest for the worst verdict, and then for one that needs no sample."""
        return _BY_SEVERITY.index(self.verdict), self.basis != BY_SAMPLING


def judge(evidence: Evidence, rate: float) -> Judgement:
    """Check the bounds, the exact value and the budget. `rate` is that of false alarms."""
    sample, judgement = _Sample(evidence.terms, evidence.exact, rate), Judgement()
    if sample.trust.note:
        judgement.notes.append(sample.trust.note)
    _judge_bounds(evidence, sample, judgement)
    _judge_exact_value(evidence, sample, judgement)
    _judge_budget(sample, judgement)
    return judgement


class _Sample:
    """The regularity terms of a case's paths. With no paths, the exact means stand in as one."""

    def __init__(self, terms: Array, exact: Array | None, rate: float) -> None:
        self.is_exact, self._rate = len(terms) == 0, rate
        terms = np.array([exact]) if self.is_exact else terms
        self.lhs, self.rhs, self.terminal, self.dissipation, self.waiting, self.solution = terms.T
        self.has_noise = bool(self.rhs.mean() > 0)
        self.spent = spent(terms)
        self.trust = Trust()
        if not self.is_exact and self.has_noise:
            self.trust = trust_in_ratio(self.lhs, self.spent, self.rhs)
        self._exact = None if self.is_exact or exact is None else _Sample(terms[:0], exact, rate)

    def mean(self, values: Array) -> Mean:
        return Mean.known(float(values[0])) if self.is_exact else Mean.of(values)

    def ratio(self, initial_norm: float | None = None) -> Mean | None:
        """Return the theorem's ratio, or with the norm of the initial value the corollary's."""
        numerator = self.lhs if initial_norm is None else self.solution
        denominator = (initial_norm or 0) + self.rhs
        if not denominator.mean() > 0:
            return None
        if self.is_exact:
            return Mean.known(float(numerator[0] / denominator[0]))
        return ratio_of_means(numerator, denominator)

    def estimate(self, ratio: Mean | None) -> Estimate:
        """Return a ratio with its interval, which ends at 0."""
        if ratio is None:
            return Estimate(widening=self.trust.widening)
        estimate = Estimate.of(ratio, self.trust)
        return replace(estimate, low=max(estimate.low, 0.0))

    def at_most(self, bound: float, initial_norm: float | None = None) -> _Finding:
        """Judge a bound on the ratio: by the sample if that can tell, or by the exact value."""
        ratio = self.ratio(initial_norm)
        if ratio is None:
            return _Finding(UNDEFINED)
        basis = BY_EXACT_VALUE if self.is_exact else BY_SAMPLING
        if not self.trust.note:
            if self.trust.alarm_limits(ratio, self._rate)[0] > bound * (1 + _ROUNDING):
                excess = f"{ratio.value:.6g} ± {ratio.standard_error:.2g} is above {bound:g}"
                return _Finding(VIOLATED, basis, excess)
            if self.is_exact or self.trust.interval(ratio)[1] <= bound:
                return _Finding(HOLDS, basis)
        return self._exact.at_most(bound, initial_norm) if self._exact else _Finding(INCONCLUSIVE)

    def is_zero(self, residual: Mean) -> str:
        """Return the verdict on a residual of the terms whose true mean should be 0."""
        if not self.has_noise:
            return UNDEFINED
        slack = _ROUNDING * float(self.rhs.mean() + self.lhs.mean() + self.terminal.mean())
        return verdict_on_zero(residual, self.trust, self._rate, slack)


def verdict_on_zero(residual: Mean, trust: Trust, rate: float, slack: float) -> str:
    """Judge whether a mean is 0, but for chance and for a rounding error of `slack`."""
    if trust.note:
        return INCONCLUSIVE
    for verdict, (low, high) in (
        (HOLDS, trust.expected_limits(residual, rate)),
        (INCONCLUSIVE, trust.alarm_limits(residual, rate)),
    ):
        if low - slack <= 0 <= high + slack:
            return verdict
    return VIOLATED


def _judge_bounds(evidence: Evidence, sample: _Sample, judgement: Judgement) -> None:
    """Add the ratios, and the verdicts on the theorem, the corollary and the sharp bound."""
    for name, values in (("lhs", sample.lhs), ("rhs", sample.rhs)):
        judgement.columns |= Estimate.of(sample.mean(values)).columns(name, with_interval=False)
    bound, norm, weight = 2 * evidence.c_disc, evidence.initial_norm, evidence.max_weight
    ratio = sample.ratio()
    corollary_ratio = None if norm is None else sample.ratio(norm)
    judgement.columns |= {"bound": bound, "max_weight": weight}
    judgement.columns |= sample.estimate(ratio).columns("ratio")
    judgement.columns |= sample.estimate(corollary_ratio).columns("corollary_ratio")

    sharp = [sample.at_most(SHARP_BOUND)]
    if corollary_ratio:
        sharp.append(sample.at_most(SHARP_BOUND, norm))
    if weight > SHARP_BOUND * (1 + _ROUNDING):
        sharp.append(_Finding(VIOLATED, BY_WEIGHTS, f"the weight {weight:.6g} is above 0.5"))
    findings = {
        "verdict": sample.at_most(bound),
        "corollary_verdict": (
            _Finding(NOT_APPLICABLE) if norm is None else sample.at_most(bound, norm)
        ),
        "sharp_verdict": max(sharp, key=lambda finding: finding.rank),
    }
    for column, finding in findings.items():
        is_no_fault = finding.verdict == VIOLATED and not evidence.keeps_the_bound
        judgement.decide(column, EXCEEDED if is_no_fault else finding.verdict, finding.excess)
        judgement.columns[f"{column.removesuffix('_verdict')}_basis"] = finding.basis

    if findings["sharp_verdict"].verdict == INCONCLUSIVE and not sample.trust.note:
        judgement.notes.append(_WIDE_INTERVAL)
    is_open = any(finding.verdict == INCONCLUSIVE for finding in findings.values())
    if ratio and weight >= 0 and is_open:
        text = (
            f"The ratio's estimate is {ratio.value:.3g}, and the lemma bounds the true ratio by "
            f"`max_weight` = {weight:.4g}."
        )
        judgement.notes.append(Note("bounded-by-lemma", text))


def _judge_exact_value(evidence: Evidence, sample: _Sample, judgement: Judgement) -> None:
    """Compare the sampled ratio with the exact one, where there are both."""
    exact = math.nan
    if evidence.exact is not None and evidence.exact[1] > 0:
        exact = float(evidence.exact[0] / evidence.exact[1])
    judgement.columns |= {"ratio_exact": exact, "exact_z": math.nan}
    if evidence.exact is None or sample.is_exact:
        judgement.decide("exact_verdict", NOT_APPLICABLE)
    elif math.isnan(exact):
        judgement.decide("exact_verdict", UNDEFINED)
    else:
        residual = sample.mean(sample.lhs - exact * sample.rhs)
        judgement.columns["exact_z"] = residual.z
        judgement.decide(
            "exact_verdict",
            sample.is_zero(residual),
            f"the ratio {judgement.columns['ratio']:.6g} is {residual.z:+.1f} standard errors from "
            f"the exact {exact:.6g}",
        )


def _judge_budget(sample: _Sample, judgement: Judgement) -> None:
    """Add the shares of RHS, and check that they sum to 1 in the mean."""
    rhs = float(sample.rhs.mean()) if sample.has_noise else math.nan
    parts = {
        "share_lhs": 2 * sample.lhs,
        "share_terminal": sample.terminal,
        "share_dissipation": sample.dissipation,
        "share_waiting": sample.waiting,
    }
    judgement.columns |= {name: float(values.mean()) / rhs for name, values in parts.items()}
    residual = sample.mean(sample.spent - sample.rhs)
    z = residual.z if sample.has_noise and not sample.is_exact else math.nan
    judgement.columns["budget_z"] = z
    judgement.decide(
        "budget_verdict",
        sample.is_zero(residual),
        f"the shares miss RHS by {residual.value / rhs:+.2%}, which is z = {z:+.1f}",
    )
