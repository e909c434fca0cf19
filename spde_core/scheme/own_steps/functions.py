"""The functions at the nodes that an integrator's own step may ask for, made once for a problem."""

from functools import cached_property, partial
from typing import TYPE_CHECKING

from spde_core.arrays import MaybeComplex
from spde_core.equation.calculus import ito_correction
from spde_core.equation.fields.callables import by_component
from spde_core.equation.fields.projection import Projection
from spde_core.equation.fields.terms import Term
from spde_core.errors import InputError
from spde_core.spaces.nodes import PerQuadrature

if TYPE_CHECKING:
    from spde_core.scheme.problem import Problem


class StepFunctions:
    def __init__(self, problem: "Problem") -> None:
        noise, self._problem = problem.equation.noise, problem
        self._forcing, self.g = noise.forcing, self._projection(noise.forcing.g.terms)
        self.bases = PerQuadrature(partial(noise.bases, levels=problem.levels))

    @cached_property
    def eigenvalues(self) -> MaybeComplex | None:
        return self._problem.equation.operator.by_field(self._problem.space)

    @cached_property
    def slopes(self) -> list[Projection]:
        """The derivatives of g by each component."""
        return [
            self._projection(
                [own._replace(tree=by_component(own.tree, by)) for own in self.g.terms]
            )
            for by in range(self._problem.components)
        ]

    @cached_property
    def dg_du(self) -> Projection:
        """Of each field's g by that field, where that is all that there is to its derivative."""
        parts, terms = self._problem.equation.fields.parts, list[Term]()
        for by, slope in enumerate(self.slopes):
            if any(own.component // parts != by // parts for own in slope.terms) or (
                parts > 1 and not self._forcing.is_holomorphic
            ):
                problem = "g depends on other fields, or on a conjugate, so it has no `dg_du`."
                raise InputError("integrator", f"{problem} Use `step.dg(values)`.")
            terms += slope.terms * (by % parts == 0)
        return self._projection(terms)

    @cached_property
    def ito_correction(self) -> Projection:
        return self._projection(ito_correction(self._forcing, self._problem.intensities))

    def _projection(self, terms: list[Term]) -> Projection:
        return Projection(terms, self._problem.space, self._problem.components)
