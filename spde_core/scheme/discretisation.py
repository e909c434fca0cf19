"""The choices that make a scheme: modes, time grids and quadrature."""

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, cast

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, Indices, even_points, places_in
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.formulas.sequences import is_list
from spde_core.scheme.grids import Grid, LevelGrids, make_grid
from spde_core.scheme.integrators import DEFAULT, IntegratorSource, make_integrator
from spde_core.scheme.schedules import level_steps
from spde_core.scheme.timeline import MERGE_TOLERANCE, Timeline
from spde_core.spaces.base import Space
from spde_core.spaces.registry import (
    DEFAULT_SPACE,
    SPACE_OF_A_MESH,
    SpaceSource,
    make_space,
    space_name,
)
from spde_core.spaces.sizes import Size, checked_size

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
        # Nothing shows whether a user's code has changed, so no two schemes with it are alike.
        self._stepper = uuid.uuid4().hex if self.integrator.is_users else self.integrator.identity()
        self.quadrature = quadrature
        if quadrature is not None:
            self.quadrature = limits.count("quadrature", quadrature, limits.QUADRATURE_NODES)
        self._is_for_every_level = steps is not None and not is_list(steps)
        self._follows_J, size = L is None, self.solution_size if L is None else checked_size("L", L)
        size = size if size.sides else Size(size.count)
        if self._is_for_every_level:
            steps = np.full(
                size.count, limits.count("steps", cast(int, steps), limits.MERGED_STEPS)
            )
        key, levels = ("steps", steps) if nodes is None else ("nodes", nodes)
        if nodes is not None and (steps is not None or self.grid != Grid()):
            raise InputError("nodes", "they replace `steps` and `grid`. Give one or the other.")
        if not isinstance(levels, LevelGrids) and (not is_list(levels) or len(levels) == 0):
            raise InputError(key, "give `steps` or `nodes`, with one entry per level.")
        self._nodes = None if nodes is None else _checked_levels(nodes)
        counts: Any = levels if self._nodes is None else self._nodes.steps
        if L is not None and len(counts) != size.count:
            problem = (
                f"it has {len(counts):,} entries, but L = {size:,} makes {size.count:,} levels."
            )
            raise InputError(key, f"{problem} Give one per level.")
        self.noise_size = size if len(counts) == size.count else checked_size("L", len(counts))
        if not isinstance(counts, np.ndarray) or counts.dtype.kind != "i" or counts.ndim != 1:
            counts = [limits.count(key, count, limits.MERGED_STEPS) for count in counts]
        self.steps: Indices = np.array(counts, dtype=np.intp)
        for extreme in (self.steps.min(), self.steps.max()):
            limits.count(key, int(extreme), limits.MERGED_STEPS)
        self.sources = np.arange(self.L)
        """For each level, the one that the user gave whose grid it has."""
        self.levels = self.sources
        """Their numbers among the noise's modes, from 0, once the scheme is `fitted`."""
        self.motions = 1
        """The Brownian motions of each level, likewise."""
        self._placed: tuple[Equation, LevelGrids] | None = None
        self.groups = self._group_levels()
        if self.grid_steps > limits.MERGED_STEPS:
            raise InputError(
                key,
                f"with {self.steps.max():,} on the finest level, the distinct grids have "
                f"{self.grid_steps:,} steps to merge, past the limit of {limits.MERGED_STEPS:,}. "
                "Lower n, or use the dyadic schedule.",
            )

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
        """The scheme that the same keys of a study file stand for.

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
        space = make_space(spatial, equation.domain, solution_size)
        if L is None:
            L = (
                len(schedule)
                if is_list(schedule)
                else default_levels(equation, space, solution_size)
            )
        equation.noise.require_levels(size := checked_size("L", L))
        size = size if is_list(schedule) else equation.noise.levels_for(space, size, False)
        return cls(
            solution_size,
            level_steps(equation, schedule, n, size),
            L=size,
            grid=grid,
            quadrature=quadrature,
            integrator=make_integrator(integrator, equation.parameters),
            spatial=spatial,
        )._with_nodes_for(equation)

    def with_default_levels(self, equation: Equation, space: Space) -> "Discretisation":
        """Where one number of steps stands for the levels that suit the space."""
        if not (self._is_for_every_level and self._follows_J and space.default_levels()):
            return self
        scheme, L = copy(self), default_levels(equation, space, self.solution_size)
        scheme.noise_size, scheme._follows_J, scheme.steps = (
            L,
            False,
            np.full(L.count, self.steps[0]),
        )
        scheme.sources = scheme.levels = np.arange(L.count)
        scheme.groups = scheme._group_levels()
        return scheme

    def fitted(self, equation: Equation, space: Space) -> "Discretisation":
        """With the levels that a run has, and their nodes.

        L may stand for modes that are not the first L. A level between them has no noise, and
        takes the grid of the next.
        """
        if (sized := self.with_default_levels(equation, space)) is not self:
            return sized.fitted(equation, space)
        noise, scheme = equation.noise, copy(self)
        noise_has = noise.most_levels or limits.ORDERED_MODES
        L = self.noise_size
        if self._is_for_every_level and self._follows_J:
            L = L.at_most(noise_has)
        if self._follows_J and L.sides and noise.modes(L)[-1] >= noise_has:
            L = Size(L.count)
        noise.require_levels(L)
        scheme.noise_size = size = noise.levels_for(space, L, are_listed=True)
        scheme.levels, scheme.motions = noise.modes(size), noise.forcing.motions
        if len(scheme.levels) != len(self.steps):
            is_given = (noise.variance_shares(space, size) > 0) | (size.count == L.count)
            scheme.sources = np.cumsum(is_given) - is_given
            scheme.steps, scheme._placed = self.steps[scheme.sources], None
            if self._nodes:
                scheme._nodes = LevelGrids(
                    self._nodes.distinct, self._nodes.of_level[scheme.sources]
                )
            scheme.groups = scheme._group_levels()
        return scheme._with_nodes_for(equation)

    def _with_nodes_for(self, equation: Equation) -> "Discretisation":
        """With the nodes of a grid that depends on the equation, and the groups that they make."""
        if not self.grid.depends_on_the_equation or (self._placed and self._placed[0] is equation):
            return self
        scheme = copy(self)
        scheme._placed = equation, self.grid.nodes_by_level(self.steps, self.noise_size, equation)
        scheme.groups = scheme._group_levels()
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
        is_one = L.sides and not np.ptp(self.steps)
        given: dict[str, object] = {
            "J": J.plain_data,
            "steps": self.steps[0 if is_one else ...].tolist(),
        }
        if self._nodes is not None:
            given = {"J": given["J"], "nodes": self._nodes.as_lists()}
        elif self.grid != Grid():
            given["grid"] = self.grid.as_given()
        if L.plain_data != J.plain_data and (L.sides or L.count == J.count):
            given["L"] = L.plain_data
        if J.refinements is not None:
            given = {"refinements": J.refinements} | given
            del given["J"]
        if self.quadrature:
            given["quadrature"] = self.quadrature
        if self.integrator.label != DEFAULT:
            given["integrator"] = self.integrator
        if self.spatial != DEFAULT_SPACE:
            given["spatial"] = self.spatial
        return f"Discretisation({', '.join(f'{key}={value!r}' for key, value in given.items())})"

    def identity(self) -> object:
        """Plain data with all that determines the numbers."""
        nodes = self._nodes and self._nodes.as_lists()
        time = [self.steps_in_brief, self.grid.as_given(), nodes, self._stepper]
        space = [self.spatial] * (self.spatial != DEFAULT_SPACE)
        return [self.solution_size.plain_data, self.quadrature, *time, *space]

    @property
    def has_sides(self) -> bool:
        return bool(self.solution_size.sides or self.noise_size.sides)

    @property
    def steps_in_brief(self) -> object:
        """Those of each level. A large scheme has its sizes and a hash of them instead."""
        if not self.has_sides and self.L <= limits.LISTED_MODES:
            return self.steps.tolist()
        digest = hashlib.sha256(self.steps.astype("<i8").tobytes()).hexdigest()[:32]
        sizes = f"J = {self.solution_size}, L = {self.noise_size}"
        return f"{sizes}, up to {self.steps.max()} steps, {digest}"

    def shared_steps(self, other: "Discretisation") -> tuple[Indices, Indices]:
        """Ours and theirs, on the levels that both have."""
        theirs = places_in(other.levels, self.levels)
        return self.steps[theirs >= 0], other.steps[theirs[theirs >= 0]]

    @property
    def in_words(self) -> str:
        return f"{self.solution_size.in_words} and {self.steps.max()} steps"

    def draws_of(self, levels: Indices) -> Indices:
        """The places of these levels' motions among those of all levels."""
        if self.motions == 1:
            return levels
        return (levels[:, None] * self.motions + np.arange(self.motions)).ravel()

    @property
    def group_steps(self) -> list[int]:
        return [int(self.steps[levels[0]]) for levels in self.groups]

    @property
    def grid_steps(self) -> int:
        """The steps of all distinct grids: the number of kicks, and at least N."""
        return sum(self.group_steps)

    def timeline(self, end_time: float) -> Timeline:
        if self._placed:
            return Timeline([self._placed[1].of(levels[0]) for levels in self.groups], end_time)
        if self._nodes is None:
            return Timeline([self.grid.nodes(n, end_time) for n in self.group_steps], end_time)
        grids = [
            _ending_at(end_time, self._nodes.of(levels[0]), levels[0]) for levels in self.groups
        ]
        return Timeline(grids, end_time)

    def _group_levels(self) -> list[Indices]:
        """The levels of each distinct grid, in order of first appearance."""
        nodes = self._placed[1] if self._placed else self._nodes
        keys = self.steps if nodes is None else nodes.of_level
        order = np.argsort(keys, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
        return sorted(groups, key=lambda levels: levels[0])


def _size_and_space(
    J: SizeSource | None, refinements: int | None, spatial: SpaceSource | None
) -> tuple[Size, str]:
    if (J is None) == (refinements is None):
        raise InputError("J", "give J, or on a disc, an L-shape or a mesh `refinements`, not both.")
    size = checked_size("J", J) if refinements is None else Size.refined(refinements)
    default = DEFAULT_SPACE if size.refinements is None else SPACE_OF_A_MESH
    return size, default if spatial is None else space_name(spatial)


def default_levels(equation: Equation, space: Space, J: Size) -> Size:
    """J, or what the space resolves. It stops where the noise's modes end."""
    noise = equation.noise
    if (resolved := space.default_levels()) is None:
        return J.at_most(noise.mode_count)
    if noise.most_levels or not noise.has_fast_modes:
        return Size(resolved.count).at_most(noise.most_levels)
    return resolved


def _checked_levels(levels: Sequence[Sequence[float] | Array] | LevelGrids) -> LevelGrids:
    """Levels with equal nodes get one array."""
    if not isinstance(levels, LevelGrids):
        listed = list(levels)
        _, firsts, of_level = np.unique([*map(id, listed)], return_index=True, return_inverse=True)
        levels = LevelGrids([_checked_nodes(listed[first], first) for first in firsts], of_level)
    by_value: dict[bytes, int] = {}
    same = [by_value.setdefault(nodes.tobytes(), i) for i, nodes in enumerate(levels.distinct)]
    return LevelGrids(levels.distinct, np.array(same)[levels.of_level])


def _checked_nodes(nodes: Sequence[float] | Array, level: int) -> Array:
    try:
        times = np.array(nodes, dtype=float)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all() or times[0] != 0:
        problem = f"level {level + 1} is not a list of times that starts at 0."
        raise InputError("nodes", f"{problem} Write it as [0, ..., 1].")
    if not (np.diff(times) > 0).all():
        problem = f"level {level + 1} is out of order or repeats a time."
        raise InputError("nodes", f"{problem} Give strictly increasing times.")
    return times


def _ending_at(end_time: float, nodes: Array, level: int) -> Array:
    """Summed steps miss the end by a rounding per step. Equal ones become equidistant nodes."""
    miss, rounding = abs(nodes[-1] - end_time), len(nodes) * np.spacing(end_time)
    if miss <= MERGE_TOLERANCE * end_time:
        return nodes
    if miss > rounding:
        problem = f"level {level + 1} ends at {float(nodes[-1])!r}."
        raise InputError("nodes", f"{problem} End every level at end_time = {end_time!r}.")
    even = even_points(end_time, len(nodes) - 1)
    return even if abs(nodes - even).max() <= rounding else np.append(nodes[:-1], end_time)
