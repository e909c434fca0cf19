"""The means of the regularity terms with no sampling, for g = a(t, x) + b(t, x)·u.

A kick is uncorrelated with the state that it joins and with every other kick, so the mean and
the covariance of X obey a closed recursion. For diagonal g the variances are enough.
"""

from collections.abc import Callable

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.equation.linear.base import Modes
from spde_core.errors import NoExactValueError
from spde_core.exact.parts import part_problems, scalar_parts, shares_modes_between_unlike_fields
from spde_core.observers.failures import require_finite
from spde_core.observers.regularity import losses
from spde_core.scheme.memory import require_memory
from spde_core.scheme.problem import Problem
from spde_core.scheme.requirements import require_defined_at_nodes, require_theorem
from spde_core.spaces.costs import transform_cost

_KickRates = Callable[[int], Array]
"""From a group to the second moment of its kick for each unit of step length."""


def why_not_exact(equation: Equation) -> str | None:
    """Return the reason why the means of the terms have no closed form, if there is one."""
    parts = scalar_parts(equation)
    if motions := equation.noise.forcing.g.motions:
        return f"the noise depends on {motions[0]}"
    if parts is None and not equation.operator.keeps_components_apart:
        return "the linear part is complex, couples the fields or turns sines into cosines"
    if parts is None and equation.operator.conditions.has_data:
        return "several components have a boundary with values or fluxes"
    if shares_modes_between_unlike_fields(equation):
        return "a shared noise drives fields whose boundary conditions differ"
    if parts is None and equation.noise.forcing.scalar is None:
        return (
            "the noise is neither additive and pointwise, nor a + b*u in each field's own value "
            "with a real b and a real Wiener process"
        )
    if parts is None or not all(
        part.noise.is_pointwise and part.noise.g.is_affine for part in parts
    ):
        if equation.initial_deviations:
            return "the noise depends on u and the initial value is random"
        return "the noise is not a formula of the form a(t, x) + b(t, x)*u"
    if equation.has_drift and not equation.noise.is_additive:
        if equation.operator.conditions.has_data:
            return "the noise depends on u and the equation has values or fluxes on its boundary"
        if equation.drift.is_zero:
            return "the noise depends on u and the equation is Stratonovich's"
        return "the noise depends on u and the equation has a drift"
    return None


def exact_cost(problem: Problem) -> float:
    """Estimate how many multiply-adds `exact_terms` takes."""
    return sum(map(_cost, part_problems(problem)))


def exact_bytes(problem: Problem) -> int:
    return max(map(_bytes, part_problems(problem)))


def _cost(problem: Problem) -> float:
    scheme = problem.scheme
    if problem.noise.is_diagonal:
        return 200.0 * problem.space.rows * scheme.grid_steps
    change_of_basis = 0 if problem.rows_are_modes else 4.0 * problem.space.rows**3
    return sum(
        steps * (min(_route_costs(problem, len(levels))) + change_of_basis)
        for levels, steps in zip(scheme.groups, scheme.group_steps, strict=True)
    )


def _bytes(problem: Problem) -> int:
    if problem.noise.is_diagonal:
        return 0
    rows = problem.space.rows
    return 8 * (
        rows**2 * (4 + len(problem.scheme.groups)) + problem.nodes.count * (rows + problem.scheme.L)
    )


def exact_terms(problem: Problem, iotas: Array) -> Array:
    """Return the means of `regularity.TERMS` as (term, ι); `solution_lhs` ignores any drift."""
    require_theorem(problem)
    if reason := why_not_exact(problem.equation):
        raise NoExactValueError(
            "noise",
            f"there is no exact value, since {reason}. Sample paths.",
            code="no-exact-value",
        )
    return np.asarray(sum(_terms(part, iotas) for part in part_problems(problem)))


def _terms(problem: Problem, iotas: Array) -> Array:
    require_defined_at_nodes(problem)
    moments = _Variances(problem) if problem.noise.is_diagonal else _Covariances(problem)
    eigenvalues, mean = (
        problem.linear.eigenvalues,
        _modes(problem).coordinates(problem.initial.mean[:, None])[:, 0],
    )
    second = moments.zero
    lhs, dissipated, of_mean, injected, lost = np.zeros((5, len(eigenvalues)))
    held: dict[int, Array] = {}
    with np.errstate(all="ignore"):
        for factors, loss in zip(problem.factors(), losses(problem), strict=True):
            merged, z = factors.merged, eigenvalues * factors.merged.length
            rates = moments.kick_rates(merged.start, mean, second)
            for span in merged.starting:
                held[span.group] = span.length * rates(span.group)
            mean, second = factors.propagator * mean, moments.scaled(second, factors.propagator)
            for index, entry in enumerate(factors.entries):
                kick = held.pop(entry.span.group)
                injected += moments.variances(kick)
                if entry.lost is not None:
                    lost += entry.lost * moments.variances(kick)
                if loss.on_entry:
                    dissipated += loss.on_entry[index] * moments.variances(kick)
                second = second + moments.scaled(kick, entry.gain)
            lhs += z * moments.variances(second)
            dissipated += loss.of_state * moments.variances(second)
            of_mean += z * mean**2
        by_mode = [lhs, injected, moments.variances(second), dissipated, lost, lhs + of_mean]
        by_iota = problem.linear.norm_weights(iotas)
        terms = np.array([[weights @ term for weights in by_iota] for term in by_mode])
    require_finite(terms)
    return terms


