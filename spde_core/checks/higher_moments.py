"""The estimates of the higher ratios. No theorem bounds them, so they get no verdict on a bound."""

import numpy as np

from spde_core.arrays import Array
from spde_core.checks.judgement import NOT_APPLICABLE, Judgement
from spde_core.checks.verdicts import verdict_on_zero
from spde_core.statistics.estimate import Estimate
from spde_core.statistics.means import Mean, ratio_of_means
from spde_core.statistics.reliability import Trust, trust_in_errors

_ROUNDING = 1e-9
_BUDGET_COLUMNS = ("budget_z", "budget_verdict")


def judge_moment(
    paper: Judgement, p: float, sides: Array, exact: Array | None, rate: float
) -> Judgement:
    """Estimate the ratio of the moment p, and compare it with any exact value.

    `sides` has LHS and RHS as (path, 2), and `exact` has their means. The verdict on the budget is
    taken from `paper`, the judgement of the moment 2.
    """
    judgement = Judgement({name: paper.columns[name] for name in _BUDGET_COLUMNS})
    judgement.alarms += [alarm for alarm in paper.alarms if alarm.column in _BUDGET_COLUMNS]
    for column in ("verdict", "corollary_verdict", "sharp_verdict", "exact_verdict"):
        judgement.decide(column, NOT_APPLICABLE)
    judgement.columns |= dict.fromkeys(("verdict_basis", "corollary_basis", "sharp_basis"), "")
    is_exact = len(sides) == 0
    lhs, rhs = np.ascontiguousarray((np.array([exact]) if is_exact else sides).T)
    for name, values in (("lhs", lhs), ("rhs", rhs)):
        side = Estimate.exact(values.item()) if is_exact else Estimate.of(Mean.of(values))
        judgement.columns |= side.to_the_power(2 / p).columns(name, with_interval=False)
    trust = _add_ratio(judgement, "ratio", lhs, rhs, 2 / p, is_exact)
    if exact is not None and exact[1] > 0:
        quotient = float(exact[0] / exact[1])
        judgement.columns["ratio_exact"] = quotient ** (2 / p)
        if not is_exact:
            residual = Mean.of(lhs - quotient * rhs)
            judgement.columns["exact_z"] = residual.z
            judgement.decide(
                "exact_verdict",
                verdict_on_zero(residual, trust, rate, _ROUNDING * float(lhs.mean())),
                f"the moment {p:g} is {residual.z:+.1f} standard errors from its exact ratio",
            )
    return judgement


def judge_maximal(largest: Array, rhs: Array) -> Judgement:
    """Estimate the mean of each path's largest squared norm in time, over RHS."""
    judgement = Judgement()
    _add_ratio(judgement, "maximal_ratio", largest, rhs, 1.0, is_exact=False)
    return judgement


def _add_ratio(
    judgement: Judgement, name: str, above: Array, below: Array, power: float, is_exact: bool
) -> Trust:
    """Add a power of the ratio of two means, and return the trust that their tails earn.

    A higher moment has a heavy tail even for additive noise, so the tail of each side counts.
    """
    if not below.mean() > 0:
        judgement.columns |= Estimate().columns(name)
        return Trust()
    trust = Trust() if is_exact else trust_in_errors(np.column_stack([above, below]))
    ratio = Mean.known((above / below).item()) if is_exact else ratio_of_means(above, below)
    judgement.columns |= Estimate.of(ratio, trust).to_the_power(power).columns(name)
    if trust.note and power < 1:
        judgement.notes.append(trust.note.followed_by("A lower `moment` has a lighter tail."))
    elif trust.note:
        judgement.notes.append(trust.note)
    return trust
