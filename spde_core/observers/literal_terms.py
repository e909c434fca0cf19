"""The regularity terms but RHS, from their definitions by norms. They need no modes."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.linear.base import Kick, Norms
from spde_core.observers.higher_moments import HigherTerms
from spde_core.scheme.problem import Problem


class LiteralTerms:
    """The sums of the terms over the steps, with a stochastic convolution of its own."""

    def __init__(
        self, problem: Problem, norms: Norms, paths: int, higher: HigherTerms | None
    ) -> None:
        self._linear, self._norms, self._higher = problem.linear, norms, higher
        self.convolution = np.zeros((problem.spaces.rows, paths))
        self._sums = np.zeros((4, *norms.products(self.convolution, self.convolution).shape))
        integrator = problem.scheme.linear_integrator
        self._dissipation = (
            integrator.dissipation(np.ones(1)) is not None and integrator.dissipation
        )

    def see(
        self,
        length: float,
        propagator: Array,
        kicks: Iterable[tuple[Kick, Array]],
        state: Array,
    ) -> None:
        """Add a merged step. A kick comes with the product of the propagators while it waited."""
        apply, products = self._linear.apply, self._norms.products
        lhs, dissipated, lost, solution = self._sums
        before, after = self.convolution, apply(propagator, self.convolution)
        taken = products(before - after, before + after)
        for kick, wait in kicks:
            values = kick.on_all(len(after))
            waited, entered = apply(wait, values), apply(kick.gain, values)
            lost += products(values - waited, values + waited)
            taken += products(waited - entered, waited + entered)
            after = after + entered
        z = self._linear.factor(np.positive, length)
        lhs += (gained := products(after, apply(z, after)))
        solution += products(state, apply(z, state))
        if self._dissipation:
            closed_form = self._linear.factor(cast(Any, self._dissipation), length)
            dissipated += products(after, apply(closed_form, after))
        else:
            dissipated += taken - 2 * gained
        self.convolution = after
        if self._higher:
            self._higher.see(length, self._norms.squares(after), self._norms.total(gained) / length)

    def terms(self, rhs: Array) -> Array:
        """Return `regularity.TERMS` and any higher ones as (path, term, ι), given RHS."""
        lhs, dissipated, lost, solution = map(self._norms.total, self._sums)
        terminal = self._norms.squares(self.convolution)
        terms = np.array([lhs, rhs, terminal, dissipated, lost, solution]).transpose(2, 0, 1)
        return np.hstack([terms, self._higher.terms()]) if self._higher else terms
