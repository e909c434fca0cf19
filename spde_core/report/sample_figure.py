"""One path of the study's equation in physical space."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.report.grid_values import values_on_a_grid
from spde_core.report.mesh_figure import draw_on_triangles
from spde_core.report.vtk import write_vtu
from spde_core.running.case import Case
from spde_core.running.resources import estimate_run
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.stepper import seeded_steps
from spde_core.spaces.base import Space
from spde_core.spaces.sizes import Size, side_by_side
from spde_core.studies.drawing import Plot, StyledFigure, colours_for

_MOST_SECONDS = 10.0
_MOST_TIMES = 300
_MOST_POINTS = {1: 1025, 2: 513, 3: 129}


def sample_plots(cases: list[Case]) -> Iterator[Plot]:
    """Yield a figure of one path of the finest case that is quick to draw, if there is one."""
    finest_first = sorted(cases, key=lambda case: (-case.scheme.J, -int(case.scheme.steps.sum())))
    case = next(filter(_is_quick_to_draw, finest_first), None)
    if case is None:
        return
    # On a mesh, the case's own problem may need all the eigenpairs, and one path does not.
    problem = Problem(case.equation, case.scheme) if case.problem.space.mesh else case.problem
    times, states = _one_path(problem, case.seed)
    if not np.isfinite(states).all():
        return
    functions, states = problem.spaces.interpolants, problem.spaces.interpolated(states)
    fields = case.equation.fields
    count = len(fields.names)
    rows, columns = math.ceil(count / 2), min(count, 2)
    figure = StyledFigure(figsize=(7.5, 4))
    blocks = functions.split(states)
    for index, name in enumerate(fields.names):
        first = index * fields.parts
        panel = partial(
            figure.add_subplot, rows, columns, index + 1, title=name if count > 1 else ""
        )
        view = _draw(
            panel, functions.by_component[first], times, blocks[first:][: fields.parts], name
        )
    if count > 1:
        figure.set_size_inches(10.5, 3.7 * rows)
    caption, attachments = f"One path {view}, for {case.title}.", {}
    if mesh := functions.first.mesh:
        finals = dict(zip(fields.names, fields.by_field(states)[:, :, -1], strict=True))
        attachments = {"sample_path.vtu": partial(write_vtu, mesh=mesh, fields=finals)}
        caption += " ParaView opens its end as figures/sample_path.vtu."
    yield Plot("sample_path", caption, figure, attachments=attachments)


def _is_quick_to_draw(case: Case) -> bool:
    domain = case.equation.domain
    if not domain.coordinates:  # a bare spectrum has nothing to draw
        return False
    if domain.dimension == 1 and case.scheme.J > _MOST_TIMES**2:
        return False
    return estimate_run(case.problem, 1, 0).batch_seconds < _MOST_SECONDS


def _draw(
    panel: Callable[..., Any], space: Space, times: Array, parts: list[Array], name: str
) -> str:
    """Draw one field, or its modulus if it has two parts, and return words for the view.

    `panel` makes the axes, and each part is (row, time).
    """
    domain = space.grid
    label = name if len(parts) == 1 else f"|{name}|"
    if len(domain.axes) == 1:
        (x,), u = _on_a_grid(space, parts, 257)
        _colour_map(panel(xlabel="time t", ylabel="position x"), times, x, u, label)
        return "in space and time"

    finals = [part[:, -1:] for part in parts]
    if space.mesh and len(domain.axes) == 2:
        axes = _to_scale(panel, *np.ptp(space.mesh.points, axis=0))
        draw_on_triangles(axes, space.mesh, _value_or_modulus(finals)[:, 0], label)
        return "at the end time"
    coordinates, (u,) = _on_a_grid(space, finals, 41 if space.mesh else 121)
    if domain.axes == ("phi", "theta"):
        phi, theta = coordinates
        axes = panel(projection="mollweide")
        _colour_map(axes, phi - np.pi, np.pi / 2 - theta, u, label)
        axes.set_xticks(np.radians([-120, -60, 0, 60, 120]), [])
        axes.grid(color="0.4", linewidth=0.3)
        axes.set(xlabel="longitude φ, from 0° to 360°", ylabel="latitude")
        return "on the sphere at the end time"
    x, y = coordinates[:2]
    view = "at the end time"
    if len(coordinates) == 3:
        u = u[:, :, u.shape[2] // 2]
        view += f", on the slice z = {round(coordinates[2].mean(), 12):g}"
    _colour_map(_to_scale(panel, np.ptp(x), np.ptp(y)), x, y, u, label)
    return view


def _on_a_grid(space: Space, parts: list[Array], least_points: int) -> tuple[list[Array], Array]:
    """Return the coordinates of an even grid, and a field's values there as (time, *axes)."""
    points = _points(space, least_points)
    rules, values = zip(*(values_on_a_grid(space, part, points) for part in parts), strict=True)
    return list(space.grid.axis_coordinates(rules[0]).values()), _value_or_modulus(values)


def _value_or_modulus(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.hypot(parts[0], parts[1])


def _to_scale(panel: Callable[..., Any], width: float, height: float) -> Any:
    """Make axes with equal units for x and y, in a figure of about the domain's shape."""
    aspect = float(np.clip(width / height, 0.25, 4))
    axes = panel(xlabel="x", ylabel="y", aspect="equal")
    axes.figure.set_size_inches(1.7 + 3.7 * min(aspect, 1.7), 0.7 + 3.7 * min(1, 1.7 / aspect))
    return axes


def _points(space: Space, least: int) -> Size:
    """Return enough points for the modes of a size per side, as far as a picture shows them."""
    if not space.size.sides:
        return Size(least)
    most, wanted = _MOST_POINTS[space.domain.dimension], space.grid.points_to_show(space.size)
    return side_by_side(lambda count: min(max(count, least), most), wanted)


def _colour_map(axes: Any, x: Array, y: Array, u: Array, label: str) -> None:
    """Draw u (x, y) in colours. Its cells end at the boundary, as a map's projection needs."""
    edges = (np.concatenate([at[:1], (at[1:] + at[:-1]) / 2, at[-1:]]) for at in (x, y))
    cells = axes.pcolormesh(*edges, u.T, rasterized=True, **colours_for(u))
    axes.figure.colorbar(cells, label=label)


def _one_path(problem: Problem, study_seed: int) -> tuple[Array, Array]:
    """Return some of the merged nodes, and one path's states there as (row, time)."""
    times = _MOST_TIMES if problem.space.domain.dimension == 1 else 2
    kept = set(np.linspace(0, problem.timeline.steps, times).round().astype(int).tolist())
    seed = problem.conventions.stream(study_seed, 0)
    states = {0.0: initial_states([problem], seed, 1)[0][:, 0]}
    with np.errstate(all="ignore"):
        for index, step in enumerate(seeded_steps(problem, seed, 1)[0], start=1):
            if index in kept:
                states[step.merged.end] = step.output[:, 0].copy()
    return np.array(list(states)), np.column_stack(list(states.values()))
