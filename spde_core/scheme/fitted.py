"""A scheme as it runs: what a `Discretisation` comes to for one equation on one space."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spde_core import conventions, limits
from spde_core.arrays import Array, Indices, even_points, places_in
from spde_core.equation.calculus import NAMES
from spde_core.equation.equation import Equation
from spde_core.errors import InputError, NoExactValueError
from spde_core.formulas.expression import choice
from spde_core.scheme.discretisation import Discretisation, default_levels
from spde_core.scheme.grids import Grid, LevelGrids
from spde_core.scheme.integrators.base import Integrator, LinearIntegrator
from spde_core.scheme.timeline import MERGE_TOLERANCE, Timeline
from spde_core.spaces.base import Space
from spde_core.spaces.registry import DEFAULT_SPACE
from spde_core.spaces.sizes import Size


@dataclass(frozen=True, eq=False)
class FittedScheme:
    """The levels of noise that a run has, and the time grid of each.

    A *level* is one mode of the noise. Levels that share a time grid form a *group*. The *draws*
    of a level's step are the increments of its Brownian motions, of which each level has as many.
    """

    asked: Discretisation
    """The scheme as the user gave it."""
    noise_size: Size
    levels: Indices
    """The number of each level among the noise's modes, from 0."""
    asked_steps: Indices
    """The steps of each level that the user gave, or that one number of steps stands for."""
    sources: Indices
    """For each level, the place in `asked_steps` of the level whose time grid it has."""
    motions: int
    """The number of Brownian motions of each level."""
    time_grids: LevelGrids | None
    """The times of each level, unless they follow from its number of steps alone."""
    end_time: float
    calculus: str
    """The calculus in which the integrator needs the drift."""

    @property
    def solution_size(self) -> Size:
        return self.asked.solution_size

    @property
    def J(self) -> int:
        return self.solution_size.count

    @property
    def L(self) -> int:
        return self.noise_size.count

    @property
    def has_sides(self) -> bool:
        """True if J or L is given per side."""
        return bool(self.solution_size.sides or self.noise_size.sides)

    @property
    def spatial(self) -> str:
        return self.asked.spatial

    @property
    def quadrature(self) -> int | None:
        return self.asked.quadrature

    @property
    def grid(self) -> Grid:
        return self.asked.grid

    @property
    def integrator(self) -> Integrator:
        return self.asked.integrator

    @property
    def has_users_step(self) -> bool:
        return self.integrator.is_users and not self.is_linear

    @property
    def is_linear(self) -> bool:
        """True if the integrator is given by the three factors R, D and S."""
        return isinstance(self.integrator, LinearIntegrator)

    @property
    def linear_integrator(self) -> LinearIntegrator:
        """The integrator, for a task that is refused unless it is linear."""
        if not isinstance(self.integrator, LinearIntegrator):
            raise NoExactValueError(
                "integrator",
                f"{self.integrator.label} is not linear, so it has no LHS and no exact values. "
                "Use it in another kind of study, or with `simulate`.",
                code="not-linear",
            )
        return self.integrator

    @property
    def takes_convolutions(self) -> bool:
        """True if a step needs stochastic convolutions in place of Brownian increments."""
        return self.is_linear and self.linear_integrator.takes_convolutions

    @cached_property
    def steps(self) -> Indices:
        """The number of time steps of each level."""
        return self.asked_steps[self.sources]

    @cached_property
    def groups(self) -> list[Indices]:
        """The places of the levels of each distinct time grid, in order of first appearance."""
        grid_of_level = self.steps if self.time_grids is None else self.time_grids.of_level
        order = np.argsort(grid_of_level, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(grid_of_level[order])) + 1)
        return sorted(groups, key=lambda levels: levels[0])

    @cached_property
    def group_of_level(self) -> Indices:
        group_of_level = np.empty(self.L, dtype=np.intp)
        for group, levels in enumerate(self.groups):
            group_of_level[levels] = group
        return group_of_level

    @cached_property
    def group_steps(self) -> list[int]:
        """The number of time steps of each group."""
        return [int(self.steps[levels[0]]) for levels in self.groups]

    @property
    def grid_steps(self) -> int:
        """The steps of all groups together. That is the number of kicks, and at least N."""
        return sum(self.group_steps)

    @property
    def has_one_even_grid(self) -> bool:
        return len(self.groups) == 1 and self.grid.kind == "equidistant"

    @cached_property
    def draws_of_groups(self) -> list[Indices]:
        """For each group, the places of its Brownian motions among those of all levels."""
        return [self.draws_of(levels) for levels in self.groups]

    def draws_of(self, levels: Indices) -> Indices:
        """Return the places of these levels' Brownian motions among those of all levels."""
        if self.motions == 1:
            return levels
        return (levels[:, None] * self.motions + np.arange(self.motions)).ravel()

    def timeline(self) -> Timeline:
        """Merge the time grids of all groups."""
        first_levels, end = [int(levels[0]) for levels in self.groups], self.end_time
        if self.time_grids is None:
            return Timeline([self.grid.nodes(steps, end) for steps in self.group_steps], end)
        return Timeline([_ending_at(end, self.time_grids.of(l), l) for l in first_levels], end)

    def shared_steps(self, other: "FittedScheme") -> tuple[Indices, Indices]:
        """Return the steps of this scheme and of the other, on the levels that both have."""
        places = places_in(other.levels, self.levels)
        is_shared = places >= 0
        return self.steps[is_shared], other.steps[places[is_shared]]

    def identity(self) -> object:
        """Return plain data with all that determines the numbers. Stores are named by it."""
        listed_nodes = None
        if self.time_grids is not None and not self.grid.depends_on_the_equation:
            listed_nodes = self.time_grids.as_lists()
        identity = [
            self.solution_size.plain_data,
            self.quadrature,
            self.steps_in_brief,
            self.grid.as_given(),
            listed_nodes,
            self.asked.integrator_identity,
        ]
        return identity if self.spatial == DEFAULT_SPACE else [*identity, self.spatial]

    @property
    def steps_in_brief(self) -> object:
        """The steps of each level, or for a large scheme its sizes and a hash of the steps."""
        J, L = str(self.solution_size), str(self.noise_size)
        return conventions.steps_in_brief(self.steps, J, L, self.has_sides)

    @property
    def in_words(self) -> str:
        return f"{self.solution_size.in_words} and {self.steps.max()} steps"


