"""The figures of a convergence study."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spde_core.arrays import Array
from spde_core.statistics.estimate import Estimate
from spde_core.studies.convergence.efficiency import MEASURES
from spde_core.studies.convergence.facets import Facet, facets_of
from spde_core.studies.convergence.guides import GREY, Guide, draw_guides
from spde_core.studies.convergence.quantities import Quantities
from spde_core.studies.convergence.question import (
    AXIS_COLUMNS,
    LENGTHS,
    Question,
    local_orders,
    of_the_first_moment,
    refined_measure,
)
from spde_core.studies.convergence.section import (
    ConvergenceSection,
    errors_in,
    has_widths,
    local_order_column,
)
from spde_core.studies.drawing import (
    SIZE_LABELS,
    Panel,
    Plot,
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
_UNIFORM_AXES = {"n": "time steps, n", "longest_step": "time step, Δt"}
_LOCAL_ORDER = "local_order"
_MOST_REACH = 3
"""The factor beyond the data up to which the y-axis follows an interval."""
_DEPTH = 1e3
"""The factor below the data at which the bar of an interval that reaches 0 ends, out of view."""


def plots(tables: Tables, section: ConvergenceSection) -> Iterator[Plot]:
    """Yield a figure for each error, the opening one, and one of work against precision."""
    errors, orders = with_series(tables["convergence"]), with_series(tables["orders"])
    quantities, drawings = Quantities.of(errors, section), {}
    for error in errors_in(errors):
        rows, fits = errors, orders[orders["error"] == error]
        if error == "weak":
            rows, fits = (with_series(of_the_first_moment(table)) for table in (rows, fits))
        drawing = _Drawing(rows, fits, error, quantities, facets_of(rows))
        if drawing.rows_by_facet:
            drawings[error] = drawing
            yield from _error_plots(drawing, section)
    if (question := Question.of(errors, orders, section)).error in drawings:
        drawing = drawings[question.error]
        yield Plot.opening("order", drawing.caption, drawing.panels("", question.axis))
    is_timed = errors["cpu_seconds"].notna().all()
    strong = [name for name in ("final", "integrated") if name in drawings]
    if is_timed and "integrator" in errors and strong:
        by_error = [drawings[name].panels(name, "cpu_seconds") for name in strong]
        caption = (
            f"Work and precision: each integrator's {quantities.noun} against the CPU time of one "
            "path within a batch, draws included. Lower and further left is better."
        )
        if quantities.are_differences:
            caption += f" {quantities.nature}"
        yield from _laid_out("work_precision", caption, by_error)


def _error_plots(drawing: "_Drawing", section: ConvergenceSection) -> Iterator[Plot]:
    """Draw one error against each measure, and its local orders."""
    table, error = drawing.table, drawing.error
    refined = refined_measure(table)
    if section.axes:
        measures = [AXIS_COLUMNS.get(key, key) for key in section.axes]
    else:
        widths = ["h"] if refined != "h" and has_widths(table) else []
        measures = _distinct(table, [refined, *widths, "cost", "merged_steps"])
        if "integrator" not in table and table["series"].nunique() > 1:
            measures.append("cpu_seconds")
    measures = [name for name in measures if name in table and table[name].notna().all()]
    measures = measures or [refined]
    shown = [drawing.panels(f"against_{measure}", measure) for measure in measures]
    caption = drawing.caption
    if table[local_order_column(error)].notna().any():
        shown.append(drawing.panels(_LOCAL_ORDER, _LOCAL_ORDER))
        caption += " Local orders that still drift mark a pre-asymptotic range."
    extras = [
        panel
        for measure in ("longest_step", "cpu_seconds")
        if measure not in measures and _varies(table, measure)
        for panel in drawing.panels(f"against_{measure}", measure)
    ]
    yield from _laid_out(f"{error}_error", caption, shown, extras)


def _laid_out(
    name: str, caption: str, views: Sequence[list[Panel]], extras: Sequence[Panel] = ()
) -> Iterator[Plot]:
    """Yield one figure of all the views, or a figure of each if each has several panels."""
    if all(len(panels) == 1 for panels in views):
        yield Plot.of_panels(name, caption, [panel for (panel,) in views], extras)
        return
    first, *others = views
    yield Plot.of_panels(name, caption, first, extras)
    for panels in others:
        plot = Plot.of_panels(f"{name}_{panels[0].name}", caption, panels)
        yield replace(plot, panels=[panel._replace(name="") for panel in panels])


def _label(table: pd.DataFrame, measure: str) -> str:
    is_uniform = (table["schedule"] == "uniform").all() and (table["grid"] == "equidistant").all()
    if is_uniform and measure in _UNIFORM_AXES:
        return _UNIFORM_AXES[measure]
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
    """The panels of one error. `errors` is the study's table, and `fits` has its orders."""

    errors: pd.DataFrame
    fits: pd.DataFrame
    error: str
    quantities: Quantities
    facets: list[Facet]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The rows to draw. Errors that have blown up would squeeze all the others into a line."""
        sizes = self.errors[self.error].abs()
        typical = sizes.groupby(self.errors["series"]).min().median()
        return self.errors[(sizes > 0) & (sizes < 1e4 * typical)]

    @cached_property
    def rows_by_facet(self) -> list[tuple[Facet, pd.DataFrame]]:
        """Each facet that has something to draw, with its rows."""
        names = self.table["series"]
        pairs = ((facet, self.table[names.isin(list(facet.labels))]) for facet in self.facets)
        return [(facet, rows) for facet, rows in pairs if len(rows)]

    @property
    def caption(self) -> str:
        table, quantities = self.table, self.quantities
        caption = f"The {quantities.full_name(self.error)}"
        is_sampled = (table["method"] != "exact").any()
        caption += ", with 95 % intervals." if is_sampled else ", in closed form."
        if not self._has_intervals(table):
            caption += " Hollow markers have none."
        caption += f" {quantities.nature}"
        if self._has_limit:
            caption += " Dotted lines are the information limit of the same increments."
        if len(table) < (self.errors[self.error] != 0).sum():
            caption += " Values that have blown up are left out."
        shown = sum(len(facet.labels) for facet in self.facets)
        if shown < (total := self.errors["series"].nunique()):
            caption += f" Shown: {shown} of {total:,} series."
        return caption

    def panels(self, name: str, measure: str) -> list[Panel]:
        """Return a panel for each facet, of the error against a measure or of its local orders."""
        draw = partial(self._draw_errors, measure=measure)
        if measure == _LOCAL_ORDER:
            draw = partial(self._draw_local_orders)
        return [
            Panel(name, partial(draw, facet=facet, table=rows), facet.title)
            for facet, rows in self.rows_by_facet
        ]

    @property
    def _has_limit(self) -> bool:
        """Whether the information limit is drawn. It bounds errors, and not differences."""
        is_bounded = self.error == "final" and not self.quantities.are_differences
        return is_bounded and bool((self.table["final_limit"] > 0).any())

    def _has_intervals(self, rows: pd.DataFrame) -> bool:
        return not lack_intervals(Estimate.read_all(rows, self.error)).any()

    def _draw_errors(self, axes: Axes, facet: Facet, table: pd.DataFrame, measure: str) -> None:
        """Draw the size of the error against a measure, with guides for its slope."""
        shows_limit = self._has_limit and measure in ("cost", table["refined"].iloc[0])
        lines, bars = [], []
        for _, rows in table.groupby("series", sort=False):
            style, points = self._style(facet, rows), self._points(rows, measure)
            axes.loglog(*points.T, **style)
            lines.append(points)
            estimates = list(map(abs, Estimate.read_all(rows, self.error)))
            floor = table[self.error].abs().min() / _DEPTH
            draw_intervals(axes, rows[measure], estimates, style["color"], floor)
            bars += _bars(rows[measure], estimates)
            if shows_limit and len(limits := rows[rows["final_limit"] > 0]):
                lines.append(limits[[measure, "final_limit"]].to_numpy(dtype=float))
                axes.plot(*lines[-1].T, ":", color=style["color"], lw=1.1)
        self._add_keys(axes, facet, shows_limit)
        self._set_x_axis(axes, table, measure)
        in_view = [bar.clip(min=bar[1] / _MOST_REACH) for bar in bars]
        axes.set_ylim(_log_limits(np.concatenate([*lines, *in_view])[:, 1]))
        draw_guides(axes, self._guides(facet, table, measure), lines, bars)
        log_ticks(axes.yaxis, axes.get_ylim())
        axes.set_ylabel(self.quantities.label(self.error))

    def _draw_local_orders(self, axes: Axes, facet: Facet, table: pd.DataFrame) -> None:
        """Draw the slope between each two resolutions, against the finer one."""
        measure = refined_measure(self.errors) if self.errors["refined"].nunique() == 1 else "cost"
        for name, rows in table.groupby("series", sort=False):
            style, whole = self._style(facet, rows), self.errors[self.errors["series"] == name]
            by_row = dict(zip(whole.index, local_orders(whole, self.error, measure), strict=True))
            orders = [by_row[index] for index in rows.index]
            axes.plot(rows[measure], [order.value for order in orders], **style)
            draw_intervals(axes, rows[measure], orders, style["color"])
        self._add_keys(axes, facet, shows_limit=False)
        self._set_x_axis(axes, table, measure)
        low, high = axes.get_ylim()
        margin = max(0, 0.2 - (high - low)) / 2
        axes.set(ylabel=f"local order in {measure}", ylim=(low - margin, high + margin))

    def _points(self, rows: pd.DataFrame, measure: str) -> Array:
        return np.asarray(rows[[measure, self.error]].abs(), dtype=float)

    def _look(self, label: str) -> dict[str, Any]:
        """Return the colour and the marker of the series that have this label in any panel."""
        labels = dict.fromkeys(text for facet in self.facets for text in facet.labels.values())
        return series_look(list(labels).index(label))

    def _style(self, facet: Facet, rows: pd.DataFrame) -> dict[str, Any]:
        """Return all that sets the line of one series apart."""
        label = facet.labels[rows["series"].iloc[0]]
        look = self._look(label)
        face = look["color"] if self._has_intervals(rows) else "none"
        # Earlier markers are larger, so that series which coincide all show.
        later = list(facet.labels.values())[::-1].index(label)
        size = 4 + 2.5 * later / max(1, len(facet.labels) - 1)
        return look | {"mfc": face, "ms": size, "label": label[:60]}

    def _add_keys(self, axes: Axes, facet: Facet, shows_limit: bool) -> None:
        """Explain the dotted lines and the hollow markers in the legend, after the last series."""
        if facet is not self.rows_by_facet[-1][0]:
            return
        if shows_limit:
            axes.plot([], [], ":", color=GREY, label="information limit")
        if not self._has_intervals(self.table):
            axes.plot([], [], "o", color=GREY, mfc="none", ms=4, label="hollow: no intervals")

    def _set_x_axis(self, axes: Axes, table: pd.DataFrame, measure: str) -> None:
        label = _label(self.errors, measure)
        axes.set(xscale="log", xlabel=label, xlim=_log_limits(table[measure].to_numpy(dtype=float)))
        if measure in ("n", "J", "L", "degree", "cells"):
            count_axis(axes, table[measure], label)
        else:
            log_ticks(axes.xaxis, axes.get_xlim())

    def _guides(self, facet: Facet, table: pd.DataFrame, measure: str) -> list[Guide]:
        """Return a guide for each slope that is named or declared, or else for the fits."""
        against = _count_behind_the_step(table) if measure == "longest_step" else measure
        by_series = {
            str(name): self._points(rows, measure)
            for name, rows in table.groupby("series", sort=False)
            if rows[measure].iloc[0] != rows[measure].iloc[-1]
        }
        fits = self.fits[(self.fits["against"] == against) & self.fits["series"].isin(by_series)]
        fitted = dict(fits.dropna(subset="order")[["series", "order"]].to_numpy())
        sign = 1 if measure in LENGTHS else -1
        guides = []
        if by_series and (stated := self._stated_orders(table, measure, against)):
            # A named slope is drawn even beside errors that are too uncertain for a fit.
            orders = fitted or dict.fromkeys(by_series, 0.0)
            for order in stated:
                _, nearest = min((abs(fit - order), name) for name, fit in orders.items())
                guides.append(Guide(sign * order, f"order {_fraction(order)}", by_series[nearest]))
            return guides
        # The least and the largest order come first, since there may be no room for all.
        ranked = sorted(fitted, key=fitted.__getitem__)
        for name in dict.fromkeys([*ranked[:1], *ranked[::-1]]):
            slope, label = sign * fitted[name], f"fit {round(fitted[name], 2) + 0:.2f}"
            if all(abs(slope - guide.slope) > 0.04 for guide in guides):
                colour = self._look(facet.labels[name])["color"] if len(by_series) > 1 else GREY
                guides.append(Guide(slope, label, by_series[name], colour, is_optional=True))
        return guides

    def _stated_orders(self, table: pd.DataFrame, measure: str, against: str | None) -> list[float]:
        """Return the orders that the study names for this error, or else the integrators' own."""
        section = self.quantities.section
        # `slopes` are for the error that the study is about, and weak orders are not strong ones.
        is_about_weak = section.errors[:1] == ["weak"]
        named = section.slopes if (self.error == "weak") == is_about_weak else None
        if section.weak_slopes:
            named = section.weak_slopes if self.error == "weak" else section.slopes
        if named and against in (table["refined"].iloc[0], "h", refined_measure(table)):
            return list(dict.fromkeys(named))
        in_time_alone = (table.groupby("series")[["J", "L"]].nunique() == 1).all().all()
        if (
            "integrator" in table
            and in_time_alone
            and self.error not in ("weak", "integrated")  # the latter holds each state for a step
            and measure in ("n", "longest_step")
        ):
            return list(table["expected_order"].dropna().unique())
        return []


