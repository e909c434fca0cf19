"""A run's values in space."""

from typing import TYPE_CHECKING

from spde_core import limits
from spde_core.errors import InputError
from spde_core.model.equation import Equation

if TYPE_CHECKING:
    import xarray as xr


def field(equation: Equation, run: "xr.Dataset", points: int = 65) -> "xr.DataArray":
    """The values in space of the paths that `simulate` gave.

    Args:
        equation: That of the run.
        run: What `simulate` returned, or any selection from it.
        points: The number of evenly spaced points per direction, the boundary included.

    Returns:
        An array over the run's own dimensions and x, y and z, or phi and theta on the sphere.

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

    domain = equation.space
    points = limits.count("points", points, limits.QUADRATURE_NODES, least=2)
    coefficients = run["coefficients"]
    if "mode" not in coefficients.dims:
        coefficients = coefficients.expand_dims("mode")
    coefficients = coefficients.sortby("mode").transpose("mode", ...)
    others = coefficients.isel(mode=0, drop=True)
    if 8 * others.size * points ** len(domain.axes) > limits.WORKER_BYTES:
        raise InputError("points", "the field needs over 16 GiB. Select paths or times first.")
    flat = coefficients.to_numpy().reshape(len(coefficients), -1)
    rules, values = domain.evaluate(flat, coefficients["mode"].to_numpy() - 1, points)
    axes = {name: rule.nodes for name, rule in zip(domain.axes, rules, strict=True)}
    return xr.DataArray(
        values.reshape(others.shape + values.shape[1:]),
        dims=(*others.dims, *axes),
        coords={**others.coords, **axes},
        name="u",
    )
