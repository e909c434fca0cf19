"""The outcome of a convergence study in words."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import pandas as pd

from spde_core.notes import Note
from spde_core.statistics.estimate import Estimate, error_column
from spde_core.studies import wording
from spde_core.studies.columns import parameter_columns
from spde_core.studies.convergence.efficiency import MEASURES, Comparison, comparisons
from spde_core.studies.convergence.quantities import Quantities
from spde_core.studies.convergence.question import (
    Question,
    asks_for_the_weak_error,
    of_the_first_moment,
    refined_measure,
)
from spde_core.studies.convergence.section import ERRORS, ConvergenceSection, errors_in
from spde_core.studies.kind import Sentences, Tables
from spde_core.studies.wording import Answer, PageTable, with_series

_RANKS = {name: rank for rank, name in enumerate(ERRORS, start=1)}
_RANKING_BY_DIFFERENCES = (
    "Equal differences need not mean equal errors, so they rank the series only roughly."
)


def sentences(tables: Tables, section: ConvergenceSection) -> Sentences:
    """Give the order that the study asks for, then its other orders and its cheapest series."""
    errors, orders = tables["convergence"], tables["orders"]
    quantities, question = Quantities.of(errors, section), Question.of(errors, orders, section)
    names = list(dict.fromkeys(with_series(errors)["series"]))
    orders = with_series(orders)
    orders = orders[
        (orders["error"] != "weak") | orders.index.isin(of_the_first_moment(orders).index)
    ]
    # Every study gets a weak error. Unasked, it is mostly too small to resolve.
    is_aside = (orders["error"] == "weak") & (not asks_for_the_weak_error(section))
    main, aside = orders[~is_aside], orders[is_aside].dropna(subset="order")
    notes, remarks = _notes(tables, quantities)
    of_convergence = Sentences(
        headline=[_answer(orders, question, quantities), quantities.nature],
        results=wording.cut(_orders(main, question, quantities, names))
        + wording.cut(_winners(errors, quantities)),
        notes=notes,
        remarks=remarks + _orders(aside, question, quantities, names),
        has_caveats=bool((orders["notes"] != "")[orders["error"] != "weak"].any()),
    )
    return wording.summarised(tables, errors, of_convergence, errors)


def page(tables: Tables, section: ConvergenceSection) -> dict[str, Any]:
    """Return the page's tables of the errors and the orders, and the comparisons of cost."""
    errors, orders = tables["convergence"], tables["orders"]
    quantities = Quantities.of(errors, section)
    sampled = bool((errors["method"] != "exact").any())
    columns = [*parameter_columns(errors), *wording.method_keys(errors), "n", "J", "L", *MEASURES]
    columns += [name for name in ("degree", "refinements", "h", "unknowns") if name in errors]
    estimates = [*errors_in(errors), "value"]
    for name in estimates:
        columns += [name, error_column(name)] if sampled else [name]
    if not quantities.are_differences:  # which the limit does not bound
        columns.append("final_limit")
    columns += ["reference_n", "reference_J", "reference_L", "quadrature_error"]
    if "integrator" in errors:
        columns.append("reference_integrator")
    if "precision_verdict" in errors:
        columns += ["paths", "relative_width"]
    shown = [name for name in orders if name != "order_widening"]
    return {
        "quantities": quantities,
        "with_tail": section.tail,
        "errors": PageTable.of(wording.with_shown_errors(errors, estimates), columns),
        "orders": PageTable.of(wording.with_shown_errors(orders, ["order"]), shown),
        "comparisons": list(comparisons(errors, section.target_error)),
        "measures": MEASURES,
        "ranking_by_differences": _RANKING_BY_DIFFERENCES,
    }


def _answer(orders: pd.DataFrame, question: Question, quantities: Quantities) -> str:
    """Give each series' order of the error that the study is about."""
    error = quantities.name(question.error)
    asked = orders[(orders["error"] == question.error) & (orders["against"] == question.against)]
    if (fits := asked.dropna(subset="order")).empty:
        why = "see the notes" if len(asked) else "that takes two resolutions"
        return f"The {error} has no order: {why}."
    answers = [Answer(fit["order"], _order(fit), fit["series"]) for _, fit in fits.iterrows()]
    value = wording.across(answers)
    if len(answers) == 1 < len(asked):  # the other series have no order
        value += f" ({answers[0].source})"
    warning = ", but see the notes" if (asked["notes"] != "").any() else ""
    return f"The order of the {error} in {question.against} is {value}{warning}."


