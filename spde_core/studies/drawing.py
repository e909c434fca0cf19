"""The look of the figures, and their panels."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, YAxis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.statistics.estimate import Estimate

# Okabe and Ito's colours, which stay apart under the common colour-vision deficiencies.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P")
DASHES = ("-", "--", "-.", ":")
MOST_IN_LEGEND = 24
SIZE_LABELS = {
    "n": "steps of the finest level, n",
    "J": "solution modes, J",
    "L": "noise levels, L",
}
_STYLE: dict[Any, Any] = {
    # It suits a journal's text, and takes a third of the default's time to embed in a PDF.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "figure.constrained_layout.use": True,
}
_PANEL_INCHES, _OPENING_INCHES = (3.4, 2.6), {1: (5.6, 2.85)}
_MANTISSAS = ((1,), (1, 3), (1, 2, 5), (1, 2, 3, 5), (1, 2, 3, 5, 7), (1, 1.5, 2, 3, 4, 5, 7))
"""The ticks within a decade, from the fewest on."""
_HEADROOM = 0.2
"""The inches above a panel, for its title or the common power of ten of its ticks."""


_DRAWING = threading.RLock()


@contextmanager
def styled(changes: dict[Any, Any] | None = None) -> Iterator[None]:
    """Draw in our style. It admits one thread, since Matplotlib's settings are the process's."""
    with _DRAWING, mpl.rc_context(_STYLE | (changes or {})):
        yield


class StyledFigure(Figure):
    """A figure that keeps our style when a user saves it, and that a notebook can show."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(image := BytesIO(), format="png", dpi=110)
        return image.getvalue()


class Panel(NamedTuple):
    """One set of axes, as a function that can draw it into several figures."""

    name: str
    """Panels of one figure that have the same name are saved together."""
    draw: Callable[[Axes], None]
    title: str = ""


@dataclass(frozen=True)
class Plot:
    """A figure of the report, with its caption and the name of its files."""

    name: str
    caption: str
    figure: Figure
    panels: Sequence[Panel] = ()
    """The panels that are also saved by themselves, each as wide as a journal's column."""
    attachments: Mapping[str, Callable[[Path], None]] = field(default_factory=dict)
    """What writes each of the further files that go with it."""
    opens: bool = False
    """Whether it answers its kind's question, and so stands at the top of the report."""

    @classmethod
    def of_panels(
        cls, name: str, caption: str, shown: Sequence[Panel], extras: Sequence[Panel] = ()
    ) -> "Plot":
        """Lay out the `shown` panels. They and the `extras` are also saved singly."""
        return cls(name, caption, _figure(shown), [*shown, *extras])

    @classmethod
    def opening(cls, name: str, caption: str, panels: Sequence[Panel]) -> "Plot":
        """Lay out the figure that stands at the top of the report."""
        return cls(name, caption, _figure(panels, _OPENING_INCHES.get(len(panels))), opens=True)

    def as_png(self) -> bytes:
        """Draw the figure and fix its layout, which would be most of a PDF's time to find again."""
        self.figure.savefig(image := BytesIO(), format="png", dpi=130)
        # "none" would leave a placeholder, for which each later file is still drawn twice.
        with styled({"figure.constrained_layout.use": False, "figure.autolayout": False}):
            self.figure.set_layout_engine(None)
        return image.getvalue()

    def single_panels(self) -> Iterator[tuple[str, Figure]]:
        """Yield a figure of each panel alone, with its name."""
        for name in dict.fromkeys(panel.name for panel in self.panels):
            figure = _figure([panel for panel in self.panels if panel.name == name])
            yield f"{self.name}_{name}" if name else self.name, figure


def _figure(panels: Sequence[Panel], inches: tuple[float, float] | None = None) -> Figure:
    """Draw panels with fixed margins, since a search for the layout would outlast the drawing."""
    panel_width, panel_height = inches or _PANEL_INCHES
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    size = (panel_width * columns, (panel_height + _HEADROOM) * rows)
    figure = StyledFigure(figsize=size, layout="none")  # type: ignore[arg-type]
    legend: dict[str, Any] = {}
    for index, panel in enumerate(panels, start=1):
        panel.draw(axes := figure.add_subplot(rows, columns, index))
        if panel.title:
            axes.set_title(as_text(panel.title[:60]), fontsize=10 if len(panel.title) < 40 else 7)
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            legend.setdefault(label, handle)
    add_legend(figure, list(legend.values()), list(legend))
    width, height = figure.get_size_inches()
    label_lines = max(axes.get_ylabel().count("\n") for axes in figure.axes) + 1
    left = 0.74 + 0.19 * label_lines
    figure.subplots_adjust(
        left=left / width,
        right=1 - 0.18 / width,
        top=1 - (0.06 + _HEADROOM) / height,
        bottom=1 - (size[1] - 0.5) / height,
        wspace=(left + 0.1) / (panel_width - left - 0.1),
        hspace=(0.6 + _HEADROOM) / (panel_height - 0.6),
    )
    return figure


