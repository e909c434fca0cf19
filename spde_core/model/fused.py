"""g(u) and f(u) by the compiled kernels, which carry a few paths through the nodes at a time.

`noise.NemytskiiNoise` and the stepper's own drift are the readable form of all this.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices, Rows
from spde_core.kernels import forms, formulas
from spde_core.kernels.formulas import Given, Operation, Program
from spde_core.kernels.lines import Line
from spde_core.kernels.passage import ABSENT, NO_CONSTANTS, Constants, Passage
from spde_core.model.domains.base import Basis
from spde_core.model.domains.transforms import DenseBasis, SeparableBasis
from spde_core.model.energy import Energies
from spde_core.model.energy.choice import GroupEnergies
from spde_core.model.quadrature import Quadrature
from spde_core.model.resolution.survey import SLOPES
from spde_core.model.trees import Call, Tree, evaluate, names_in

_HIGHEST_POWER = 16


class Split(NamedTuple):
    """A basis as a line along the first direction, and whatever else its transforms need."""

    line: Line
    expand: Callable[[Array], Array]
    """From (mode, path) to (mode of the line, column)."""
    contract: Callable[[Array], Array]
    """From (mode of the line, node of the other directions and path) back."""

    @classmethod
    def of(cls, basis: Basis | None, quadrature: Quadrature) -> "Split":
        """With no basis, the coefficients are the values at the nodes."""
        nodes, length = len(quadrature.weights), len(quadrature.rules[0].nodes)
        of_solution: Line | None = getattr(quadrature.solution, "line", None)
        order = of_solution.order if of_solution else np.arange(length)
        line: Line | None = getattr(basis, "line", None)
        if isinstance(basis, DenseBasis) and nodes == length:
            line = Line.of_matrices(basis.matrix, basis.weighted, order)
        if line and np.array_equal(line.order, order):
            return cls(line, _same, _same)
        if isinstance(basis, SeparableBasis) and (
            line := Line.of_matrices(*basis.first_factors, order)
        ):
            return cls(line, basis.expand, basis.contract)
        synthesise, analyse = (basis.synthesise, basis.analyse) if basis else (_same, _same)
        return cls(
            Line.of_values(order),
            lambda coefficients: synthesise(coefficients).reshape(length, -1),
            lambda values: analyse(values.reshape(nodes, -1)),
        )

    def scaled(self, factors: Array) -> "Split":
        """With each coefficient multiplied by its factor before the synthesis."""
        if self.expand is _same:
            return self._replace(line=self.line.scaled(factors))
        return self._replace(
            expand=lambda coefficients: self.expand(factors[:, None] * coefficients)
        )


class Route:
    """A passage between whole bases."""

    def __init__(
        self,
        source: Split,
        program: Program,
        target: Split | None,
        factor: Split | None = None,
        keeps: bool = False,
    ) -> None:
        lines = source.line, target and target.line, factor and factor.line
        self._passage, self._expand = Passage(*lines, program, keeps), source.expand
        self._expand_factor = factor.expand if factor else _same
        self._contract = target.contract if target else _same

    def __call__(
        self, source: Array, constants: Constants = NO_CONSTANTS, factor: Array = ABSENT
    ) -> tuple[Array, Array]:
        """The target's coefficients, and the kept values."""
        result, kept = self._passage(self._expand(source), constants, self._expand_factor(factor))
        return self._contract(result), kept


