"""A run's values in space."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from spde_core import limits
from spde_core.arrays import Rows
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.formulas.sequences import is_list
from spde_core.report.grid_values import values_on_a_grid
from spde_core.spaces.base import Space
from spde_core.spaces.domains.sides import Boundary
from spde_core.spaces.sizes import checked_size

if TYPE_CHECKING:
    import xarray as xr


def field(
    equation: Equation, run: "xr.Dataset", points: int | Sequence[int] = 65
) -> "xr.DataArray":
    """Return the values in space of the paths that `simulate` gave.

    Args:
        equation: That of the run.
        run: What `simulate` returned, or any selection from it.
        points: The number of evenly spaced points per direction, the boundary included. On a
            box it may be one number per side.

    Returns:
        An array over the run's own dimensions and x, y and z, or phi and theta on the sphere.
        On a mesh the points span its bounding box, and those outside it have NaN.

    Raises:
        InputError: The equation has no domain, or the result would not fit in memory.

    Example:
        >>> from spde_core import Discretisation, Equation, field, simulate
        >>> equation = Equation(covariance="l**-2", initial="sin(pi*x)")
        >>> u = field(equation, simulate(equation, Discretisation(4, [8] * 4)), points=11)
        >>> round(u.sel(path=0, time=0, x=0.5).item(), 6)
        1.0
    """
    import xarray as xr

    domain = equation.domain.spatial
    for count in points if is_list(points) else [points]:
        limits.count("points", cast(int, count), limits.QUADRATURE_NODES, least=2)
    shown = checked_size("points", points, limits.WORKER_BYTES)
    if shown.sides and (not domain.boundary or len(shown.sides) != domain.dimension):
        raise InputError(
            "points", "give one number, or on a box one per side.", code="wrong-length"
        )
    nodes = math.prod(shown.along(len(domain.axes)))
    coefficients = run["coefficients"]
    if "mode" not in coefficients.dims:
        coefficients = coefficients.expand_dims("mode")
    coefficients = coefficients.sortby("mode").transpose("mode", ...)
    others = coefficients.isel(mode=0, drop=True)
    if 8 * others.size * nodes > limits.WORKER_BYTES:
        raise InputError(
            "points", "the field needs over 16 GiB. Select paths or times first.", code="memory"
        )
    rows = coefficients["mode"].to_numpy() - 1
    flat = coefficients.to_numpy().reshape(len(rows), -1)
    if (space := space_of(equation, run)) is not None:
        modes, rows = space.modes, np.searchsorted(space.modes, rows)
    else:
        modes, rows = np.unique(rows, return_inverse=True)
    states = np.zeros((len(modes), others.size), np.result_type(flat, float))
    np.add.at(states, rows, flat)
    rules = domain.plot_rules(shown)
    values = np.empty((others.size, math.prod(len(rule.nodes) for rule in rules)), states.dtype)
    for boundary, columns in _columns_by_boundary(equation, others).items():
        # The two parts of a complex number lie side by side, as two paths would.
        parts = np.ascontiguousarray(states[:, columns]).view(float)
        if space is None:
            basis = domain.with_boundary(boundary).spatial.basis(rules, modes, plain=True)
            at_nodes = basis.synthesise(parts)
        else:
            at_nodes = values_on_a_grid(space, parts, shown)[1].reshape(-1, nodes).T
        values[columns] = np.ascontiguousarray(at_nodes).view(states.dtype).T
    axes = domain.axis_coordinates(rules)
    return xr.DataArray(
        values.reshape(*others.shape, *map(len, axes.values())),
        dims=(*others.dims, *axes),
        coords={**others.coords, **axes},
        name="u",
    )


def _columns_by_boundary(equation: Equation, others: "xr.DataArray") -> dict[Boundary | None, Rows]:
    """Group the entries of a run, but for its modes, by the eigenfunctions of their field."""
    operator, names = equation.operator, equation.fields.names
    if operator.conditions.share_their_modes:
        return {equation.domain.boundary: slice(None)}
    if "field" not in others.coords:
        cause = "its fields have different modes, but it no longer says which field it holds."
        raise InputError("run", f"{cause} Keep its coordinate `field`.", code="no-field")
    of_columns = others["field"].broadcast_like(others).transpose(*others.dims).to_numpy().ravel()
    groups: dict[Boundary | None, list[str]] = {}
    for place, name in enumerate(names):
        groups.setdefault(operator.conditions_of(place).kind, []).append(name)
    columns = {kind: np.flatnonzero(np.isin(of_columns, group)) for kind, group in groups.items()}
    return {kind: of_kind for kind, of_kind in columns.items() if len(of_kind)}


def space_of(equation: Equation, run: "xr.Dataset") -> Space | None:
    """Return the space of a run's coefficients, or None if they are of the domain's modes."""
    if "space" not in run.coords:
        return None
    spatial, J = str(run["space"].item()).split()
    size = equation.domain.sized(checked_size("J", J if "x" in J else int(J)))
    return equation.operator.space(spatial, size).interpolants
