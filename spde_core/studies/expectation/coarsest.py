"""The default sizes of level 0.

Levels that are all blind to a feature agree with each other, and would pass for converged. So
level 1 must already see most of the initial value, the drift and the noise.
"""

import math
from collections.abc import Iterator

import numpy as np

from spde_core.arrays import Array, padded
from spde_core.conventions import power_of_two
from spde_core.equation.calculus import ITO
from spde_core.equation.equation import Equation
from spde_core.equation.fields.callables import partial_derivative
from spde_core.equation.functions import PointFunction
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.integrators import DEFAULT, why_no_conversion
from spde_core.scheme.integrators.base import phi_1
from spde_core.scheme.integrators.midpoint import Midpoint
from spde_core.scheme.problem import Problem
from spde_core.spaces.meshes.domain import sample_size
from spde_core.spaces.registry import SPACE_OF_A_MESH
from spde_core.spaces.rule_errors import random_signs
from spde_core.spaces.sizes import Size

_SEEN = 0.9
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
        if equation.domain.needs_a_mesh:
            size = sample_size(equation.domain)
            scheme = Discretisation(size, 1, integrator=integrator, spatial=SPACE_OF_A_MESH)
        self._problem = Problem(equation, scheme, wants_modes=True)
        # Not ξ alone, at which the functions may happen to vanish.
        self._state = np.repeat(self._problem.initial.mean[:, None], 8, axis=1)
        has_modes = self._problem.space.matrices is None
        self._state[:: self._problem.space.rows if has_modes else 1] += np.linspace(-0.7, 0.7, 8)

    def modes_seen(self) -> int:
        if self._problem.space.matrices:  # then the first mesh is fine already
            return 1
        with np.errstate(all="ignore"):
            by_mode = (
                own.reshape(self._problem.spaces.components, -1) for own in self._energies_by_row()
            )
            return max(_enough_terms(own) for components in by_mode for own in components)

    def steps(self, is_tamed: bool) -> int:
        equation, end = self._equation, self._equation.end_time
        slowest = min(self._slowest_rate() * end, _MOST_STEPS_FOR_DECAY)
        with np.errstate(all="ignore"):
            stiffness = 0 if is_tamed else 2 * end * self._steepest_drift()
            waves = [
                self._waves_in_time(own)
                for function in (equation.noise.forcing.g, equation.drift)
                for own in function.scalar_surrogates
            ]
        return power_of_two(math.ceil(max(_LEAST_STEPS, slowest, min(stiffness, 2**14), *waves)))

    def _slowest_rate(self) -> float:
        """Of the first mode's decay, or of its oscillation."""
        operator = self._equation.operator
        if operator.has_eigenvalues:  # on a mesh, the bounding box's is near enough
            return abs(float(operator.eigenvalues(Size(1))[0]))
        return float(abs(self._problem.linear.spectrum).min())

    def _energies_by_row(self) -> Iterator[Array]:
        problem, equation = self._problem, self._equation
        kept = phi_1(2 * np.maximum(problem.linear.decay_rates, 0) * equation.end_time)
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
        time, steepest = self._equation.end_time * _SHARES_OF_THE_TIME[1], 0.0
        for term in self._problem.drift.terms:
            if term.is_pointwise:
                slopes = self._problem.values(time, self._state).formula(
                    partial_derivative(term.tree, term.component)
                )
                # Not the very steepest, which a root such as sqrt(|u|) makes as large as one likes.
                steepest = max(steepest, float(np.quantile(-slopes, 0.98)))
        return steepest

    def _waves_in_time(self, function: PointFunction) -> int:
        if "t" not in function.names:
            return 0
        times = self._equation.end_time * (np.arange(_PROBED_TIMES) + 0.5) / _PROBED_TIMES
        if function.depends_on_time_alone:
            values = function.at_times(times)[:, None]
        else:
            nodes = self._problem.nodes.quadrature
            field = self._problem.values(0.0, self._state).of_component(0)
            some = np.linspace(0, len(field) - 1, 23).astype(int)
            points = {
                k: x[some] for k, x in nodes.points_with(function.slopes, self._state).items()
            }
            values = np.array([function(points, time, field[some])[:, -1] for time in times])
        return _enough_terms((abs(np.fft.rfft(np.nan_to_num(values), axis=0)) ** 2).sum(axis=1))


def _enough_terms(energies: Array) -> int:
    sums = np.cumsum(np.nan_to_num(energies, posinf=0))
    return 1 + int(np.searchsorted(sums, _SEEN * sums[-1]))
