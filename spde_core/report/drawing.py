"""The look of the figures, and how they are saved."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

# Okabe and Ito's colours, which stay apart under the common colour-vision deficiencies.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P")
MOST_IN_LEGEND = 12
STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "figure.constrained_layout.use": True,
}


@dataclass(frozen=True)
class Plot:
    name: str
    caption: str
    figure: Figure

    def save(self, folder: Path) -> None:
        self.figure.savefig(folder / f"{self.name}.png", dpi=130)
        # The layout is settled now, and finding it is most of the time.
        self.figure.set_layout_engine("none")
        self.figure.savefig(folder / f"{self.name}.pdf", dpi=200, metadata={"CreationDate": None})


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    return MARKERS[index % len(MARKERS)]


def count_axis(axes: Axes, values: Any, label: str) -> None:
    """A logarithmic x-axis with ticks at the values that the study has."""
    axes.set_xscale("log")
    distinct = np.unique(values)
    ticks = [distinct[0]]
    for value in distinct[1:]:
        if np.log(value / ticks[-1]) > np.log(distinct[-1] / distinct[0]) / 6.5:
            ticks.append(value)
    axes.set_xticks(ticks, [f"{tick:.0f}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(label)
