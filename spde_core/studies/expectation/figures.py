"""The figures of a multilevel study, as Giles draws them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spde_core.statistics.estimate import NORMAL_QUANTILE, Estimate
from spde_core.studies.drawing import (
    COLOURS,
    Panel,
    Plot,
    as_text,
    draw_intervals,
    log_ticks,
    series_look,
)
from spde_core.studies.expectation.rows import LARGEST_KURTOSIS
from spde_core.studies.kind import Tables
from spde_core.studies.wording import with_series

_MOST_FUNCTIONALS = 6


def plots(tables: Tables, section: object) -> Iterator[Plot]:
    """Yield the estimates, the levels of each functional, and the paths with their cost."""
    levels = with_series(tables["levels"])
    all_series = list(dict.fromkeys(levels["series"]))
    series, note = all_series[: len(COLOURS)], ""
    if len(series) < len(all_series):
        note = f" The first {len(series)} of {len(all_series)} series are shown."
    levels = levels[levels["series"].isin(series)]
    tightest = _at_tightest_tolerance(levels)
    functionals = list(dict.fromkeys(tightest["functional"]))[:_MOST_FUNCTIONALS]

    estimates = _at_tightest_tolerance(with_series(tables["expectation"]))
    caption = (
        "The estimate as levels are added, with 95 % intervals of its sampling error. The band is "
        "the last one's interval, extended by its bias."
    )
    panels = [Panel("", partial(_sums, tightest, estimates, series, name)) for name in functionals]
    yield Plot.opening("estimate", caption + note, panels)

    for number, functional in enumerate(functionals, start=1):
        rows = tightest[tightest["functional"] == functional]
        panels = [
            Panel("mean", partial(_means, rows, series)),
            Panel("variance", partial(_variances, rows, series)),
            Panel("consistency", partial(_consistency, rows, series)),
            Panel("kurtosis", partial(_kurtosis, rows, series)),
        ]
        caption = (
            f"The levels for φ = {functional}. Solid lines show the corrections "
            "φ(fine) − φ(coarse), with 95 % intervals of their means, and dashed lines show φ "
            "itself. About 95 % of the consistency's markers belong in the band. Above the dotted "
            "line, the kurtosis makes a variance hard to estimate."
        )
        name = f"levels_{number}" if len(functionals) > 1 else "levels"
        yield Plot.of_panels(name, caption + note, panels)

    of_first = levels[levels["functional"] == functionals[0]]
    panels = [Panel("paths", partial(_paths, of_first, series))]
    caption = "The paths on each level."
    if len(tables["costs"]):
        panels.append(Panel("cost", partial(_costs, with_series(tables["costs"]), series)))
        caption += (
            " Beside them is the cost times the squared tolerance ε², which is level if the cost "
            "grows like ε⁻². Dashed lines show what the finest level alone would need for the same "
            "error. Looser tolerances than the study's use the first of its paths."
        )
    yield Plot.of_panels("multilevel_cost", caption + note, panels)


def _at_tightest_tolerance(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["tolerance"] == rows["tolerance"].min()]


def _lines(rows: pd.DataFrame, names: list[str]) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Yield the rows of each series, with Matplotlib's options for its line."""
    for index, name in enumerate(names):
        label = name[:60] if len(names) > 1 else "_"
        yield rows[rows["series"] == name], series_look(index) | {"label": label}


def _dashed(look: dict[str, Any]) -> dict[str, Any]:
    return look | {"ls": "--", "mfc": "white", "label": "_"}


def _level_axis(axes: Axes, rows: pd.DataFrame, label: str, values: Any = ()) -> None:
    """Put the levels on the x-axis. The y-axis is logarithmic if some `values` are positive."""
    axes.set_xticks(range(rows["level"].max() + 1))
    axes.set(xlabel="level", ylabel=label, xlim=(-0.3, rows["level"].max() + 0.3))
    if len(positive := [value for value in np.ravel(values) if value > 0]):
        axes.set_yscale("log", nonpositive="mask")
        log_ticks(axes.yaxis, positive)


