"""Which error against which measure a convergence study is about, by what its section says."""

from typing import NamedTuple

import pandas as pd

from spde_core.studies.convergence.section import ConvergenceSection, has_widths

AXIS_COLUMNS = {"dt": "longest_step", "cpu": "cpu_seconds"}


class Question(NamedTuple):
    error: str
    against: str
    """A measure that orders are fitted against."""
    axis: str

    @classmethod
    def of(
        cls, errors: pd.DataFrame, orders: pd.DataFrame, section: ConvergenceSection
    ) -> "Question":
        error = section.errors[0] if section.errors else section.error
        asked = [AXIS_COLUMNS.get(key, key) for key in section.axes or ()]
        asked = [name for name in asked if name in errors and errors[name].notna().all()]
        # Series that spend their steps differently compare only by what they cost.
        steps = errors.groupby(errors["refined"].iloc[0])["cost"].nunique()
        is_by_cost = errors["schedule"].nunique() > 1 or (
            "integrator" in errors and "spatial" not in errors and steps.max() > 1
        )
        measures = [*asked, *["cost"] * bool(is_by_cost)]
        fitted = (name for name in measures if name in set(orders["against"]))
        against = next(fitted, refined_measure(errors))
        return cls(error, against, asked[0] if asked else against)


def refined_measure(errors: pd.DataFrame) -> str:
    refined = str(errors["refined"].iloc[0])
    if refined == "J" and "cells" in errors and errors["cells"].notna().all():
        return "cells"
    return "h" if refined == "J" and has_widths(errors) else refined


def asks_for_the_weak_error(section: ConvergenceSection) -> bool:
    return "weak" in section.errors or "functional" in section.model_fields_set
