"""The equation's operators read a second time, with no compiled kernel, for the replay."""

from functools import cached_property

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.model.domains.base import Basis
from spde_core.model.domains.transforms import DenseBasis
from spde_core.model.functions import PointFunction
from spde_core.model.resolution.survey import SLOPES
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import own_step

_MODES_TRIED = 24


class _Leading:
    """The first modes of a larger basis."""

    def __init__(self, basis: Basis, count: int, modes: int) -> None:
        self._basis, self._count, self._modes = basis, count, modes

    def synthesise(self, coefficients: Array) -> Array:
        if self._count == self._modes:
            return self._basis.synthesise(coefficients)
        padded = np.zeros((self._modes, coefficients.shape[1]))
        padded[: self._count] = coefficients
        return self._basis.synthesise(padded)

    def analyse(self, values: Array) -> Array:
        return self._basis.analyse(values)[: self._count]


class LiteralOperators:
    """Each result comes with the size of what was summed for it, which sets its rounding."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._equation, self._J = problem, problem.equation, problem.scheme.J
        self.modes = max(self._J, problem.scheme.L)

    def noise(self, time: float, state: Array, wiener: Array, nudge: float) -> tuple[Array, Array]:
        """P_J B(t, X) w, for X and w given by their coefficients."""
        if self._equation.is_diagonal:
            return self._equation.noise.at_times(time) * wiener[: self._J], np.zeros(1)
        if matrix := self._equation.noise_matrix:
            terms = (
                matrix(time, state.T * (1 + nudge)) * wiener[: self._problem.scheme.L].T[:, None]
            )
            return terms.sum(axis=2).T, abs(terms).max(axis=(1, 2))
        g = self._at_nodes(self._equation.noise, time, state, nudge)
        return self._projected(g * self._levels.synthesise(wiener))

    def drift(self, time: float, state: Array, nudge: float) -> tuple[Array, Array]:
        return self._projected(self._at_nodes(self._equation.drift, time, state, nudge))

    def own_step(
        self, span: tuple[float, float], state: Array, wiener: Array, nudge: float
    ) -> Array:
        """The step of an integrator that is not linear, on these transforms."""
        bases = _Leading(self._basis, self._J, self.modes), self._levels
        return own_step(self._problem, bases, span, state * (1 + nudge), wiener, compiled={})

    def g(self, time: float, state: Array, nudge: float) -> Array:
        if self._equation.is_diagonal:
            return self._equation.noise.at_times(time)
        if matrix := self._equation.noise_matrix:
            return np.asarray(matrix(time, state.T * (1 + nudge))[0], dtype=float)
        return self._at_nodes(self._equation.noise, time, state, nudge)

    def energy(self, g: Array, levels: Indices, mode_weights: Array) -> tuple[Array, Array]:
        """Σ_ℓ q_ℓ ‖P_J B h_ℓ‖²_ι for each ι, from one path's g."""
        q = self._problem.variances
        if self._equation.is_diagonal:
            own = levels[levels < self._J]
            return g**2 * mode_weights[:, own] @ q[own], np.zeros(1)
        if self._equation.noise_matrix:
            return mode_weights @ (g[:, levels] ** 2 @ q[levels]), np.zeros(1)
        by_mode, size = np.zeros(self._J), 0.0
        for some in np.array_split(levels, 1 + len(levels) * len(g) // 2**21):
            units = np.zeros((self.modes, len(some)))
            units[some, np.arange(len(some))] = np.sqrt(q[some])
            images, sizes = self._projected(g * self._levels.synthesise(units))
            by_mode, size = by_mode + (images**2).sum(axis=1), size + (sizes**2).sum()
        return mode_weights @ by_mode, size * mode_weights.max(axis=1)

    def basis_misfit(self) -> float:
        """These transforms against the eigenfunctions' formula, for some of the modes."""
        if not self._problem.uses_points:
            return 0.0
        nodes = self._problem.quadrature
        count = max(2, min(_MODES_TRIED, 2**22 // len(nodes.weights)))
        some = np.unique(np.linspace(0, self.modes - 1, count).round().astype(np.intp))
        values = nodes.domain.eigenfunctions(nodes.points, some)
        units = (np.arange(self.modes)[:, None] == some).astype(float)
        gram = (
            values.T @ (nodes.weights[:, None] * values) / nodes.domain.squared_norms(some)[:, None]
        )
        return max(
            float(abs(self._basis.synthesise(units) - values).max() / abs(values).max()),
            float(abs(self._basis.analyse(values)[some] - gram).max()),
            *(self._slope_misfit(name, some[some < self._J]) for name in self._equation.slopes),
        )

    def _slope_misfit(self, name: str, modes: Indices) -> float:
        nodes = self._problem.quadrature
        slopes = nodes.domain.eigenfunction_slopes(nodes.points, modes, SLOPES[name])
        ours = nodes.slope(name).synthesise((np.arange(self._J)[:, None] == modes).astype(float))
        return float(
            abs(ours - slopes).max()
            / (abs(slopes).max() + 1e-4 / min(nodes.domain.region.ends.values()))
        )

    @cached_property
    def _basis(self) -> Basis:
        nodes = self._problem.quadrature
        return nodes.domain.plain_basis(nodes.rules, np.arange(self.modes))

    @cached_property
    def _levels(self) -> Basis:
        nodes, L = self._problem.quadrature, self._problem.scheme.L
        if not nodes.noise_modes:
            return self._basis
        values = nodes.noise_modes.values(nodes.rules, np.arange(L))
        return DenseBasis(np.pad(values, ((0, 0), (0, self.modes - L))), nodes.weights)

    def _at_nodes(self, function: PointFunction, time: float, state: Array, nudge: float) -> Array:
        u = _Leading(self._basis, self._J, self.modes).synthesise(state)
        if nudge:
            u += nudge * abs(u).max(axis=0)
        points = self._problem.quadrature.points_with(function.slopes, state * (1 + nudge))
        return function(points, time, u)

    def _projected(self, values: Array) -> tuple[Array, Array]:
        weights = self._problem.quadrature.weights
        return self._basis.analyse(values)[: self._J], np.sqrt(weights @ values**2)
