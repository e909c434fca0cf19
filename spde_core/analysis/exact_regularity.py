"""The means of the regularity terms with no sampling, for g = a(t, x) + b(t, x)·u.

A kick is uncorrelated with the state that it joins and with every other kick, so the mean and
the covariance of X obey a closed recursion. For diagonal g the variances are enough.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spde_core.analysis.failures import require_finite
from spde_core.analysis.regularity import losses
from spde_core.arrays import Array
from spde_core.errors import NoExactValueError
from spde_core.model.equation import Equation
from spde_core.scheme.problem import Problem

_KickRates = Callable[[int], Array]
"""For a group, the second moment of its kick for each unit of step length."""


def why_not_exact(equation: Equation) -> str | None:
    if equation.noise_matrix is not None or not equation.noise.is_affine:
        return "the noise is not a formula of the form a(t, x) + b(t, x)*u"
    if equation.has_drift and "u" in equation.noise.names:
        return "the noise depends on u and the equation has a drift"
    return None


def exact_cost(problem: Problem) -> float:
    """About how many multiply-adds `exact_terms` takes."""
    scheme = problem.scheme
    if problem.equation.is_diagonal:
        return 200.0 * scheme.J * scheme.grid_steps
    return sum(
        steps * min(_route_costs(problem, len(levels)))
        for levels, steps in zip(scheme.groups, scheme.group_steps, strict=True)
    )


def exact_terms(problem: Problem, iotas: Array) -> Array:
    """The means of `regularity.TERMS` as (term, ι); `solution_lhs` ignores any drift."""
    if reason := why_not_exact(problem.equation):
        raise NoExactValueError("noise", f"there is no exact value, since {reason}. Sample paths.")
    problem.require_defined_at_nodes()
    moments = _Variances(problem) if problem.equation.is_diagonal else _Covariances(problem)
    eigenvalues, mean = problem.eigenvalues, problem.initial
    second = moments.zero
    lhs, dissipated, of_mean, injected, lost = np.zeros((5, len(eigenvalues)))
    held: dict[int, Array] = {}
    with np.errstate(all="ignore"):
        for (tick, factors, entries, _), loss in zip(problem.moves(), losses(problem), strict=True):
            rates = moments.kick_rates(tick.start, mean, second)
            for span in tick.starting:
                held[span.group] = span.length * rates(span.group)
            mean, second = factors.propagator * mean, moments.scaled(second, factors.propagator)
            for index, entry in enumerate(entries):
                kick = held.pop(entry.span.group)
                injected += moments.variances(kick)
                if entry.lost is not None:
                    lost += entry.lost * moments.variances(kick)
                if loss.on_entry:
                    dissipated += loss.on_entry[index] * moments.variances(kick)
                second = second + moments.scaled(kick, entry.gain)
            lhs += factors.z * moments.variances(second)
            dissipated += loss.of_state * moments.variances(second)
            of_mean += factors.z * mean**2
        by_mode = [lhs, injected, moments.variances(second), dissipated, lost, lhs + of_mean]
        terms = np.array([[w @ term for w in problem.mode_weights(iotas)] for term in by_mode])
    require_finite(terms)
    return terms


class _Variances:
    def __init__(self, problem: Problem) -> None:
        self._g = problem.equation.noise
        J = problem.scheme.J
        self.zero: Array = np.zeros(J)
        self._by_group = np.zeros((len(problem.scheme.groups), J))
        for row, levels in zip(self._by_group, problem.scheme.groups, strict=True):
            row[levels[levels < J]] = problem.variances[levels[levels < J]]

    def kick_rates(self, time: float, mean: Array, second: Array) -> _KickRates:
        squared = self._g.at_times(time) ** 2
        return lambda group: np.asarray(squared * self._by_group[group])

    def scaled(self, second: Array, factors: Array) -> Array:
        return second * factors**2

    def variances(self, second: Array) -> Array:
        return second


class _Covariances:
    def __init__(self, problem: Problem) -> None:
        problem.require_memory(8 * problem.scheme.J**2 * (4 + len(problem.scheme.groups)))
        self._problem, self._quadrature = problem, problem.quadrature
        self.zero: Array = np.zeros((problem.scheme.J,) * 2)
        self._levels = [
            self._quadrature.level_matrix(levels) * np.sqrt(problem.variances[levels])
            for levels in problem.scheme.groups
        ]

    @cached_property
    def _modes(self) -> Array:
        return self._quadrature.matrix(np.arange(self._quadrature.J))

    def kick_rates(self, time: float, mean: Array, second: Array) -> _KickRates:
        g, points = self._problem.equation.noise, self._quadrature.points
        solution = self._quadrature.solution
        field = solution.synthesise(mean[:, None])
        mean_g = g(points, time, field)
        slope = g(points, time, np.ones_like(field)) - g(points, time, np.zeros_like(field))
        # b(x)·Cov(u(x), X_j) as (node, mode)
        spread = slope * solution.synthesise(second) if slope.any() else None

        def rates(group: int) -> Array:
            levels = self._levels[group]
            of_mean = solution.analyse(mean_g * levels)
            total: Array = of_mean @ of_mean.T
            if spread is None:
                return total
            by_nodes, by_levels = _route_costs(self._problem, levels.shape[1])
            route = self._through_nodes if by_nodes < by_levels else self._through_levels
            return total + route(levels, slope, spread)

        return rates

    def _through_levels(self, levels: Array, slope: Array, spread: Array) -> Array:
        """Σ_ℓ T_ℓ C T_ℓᵀ, where T_ℓ multiplies by √q_ℓ b h_ℓ and projects."""
        solution = self._quadrature.solution
        total = self.zero.copy()
        for level in levels.T[:, :, None]:
            half = np.ascontiguousarray(solution.analyse(level * spread).T)
            total += solution.analyse(level * slope * solution.synthesise(half))
        return total

    def _through_nodes(self, levels: Array, slope: Array, spread: Array) -> Array:
        """The same sum, as the projection of Cov(g(x), g(y)) · Σ_ℓ q_ℓ h_ℓ(x) h_ℓ(y)."""
        solution, nodes = self._quadrature.solution, len(levels)
        half = np.empty((self._quadrature.J, nodes))
        for first in range(0, nodes, 256):
            part = slice(first, first + 256)
            kernel = (spread @ (slope[part] * self._modes[part]).T) * (levels @ levels[part].T)
            half[:, part] = solution.analyse(kernel)
        return solution.analyse(half.T.copy())

    def scaled(self, second: Array, factors: Array) -> Array:
        return second * np.outer(factors, factors)

    def variances(self, second: Array) -> Array:
        return second.diagonal()


def _route_costs(problem: Problem, levels: int) -> tuple[float, float]:
    """Multiply-adds for one kick's covariance through the nodes, and through the levels."""
    J, nodes = problem.scheme.J, problem.nodes
    transform = problem.equation.space.transform_cost(nodes, J) + 20 * nodes
    if "u" not in problem.equation.noise.names:
        return ((transform + J * J) * levels,) * 2
    return nodes * (nodes * (J + levels) + transform), 3 * J * levels * transform
