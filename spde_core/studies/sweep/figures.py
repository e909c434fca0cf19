"""The figures of a sweep."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from spde_core.checks.verdicts import SHARP_BOUND
from spde_core.statistics.estimate import NORMAL_QUANTILE, Estimate
from spde_core.studies.drawing import (
    DASHES,
    MOST_IN_LEGEND,
    SIZE_LABELS,
    Panel,
    Plot,
    StyledFigure,
    add_legend,
    as_text,
    colour,
    count_axis,
    draw_intervals,
    lack_intervals,
    marker,
    series_look,
    size_label,
)
from spde_core.studies.kind import Tables
from spde_core.studies.sweep.bound_figure import BOUND, bound_plot, lacks_an_interval, ratio_axis
from spde_core.studies.sweep.facets import Facets
from spde_core.studies.sweep.part import SweepSection, papers_rows

_SHARES = {
    "share_lhs": "twice LHS",
    "share_terminal": "terminal",
    "share_dissipation": "numerical dissipation",
    "share_waiting": "lost while waiting",
}


def plots(tables: Tables, section: SweepSection) -> Iterator[Plot]:
    """Yield the figures of the paper's ratio, and one of any higher ratios."""
    rows = tables["ratios"][tables["ratios"]["ratio"] > 0]
    if len(table := papers_rows(rows, section)):
        yield from _of_the_paper(table)
    if len(rows) and (section.maximal or len(table) < len(rows)):
        yield replace(_higher(rows, section), opens=table.empty)


def _of_the_paper(table: pd.DataFrame) -> Iterator[Plot]:
    yield bound_plot(table)
    for against in [size for size in "nJ" if table[size].nunique() > 1] or ["n"]:
        yield _ratios(table, against)
    if "integrator" in table and table["max_weight"].notna().any():
        yield _weights(table)
    elif (table["ratio"] > 0.49).any() and (table["paths"] == 0).all():
        yield _sharpness(table)
    if (table["ratio_exact"].notna() & (table["paths"] > 0)).any():
        yield _against_exact(table[table["ratio_exact"].notna()])
    yield _budget(table)


def _points(axes: Axes, rows: pd.DataFrame, x: str, y: str, look: dict[str, Any]) -> None:
    """Draw one column against another, with hollow markers where the ratio has no interval."""
    rows = rows.sort_values(x)
    ratios = Estimate.read_all(rows, "ratio")
    axes.plot(rows[x], rows[y], **look)
    if (is_hollow := lack_intervals(ratios)).any():
        hollow: dict[str, Any] = look | {"ls": "", "mfc": "white"}
        axes.plot(rows[x][is_hollow], rows[y][is_hollow], **hollow)
    if y == "ratio" and rows["paths"].any():
        draw_intervals(axes, rows[x], ratios, look["color"])


def _hollow_key(table: pd.DataFrame) -> list[Line2D]:
    """Return the legend's entry for hollow markers, if there are any."""
    if not lacks_an_interval(table):
        return []
    return [Line2D([], [], label="no interval", color="0.3", marker="o", mfc="white", ms=4, ls="")]


def _bounds(axes: Axes, rows: pd.DataFrame, highest: float) -> float:
    """Draw the bounds, and return the top of all that is drawn.

    `highest` is the largest ratio. A bound that would dwarf it is only named.
    """
    bounds = sorted({float(f"{bound:.3g}") for bound in rows.groupby("grid")["bound"].max()})
    lines = {bound: f"{BOUND} = {bound:g}" for bound in bounds if bound <= 3 * highest}
    for level, label in (lines | {SHARP_BOUND: "1/2"}).items():
        axes.axhline(level, color="0.2", lw=0.8, ls="--" if level == SHARP_BOUND else "-")
        axes.text(0.02, level, label, transform=axes.get_yaxis_transform(), va="bottom", size=9)
    if bounds[-1] not in lines:
        label = f"↑ {BOUND} {'up to' if len(bounds) > 1 else '='} {bounds[-1]:,.10g}"
        axes.text(0.98, 0.99, label, transform=axes.transAxes, ha="right", va="top", size=9)
    return max([SHARP_BOUND, highest, *lines])


def _ratios(table: pd.DataFrame, against: str) -> Plot:
    """Draw the ratios against one size."""
    facets = Facets(table, against)
    highest = top = facets.table["ratio"].max()
    for axes, rows in facets.panels():
        for line, look in facets.lines(rows):
            _points(axes, line, against, "ratio", look)
        top = max(top, _bounds(axes, rows, highest))
    count_axis(axes, facets.table[against], "")
    ratio_axis(axes, facets.table["ratio"].min(), top)
    facets.finish(size_label(table, against), "LHS / RHS", _hollow_key(facets.table))
    caption = (
        f"LHS/RHS against {against}, on a logarithmic axis, with the sharp bound 1/2. Bars are "
        "95 % intervals, often smaller than the markers."
    )
    return Plot(f"ratio_against_{against}", caption + facets.note, facets.figure)


