"""The keys of a `convergence:` section, and the columns of its tables."""

import re
from collections.abc import Container, Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, WrapValidator, model_validator

from spde_core.errors import InputError, suggestion
from spde_core.observers.functionals import SQUARED_NORM
from spde_core.observers.peaks import ON_REQUEST
from spde_core.statistics.estimate import Estimate, error_column, estimate_columns
from spde_core.studies.columns import (
    METHOD_COLUMNS,
    METHOD_LABELS,
    RUN_COLUMNS,
    SIZE_COLUMNS,
    Column,
    Table,
)
from spde_core.studies.precision import PRECISION_COLUMNS
from spde_core.studies.variations import Variations
from spde_core.studyfile import values as kinds
from spde_core.studyfile.sections import LOWER_CASE, Section

MISSING_SIZE = "the key is missing. Add it, or give `cost` in its place."
ERRORS = ("final", "integrated", "weak")
_HIGHEST_EXPONENT = 32


def errors_in(table: Container[str]) -> list[str]:
    """Return the errors that a table or a row has."""
    return [error for error in (*ERRORS, *ON_REQUEST) if error in table]


def local_order_column(error: str) -> str:
    """Return the column of an error's slope from the resolution before."""
    return f"{error}_local_order"


def read_local_order(row: Any, error: str) -> Estimate:
    """Return a row's local order of an error, whose interval is widened as the error's is."""
    order = Estimate.read(row, local_order_column(error))
    return Estimate.normal(order.value, order.standard_error, Estimate.read(row, error).widening)


def _columns_of_error(error: str) -> tuple[str, ...]:
    """Return an error's columns. The widening is last, since it came with a later release."""
    *with_interval, widening = estimate_columns(error)
    local = local_order_column(error)
    return *with_interval, local, error_column(local), f"{local}_cost", widening


_CONVERGENCE: tuple[Column, ...] = (
    *(*METHOD_COLUMNS, "refined", ("degree",), ("cells",), *SIZE_COLUMNS, "n", "method", "paths"),
    *("cost", "merged_steps", "cpu_seconds"),
    *(column for error in ERRORS for column in _columns_of_error(error)[:-1]),
    *("reference_J", "reference_L", "reference_n", "tail_accuracy", "case"),
    *(_columns_of_error(error)[-1] for error in ERRORS),
    *("final_limit", "longest_step", "cpu_seconds_se", "expected_order", "reference_integrator"),
    *("final_reference_error", "integrated_reference_error", "quadrature_error"),
    *("exact_misfit", "exact_verdict", "limit_verdict", *RUN_COLUMNS, "alarms", "notes"),
    *estimate_columns("value"),
    *map(_columns_of_error, ON_REQUEST),
    PRECISION_COLUMNS,
    ("reference_J_sides",),
    ("reference_L_sides",),
    ("omitted_variance",),
    ("reference_refinements",),
    "reference",
)
_ORDERS = (
    *(*METHOD_COLUMNS, "error", "against", "resolutions"),
    *("order", "order_se", "order_low", "order_high", "notes", "order_widening", "reference_bias"),
)
TABLES = {
    "convergence": Table(_CONVERGENCE, index=(*METHOD_LABELS, "resolution")),
    "orders": Table(_ORDERS, index=(*METHOD_LABELS, "error", "against")),
}


_Axis = Literal["n", "J", "L", "degree", "h", "dt", "cost", "merged_steps", "cpu"]


def _known_error(name: str) -> str:
    plain = re.sub(r"[ -]", "_", name.strip().lower())
    if plain not in (*ERRORS, *ON_REQUEST):
        raise InputError(
            "", f"'{name}' is unknown. {suggestion(plain, ON_REQUEST)}", code="unknown"
        )
    return plain


class ReferenceSection(Section):
    """The finer scheme of a Monte Carlo study."""

    J: kinds.Modes | None = None
    refinements: kinds.Refinements | None = None
    L: kinds.Modes | None = None
    n: kinds.Steps | None = None
    integrator: kinds.OneIntegrator | None = None


def _word_or_sizes(given: object, _: object) -> "str | ReferenceSection":
    if isinstance(given, Mapping):
        return ReferenceSection.model_validate(given)
    if (word := str(given).strip().lower()) not in ("next", "solution"):
        message = f"{given!r} is unknown. Use next, solution, or sizes such as {{n: 4096}}."
        raise InputError("", message, code="unknown")
    return word


def _finite(given: object) -> object:
    if str(given).strip().lower().lstrip("+.") in ("inf", "infinity", "∞"):
        message = "it must be finite. For the maximum norm, give `errors: final_max`."
        raise InputError("", message, code="not-finite")
    return given


