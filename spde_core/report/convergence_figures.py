"""The figures of a convergence study."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from spde_core.report.drawing import MOST_IN_LEGEND, Plot, colour, count_axis, marker
from spde_core.report.efficiency import MEASURES
from spde_core.report.results import with_series
from spde_core.sweep.columns import ERRORS


def convergence_plots(errors: pd.DataFrame, orders: pd.DataFrame) -> Iterator[Plot]:
    if errors.empty:
        return
    errors, orders = with_series(errors), with_series(orders)
    for error in ERRORS:
        if (errors[error] != 0).any():
            yield _plot(errors[errors[error] != 0], orders[orders["error"] == error], error)


def _plot(table: pd.DataFrame, orders: pd.DataFrame, error: str) -> Plot:
    refined = table["refined"].iloc[0]
    figure = Figure(figsize=(10.5, 6.6))
    *panels, local, key = figure.subplots(2, 3).ravel()
    for axes, (measure, label) in zip(panels, ({refined: refined} | MEASURES).items(), strict=True):
        _errors(axes, table, error, measure)
        axes.set(xlabel=label, ylabel=f"|{error} error|" if error == "weak" else f"{error} error")
        _reference_slopes(axes, table, error, orders[orders["against"] == measure])
    count_axis(panels[0], table[refined], refined)

    for index, (_, rows) in enumerate(table.groupby("series", sort=False)):
        slopes, spread = rows[f"{error}_local_order"], 1.96 * rows[f"{error}_local_order_se"]
        spread = (spread * rows[f"{error}_widening"]).replace(np.inf, np.nan)
        local.plot(rows[refined], slopes, **_style(index, rows, error))
        local.vlines(rows[refined], slopes - spread, slopes + spread, color=colour(index), lw=1)
    count_axis(local, table[refined], refined)
    local.set(ylabel=f"local order in {refined}", xlim=panels[0].get_xlim())
    if table[f"{error}_local_order"].isna().all():
        local.text(0.5, 0.5, "no order: see the notes", ha="center", transform=local.transAxes)
        local.set_yticks([])
    key.set_axis_off()
    handles, labels = panels[0].get_legend_handles_labels()
    key.legend(handles[:MOST_IN_LEGEND], labels[:MOST_IN_LEGEND], loc="center left", fontsize=9)
    caption = (
        f"The {error} error against the resolution and three measures of cost, with 95 % "
        "intervals where it is sampled; a hollow marker has none to trust. "
        "Dashed lines have the simple slopes nearest to the fits. "
        "Local orders that still drift mark a pre-asymptotic range."
    )
    return Plot(f"{error}_error", caption, figure)


def _style(index: int, rows: pd.DataFrame, error: str) -> dict[str, Any]:
    face = colour(index) if np.isfinite(rows[f"{error}_high"]).all() else "none"
    return {"marker": marker(index), "color": colour(index), "mfc": face, "ms": 4, "lw": 1}


def _errors(axes: Axes, table: pd.DataFrame, error: str, measure: str) -> None:
    for index, (name, rows) in enumerate(table.groupby("series", sort=False)):
        size, trusted = rows[error].abs(), np.isfinite(rows[f"{error}_high"])
        label = name[:44] + " (no intervals)" * (not trusted.all())
        axes.loglog(rows[measure], size, label=label, **_style(index, rows, error))
        ends = rows.loc[trusted, [f"{error}_low", f"{error}_high"]].mul(
            np.sign(rows[error]), axis=0
        )
        low = ends.min(axis=1).clip(lower=size.min() / 10)
        axes.vlines(rows[measure], low, ends.max(axis=1), color=colour(index), lw=1)
    for axis, values in ((axes.xaxis, table[measure]), (axes.yaxis, table[error].abs())):
        axis.set_minor_formatter(NullFormatter())
        if values.max() < 30 * values.min():
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")


def _reference_slopes(axes: Axes, table: pd.DataFrame, error: str, fits: pd.DataFrame) -> None:
    drawn: set[Fraction] = set()
    for _, fit in fits.dropna(subset="order").iterrows():
        parts = 12 if abs(fit["order"]) < 0.55 else 4
        slope = Fraction(round(parts * fit["order"]), parts)
        if slope in drawn or len(drawn) == 3:
            continue
        drawn.add(slope)
        rows = table[table["series"] == fit["series"]]
        x = rows[fit["against"]].to_numpy(dtype=float)[[len(rows) // 2 - 1, -1]]
        y = 0.75 * abs(rows[error].iloc[-1]) * (x / x[-1]) ** -float(slope)
        axes.plot(x, y, "--", color="0.35", linewidth=0.9)
        label = f"slope {-slope} ".replace("-", "−")
        axes.text(x[1], y[1], label, ha="right", va="top", size=8, color="0.25")
        axes.margins(y=0.08)