def fit(asked: Discretisation, equation: Equation) -> FittedScheme:
    """Work out the levels that a scheme has for an equation, and their time grids."""
    noise, space = equation.noise, equation.space_of_the_levels(asked.spatial, asked.solution_size)
    L, asked_steps = _asked_levels(asked, equation, space)
    noise.require_levels(L)
    noise_size = noise.levels_for(space, L, are_listed=True)
    levels = noise.modes(noise_size)
    sources = np.arange(len(levels))
    if len(levels) != len(asked_steps):
        # L may stand for modes that are not the first L. On a periodic grid of four points, the
        # fourth mode is a cosine whose sine comes first and vanishes at all points. Such a level
        # has no noise, and takes the time grid of the next.
        is_asked = (noise.variance_shares(space, noise_size) > 0) | (noise_size.count == L.count)
        sources = np.cumsum(is_asked) - is_asked
    time_grids = None
    if asked.nodes is not None:
        time_grids = LevelGrids(asked.nodes.distinct, asked.nodes.of_level[sources])
    elif asked.grid.depends_on_the_equation:
        time_grids = asked.grid.nodes_by_level(asked_steps[sources], noise_size, equation)
    calculus = asked.integrator.calculus
    return FittedScheme(
        asked=asked,
        noise_size=noise_size,
        levels=levels,
        asked_steps=asked_steps,
        sources=sources,
        motions=noise.forcing.motions,
        time_grids=time_grids,
        end_time=equation.end_time,
        calculus=choice("integrator.calculus", calculus, NAMES) if calculus else equation.calculus,
    )


def equation_for(asked: Discretisation, equation: Equation) -> Equation:
    """Return the equation with the values that its parameters have for this scheme."""
    if not equation.numbers.following:
        return equation
    space = equation.space_of_the_levels(asked.spatial, asked.solution_size)
    L, steps = _asked_levels(asked, equation, space)
    return equation.at_sizes(asked.solution_size.count, L.count, int(steps[: L.count].max()))


def _asked_levels(asked: Discretisation, equation: Equation, space: Space) -> tuple[Size, Indices]:
    """Return L and the steps of the levels, where the user may have left L to follow J."""
    L = asked.noise_size
    if not asked.levels_follow_J:
        return L, asked.steps
    if asked.has_one_number_of_steps and space.levels.default:
        L = default_levels(equation, space, asked.solution_size)
        return L, np.full(L.count, asked.steps[0])
    available = equation.noise.most_levels or limits.ORDERED_MODES
    if asked.has_one_number_of_steps:
        L = L.at_most(available)
    if L.sides and equation.noise.highest_l(L) > available:
        L = Size(L.count)
    return L, asked.steps


def _ending_at(end_time: float, nodes: Array, level: int) -> Array:
    """Make a level's nodes end at the end time, which summed steps miss by a rounding per step.

    Nodes that are equidistant but for such roundings become exactly equidistant.
    """
    miss, rounding = abs(nodes[-1] - end_time), len(nodes) * np.spacing(end_time)
    if miss <= MERGE_TOLERANCE * end_time:
        return nodes
    if miss > rounding:
        cause = f"level {level + 1} ends at {float(nodes[-1])!r}."
        raise InputError(
            "nodes", f"{cause} End every level at end_time = {end_time!r}.", code="bad-end"
        )
    even = even_points(end_time, len(nodes) - 1)
    return even if abs(nodes - even).max() <= rounding else np.append(nodes[:-1], end_time)
