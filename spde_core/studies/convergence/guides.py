"""Guide lines of given slopes beside the data of a log–log panel, and their legend."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from spde_core.arrays import Array

_DASHES = ((0, (5, 2)), (0, (5, 1.5, 1, 1.5)), (0, (10, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)))
GREY = "0.3"
_MOST_OPTIONAL = 3
_GAP = 0.06
"""The least distance of a guide from any other line, as a share of the data's height."""
_CORE_OF_A_BAR = 0.1
"""The logarithmic reach of a bar that guides avoid. To avoid all would take them far off."""
_SPANS = ((0.5, 1.0), (0.25, 0.75), (0.0, 0.5))
"""The parts of its series that a guide may accompany, from the coarse end on."""
_LEGEND_WIDTH, _LEGEND_ROW = 0.42, 0.085
"""The size of the legend, as shares of the panel."""


class Guide(NamedTuple):
    """A slope to draw beside one series."""

    slope: float
    label: str
    series: Array
    """The points (resolution, x and y) of the series."""
    colour: str = GREY
    is_optional: bool = False
    """Whether to leave it out if there is no room beside its series."""


def draw_guides(
    axes: Axes, guides: Sequence[Guide], lines: Sequence[Array], bars: Sequence[Array]
) -> None:
    """Draw each guide next to its series and clear of all the `lines`, which are (point, x and y).

    The `bars` are the low end, the value and the high end of each interval. The y-axis grows to
    hold the guides and their legend.
    """
    whole_bars = [np.log(bar) for bar in bars]
    obstacles = [np.log(line) for line in lines]
    obstacles += [bar.clip(bar[1] - _CORE_OF_A_BAR, bar[1] + _CORE_OF_A_BAR) for bar in whole_bars]
    gap = _GAP * np.ptp(np.log(axes.get_ylim()))
    handles: list[Any] = []
    labels = []
    for guide in guides:
        places = [_beside(guide, span, obstacles, gap) for span in _SPANS]
        # The fine end is where an order shows, so another place must be clearly nearer.
        costs = [distance + rank * gap / 2 for rank, (distance, _) in enumerate(places)]
        distance, ends = places[int(np.argmin(costs))]
        is_crowded = distance > 2 * gap or len(handles) >= _MOST_OPTIONAL
        if guide.is_optional and handles and is_crowded:
            continue
        dashes = _DASHES[len(handles) % len(_DASHES)]
        handles += axes.plot(*np.exp(ends).T, color=guide.colour, lw=0.9, ls=dashes)
        labels.append(guide.label)
        obstacles.append(ends)
        low, high = np.log(axes.get_ylim())
        axes.set_ylim(
            *np.exp([min(low, ends[:, 1].min() - gap), max(high, ends[:, 1].max() + gap)])
        )
    if handles:
        corner: Any = _clear_a_corner(axes, obstacles + whole_bars, len(handles))
        axes.legend(handles, labels, loc=corner, fontsize=9, borderpad=0, labelspacing=0.2)


def _beside(
    guide: Guide, span: tuple[float, float], obstacles: Sequence[Array], gap: float
) -> tuple[float, Array]:
    """Return the mean distance from the series and the ends of the nearest free place, in logs."""
    series = np.log(guide.series)
    x = series[0, 0] + np.array(span) * (series[-1, 0] - series[0, 0])
    # Without the guide's slope, a guide is one height and an obstacle is a range of heights.
    heights = (_heights(line, x, guide.slope) for line in obstacles)
    taken = [(height.min() - gap, height.max() + gap) for height in heights if len(height)]
    free = [end for ends in taken for end in ends if not any(a < end < b for a, b in taken)]
    of_series = _heights(series, x, guide.slope)
    middle = (of_series.min() + of_series.max()) / 2
    nearest = min(free, key=lambda end: abs(end - middle) + (gap / 4 if end > middle else 0))
    return abs(nearest - middle), np.column_stack([x, nearest + guide.slope * x])


def _heights(line: Array, x: Array, slope: float = 0.0) -> Array:
    """Return y − slope·x at the corners of the part of a line that lies between two values of x."""
    line = line[np.argsort(line[:, 0])]
    left, right = max(x.min(), line[0, 0]), min(x.max(), line[-1, 0])
    if left > right + 1e-9:
        return np.empty(0)
    ends = np.column_stack([[left, right], np.interp([left, right], *line.T)])
    corners = np.vstack([ends, line[(line[:, 0] > left - 1e-9) & (line[:, 0] < right + 1e-9)]])
    return np.asarray(corners[:, 1] - slope * corners[:, 0])


def _clear_a_corner(axes: Axes, obstacles: Sequence[Array], rows: int) -> str:
    """Extend the y-axis as little as frees a corner for a legend, and return that corner."""
    (left, right), (low, high) = np.log(axes.get_xlim()), np.log(axes.get_ylim())
    width, share = _LEGEND_WIDTH * (right - left), min(0.6, 0.06 + _LEGEND_ROW * rows)
    limits = {}
    for side, x in (("right", [right - width, right]), ("left", [left, left + width])):
        y = np.concatenate([_heights(line, np.array(x)) for line in obstacles])
        top, bottom = y.max(initial=low), y.min(initial=high)
        limits[f"upper {side}"] = low, max(high, low + (top - low) / (1 - share))
        limits[f"lower {side}"] = min(low, high - (high - bottom) / (1 - share)), high
    corner = min(limits, key=lambda name: np.ptp(limits[name]))
    axes.set_ylim(*np.exp(limits[corner]))
    return corner
