"""The figures of a sweep."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from spde_core.analysis.verdicts import SHARP_BOUND
from spde_core.report.drawing import MOST_IN_LEGEND, Plot, colour, count_axis, marker
from spde_core.report.results import case_keys

_MOST_PANELS = 4
_AXIS_LABELS = {"n": "steps of the finest level, n", "J": "solution modes, J"}
_SHARES = {
    "share_lhs": "2·LHS",
    "share_terminal": "terminal",
    "share_dissipation": "numerical dissipation",
    "share_waiting": "lost while waiting",
}


def ratio_plots(ratios: pd.DataFrame) -> Iterator[Plot]:
    if ratios.empty or not (ratios["ratio"] > 0).any():
        return
    table = ratios[ratios["ratio"] > 0]
    table = table.astype(
        {key: pd.CategoricalDtype(table[key].unique()) for key in ("schedule", "grid")}
    )
    for against in _AXIS_LABELS:
        yield _ratios(table, against)
    if (table["ratio"] > 0.49).any() and (table["paths"] == 0).all():
        yield _sharpness(table)
    if (table["ratio_exact"].notna() & (table["paths"] > 0)).any():
        yield _against_exact(table[table["ratio_exact"].notna()])
    yield _budget(table)


def _panels(table: pd.DataFrame, height: float = 4.2) -> tuple[Figure, list[tuple[Axes, Any]], str]:
    """A panel for each ι, and a sentence for the caption if some are left out."""
    iotas = np.unique(table["iota"])
    shown = iotas[np.unique(np.linspace(0, len(iotas) - 1, _MOST_PANELS).round().astype(int))]
    figure = Figure(figsize=(max(7, 1 + 3 * len(shown)), height))
    row = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    for axes, iota in zip(row, shown, strict=True):
        axes.set_title(f"ι = {iota:g}")
    note = f" Shown: {len(shown)} of {len(iotas)} values of ι." * (len(shown) < len(iotas))
    return (
        figure,
        [(axes, table[table["iota"] == i]) for axes, i in zip(row, shown, strict=True)],
        note,
    )


def _legend(figure: Figure, table: pd.DataFrame) -> None:
    schedules, grids = table["schedule"].unique(), table["grid"].unique()
    handles = [Line2D([], [], color=colour(i), label=name[:30]) for i, name in enumerate(schedules)]
    handles = handles[:MOST_IN_LEGEND] + [
        Line2D([], [], color="0.3", marker=marker(i), linestyle="", label=name)
        for i, name in enumerate(grids[:MOST_IN_LEGEND])
    ]
    if np.isinf(table["ratio_high"]).any():
        hollow: dict[str, Any] = {"color": "0.3", "marker": "o", "mfc": "none", "linestyle": ""}
        handles.append(Line2D([], [], label="no interval", **hollow))
    figure.legend(
        handles=handles, loc="outside lower center", ncols=int(figure.get_figwidth() / 1.7)
    )


def _points(axes: Axes, table: pd.DataFrame, x: str, y: str, join: bool = True) -> None:
    """With intervals. Cases that differ in `x` alone are joined; L may follow it."""
    others = [key for key in case_keys(table) if key not in (x, "L")]
    table = table.assign(rank=table.groupby([*others, x], observed=True)["L"].rank())
    for (schedule, grid), rows in table.groupby(
        [table[key].cat.codes for key in ("schedule", "grid")]
    ):
        tint = colour(schedule)
        if join:
            lines = [
                line.sort_values(x) for _, line in rows.groupby([*others, "rank"], observed=True)
            ]
            gapped = np.concatenate([np.vstack([line[[x, y]], [np.nan] * 2]) for line in lines])
            axes.plot(*gapped.T, color=tint, linewidth=0.7, alpha=0.6)
        trusted = np.isfinite(rows["ratio_high"])
        for part, face in ((rows[trusted], tint), (rows[~trusted], "none")):
            axes.plot(part[x], part[y], marker(grid), color=tint, mfc=face, markersize=4)
        if y == "ratio":
            bars = rows[trusted]
            axes.vlines(bars[x], bars["ratio_low"], bars["ratio_high"], color=tint, linewidth=1)


def _ratios(table: pd.DataFrame, against: str) -> Plot:
    figure, panels, note = _panels(table)
    bounds = sorted({float(f"{bound:.3g}") for bound in table.groupby("grid")["bound"].max()})
    lines = {bound: f"2·c_disc = {bound:g}" for bound in bounds} | {SHARP_BOUND: "1/2"}
    lowest, highest = table["ratio"].min(), max(bounds[-1], table["ratio"].max())
    for axes, rows in panels:
        _points(axes, rows, against, "ratio")
        for level, label in lines.items():
            axes.axhline(level, color="0.2", lw=0.9, ls="--" if level == SHARP_BOUND else "-")
            axes.text(0.02, level, label, transform=axes.get_yaxis_transform(), va="bottom", size=9)
        count_axis(axes, table[against], _AXIS_LABELS[against])
        axes.set(yscale="log", ylim=(lowest / 1.4, highest * (highest / lowest) ** 0.08))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if highest < 1e3 * lowest else (1,)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_locator(NullLocator())
    panels[0][0].set_ylabel("LHS / RHS")
    _legend(figure, table)
    caption = (
        f"LHS/RHS against {against}, under the paper's bound and the sharp bound 1/2. Bars are "
        "95 % intervals, often smaller than the markers; a hollow marker has none to trust."
    )
    return Plot(f"ratio_against_{against}", caption + note, figure)


def _sharpness(table: pd.DataFrame) -> Plot:
    figure, panels, note = _panels(table)
    for axes, rows in panels:
        gap = SHARP_BOUND - rows["ratio"]
        _points(axes, rows.assign(ratio=gap, ratio_low=gap, ratio_high=gap), "n", "ratio")
        count_axis(axes, table["n"], _AXIS_LABELS["n"])
        axes.set_yscale("log")
    panels[0][0].set_ylabel("1/2 − LHS/RHS")
    _legend(figure, table)
    return Plot("sharpness", f"How far the exact ratios stay below 1/2.{note}", figure)


def _against_exact(table: pd.DataFrame) -> Plot:
    figure = Figure(figsize=(9, 4.2))
    left, right = figure.subplots(1, 2)
    _points(left, table, "ratio_exact", "ratio", join=False)
    ends = [table["ratio_exact"].min(), table["ratio_exact"].max()]
    left.plot(ends, ends, color="0.2", linewidth=0.8)
    left.set(xlabel="exact LHS / RHS", ylabel="Monte Carlo LHS / RHS")
    right.axhspan(-1.96, 1.96, color="0.9")
    widening = table["ratio_widening"].replace(np.inf, 1)
    _points(right, table.assign(z=table["exact_z"] / widening), "ratio_exact", "z", join=False)
    right.set(xlabel="exact LHS / RHS", ylabel="difference in standard errors")
    _legend(figure, table)
    caption = (
        "Monte Carlo against the exact ratio. About 95 % of the filled markers belong in the "
        "band; a hollow marker's standard error cannot be trusted."
    )
    return Plot("monte_carlo_against_exact", caption, figure)


def _budget(table: pd.DataFrame) -> Plot:
    schedules = table["schedule"].unique()[:MOST_IN_LEGEND]
    figure, panels, note = _panels(table, height=1.7 + 0.4 * len(schedules))
    for axes, rows in panels:
        shares = rows.groupby("schedule")[list(_SHARES)].mean().reindex(schedules)
        starts = shares.cumsum(axis=1) - shares
        for index, (column, label) in enumerate(_SHARES.items()):
            style: dict[str, Any] = {"color": colour(index), "edgecolor": "white", "label": label}
            axes.barh(range(len(shares)), shares[column], left=starts[column], **style)
        axes.axvline(1, color="0.2", linewidth=0.9)
        axes.set_xlabel("share of RHS")
    first = panels[0][0]
    first.set_yticks(range(len(schedules)), [name[:24] for name in schedules])
    first.invert_yaxis()
    first.set_ylabel("schedule")
    figure.legend(*first.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    caption = (
        "Where RHS goes, averaged over each schedule's cases. In the mean the shares sum to 1."
    )
    return Plot("budget", caption + note, figure)
