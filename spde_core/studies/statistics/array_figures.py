"""The mean and the variance of the fields in space, and their spectra, for the largest case."""

from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np

from spde_core.running.storage.folder import Folder
from spde_core.studies import wording
from spde_core.studies.drawing import Plot, StyledFigure, add_legend, colours_for, flat_triangles
from spde_core.studies.kind import Tables
from spde_core.studies.tables import read_arrays

_MOST_TIMES, _MOST_FIELDS = 6, 4


def plots(tables: Tables, folder: Folder) -> Iterator[Plot]:
    table = tables["statistics"]
    row = table.sort_values(["J", "n"], ascending=False, kind="stable").iloc[0]
    data, keys = read_arrays(folder, "profiles", row["case"]), wording.varying_keys(table)
    data = data.isel(
        time=np.unique(np.linspace(data.sizes["time"] - 1, 0, _MOST_TIMES).round().astype(int))
    )
    names = sorted(str(own).removesuffix("_mean") for own in data if str(own).endswith("_mean"))
    case, names = f", with {wording.describe(row, keys)}" * bool(keys), names[:_MOST_FIELDS]
    yield _profiles(data, names, case)
    spectra = [data[f"{name}_spectrum"].sel(k=slice(1, None)) for name in names]
    if any((own > 0).any() for own in spectra):
        figure = StyledFigure(figsize=(max(5, 3.4 * len(names)), 3.2))
        for axes, name, own in zip(
            figure.subplots(1, len(names), squeeze=False)[0], names, spectra, strict=True
        ):
            _lines(axes, own.where(own > 1e-24 * own.max()), f"mean spectrum of {name}")
            axes.set(xscale="log", yscale="log" if own.any() else "linear", xlabel="wave number k")
        add_legend(figure, *axes.get_legend_handles_labels())
        caption = f"The mean of the squared coefficients, summed over the modes of each k{case}."
        yield Plot("spectrum", caption, figure)


def _profiles(data: Any, names: list[str], case: str) -> Plot:
    figure = StyledFigure(figsize=(7.5, 0.2 + 2.9 * len(names)))
    for pair, name in zip(figure.subplots(len(names), 2, squeeze=False), names, strict=True):
        mean, variance = data[f"{name}_mean"], data[f"{name}_variance"]
        is_complex, is_line = np.iscomplexobj(mean), mean.ndim == 2 and "node" not in mean.dims
        label = f"|mean of {name}|" if is_complex else f"mean of {name}"
        shown = {label: abs(mean) if is_complex else mean, f"variance of {name}": variance}
        for axes, (label, own) in zip(pair, shown.items(), strict=True):
            _lines(axes, own, label) if is_line else _map(axes, data, own.isel(time=-1), label)
    add_legend(figure, *figure.axes[0].get_legend_handles_labels())
    when = f" at t = {float(data['time'][-1]):.6g}" * (not is_line)
    where = ", in the middle of the range of z" * ("z" in data.coords)
    return Plot("profiles", f"The mean and the variance in space{when}{where}{case}.", figure)


def _lines(axes: Any, values: Any, label: str) -> None:
    along, tints = values.dims[1], mpl.colormaps["viridis"](np.linspace(0, 0.85, len(values)))
    for own, tint in zip(values, tints[::-1], strict=True):
        axes.plot(values[along], own, color=tint, lw=1.1, label=f"t = {float(own['time']):.4g}")
    axes.set(xlabel=along, ylabel=label)


def _map(axes: Any, data: Any, values: Any, label: str) -> None:
    look = colours_for(values.to_numpy()) | {"rasterized": True}
    if "node" not in values.dims:
        flat = values.isel(z=values.sizes["z"] // 2) if "z" in values.dims else values
        first, second = flat.dims
        drawn = axes.pcolormesh(flat[first], flat[second], flat.T, shading="gouraud", **look)
    elif "z" in data.coords:  # the nodes nearest to the middle plane
        first, second, heights = "x", "y", abs(data["z"] - (data["z"].min() + data["z"].max()) / 2)
        near = values[np.argsort(heights.to_numpy())[: round(1.5 * len(values) ** (2 / 3))]]
        drawn = axes.scatter(near["x"], near["y"], c=near, s=max(4, 8000 / len(near)), lw=0, **look)
    else:
        first, second, cells = "x", "y", flat_triangles(data["cells"].to_numpy())
        drawn = axes.tripcolor(data["x"], data["y"], cells, values, shading="gouraud", **look)
    axes.set(xlabel=first, ylabel=second, title=label)
    if 0.25 <= np.ptp(data[first].to_numpy()) / np.ptp(data[second].to_numpy()) <= 4:
        axes.set_aspect("equal")
    axes.figure.colorbar(drawn, shrink=0.85)
