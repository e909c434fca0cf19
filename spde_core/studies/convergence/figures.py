"""The figures of a convergence study."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spde_core.statistics.estimate import Estimate
from spde_core.studies.convergence.efficiency import MEASURES
from spde_core.studies.convergence.question import AXIS_COLUMNS, Question, refined_measure
from spde_core.studies.convergence.section import (
    ConvergenceSection,
    errors_in,
    has_widths,
    local_order_column,
    read_local_order,
)
from spde_core.studies.drawing import (
    SIZE_LABELS,
    Panel,
    Plot,
    colour,
    count_axis,
    draw_intervals,
    lack_intervals,
    log_ticks,
    series_look,
    size_label,
)
from spde_core.studies.kind import Tables
from spde_core.studies.wording import with_series

_AXES = SIZE_LABELS | {"degree": "highest degree", "cells": "cells per direction"}
_AXES |= {"h": "mesh width, h", "longest_step": "longest step, Δt", **MEASURES}
_DASHES = ((0, (5, 2)), (0, (5, 1.5, 1, 1.5)), (0, (2.5, 1.5)))


def plots(tables: Tables, section: ConvergenceSection) -> Iterator[Plot]:
    """Yield a figure for each error, the opening one, and one of work against precision."""
    errors, orders = with_series(tables["convergence"]), with_series(tables["orders"])
    names = list(dict.fromkeys(errors["series"]))
    drawings = {}
    for error in errors_in(errors):
        # Errors that have blown up would squeeze all the others into a line.
        sizes = errors[error].abs()
        shown = errors[(sizes > 0) & (sizes < 1e4 * sizes.groupby(errors["series"]).min().median())]
        if len(shown):
            fits = orders[orders["error"] == error]
            drawings[error] = _Drawing(shown, fits, error, names, section.slopes or [])
            yield _error_plot(drawings[error], section, len(shown) < int((sizes != 0).sum()))
    if (question := Question.of(errors, orders, section)).error in drawings:
        panel = Panel("", partial(drawings[question.error].errors, measure=question.axis))
        yield Plot.opening("order", _caption(drawings[question.error]), [panel])
    is_timed = errors["cpu_seconds"].notna().all()
    strong = [name for name in ("final", "integrated") if name in drawings]
    if is_timed and "integrator" in errors and strong:
        panels = [
            Panel(name, partial(drawings[name].errors, measure="cpu_seconds")) for name in strong
        ]
        caption = (
            "Work and precision: each integrator's error against the CPU time of one path within "
            "a batch, draws included. Lower and further left is better."
        )
        yield Plot.of_panels("work_precision", caption, panels)


def _error_plot(drawing: "_Drawing", section: ConvergenceSection, is_cut: bool) -> Plot:
    """Draw one error against each measure. `is_cut` says that some errors are left out."""
    table, error = drawing.table, drawing.error
    refined = refined_measure(table)
    if section.axes:
        shown = [AXIS_COLUMNS.get(key, key) for key in section.axes]
    else:
        widths = ["h"] if refined != "h" and has_widths(table) else []
        shown = _distinct(table, [refined, *widths, "cost", "merged_steps"])
        if "integrator" not in table and table["series"].nunique() > 1:
            shown.append("cpu_seconds")
    shown = [name for name in shown if name in table and table[name].notna().all()] or [refined]
    panels = [
        Panel(f"against_{measure}", partial(drawing.errors, measure=measure)) for measure in shown
    ]
    if table[local_order_column(error)].notna().any():
        panels.append(Panel("local_order", drawing.local_orders))
    offered = [measure for measure in ("longest_step", "cpu_seconds") if measure not in shown]
    extras = [
        Panel(f"against_{measure}", partial(drawing.errors, measure=measure))
        for measure in offered
        if _varies(table, measure)
    ]
    caption = f"{_caption(drawing)} Local orders that still drift mark a pre-asymptotic range."
    if is_cut:
        caption += " Errors that have blown up are left out."
    return Plot.of_panels(f"{error}_error", caption, panels, extras)


def _caption(drawing: "_Drawing") -> str:
    is_sampled = (drawing.table["method"] != "exact").any()
    caption = f"The {drawing.error.replace('_', ' ')} error"
    caption += ", with 95 % intervals." if is_sampled else ", which is exact."
    if not drawing.has_intervals(drawing.table):
        caption += " Hollow markers have none."
    if drawing.has_limit:
        caption += " Dotted lines are the information limit of the same increments."
    return caption


def _label(table: pd.DataFrame, measure: str) -> str:
    return size_label(table, measure) if measure in SIZE_LABELS else _AXES[measure]


def _varies(table: pd.DataFrame, measure: str) -> bool:
    return bool((table.groupby("series")[measure].nunique() > 1).any())


def _distinct(table: pd.DataFrame, measures: list[str]) -> list[str]:
    """Return the measures that vary within a series, and are no multiple of an earlier one."""
    kept: list[str] = []
    for measure in filter(partial(_varies, table), measures):
        if all(np.ptp(np.log(table[measure] / table[other])) > 1e-9 for other in kept):
            kept.append(measure)
    return kept or measures[:1]


@dataclass(frozen=True)
class _Drawing:
    """The panels of one error. `names` lists all the series, which keep their colours by it."""

    table: pd.DataFrame
    fits: pd.DataFrame
    error: str
    names: list[str]
    slopes: list[float]

    @property
    def has_limit(self) -> bool:
        return self.error == "final" and bool((self.table["final_limit"] > 0).any())

    def has_intervals(self, rows: pd.DataFrame) -> bool:
        """Tell whether the error has an interval in all these rows."""
        return not lack_intervals(Estimate.read_all(rows, self.error)).any()

    def errors(self, axes: Axes, measure: str) -> None:
        """Draw the size of the error against a measure, with guides for its slope."""
        error, table = self.error, self.table
        shows_limit = self.has_limit and measure in ("cost", table["refined"].iloc[0])
        for name, rows in table.groupby("series", sort=False):
            sizes, style = rows[error].abs(), self._style(rows)
            label = name[:60] if self.has_intervals(rows) else f"{name[:60]} (no intervals)"
            axes.loglog(rows[measure], sizes, label=label, **style)
            estimates = list(map(abs, Estimate.read_all(rows, error)))
            draw_intervals(axes, rows[measure], estimates, style["color"], floor=sizes.min() / 10)
            if shows_limit:
                axes.plot(rows[measure], rows["final_limit"], ":", color=style["color"], lw=1.1)
        if shows_limit:
            axes.plot([], [], ":", color="0.3", label="information limit")
        self._guides(axes, measure)
        if measure in ("n", "J", "L", "degree", "cells"):
            count_axis(axes, table[measure], _label(table, measure))
        else:
            log_ticks(axes.xaxis, table[measure])
        log_ticks(axes.yaxis, axes.get_ylim())
        words = f"{error.replace('_', ' ')} error"
        axes.set(
            xlabel=_label(table, measure),
            ylabel=f"size of the {words}" if error == "weak" else words,
        )

    def local_orders(self, axes: Axes) -> None:
        """Draw the slope between each two resolutions, against the finer one."""
        refined, error = self.table["refined"].iloc[0], self.error
        for name, rows in self.table.groupby("series", sort=False):
            style = self._style(rows)
            orders = [read_local_order(row, error) for _, row in rows.iterrows()]
            axes.plot(rows[refined], [order.value for order in orders], label=name[:60], **style)
            draw_intervals(axes, rows[refined], orders, style["color"])
        if refined == "cost":
            axes.set(xscale="log", xlabel=_AXES[refined])
            log_ticks(axes.xaxis, self.table[refined])
        else:
            count_axis(axes, self.table[refined], _label(self.table, refined))
        low, high = axes.get_ylim()
        margin = max(0, 0.2 - (high - low)) / 2
        axes.set(ylabel=f"local order in {refined}", ylim=(low - margin, high + margin))

    def _style(self, rows: pd.DataFrame) -> dict[str, Any]:
        index = self.names.index(rows["series"].iloc[0])
        face = colour(index) if self.has_intervals(rows) else "none"
        # Earlier markers are larger, so that series which coincide all show.
        size = 4 + 2.5 * (len(self.names) - 1 - index) / max(1, len(self.names) - 1)
        return series_look(index) | {"mfc": face, "ms": size}

    def _count_behind_the_step(self) -> str | None:
        """Return the measure whose fitted order is also the order in Δt, if there is one."""
        if self.table["refined"].iloc[0] == "n":
            return "n"
        products = np.log(self.table["longest_step"] * self.table["merged_steps"])
        spreads = products.groupby(self.table["series"]).agg(np.ptp)
        return "merged_steps" if spreads.max() < 1e-9 else None

    def _guides(self, axes: Axes, measure: str) -> None:
        """Draw guide lines: the user's `slopes`, else the integrators' orders, else the fits."""
        is_step, refined = measure == "longest_step", self.table["refined"].iloc[0]
        against = self._count_behind_the_step() if is_step else measure
        fits = self.fits[self.fits["against"] == against].dropna(subset="order")
        fits = fits[fits["series"].isin(self.table["series"])]
        if fits.empty:
            return
        wanted = [(order, f"fit {round(order, 2) + 0:.2f}") for order in fits["order"]]
        declared = self.table["expected_order"].dropna().unique()
        in_time_alone = (self.table.groupby("series")[["J", "L"]].nunique() == 1).all().all()
        is_a_length = is_step or measure == "h"
        if self.slopes and against in (refined, "h"):
            wanted = [(order, f"order {_fraction(order)}") for order in self.slopes]
        elif (
            "integrator" in self.table
            and in_time_alone
            and self.error not in ("weak", "integrated")  # the latter holds each state for a step
            and measure in ("n", "longest_step")
        ):
            wanted = [(order, f"order {_fraction(order)}") for order in declared] or wanted
        lines, labels, drawn = [], [], list[float]()
        for order, label in wanted:
            if len(drawn) < len(_DASHES) and all(abs(order - other) > 0.04 for other in drawn):
                nearest = fits["series"].iloc[(fits["order"] - order).abs().argmin()]
                rows = self.table[self.table["series"] == nearest]
                x = rows[measure].to_numpy(dtype=float)[[max(0, len(rows) // 2 - 1), -1]]
                slope = order if is_a_length else -order
                y = 0.72 * abs(rows[self.error].iloc[-1]) * (x / x[-1]) ** slope
                lines += axes.plot(x, y, color="0.35", lw=0.9, ls=_DASHES[len(drawn)])
                labels.append(label)
                drawn.append(order)
        corner: Any = "lower right" if is_a_length else "best"  # "best" does not see the bars
        axes.legend(lines, labels, loc=corner, fontsize=9, borderpad=0, labelspacing=0.2)


def _fraction(value: float) -> str:
    simple = Fraction(value).limit_denominator(24)
    return str(simple) if abs(simple - value) < 1e-9 else f"{value:g}"
