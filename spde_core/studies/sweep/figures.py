"""The figures of a sweep."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from spde_core.analysis.verdicts import SHARP_BOUND
from spde_core.studies.drawing import (
    MOST_IN_LEGEND,
    Plot,
    StyledFigure,
    add_legend,
    colour,
    count_axis,
    marker,
)
from spde_core.studies.sweep.facets import Facets

_AXIS_LABELS = {"n": "steps of the finest level, n", "J": "solution modes, J"}
_LARGEST_BOUND_DRAWN = 20
_BOUND = r"$2\,c_\mathrm{disc}$"
_SHARES = {
    "share_lhs": "twice LHS",
    "share_terminal": "terminal",
    "share_dissipation": "numerical dissipation",
    "share_waiting": "lost while waiting",
}


def ratio_plots(ratios: pd.DataFrame) -> Iterator[Plot]:
    table = ratios[ratios["ratio"] > 0]
    if table.empty:
        return
    for against in [size for size in _AXIS_LABELS if table[size].nunique() > 1] or ["n"]:
        yield _ratios(table, against)
    if "integrator" in table:
        yield _weights(table)
    elif (table["ratio"] > 0.49).any() and (table["paths"] == 0).all():
        yield _sharpness(table)
    if (table["ratio_exact"].notna() & (table["paths"] > 0)).any():
        yield _against_exact(table[table["ratio_exact"].notna()])
    yield _budget(table)


def _points(axes: Axes, rows: pd.DataFrame, x: str, y: str, look: dict[str, Any]) -> None:
    """Hollow where there is no interval."""
    rows = rows.sort_values(x)
    axes.plot(rows[x], rows[y], **look)
    if (bare := np.isinf(rows["ratio_high"])).any():
        hollow: dict[str, Any] = look | {"ls": "", "mfc": "white"}
        axes.plot(rows[x][bare], rows[y][bare], **hollow)
    if y == "ratio" and rows["paths"].any():
        bars = rows[~bare]
        axes.vlines(bars[x], bars["ratio_low"], bars["ratio_high"], color=look["color"], lw=1)


def _hollow_key(table: pd.DataFrame) -> list[Line2D]:
    look: dict[str, Any] = {"color": "0.3", "marker": "o", "mfc": "white", "ms": 4, "ls": ""}
    return [Line2D([], [], label="no interval", **look)] * bool(np.isinf(table["ratio_high"]).any())


def _bounds(axes: Axes, rows: pd.DataFrame) -> float:
    """Draws them, and returns the highest. One that would dwarf the data is only named."""
    bounds = sorted({float(f"{bound:.3g}") for bound in rows.groupby("grid")["bound"].max()})
    lines = {bound: f"{_BOUND} = {bound:g}" for bound in bounds if bound <= _LARGEST_BOUND_DRAWN}
    for level, label in (lines | {SHARP_BOUND: "1/2"}).items():
        axes.axhline(level, color="0.2", lw=0.8, ls="--" if level == SHARP_BOUND else "-")
        axes.text(0.02, level, label, transform=axes.get_yaxis_transform(), va="bottom", size=9)
    if bounds[-1] > _LARGEST_BOUND_DRAWN:
        label = f"↑ {_BOUND} up to {bounds[-1]:,.0f}"
        axes.text(0.98, 0.99, label, transform=axes.transAxes, ha="right", va="top", size=9)
    return max([SHARP_BOUND, *lines])


def _ratio_axis(axes: Axes, lowest: float, highest: float) -> None:
    axes.set(yscale="log", ylim=(lowest / 1.3, 1.15 * highest * (highest / lowest) ** 0.1))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if highest < 300 * lowest else (1,)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())


def _squeezed_axis(axes: Axes, lowest: float, highest: float) -> None:
    """Logarithmic, but with less room above the sharp bound, where there are only bounds."""

    def height(ratio: Any) -> Any:
        above = np.log(np.maximum(ratio, 1e-300) / SHARP_BOUND)
        return np.minimum(above, squeeze * above)

    def ratio_at(height: Any) -> Any:
        return SHARP_BOUND * np.exp(np.maximum(height, height / squeeze))

    depth = np.log(1.15 * SHARP_BOUND / lowest)
    squeeze = min(1.0, 0.4 * depth / np.log(highest / SHARP_BOUND))
    axes.set_yscale("function", functions=(height, ratio_at))
    axes.set_ylim(ratio_at(-depth), ratio_at(height(highest) + 0.16 * depth))
    steps = (1, 1.5, 2, 3, 4, 5, 7) if depth < 1.5 else (1, 2, 3, 5) if depth < 3 else (1,)
    ticks = np.asarray(LogLocator(subs=steps).tick_values(lowest / 2, SHARP_BOUND))
    ticks = ticks[(ticks > ratio_at(-depth)) & (ticks < 0.99 * SHARP_BOUND)]
    axes.set_yticks([*ticks, SHARP_BOUND])
    axes.yaxis.set_major_formatter("{x:g}")


def _ratios(table: pd.DataFrame, against: str) -> Plot:
    facets = Facets(table, against)
    highest = facets.table["ratio"].max()
    for axes, rows in facets.panels():
        for line, look in facets.lines(rows):
            _points(axes, line, against, "ratio", look)
        highest = max(highest, _bounds(axes, rows))
    count_axis(axes, facets.table[against], "")
    is_squeezed = facets.table["ratio"].max() <= SHARP_BOUND < highest
    (_squeezed_axis if is_squeezed else _ratio_axis)(axes, facets.table["ratio"].min(), highest)
    facets.finish(_AXIS_LABELS[against], "LHS / RHS", _hollow_key(facets.table))
    caption = (
        f"LHS/RHS against {against}, with the paper's bound and the sharp bound 1/2. Bars are "
        "95 % intervals, often smaller than the markers."
        + " The axis is compressed above 1/2."
        * int(is_squeezed)
    )
    return Plot(f"ratio_against_{against}", caption + facets.note, facets.figure)


def _sharpness(table: pd.DataFrame) -> Plot:
    facets = Facets(table.assign(gap=SHARP_BOUND - table["ratio"]), "n")
    for axes, rows in facets.panels():
        for line, look in facets.lines(rows):
            _points(axes, line, "n", "gap", look)
    count_axis(axes, facets.table["n"], "")
    axes.set_yscale("log")
    facets.finish(_AXIS_LABELS["n"], "1/2 − LHS/RHS", [])
    return Plot(
        "sharpness", f"How far the exact ratios stay below 1/2.{facets.note}", facets.figure
    )


def _weights(table: pd.DataFrame) -> Plot:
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
    _ratio_axis(axes, largest.min().min(), max(largest.max().max(), _bounds(axes, table)))
    axes.set_xticks(range(len(largest)), [name[:24] for name in largest.index])
    axes.set(xlim=(-0.6, len(largest) - 0.4), xlabel="schedule", ylabel="largest weight")
    add_legend(figure, *axes.get_legend_handles_labels())
    caption = "The lemma's largest weight over each schedule's cases. No noise has a larger ratio."
    return Plot("weights", caption, figure)


def _against_exact(table: pd.DataFrame) -> Plot:
    figure = StyledFigure(figsize=(7.5, 3.3))
    left, right = figure.subplots(1, 2)
    table = table.assign(z=table["exact_z"] / table["ratio_widening"].replace(np.inf, 1))
    look = {"color": colour(0), "marker": "o", "ms": 3.5, "ls": ""}
    ends = [table["ratio_exact"].min(), table["ratio_exact"].max()]
    left.plot(ends, ends, color="0.2", linewidth=0.8)
    _points(left, table, "ratio_exact", "ratio", look)
    left.set(xlabel="exact LHS / RHS", ylabel="Monte Carlo LHS / RHS")
    right.axhspan(-1.96, 1.96, color="0.9")
    _points(right, table, "ratio_exact", "z", look)
    right.set(xlabel="exact LHS / RHS", ylabel="difference in standard errors")
    caption = (
        "Monte Carlo against the exact ratio, for every row. About 95 % of the filled markers "
        "belong in the band; a hollow marker's standard error cannot be trusted."
    )
    return Plot("monte_carlo_against_exact", caption, figure)


def _budget(table: pd.DataFrame) -> Plot:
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
    axes.set_yticks(range(len(shares)), [name.replace("$", r"\$") for name in names])
    axes.invert_yaxis()
    axes.set_xlabel("share of RHS")
    add_legend(figure, *axes.get_legend_handles_labels())
    return Plot(
        "budget",
        "Where RHS goes, averaged over the cases. In the mean the shares sum to 1.",
        figure,
    )
