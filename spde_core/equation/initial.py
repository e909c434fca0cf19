"""The initial value. It is integrated once, and so can have many nodes."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from spde_core import conventions, limits
from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.fields.function import formula_in_space
from spde_core.equation.fields.layout import Fields
from spde_core.equation.functions import PointFunction, cartesian, require_arguments
from spde_core.equation.linear.operator import MODE_VARIABLES, Operator
from spde_core.errors import InputError
from spde_core.formulas.expression import Parameters
from spde_core.formulas.sequences import ModeSequence, is_list
from spde_core.spaces.domains.base import STANDARD_NODES, Domain, SpatialDomain
from spde_core.spaces.quadrature.panels import Effort, Panels
from spde_core.spaces.quadrature.rules import Rules, node_weights
from spde_core.spaces.quadrature.survey import Survey
from spde_core.spaces.sizes import Size
from spde_core.usercode.failures import call_users_code

_GROWTH = 1.5
_RESOLVED = 1e-9
"""Panels that estimate their own error below this need no check against other rules."""
_CHECKED_MODES = 64


class InitialValue:
    """ξ for one real component, as a `function` or as a `sequence` of coefficients."""

    is_deviation = False
    """True if its coefficients are the standard deviations of those of a random field."""

    def __init__(self, source: object, operator: Operator, named: Parameters) -> None:
        self._operator, coordinates = operator, operator.domain.coordinates
        self.is_function = bool(coordinates) and not (
            is_list(source) or isinstance(source, ModeSequence)
        )
        self.function: PointFunction | None = None
        self.sequence: ModeSequence | None = None
        if self.is_function:
            self.function = PointFunction("initial", source, coordinates, named, dynamic=False)
        elif isinstance(source, ModeSequence):
            self.sequence = source
        else:
            self.sequence = ModeSequence("initial", source, MODE_VARIABLES, named)
        self._latest: tuple[Size | None, Array] = None, np.empty(0)

    def identity(self) -> object:
        return next(part.identity() for part in (self.function, self.sequence) if part)

    def coefficients(self, size: Size) -> Array:
        """Return ⟨ξ, h_j⟩ for the modes of a size."""
        if self.sequence:
            return self._operator.sequence_values(self.sequence, size)
        if not self.is_integrated:
            return np.zeros(size.count)
        latest_size, coefficients = self._latest  # read once, since threads share an equation
        if latest_size != size:
            coefficients = self._coefficients_by(self.rules(size), size)
            self._latest = size, coefficients
        return coefficients.copy()

    @property
    def is_integrated(self) -> bool:
        return self.function is not None and not self.function.is_zero

    def error(self, size: Size) -> float:
        """Estimate the relative error of `coefficients`, against other rules where in doubt."""
        estimate = max(axis.error for axis in self._panels)
        if estimate < _RESOLVED:
            return estimate
        coefficients = self.coefficients(size)
        # It takes two other rules, since at a jump the errors of two rules can agree by chance.
        others = (self._coefficients_by(self.rules(size, growth), size) for growth in (1.1, 1.3))
        scale = max(float(np.linalg.norm(coefficients)), 1e-4 * self.squared_norm(size) ** 0.5)
        return max(float(np.linalg.norm(coefficients - other)) for other in others) / (scale or 1)

    def squared_norm(self, size: Size) -> float:
        """Return ‖ξ‖², by the rule for the coefficients of a size."""
        rules = self.rules(size)
        return float(node_weights(rules) @ self.values(rules)[:, 0] ** 2)

    def rules(self, size: Size, growth: float = _GROWTH) -> Rules:
        """Return a rule that is fine enough for ξ times the modes of a size."""
        if self._domain.needs_a_mesh:  # a formula may be undefined in the rest of its bounding box
            return self._domain.sample_rules()
        if self.sequence:
            return self._domain.rules(size, Size(self.sequence.length or 1), STANDARD_NODES)
        return self._domain.panel_rules(self._panels, size, None, growth=growth)

    @property
    def _domain(self) -> SpatialDomain:
        return self._operator.domain.spatial

    @cached_property
    def survey(self) -> Survey | None:
        """The function's jumps and peaks, or None if ξ is given by its coefficients."""
        return self.function.survey(self._domain.region, 1) if self.function else None

    @cached_property
    def _panels(self) -> list[Panels]:
        assert self.survey
        survey = self.survey.integrable("initial")
        effort = Effort(*conventions.INITIAL_PANEL_BUDGETS[self._domain.dimension])
        return [survey.panels(axis, effort) for axis in self._domain.axes]

    def _coefficients_by(self, rules: Rules, size: Size) -> Array:
        return self._domain.project(rules, self.values(rules), size)

    def values(self, rules: Rules) -> Array:
        """Evaluate ξ as (node, 1)."""
        if self.function is None:
            modes = np.arange((self.sequence and self.sequence.length) or 1)
            coefficients = self.coefficients(Size(len(modes)))[:, None]
            return self._domain.basis(rules, modes, plain=True).synthesise(coefficients)
        values = self.function(self._domain.points(rules))
        if not np.isfinite(values).all():
            raise InputError(
                "initial",
                "it is not finite on the whole domain. Change it, or switch that part off with "
                "a guard, as in (x > 0.5)*sqrt(x - 0.5).",
                code="not-finite",
            )
        return values


