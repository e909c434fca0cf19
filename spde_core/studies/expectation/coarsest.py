"""The default sizes of level 0.

Levels that are all blind to a feature agree with each other, and would pass for converged. So
level 1 must already see most of the initial value, the drift and the noise.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from spde_core.arrays import Array, padded
from spde_core.conventions import power_of_two
from spde_core.equation.calculus import ITO
from spde_core.equation.equation import Equation
from spde_core.equation.fields.callables import partial_derivative
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.integrators import DEFAULT, why_no_conversion
from spde_core.scheme.integrators.base import phi_1
from spde_core.scheme.integrators.midpoint import Midpoint
from spde_core.scheme.problem import Problem
from spde_core.spaces.costs import unknowns
from spde_core.spaces.meshes.domain import sample_size
from spde_core.spaces.registry import SPACE_OF_A_MESH
from spde_core.spaces.rule_errors import random_signs
from spde_core.spaces.sizes import Size
from spde_core.studies.control import functions_in_time

_SEEN = 0.9
"""The share of a function's energy that level 1 must resolve."""
_PROBED_MODES = 512
_PROBED_TIMES = 2039
"""A prime, so that no whole frequency hides between them."""
_SHARES_OF_THE_TIME = (0.13, 0.54, 0.91)
_LEAST_STEPS, _MOST_STEPS_FOR_DECAY = 4, 256


class Probe:
    """The equation's functions near its initial value, on many modes."""

    def __init__(self, equation: Equation) -> None:
        J = min(_PROBED_MODES, equation.domain.mode_count or _PROBED_MODES)
        self._equation = equation
        # It takes no step, and so only needs an integrator that takes the equation.
        integrator = Midpoint() if why_no_conversion(equation, ITO) else DEFAULT
        steps = [1] * min(J, equation.noise.most_levels or J)
        scheme = Discretisation(J, steps, integrator=integrator)
        operator = equation.operator
        are_unlike_and_coupled = not (
            operator.conditions.are_alike or operator.keeps_components_apart
        )
        if equation.domain.needs_a_mesh or operator.is_named_by_a_mesh or are_unlike_and_coupled:
            size = sample_size(equation.domain)
            scheme = Discretisation(size, 1, integrator=integrator, spatial=SPACE_OF_A_MESH)
        self._problem = Problem(equation, scheme, wants_modes=True)
        # Not ξ alone, at which the functions may happen to vanish.
        self._state = np.repeat(self._problem.initial.mean[:, None], 8, axis=1)
        moved_rows = slice(1 if self._problem.space.matrices is None else None)
        for block in self._problem.spaces.split(self._state):
            block[moved_rows] += np.linspace(-0.7, 0.7, 8)

    def modes_seen(self) -> int:
        """Return how many modes hold most of the initial value, of the noise and of the drift."""
        if self._problem.space.matrices:  # then the first mesh is fine already
            return 1
        spaces = self._problem.spaces
        # Steady data were released with their rows counted as modes, which a seed's paths keep.
        has_data_in_time = self._problem.boundary_data is not None
        ends = [unknowns(space) if has_data_in_time else None for space in spaces.by_component]
        with np.errstate(all="ignore"):
            return max(
                _enough_terms(by_mode[:end])
                for by_row in self._energies_by_row()
                for by_mode, end in zip(spaces.split(by_row), ends, strict=True)
            )

    def steps(self, is_tamed: bool) -> int:
        """Return steps that resolve the slowest mode, a stiff drift and any waves in time."""
        end = self._equation.end_time
        slowest = min(self._slowest_rate() * end, _MOST_STEPS_FOR_DECAY)
        with np.errstate(all="ignore"):
            stiffness = 0 if is_tamed else 2 * end * self._steepest_drift()
            waves = list(map(self._waves_in_time, functions_in_time(self._problem, self._state)))
        return power_of_two(math.ceil(max(_LEAST_STEPS, slowest, min(stiffness, 2**14), *waves)))

    def _slowest_rate(self) -> float:
        """Return the rate at which the first mode decays or oscillates."""
        operator = self._equation.operator
        if operator.has_eigenvalues:  # on a mesh, the bounding box's is near enough
            return abs(float(operator.eigenvalues(Size(1))[0]))
        return float(abs(self._problem.linear.spectrum).min())

    def _decay_rates(self) -> Array:
        """Return how fast each row decays, which for a dense A is taken from its diagonal."""
        problem, linear = self._problem, self._problem.linear
        if not problem.equation.operator.is_assembled_on(problem.spaces):
            return linear.decay_rates
        return linear.apply(linear.factor(np.positive, 1.0), np.eye(problem.spaces.rows)).diagonal()

    def _energies_by_row(self) -> Iterator[Array]:
        """Yield what the initial value, the noise and the drift each add to the rows' squares."""
        problem, equation = self._problem, self._equation
        kept = phi_1(2 * np.maximum(self._decay_rates(), 0) * equation.end_time)
        yield kept * problem.initial.mean**2
        yield kept * problem.initial.deviations**2
        signs = random_signs(len(problem.noise.draw_variances), 8, 0)
        for time in equation.end_time * np.array(_SHARES_OF_THE_TIME):
            kicks = problem.noise.kick(
                problem.noise.freeze(problem.values(time, self._state), [0]), 0, signs.copy()
            )
            yield kept * padded((kicks**2).mean(axis=1), len(kept))
            if not problem.drift.is_zero:
                drift = problem.drift.summed(
                    problem.values(time, self._state), lambda _term, _nodes, f: np.nan_to_num(f)
                )
                yield kept**2 * (drift**2).mean(axis=1)

    def _steepest_drift(self) -> float:
        """Return about the largest −∂f/∂u near the initial value."""
        time, steepest = self._equation.end_time * _SHARES_OF_THE_TIME[1], 0.0
        for term in self._problem.drift.terms:
            if term.is_pointwise:
                slopes = self._problem.values(time, self._state).formula(
                    partial_derivative(term.tree, term.component)
                )
                # Not the very steepest, which a root such as sqrt(|u|) makes as large as one likes.
                steepest = max(steepest, float(np.quantile(-slopes, 0.98)))
        return steepest

    def _waves_in_time(self, function: Callable[[Array], Array]) -> int:
        """Return how many frequencies in time hold most of a function."""
        times = self._equation.end_time * (np.arange(_PROBED_TIMES) + 0.5) / _PROBED_TIMES
        values = np.nan_to_num(function(times))
        return _enough_terms((abs(np.fft.rfft(values, axis=0)) ** 2).sum(axis=1))


def _enough_terms(energies: Array) -> int:
    """Return how many of the first terms hold most of the sum."""
    sums = np.cumsum(np.nan_to_num(energies, posinf=0))
    return 1 + int(np.searchsorted(sums, _SEEN * sums[-1]))