class FusedFunction:
    """A formula in u. Its parts without u are left to NumPy, since all paths share them."""

    def __init__(self, tree: Tree, quadrature: Quadrature) -> None:
        self._quadrature, self._parts = quadrature, (list[Tree](), list[Tree]())
        self.program = self._translated(tree)
        self._varies = [any("t" in names_in(part) for part in own) for own in self._parts]
        self.solution = Split.of(quadrature.solution, quadrature)
        self._latest: Constants | None = None

    @classmethod
    def of(cls, tree: Tree | None, quadrature: Quadrature) -> "FusedFunction | None":
        """None if the kernels cannot do it, or would gain nothing."""
        if tree is None or "u" not in names_in(tree) or not names_in(tree).isdisjoint(SLOPES):
            return None
        try:
            return cls(tree, quadrature)
        except NotImplementedError:
            return None

    def projected(self, time: float, state: Array) -> Array:
        return self._to_solution(state, self.constants(time))[0]

    def at_nodes(self, time: float, state: Array) -> Array:
        return self._to_values(state, self.constants(time))[0]

    @cached_property
    def _to_solution(self) -> Route:
        return Route(self.solution, self.program, self.solution)

    @cached_property
    def _to_values(self) -> Route:
        return Route(self.solution, self.program, Split.of(None, self._quadrature))

    def constants(self, time: float) -> Constants:
        if self._latest is None:
            self._latest = Constants(self._numbers(time), self._by_node(time))
        elif any(self._varies):
            by_node = self._by_node(time) if self._varies[1] else self._latest.by_node
            return Constants(self._numbers(time), by_node)
        return self._latest

    def _numbers(self, time: float) -> Array:
        with np.errstate(all="ignore"):
            return np.array([evaluate(part, {"t": time}) for part in self._parts[0]], dtype=float)

    def _by_node(self, time: float) -> Array:
        nodes, parts = self._quadrature, self._parts[1]
        values = np.empty((len(nodes.weights), len(parts)))
        with np.errstate(all="ignore"):
            for place, part in enumerate(parts):
                values[:, place : place + 1] = evaluate(part, {**nodes.points, "t": time})
        order = self.solution.line.order
        by_line = values.reshape(len(order), len(values) // len(order), len(parts))[order]
        return np.ascontiguousarray(by_line.swapaxes(0, 1))

    def _translated(self, tree: Tree) -> Program:
        if tree == "u":
            return "u"
        if "u" not in (names := names_in(tree)):
            parts = self._parts[by_node := not names <= {"t"}]
            parts.append(tree)
            return Given(by_node, len(parts) - 1)
        assert isinstance(tree, Call)
        if tree.name == "Pow" and tree.arguments[1] in (
            *range(-_HIGHEST_POWER, _HIGHEST_POWER + 1),
            0.5,
        ):
            return self._power(self._translated(tree.arguments[0]), tree.arguments[1])
        if tree.name not in formulas.OPERATIONS:
            raise NotImplementedError(tree.name)
        return Operation(tree.name, tuple(map(self._translated, tree.arguments)), tree.guards)

    def _power(self, base: Program, exponent: Any) -> Program:
        if exponent < 0:
            return Operation("Div", (self._translated(1.0), self._power(base, -exponent)))
        if exponent <= 1:
            return base if exponent == 1 else Operation("sqrt", (base,))
        square = Operation("square", (self._power(base, exponent // 2),))
        return Operation("Mult", (square, base)) if exponent % 2 else square


class Frozen(NamedTuple):
    """Each is empty unless the groups that start at this node, or the energies, need it."""

    coefficients: Array
    """Of g, in the basis of the energies."""
    values: Array


class Deferred(NamedTuple):
    """For taking g later, if the one kick that needs it comes before the state moves."""

    state: Array
    constants: Constants


class FusedNoise:
    """A group of few levels takes its kick from the cosine coefficients c of g, which the energies
    need too: v_j = Σ_ℓ √q_ℓ Δβ_ℓ (c_|j−ℓ| − c_{j+ℓ})."""

    def __init__(
        self,
        g: FusedFunction,
        quadrature: Quadrature,
        q: Array,
        groups: Sequence[Indices],
        energies: GroupEnergies,
        with_energies: bool,
    ) -> None:
        self._g, self._energies, self._with_energies = g, energies, with_energies
        self._J, self._levels = quadrature.J, [levels + 1 for levels in groups]
        self.rows: Sequence[Rows] = [slice(0, quadrature.J)] * len(groups)
        self._deviations = [np.sqrt(q[levels]) for levels in groups]
        self._direct = {
            group for group, levels in enumerate(groups) if self._is_direct(quadrature, len(levels))
        }
        self._quadrature, self._kicks = quadrature, dict[int, Route]()
        of_g = Split.of(energies.basis, quadrature) if with_energies or self._direct else None
        self._defers = of_g is None and len(groups) == 1
        self._freezes = {
            (is_analysed, keep): Route(
                g.solution, g.program, of_g if is_analysed else None, keeps=keep
            )
            for is_analysed, keep in product((False, True), repeat=2)
        }

    def freeze(
        self, time: float, state: Array, field: Array | None, groups: Sequence[int]
    ) -> Frozen | Deferred:
        if self._defers:
            return Deferred(state, self._g.constants(time))
        is_analysed = self._with_energies or not self._direct.isdisjoint(groups)
        route = self._freezes[is_analysed, not self._direct.issuperset(groups)]
        return Frozen(*route(state, self._g.constants(time)))

    def kick(self, frozen: Frozen | Deferred, group: int, increments: Array) -> Array:
        if isinstance(frozen, Deferred):
            return self._route_of_kick(group)(frozen.state, frozen.constants, increments)[0]
        if group not in self._direct:
            return self._route_of_kick(group)(frozen.values, NO_CONSTANTS, increments)[0]
        levels, deviations = self._levels[group], self._deviations[group]
        return forms.summed_differences(
            frozen.coefficients, levels, deviations, increments, self._J
        )

    def energies(self, mode_weights: Array) -> Energies:
        assert self._with_energies
        sums = self._energies.weighted(mode_weights)
        return lambda frozen, groups: [sums[group](frozen.coefficients) for group in groups]

    def _route_of_kick(self, group: int) -> Route:
        if group not in self._kicks:
            basis, solution = self._quadrature.levels(self._levels[group] - 1), self._g.solution
            levels = Split.of(basis, self._quadrature).scaled(self._deviations[group])
            kept = Split(Line.of_kept(solution.line.order), _same, _same)
            source, program = (solution, self._g.program) if self._defers else (kept, "u")
            self._kicks[group] = Route(source, program, solution, levels)
        return self._kicks[group]

    def _is_direct(self, quadrature: Quadrature, levels: int) -> bool:
        """Whether the sums cost less than the transforms that they save."""
        if not self._energies.has_differences:
            return False
        transform = quadrature.domain.transform_cost(len(quadrature.weights), self._J)
        return 2 * levels * self._J <= (transform if self._with_energies else transform / 8)


def _same(values: Array) -> Array:
    return values
