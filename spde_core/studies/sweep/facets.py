"""Lines that can all be told apart: by colour, by marker and dashes, and by panel."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from spde_core.studies.columns import parameter_columns
from spde_core.studies.drawing import (
    COLOURS,
    DASHES,
    StyledFigure,
    add_legend,
    as_text,
    colour,
    marker,
)
from spde_core.studies.wording import method_keys

_MOST_PANELS = 12


class Facets:
    """The rows of a sweep as lines along one size. Where there are too many, some are left out."""

    def __init__(self, table: pd.DataFrame, x: str) -> None:
        factors = [own for own in _factors(table, x) if own.nunique() > 1]
        blank = pd.Series("", index=table.index)
        by_colour = factors.pop(0) if factors and factors[0].name != "iota" else blank
        fits = factors and factors[0].name != "iota" and factors[0].nunique() <= len(DASHES)
        by_style = factors.pop(0) if fits else blank
        by_panel = pd.concat([blank, *factors], axis=1).agg(
            lambda row: ", ".join(row.iloc[1:]), axis=1
        )
        self._colours, self._styles = _some(by_colour, len(COLOURS)), _some(by_style, len(DASHES))
        self._panels = _some(by_panel, _MOST_PANELS)
        self._columns = min(len(self._panels), 3)
        if (
            factors
            and (last := factors[-1].nunique()) <= 4
            and len(self._panels) == by_panel.nunique()
        ):
            self._columns = last
        labelled = table.assign(colour=by_colour, style=by_style, panel=by_panel)
        self.table = labelled[by_colour.isin(self._colours) & by_panel.isin(self._panels)]
        self.note = f" Shown: {len(self.table):,} of {len(table):,} rows." * (
            len(self.table) < len(table)
        )
        rows = math.ceil(len(self._panels) / self._columns)
        self.figure = StyledFigure(
            figsize=(max(6, 0.7 + 2.9 * self._columns), max(3.4, 2.4 * rows))
        )
        self._axes = self.figure.subplots(
            rows, self._columns, sharex=True, sharey=True, squeeze=False
        ).ravel()

    def panels(self) -> Iterator[tuple[Axes, pd.DataFrame]]:
        for axes, title in zip(self._axes, self._panels, strict=False):
            axes.set_title(as_text(title[:48]))
            yield axes, self.table[self.table["panel"] == title]

    def lines(self, rows: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
        for (tint, style), line in rows.groupby(["colour", "style"], sort=False):
            hue, index = self._colours.index(tint), self._styles.index(style)
            look = {"color": colour(hue), "marker": marker(index), "ls": DASHES[index], "lw": 0.9}
            # Later colours are smaller and in front, so that lines which coincide all show.
            size = 3 + 5 * (len(self._colours) - 1 - hue) / max(len(self._colours), 4)
            yield line, look | {"ms": size, "zorder": 2 + hue / len(COLOURS)}

    def finish(self, x_label: str, y_label: str, more: list[Line2D]) -> None:
        for index, axes in enumerate(self._axes):
            is_lowest = index + self._columns >= len(self._panels)
            axes.set(xlabel=x_label * is_lowest, ylabel=y_label * (index % self._columns == 0))
            axes.tick_params(labelbottom=is_lowest)
            axes.set_visible(index < len(self._panels))
        handles = [
            Line2D([], [], color=colour(i), label=name)
            for i, name in enumerate(self._colours)
            if name
        ]
        handles += [
            Line2D([], [], color="0.3", marker=marker(i), ms=4, ls=DASHES[i], label=name)
            for i, name in enumerate(self._styles)
            if name
        ]
        handles += more
        add_legend(self.figure, handles, [str(handle.get_label())[:60] for handle in handles])


def _factors(table: pd.DataFrame, x: str) -> list[pd.Series]:
    """What sets lines apart, in words, with the most telling first."""
    methods, parameters = method_keys(table), parameter_columns(table)
    sizes = [size for size in ("J", "L", "n") if size != x and table[size].nunique() > 1]
    if "J_sides" in table and table.groupby("J")["J_sides"].nunique().max() > 1:
        sizes = list(dict.fromkeys(["J", *sizes]))
    for size in list(sizes):
        others = [key for key in (x, *sizes, *methods, *parameters) if key != size]
        if size == "L" and (table.groupby(others)[size].nunique() == 1).all():
            sizes.remove(size)  # it follows the others

    def in_words(key: str) -> pd.Series:
        words = table[key].map(lambda value: f"{'ι' if key == 'iota' else key} = {value:g}")
        if key == "J" and "refinements" in table:
            return in_words("refinements")
        if (sides := table.get(f"{key}_sides")) is not None:
            words = words.mask(sides != "", f"{key} = " + sides)
        return words.mask(table["L"] == table["J"], "L = J") if key == "L" else words

    together = pd.concat([table["J"], *map(in_words, sizes)], axis=1).agg(
        lambda row: ", ".join(row.iloc[1:]), axis=1
    )
    first = [table[key] for key in methods[2:]]
    return [
        *first,
        together,
        table["grid"],
        table["schedule"],
        *map(in_words, [*parameters, "iota"]),
    ]


def _some(labels: pd.Series, most: int) -> list[str]:
    distinct = list(dict.fromkeys(labels))
    chosen = np.linspace(0, len(distinct) - 1, min(most, len(distinct))).round().astype(int)
    return [distinct[index] for index in chosen]
