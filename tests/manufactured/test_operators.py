"""Each operator of the formulas, on each space and boundary, converges at its order or is refused.

The solution is steady and the scheme takes one step from it, so all of the error is in space.
`make test` runs a covering set of the cells, and `make test-system` the others.
"""

import re
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from tests.helpers import refused
from tests.manufactured.solutions import (
    CONDITIONS,
    SPACES,
    error,
    meaning,
    require_order,
    setting,
    with_solution,
    x,
)

pytestmark = pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")


class Formula(NamedTuple):
    """In its text, c is a coefficient that varies. Within an inverse Laplacian, s is the source
    that makes the result a known function."""

    text: str
    needs_modes: bool = False
    """Whether the solution must be a sum of eigenfunctions, for a closed form or a high order."""
    order: int = 2
    """That of the equation's linear part."""
    has_slope_on_boundary: bool = False
    """Whether its term on the boundary has a derivative of u, which costs elements an order."""


FORMULAS = {
    "reaction": Formula("c*u - u**3 + integral(c*(1 + u + u_x**2))*u"),
    "advection": Formula("c*u*u_x"),
    "flux": Formula("dx(c*exp(u))"),
    "diffusion": Formula("dx((c + u**2)*u_x + c*u)"),
    "laplacian-of-u": Formula("c*laplacian(u)"),
    "laplacian": Formula("laplacian((c + u)**2)"),
    "dx-dx": Formula("dx(dx((c + u)**2))"),
    "potential": Formula("u*inverse_laplacian(c*u**2 + s) + dx(inverse_laplacian(u_x + s))"),
    "potential-of-flux": Formula("u*inverse_laplacian(dx(c*u) + s)"),
    "attraction": Formula("dx((c + u)*dx(inverse_laplacian(u**2 + s)))"),
    "dx-inverse": Formula(
        "dx(inverse_laplacian(u*cos(2*pi*x))) + c*dx(inverse_laplacian(u))", True
    ),
    "inverse-dx": Formula("inverse_laplacian(dx(u))", True),
    "cancelling": Formula(
        "c*inverse_laplacian(laplacian(u)) + laplacian(inverse_laplacian(u))", True
    ),
    "inverse-laplacian": Formula(
        "inverse_laplacian(laplacian(u*cos(2*pi*x) + u_x))", True, 2, True
    ),
    "laplacian-inverse": Formula("laplacian(inverse_laplacian(u_x*cos(2*pi*x)))", True),
    "dx-laplacian": Formula("dx(laplacian((c + u)**2))", True, 4, True),
    "thin-film": Formula("dx((c + u**2)*dx(laplacian(u)))", True, 4),
    "laplacian-of-slopes": Formula("laplacian(c*u_x + u*laplacian(u))", True, 4, True),
    "laplacian-laplacian": Formula("laplacian(laplacian((c + u)**2))", True, 4, True),
    "tensor": Formula("dx(c*u_y) + dy((1 + u)*u_x + c*u_y)"),
    "dx-dy": Formula("dx(dy((c + u)**2))"),
    "dx-dy-of-slopes": Formula("dx(dy(c*u_x*u_y))", True, 4),
    "vorticity": Formula("dy(inverse_laplacian(u**2 + s))*u_x - dx(inverse_laplacian(u + s))*u_y"),
}


def refusal(name, condition, dimension, spatial):
    """Return the key and the code of a cell's refusal, or None if it must converge."""
    is_by_part = condition in CONDITIONS[3:]
    if "elements" not in spatial:
        return ("spatial", "needs-a-mesh") if is_by_part else None
    if dimension == 2 and name in ("dx-dx", "dx-dy", "dx-dy-of-slopes"):
        return "drift", "derivative-not-in-space", "no derivative along"
    if condition in ("data", "robin") and name in ("laplacian-of-u", "laplacian", "dx-dx"):
        return "drift", "derivative-beside-conditions"
    if dimension == 2 and condition != "periodic":
        if name in ("dx-laplacian", "laplacian-laplacian"):
            return "drift", "derivative-not-in-space"
        if condition != "dirichlet" and name in ("inverse-laplacian", "laplacian-of-slopes"):
            return "drift", "derivative-not-in-space", "no derivative along"
    return None


@cache
def manufactured(name, condition, dimension):
    formula, place = FORMULAS[name], setting(condition, dimension)
    solution = place.lifting + (place.modes if formula.needs_modes else place.general)
    varying = "(1 + x + x*y)" if dimension == 2 else "(1 + x + x**2)"
    text = re.sub(
        r"\bc\b", "(2 + cos(2*pi*x))" if condition == "periodic" else varying, formula.text
    )
    potential = place.general
    if condition in ("neumann", "periodic"):
        potential -= place.integral(potential) / place.integral(1 + 0 * x)

    def with_source(match):
        source = place.laplacian(potential) - meaning(match[1], solution, place)
        return f"inverse_laplacian({match[1]} + ({source}))"

    sourced = re.compile(r"inverse_laplacian\((.*?) \+ s\)")
    inverse = (lambda _: potential) if sourced.search(text) else None
    its_meaning = meaning(text, solution, place, inverse)
    drift = sourced.sub(with_source, text)
    return with_solution(solution, place, drift, its_meaning, formula.order), solution


def cells():
    for row, (name, formula) in enumerate(FORMULAS.items()):
        for column, condition in enumerate(CONDITIONS):
            if formula.needs_modes and condition in ("data", "robin"):
                continue
            for dimension in (2,) if "y" in formula.text else (1, 2):
                is_quick = (row + column) % 3 == 0 if dimension == 1 else (name, condition) in QUICK
                marks = () if is_quick else pytest.mark.system
                yield pytest.param(name, condition, dimension, marks=marks)


QUICK = [
    ("reaction", "dirichlet"),
    ("tensor", "robin"),
    ("laplacian", "mixed"),
    ("dx-dy", "neumann"),
    ("flux", "dirichlet"),
]


@pytest.mark.parametrize(("name", "condition", "dimension"), list(cells()))
def test_a_drift_converges_at_its_order_or_is_refused(name, condition, dimension):
    equation, solution = manufactured(name, condition, dimension)
    place = setting(condition, dimension)
    for spatial, order in SPACES.items():
        if expected := refusal(name, condition, dimension, spatial):
            with refused(*expected):
                error(equation, solution, place, 8, spatial)
            continue
        if FORMULAS[name].has_slope_on_boundary and condition != "periodic":
            order = min(order, 2)
        if (name, condition, dimension, spatial) == ("thin-film", "mixed", 2, "elements"):
            order = 1  # on the boundary, the discrete Laplacian of a smooth function is not smooth
        options = {}
        if (name, condition, dimension, spatial) == ("laplacian-of-u", "dirichlet", 1, "spectral"):
            # From 48 modes the default nodes are midpoints, which promise 1e-4 and not the order.
            assert error(equation, solution, place, 64, spatial) < 1e-4
            options = {"quadrature": 201}
        require_order(equation, solution, place, spatial, order, **options)


def test_a_wrong_meaning_would_be_seen():
    """An inverse Laplacian that commutes with dx leaves an error that does not fall."""
    place = setting("dirichlet", 1)
    commuted = meaning("inverse_laplacian(dx(u))", place.modes, place)
    equation = with_solution(place.modes, place, "dx(inverse_laplacian(u))", commuted)
    errors = [error(equation, place.modes, place, cells, "spectral") for cells in (16, 64)]
    np.testing.assert_allclose(errors, errors[0], rtol=1e-3)
    with pytest.raises(AssertionError):
        require_order(equation, place.modes, place, "spectral", SPACES["spectral"])
