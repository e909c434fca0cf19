"""How a space answers a request for a rule.

It takes the domain's standard rule, unless the user's functions defeat that. Then it takes Gauss
panels that follow their jumps and peaks. Finite elements choose a rule for each cell instead.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from spde_core import conventions
from spde_core.arrays import Array
from spde_core.spaces.domains.base import Basis, Domain, NodeOptions, SpatialDomain
from spde_core.spaces.integrands import AtNodes, Datum, Integrand, RuleRequest, require_integrable
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.fine_features import cutting_planes, has_thin_slice, merged_panels
from spde_core.spaces.quadrature.panels import Panels
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.quadrature.survey import STAND_INS_FOR_U, Survey, stand_ins
from spde_core.spaces.rule_errors import (
    ACCURACY,
    NOTABLE_ERROR,
    Trial,
    largest_by_key,
    missed_mass,
    random_signs,
    relative_difference,
)
from spde_core.spaces.sizes import Size, side_by_side

_NODES_TO_CHECK_A_CALLABLE = {1: 2048, 2: 192, 3: 64}
_ADVISED_GROWTH = {1: 8, 2: 3, 3: 2}


class ChosenRule(ABC):
    """A space's answer to a `RuleRequest`. It does its trials only when it is first used."""

    @property
    @abstractmethod
    def rules(self) -> Rules: ...

    @abstractmethod
    def finer_rules(self) -> Rules:
        """Return a rule against which the error of `rules` shows."""

    @property
    @abstractmethod
    def node_count(self) -> int:
        """The number of nodes, found without making them where that is possible."""

    @property
    @abstractmethod
    def advised_count(self) -> int:
        """The value of `quadrature` to advise if this rule is not accurate enough."""

    @property
    @abstractmethod
    def unresolved(self) -> dict[str, float]:
        """By key, the errors of the functions that no affordable rule follows."""


class Integration:
    """The quadrature of one space. By default its rules are products of the domain's rules."""

    def __init__(self, domain: Domain, size: Size) -> None:
        self._domain, self._size = domain, size
        self._chosen: dict[RuleRequest, ChosenRule] = {}

    @property
    def _grid(self) -> SpatialDomain:
        return self._domain.spatial

    @property
    def sample_points(self) -> Rules | None:
        """The points at which the scheme takes f and g, or None if it integrates them.

        The error of sampling is part of such a scheme, and falls with its order.
        """
        return None

    def rule_for(self, request: RuleRequest) -> ChosenRule:
        """Return the rule for a request, and keep it for all schemes that ask the same."""
        if request not in self._chosen:
            self._chosen[request] = self.choose(request)
        return self._chosen[request]

    def choose(self, request: RuleRequest) -> ChosenRule:
        """Return the rule for a request, for a caller that keeps it itself."""
        integrands = request.integrands.as_functions(self._size, request.L)
        require_integrable(integrands)
        return ProductRule(
            self._grid, integrands, self._size, request.L, request.options, request.strict
        )

    def share_choices_with(self, other: "Integration") -> None:
        """Keep one record of rules with a space that has the same functions in other rows."""
        self._chosen = other._chosen

    def standard_count(self, L: Size, options: NodeOptions) -> int:
        """Count the nodes of the standard rule. Planning asks this of every case."""
        return math.prod(self._grid.node_counts(self._size, L, options))

    def projection_error(self, datum: Datum) -> float:
        """Estimate the relative error of `Space.project`."""
        return datum.error(self._size)

    def missed_features(self, integrands: Sequence[Integrand]) -> dict[str, float]:
        """Return by key the errors of the space's fixed rules, which a request does not change.

        Those are its sample points, and the rules of its matrices.
        """
        return {}

    def missed_between(
        self, nodes: Quadrature, integrands: Sequence[Integrand]
    ) -> dict[str, float]:
        """Return by key the errors of the features that fall between some nodes."""
        mean_spacing = (nodes.weights.sum() / nodes.count) ** (1 / self._domain.dimension)
        # A rule needs several nodes within a feature.
        return self._missed_by(nodes.rules, 4 * mean_spacing, integrands)

    def _missed_by(
        self, rules: Rules, spacing: float, integrands: Sequence[Integrand]
    ) -> dict[str, float]:
        """Measure the functions that have a feature narrower than the spacing.

        Unlike any other error of a rule, theirs need not change when it is refined.
        """
        domain, errors = self._grid, []
        for integrand in integrands:
            if integrand.survey is None:
                continue
            planes = cutting_planes([integrand.survey], domain.region, spacing)
            if has_thin_slice(planes, domain.region, spacing):
                resolving_rules = self._resolving_rules(integrand.survey, planes)
                error = missed_mass(integrand, domain, rules, resolving_rules)
                if error > NOTABLE_ERROR:
                    errors.append((integrand.key, error))
        return largest_by_key(errors)

    def _resolving_rules(self, survey: Survey, planes: list[Array]) -> Rules:
        """Return a rule for one function that is smooth between the planes, whatever it costs."""
        return self._grid.panel_rules(merged_panels(self._grid.axes, [survey]), Size(1), None)


