"""The choices that make a scheme: modes, time grids and quadrature."""

import re
import uuid
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, Indices, even_points
from spde_core.errors import InputError, suggestion
from spde_core.model.domains.lattice import SPATIAL, Lattice
from spde_core.model.equation import Equation
from spde_core.model.functions import is_list
from spde_core.scheme.grids import Grid, make_grid
from spde_core.scheme.integrators import DEFAULT, IntegratorSource, make_integrator
from spde_core.scheme.schedules import level_steps
from spde_core.scheme.timeline import MERGE_TOLERANCE, Timeline

GridSource = str | Mapping[str, object] | Grid


class Discretisation:
    """A scheme: the modes of the solution, a time grid for each noise level, and an integrator.

    Args:
        J: The number of solution modes, or of grid points with finite differences.
        steps: The number of time steps of each noise level. Its length is L.
        nodes: In place of `steps` and `grid`, each level's own times from 0 to the end time.
        grid: Where a level puts its steps: "equidistant", "terminal", {"nodes": a formula}, or
            {"kind": "graded" or "jittered", "c_disc": the longest step over the shortest}.
        quadrature: The number of nodes per direction in space. By default it follows J and L.
        integrator: A name such as "crank-nicolson", three formulas in a dictionary, or an
            `Integrator` object.
        spatial: "spectral" or "differences".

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
        J: int,
        steps: Sequence[int] | Indices | None = None,
        *,
        nodes: Sequence[Sequence[float] | Array] | None = None,
        grid: GridSource = "equidistant",
        quadrature: int | None = None,
        integrator: IntegratorSource = DEFAULT,
        spatial: str = "spectral",
    ) -> None:
        self.J = self.unknowns = limits.count("J", J, limits.MODES)
        self.spatial = spatial_method(spatial)
        self.grid = make_grid(grid)
        self.integrator = make_integrator(integrator)
        # Nothing shows whether a user's code has changed, so no two schemes with it are alike.
        self._stepper = uuid.uuid4().hex if self.integrator.is_users else self.integrator.identity()
        self.quadrature = quadrature
        if quadrature is not None:
            self.quadrature = limits.count("quadrature", quadrature, limits.QUADRATURE_NODES)
        key, levels = ("steps", steps) if nodes is None else ("nodes", nodes)
        if nodes is not None and (steps is not None or self.grid != Grid()):
            raise InputError("nodes", "they replace `steps` and `grid`. Give one or the other.")
        if not is_list(levels) or len(levels) == 0:
            raise InputError(key, "give `steps` or `nodes`, as a list with one entry per level.")
        self.L = limits.count("L", len(levels), limits.MODES)

        self._nodes = None if nodes is None else _checked_levels(list(nodes))
        counts = levels if self._nodes is None else [len(level) - 1 for level in self._nodes]
        if not isinstance(counts, np.ndarray) or counts.dtype.kind != "i" or counts.ndim != 1:
            counts = [limits.count(key, count, limits.MERGED_STEPS) for count in counts]
        self.steps: Indices = np.array(counts, dtype=np.intp)
        for extreme in (self.steps.min(), self.steps.max()):
            limits.count(key, int(extreme), limits.MERGED_STEPS)
        self._placed: tuple[Equation, list[Array]] | None = None
        self.groups = self._group_levels()
        if self.grid_steps > limits.MERGED_STEPS:
            raise InputError(
                key,
                f"the distinct grids have {self.grid_steps:,} steps to merge, past the limit of "
                f"{limits.MERGED_STEPS:,}. Lower n, or use the dyadic schedule.",
            )

    @classmethod
    def from_schedule(
        cls,
        equation: Equation,
        schedule: str | Sequence[int],
        *,
        J: int,
        L: int,
        n: int,
        grid: GridSource = "equidistant",
        quadrature: int | None = None,
        integrator: IntegratorSource = DEFAULT,
        spatial: str = "spectral",
    ) -> "Discretisation":
        """The scheme that the same keys of a study file stand for.

        Args:
            equation: Its variances and eigenvalues enter the schedule and the grid.
            schedule: "uniform", "optimal", "dyadic", "terminal", a formula in n, l, q and lam, or
                a list with the steps of each level.
            J: The number of solution modes.
            L: The number of noise levels.
            n: The number of steps of the finest level.
            grid: As for the class.
            quadrature: As for the class.
            integrator: As for the class. Its formulas may use the equation's parameters.
            spatial: As for the class.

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
        if spatial_method(spatial) == "differences" and J == L and not equation.noise_modes:
            rows = Lattice(equation.domain, limits.count("J", J, limits.MODES)).rows
            L = L if is_list(schedule) else min(rows, max(L, equation.most_levels or rows))
        return cls(
            J,
            level_steps(equation, schedule, n, L),
            grid=grid,
            quadrature=quadrature,
            integrator=make_integrator(integrator, equation.parameters),
            spatial=spatial,
        ).placed(equation)

    def on(self, lattice: Lattice) -> "Discretisation":
        """With J as the number of rows that a state has there."""
        scheme = copy(self)
        scheme.J = lattice.rows
        return scheme

    def placed(self, equation: Equation) -> "Discretisation":
        """With the nodes of a grid that depends on the equation, and the groups that they make."""
        if not self.grid.depends_on_the_equation or (self._placed and self._placed[0] is equation):
            return self
        scheme = copy(self)
        vars(scheme).pop("group_of_level", None)
        scheme._placed = equation, self.grid.nodes_by_level(self.steps, equation)
        scheme.groups = scheme._group_levels()
        return scheme

    def __repr__(self) -> str:
        given: dict[str, object] = {"J": self.unknowns, "steps": self.steps.tolist()}
        if self._nodes is not None:
            given = {"J": self.unknowns, "nodes": [level.tolist() for level in self._nodes]}
        elif self.grid != Grid():
            given["grid"] = self.grid.as_given()
        if self.quadrature:
            given["quadrature"] = self.quadrature
        if self.integrator.label != DEFAULT:
            given["integrator"] = self.integrator
        if self.spatial != "spectral":
            given["spatial"] = self.spatial
        return f"Discretisation({', '.join(f'{key}={value!r}' for key, value in given.items())})"

    def identity(self) -> object:
        """Plain data with all that determines the numbers."""
        nodes = self._nodes and [level.tolist() for level in self._nodes]
        time = [self.steps.tolist(), self.grid.as_given(), nodes, self._stepper]
        space = [self.spatial] * (self.spatial != "spectral")
        return [self.unknowns, self.quadrature, *time, *space]

    @cached_property
    def group_of_level(self) -> Indices:
        groups = np.empty(self.L, dtype=np.intp)
        for group, levels in enumerate(self.groups):
            groups[levels] = group
        return groups

    @property
    def group_steps(self) -> list[int]:
        return [int(self.steps[levels[0]]) for levels in self.groups]

    @property
    def grid_steps(self) -> int:
        """The steps of all distinct grids: the number of kicks, and at least N."""
        return sum(self.group_steps)

    def timeline(self, end_time: float) -> Timeline:
        if self._placed:
            return Timeline([self._placed[1][levels[0]] for levels in self.groups], end_time)
        if self._nodes is None:
            return Timeline([self.grid.nodes(n, end_time) for n in self.group_steps], end_time)
        grids = [_ending_at(end_time, self._nodes[levels[0]], levels[0]) for levels in self.groups]
        return Timeline(grids, end_time)

    def _group_levels(self) -> list[Indices]:
        """The levels of each distinct grid, in order of first appearance."""
        nodes = self._placed[1] if self._placed else self._nodes
        keys = self.steps.tolist() if nodes is None else list(map(id, nodes))
        groups: dict[object, list[int]] = {}
        for level, key in enumerate(keys):
            groups.setdefault(key, []).append(level)
        return [np.array(levels) for levels in groups.values()]


def spatial_method(source: object) -> str:
    name = str(source).strip().lower()
    name = "differences" if re.fullmatch(r"fd|(finite[ _-])?differences?", name) else name
    if name not in SPATIAL:
        raise InputError("spatial", f"'{source}' is unknown. {suggestion(name, SPATIAL)}")
    return name


def _checked_levels(levels: list[Sequence[float] | Array]) -> list[Array]:
    """Levels with equal nodes get one array."""
    by_source: dict[int, Array] = {}
    by_value: dict[bytes, Array] = {}
    for level, nodes in enumerate(levels):
        if id(nodes) not in by_source:
            times = _checked_nodes(nodes, level)
            by_source[id(nodes)] = by_value.setdefault(times.tobytes(), times)
    return [by_source[id(nodes)] for nodes in levels]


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
