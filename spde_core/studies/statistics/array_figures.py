"""The mean and the variance of the fields in space, and their spectra, for the largest case."""

from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np

from spde_core.running.storage.folder import Folder
from spde_core.studies import wording
from spde_core.studies.drawing import (
    Plot,
    StyledFigure,
    add_legend,
    colours_for,
    count_axis,
    flat_triangles,
)
from spde_core.studies.kind import Tables
from spde_core.studies.tables import read_arrays

_MOST_TIMES, _MOST_FIELDS = 6, 4


def plots(tables: Tables, folder: Folder) -> Iterator[Plot]:
    """Yield the profiles and the spectra of the largest case, at a few of its times."""
    table = tables["statistics"]
    row = table.sort_values(["J", "n"], ascending=False, kind="stable").iloc[0]
    data = read_arrays(folder, "profiles", row["case"])
    times = np.linspace(data.sizes["time"] - 1, 0, _MOST_TIMES).round().astype(int)
    data = data.isel(time=np.unique(times))
    means = (name for name in map(str, data) if name.endswith("_mean"))
    fields = sorted(name.removesuffix("_mean") for name in means)[:_MOST_FIELDS]
    keys = wording.varying_keys(table)
    case = f", with {wording.describe(row, keys)}" if keys else ""
    yield _profiles(data, fields, case)
    spectra = {name: data[f"{name}_spectrum"].sel(k=slice(1, None)) for name in fields}
    if any((spectrum > 0).any() for spectrum in spectra.values()):
        yield _spectra(spectra, case)


def _spectra(spectra: dict[str, Any], case: str) -> Plot:
    """Draw each field's spectrum, without what is only rounding. `case` ends the caption."""
    figure = StyledFigure(figsize=(max(5, 3.4 * len(spectra)), 3.2))
    panels = figure.subplots(1, len(spectra), squeeze=False)[0]
    for axes, (name, spectrum) in zip(panels, spectra.items(), strict=True):
        _lines(axes, spectrum.where(spectrum > 1e-24 * spectrum.max()), f"mean spectrum of {name}")
        axes.set(xscale="log", yscale="log" if spectrum.any() else "linear", xlabel="wave number k")
        if len(spectrum["k"]) == 1:
            count_axis(axes, spectrum["k"], "wave number k")
    add_legend(figure, *axes.get_legend_handles_labels())
    caption = f"The mean of the squared coefficients, summed over the modes of each k{case}."
    return Plot("spectrum", caption, figure)


def _profiles(data: Any, fields: list[str], case: str) -> Plot:
    """Draw each field's mean and variance: on a line at several times, and otherwise at the end."""
    figure = StyledFigure(figsize=(7.5, 0.2 + 2.9 * len(fields)))
    for pair, name in zip(figure.subplots(len(fields), 2, squeeze=False), fields, strict=True):
        mean = data[f"{name}_mean"]
        is_line = mean.ndim == 2 and "node" not in mean.dims
        if np.iscomplexobj(mean):
            shown = {f"|mean of {name}|": abs(mean)}
        else:
            shown = {f"mean of {name}": mean}
        shown[f"variance of {name}"] = data[f"{name}_variance"]
        for axes, (label, values) in zip(pair, shown.items(), strict=True):
            if is_line:
                _lines(axes, values, label)
            else:
                _map(axes, data, values.isel(time=-1), label)
    add_legend(figure, *figure.axes[0].get_legend_handles_labels())
    when = "" if is_line else f" at t = {float(data['time'][-1]):.6g}"
    where = ", in the middle of the range of z" if "z" in data.coords else ""
    return Plot("profiles", f"The mean and the variance in space{when}{where}{case}.", figure)


def _lines(axes: Any, values: Any, label: str) -> None:
    """Draw a line for each time of the values (time, place), the latest in the darkest colour."""
    along, tints = values.dims[1], mpl.colormaps["viridis"](np.linspace(0, 0.85, len(values)))
    for line, tint in zip(values, tints[::-1], strict=True):
        # A line needs two neighbours, so a value without one gets a marker.
        is_drawn = np.pad(line.notnull().to_numpy(), 1)
        is_alone = is_drawn[1:-1] & ~is_drawn[:-2] & ~is_drawn[2:]
        look: dict[str, Any] = {"color": tint, "lw": 1.1}
        if is_alone.any():
            look |= {"marker": "o", "ms": 3, "markevery": is_alone.tolist()}
        axes.plot(values[along], line, label=f"t = {float(line['time']):.4g}", **look)
    axes.set(xlabel=along, ylabel=label)


def _map(axes: Any, data: Any, values: Any, label: str) -> None:
    """Draw a function of two coordinates in colours, or the middle slice of one of three."""
    look = colours_for(values.to_numpy()) | {"rasterized": True}
    if "node" not in values.dims:
        flat = values.isel(z=values.sizes["z"] // 2) if "z" in values.dims else values
        first, second = flat.dims
        drawn = axes.pcolormesh(flat[first], flat[second], flat.T, shading="gouraud", **look)
    elif "z" in data.coords:  # the nodes nearest to the middle plane
        first, second = "x", "y"
        heights = abs(data["z"] - (data["z"].min() + data["z"].max()) / 2)
        near = values[np.argsort(heights.to_numpy())[: round(1.5 * len(values) ** (2 / 3))]]
        drawn = axes.scatter(near["x"], near["y"], c=near, s=max(4, 8000 / len(near)), lw=0, **look)
    else:
        first, second, cells = "x", "y", flat_triangles(data["cells"].to_numpy())
        drawn = axes.tripcolor(data["x"], data["y"], cells, values, shading="gouraud", **look)
    axes.set(xlabel=first, ylabel=second, title=label)
    if 0.25 <= np.ptp(data[first].to_numpy()) / np.ptp(data[second].to_numpy()) <= 4:
        axes.set_aspect("equal")
    axes.figure.colorbar(drawn, shrink=0.85)