def _modes(problem: Problem) -> Modes:
    """Return the eigenvectors of A, in which all moments are kept."""
    assert problem.linear.modes is not None
    return problem.linear.modes


class _Variances:
    """The second moments of Y for diagonal noise, as a variance for each mode."""

    def __init__(self, problem: Problem) -> None:
        self._g = problem.equation.noise.g
        J = problem.space.rows
        self._by_group = np.zeros((len(problem.scheme.groups), J))
        reached = problem.noise.row_of_level >= 0
        places = problem.scheme.group_of_level[reached], problem.noise.row_of_level[reached]
        self._by_group[places] = problem.noise.variances[reached]
        if not problem.rows_are_modes:
            self._by_group = self._by_group @ _modes(problem).coordinates(np.eye(J)).T ** 2
        self.zero: Array = np.zeros(self._by_group.shape[1])

    def kick_rates(self, time: float, mean: Array, second: Array) -> _KickRates:
        squared = self._g.at_times(time) ** 2
        return lambda group: np.asarray(squared * self._by_group[group])

    def scaled(self, second: Array, factors: Array) -> Array:
        return second * factors**2

    def variances(self, second: Array) -> Array:
        return second


class _Covariances:
    """The second moments of Y for any affine g, as a matrix."""

    def __init__(self, problem: Problem) -> None:
        require_memory(problem, exact_bytes(problem))
        self._problem, self._quadrature = problem, problem.nodes.quadrature
        self.zero: Array = np.zeros((len(problem.linear.eigenvalues),) * 2)
        self._modes = _modes(problem)
        self._levels = [
            problem.equation.noise.matrix(self._quadrature, problem.scheme.levels[levels])
            * np.sqrt(problem.noise.variances[levels])
            for levels in problem.scheme.groups
        ]

    def kick_rates(self, time: float, mean: Array, second: Array) -> _KickRates:
        g, points = self._problem.equation.noise.g, self._quadrature.points
        solution = self._quadrature.solution
        mean = self._modes.state(mean[:, None])[:, 0]
        second = self._on_both_sides(self._modes.state, second)
        field = solution.synthesise(mean[:, None])
        mean_g = g(points, time, field)
        slope = g(points, time, np.ones_like(field)) - g(points, time, np.zeros_like(field))
        # b(x)·Cov(u(x), X_j) as (node, mode)
        spread = slope * solution.synthesise(second) if slope.any() else None

        def rates(group: int) -> Array:
            levels = self._levels[group]
            of_mean = solution.analyse(mean_g * levels)
            total: Array = of_mean @ of_mean.T
            if spread is not None:
                by_nodes, by_levels = _route_costs(self._problem, levels.shape[1])
                route = self._through_nodes if by_nodes < by_levels else self._through_levels
                total = total + route(levels, slope, spread)
            return self._on_both_sides(self._modes.coordinates, total)

        return rates

    def _on_both_sides(self, change: Callable[[Array], Array], covariance: Array) -> Array:
        """Take a covariance to other coordinates."""
        if self._problem.rows_are_modes:
            return covariance
        return change(np.ascontiguousarray(change(covariance).T))

    def _through_levels(self, levels: Array, slope: Array, spread: Array) -> Array:
        """Return Σ_ℓ T_ℓ C T_ℓᵀ, where T_ℓ multiplies by √q_ℓ b h_ℓ and projects."""
        solution = self._quadrature.solution
        total = np.zeros((self._quadrature.rows,) * 2)
        for level in levels.T[:, :, None]:
            half = np.ascontiguousarray(solution.analyse(level * spread).T)
            total += solution.analyse(level * slope * solution.synthesise(half))
        return total

    def _through_nodes(self, levels: Array, slope: Array, spread: Array) -> Array:
        """Return Σ_ℓ T_ℓ C T_ℓᵀ by projecting Cov(g(x), g(y)) · Σ_ℓ q_ℓ h_ℓ(x) h_ℓ(y)."""
        solution, nodes = self._quadrature.solution, len(levels)
        half, modes = np.empty((self._quadrature.rows, nodes)), self._quadrature.solution_matrix
        for first in range(0, nodes, 256):
            part = slice(first, first + 256)
            kernel = (spread @ (slope[part] * modes[part]).T) * (levels @ levels[part].T)
            half[:, part] = solution.analyse(kernel)
        return solution.analyse(half.T.copy())

    def scaled(self, second: Array, factors: Array) -> Array:
        return second * np.outer(factors, factors)

    def variances(self, second: Array) -> Array:
        return second.diagonal()


def _route_costs(problem: Problem, levels: int) -> tuple[float, float]:
    """Estimate the multiply-adds of a kick's covariance through the nodes, and the levels."""
    J, nodes = problem.space.rows, problem.nodes.count
    transform = transform_cost(problem.space, nodes) + 20 * nodes
    if "u" not in problem.equation.noise.g.names:
        return ((transform + J * J) * levels,) * 2
    return nodes * (nodes * (J + levels) + transform), 3 * J * levels * transform
