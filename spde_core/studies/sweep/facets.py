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
        factors = [factor for factor in _factors(table, x) if factor.nunique() > 1]
        by_colour = by_style = pd.Series("", index=table.index)
        if factors and factors[0].name != "iota":
            by_colour = factors.pop(0)
        if factors and factors[0].name != "iota" and factors[0].nunique() <= len(DASHES):
            by_style = factors.pop(0)
        by_panel = _joined(factors, table.index)
        self._colours = _evenly_chosen(by_colour, len(COLOURS))
        self._styles = _evenly_chosen(by_style, len(DASHES))
        self._panels = _evenly_chosen(by_panel, _MOST_PANELS)

        self._columns = min(len(self._panels), 3)
        has_all_panels = len(self._panels) == by_panel.nunique()
        if factors and has_all_panels and factors[-1].nunique() <= 4:
            self._columns = factors[-1].nunique()  # so that each column has one of its values
        labelled = table.assign(colour=by_colour, style=by_style, panel=by_panel)
        self.table = labelled[by_colour.isin(self._colours) & by_panel.isin(self._panels)]
        self.note = ""
        """An addition to the caption, if some rows are left out."""
        if len(self.table) < len(table):
            self.note = f" Shown: {len(self.table):,} of {len(table):,} rows."

        rows = math.ceil(len(self._panels) / self._columns)
        inches = max(6, 0.7 + 2.9 * self._columns), max(3.4, 2.4 * rows)
        self.figure = StyledFigure(figsize=inches)
        grid = self.figure.subplots(rows, self._columns, sharex=True, sharey=True, squeeze=False)
        self._axes = grid.ravel()

    def panels(self) -> Iterator[tuple[Axes, pd.DataFrame]]:
        """Yield each panel's axes with its rows."""
        for axes, title in zip(self._axes, self._panels, strict=False):
            axes.set_title(as_text(title[:48]))
            yield axes, self.table[self.table["panel"] == title]

    def lines(self, rows: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
        """Yield the rows of each line in a panel, with Matplotlib's options for that line."""
        for (tint, style), line in rows.groupby(["colour", "style"], sort=False):
            hue, index = self._colours.index(tint), self._styles.index(style)
            look = {"color": colour(hue), "marker": marker(index), "ls": DASHES[index], "lw": 0.9}
            # Later colours are smaller and in front, so that lines which coincide all show.
            size = 3 + 5 * (len(self._colours) - 1 - hue) / max(len(self._colours), 4)
            yield line, look | {"ms": size, "zorder": 2 + hue / len(COLOURS)}

    def finish(self, x_label: str, y_label: str, more: list[Line2D]) -> None:
        """Label the outer axes, and add the legend with any `more` entries."""
        for index, axes in enumerate(self._axes):
            is_lowest = index + self._columns >= len(self._panels)
            is_leftmost = index % self._columns == 0
            axes.set(xlabel=x_label if is_lowest else "", ylabel=y_label if is_leftmost else "")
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
    """Return each row's words for each thing that sets lines apart, the most telling first."""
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

    return [
        *(table[key] for key in ("integrator", "spatial") if key in table),
        _joined([in_words(size) for size in sizes], table.index),
        table["grid"],
        table["schedule"],
        *map(in_words, [*parameters, "iota"]),
    ]


def _joined(factors: list[pd.Series], index: pd.Index) -> pd.Series:
    """Return each row's words for all these factors as one text."""
    texts = [", ".join(words) for words in zip(*factors, strict=True)]
    return pd.Series(texts or "", index=index)


def _evenly_chosen(labels: pd.Series, most: int) -> list[str]:
    """Return the distinct labels, or `most` of them from the first to the last."""
    distinct = list(dict.fromkeys(labels))
    chosen = np.linspace(0, len(distinct) - 1, min(most, len(distinct))).round().astype(int)
    return [distinct[index] for index in chosen]
