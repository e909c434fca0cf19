"""Each observable against time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spde_core.statistics.estimate import Estimate
from spde_core.studies import wording
from spde_core.studies.drawing import (
    COLOURS,
    DASHES,
    Panel,
    Plot,
    as_text,
    colour,
    draw_intervals,
    lack_intervals,
    marker,
)
from spde_core.studies.kind import Tables

_MOST_PANELS, _MOST_MARKERS = 9, 16


def plots(tables: Tables, section: object) -> Iterator[Plot]:
    """Yield a panel for each observable, in as many figures as they need."""
    table, averages = tables["statistics"], tables["averages"]
    cases, names = table["case"].unique(), table["observable"].unique()
    shown = cases[: len(COLOURS) * len(DASHES)]
    panels = [
        Panel(str(index), partial(_draw, table=table, averages=averages, name=name, cases=shown))
        for index, name in enumerate(names, start=1)
    ]
    caption = "The mean of each observable against time, in the band of its 95 % interval."
    if lack_intervals(Estimate.read_all(table[table["case"].isin(shown)], "mean")).any():
        caption += " Hollow markers have no interval."
    if len(cases) == 1:
        caption += " Nine in ten paths lie between the dotted lines."
    if len(averages):
        caption += " The flat grey lines are the averages over time."
    if len(shown) < len(cases):
        caption += f" Shown: {len(shown)} of {len(cases)} cases."
    for first in range(0, len(panels), _MOST_PANELS):
        in_figure = panels[first : first + _MOST_PANELS]
        if first:
            yield Plot.of_panels(f"observables_{first + 1}", caption, in_figure)
        else:
            yield replace(Plot.opening("observables", caption, in_figure), panels=in_figure)


def _draw(axes: Axes, table: pd.DataFrame, averages: pd.DataFrame, name: str, cases: Any) -> None:
    """Draw the observable with this name for each of the cases."""
    keys = wording.varying_keys(table)
    for index, case in enumerate(cases):
        rows = table[(table["case"] == case) & (table["observable"] == name)]
        time, tint = rows["time"].to_numpy(), colour(index)
        look: dict[str, Any] = {"color": tint, "lw": 1.2, "ls": DASHES[index // len(COLOURS)]}
        if len(rows) <= _MOST_MARKERS:
            look |= {"marker": marker(index), "ms": 3}
        axes.plot(time, rows["mean"], label=wording.describe(rows.iloc[0], keys)[:60], **look)
        means = Estimate.read_all(rows, "mean")
        draw_intervals(axes, time, means, tint, as_band=True)
        if (is_hollow := lack_intervals(means)).any():
            points = time[is_hollow], rows["mean"][is_hollow]
            axes.plot(*points, color=tint, marker=marker(index), ms=5, mfc="white", ls="")
        if len(cases) == 1:
            axes.plot(time, rows[["quantile_05", "quantile_95"]], ":", color=tint, lw=0.9)
    is_shown = (averages["observable"] == name) & averages["case"].isin(cases)
    for row in averages[is_shown].itertuples():
        axes.hlines(row.mean, row.average_from, row.time, color="0.35", lw=0.9, zorder=3)
    axes.set(xlabel="time t", ylabel=as_text(name[:34]))
    axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
    if np.ptp(limits := np.array(axes.get_ylim())) < 1e-6 * abs(limits).max():
        axes.set_ylim(*sorted(limits.mean() * np.array([0.99, 1.01])))  # it is conserved
