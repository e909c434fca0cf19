"""The swept parameters of a section, and the equation for each combination of their values."""

from collections.abc import Collection, Iterator
from itertools import product

import numpy as np

from spde_core.equation.equation import Equation
from spde_core.equation.fields.projection import is_local
from spde_core.equation.fields.values import DiscreteField, Values
from spde_core.equation.parameters import words_in
from spde_core.errors import InputError, suggestion
from spde_core.formulas.spelling import plain_text
from spde_core.running.case import Labels
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.sizes import Size
from spde_core.studies.columns import RESERVED_COLUMNS, parameter_label
from spde_core.studies.variations import Variations
from spde_core.studyfile.sections import EquationSection, StudyBase


def swept_equations(
    study: StudyBase, section: Variations, columns: Collection[str]
) -> Iterator[tuple[Labels, Equation]]:
    """Yield each combination of the swept parameters as labels, with its equation.

    `columns` are those of the section's results, which the labels must keep apart from.
    """
    swept = section.swept_parameters()
    given = study.equation.arguments()
    if "noise_matrix" in given and "noise" not in study.equation.model_fields_set:
        del given["noise"]
    other_keys = section.model_dump(exclude=set(section.model_extra or {}))
    used = words_in([given, other_keys])
    for name in swept:
        _require_parameter(name, plain_text(name) in used, section)
    for values in product(*map(dict.fromkeys, swept.values())):
        chosen = dict(zip(swept, values, strict=True))
        try:
            equation = Equation(**given | {"parameters": given["parameters"] | chosen})
        except InputError as error:
            if not chosen or not error.key.startswith("solution"):
                raise
            # A formula may solve the equation for some of the values, and not for others.
            values_in_words = ", ".join(f"{name} = {value:g}" for name, value in chosen.items())
            raise error.with_key(error.key, f"with {values_in_words}, ") from None
        if not equation.following_keys:  # otherwise `Method.problem` sees to it, for each scheme
            require_defined_at_start(equation)
        yield {parameter_label(name, columns): value for name, value in chosen.items()}, equation


def _require_parameter(name: str, is_used: bool, section: Variations) -> None:
    """Refuse a further key of a section that cannot be a parameter."""
    if not is_used and name in EquationSection.model_fields:
        message = f"to sweep it, write `{name}: p` there and list `p` here."
        raise InputError(name, message, code="key-of-the-equation")
    if not is_used:
        hint = suggestion(name, type(section).model_fields)
        message = f"unknown key, and no formula has this parameter. {hint}"
        raise InputError(name, message, code="unused-parameter")
    if name in RESERVED_COLUMNS:
        message = "a result column has this name. Rename the parameter."
        raise InputError(name, message, code="reserved-name")


def require_defined_at_start(equation: Equation) -> None:
    """Refuse log(u) at u = 0 and the like before any work starts."""
    one_mode = Size(1)
    for initial in equation.initials:
        initial.coefficients(one_mode)
    if not equation.domain.coordinates or equation.initial_deviations:
        return
    domain = equation.domain.spatial
    nodes = Quadrature(domain, domain.sample_rules(), one_mode)
    at_nodes = np.concatenate([initial.values(nodes.rules) for initial in equation.initials])
    for function in (equation.noise.forcing.g, equation.drift):
        values = Values(nodes, 0.0, at_nodes=at_nodes)
        # Only a space could give these, so they get distinct values that are nothing special.
        derivatives = (
            name
            for name in function.inputs
            if isinstance(name, DiscreteField) and not is_local(name)
        )
        values.update({name: 0.23 * 0.83**place for place, name in enumerate(derivatives)})
        if not all(np.isfinite(values.formula(term.tree)).all() for term in function.terms):
            raise InputError(
                function.key,
                "it is not finite at t = 0 and the initial value. Change either, or give it a "
                "value there with a guard, as in (t > 0)*t**-0.25 or (u > 0)*log(u).",
                code="not-finite-at-start",
            )
