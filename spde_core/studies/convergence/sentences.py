"""The outcome of a convergence study in words."""

import math
from collections import defaultdict
from typing import Any

import pandas as pd

from spde_core.notes import Note
from spde_core.statistics.estimate import Estimate, error_column
from spde_core.studies import wording
from spde_core.studies.columns import parameter_columns
from spde_core.studies.convergence.efficiency import MEASURES, Comparison, comparisons
from spde_core.studies.convergence.question import Question, asks_for_the_weak_error
from spde_core.studies.convergence.section import ERRORS, ConvergenceSection, errors_in
from spde_core.studies.kind import Sentences, Tables
from spde_core.studies.wording import Answer, PageTable, with_series

_RANKS = {name: rank for rank, name in enumerate(ERRORS, start=1)}


def sentences(tables: Tables, section: ConvergenceSection) -> Sentences:
    """Give the order that the study asks for, then its other orders and its cheapest series."""
    errors, orders = tables["convergence"], tables["orders"]
    nature = "exact" if (errors["method"] == "exact").all() else "distances to a finer scheme"
    if not section.tail:
        nature += " in the first J modes"
    # Every study gets a weak error. Unasked, it is mostly too small to resolve.
    is_aside = (orders["error"] == "weak") & (not asks_for_the_weak_error(section))
    main, aside = orders[~is_aside], orders[is_aside]
    question = Question.of(errors, orders, section)
    of_convergence = Sentences(
        headline=[_answer(orders, question), f"The errors are {nature}."],
        results=wording.cut(_orders(main, question)) + wording.cut(_winners(errors, section)),
        notes=_error_notes(tables) + _order_notes(tables, main),
        remarks=_orders(aside, question) + _order_notes(tables, aside),
        has_caveats=bool((orders["notes"] != "")[orders["error"] != "weak"].any()),
    )
    return wording.summarised(tables, errors, of_convergence, errors)


def page(tables: Tables, section: ConvergenceSection) -> dict[str, Any]:
    """Return the page's tables of the errors and the orders, and the comparisons of cost."""
    errors, orders = tables["convergence"], tables["orders"]
    sampled = bool((errors["method"] != "exact").any())
    columns = [*parameter_columns(errors), *wording.method_keys(errors), "n", "J", "L", *MEASURES]
    columns += [name for name in ("degree", "refinements", "h", "unknowns") if name in errors]
    estimates = [*errors_in(errors), "value"]
    for name in estimates:
        columns += [name, error_column(name)] if sampled else [name]
    columns += ["final_limit", "reference_n", "reference_J", "reference_L", "quadrature_error"]
    if "integrator" in errors:
        columns.append("reference_integrator")
    if "precision_verdict" in errors:
        columns += ["paths", "relative_width"]
    shown = [name for name in orders if name != "order_widening"]
    return {
        "sampled": sampled,
        "with_tail": section.tail,
        "errors": PageTable.of(wording.with_shown_errors(errors, estimates), columns),
        "orders": PageTable.of(wording.with_shown_errors(orders, ["order"]), shown),
        "comparisons": list(comparisons(errors, section.target_error)),
        "measures": MEASURES,
    }


def _answer(orders: pd.DataFrame, question: Question) -> str:
    """Give each series' order of the error that the study is about."""
    error = f"{question.error.replace('_', ' ')} error"
    asked = orders[(orders["error"] == question.error) & (orders["against"] == question.against)]
    if (fits := with_series(asked).dropna(subset="order")).empty:
        why = "see the notes" if len(asked) else "that takes two resolutions"
        return f"The {error} has no order: {why}."
    answers = [Answer(fit["order"], _order(fit), fit["series"]) for _, fit in fits.iterrows()]
    value = wording.across(answers)
    if len(answers) == 1 < len(asked):  # the other series have no order
        value += f" ({answers[0].source})"
    warning = ", but see the notes" if (asked["notes"] != "").any() else ""
    return f"The order of the {error} in {question.against} is {value}{warning}."


def _orders(orders: pd.DataFrame, question: Question) -> list[str]:
    """Return a line for each series and error, but for those that the headline says in full."""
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
        if "h" in set(distinct["against"]):
            distinct = distinct[~distinct["against"].isin(["J", "cost"])]
        distinct = distinct[~distinct["order"].round(9).duplicated()]
        is_answered = error == question.error and list(distinct["against"]) == [question.against]
        if is_answered and shown["series"].nunique() <= wording.MOST_IN_A_SENTENCE:
            continue
        slopes = [f"{_order(fit)} in {fit['against']}" for _, fit in distinct.iterrows()]
        line = f"order of the {error} error: {', '.join(slopes) or 'none'}"
        if (fits["notes"] != "").any():
            line += " (see the notes)"
        lines.append(f"{series}: {line}" if shown["series"].nunique() > 1 else line)
    return lines


def _order(fit: pd.Series) -> str:
    order = Estimate.read(fit, "order")
    return wording.estimate_in_words(order) if order.standard_error > 5e-5 else f"{order.value:.4f}"


def _winners(errors: pd.DataFrame, section: ConvergenceSection) -> list[str]:
    """Name the fastest of several integrators, or the schedule that spends a `cost` best."""
    if "integrator" not in errors and not section.cost:
        return []
    measure = "cpu_seconds" if "integrator" in errors else "cost"
    return [
        _cheapest(comparison)
        for comparison in comparisons(errors, section.target_error)
        if comparison.error == section.error and comparison.measure == measure
    ]


def _cheapest(comparison: Comparison) -> str:
    """Name the cheapest series, and say how much more the next one needs."""
    article = "an" if comparison.error == "integrated" else "a"
    goal = f"{article} {comparison.error} error of {comparison.target:.3g}"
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


def _error_notes(tables: Tables) -> list[str]:
    """Return each note on the errors once for each series that has it."""
    errors = with_series(tables["convergence"])
    lines = (
        f"{series}: {note}"
        for series, cell in zip(errors["series"], errors["notes"], strict=True)
        for note in tables.notes_in(cell)
    )
    return list(dict.fromkeys(lines))


def _order_notes(tables: Tables, orders: pd.DataFrame) -> list[str]:
    """Return the notes on some orders with their series and errors, the weak error's last."""
    errors_by_note: defaultdict[tuple[str, Note], dict[str, None]] = defaultdict(dict)
    in_size = with_series(orders)[orders["against"].isin(tables["convergence"]["refined"])]
    for _, fit in in_size.sort_values("error", kind="stable").iterrows():
        for note in tables.notes_in(fit["notes"]):
            errors_by_note[fit["series"], note][fit["error"]] = None
    return [
        f"{series}, {wording.listed(list(names))} error: {note}"
        for (series, note), names in errors_by_note.items()
    ]