def _sums(
    levels: pd.DataFrame, estimates: pd.DataFrame, names: list[str], functional: str, axes: Axes
) -> None:
    """Draw the partial sums of the corrections, and the final interval as a band."""
    levels = levels[levels["functional"] == functional]
    estimates = estimates[estimates["functional"] == functional]
    for (line, look), name in zip(_lines(levels, names), names, strict=True):
        sums, errors = line["mean"].cumsum(), (line["mean_se"] ** 2).cumsum() ** 0.5
        axes.plot(line["level"], sums, **look)
        for final in Estimate.read_all(estimates[estimates["series"] == name], "value"):
            partial_sums = [
                Estimate.normal(value, error, final.widening)
                for value, error in zip(sums, errors, strict=True)
            ]
            draw_intervals(axes, line["level"], partial_sums, look["color"])
            if np.isfinite(final.high):
                axes.axhspan(final.low, final.high, color=look["color"], alpha=0.15, lw=0)
    _level_axis(axes, levels, f"mean of {as_text(functional[:30])}")


def _means(rows: pd.DataFrame, names: list[str], axes: Axes) -> None:
    """Draw the sizes of the corrections' means with their intervals, and those of φ itself."""
    sizes = rows[["mean", "value"]].abs()
    floor = sizes[sizes > 0].min().min() / 3
    for line, look in _lines(rows, names):
        corrections = line[line["level"] > 0]
        axes.plot(corrections["level"], corrections["mean"].abs(), **look)
        axes.plot(line["level"], line["value"].abs(), **_dashed(look))
        means = [
            Estimate.normal(abs(mean.value), mean.standard_error, mean.widening)
            for mean in Estimate.read_all(corrections, "mean")
        ]
        draw_intervals(axes, corrections["level"], means, look["color"], floor)
    _level_axis(axes, rows, "size of the mean", sizes)


def _variances(rows: pd.DataFrame, names: list[str], axes: Axes) -> None:
    for line, look in _lines(rows, names):
        corrections = line[line["level"] > 0]
        axes.plot(corrections["level"], corrections["variance"], **look)
        axes.plot(line["level"], line["value_variance"], **_dashed(look))
    _level_axis(axes, rows, "variance", rows[["variance", "value_variance"]])


def _consistency(rows: pd.DataFrame, names: list[str], axes: Axes) -> None:
    axes.axhspan(-NORMAL_QUANTILE, NORMAL_QUANTILE, color="0.9")
    for line, look in _lines(rows, names):
        axes.plot(line["level"], line["consistency_z"], linestyle="", **look)
    reach = max(3.5, 1.1 * rows["consistency_z"].abs().fillna(0).max())
    axes.set_ylim(-reach, reach)
    _level_axis(axes, rows, "consistency, in standard errors")


def _kurtosis(rows: pd.DataFrame, names: list[str], axes: Axes) -> None:
    axes.axhline(LARGEST_KURTOSIS, color="0.3", ls=":", lw=1)
    for line, look in _lines(rows, names):
        axes.plot(line["level"], line["kurtosis"], **look)
    _level_axis(axes, rows, "kurtosis", [*rows["kurtosis"], 1, LARGEST_KURTOSIS])


def _paths(rows: pd.DataFrame, names: list[str], axes: Axes) -> None:
    """Draw the paths of each level: for each series, or with one series for each tolerance."""
    if len(names) > 1:
        lines = _lines(_at_tightest_tolerance(rows), names)
    else:
        labelled = rows.assign(series=rows["tolerance"].map("ε = {:g}".format))
        lines = _lines(labelled, list(dict.fromkeys(labelled["series"])))
    for line, look in lines:
        axes.plot(line["level"], line["paths"], **look)
    _level_axis(axes, rows, "paths", rows["paths"])


def _costs(costs: pd.DataFrame, names: list[str], axes: Axes) -> None:
    """Draw ε² times the cost against the tolerance ε, and the same for the finest level alone."""
    scaled = costs[["cost", "single_level_cost"]].mul(costs["tolerance"] ** 2, axis=0)
    for line, look in _lines(costs, names):
        axes.loglog(line["tolerance"], scaled["cost"][line.index], **look)
        axes.loglog(line["tolerance"], scaled["single_level_cost"][line.index], **_dashed(look))
    log_ticks(axes.xaxis, costs["tolerance"])
    log_ticks(axes.yaxis, scaled.to_numpy())
    axes.set(xlabel="tolerance ε", ylabel="ε² · cost")