def _higher(table: pd.DataFrame, section: SweepSection) -> Plot:
    """Draw each moment's largest ratio, and any maximal one, against each size that varies."""
    by_moment = table.groupby("moment") if section.moment else [(2, table)]
    curves = [(f"p = {p:g}", "ratio", rows) for p, rows in by_moment]
    if section.maximal:
        curves.append(("maximal", "maximal_ratio", table))
    schedules = list(table["schedule"].unique()[: len(DASHES)])

    def draw(axes: Axes, size: str) -> None:
        for index, (title, column, rows) in enumerate(curves):
            for schedule, dashes in zip(schedules, DASHES, strict=False):
                line = rows[rows["schedule"] == schedule]
                line = line.loc[line.groupby(line[size].round())[column].idxmax()]
                label = f"{title}, {schedule[:24]}" if len(schedules) > 1 else title
                axes.plot(line[size], line[column], ls=dashes, label=label, **series_look(index))
                draw_intervals(axes, line[size], Estimate.read_all(line, column), colour(index))
        x_label = r"$c_\mathrm{disc}$" if size == "c_disc" else size_label(table, size)
        count_axis(axes, table[size].round(), x_label)
        top = max(rows[column].max() for _, column, rows in curves)
        axes.set(ylabel="largest ratio", ylim=(0, 1.15 * top))

    sizes = [size for size in ("n", "J", "c_disc") if table[size].round().nunique() > 1] or ["n"]
    caption = (
        "The ratios of the moments p, and any maximal ratio. Each point is the largest over the "
        "study's other values, with its 95 % interval if it has one."
    )
    panels = [Panel(size, partial(draw, size=size)) for size in sizes]
    return Plot.of_panels("higher_ratios", caption, panels)


def _sharpness(table: pd.DataFrame) -> Plot:
    """Draw the gap between the exact ratios and the sharp bound, against n."""
    facets = Facets(table.assign(gap=SHARP_BOUND - table["ratio"]), "n")
    for axes, rows in facets.panels():
        for line, look in facets.lines(rows):
            _points(axes, line, "n", "gap", look)
    count_axis(axes, facets.table["n"], "")
    axes.set_yscale("log")
    facets.finish(SIZE_LABELS["n"], "1/2 − LHS/RHS", [])
    return Plot(
        "sharpness", f"How far the exact ratios stay below 1/2.{facets.note}", facets.figure
    )


def _weights(table: pd.DataFrame) -> Plot:
    """Draw the lemma's largest weight for each schedule and integrator."""
    largest = table.groupby(["schedule", "integrator"], sort=False)["max_weight"].max()
    largest = (
        largest.replace(np.inf, np.nan)
        .unstack()
        .reindex(index=table["schedule"].unique(), columns=table["integrator"].unique())
    )
    figure = StyledFigure(figsize=(6, 3.4))
    axes = figure.subplots()
    for index, (name, weights) in enumerate(largest.items()):
        places = np.arange(len(largest)) + 0.08 * (index - (largest.shape[1] - 1) / 2)
        axes.plot(places, weights, marker(index), color=colour(index), label=name)
    ratio_axis(axes, largest.min().min(), _bounds(axes, table, largest.max().max()))
    axes.set_xticks(range(len(largest)), [name[:24] for name in largest.index])
    axes.set(xlim=(-0.6, len(largest) - 0.4), xlabel="schedule", ylabel="largest weight")
    add_legend(figure, *axes.get_legend_handles_labels())
    caption = "The lemma's largest weight over each schedule's cases. No noise has a larger ratio."
    return Plot("weights", caption, figure)


def _against_exact(table: pd.DataFrame) -> Plot:
    """Draw the sampled ratios against the exact ones, and their distance in standard errors."""
    figure = StyledFigure(figsize=(7.5, 3.3))
    left, right = figure.subplots(1, 2)
    table = table.assign(z=table["exact_z"] / table["ratio_widening"].replace(np.inf, 1))
    look = {"color": colour(0), "marker": "o", "ms": 3.5, "ls": ""}
    ends = [table["ratio_exact"].min(), table["ratio_exact"].max()]
    left.plot(ends, ends, color="0.2", linewidth=0.8)
    _points(left, table, "ratio_exact", "ratio", look)
    left.set(xlabel="exact LHS / RHS", ylabel="Monte Carlo LHS / RHS")
    right.axhspan(-NORMAL_QUANTILE, NORMAL_QUANTILE, color="0.9")
    _points(right, table, "ratio_exact", "z", look)
    right.set(xlabel="exact LHS / RHS", ylabel="difference in standard errors")
    caption = (
        "Monte Carlo against the exact ratio, for every row. About 95 % of the filled markers "
        "belong in the band; a hollow marker's standard error cannot be trusted."
    )
    return Plot("monte_carlo_against_exact", caption, figure)


def _budget(table: pd.DataFrame) -> Plot:
    """Draw the shares of RHS as stacked bars."""
    keys = ["integrator", "schedule"] if "integrator" in table else ["schedule", "iota"]
    keys = [key for key in keys if table[key].nunique() > 1] or ["schedule"]
    shares = (
        table.groupby(keys, sort=False)[list(_SHARES)].mean().reset_index().head(MOST_IN_LEGEND)
    )
    figure = StyledFigure(figsize=(7, 0.9 + 0.26 * len(shares)))
    axes, right, left = figure.subplots(), np.zeros(len(shares)), np.zeros(len(shares))
    for index, (column, label) in enumerate(_SHARES.items()):
        share = shares[column].to_numpy()
        # Dissipation can be negative, and then goes to the left of 0.
        look: dict[str, Any] = {"color": colour(index), "edgecolor": "white", "label": label}
        axes.barh(range(len(shares)), share, left=np.where(share < 0, left, right), **look)
        right, left = right + share.clip(min=0), left + share.clip(max=0)
    names = [
        ", ".join(f"ι = {row[key]:g}" if key == "iota" else row[key][:24] for key in keys)
        for _, row in shares.iterrows()
    ]
    axes.axvline(1, color="0.2", linewidth=0.9)
    axes.set_yticks(range(len(shares)), [as_text(name) for name in names])
    axes.invert_yaxis()
    axes.set_xlabel("share of RHS")
    add_legend(figure, *axes.get_legend_handles_labels())
    return Plot(
        "budget",
        "Where RHS goes, averaged over the cases. In the mean the shares sum to 1.",
        figure,
    )
