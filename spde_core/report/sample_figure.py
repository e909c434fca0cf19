"""One path of the study's equation in physical space."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.report.grid_values import values_on_a_grid
from spde_core.report.mesh_figure import draw_on_triangles
from spde_core.report.vtk import write_vtu
from spde_core.running.case import Case
from spde_core.running.estimates import estimate_run
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.stepper import seeded_steps
from spde_core.spaces.base import Space
from spde_core.spaces.sizes import Size, side_by_side
from spde_core.studies.drawing import Plot, StyledFigure, colours_for

_MOST_SECONDS = 10.0
_MOST_TIMES = 300
_MOST_POINTS = {1: 1025, 2: 513, 3: 129}


def sample_plots(cases: list[Case]) -> Iterator[Plot]:
    """Of the finest case that is quick to run. A bare spectrum has nothing to draw."""
    finest_first = sorted(cases, key=lambda case: (-case.scheme.J, -int(case.scheme.steps.sum())))
    quick = (
        case
        for case in finest_first
        if case.equation.domain.coordinates
        and (case.scheme.J <= _MOST_TIMES**2 or case.equation.domain.dimension > 1)
        and estimate_run(case.problem, 1, 0).batch_seconds < _MOST_SECONDS
    )
    case = next(quick, None)
    if case is None:
        return
    problem = Problem(case.equation, case.scheme) if case.problem.space.mesh else case.problem
    times, states = _one_path(problem, case.seed)
    if np.isfinite(states).all():
        space, states = problem.space.interpolants, problem.spaces.interpolated(states)
        fields = case.equation.fields
        figure, by_field = StyledFigure(figsize=(7.5, 4)), np.split(states, len(fields.names))
        for place, (name, own) in enumerate(zip(fields.names, by_field, strict=True)):
            title = name * (len(by_field) > 1)
            panel = partial(figure.add_subplot, *_grid_of(len(by_field)), place + 1, title=title)
            what = _draw(panel, space, times, np.split(own, fields.parts), name)
        if len(by_field) > 1:
            figure.set_size_inches(10.5, 3.7 * _grid_of(len(by_field))[0])
        caption, attachments = f"One path {what}, for {case.title}.", {}
        if space.mesh:
            finals = dict(zip(fields.names, fields.by_field(states)[:, :, -1], strict=True))
            attachments = {"sample_path.vtu": partial(write_vtu, mesh=space.mesh, fields=finals)}
            caption += " ParaView opens its end as figures/sample_path.vtu."
        yield Plot("sample_path", caption, figure, attachments=attachments)


def _grid_of(panels: int) -> tuple[int, int]:
    return -(-panels // 2), min(panels, 2)


def _draw(
    panel: Callable[..., Any], space: Space, times: Array, parts: list[Array], name: str
) -> str:
    """One field, or its modulus if it has two parts. Returns the words for what it drew."""
    domain, is_line = space.grid, len(space.grid.axes) == 1
    label = name if len(parts) == 1 else f"|{name}|"
    if space.mesh and len(domain.axes) == 2:
        u = parts[0][:, -1] if len(parts) == 1 else np.hypot(*parts)[:, -1]
        draw_on_triangles(_upright(panel, *np.ptp(space.mesh.points, axis=0)), space.mesh, u, label)
        return "at the end time"
    points = _points(space, 257 if is_line else 41 if space.mesh else 121)
    found = [values_on_a_grid(space, own if is_line else own[:, -1:], points) for own in parts]
    first, *others = domain.axis_coordinates(found[0][0]).values()
    u = found[0][1] if len(parts) == 1 else np.hypot(found[0][1], found[1][1])
    mesh = partial(_mesh, label=label)
    if is_line:
        mesh(panel(xlabel="time t", ylabel="position x"), times, first, u)
        return "in space and time"
    (second, *third), (u,) = others, u
    if domain.axes == ("phi", "theta"):
        axes = panel(projection="mollweide")
        mesh(axes, first - np.pi, np.pi / 2 - second, u)
        axes.set_xticks(np.radians([-120, -60, 0, 60, 120]), [])
        axes.grid(color="0.4", linewidth=0.3)
        axes.set(xlabel="longitude φ, from 0° to 360°", ylabel="latitude")
        return "on the sphere at the end time"
    axes = _upright(panel, np.ptp(first), np.ptp(second))
    mesh(axes, first, second, u[:, :, u.shape[2] // 2] if third else u)
    return "at the end time" + (
        f", on the slice z = {round(third[0].mean(), 12):g}" if third else ""
    )


def _upright(panel: Callable[..., Any], width: float, height: float) -> Any:
    aspect = float(np.clip(width / height, 0.25, 4))
    axes = panel(xlabel="x", ylabel="y", aspect="equal")
    axes.figure.set_size_inches(1.7 + 3.7 * min(aspect, 1.7), 0.7 + 3.7 * min(1, 1.7 / aspect))
    return axes


def _points(space: Space, least: int) -> Size:
    """Enough for the modes of a size per side, as far as a picture can show them."""
    if not space.size.sides:
        return Size(least)
    most, wanted = _MOST_POINTS[space.domain.dimension], space.grid.points_to_show(space.size)
    return side_by_side(lambda count: min(max(count, least), most), wanted)


def _mesh(axes: Any, x: Array, y: Array, u: Array, label: str) -> None:
    """Cells end at the boundary, which a map's projection needs."""
    edges = (np.concatenate([a[:1], (a[1:] + a[:-1]) / 2, a[-1:]]) for a in (x, y))
    colours = colours_for(u)
    axes.figure.colorbar(axes.pcolormesh(*edges, u.T, rasterized=True, **colours), label=label)


def _one_path(problem: Problem, study_seed: int) -> tuple[Array, Array]:
    """Some of the merged nodes, and the state at them as (mode, time)."""
    times = _MOST_TIMES if problem.space.domain.dimension == 1 else 2
    kept = set(np.linspace(0, problem.timeline.steps, times).round().astype(int).tolist())
    seed = problem.conventions.stream(study_seed, 0)
    states = {0.0: initial_states([problem], seed, 1)[0][:, 0]}
    with np.errstate(all="ignore"):
        for index, step in enumerate(seeded_steps(problem, seed, 1)[0], start=1):
            if index in kept:
                states[step.merged.end] = step.state[:, 0].copy()
    return np.array(list(states)), np.column_stack(list(states.values()))
