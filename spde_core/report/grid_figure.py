"""The time grids of one case: a row of ticks per level, and the merged grid."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from spde_core.running.case import Case
from spde_core.scheme.problem import Problem
from spde_core.studies.drawing import Plot, StyledFigure, colour, log_ticks

_MOST_LEVELS, _MOST_TICKS = 12, 80


def grid_plots(cases: list[Case]) -> Iterator[Plot]:
    """Yield a figure of the case that shows its grids best, unless all have one even grid."""
    shown = [
        (case, problem)
        for case in cases
        for problem in case.problems_shown()
        if problem.scheme.steps.max() <= 8 * _MOST_TICKS
        and (len(problem.scheme.groups) > 1 or problem.scheme.grid.kind != "equidistant")
    ]
    if not shown:
        return
    case, problem = max(shown, key=lambda pair: _clarity(pair[1]))
    scheme, timeline = problem.scheme, problem.timeline
    is_crowded = timeline.c_disc > 30 and scheme.grid.depends_on_the_equation
    figure = StyledFigure(
        figsize=(10 if is_crowded else 7.5, 1.3 + 0.24 * min(scheme.L, _MOST_LEVELS))
    )
    panels = figure.subplots(1, 2 if is_crowded else 1, sharey=True, squeeze=False)[0]
    for axes, from_the_end in zip(panels, (False, True), strict=False):
        _draw(axes, problem, from_the_end)
    panels[0].invert_yaxis()
    labels = ", ".join(
        f"{key} = {value}" for key, value in case.labels.items() if key not in ("J", "L", "n")
    )
    caption = (
        f"The time nodes of each noise level ℓ, and their union, on which the solution steps. Here "
        f"{labels}, with L = {scheme.L} levels, {scheme.steps.sum():,} increments and "
        f"{timeline.steps:,} merged steps."
    )
    yield Plot("time_grids", caption, figure)


def _clarity(problem: Problem) -> tuple[bool, bool, int, int]:
    """Rank a problem: many distinct grids are best, with ticks that can be told apart."""
    scheme = problem.scheme
    finest = int(scheme.steps.max())
    grids = min(len(scheme.groups), _MOST_LEVELS)
    return scheme.grid.depends_on_the_equation, finest <= _MOST_TICKS, grids, -abs(finest - 24)


def _draw(axes: Axes, problem: Problem, from_the_end: bool) -> None:
    """Draw the nodes against the time, or `from_the_end` on a logarithmic axis."""
    scheme, timeline = problem.scheme, problem.timeline
    levels = np.arange(scheme.L)
    if scheme.L > _MOST_LEVELS:
        levels = np.unique(np.geomspace(1, scheme.L, _MOST_LEVELS).round().astype(int)) - 1
    rows = [
        timeline.times[timeline.positions[group]] for group in problem.scheme.group_of_level[levels]
    ]
    for row, times in enumerate([*rows, timeline.times]):
        x = timeline.times[-1] - times[:-1] if from_the_end else times
        axes.axhline(row, color="0.85", lw=0.6, zorder=0)
        tint = colour(1 if row == len(rows) else 0)
        axes.plot(x, np.full(len(x), row), "|", color=tint, ms=9, mew=0.9, rasterized=len(x) > 2000)
    names = [f"ℓ = {scheme.levels[level] + 1}: {scheme.steps[level]}" for level in levels]
    axes.set_yticks(range(len(rows) + 1), [*names, f"merged: {timeline.steps}"])
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)
    if from_the_end:
        axes.set(xscale="log", xlabel="time before the end, T − t")
        log_ticks(axes.xaxis, timeline.times[-1] - timeline.times[:-1])
        axes.invert_xaxis()
    else:
        axes.set(xlabel="time t", ylabel="level, and its steps")
