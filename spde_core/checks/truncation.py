"""Whether the L levels of a noise make the covariance that the user gave, also on a grid."""

import numpy as np

from spde_core.equation.noise.base import ADVISED_SHORTFALL, NOTABLE_SHORTFALL
from spde_core.notes import Note
from spde_core.scheme.problem import Problem
from spde_core.spaces.meshes.domain import bounding_box
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.sizes import Size

_NOTABLE_EXCESS, _COMPARED_MODES = 0.1, 3


def truncation_caution(problem: Problem) -> Note | None:
    """Return a note if the levels leave out noise that the solution's space could show."""
    noise, space, L = problem.equation.noise, problem.space, problem.scheme.noise_size
    if noise.forcing.g.is_zero:
        return None
    shortfall = noise.shortfall(space.levels.default or space.size, L)
    if shortfall is None or shortfall.share <= NOTABLE_SHORTFALL:
        return None
    if shortfall.enough is not None:
        remedy = f"With `L: {shortfall.enough}` that is under {ADVISED_SHORTFALL:.1%}."
    elif noise.mode_count and bounding_box(problem.equation.domain) is None:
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
    return Note(
        "truncated-noise",
        f"The L levels of `{noise.key}` leave out about {shortfall.share:.0%} of the variance that "
        "this space could show, apart from the mean in space.",
        remedy,
    )


def aliasing_caution(problem: Problem) -> Note | None:
    """Return a note if a grid that samples the noise takes its fine levels for coarse ones."""
    noise, space = problem.equation.noise, problem.space
    if space.integration.sample_points is None or not (noise.has_own_modes and noise.is_pointwise):
        return None
    if noise.forcing.g.is_zero:
        return None
    domain, modes = problem.equation.domain.spatial, np.arange(min(_COMPARED_MODES, space.rows))

    def variance(nodes: Quadrature) -> float:
        """Return what the levels give to the domain's first eigenfunctions, by this rule."""
        values = domain.eigenfunctions(nodes.points, modes)
        parts = (basis.analyse(values) for basis in noise.bases(nodes, problem.scheme.levels))
        return float(sum((problem.noise.variances @ part**2).sum() for part in parts))

    grid = problem.nodes.quadrature
    rules = domain.rules(Size(len(modes)), problem.scheme.noise_size, problem.equation.node_options)
    sampled, integrated = variance(grid), variance(Quadrature(domain, rules, Size(1)))
    intensities = noise.intensities(grid, problem.scheme.levels, problem.noise.variances)
    rounding = 1e-9 * (grid.weights @ intensities.trace())
    if sampled - integrated <= _NOTABLE_EXCESS * integrated + rounding:
        return None
    return Note(
        "aliased-noise",
        f"The grid is too coarse for `{noise.key}`. It samples the noise at its points, and so "
        f"gives the smoothest modes the variance {sampled:.3g} per unit of time in place of "
        f"{integrated:.3g}.",
        "Refine the grid, or use `spatial: elements`, which integrates it.",
    )
