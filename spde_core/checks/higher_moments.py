"""The estimates of the higher ratios. No theorem bounds them, so they get no verdict on a bound."""

import math

import numpy as np

from spde_core.arrays import Array
from spde_core.checks.judgement import NOT_APPLICABLE, Judgement
from spde_core.checks.verdicts import verdict_on_zero
from spde_core.statistics.means import Mean, ratio_of_means
from spde_core.statistics.reliability import Trust, trust_in_errors

_ROUNDING = 1e-9
_KEPT = ("budget_z", "budget_verdict")


def judge_moment(
    paper: Judgement, p: float, sides: Array, exact: Array | None, rate: float
) -> Judgement:
    """`sides` is (path, 2), and `exact` has their means. The budget is that of the paper's row."""
    result = Judgement({name: paper.columns[name] for name in _KEPT})
    result.alarms += [alarm for alarm in paper.alarms if alarm.column in _KEPT]
    for column in ("verdict", "corollary_verdict", "sharp_verdict", "exact_verdict"):
        result.decide(column, NOT_APPLICABLE)
    result.columns |= dict.fromkeys(("verdict_basis", "corollary_basis", "sharp_basis"), "")
    lhs, rhs = np.ascontiguousarray((sides if len(sides) else np.array([exact])).T)
    for name, values in (("lhs", lhs), ("rhs", rhs)):
        mean = Mean.of(values) if len(sides) else Mean.known(values.item())
        result.columns[name], result.columns[f"{name}_se"], *_ = mean.to_the_power(2 / p, (0, 0))
    trust = _estimate(result, "ratio", lhs, rhs, 2 / p, is_exact=not len(sides))
    if exact is not None and exact[1] > 0:
        quotient = float(exact[0] / exact[1])
        result.columns["ratio_exact"] = quotient ** (2 / p)
        if len(sides):
            residual = Mean.of(lhs - quotient * rhs)
            result.columns["exact_z"] = residual.z
            result.decide(
                "exact_verdict",
                verdict_on_zero(residual, trust, rate, _ROUNDING * float(lhs.mean())),
                f"the moment {p:g} is {residual.z:+.1f} standard errors from its exact ratio",
            )
    return result


def judge_maximal(largest: Array, rhs: Array) -> Judgement:
    _estimate(result := Judgement(), "maximal_ratio", largest, rhs, 1.0, is_exact=False)
    return result


def _estimate(
    result: Judgement, name: str, above: Array, below: Array, power: float, is_exact: bool
) -> Trust:
    """A power has a heavy tail even for additive noise, so each side's own tail counts."""
    if not below.mean() > 0:
        result.estimate(name, *[math.nan] * 4, 1.0)
        return Trust()
    trust = Trust() if is_exact else trust_in_errors(np.column_stack([above, below]))
    ratio = Mean.known((above / below).item()) if is_exact else ratio_of_means(above, below)
    result.estimate(name, *ratio.to_the_power(power, trust.interval(ratio)), trust.widening)
    if trust.note and power < 1:
        result.notes.append(trust.note.followed_by("A lower `moment` has a lighter tail."))
    elif trust.note:
        result.notes.append(trust.note)
    return trust
