"""A scheme as the user asks for it. `fitted.py` works out what that comes to for an equation."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, Indices
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.formulas.sequences import is_list
from spde_core.scheme.grids import Grid, LevelGrids, make_grid
from spde_core.scheme.integrators import DEFAULT, IntegratorSource, make_integrator
from spde_core.scheme.schedules import level_steps
from spde_core.spaces.base import Space
from spde_core.spaces.registry import (
    DEFAULT_SPACE,
    SPACE_OF_A_MESH,
    SpaceSource,
    space_name,
)
from spde_core.spaces.sizes import Size, checked_size
from spde_core.usercode.marks import hash_of

SizeSource = int | Sequence[int] | str | Size
GridSource = str | Mapping[str, object] | Grid


class Discretisation:
    """A scheme: the modes of the solution, a time grid for each noise level, and an integrator.

    Args:
        J: The number of solution modes, or of grid points with finite differences. On a box it may
            be one number per side, such as (128, 256). With elements it counts the cells per side.
        steps: The number of time steps of each noise level. Its length is L. One number gives that
            many steps to each of J levels, or to all of them if the noise has fewer. With elements
            those are the levels that the mesh resolves.
        L: The noise levels, as a number or per side, where they differ from J. Levels are in the
            order of their l.
        nodes: In place of `steps` and `grid`, each level's own times from 0 to the end time.
        grid: Where a level puts its steps: "equidistant", "terminal", {"nodes": a formula}, or
            {"kind": "graded" or "jittered", "c_disc": the longest step over the shortest}.
        quadrature: The number of nodes per direction in space. By default it follows J and L.
        integrator: A name such as "crank-nicolson", three formulas in a dictionary, or an
            `Integrator` object.
        spatial: "spectral" (the default), "differences", "elements", or a dictionary such as
            {"kind": "elements", "degree": 2} or {"kind": "elements", "lumped": True}.
        refinements: In place of J on a disc, an L-shape or a mesh: how often every edge is halved.
            It implies elements.

    Attributes:
        L: The number of noise levels.

    Raises:
        InputError: An argument is not valid, or a size is past its limit.

    Example:
        >>> from spde_core import Discretisation
        >>> Discretisation(4, [8, 4, 2], integrator="etd")
        Discretisation(J=4, steps=[8, 4, 2], integrator='etd')
    """

    def __init__(
        self,
        J: SizeSource | None = None,
        steps: int | Sequence[int] | Indices | None = None,
        *,
        L: SizeSource | None = None,
        nodes: Sequence[Sequence[float] | Array] | LevelGrids | None = None,
        grid: GridSource = "equidistant",
        quadrature: int | None = None,
        integrator: IntegratorSource = DEFAULT,
        spatial: SpaceSource | None = None,
        refinements: int | None = None,
    ) -> None:
        self.solution_size, self.spatial = _size_and_space(J, refinements, spatial)
        self.grid = make_grid(grid)
        self.integrator = make_integrator(integrator)
        self.integrator_identity = (
            hash_of(self.integrator) if self.integrator.is_users else self.integrator.identity()
        )
        self.quadrature = quadrature
        if quadrature is not None:
            self.quadrature = limits.count("quadrature", quadrature, limits.QUADRATURE_NODES)
        self.levels_follow_J = L is None
        size = self.solution_size if L is None else checked_size("L", L)
        if not size.sides:
            size = Size(size.count)
        self.has_one_number_of_steps = steps is not None and not is_list(steps)
        if self.has_one_number_of_steps:
            count = limits.count("steps", cast(int, steps), limits.MERGED_STEPS)
            steps = np.full(size.count, count)

        key, levels = ("steps", steps) if nodes is None else ("nodes", nodes)
        if nodes is not None and (steps is not None or self.grid != Grid()):
            raise InputError("nodes", "they replace `steps` and `grid`. Give one or the other.")
        if not isinstance(levels, LevelGrids) and (not is_list(levels) or len(levels) == 0):
            raise InputError(
                key, "give `steps` or `nodes`, with one entry per level.", code="missing"
            )
        self.nodes = None if nodes is None else _checked_levels(nodes)
        counts: Any = levels if self.nodes is None else self.nodes.steps
        if L is not None and len(counts) != size.count:
            cause = f"it has {len(counts):,} entries, but L = {size:,} makes {size.count:,} levels."
            raise InputError(key, f"{cause} Give one per level.", code="wrong-length")
        self.noise_size = size if len(counts) == size.count else checked_size("L", len(counts))
        self.steps = _checked_steps(key, counts)
        _require_few_merged_steps(key, self.steps, self.nodes)

    @classmethod
    def from_schedule(
        cls,
        equation: Equation,
        schedule: str | Sequence[int],
        *,
        J: SizeSource | None = None,
        L: SizeSource | None = None,
        n: int,
        grid: GridSource = "equidistant",
        quadrature: int | None = None,
        integrator: IntegratorSource = DEFAULT,
        spatial: SpaceSource | None = None,
        refinements: int | None = None,
    ) -> "Discretisation":
        """Return the scheme that the same keys of a study file stand for.

        Args:
            equation: Its variances and eigenvalues enter the schedule and the grid.
            schedule: "uniform", "optimal", "dyadic", "terminal", a formula in n, l, q and lam, or
                a list with the steps of each level.
            J: The number of solution modes, in all or per side.
            L: The number of noise levels, likewise. By default it follows J.
            n: The number of steps of the finest level.
            grid: As for the class.
            quadrature: As for the class.
            integrator: As for the class. Its formulas may use the equation's parameters.
            spatial: As for the class.
            refinements: As for the class.

        Returns:
            The scheme. Its attribute `steps` has what the schedule gave.

        Raises:
            InputError: An argument is not valid, or a size is past its limit.

        Example:
            >>> from spde_core import Discretisation, Equation
            >>> equation = Equation(covariance="l**-2")
            >>> Discretisation.from_schedule(equation, "optimal", J=8, L=4, n=10)
            Discretisation(J=8, steps=[10, 5, 4, 3])
        """
        solution_size, spatial = _size_and_space(J, refinements, spatial)
        space = equation.space_of_the_levels(spatial, solution_size)
        if L is None and is_list(schedule):
            L = len(schedule)
        elif L is None:
            L = default_levels(equation, space, solution_size)
        noise_size = checked_size("L", L)
        equation.noise.require_levels(noise_size)
        if not is_list(schedule):
            noise_size = equation.noise.levels_for(space, noise_size, are_listed=False)
        # A schedule reads the variances and the eigenvalues, which may follow these sizes.
        n = limits.count("n", n, limits.MERGED_STEPS)
        sized = equation.at_sizes(solution_size.count, noise_size.count, n)
        scheme = cls(
            solution_size,
            level_steps(sized, schedule, n, noise_size),
            L=noise_size,
            grid=grid,
            quadrature=quadrature,
            integrator=make_integrator(integrator, equation.parameters),
            spatial=spatial,
        )
        if scheme.grid.depends_on_the_equation:  # so that a faulty grid is refused at once
            scheme.grid.nodes_by_level(scheme.steps, scheme.noise_size, equation)
        return scheme

    @property
    def J(self) -> int:
        """The number of solution modes, grid points or cells. Sides count by their product."""
        return self.solution_size.count

    @property
    def L(self) -> int:
        """The number of noise levels."""
        return self.noise_size.count

    def __repr__(self) -> str:
        J, L = self.solution_size, self.noise_size
        given: dict[str, object] = {}
        if J.refinements is None:
            given["J"] = J.plain_data
        else:
            given["refinements"] = J.refinements
        if self.nodes is not None:
            given["nodes"] = self.nodes.as_lists()
        elif L.sides and not np.ptp(self.steps):
            given["steps"] = int(self.steps[0])
        else:
            given["steps"] = self.steps.tolist()
        if self.grid != Grid():
            given["grid"] = self.grid.as_given()
        if L.plain_data != J.plain_data and (L.sides or L.count == J.count):
            given["L"] = L.plain_data
        if self.quadrature:
            given["quadrature"] = self.quadrature
        if self.integrator.label != DEFAULT:
            given["integrator"] = self.integrator
        if self.spatial != DEFAULT_SPACE:
            given["spatial"] = self.spatial
        return f"Discretisation({', '.join(f'{key}={value!r}' for key, value in given.items())})"


def _size_and_space(
    J: SizeSource | None, refinements: int | None, spatial: SpaceSource | None
) -> tuple[Size, str]:
    if (J is None) == (refinements is None):
        raise InputError("J", "give J, or on a disc, an L-shape or a mesh `refinements`, not both.")
    size = checked_size("J", J) if refinements is None else Size.refined(refinements)
    default = DEFAULT_SPACE if size.refinements is None else SPACE_OF_A_MESH
    return size, default if spatial is None else space_name(spatial)


def default_levels(equation: Equation, space: Space, J: Size) -> Size:
    """Return J, or the levels that the space resolves, up to where the noise's modes end."""
    noise = equation.noise
    if (resolved := space.levels.default) is None:
        return J.at_most(noise.mode_count)
    if noise.most_levels or not noise.has_fast_modes:
        return Size(resolved.count).at_most(noise.most_levels)
    return resolved