def initial_values(
    source: object, fields: Fields, operator: Operator, named: Parameters
) -> list[InitialValue]:
    """Read `initial`, and return the value of each real component."""
    sources, coordinates, parts = list[object](), operator.domain.coordinates, range(fields.parts)
    for key, typed in fields.each("initial", source):
        if callable(typed):
            require_arguments(key, typed, "x", "x" if len(coordinates) == 1 else "x[0]*x[1]")
            if fields.is_complex:
                sources += [partial(_part, typed, part) for part in parts]
            else:
                sources.append(typed)
        elif is_list(typed):
            numbers = [formula_in_space(key, entry, (), named)[1] for entry in typed]
            sources += [[float(number[part]({})) for number in numbers] for part in parts]
        elif coordinates:
            sources += formula_in_space(key, typed, coordinates, named)[1][: fields.parts]
        else:  # on a bare spectrum, a real formula for the coefficients
            sources += [typed, 0][: fields.parts]
    return [
        InitialValue(of_component, operator.with_conditions_of(component // fields.parts), named)
        for component, of_component in enumerate(sources)
    ]


def _part(function: Callable[[Array], Any], part: int, x: Array) -> MaybeComplex:
    return (np.imag if part else np.real)(np.asarray(call_users_code(function, x)))


def gives_complex_values(source: object, domain: Domain) -> bool:
    """Tell whether a callable among the initial values gives complex numbers."""
    given = source.values() if isinstance(source, Mapping) else [source]
    if not domain.coordinates:
        return False
    for function in filter(callable, given):
        points = domain.spatial.points(domain.spatial.sample_rules())
        with suppress(Exception), np.errstate(all="ignore"):  # its first real use reports a slip
            if np.asarray(function(cartesian(points, (len(points["x"]),)))).dtype.kind == "c":
                return True
    return False


def initial_deviations(
    source: object, fields: Fields, is_circular: bool, operator: Operator, named: Parameters
) -> dict[int, InitialValue]:
    """Read `initial_covariance`, and return the standard deviations of each random component.

    A circular complex field shares its variance between its two parts.
    """
    key, parts, by_component = "initial_covariance", 2 if is_circular else 1, {}
    if isinstance(source, Mapping):
        by_field = fields.each(key, source, None)
    else:
        by_field = [(key, source)] * len(fields.names)
    for field, (key_of_field, typed) in enumerate(by_field):
        if typed is None:
            continue
        variances = ModeSequence(key_of_field, typed, MODE_VARIABLES, named)
        count = min(variances.length or _CHECKED_MODES, operator.domain.mode_count or limits.MODES)
        of_field = operator.with_conditions_of(field)
        of_field.variances(variances, Size(count))  # refuses a negative one
        for part in range(parts):
            deviations = InitialValue(variances.roots(1 / parts), of_field, named)
            deviations.is_deviation = True
            by_component[field * fields.parts + part] = deviations
    return by_component
