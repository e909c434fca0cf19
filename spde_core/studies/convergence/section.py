"""The keys of a `convergence:` section."""

import re
from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator, model_validator

from spde_core.analysis.functionals import SQUARED_NORM
from spde_core.analysis.peaks import ON_REQUEST
from spde_core.errors import InputError, suggestion
from spde_core.studies.convergence.columns import ERRORS
from spde_core.studies.variations import Variations
from spde_core.studyfile import values as kinds
from spde_core.studyfile.sections import LOWER_CASE, Section

_Axis = Literal["n", "J", "L", "degree", "dt", "cost", "merged_steps", "cpu"]


def _known_error(name: str) -> str:
    plain = re.sub(r"[ -]", "_", name.strip().lower())
    if plain not in (*ERRORS, *ON_REQUEST):
        raise InputError("", f"'{name}' is unknown. {suggestion(plain, ON_REQUEST)}")
    return plain


class ReferenceSection(Section):
    """The finer scheme of a Monte Carlo study."""

    J: kinds.Count | None = None
    L: kinds.Count | None = None
    n: kinds.Count | None = None
    integrator: kinds.OneIntegrator | None = None


class ConvergenceSection(Variations):
    """Lists of J, L and n advance together. Each may be a formula, and may differ by schedule or
    by integrator."""

    J: kinds.FormulasBySchedule | None = None
    degree: kinds.Counts | None = None
    """On the sphere, the highest degrees of the harmonics, in place of J."""
    L: kinds.FormulasBySchedule = ["J"]
    n: kinds.FormulasBySchedule | None = None
    cost: kinds.FormulasBySchedule | None = None
    """Budgets of Brownian increments, in place of n, J and L."""
    error: Annotated[Literal["final", "integrated"], LOWER_CASE] = "final"
    """The error that `cost` makes least, and by which the summary compares the series."""
    errors: Annotated[
        list[Annotated[str, AfterValidator(_known_error)]], *kinds.one_or_more(ON_REQUEST)
    ] = []
    """Further errors: largest, pathwise, final_max, largest_max or pathwise_max."""
    method: Annotated[Literal["auto", "exact", "monte-carlo"], LOWER_CASE] = "auto"
    tail: kinds.Truth = True
    """Whether exact errors include the modes past J."""
    reference: ReferenceSection | None = None
    functional: kinds.Function = SQUARED_NORM
    """Of the weak error: a formula in norm and integral(...)."""
    target_error: kinds.Positive | None = None
    """The error at which the report compares the costs of the series."""
    axes: Annotated[list[_Axis], *kinds.one_or_more(get_args(_Axis))] | None = None
    """What the figures draw the errors against. The default is every measure that differs."""
    slopes: kinds.Numbers | None = None
    """Orders that the figures draw as guides."""

    @model_validator(mode="after")
    def _has_sizes(self) -> Self:
        if self.degree and (self.J or self.cost):
            raise InputError("degree", "it replaces `J` and `cost`. Give one of the three.")
        for name in ("n",) if self.degree else ("J", "n"):
            if self.cost is None and getattr(self, name) is None:
                raise InputError(name, "the key is missing. Add it, or give `cost` in its place.")
        if self.cost is not None and (given := self.model_fields_set & {"J", "L", "n"}):
            raise InputError(min(given), "`cost` chooses n, J and L. Give one or the other.")
        if self.cost is not None and not self.tail:
            problem = "without the modes past J, the least error is that of a single mode."
            raise InputError(
                "tail", f"{problem} Remove the key, or give n and J in place of `cost`."
            )
        return self
