"""Two compiled forms of a formula, which accelerate `Values.formula` and `Projection.summed`.

`ElementwiseFormula` evaluates any formula at the nodes in one pass over memory. `FusedFormula`
takes a formula in one real u from coefficients through the nodes to coefficients, while the values
stay in the cache.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.values import INCREMENT, LENGTH, Values, state_inputs
from spde_core.formulas.trees import Call, Motion, Tree, evaluate, names_in
from spde_core.kernels.compiled import elementwise
from spde_core.kernels.compiled.axis_transforms import MOST_TILED_ENTRIES, AxisTransform
from spde_core.kernels.compiled.codegen import formulas
from spde_core.kernels.compiled.codegen.formulas import Given, Operation, Program
from spde_core.kernels.compiled.codegen.numba_vectors import LANES
from spde_core.kernels.compiled.pseudospectral import (
    ABSENT,
    NO_CONSTANTS,
    Constants,
    Pseudospectral,
)
from spde_core.kernels.compiled.regrouping import in_whole_vectors
from spde_core.kernels.compiled.row_updates import scale_rows
from spde_core.kernels.compiled.transforms import ProductTransform, WaveTransform
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.harmonics import Harmonics
from spde_core.spaces.domains.matrix_transforms import DenseBasis
from spde_core.spaces.nodes import PerQuadrature, Quadrature
from spde_core.spaces.quadrature.survey import SLOPES

FusedStep = Callable[[float, float, Array, Array], Array]
"""From a step's start and length, the state and the increments, to the projected formula."""

_HIGHEST_POWER = 16
_OF_A_STEP = frozenset({"t", LENGTH})


def _same(values: Array) -> Array:
    return values