def _exponent(value: float) -> float:
    if not 1 <= value <= _HIGHEST_EXPONENT:
        cause = f"{value:g} is not between 1 and {_HIGHEST_EXPONENT}."
        remedy = "Give such a number, or `errors: final_max` for the maximum norm."
        raise InputError("", f"{cause} {remedy}", code="out-of-range")
    return value


class ConvergenceSection(Variations):
    """Lists of J, L and n advance together. Each may be a formula, and may differ by schedule or
    by integrator."""

    J: kinds.FormulasBySchedule | None = None
    degree: kinds.Degrees | None = None
    """On the sphere, the highest degrees of the harmonics, in place of J."""
    L: kinds.FormulasBySchedule = ["J"]
    n: kinds.FormulasBySchedule | None = None
    cost: kinds.FormulasBySchedule | None = None
    """Budgets of Brownian increments, in place of n, J and L."""
    error: Annotated[Literal["final", "integrated"], LOWER_CASE] = "final"
    """The error that `cost` makes least, and by which the summary compares the series."""
    errors: Annotated[
        list[Annotated[str, AfterValidator(_known_error)]],
        *kinds.one_or_more((*ON_REQUEST, *ERRORS)),
    ] = []
    """Further errors: largest, pathwise, final_max, largest_max or pathwise_max. The report
    opens with the first."""
    sobolev: kinds.NumberByField | None = None
    """The order s of the errors' norm: a number, or one for each field that counts."""
    lebesgue: Annotated[kinds.Number, BeforeValidator(_finite), AfterValidator(_exponent)] = 2.0
    """The exponent q of the errors' norm L^q in space."""
    moment: kinds.Moments | None = None
    """Each strong error is the p-th root of its p-th moment. The default is 2."""
    method: Annotated[Literal["auto", "exact", "monte-carlo"], LOWER_CASE] = "auto"
    tail: kinds.Truth = True
    """Whether exact errors include the modes past J."""
    reference: Annotated[
        Literal["next", "solution"] | ReferenceSection | None, WrapValidator(_word_or_sizes)
    ] = None
    """next, solution (the default if the equation has one), or the sizes of one finer scheme."""
    functional: kinds.Function = SQUARED_NORM
    """Of the weak error: a formula in norm and integral(...)."""
    average_from: kinds.Formula | None = None
    """The weak error is then that of the functional's average from this time to the end."""
    target_error: kinds.Positive | None = None
    """The error at which the report compares the costs of the series."""
    axes: Annotated[list[_Axis], *kinds.one_or_more(get_args(_Axis))] | None = None
    """What the figures draw the errors against. The default is every measure that differs."""
    slopes: kinds.Numbers | None = None
    """Orders that the figures draw as guides."""
    weak_slopes: kinds.Numbers | None = None
    """Orders that the figure of the weak error draws as guides."""

    @property
    def finer_scheme(self) -> ReferenceSection:
        """The sizes and the integrator that `reference` gives, which may be none."""
        if isinstance(self.reference, ReferenceSection):
            return self.reference
        return ReferenceSection()

    def longest_list(self) -> dict[str, int]:
        """Return the key of the longest list of sizes, with its length: that of a series."""
        lengths = {}
        for key in ("n", "J", "refinements", "L", "degree", "cost"):
            given = getattr(self, key) or []
            lists = given.values() if isinstance(given, dict) else [given]
            lengths[key] = max(map(len, lists), default=0)
        longest = max(lengths, key=lengths.__getitem__)
        return {longest: lengths[longest]}

    @model_validator(mode="after")
    def _has_sizes(self) -> Self:
        if self.degree and (self.J or self.cost):
            message = "it replaces `J` and `cost`. Give one of the three."
            raise InputError("degree", message, code="conflict")
        if self.cost is None:
            if self.n is None:
                raise InputError("n", MISSING_SIZE, code="missing")
            return self
        if sizes := self.model_fields_set & {"J", "L", "n", "refinements"}:
            message = "`cost` chooses n, J and L. Give one or the other."
            raise InputError(min(sizes), message, code="conflict")
        if not self.tail:
            cause = "without the modes past J, the least error is that of a single mode."
            remedy = "Remove the key, or give n and J in place of `cost`."
            raise InputError("tail", f"{cause} {remedy}", code="conflict")
        return self


def has_widths(table: Any) -> bool:
    """Tell whether every row has a mesh width, as those of elements do."""
    return "h" in table and bool(table["h"].notna().all())
