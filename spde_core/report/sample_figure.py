"""One path of the study's equation in physical space."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from spde_core.api import field
from spde_core.report.drawing import Plot
from spde_core.scheme import brownian
from spde_core.scheme.stepper import steps
from spde_core.sweep.cases import Case
from spde_core.sweep.estimates import estimate_run

_MOST_SECONDS = 3.0
_MOST_TIMES = 400
_MOST_MODES = 4096


def sample_plots(cases: list[Case]) -> Iterator[Plot]:
    """Of the finest case that is quick to run. A bare spectrum has nothing to draw."""
    finest_first = sorted(cases, key=lambda case: (-case.scheme.J, -int(case.scheme.steps.sum())))
    quick = (
        case
        for case in finest_first
        if case.equation.domain.coordinates
        and case.scheme.J <= _MOST_MODES
        and estimate_run(case.problem, 1, 0).batch_seconds < _MOST_SECONDS
    )
    case = next(quick, None)
    run = None if case is None else _one_path(case)
    if case is None or run is None:
        return
    axes_names = case.equation.space.axes
    figure = Figure(figsize=(7.5, 4))
    if axes_names == ("phi", "theta"):
        u = field(case.equation, run.isel(time=-1), 97)
        axes = figure.add_subplot(projection="mollweide")
        mesh = _mesh(axes, u["phi"] - np.pi, np.pi / 2 - u["theta"], u.T)
        axes.set_xticks(np.radians([-120, -60, 0, 60, 120]), [])
        axes.grid(color="0.4", linewidth=0.3)
        axes.set(xlabel="longitude φ, from 0° to 360°", ylabel="latitude")
        what = "on the sphere at the end time"
    elif len(axes_names) == 1:
        u = field(case.equation, run, 257)
        axes = figure.add_subplot(xlabel="time t", ylabel="position x")
        mesh = _mesh(axes, u["time"], u["x"], u.T)
        what = "in space and time"
    else:
        u, what = field(case.equation, run.isel(time=-1), 129), "at the end time"
        if "z" in u.dims:
            u = u.isel(z=len(u["z"]) // 2)
            what += f", on the slice z = {float(u['z']):g}"
        figure.set_size_inches(5.4, 4.4)
        axes = figure.add_subplot(xlabel="x", ylabel="y", aspect="equal")
        mesh = _mesh(axes, u["x"], u["y"], u.T)
    figure.colorbar(mesh, label="u")
    yield Plot("sample_path", f"One path {what}, for {case.title}.", figure)


def _mesh(axes: Any, x: xr.DataArray, y: xr.DataArray, u: xr.DataArray) -> Any:
    size = float(abs(u).max()) or 1.0
    return axes.pcolormesh(
        x, y, u, cmap="RdBu_r", vmin=-size, vmax=size, shading="gouraud", rasterized=True
    )


def _one_path(case: Case) -> xr.Dataset | None:
    """None if the path overflows."""
    problem = case.problem
    kept = set(np.linspace(0, problem.timeline.steps, _MOST_TIMES).round().astype(int).tolist())
    increments = brownian.drawn(brownian.stream(case.seed, case.scheme, 0), case.scheme, 1)
    states = {0.0: problem.initial}
    with np.errstate(all="ignore"):
        for index, step in enumerate(steps(problem, increments, 1), start=1):
            if index in kept:
                states[step.tick.end] = step.state[:, 0].copy()
    coefficients = np.array(list(states.values()))
    if not np.isfinite(coefficients).all():
        return None
    coords = {"time": list(states), "mode": np.arange(1, case.scheme.J + 1)}
    return xr.Dataset({"coefficients": (("time", "mode"), coefficients)}, coords)
