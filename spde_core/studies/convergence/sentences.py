"""The outcome of a convergence study in words."""

import math
from collections import defaultdict
from typing import Any

import pandas as pd

from spde_core.studies import wording
from spde_core.studies.columns import parameter_columns
from spde_core.studies.convergence.columns import ERRORS, errors_in
from spde_core.studies.convergence.efficiency import MEASURES, Comparison, comparisons
from spde_core.studies.convergence.section import ConvergenceSection
from spde_core.studies.kind import Sentences
from spde_core.studies.wording import PageTable, with_series

_RANKS = {name: rank for rank, name in enumerate(ERRORS, start=1)}


def sentences(errors: pd.DataFrame, orders: pd.DataFrame, section: ConvergenceSection) -> Sentences:
    series, cautions = with_series(errors)["series"].nunique(), wording.cautions(errors)
    how = "exact errors" if (errors["method"] == "exact").all() else "errors from coupled paths"
    how += "" if section.tail else " in the first J modes"
    measures = ["cpu_seconds"] if "integrator" in errors else ["cost"] * bool(section.cost)
    compared = comparisons(errors, section.target_error) if measures else ()
    cheapest = [
        _cheapest(item)
        for item in compared
        if (item.error, [item.measure]) == (section.error, measures)
    ]
    return Sentences(
        headline=[
            f"Convergence of {series} series, refined in {errors['refined'].iloc[0]}, with {how}.",
            *wording.precision_lines(errors),
            *cautions,
        ],
        checks=wording.tallies(errors),
        results=wording.cut(_orders(orders)) + wording.cut(cheapest),
        notes=_series_notes(errors, orders),
        alarms=wording.alarms(errors, wording.case_keys(errors)),
        has_caveats=bool(cautions)
        or wording.lacks_precision(errors)
        or bool((orders["notes"] != "")[orders["error"] != "weak"].any()),
    )


def page(errors: pd.DataFrame, orders: pd.DataFrame, section: ConvergenceSection) -> dict[str, Any]:
    sampled = bool((errors["method"] != "exact").any())
    columns = [*parameter_columns(errors), *wording.method_keys(errors), "n", "J", "L", *MEASURES]
    columns += ["degree"] * ("degree" in errors)
    estimates = [*errors_in(errors), "value"]
    columns += [error + end for error in estimates for end in ("", "_se")[: 1 + sampled]]
    columns += ["final_limit", "reference_n", "reference_J", "reference_L", "quadrature_error"]
    columns += ["reference_integrator"] * ("integrator" in errors)
    columns += ["paths", "relative_width"] * ("precision_verdict" in errors)
    shown = [name for name in orders if name != "order_widening"]
    return {
        "sampled": sampled,
        "with_tail": section.tail,
        "errors": PageTable.of(wording.with_marks(errors, estimates), columns),
        "orders": PageTable.of(wording.with_marks(orders, ["order"]), shown),
        "comparisons": list(comparisons(errors, section.target_error)),
        "measures": MEASURES,
    }


def _orders(orders: pd.DataFrame) -> list[str]:
    if orders.empty:
        return []
    lines = []
    wanted = orders["against"] != "merged_steps"
    shown = with_series(orders)[wanted]
    if shown.groupby(["series", "error"]).ngroups > wording.MOST_LISTED:
        # The list will be cut, so what the study asked for comes first.
        shown = shown.sort_values(
            "error", key=lambda names: names.map(_RANKS).fillna(0), kind="stable"
        )
    for (series, error), fits in shown.groupby(["series", "error"], sort=False):
        distinct = fits.dropna(subset="order")
        distinct = distinct[~distinct["order"].round(9).duplicated()]
        slopes = [
            f"{fit['order']:.4f}{wording.spread(fit, 'order', '.4f')} in {fit['against']}"
            for _, fit in distinct.iterrows()
        ]
        warned = " (see the notes)" * bool((fits["notes"] != "").any())
        lines.append(f"{series}: order of the {error} error: {', '.join(slopes) or 'none'}{warned}")
    return lines


def _cheapest(item: Comparison) -> str:
    goal = f"a {item.error} error of {item.target:.3g}".replace("a i", "an i")
    line = f"Fewest {MEASURES[item.measure]} for {goal}: {item.verdict}"
    others = {name: cost for name, cost in item.costs.items() if name not in item.cheapest}
    if not item.cheapest or not others or math.isinf(least := min(others.values())):
        return f"{line}."
    best, next_best = item.cheapest[0], min(others, key=others.__getitem__)
    factor = least / item.costs[best]
    how = "at least " * (best in item.bounds) + "up to " * (
        next_best in item.bounds and best not in item.bounds
    )
    times = f"{factor:,.0f}" if factor > 100 else f"{factor:.3g}"
    return f"{line}. The next, {next_best}, needs {how}{times} times as many."


def _series_notes(errors: pd.DataFrame, orders: pd.DataFrame) -> list[str]:
    """Each with its series and errors. Those of the weak error come last."""
    found: defaultdict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for _, row in with_series(errors).iterrows():
        for note in wording.notes_of(row):
            found[row["series"], note].clear()
    in_size = with_series(orders)[orders["against"].isin(errors["refined"])]
    for _, fit in in_size.sort_values("error", kind="stable").iterrows():
        for note in wording.notes_of(fit):
            found[fit["series"], note][fit["error"]] = None
    return wording.cut(
        [
            f"{series}{f', {wording.listed(list(names))} error' if names else ''}: {note}"
            for (series, note), names in found.items()
        ]
    )
