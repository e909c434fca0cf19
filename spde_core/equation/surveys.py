"""What an equation's functions need of a quadrature. It is found once, for all of its schemes."""

from collections.abc import Iterator
from functools import cache, cached_property, partial

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.equation.fields.function import FieldFunction
from spde_core.equation.functions import PointFunction
from spde_core.equation.initial import InitialValue
from spde_core.equation.linear.operator import Operator
from spde_core.equation.noise.base import Noise
from spde_core.formulas.trees import Call, evaluate
from spde_core.spaces.base import Space
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.region import Region
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.quadrature.survey import Survey, stand_ins
from spde_core.spaces.rule_choice import (
    Choice,
    Demands,
    Integrand,
    RuleChoice,
    merged_panels,
    require_integrable,
)
from spde_core.spaces.sizes import Size

_AWAY_FROM_THE_START, _SHARE_OF_THE_TIME, _SAMPLED_LEVELS = 0.31, 0.54, 24


class Surveys:
    def __init__(self, operator: Operator, noise: Noise, drift: FieldFunction, end_time: float):
        self._operator, self._noise, self._drift, self._end_time = operator, noise, drift, end_time
        self._of_functions: dict[PointFunction, Survey | None] = {}
        self._choices: dict[object, Choice] = {}

    def __getstate__(self) -> dict[str, object]:
        """Other choices hold a mesh, which a worker makes more quickly than it could be sent."""
        kept = {key: own for key, own in self._choices.items() if isinstance(own, RuleChoice)}
        return vars(self) | {"_choices": kept}

    def rule_choice(
        self, space: Space, L: Size, requested: int | None, strict: bool, initial: InitialValue
    ) -> Choice:
        """`strict` is for schemes that are compared across J or L."""
        key = space.name, space.resolution, L, requested, strict
        if key not in self._choices:
            sampled = cache(partial(self._sampled_levels, L))
            demands = Demands(
                *(L, requested, strict),
                integrands=partial(self.integrands, space, L),
                functions=partial(self._functions, initial),
                modes=lambda nodes: self._noise.matrix(nodes, sampled()[0]),
                mode_shares=lambda: sampled()[1],
            )
            self._choices[key] = space.rule_choice(demands)
        return self._choices[key]

    @property
    def _noises(self) -> list[PointFunction]:
        forcing = self._noise.forcing
        noises = [forcing.scalar] if forcing.scalar else forcing.g.stand_ins
        return [g for g in noises if not g.depends_on_time_alone]

    def integrands(self, space: Space, L: Size) -> list[Integrand]:
        """List the noise, some of its modes and the drift, as functions of t, x and one u."""
        weights = partial(self.source_weights, space.size)
        integrands = [self._integrand(g, 2) for g in _with_unmasked(self._noises)]
        integrands += [self._integrand(mode, 1) for mode in self._noise.formulas(L)]
        drifts = _with_unmasked(self._drift.stand_ins)
        return integrands + [self._integrand(f, 1, weights()) for f in drifts]

    def _functions(self, initial: InitialValue, nodes: Quadrature) -> Iterator[Array]:
        """Not at ξ itself, where they may happen to vanish."""
        u = initial.values(nodes.rules) + _AWAY_FROM_THE_START
        points, time = {**nodes.points, **stand_ins(u)}, _SHARE_OF_THE_TIME * self._end_time
        for function in (*self._noises, *self._drift.stand_ins):
            yield np.broadcast_to(function(points, time, u), u.shape)

    def _sampled_levels(self, L: Size) -> tuple[Indices, Array]:
        """The last of each of some blocks, with the block's variance."""
        steps = np.linspace(1, L.count, _SAMPLED_LEVELS), np.geomspace(1, L.count, _SAMPLED_LEVELS)
        ends = np.unique(np.round(steps).astype(np.intp))
        sums = np.add.reduceat(self._noise.variances(L), np.append(0, ends[:-1]))
        return self._noise.modes(L)[ends - 1], sums

    def source_weights(self, size: Size) -> Array:
        """The squares of about how much of a steady source each mode holds at the end time."""
        stiffness = 1 + abs(self._operator.or_laplacian.eigenvalues(size)) * self._end_time
        return np.asarray((stiffness.min() / stiffness) ** 2)

    @cached_property
    def noise_in_time(self) -> Survey:
        """For additive noise."""
        return self._noise.g.survey(self._region_of_noise, 0).integrable(self._noise.g.key)

    @cached_property
    def squared_noise_in_time(self) -> Survey:
        assert self._noise.g.tree is not None
        square = Call("square", (self._noise.g.tree,))
        return Survey(partial(evaluate, square), square, self._region_of_noise, 0)

    def accurate_rules(self, J: Size, L: Size) -> Rules:
        """For additive noise: panels that follow g and the noise's modes, whatever they cost."""
        domain, modes = self._operator.domain.spatial, self._noise.formulas(L)
        require_integrable(of_modes := [self._integrand(mode, 1) for mode in modes])
        surveys = [self.noise_in_time, *(mode.survey for mode in of_modes)]
        return domain.panel_rules(merged_panels(domain.axes, [*filter(None, surveys)]), J, L)

    @property
    def _region_of_noise(self) -> Region:
        region = Region({}) if self._noise.is_diagonal else self._operator.domain.spatial.region
        return region.with_time(self._end_time)

    def _integrand(
        self, function: PointFunction, eigenfunctions: int, weights: Array | None = None
    ) -> Integrand:
        if function not in self._of_functions:
            region = self._operator.domain.spatial.region.with_time(self._end_time)
            survey = None if function.tree is None else function.survey(region, eigenfunctions)
            self._of_functions[function] = survey
        return Integrand(function.key, function, self._of_functions[function], weights)


def _with_unmasked(functions: list[PointFunction]) -> list[PointFunction]:
    return functions + [function.unmasked for function in functions if function.unmasked]
