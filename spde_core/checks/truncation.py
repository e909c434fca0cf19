"""Whether the L levels of a noise make the covariance that the user gave."""

from spde_core.equation.noise.base import ADVISED_SHORTFALL, NOTABLE_SHORTFALL
from spde_core.scheme.problem import Problem
from spde_core.spaces.domains.box import Box


def truncation_caution(problem: Problem) -> str | None:
    """Return a note if the levels leave out noise that the solution's space could show."""
    noise, space, L = problem.equation.noise, problem.space, problem.scheme.L
    if noise.forcing.g.is_zero:
        return None
    shortfall = noise.shortfall(space.default_levels() or space.size, L)
    if shortfall is None or shortfall.share <= NOTABLE_SHORTFALL:
        return None
    if shortfall.enough is not None:
        remedy = f"With `L: {shortfall.enough}` that is under {ADVISED_SHORTFALL:.1%}."
    elif noise.mode_count and not isinstance(problem.equation.domain.spatial, Box):
        remedy = (
            f"It has at most {noise.mode_count} levels, which is too few. If it depends on the "
            "distance alone, give its spectrum as `covariance`."
        )
    elif noise.mode_count:
        remedy = (
            f"It has at most {noise.mode_count} levels, which is too few. A `correlation` has no "
            "such limit, and `noise` can give it a factor that varies in space."
        )
    else:
        remedy = "No L within the limits makes up for that."
    return (
        f"The L levels of `{noise.key}` leave out about {shortfall.share:.0%} of the variance that "
        f"this space could show, apart from the mean in space. {remedy}"
    )