class FactoredBasis(NamedTuple):
    """A basis as a transform along the first axis, and whatever else its transforms need."""

    axis: AxisTransform
    expand: Callable[[Array], Array] = _same
    """The map from (mode, path) to (mode of the axis, grid line and path)."""
    contract: Callable[[Array], Array] = _same
    """The way back, from an array in so many `pieces`."""
    pieces: int = 1

    @classmethod
    def of(cls, basis: Basis | None, quadrature: Quadrature, is_one_path: bool) -> "FactoredBasis":
        """Factor a basis. With None, the coefficients are the values at the nodes."""
        nodes, length = quadrature.count, len(quadrature.rules[0].nodes)
        first: Any = getattr(quadrature.solution, "first", quadrature.solution)
        order = first.order if isinstance(first, WaveTransform) else np.arange(length)
        if isinstance(basis, WaveTransform):
            return cls(basis.in_order(order))
        if isinstance(basis, ProductTransform):
            contract = partial(basis.contract, is_one_path=is_one_path)
            return cls(
                basis.first.in_order(order), basis.expand, contract, basis.pieces(is_one_path)
            )
        if isinstance(basis, Harmonics) and isinstance(basis.first, WaveTransform):
            return cls(basis.first.in_order(order), basis.expand, basis.contract)
        if (
            isinstance(basis, DenseBasis)
            and nodes == length
            and basis.matrix.size <= MOST_TILED_ENTRIES
        ):
            return cls(AxisTransform.of_matrices(basis.matrix, basis.weighted, order))
        synthesise, analyse = (basis.synthesise, basis.analyse) if basis else (_same, _same)
        used = slice(nodes // length if is_one_path else None)
        return cls(
            AxisTransform.of_values(order),
            lambda coefficients: in_whole_vectors(synthesise(coefficients).reshape(length, -1)),
            lambda values: analyse(values[:, used].reshape(nodes, -1)),
        )

    def kept(self) -> "FactoredBasis":
        """Return the basis that reads the values that a product from this one has kept."""
        return FactoredBasis(AxisTransform.of_kept(self.axis.order))

    def scaled(self, factors: Array) -> "FactoredBasis":
        """Return the basis that first multiplies each coefficient by a factor, perhaps in place."""
        if self.expand is _same:
            return self._replace(axis=self.axis.scaled(factors))

        def expand(coefficients: Array) -> Array:
            scale_rows(coefficients, factors)
            return self.expand(coefficients)

        return self._replace(expand=expand)


class BasisProduct:
    """A `Pseudospectral` product between whole bases, whose first axis the kernels take."""

    def __init__(
        self,
        source: FactoredBasis,
        program: Program,
        target: FactoredBasis | None,
        factor: FactoredBasis | None = None,
        keeps: bool = False,
    ) -> None:
        axes = source.axis, target and target.axis, factor and factor.axis
        self._product, self._expand = Pseudospectral(*axes, program, keeps), source.expand
        self._expand_factor = factor.expand if factor else _same
        self._contract, self._pieces = (target.contract, target.pieces) if target else (_same, 1)

    def __call__(
        self, source: Array, constants: Constants = NO_CONSTANTS, factor: Array = ABSENT
    ) -> tuple[Array, Array]:
        """Return the target's coefficients, and the kept values."""
        result, kept = self._product(
            self._expand(source), constants, self._expand_factor(factor), self._pieces
        )
        return self._contract(result), kept


class FusedFormula:
    """A formula in u, fused with the transforms to the nodes and back.

    Its parts without u are left to NumPy, since all paths share them. The vectors of the kernels
    hold eight paths, or eight grid lines of a single path.
    """

    def __init__(self, tree: Tree, nodes: Quadrature, is_one_path: bool) -> None:
        self.nodes, self._is_one_path = nodes, is_one_path
        self._numbers: list[Tree] = []
        """The parts that depend on the time and the step's length at most."""
        self._functions_of_x: list[Tree] = []
        self.program = _translated(tree, self._leaf)
        self._numbers_vary = any("t" in names_in(part) for part in self._numbers)
        self._functions_vary = any("t" in names_in(part) for part in self._functions_of_x)
        self.solution = self.factored(nodes.solution)
        self._places_of_the_length = [k for k, part in enumerate(self._numbers) if part == LENGTH]
        self._first_constants: Constants | None = None

    @classmethod
    def of(cls, tree: Tree, nodes: Quadrature, is_one_path: bool = False) -> "FusedFormula | None":
        """Compile the formula, or return None if the kernels cannot take it."""
        has_lines = isinstance(nodes.solution, ProductTransform)
        if not names_in(tree).isdisjoint(SLOPES) or (is_one_path and not has_lines):
            return None
        try:
            return cls(tree, nodes, is_one_path)
        except NotImplementedError:
            return None

    def factored(self, basis: Basis | None) -> FactoredBasis:
        return FactoredBasis.of(basis, self.nodes, self._is_one_path)

    def with_increment(self, modes: Basis, deviations: Array) -> FusedStep:
        """Return the kernel for the formula with ΔW = Σ deviation·increment·mode.

        A formula that has no place for ΔW is multiplied by it.
        """
        factor = self.factored(modes).scaled(deviations)
        product = BasisProduct(self.solution, self.program, self.solution, factor)

        def step(time: float, length: float, state: Array, increments: Array) -> Array:
            return product(state, self.constants(time, length), increments)[0]

        return step

    def projected(self, time: float, state: Array) -> Array:
        return self._to_solution(state, self.constants(time))[0]

    def at_nodes(self, time: float, state: Array) -> Array:
        return self._to_values(state, self.constants(time))[0]

    def constants(self, time: float, length: float = 0.0) -> Constants:
        """Return the values of the parts without u. Those that never change are made once."""
        constants = self._first_constants
        if constants is None:
            constants = self._first_constants = Constants(
                self._numbers_at(time), self._by_node(time)
            )
        elif self._functions_vary:
            constants = Constants(self._numbers_at(time), self._by_node(time))
        elif self._numbers_vary:
            constants = Constants(self._numbers_at(time), constants.by_node)
        if not self._places_of_the_length:
            return constants
        numbers = constants.numbers.copy()
        for place in self._places_of_the_length:
            numbers[place] = length
        return Constants(numbers, constants.by_node)

    @cached_property
    def _to_solution(self) -> BasisProduct:
        return BasisProduct(self.solution, self.program, self.solution)

    @cached_property
    def _to_values(self) -> BasisProduct:
        return BasisProduct(self.solution, self.program, self.factored(None))

    def _numbers_at(self, time: float) -> Array:
        variables = {"t": time, LENGTH: 0.0}
        with np.errstate(all="ignore"):
            return np.array([evaluate(part, variables) for part in self._numbers], dtype=float)

    def _by_node(self, time: float) -> Array:
        """Evaluate the functions of x, in the layout that `Constants.by_node` describes."""
        parts = self._functions_of_x
        values = np.empty((self.nodes.count, len(parts)))
        with np.errstate(all="ignore"):
            for place, part in enumerate(parts):
                values[:, place : place + 1] = evaluate(part, Values(self.nodes, time))
        order = self.solution.axis.order
        by_line = values.reshape(len(order), len(values) // len(order), len(parts))[order]
        if self._is_one_path and parts:
            by_line = np.pad(by_line, ((0, 0), (0, -by_line.shape[1] % LANES), (0, 0)), mode="edge")
            by_line = by_line.reshape(len(order), -1, LANES, len(parts)).swapaxes(2, 3)
            by_line = by_line.reshape(*by_line.shape[:2], -1)
        return np.ascontiguousarray(by_line.swapaxes(0, 1))

    def _leaf(self, tree: Tree) -> Program | None:
        if tree in ("u", INCREMENT):
            return "u" if tree == "u" else formulas.FACTOR
        names = names_in(tree)
        # The length stays apart, or a function of x beside it would be made again at each step.
        if not names.isdisjoint(("u", INCREMENT, LENGTH)) and tree != LENGTH:
            return None
        varies_in_space = not names <= _OF_A_STEP
        parts = self._functions_of_x if varies_in_space else self._numbers
        parts.append(tree)
        return Given(varies_in_space, len(parts) - 1, varies_in_space and self._is_one_path)


class ElementwiseFormula:
    """A formula in any arrays at the nodes. NumPy makes the parts that the kernels cannot."""

    def __init__(self, tree: Tree) -> None:
        self._tree, self._numbers, self._inputs = tree, list[Tree](), list[Tree]()
        self._program = _translated(tree, self._leaf)
        self._numbers_vary = any(map(names_in, self._numbers))
        self._number_values: Array | None = None
        self._is_steady = [
            not (state_inputs(part) or "t" in names_in(part)) for part in self._inputs
        ]
        # Without the state, one column serves all paths.
        self._is_left_to_numpy = isinstance(self._program, str) or not state_inputs(tree)
        self._steady_inputs = PerQuadrature(lambda _: dict[tuple[int, int], Array]())

    def __call__(self, values: Values) -> Array:
        if self._is_left_to_numpy:
            return values.formula(self._tree)
        shape = values.nodes.count, values.paths
        inputs = tuple(self._input(place, values, shape) for place in range(len(self._inputs)))
        numbers = self._number_values
        if numbers is None or self._numbers_vary:
            with np.errstate(all="ignore"):
                numbers = np.array([evaluate(part, values) for part in self._numbers], dtype=float)
            self._number_values = numbers
        return elementwise.applied(self._routine, inputs, numbers)

    @cached_property
    def _routine(self) -> int:
        return elementwise.routine(self._program, len(self._inputs))

    def _input(self, place: int, values: Values, shape: tuple[int, int]) -> Array:
        """Return one input as a whole contiguous array. One that never changes is made once."""
        tree = self._inputs[place]
        kept = self._steady_inputs(values.nodes) if self._is_steady[place] else {}
        if (array := kept.get((place, shape[1]))) is None:
            array = values[tree] if isinstance(tree, str) else values.formula(tree)
            if array.shape != shape or not (array.flags.c_contiguous and array.flags.writeable):
                array = np.array(np.broadcast_to(array, shape), dtype=float, order="C")
            kept[place, shape[1]] = array
        return array

    def _leaf(self, tree: Tree) -> Program | None:
        names = names_in(tree)
        if names <= _OF_A_STEP:
            self._numbers.append(tree)
            return Given(False, len(self._numbers) - 1)
        changes_every_step = LENGTH in names or state_inputs(tree)
        # NumPy takes a function of t and the Brownian motions once per path, and not per node.
        is_by_path = all(name == "t" or isinstance(name, Motion) for name in names)
        if isinstance(tree, Call) and _is_compiled(tree) and changes_every_step and not is_by_path:
            return None
        if tree not in self._inputs:
            self._inputs.append(tree)
        return str(self._inputs.index(tree))


def _is_compiled(call: Call) -> bool:
    if call.name == "Pow":
        return call.arguments[1] in (*range(-_HIGHEST_POWER, _HIGHEST_POWER + 1), 0.5)
    return call.name in formulas.OPERATIONS


def _translated(tree: Tree, leaf: Callable[[Tree], Program | None]) -> Program:
    """Translate a formula. `leaf` gives the program of a part that the kernels are handed."""
    if (program := leaf(tree)) is not None:
        return program
    assert isinstance(tree, Call)
    if not _is_compiled(tree):
        raise NotImplementedError(tree.name)
    if tree.name != "Pow":
        arguments = tuple(_translated(argument, leaf) for argument in tree.arguments)
        return Operation(tree.name, arguments, tree.guards)
    base, exponent = _translated(tree.arguments[0], leaf), cast(float, tree.arguments[1])
    power = _power(base, abs(exponent))
    return power if exponent > 0 else Operation("Div", (_translated(1.0, leaf), power))


def _power(base: Program, exponent: float) -> Program:
    if exponent <= 1:
        return base if exponent == 1 else Operation("sqrt", (base,))
    square = Operation("square", (_power(base, exponent // 2),))
    return Operation("Mult", (square, base)) if exponent % 2 else square