def _count_behind_the_step(table: pd.DataFrame) -> str | None:
    """Return the measure whose fitted order is also the order in Δt, if there is one."""
    if table["refined"].iloc[0] == "n":
        return "n"
    products = np.log(table["longest_step"] * table["merged_steps"])
    return "merged_steps" if products.groupby(table["series"]).agg(np.ptp).max() < 1e-9 else None


def _bars(places: pd.Series, estimates: Sequence[Estimate]) -> list[Array]:
    """Return the low end, the value and the high end of each interval's bar."""
    bars = []
    for place, estimate in zip(places, estimates, strict=True):
        if math.isfinite(estimate.low) and math.isfinite(estimate.high):
            heights = np.array([estimate.low, estimate.value, estimate.high])
            heights = heights.clip(estimate.value / _DEPTH, estimate.value * _MOST_REACH)
            bars.append(np.column_stack([np.full(3, place), heights]))
    return bars


def _log_limits(values: Array) -> tuple[float, float]:
    """Return the ends of a logarithmic axis for these values. They differ by a factor above 2."""
    low, high = np.log([values.min(), values.max()])
    margin = max(0.06 * (high - low), (0.75 - (high - low)) / 2)
    return math.exp(low - margin), math.exp(high + margin)


def _fraction(value: float) -> str:
    simple = Fraction(value).limit_denominator(24)
    return str(simple) if abs(simple - value) < 1e-9 else f"{value:g}"
