"""The outcome of a convergence study in words."""

import math
from collections import defaultdict
from typing import Any

import pandas as pd

from spde_core.notes import Note
from spde_core.studies import wording
from spde_core.studies.columns import parameter_columns
from spde_core.studies.convergence.efficiency import MEASURES, Comparison, comparisons
from spde_core.studies.convergence.question import Question, asks_for_the_weak_error
from spde_core.studies.convergence.section import ERRORS, ConvergenceSection, errors_in
from spde_core.studies.kind import Sentences, Tables
from spde_core.studies.wording import PageTable, with_series

_RANKS = {name: rank for rank, name in enumerate(ERRORS, start=1)}


def sentences(tables: Tables, section: ConvergenceSection) -> Sentences:
    errors, orders = tables["convergence"], tables["orders"]
    how = "exact" if (errors["method"] == "exact").all() else "distances to a finer scheme"
    how += "" if section.tail else " in the first J modes"
    measures = ["cpu_seconds"] if "integrator" in errors else ["cost"] * bool(section.cost)
    compared = comparisons(errors, section.target_error) if measures else ()
    cheapest = [
        _cheapest(item)
        for item in compared
        if (item.error, [item.measure]) == (section.error, measures)
    ]
    # Every study gets a weak error. Unasked, it is mostly too small to resolve.
    is_aside = (orders["error"] == "weak") & (not asks_for_the_weak_error(section))
    main, aside = orders[~is_aside], orders[is_aside]
    question = Question.of(errors, orders, section)
    own = Sentences(
        headline=[_answer(orders, question), f"The errors are {how}."],
        results=wording.cut(_orders(main, question)) + wording.cut(cheapest),
        notes=_error_notes(tables) + _order_notes(tables, main),
        remarks=_orders(aside, question) + _order_notes(tables, aside),
        has_caveats=bool((orders["notes"] != "")[orders["error"] != "weak"].any()),
    )
    return wording.summarised(tables, errors, own, errors)


def page(tables: Tables, section: ConvergenceSection) -> dict[str, Any]:
    errors, orders = tables["convergence"], tables["orders"]
    sampled = bool((errors["method"] != "exact").any())
    columns = [*parameter_columns(errors), *wording.method_keys(errors), "n", "J", "L", *MEASURES]
    columns += [name for name in ("degree", "refinements", "h", "unknowns") if name in errors]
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


def _answer(orders: pd.DataFrame, question: Question) -> str:
    error = f"{question.error.replace('_', ' ')} error"
    asked = orders[(orders["error"] == question.error) & (orders["against"] == question.against)]
    if (fits := with_series(asked).dropna(subset="order")).empty:
        why = "see the notes" if len(asked) else "that takes two resolutions"
        return f"The {error} has no order: {why}."
    found = [(fit["order"], _order(fit), fit["series"]) for _, fit in fits.iterrows()]
    if len(fits) == 1 < len(asked):
        found = [(order, f"{text} ({name})", name) for order, text, name in found]
    warned = ", but see the notes" * bool((asked["notes"] != "").any())
    return f"The order of the {error} in {question.against} is {wording.across(found)}{warned}."


def _orders(orders: pd.DataFrame, question: Question) -> list[str]:
    """Without the lines that the answer to the question has said in full."""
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
        warned = " (see the notes)" * bool((fits["notes"] != "").any())
        line = f"order of the {error} error: {', '.join(slopes) or 'none'}{warned}"
        lines.append(f"{series}: " * (shown["series"].nunique() > 1) + line)
    return lines


def _order(fit: pd.Series) -> str:
    return wording.estimate(fit, "order") if fit["order_se"] > 5e-5 else f"{fit['order']:.4f}"


def _cheapest(item: Comparison) -> str:
    article = "an" if item.error == "integrated" else "a"
    goal = f"{article} {item.error} error of {item.target:.3g}"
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