def draw_intervals(
    axes: Axes,
    places: Any,
    estimates: Sequence[Estimate],
    color: str,
    floor: float = -math.inf,
    as_band: bool = False,
    rasterized: bool = False,
) -> None:
    """Draw the 95 % interval of each estimate that has one, as a bar at its place.

    The bars end at `floor`, which keeps them on a logarithmic axis. With `as_band`, the intervals
    of neighbours are joined into a band, and only one with no such neighbour gets a bar.
    """
    ends = np.array([(estimate.low, estimate.high) for estimate in estimates]).reshape(-1, 2)
    is_bounded = np.isfinite(ends).all(axis=1)
    low, high = np.where(is_bounded, ends.T.clip(min=floor), np.nan)
    has_bar = is_bounded
    if as_band and len(estimates) > 1:
        axes.fill_between(places, low, high, color=color, alpha=0.25, lw=0)
        padded = np.pad(is_bounded, 1)
        has_bar = is_bounded & ~padded[:-2] & ~padded[2:]
    bars = np.asarray(places)[has_bar], low[has_bar], high[has_bar]
    axes.vlines(*bars, color=color, lw=1, rasterized=rasterized)


def lack_intervals(estimates: Sequence[Estimate]) -> NDArray[np.bool_]:
    """Tell for each estimate whether it has no interval, and so gets a hollow marker."""
    return np.array([not estimate.is_trusted for estimate in estimates], dtype=bool)


def as_text(label: str) -> str:
    """Escape a user's dollar signs, between which Matplotlib would read a formula."""
    return label.replace("$", r"\$")


def add_legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Add a legend below the panels, in as many columns as fit. The figure grows to hold it."""
    if not handles:
        return
    labels = [as_text(label) for label in labels[:MOST_IN_LEGEND]]
    width, height = figure.get_size_inches()
    columns = max(1, min(len(labels), int(width / (0.6 + 0.056 * max(map(len, labels))))))
    figure.set_size_inches(width, height + 0.1 + 0.18 * math.ceil(len(labels) / columns))
    figure.legend(
        handles[: len(labels)], labels, loc="outside lower center", ncols=columns, fontsize=9
    )


def size_label(table: Any, size: str) -> str:
    """Return the label of an axis for n, J or L, in the words that fit the table's spaces."""
    if size != "J" or "h" not in table:
        return SIZE_LABELS[size]
    if table["h"].isna().any():
        return "modes, points or cells per side, J"
    return "pieces of each first edge, J" if "refinements" in table else "cells per side, J"


def colours_for(u: Array) -> dict[str, Any]:
    """Return a colour map for a function, which is centred at 0 if it has both signs."""
    size = float(np.nanmax(abs(u))) or 1.0
    if min(-np.nanmin(u), np.nanmax(u)) < 0.02 * size:  # it has one sign
        return {"cmap": "viridis"}
    return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}


def flat_triangles(cells: Indices) -> Indices:
    """Return triangles of three nodes. One with the midpoints of its edges makes four."""
    quarters = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
    return cells if cells.shape[1] == 3 else cells[:, quarters].reshape(-1, 3)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    return MARKERS[index % len(MARKERS)]


def series_look(index: int) -> dict[str, Any]:
    """Return the colour and the marker of the series with this number."""
    return {"color": colour(index), "marker": marker(index), "ms": 4, "lw": 1}


def log_ticks(axis: Axis, values: Any) -> None:
    """Give a logarithmic axis enough labels for a short range, and none that run together."""
    axis.set_minor_locator(NullLocator())  # they are most of the time that drawing takes
    axis.set_major_formatter(_power_of_ten)
    low, high = np.min(values), np.max(values)
    if not 0 < low <= high < math.inf:
        return
    decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    least = 3 if isinstance(axis, YAxis) else 2  # an upright axis has room for more labels
    for mantissas in _MANTISSAS:
        ticks = np.outer(decades, mantissas)
        if ((low <= ticks) & (ticks <= high)).sum() >= least:
            axis.set_major_locator(LogLocator(subs=mantissas))
            return
    axis.set_major_locator(MaxNLocator(3))


def _power_of_ten(value: float, _: object = None) -> str:
    """Write every tick of a logarithmic axis in one way, as in 10⁻² and 2·10⁻²."""
    mantissa, exponent = f"{value:.2e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}·"
    return f"{factor}$10^{{{int(exponent)}}}$"


def count_axis(axes: Axes, values: Any, label: str) -> None:
    """Make the x-axis logarithmic, with ticks at the counts that the study has."""
    axes.set_xscale("log")
    distinct = np.unique(values)
    ticks = [distinct[0]]
    for value in distinct[1:]:
        if np.log(value / ticks[-1]) > np.log(distinct[-1] / distinct[0]) / 6.5:
            ticks.append(value)
    axes.set_xticks(ticks, [f"{tick:.0f}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(label)
