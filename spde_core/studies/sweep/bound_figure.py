"""Every ratio of a sweep against its bound."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

from spde_core.checks.verdicts import SHARP_BOUND
from spde_core.statistics.estimate import Estimate
from spde_core.studies.drawing import (
    COLOURS,
    Panel,
    Plot,
    as_text,
    colour,
    draw_intervals,
    lack_intervals,
    marker,
)
from spde_core.studies.wording import count

BOUND = r"$2\,c_\mathrm{disc}$"
_HIGHEST_ON_A_LINEAR_AXIS, _MOST_GRIDS_NAMED, _MOST_VECTOR_MARKERS = 4, 4, 2000
_RED = "#B2182B"


def bound_plot(table: pd.DataFrame) -> Plot:
    """Draw the sweep's opening figure from the rows whose ratio is positive."""
    # Within a grid, c_disc varies a little where steps are random, and much where they crowd.
    table = table.assign(order=pd.factorize(table["grid"])[0], level=np.log(table["bound"]) // 0.3)
    table = table.sort_values(["order", "level", "ratio"]).reset_index(drop=True)
    is_linear = table[["bound", "ratio"]].max().max() <= _HIGHEST_ON_A_LINEAR_AXIS
    caption = "Each marker is the ratio of one case and exponent ι, in rising order on each grid."
    if table["paths"].any():
        caption += " Bars are 95 % intervals, often smaller than the markers."
    if lacks_an_interval(table):
        caption += " Hollow markers have no interval."
    if not is_linear:
        caption += " The axis is logarithmic."
    return Plot.opening("bound", caption, [Panel("", partial(_draw, table, is_linear))])


def lacks_an_interval(table: pd.DataFrame) -> bool:
    """Tell whether the ratio of any row has no interval."""
    return bool(lack_intervals(Estimate.read_all(table, "ratio")).any())


def ratio_axis(axes: Axes, lowest: float, highest: float) -> None:
    """Make the y-axis logarithmic for ratios in this range, with room for labels above."""
    axes.set(yscale="log", ylim=(lowest / 1.3, 1.15 * highest * (highest / lowest) ** 0.1))
    if highest < 1e5 * lowest:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if highest < 300 * lowest else (1,)))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())


def _draw(table: pd.DataFrame, is_linear: bool, axes: Axes) -> None:
    highest = table[["bound", "ratio"]].replace(np.inf, np.nan).max().max()
    if is_linear:
        axes.set_ylim(0, 1.16 * highest)
    else:
        ratio_axis(axes, min(table["ratio"].min(), SHARP_BOUND), highest)
    _ratios(axes, table)
    _bounds(axes, table)
    axes.set(xlim=(-0.5, len(table) - 0.5), ylabel="LHS / RHS", xticks=[])
    grids = table.index.to_series().groupby(table["grid"], sort=False).mean()
    if len(grids) <= _MOST_GRIDS_NAMED:
        axes.set_xticks(grids, [as_text(name[: 60 // len(grids)]) for name in grids.index])
    axes.tick_params(axis="x", length=0)
    axes.set_xlabel(f"{count(len(table), 'ratio')}, by the kind of time grid")


def _ratios(axes: Axes, table: pd.DataFrame) -> None:
    """Draw each ratio at its row's number, in colours by integrator or else by schedule."""
    names = pd.Series("_", index=table.index)  # which the legend passes over
    for key in ("integrator", "schedule"):
        if key in table and 1 < table[key].nunique() <= len(COLOURS):
            names = table[key]
            break
    size = float(np.clip(40 / len(table) ** 0.5, 2.5, 6))
    is_large = len(table) > _MOST_VECTOR_MARKERS
    for index, (name, rows) in enumerate(table.groupby(names)):
        ratios = Estimate.read_all(rows, "ratio")
        draw_intervals(axes, rows.index, ratios, colour(index), rasterized=is_large)
        look: dict[str, Any] = {"color": colour(index), "marker": marker(index), "ms": size}
        look |= {"ls": "", "mew": 0.6, "rasterized": is_large}
        is_hollow = lack_intervals(ratios)
        axes.plot(rows["ratio"][~is_hollow], label=name[:40], **look)
        axes.plot(rows["ratio"][is_hollow], mfc="white", **look)


def _bounds(axes: Axes, table: pd.DataFrame) -> None:
    """Draw each row's bound as a staircase with the region above it shaded, and the bound 1/2."""
    edges, bounds = np.arange(len(table) + 1) - 0.5, table["bound"].to_numpy()
    axes.stairs(bounds, edges, baseline=axes.get_ylim()[1], color=_RED, alpha=0.1, fill=True)
    axes.stairs(bounds, edges, baseline=None, color=_RED, lw=1.6)
    axes.axhline(SHARP_BOUND, color="0.3", lw=0.8, ls="--")
    look: dict[str, Any] = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
    axes.annotate(f"Kazashi’s bound, {BOUND}", (0, bounds[0]), (5, 4), color=_RED, **look)
    axes.annotate("the sharp bound, 1/2", (0, SHARP_BOUND), (5, 3), color="0.3", **look)
