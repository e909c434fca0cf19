"""One path of the study's equation in physical space."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spde_core.arrays import Array
from spde_core.model.domains.base import SpatialDomain
from spde_core.running.case import Case
from spde_core.running.estimates import estimate_run
from spde_core.scheme import brownian
from spde_core.scheme.stepper import steps
from spde_core.studies.drawing import Plot, StyledFigure

_MOST_SECONDS = 3.0
_MOST_TIMES = 300
_MOST_MODES = 4096


def sample_plots(cases: list[Case]) -> Iterator[Plot]:
    """Of the finest case that is quick to run. A bare spectrum has nothing to draw."""
    finest_first = sorted(cases, key=lambda case: (-case.scheme.J, -int(case.scheme.steps.sum())))
    quick = (
        case
        for case in finest_first
        if case.equation.domain.coordinates
        and case.scheme.unknowns <= _MOST_MODES
        and estimate_run(case.problem, 1, 0).batch_seconds < _MOST_SECONDS
    )
    case = next(quick, None)
    if case is None:
        return
    times, states = _one_path(case)
    if np.isfinite(states).all():
        figure = StyledFigure(figsize=(7.5, 4))
        what = _draw(figure, case.equation.space, times, states)
        yield Plot("sample_path", f"One path {what}, for {case.title}.", figure)


def _draw(figure: Figure, domain: SpatialDomain, times: Array, states: Array) -> str:
    """Returns the words for what it drew."""
    modes = np.arange(len(states))
    if len(domain.axes) == 1:
        (x,), u = domain.evaluate(states, modes, 257)
        _mesh(figure.add_subplot(xlabel="time t", ylabel="position x"), times, x.nodes, u)
        return "in space and time"
    (first, second, *third), (u,) = domain.evaluate(states[:, -1:], modes, 121)
    if domain.axes == ("phi", "theta"):
        axes = figure.add_subplot(projection="mollweide")
        _mesh(axes, first.nodes - np.pi, np.pi / 2 - second.nodes, u)
        axes.set_xticks(np.radians([-120, -60, 0, 60, 120]), [])
        axes.grid(color="0.4", linewidth=0.3)
        axes.set(xlabel="longitude φ, from 0° to 360°", ylabel="latitude")
        return "on the sphere at the end time"
    figure.set_size_inches(5.4, 4.4)
    axes = figure.add_subplot(xlabel="x", ylabel="y", aspect="equal")
    _mesh(axes, first.nodes, second.nodes, u[:, :, u.shape[2] // 2] if third else u)
    return "at the end time" + (f", on the slice z = {third[0].nodes.mean():g}" if third else "")


def _mesh(axes: Any, x: Array, y: Array, u: Array) -> None:
    """Cells end at the boundary, which a map's projection needs."""
    edges = (np.concatenate([a[:1], (a[1:] + a[:-1]) / 2, a[-1:]]) for a in (x, y))
    size = float(abs(u).max()) or 1.0
    mesh = axes.pcolormesh(*edges, u.T, cmap="RdBu_r", vmin=-size, vmax=size, rasterized=True)
    axes.figure.colorbar(mesh, label="u")


def _one_path(case: Case) -> tuple[Array, Array]:
    """Some of the merged nodes, and the state at them as (mode, time)."""
    problem = case.problem
    kept = set(np.linspace(0, problem.timeline.steps, _MOST_TIMES).round().astype(int).tolist())
    increments = brownian.drawn(brownian.stream(case.seed, case.scheme, 0), case.scheme, 1)
    states = {0.0: problem.initial}
    with np.errstate(all="ignore"):
        for index, step in enumerate(steps(problem, increments, 1), start=1):
            if index in kept:
                states[step.tick.end] = step.state[:, 0].copy()
    return np.array(list(states)), np.column_stack(list(states.values()))