def _orders(
    orders: pd.DataFrame, question: Question, quantities: Quantities, names: list[str]
) -> list[str]:
    """Return a line for each series and error, but for those that the headline says in full."""
    if orders.empty:
        return []
    lines = []
    wanted = orders["against"] != "merged_steps"
    shown = orders[wanted]
    if shown.groupby(["series", "error"]).ngroups > wording.MOST_LISTED:
        # The list will be cut, so what the study asked for comes first.
        shown = shown.sort_values(
            "error", key=lambda errors: errors.map(_RANKS).fillna(0), kind="stable"
        )
    for (series, error), fits in shown.groupby(["series", "error"], sort=False):
        distinct = fits.dropna(subset="order")
        if "h" in set(distinct["against"]):
            distinct = distinct[~distinct["against"].isin(["J", "cost"])]
        distinct = distinct[~distinct["order"].round(9).duplicated()]
        is_answered = error == question.error and list(distinct["against"]) == [question.against]
        if is_answered and len(names) <= wording.MOST_IN_A_SENTENCE:
            continue
        slopes = [f"{_order(fit)} in {fit['against']}" for _, fit in distinct.iterrows()]
        line = f"order of the {quantities.name(error)}: {', '.join(slopes) or 'none'}"
        if (fits["notes"] != "").any():
            line += " (see the notes)"
        lines.append(f"{series}: {line}" if len(names) > 1 else line)
    return lines


def _order(fit: pd.Series) -> str:
    order = Estimate.read(fit, "order")
    return wording.estimate_in_words(order) if order.standard_error > 5e-5 else f"{order.value:.4f}"


def _winners(errors: pd.DataFrame, quantities: Quantities) -> list[str]:
    """Name the fastest of several integrators, or the schedule that spends a `cost` best."""
    section = quantities.section
    if "integrator" not in errors and not section.cost:
        return []
    measure = "cpu_seconds" if "integrator" in errors else "cost"
    lines = [
        _cheapest(comparison, quantities)
        for comparison in comparisons(errors, section.target_error)
        if comparison.error == section.error and comparison.measure == measure
    ]
    if lines and quantities.are_differences:
        lines[0] += f" {_RANKING_BY_DIFFERENCES}"
    return lines


def _cheapest(comparison: Comparison, quantities: Quantities) -> str:
    """Name the cheapest series, and say how much more the next one needs."""
    article = "an" if comparison.error == "integrated" else "a"
    goal = f"{article} {quantities.name(comparison.error)} of {comparison.target:.3g}"
    line = f"Fewest {MEASURES[comparison.measure]} for {goal}: {comparison.verdict}."
    cheapest, costs = comparison.cheapest, comparison.costs
    others = [name for name in costs if name not in cheapest and math.isfinite(costs[name])]
    if not cheapest or not others:
        return line
    best, next_best = cheapest[0], min(others, key=costs.__getitem__)
    factor = costs[next_best] / costs[best]
    times = f"{factor:,.0f}" if factor > 100 else f"{factor:.3g}"
    if best in comparison.bounds:
        times = f"at least {times}"
    elif next_best in comparison.bounds:
        times = f"up to {times}"
    return f"{line} The next, {next_best}, needs {times} times as many."


def _notes(tables: Tables, quantities: Quantities) -> tuple[list[str], list[str]]:
    """Return a line for each note, and apart from them the notes on an unasked weak error."""
    errors, orders = with_series(tables["convergence"]), with_series(tables["orders"])
    # Local orders are quoted in the measure that the tables show, which on a mesh is not J.
    measures = errors["refined"].replace(errors["refined"].iloc[0], refined_measure(errors))
    in_size = orders[orders["against"].isin(measures)].sort_values("error", kind="stable")
    keys = wording.series_keys(errors)
    names = {row["series"]: wording.describe(row, keys) for _, row in errors.iterrows()}
    aside = None if asks_for_the_weak_error(quantities.section) else "weak"
    occurrences = (
        (note, _Place(row["series"], row["error"] if table is in_size else ""))
        for table in (errors, in_size)
        for _, row in table.iterrows()
        for note in tables.notes_in(row["notes"])
    )
    notes, remarks = list[str](), list[str]()
    for by_place in wording.gathered(occurrences):
        # A series that is named for another error is not named again for an unasked one.
        urgent = {place.series for place in by_place if place.error != aside}
        shown = {
            place: note
            for place, note in by_place.items()
            if place.error != aside or place.series not in urgent
        }
        (notes if urgent else remarks).append(_note_line(shown, names, quantities.noun))
    return notes, remarks


class _Place(NamedTuple):
    """What a note is about."""

    series: str
    error: str
    """The error whose order has the note. It is empty if the resolutions themselves have it."""


def _note_line(by_place: dict[_Place, Note], names: dict[str, str], noun: str) -> str:
    """Say a note once, with what it concerns. `names` has a short name for every series."""
    errors_by_series: defaultdict[str, list[str]] = defaultdict(list)
    for series, error in by_place:
        errors_by_series[series].append(error)
    series_by_errors: defaultdict[str, list[str]] = defaultdict(list)
    for series, errors in errors_by_series.items():
        series_by_errors["" if "" in errors else f"{wording.listed(errors)} {noun}"].append(series)
    first, *others = dict.fromkeys(by_place.values())
    if len(errors_by_series) == 1 and not others:
        ((in_words, (series,)),) = series_by_errors.items()
        return f"{series}, {in_words}: {first}" if in_words else f"{series}: {first}"
    phrases = []
    for in_words, concerned in series_by_errors.items():
        listed = wording.named(
            [names[series] or series for series in concerned], len(names), "series"
        )
        if not in_words:
            phrases.append(listed)
        else:
            phrases.append(f"the {in_words} of {listed}" if len(names) > 1 else f"the {in_words}")
    return wording.said_once(by_place.values(), "; ".join(phrases))
