"""A path on a mesh, saved for ParaView."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from spde_core.api.fields import space_of
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.report.vtk import write_series, write_vtu

if TYPE_CHECKING:
    import xarray as xr


def save_vtk(equation: Equation, run: "xr.Dataset", path: str | os.PathLike[str]) -> Path:
    """Save one path of a run with finite elements, with its mesh, for ParaView.

    Args:
        equation: That of the run.
        run: What `simulate` returned, or a selection from it. It must have one path.
        path: A file that ends in .vtu for one time, or in .pvd for all the run's times. Those go to
            a folder of the same name beside it.

    Returns:
        The file to open.

    Raises:
        InputError: The run has no mesh, or has several paths, or several times for a .vtu file.

    Example:
        >>> from spde_core import Discretisation, Equation, save_vtk, simulate
        >>> equation = Equation(domain="disc", covariance="l**-2")
        >>> run = simulate(equation, Discretisation(refinements=2, steps=4))
        >>> save_vtk(equation, run, "disc.pvd").name
        'disc.pvd'
    """
    target, space = Path(path), space_of(equation, run)
    if space is None or space.mesh is None:
        raise InputError(
            "run", "it has no mesh. Save field(equation, run) with `to_netcdf`.", code="no-mesh"
        )
    coefficients = run["coefficients"]
    for name in {"path", "time", "field"} - set(coefficients.dims):
        coefficients = coefficients.expand_dims(name)
    if coefficients.sizes["path"] > 1 or coefficients.sizes.get("mode") != space.rows:
        raise InputError(
            "run",
            "a file holds one whole path. Select it, as in run.sel(path=0).",
            code="not-one-path",
        )
    times = coefficients["time"].to_numpy()
    if target.suffix != ".pvd" and (target.suffix != ".vtu" or len(times) > 1):
        raise InputError("path", "end it in .vtu for a run with one time, and otherwise in .pvd.")
    names = coefficients["field"].to_numpy().tolist() if equation.fields.are_named else ["u"]
    files = [target.name]
    if target.suffix == ".pvd":
        files = [f"{target.stem}/{index:06}.vtu" for index in range(len(times))]
    (target.parent / files[0]).parent.mkdir(parents=True, exist_ok=True)
    by_time = coefficients.sortby("mode").transpose("path", "time", "field", "mode").to_numpy()[0]
    for file, values in zip(files, by_time, strict=True):
        write_vtu(target.parent / file, space.mesh, dict(zip(names, values, strict=True)))
    if target.suffix == ".pvd":
        write_series(target, times, files)
    return target