@dataclass(frozen=True)
class ProductRule(ChosenRule):
    """A domain's standard rule if trials show that it suffices, and otherwise Gauss panels."""

    domain: SpatialDomain
    integrands: Sequence[Integrand]
    J: Size
    L: Size
    options: NodeOptions
    strict: bool = False

    @property
    def is_standard(self) -> bool:
        return self._panels is None

    @cached_property
    def rules(self) -> Rules:
        if self._panels is None:
            return self.domain.rules(self.J, self.L, self.options)
        return self.domain.panel_rules(self._panels, self.J, self.L, self._growth)

    @property
    def node_count(self) -> int:
        if self.is_standard:
            return math.prod(self.domain.node_counts(self.J, self.L, self.options))
        return math.prod(len(rule.nodes) for rule in self.rules)

    @property
    def advised_count(self) -> int:
        """A multiple of ten, since a power of two would select the midpoint rule."""
        count = self.domain.nodes_per_direction(self.rules)
        return 10 * (1 + _ADVISED_GROWTH[len(self.rules)] * count // 10)

    def finer_rules(self) -> Rules:
        count, dimension = self.domain.nodes_per_direction(self.rules), len(self.rules)
        growth = 1.3 if dimension == 3 else 1 + min(1, 512 / count)
        if self._panels is not None:
            return self.domain.panel_rules(self._panels, self.J, self.L, growth * self._growth)
        least = round(growth * count) + 4
        if any(integrand.survey is None for integrand in self.integrands):
            least = max(least, _NODES_TO_CHECK_A_CALLABLE[dimension])
        options = self.options._replace(requested=least)
        return self.domain.finer_rules(self.rules, self.J, self.L, options)

    @cached_property
    def unresolved(self) -> dict[str, float]:
        if self._panels is None or max(axis.error for axis in self._panels) < ACCURACY / 10:
            return {}
        return self._differences(self.rules, self.finer_rules(), self.J, self.L)

    @cached_property
    def _growth(self) -> float:
        """The factor that brings the panels up to the requested number of nodes."""
        unscaled = self.domain.panel_rules(self._panels or [], self.J, self.L)
        return max(1.0, (self.options.requested or 0) / self.domain.nodes_per_direction(unscaled))

    @cached_property
    def _varying_in_space(self) -> list[Integrand]:
        return [
            integrand
            for integrand in self.integrands
            if integrand.survey and set(integrand.survey.axes) & set(self.domain.axes)
        ]

    @cached_property
    def _panels(self) -> list[Panels] | None:
        """The panels along each axis, or None if the standard rule does as well as they do."""
        surveys = [integrand.survey for integrand in self._varying_in_space if integrand.survey]
        if not surveys:
            return None
        panels = merged_panels(self.domain.axes, surveys)
        is_strict = self.strict and any(survey.has_edges(self.domain.axes) for survey in surveys)
        tolerance = conventions.STRICT_PANEL_TOLERANCE if is_strict else conventions.PANEL_TOLERANCE
        for J, L, options in self._sizes_to_try():
            standard = self.domain.rules(J, L, options)
            better = self.domain.panel_rules(panels, J, L)
            if max(self._differences(standard, better, J, L).values()) <= tolerance:
                return None
        return panels

    def _sizes_to_try(self) -> Iterator[tuple[Size, Size, NodeOptions]]:
        """Start with few modes. They are quick to try, and more modes only bring more nodes."""
        unrequested = self.options._replace(requested=None)
        first = _few_modes(self.J), _few_modes(self.L), unrequested
        yield first
        for J, L, options in dict.fromkeys(
            [(self.J, self.L, unrequested), (self.J, self.L, self.options)]
        ):
            if (J, L, options) == first:
                continue
            nodes = math.prod(self.domain.node_counts(J, L, options))
            if J.sides and nodes > conventions.MOST_NODES_OF_A_TRY:
                return
            yield J, L, options

    def _differences(self, rules: Rules, better: Rules, J: Size, L: Size) -> dict[str, float]:
        """Compare two rules on each function that varies in space, for J and L modes."""
        nodes, better_nodes = Quadrature(self.domain, rules, J), Quadrature(self.domain, better, J)
        rows = np.searchsorted(self.domain.modes(self.J), self.domain.modes(J))
        # On many nodes, a single draw of signs averages itself.
        columns = 1 if J.sides and nodes.count > 2**16 else conventions.COLUMNS_OF_A_TRIAL
        differences = []
        for integrand in self._varying_in_space:
            for trials, weights in _trials(integrand, J, L, columns):
                norm = np.ones((1, J.count)) if weights is None else weights[None, rows]
                difference = relative_difference(trials, nodes, better_nodes, norm)
                differences.append((integrand.key, difference))
        return largest_by_key(differences)


def _few_modes(size: Size) -> Size:
    if size.sides:
        most = conventions.MODES_PER_SIDE_OF_A_FIRST_TRY[len(size.sides)]
        return side_by_side(partial(min, most), size)
    return size.at_most(conventions.MODES_OF_A_FIRST_TRY)


def _trials(
    integrand: Integrand, J: Size, L: Size, columns: int
) -> Iterator[tuple[list[Trial], Array | None]]:
    """Yield trials with the weights of their modes. They hold u constant, to try only x."""
    function, weights, times = integrand.function, integrand.source_weights, integrand.times
    is_source = weights is not None
    if is_source:
        at_zero = partial(_at_constants, function, np.zeros(1), False)
        yield [Trial(at_zero, time, np.zeros((J.count, 1))) for time in times], weights
    # What a source gains from u acts on the solution's modes as g does on those of the noise.
    multiplier = partial(_at_constants, function, np.resize(STAND_INS_FOR_U, columns), is_source)
    state, levels = np.zeros((J.count, columns)), J if is_source else L
    trials = []
    for seed, time in enumerate(times):
        signs = random_signs(levels.count, columns, seed)
        trials.append(Trial(multiplier, time, state, signs, modes=partial(_first_modes, levels)))
    yield trials, None


def _first_modes(size: Size, nodes: Quadrature) -> Basis:
    return nodes.basis(nodes.domain.modes(size))


def _at_constants(
    function: AtNodes, constants: Array, less_source: bool, points: Points, time: float, u: Array
) -> Array:
    """Evaluate a function at u plus a constant for each column, perhaps less its value at u."""
    shifted = u + constants
    values = function({**points, **stand_ins(shifted)}, time, shifted)
    if not less_source:
        return values
    source = function({**points, **stand_ins(u)}, time, u)
    return np.asarray(values - np.nan_to_num(source, posinf=0, neginf=0))