def _checked_steps(key: str, counts: Any) -> Indices:
    is_array_of_integers = (
        isinstance(counts, np.ndarray) and counts.dtype.kind == "i" and counts.ndim == 1
    )
    if not is_array_of_integers:  # an array may be long, and needs only its extremes checked
        counts = [limits.count(key, count, limits.MERGED_STEPS) for count in counts]
    steps: Indices = np.array(counts, dtype=np.intp)
    for extreme in (steps.min(), steps.max()):
        limits.count(key, int(extreme), limits.MERGED_STEPS)
    return steps


def _require_few_merged_steps(key: str, steps: Indices, nodes: LevelGrids | None) -> None:
    _, first_levels = np.unique(steps if nodes is None else nodes.of_level, return_index=True)
    grid_steps = int(steps[first_levels].sum())
    if grid_steps > limits.MERGED_STEPS:
        raise InputError(
            key,
            f"with {steps.max():,} on the finest level, the distinct grids have {grid_steps:,} "
            f"steps to merge, past the limit of {limits.MERGED_STEPS:,}. "
            "Lower n, or use the dyadic schedule.",
            code="past-limit",
        )


def _checked_levels(levels: Sequence[Sequence[float] | Array] | LevelGrids) -> LevelGrids:
    """Check the times of each level, and let levels with equal times share one array."""
    if not isinstance(levels, LevelGrids):
        listed = list(levels)
        _, firsts, of_level = np.unique([*map(id, listed)], return_index=True, return_inverse=True)
        levels = LevelGrids([_checked_nodes(listed[first], first) for first in firsts], of_level)
    first_with_times: dict[bytes, int] = {}
    first_equal = [
        first_with_times.setdefault(times.tobytes(), place)
        for place, times in enumerate(levels.distinct)
    ]
    return LevelGrids(levels.distinct, np.array(first_equal)[levels.of_level])


def _checked_nodes(nodes: Sequence[float] | Array, level: int) -> Array:
    try:
        times = np.array(nodes, dtype=float)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all() or times[0] != 0:
        cause = f"level {level + 1} is not a list of times that starts at 0."
        raise InputError("nodes", f"{cause} Write it as [0, ..., 1].", code="bad-start")
    if not (np.diff(times) > 0).all():
        cause = f"level {level + 1} is out of order or repeats a time."
        raise InputError("nodes", f"{cause} Give strictly increasing times.", code="not-increasing")
    return times
