"""Formulas for the compiled kernels. `Values.formula` is their readable form."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.values import Values, state_inputs
from spde_core.equation.functions import INCREMENT, LENGTH
from spde_core.equation.noise.base import KickWithDrift
from spde_core.formulas.trees import Call, Tree, evaluate, names_in
from spde_core.kernels.compiled import elementwise
from spde_core.kernels.compiled.codegen import formulas
from spde_core.kernels.compiled.codegen.formulas import Given, Operation, Program
from spde_core.kernels.compiled.codegen.numba_vectors import LANES
from spde_core.kernels.compiled.pseudospectral import Constants
from spde_core.kernels.compiled.transforms import ProductTransform
from spde_core.spaces.compiled_products import BasisProduct, FactoredBasis
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.nodes import PerQuadrature, Quadrature
from spde_core.spaces.quadrature.survey import SLOPES

_HIGHEST_POWER = 16
_OF_A_STEP = frozenset({"t", LENGTH})


class CompiledFormula:
    """A formula in u. Its parts without u are left to NumPy, since all paths share them."""

    def __init__(self, tree: Tree, quadrature: Quadrature, is_one_path: bool) -> None:
        self._is_one_path = is_one_path
        self._quadrature, self._parts = quadrature, (list[Tree](), list[Tree]())
        self.program = _translated(tree, self._leaf)
        self._varies = [any(names_in(part) & _OF_A_STEP for part in own) for own in self._parts]
        self.solution = self.factored(quadrature.solution)
        self._latest: Constants | None = None
        self._step: BasisProduct | None = None

    @classmethod
    def of(
        cls, tree: Tree, quadrature: Quadrature, is_one_path: bool = False
    ) -> "CompiledFormula | None":
        """None if the kernels cannot do it."""
        has_lines = isinstance(quadrature.solution, ProductTransform)
        if not names_in(tree).isdisjoint(SLOPES) or (is_one_path and not has_lines):
            return None
        try:
            return cls(tree, quadrature, is_one_path)
        except NotImplementedError:
            return None

    def factored(self, basis: Basis | None) -> FactoredBasis:
        return FactoredBasis.of(basis, self._quadrature, self._is_one_path)

    def with_increment(self, levels: Basis, deviations: Array) -> KickWithDrift:
        """For the formula of a whole step."""
        if self._step is None:
            factor = self.factored(levels).scaled(deviations)
            self._step = BasisProduct(self.solution, self.program, self.solution, factor)
        step = self._step
        return lambda time, length, state, draws: step(state, self.constants(time, length), draws)[
            0
        ]

    def projected(self, time: float, state: Array) -> Array:
        return self._to_solution(state, self.constants(time))[0]

    def at_nodes(self, time: float, state: Array) -> Array:
        return self._to_values(state, self.constants(time))[0]

    @cached_property
    def _to_solution(self) -> BasisProduct:
        return BasisProduct(self.solution, self.program, self.solution)

    @cached_property
    def _to_values(self) -> BasisProduct:
        return BasisProduct(self.solution, self.program, self.factored(None))

    def constants(self, time: float, length: float = 0.0) -> Constants:
        if self._latest is None:
            self._latest = Constants(self._numbers(time, length), self._by_node(time))
        elif any(self._varies):
            by_node = self._by_node(time) if self._varies[1] else self._latest.by_node
            return Constants(self._numbers(time, length), by_node)
        return self._latest

    def _numbers(self, time: float, length: float) -> Array:
        with np.errstate(all="ignore"):
            return np.array(
                [evaluate(part, {"t": time, LENGTH: length}) for part in self._parts[0]],
                dtype=float,
            )

    def _by_node(self, time: float) -> Array:
        nodes, parts = self._quadrature, self._parts[1]
        values = np.empty((nodes.count, len(parts)))
        with np.errstate(all="ignore"):
            for place, part in enumerate(parts):
                values[:, place : place + 1] = evaluate(part, Values(nodes, time))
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
        parts = self._parts[by_node := not names <= _OF_A_STEP]
        parts.append(tree)
        return Given(by_node, len(parts) - 1, by_node and self._is_one_path)


class ElementwiseFormula:
    """A formula in any arrays at the nodes. NumPy makes the parts that the kernels cannot."""

    def __init__(self, tree: Tree) -> None:
        self._tree, self._numbers, self._inputs = tree, list[Tree](), list[Tree]()
        self._program = _translated(tree, self._leaf)
        self._varies = any(map(names_in, self._numbers))
        self._latest: Array | None = None
        self._is_steady = [not (state_inputs(own) or "t" in names_in(own)) for own in self._inputs]
        # Without the state, one column serves all paths.
        self._is_left_to_numpy = isinstance(self._program, str) or not state_inputs(tree)
        self._steady = PerQuadrature(lambda _: dict[tuple[int, int], Array]())

    def __call__(self, values: Values) -> Array:
        if self._is_left_to_numpy:
            return values.formula(self._tree)
        shape = values.nodes.count, values.paths
        inputs = tuple(self._input(place, values, shape) for place in range(len(self._inputs)))
        if self._latest is None or self._varies:
            with np.errstate(all="ignore"):
                self._latest = np.array(
                    [evaluate(own, values) for own in self._numbers], dtype=float
                )
        return elementwise.applied(self._routine, inputs, self._latest)

    @cached_property
    def _routine(self) -> int:
        return elementwise.routine(self._program, len(self._inputs))

    def _input(self, place: int, values: Values, shape: tuple[int, int]) -> Array:
        tree = self._inputs[place]
        steady = self._steady(values.nodes) if self._is_steady[place] else {}
        if (own := steady.get((place, shape[1]))) is None:
            own = values[tree] if isinstance(tree, str) else values.formula(tree)
            if own.shape != shape or not (own.flags.c_contiguous and own.flags.writeable):
                own = np.array(np.broadcast_to(own, shape), dtype=float, order="C")
            steady[place, shape[1]] = own
        return own

    def _leaf(self, tree: Tree) -> Program | None:
        names = names_in(tree)
        if names <= _OF_A_STEP:
            self._numbers.append(tree)
            return Given(False, len(self._numbers) - 1)
        if (
            isinstance(tree, Call)
            and _is_compiled(tree)
            and (LENGTH in names or state_inputs(tree))
        ):
            return None
        self._inputs += [tree] * (tree not in self._inputs)
        return str(self._inputs.index(tree))


def _is_compiled(call: Call) -> bool:
    if call.name == "Pow":
        return call.arguments[1] in (*range(-_HIGHEST_POWER, _HIGHEST_POWER + 1), 0.5)
    return call.name in formulas.OPERATIONS


def _translated(tree: Tree, leaf: Callable[[Tree], Program | None]) -> Program:
    """`leaf` gives the program of a part that the kernels are handed, and otherwise None."""
    if (program := leaf(tree)) is not None:
        return program
    assert isinstance(tree, Call)
    if not _is_compiled(tree):
        raise NotImplementedError(tree.name)
    if tree.name != "Pow":
        arguments = tuple(_translated(own, leaf) for own in tree.arguments)
        return Operation(tree.name, arguments, tree.guards)
    base, exponent = _translated(tree.arguments[0], leaf), cast(float, tree.arguments[1])
    power = _power(base, abs(exponent))
    return power if exponent > 0 else Operation("Div", (_translated(1.0, leaf), power))


def _power(base: Program, exponent: float) -> Program:
    if exponent <= 1:
        return base if exponent == 1 else Operation("sqrt", (base,))
    square = Operation("square", (_power(base, exponent // 2),))
    return Operation("Mult", (square, base)) if exponent % 2 else square
