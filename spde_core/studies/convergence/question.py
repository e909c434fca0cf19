"""Which error against which measure a convergence study is about, by what its section says."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_core.statistics.estimate import Estimate
from spde_core.studies.convergence.section import ConvergenceSection, has_widths, read_local_order

AXIS_COLUMNS = {"dt": "longest_step", "cpu": "cpu_seconds"}
LENGTHS = ("h", "longest_step")
"""The measures that an error falls with. It falls as the others rise."""


class Question(NamedTuple):
    """The error that the report opens with, and the measure that it is shown against."""

    error: str
    against: str
    """The measure whose fitted order the headline gives."""
    axis: str
    """The measure on the opening figure's x-axis, which need have no fitted order."""

    @classmethod
    def of(
        cls, errors: pd.DataFrame, orders: pd.DataFrame, section: ConvergenceSection
    ) -> "Question":
        """Take the question from the section's `errors` and `axes`, or else from what it varies."""
        error = section.errors[0] if section.errors else section.error
        asked = [AXIS_COLUMNS.get(key, key) for key in section.axes or ()]
        asked = [name for name in asked if name in errors and errors[name].notna().all()]
        # Series that spend their steps differently compare only by what they cost.
        costs_per_size = errors.groupby(errors["refined"].iloc[0])["cost"].nunique()
        is_by_cost = errors["schedule"].nunique() > 1 or (
            "integrator" in errors and "spatial" not in errors and costs_per_size.max() > 1
        )
        measures = [*asked, "cost"] if is_by_cost else asked
        fitted = (name for name in measures if name in set(orders["against"]))
        against = next(fitted, refined_measure(errors))
        return cls(error, against, asked[0] if asked else against)


def refined_measure(errors: pd.DataFrame) -> str:
    """Return the usual measure for what a study refines: on grids and meshes it is not J."""
    refined = str(errors["refined"].iloc[0])
    if refined == "J" and "cells" in errors and errors["cells"].notna().all():
        return "cells"
    return "h" if refined == "J" and has_widths(errors) else refined


def local_orders(rows: pd.DataFrame, error: str, measure: str) -> list[Estimate]:
    """Convert one series' local orders from the size that it refines to another measure."""
    with np.errstate(all="ignore"):
        errors = np.log(rows[error].abs().to_numpy(dtype=float))
    refined, measures = np.log(rows[[rows["refined"].iloc[0], measure]].to_numpy(dtype=float)).T
    sign = -1 if measure in LENGTHS else 1
    orders = []
    for index, (_, row) in enumerate(rows.iterrows()):
        order = read_local_order(row, error)
        if not math.isnan(order.value):
            # It is the slope from the last resolution that entered the fit, which may skip a row.
            steps = refined[index] - refined[:index]
            misfits = abs(errors[:index] - errors[index] - order.value * steps)
            before = index - 1 - int(np.nanargmin(misfits[::-1].round(9)))
            step = sign * (measures[index] - measures[before])
            factor = steps[before] / step if step else math.nan
            standard_error = abs(factor) * order.standard_error
            order = Estimate.normal(factor * order.value, standard_error, order.widening)
        orders.append(order)
    return orders


def of_the_first_moment(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the lowest `moment`, which the others repeat in their weak error."""
    return table[table["moment"] == table["moment"].min()] if "moment" in table else table


def asks_for_the_weak_error(section: ConvergenceSection) -> bool:
    """Tell whether the user has named the weak error, or a functional for it."""
    return "weak" in section.errors or "functional" in section.model_fields_set
