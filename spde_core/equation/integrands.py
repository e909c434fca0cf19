"""An equation's functions as a quadrature sees them. Each is surveyed once, for all schemes."""

from functools import cached_property, partial

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.equation.fields.function import FieldFunction
from spde_core.equation.functions import PointFunction
from spde_core.equation.initial import InitialValue
from spde_core.equation.linear.operator import Operator
from spde_core.equation.noise.base import Noise
from spde_core.formulas.trees import Call, evaluate
from spde_core.spaces.domains.base import NodeOptions
from spde_core.spaces.integrands import Integrand, Integrands, RuleRequest, require_integrable
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.fine_features import merged_panels
from spde_core.spaces.quadrature.region import Region
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.quadrature.survey import Survey, stand_ins
from spde_core.spaces.sizes import Size

_SHIFT_OF_THE_TYPICAL_STATE, _SHARE_OF_THE_END_TIME = 0.31, 0.54
_SAMPLED_LEVELS = 24


class EquationIntegrands(Integrands):
    """The noise with its modes, and the drift. The `initial` value gives them a typical state."""

    def __init__(
        self,
        operator: Operator,
        noise: Noise,
        drift: FieldFunction,
        initial: InitialValue,
        end_time: float,
        options: NodeOptions,
    ) -> None:
        self._operator, self._noise, self._drift = operator, noise, drift
        self._initial, self._end_time, self._options = initial, end_time, options
        self._surveys: dict[PointFunction, Survey | None] = {}
        self._latest_sample: tuple[Size | None, Indices, Array] = None, np.arange(0), np.empty(0)

    def request(self, L: Size, nodes: int | None, strict: bool) -> RuleRequest:
        """Return a scheme's request for a rule. `nodes` is the user's `quadrature`."""
        return RuleRequest(self, L, self._options._replace(requested=nodes), strict)

    def as_functions(self, J: Size, L: Size) -> list[Integrand]:
        integrands = [self._integrand(g, 2) for g in _with_unmasked(self._noises_in_space)]
        integrands += [self._integrand(mode, 1) for mode in self._noise.formulas(L)]
        for f in _with_unmasked(self._drift.scalar_surrogates):
            integrands.append(self._integrand(f, 1)._replace(source_weights=self.source_weights(J)))
        return integrands

    def typical_values(self, nodes: Quadrature) -> list[Array]:
        """Evaluate g and f beside ξ, since at ξ itself they may happen to vanish."""
        u = self._initial.values(nodes.rules) + _SHIFT_OF_THE_TYPICAL_STATE
        points, time = {**nodes.points, **stand_ins(u)}, _SHARE_OF_THE_END_TIME * self._end_time
        functions = self._noises_in_space + self._drift.scalar_surrogates
        return [np.broadcast_to(function(points, time, u), u.shape) for function in functions]

    def sampled_modes(self, L: Size, nodes: Quadrature) -> Array:
        return self._noise.matrix(nodes, self._sampled_levels(L)[0])

    def sampled_variances(self, L: Size) -> Array:
        return self._sampled_levels(L)[1]

    def _sampled_levels(self, L: Size) -> tuple[Indices, Array]:
        """Split the levels into blocks, and return the last level and the variance of each."""
        size, levels, variances = self._latest_sample
        if size != L:
            evenly = np.linspace(1, L.count, _SAMPLED_LEVELS)
            geometrically = np.geomspace(1, L.count, _SAMPLED_LEVELS)
            ends = np.unique(np.round([evenly, geometrically]).astype(np.intp))
            levels = self._noise.modes(L)[ends - 1]
            variances = np.add.reduceat(self._noise.variances(L), np.append(0, ends[:-1]))
            self._latest_sample = L, levels, variances
        return levels, variances

    def source_weights(self, size: Size) -> Array:
        """Estimate the square of how much of a steady source each mode holds at the end time."""
        stiffness = 1 + abs(self._operator.or_laplacian.eigenvalues(size)) * self._end_time
        return np.asarray((stiffness.min() / stiffness) ** 2)

    @property
    def _noises_in_space(self) -> list[PointFunction]:
        forcing = self._noise.forcing
        noises = [forcing.scalar] if forcing.scalar else forcing.g.scalar_surrogates
        return [g for g in noises if not g.depends_on_time_alone]

    def _integrand(self, function: PointFunction, eigenfunctions: int) -> Integrand:
        """Survey a function that is integrated against a product of so many eigenfunctions."""
        if function not in self._surveys:
            region = self._operator.domain.spatial.region.with_time(self._end_time)
            survey = None if function.tree is None else function.survey(region, eigenfunctions)
            self._surveys[function] = survey
        return Integrand(function.key, function, self._surveys[function])

    # --- For the exact values of additive noise

    @cached_property
    def noise_in_time(self) -> Survey:
        """The survey of g, in time and in any coordinates that it has."""
        return self._noise.g.survey(self._region_of_noise, 0).integrable(self._noise.g.key)

    @cached_property
    def squared_noise_in_time(self) -> Survey:
        assert self._noise.g.tree is not None
        square = Call("square", (self._noise.g.tree,))
        return Survey(partial(evaluate, square), square, self._region_of_noise, 0)

    def accurate_rules(self, J: Size, L: Size) -> Rules:
        """Return panels that follow g and the noise's modes, whatever they cost."""
        modes = [self._integrand(mode, 1) for mode in self._noise.formulas(L)]
        require_integrable(modes)
        surveys = [self.noise_in_time, *(mode.survey for mode in modes if mode.survey)]
        domain = self._operator.domain.spatial
        return domain.panel_rules(merged_panels(domain.axes, surveys), J, L)

    @property
    def _region_of_noise(self) -> Region:
        region = Region({}) if self._noise.is_diagonal else self._operator.domain.spatial.region
        return region.with_time(self._end_time)


def _with_unmasked(functions: list[PointFunction]) -> list[PointFunction]:
    return functions + [function.unmasked for function in functions if function.unmasked]
