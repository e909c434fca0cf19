"""The figures of a multilevel study, as Giles draws them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spde_core.studies.drawing import COLOURS, Panel, Plot, as_text, log_ticks, series_look
from spde_core.studies.expectation.rows import LARGEST_KURTOSIS
from spde_core.studies.kind import Tables
from spde_core.studies.wording import with_series

_MOST_FUNCTIONALS = 6


def plots(tables: Tables, section: object) -> Iterator[Plot]:
    levels, costs = with_series(tables["levels"]), tables["costs"]
    names = list(dict.fromkeys(levels["series"]))
    note = f" The first {len(COLOURS)} of {len(names)} series are shown." * (
        len(names) > len(COLOURS)
    )
    names = names[: len(COLOURS)]
    levels = levels[levels["series"].isin(names)]
    tightest = levels[levels["tolerance"] == levels["tolerance"].min()]
    functionals = list(dict.fromkeys(tightest["functional"]))[:_MOST_FUNCTIONALS]
    estimates = with_series(tables["expectation"])
    estimates = estimates[estimates["tolerance"] == estimates["tolerance"].min()]
    caption = (
        "The estimate as levels are added, with 95 % intervals of its sampling error. The band is "
        "the last one's interval, extended by its bias."
    )
    panels = [Panel("", partial(_sums, tightest, estimates, names, own)) for own in functionals]
    yield Plot.opening("estimate", caption + note, panels)
    for number, functional in enumerate(functionals, start=1):
        rows = tightest[tightest["functional"] == functional]
        panels = [
            Panel("mean", partial(_decay, rows, names, ("mean", "value"), "size of the mean")),
            Panel(
                "variance", partial(_decay, rows, names, ("variance", "value_variance"), "variance")
            ),
            Panel("consistency", partial(_consistency, rows, names)),
            Panel("kurtosis", partial(_kurtosis, rows, names)),
        ]
        caption = (
            f"The levels for φ = {functional}. Solid lines show the corrections "
            "φ(fine) − φ(coarse), "
            "with 95 % intervals of their means, and dashed lines show φ itself. About 95 % of the "
            "consistency's markers belong in the band. Above the dotted line, the kurtosis makes "
            "a variance hard to estimate."
        )
        suffix = f"_{number}" * (len(functionals) > 1)
        yield Plot.of_panels(f"levels{suffix}", caption + note, panels)
    panels = [
        Panel("paths", partial(_paths, levels[levels["functional"] == functionals[0]], names))
    ]
    caption = "The paths on each level."
    if len(costs):
        panels.append(Panel("cost", partial(_costs, with_series(costs), names)))
        caption += (
            " Beside them is the cost times the squared tolerance ε², which is level if the cost "
            "grows like ε⁻². Dashed lines show what the finest level alone would need for the same "
            "error. Looser tolerances than the study's use the first of its paths."
        )
    yield Plot.of_panels("multilevel_cost", caption + note, panels)


def _lines(rows: pd.DataFrame, names: list[str]) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    for index, name in enumerate(names):
        label = name[:60] if len(names) > 1 else "_"
        yield rows[rows["series"] == name], series_look(index) | {"label": label}


def _dashed(look: dict[str, Any]) -> dict[str, Any]:
    return look | {"ls": "--", "mfc": "white", "label": "_"}


def _level_axis(axes: Axes, rows: pd.DataFrame, label: str, values: Any = ()) -> None:
    axes.set_xticks(range(rows["level"].max() + 1))
    axes.set(xlabel="level", ylabel=label, xlim=(-0.3, rows["level"].max() + 0.3))
    if len(positive := [value for value in np.ravel(values) if value > 0]):
        axes.set_yscale("log", nonpositive="mask")
        log_ticks(axes.yaxis, positive)


def _sums(
    levels: pd.DataFrame, estimates: pd.DataFrame, names: list[str], functional: str, axes: Axes
) -> None:
    rows, estimates = (own[own["functional"] == functional] for own in (levels, estimates))
    for (own, look), name in zip(_lines(rows, names), names, strict=True):
        sums, reach = own["mean"].cumsum(), 1.96 * (own["mean_se"] ** 2).cumsum() ** 0.5
        axes.plot(own["level"], sums, **look)
        for last in estimates[estimates["series"] == name].itertuples():
            if np.isfinite(last.value_widening):
                reach *= last.value_widening
                axes.vlines(own["level"], sums - reach, sums + reach, color=look["color"], lw=1)
            if np.isfinite(last.value_high):
                axes.axhspan(last.value_low, last.value_high, color=look["color"], alpha=0.15, lw=0)
    _level_axis(axes, rows, f"mean of {as_text(functional[:30])}")


def _decay(
    rows: pd.DataFrame, names: list[str], columns: tuple[str, str], label: str, axes: Axes
) -> None:
    sizes = rows[list(columns)].abs()
    for own, look in _lines(rows, names):
        later, size = own[own["level"] > 0], own.loc[own["level"] > 0, columns[0]].abs()
        axes.plot(later["level"], size, **look)
        axes.plot(own["level"], own[columns[1]].abs(), **_dashed(look))
        if columns[0] == "mean":
            reach = 1.96 * later["mean_se"] * later["mean_widening"].replace(np.inf, np.nan)
            low = (size - reach).clip(lower=sizes[sizes > 0].min().min() / 3)
            axes.vlines(later["level"], low, size + reach, color=look["color"], lw=1)
    _level_axis(axes, rows, label, sizes)


def _consistency(rows: pd.DataFrame, names: list[str], axes: Axes) -> None:
    axes.axhspan(-1.96, 1.96, color="0.9")
    for own, look in _lines(rows, names):
        axes.plot(own["level"], own["consistency_z"], linestyle="", **look)
    reach = max(3.5, 1.1 * rows["consistency_z"].abs().fillna(0).max())
    axes.set_ylim(-reach, reach)
    _level_axis(axes, rows, "consistency, in standard errors")


def _kurtosis(rows: pd.DataFrame, names: list[str], axes: Axes) -> None:
    axes.axhline(LARGEST_KURTOSIS, color="0.3", ls=":", lw=1)
    for own, look in _lines(rows, names):
        axes.plot(own["level"], own["kurtosis"], **look)
    _level_axis(axes, rows, "kurtosis", [*rows["kurtosis"], 1, LARGEST_KURTOSIS])


def _paths(rows: pd.DataFrame, names: list[str], axes: Axes) -> None:
    if len(names) > 1:
        lines = _lines(rows[rows["tolerance"] == rows["tolerance"].min()], names)
    else:
        labelled = rows.assign(series=rows["tolerance"].map("ε = {:g}".format))
        lines = _lines(labelled, list(dict.fromkeys(labelled["series"])))
    for own, look in lines:
        axes.plot(own["level"], own["paths"], **look)
    _level_axis(axes, rows, "paths", rows["paths"])


def _costs(costs: pd.DataFrame, names: list[str], axes: Axes) -> None:
    scaled = costs[["cost", "single_level_cost"]].mul(costs["tolerance"] ** 2, axis=0)
    for own, look in _lines(costs, names):
        axes.loglog(own["tolerance"], scaled["cost"][own.index], **look)
        axes.loglog(own["tolerance"], scaled["single_level_cost"][own.index], **_dashed(look))
    log_ticks(axes.xaxis, costs["tolerance"])
    log_ticks(axes.yaxis, scaled.to_numpy())
    axes.set(xlabel="tolerance ε", ylabel="ε² · cost")
