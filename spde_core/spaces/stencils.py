"""The sparse matrices of finite differences on a grid, for coefficients that vary.

A flux is taken midway between two points, and a first derivative is central. A mixed derivative
takes its flux at the corners between four points, which keeps its matrix symmetric.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.spaces.assembler import Assembler
from spde_core.spaces.derivatives import AXES, Derivative
from spde_core.spaces.domains.base import SpatialDomain
from spde_core.spaces.fine_coefficients import missed_by_cells
from spde_core.spaces.forms import Cells, Form, FormTerm, Transform, named_by_axis
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.region import Points


class GridLine(NamedTuple):
    """The points of a grid along one side, and the condition at its ends."""

    boundary: str
    nodes: Array
    spacing: float


class _Stencil(NamedTuple):
    """A map from the values at a line's points to values at other places."""

    places: Array
    matrix: Any


def _at_points(line: GridLine) -> _Stencil:
    return _Stencil(line.nodes, scipy.sparse.eye_array(len(line.nodes), format="csr"))


def _midway(line: GridLine, weights: tuple[float, float]) -> _Stencil:
    """Combine each pair of neighbours. A Dirichlet end is a neighbour with the value 0."""
    count = len(line.nodes)
    first, last = {"dirichlet": (-1, count), "neumann": (0, count - 1), "periodic": (0, count)}[
        line.boundary
    ]
    lefts = np.arange(first, last)
    matrix = scipy.sparse.csr_array((len(lefts), count))
    for shift, weight in enumerate(weights):
        columns = (lefts + shift) % count if line.boundary == "periodic" else lefts + shift
        rows = np.flatnonzero((columns >= 0) & (columns < count))
        entries = np.full(len(rows), weight), (rows, columns[rows])
        matrix = matrix + scipy.sparse.csr_array(entries, matrix.shape)
    return _Stencil(line.nodes[0] + (lefts + 0.5) * line.spacing, matrix)


def _difference(line: GridLine) -> _Stencil:
    return _midway(line, (-1 / line.spacing, 1 / line.spacing))


def _mean(line: GridLine) -> _Stencil:
    return _midway(line, (0.5, 0.5))


def _central(line: GridLine) -> _Stencil:
    return _Stencil(line.nodes, _mean(line).matrix.T @ _difference(line).matrix)


def _second(line: GridLine) -> Any:
    difference = _difference(line).matrix
    return -(difference.T @ difference)


def _at_ends(line: GridLine, weights: tuple[float, float]) -> _Stencil:
    """Take the outer points to the Neumann ends, which lie midway to their mirror images."""
    count = len(line.nodes)
    places = line.nodes[[0, -1]] + np.array([-0.5, 0.5]) * line.spacing
    return _Stencil(places, scipy.sparse.csr_array((weights, ([0, 1], [0, count - 1])), (2, count)))


def _product(matrices: Sequence[Any]) -> Any:
    return scipy.sparse.csr_array(reduce(scipy.sparse.kron, matrices))


def _points(stencils: Sequence[_Stencil]) -> Points:
    grids = np.meshgrid(*(stencil.places for stencil in stencils), indexing="ij")
    return named_by_axis([grid.ravel() for grid in grids])


class GridAssembler(Assembler):
    """The unknowns are the values at the grid's `nodes`, scaled so that M is the identity."""

    is_sparse = True

    def __init__(self, box: SpatialDomain, lines: Sequence[GridLine], nodes: Quadrature) -> None:
        self._box = box
        self._lines, self._grid_nodes = dict(zip(AXES, lines, strict=False)), nodes

    @cached_property
    def transform(self) -> Transform:  # type: ignore[override]
        basis, scale = self._grid_nodes.solution, float(self._grid_nodes.weights[0]) ** 0.5
        return Transform(
            self._grid_nodes.count,
            lambda rows: scale * basis.synthesise(np.ascontiguousarray(rows)),
            lambda unknowns: basis.analyse(np.ascontiguousarray(unknowns / scale)),
        )

    def matrix(self, form: Form, source: Assembler) -> Any:
        return sum(self._of_term(form, term) for term in form.terms)

    def _of_term(self, form: Form, term: FormTerm) -> Any:
        tests = {axis: _at_points(line) for axis, line in self._lines.items()}
        trials = dict(tests)
        if term.order == 2:
            for axis in {term.outer, term.inner}:
                tests[axis] = trials[axis] = _mean(self._lines[axis])
            tests[term.outer] = _difference(self._lines[term.outer])
            trials[term.inner] = _difference(self._lines[term.inner])
            form.require_elliptic(_points([*tests.values()]))
            return _weighted(form, term, tests, trials)
        if not term.outer:
            if term.inner:
                trials[term.inner] = _central(self._lines[term.inner])
            return -_weighted(form, term, tests, trials)
        line = self._lines[term.outer]
        matrix = _weighted(form, term, tests | {term.outer: _central(line)}, trials)
        if line.boundary == "neumann":
            tests[term.outer] = _at_ends(line, (-1 / line.spacing, 1 / line.spacing))
            trials[term.outer] = _at_ends(line, (1.0, 1.0))
            matrix = matrix - _weighted(form, term, tests, trials)
        return matrix

    def matrix_of_derivative(self, derivative: Derivative) -> Any:
        if derivative.power < 0 or derivative.drops_mean:
            raise InputError(
                "linear",
                "beside a coefficient that varies or a first derivative between walls, differences "
                "take no inverse_laplacian. Put that term in `drift`, or use spectral.",
                code="derivative-not-in-space",
            )
        matrix = -self._along({})
        for _ in range(derivative.power):
            seconds = (self._along({axis: _second(line)}) for axis, line in self._lines.items())
            matrix = sum(seconds) @ matrix
        for (axis, line), order in zip(self._lines.items(), derivative.orders, strict=False):
            for factor in [_second(line)] * (order // 2) + [_central(line).matrix] * (order % 2):
                matrix = self._along({axis: factor}) @ matrix
        return matrix

    def _along(self, matrices: dict[str, Any]) -> Any:
        """Return the matrix that applies some matrices along their axes."""
        lines = self._lines.items()
        return _product([matrices.get(axis, _at_points(line).matrix) for axis, line in lines])

    def error(self, form: Form) -> float:
        """Measure only thin features. Any other error of taking points is part of the scheme."""
        return missed_by_cells(form, self._box, self._grid_nodes.size, self.cells(), True)

    def averaging_cells(self) -> Cells:
        return self.cells()

    def cells(self) -> Cells:
        lines = self._lines.values()
        steps = np.diag([line.spacing for line in lines])
        return Cells(_points([*map(_at_points, lines)]), steps[None])


def _weighted(
    form: Form, term: FormTerm, tests: dict[str, _Stencil], trials: dict[str, _Stencil]
) -> Any:
    """Return testsᵀ·coefficient·trials, with the coefficient at the stencils' places."""
    values = form.values(term, _points([*trials.values()]))
    left, right = (_product([s.matrix for s in side.values()]) for side in (tests, trials))
    return left.T @ scipy.sparse.diags_array(np.array(values)) @ right
