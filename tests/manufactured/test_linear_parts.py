"""A `linear` whose coefficients vary converges at the order of each space, on each boundary.

The solution is steady and the scheme takes one step from it, so all of the error is in space.
"""

import re
from functools import cache

import numpy as np
import pytest
import sympy
from sympy import I, cos, exp, pi, sin

from spde_core import Discretisation, Equation, field, simulate
from tests.helpers import refused
from tests.manufactured.solutions import HEIGHT, SPACES, error, require_order, setting, x, y

pytestmark = pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
MESHES = [name for name in SPACES if "elements" in name]

# The coefficient c varies, and so does m, which is 0 on the walls.
OPERATORS = {
    "diffusion": "dx(c*u_x) + dy(c*u_y) - u",
    "potential": "laplacian(u)/2 - c*u",
    "advection": "laplacian(u)/2 - 3*u_x + c*u_y",
    "conservative": "laplacian(u)/2 - dx(c*u) + dy(u)",
    "outside": "c*laplacian(u)/3",
    "fokker-planck": "laplacian(c*u)/3 - 30*u",
    "anisotropic": "u_xx + dy(c*u_y) + 2*m*u_xy",
    "skew": "laplacian(u) + dx(m*u_y)",
}
NEEDS_TWO_AXES = ("anisotropic", "skew")


def by_calculus(text, **functions):
    names = {"x": x, "y": y, "i": I, "laplacian": lambda f: f.diff(x, 2) + f.diff(y, 2)}
    names |= {"dx": lambda f: sympy.diff(f, x), "dy": lambda f: sympy.diff(f, y)}
    for name, function in functions.items():
        names[name] = function
        for axes in ("x", "y", "xx", "xy", "yy", "xxx", "xxxx"):
            names[f"{name}_{axes}"] = function.diff(*(names[axis] for axis in axes))
    return sympy.sympify(text, names)


def written(function):
    return re.sub(r"\bI\b", "i", str(function))


def with_coefficients(text, condition, dimension):
    if dimension == 1:
        text = re.sub(r" [+-] (dy\([^)]*\)|c\*u_y)", "", text)
    varying = "(2 + cos(2*pi*x))" if condition == "periodic" else "(1 + x + x**2)"
    if dimension == 2:
        varying = f"({varying} + sin(4*pi*y/3)/3)"
    return re.sub(r"\bm\b", "(sin(2*pi*x)*sin(4*pi*y/3)/2)", re.sub(r"\bc\b", varying, text))


def steady(linear, solution, place, **keys):
    source = -by_calculus(linear, u=solution)
    keys = place.keys | keys
    return Equation(
        linear=linear, drift=written(source), initial=written(solution), noise=0, **keys
    )


@cache
def manufactured(name, condition, dimension):
    place = setting(condition, dimension)
    solution = place.lifting + place.general
    return steady(
        with_coefficients(OPERATORS[name], condition, dimension), solution, place
    ), solution


def cells():
    """Yield every cell. Each operator, space and boundary has some that `make test` runs."""
    for first, name in enumerate(OPERATORS):
        for second, condition in enumerate(("dirichlet", "neumann", "periodic")):
            for third, spatial in enumerate(SPACES):
                for dimension in (2,) if name in NEEDS_TWO_AXES else (1, 2):
                    is_quick = (first + second + 2 * third) % 5 == 0
                    is_quick = is_quick and (dimension == 1 or name in NEEDS_TWO_AXES)
                    marks = [] if is_quick else [pytest.mark.system]
                    yield pytest.param(name, condition, dimension, spatial, marks=marks)


@pytest.mark.parametrize(("name", "condition", "dimension", "spatial"), [*cells()])
def test_one_field(name, condition, dimension, spatial):
    equation, solution = manufactured(name, condition, dimension)
    place = setting(condition, dimension)
    require_order(equation, solution, place, spatial, SPACES[spatial])


TENSOR = sympy.Matrix([[1 + x, (1 + y) / 4], [(1 + y) / 4, 2 + x * y]])
OF_THE_TENSOR = "dx((1 + x)*u_x + (1 + y)/4*u_y) + dy((1 + y)/4*u_x + (2 + x*y)*u_y)"


def conormal_data(solution, tensor):
    """Return a value on the left, a Robin condition on the right, and fluxes elsewhere."""
    across, up = tensor * sympy.Matrix([solution.diff(x), solution.diff(y)])
    data = {
        "left": {"value": solution},
        "right": {"robin": 2 + y, "flux": across + (2 + y) * solution},
        "bottom": {"flux": -up},
        "top": {"flux": up},
    }
    return {part: {key: str(f) for key, f in keys.items()} for part, keys in data.items()}


@pytest.mark.parametrize("spatial", MESHES)
@pytest.mark.parametrize("lower_orders", ["", " - 2*u_x + dy(x*u) - (1 + y)*u"])
def test_fluxes_are_for_the_conormal_derivative(lower_orders, spatial):
    solution, place = exp(x / 2) * cos(y + x), setting("dirichlet", 2)
    boundary = conormal_data(solution, TENSOR)
    equation = steady(OF_THE_TENSOR + lower_orders, solution, place, boundary=boundary)
    require_order(equation, solution, place, spatial, SPACES[spatial])


@pytest.mark.parametrize("spatial", MESHES[:2])
@pytest.mark.system
def test_a_flux_in_the_drift_takes_the_conormal_condition_on_the_wall(spatial):
    solution, place = exp(x / 2) * cos(y + x), setting("dirichlet", 2)
    drift = "dx(u_x*u/9) + dy(u*u_y/9)"
    source = -by_calculus(f"{OF_THE_TENSOR} + {drift}", u=solution)
    keys = place.keys | {"boundary": conormal_data(solution, TENSOR), "initial": str(solution)}
    equation = Equation(linear=OF_THE_TENSOR, drift=f"{drift} + {source}", noise=0, **keys)
    require_order(equation, solution, place, spatial, 2)


@pytest.mark.parametrize(
    ("spatial", "order"), [("spectral", 1), ("differences", 1), ("elements", 2)]
)
@pytest.mark.system
def test_no_flux_beside_a_mixed_derivative_is_no_conormal_flux(spatial, order):
    """The slope across each wall is not 0 here, which costs cosines and grids an order."""
    place, s = setting("neumann", 2), y / HEIGHT
    along, bump = sin(pi * s) ** 2, x * (1 - x) * (1 - 2 * x)
    # On x = 0 and x = 1, u_x + u_y/2 is 0. The mixed factor vanishes on the two other walls.
    solution = along - bump * along.diff(y) * sin(pi * s) ** 2 / 2
    mixed = "sin(2*pi*y/3)**2/2"
    linear = f"dx(u_x + {mixed}*u_y) + dy({mixed}*u_x + u_y)"
    equation = steady(linear, solution, place)
    errors = [error(equation, solution, place, cells, spatial) for cells in (12, 24)]
    assert np.log2(errors[0] / errors[1]) > order - 0.2


@pytest.mark.parametrize("spatial", SPACES)
@pytest.mark.parametrize(
    ("linear", "condition"),
    [
        ("-u_xxxx/8 + dx((1 + x)*u_x) - 3*u_x - x*u", "dirichlet"),
        ("u_xx - u_xxx/9 + sin(2*pi*x)*u_x", "periodic"),
    ],
)
def test_beside_higher_derivatives(linear, condition, spatial):
    place = setting(condition, 1)
    equation = steady(linear, place.modes, place)
    if condition == "periodic" and spatial in MESHES:
        with refused("linear", "derivative-not-in-space", "along xxx"):
            error(equation, place.modes, place, 8, spatial)
    else:
        require_order(equation, place.modes, place, spatial, min(SPACES[spatial], 2))


@pytest.mark.parametrize("spatial", MESHES)
def test_pure_advection_takes_a_value_at_its_inflow(spatial):
    solution, place = exp(x) * cos(3 * x), setting("dirichlet", 1)
    equation = steady("-(1 + x)*u_x", solution, place, boundary={"left": {"value": 1}})
    require_order(equation, solution, place, spatial, 2)


SYSTEMS = {
    "wave": ({"u": "v", "v": "dx((1 + x)*u_x) - v/3"}, "dirichlet"),
    "wave with its speed outside": ({"u": "v", "v": "(1 + x)*u_xx - x*u"}, "neumann"),
    "two diffusions": ({"u": "dx((1 + x)*u_x) + x*v", "v": "dx((3 - x)*v_x) - u_x"}, "neumann"),
    "cross-diffusion": ({"u": "u_xx + dx(x*v_x)/2", "v": "v_xx - x*u"}, "neumann"),
    "unlike conditions": (
        {"u": "u_xx - 2*v_x + v", "v": "dx((1 + x)*v_x) - dx(x*u) + u"},
        {"u": "dirichlet", "v": "neumann"},
    ),
    "unlike cross-diffusion": (
        {"u": "u_xx + v_xx/3", "v": "v_xx + u_xx/4"},
        {"u": "dirichlet", "v": "neumann"},
    ),
}


def errors_of_fields(equation, solutions, cells, spatial):
    scheme = Discretisation(cells, 1, L=1, spatial=spatial)
    run = simulate(equation, scheme, keep="final", terms=False)
    found = field(equation, run.isel(path=0, time=0), 318)
    exact = [sympy.lambdify(x, solution)(found["x"].values) for solution in solutions]
    return np.sqrt(np.mean(abs(found.values - np.squeeze(exact)) ** 2))


def require_second_order(equation, solutions, spatial, order=2):
    errors = [errors_of_fields(equation, solutions, cells, spatial) for cells in (16, 160)]
    assert np.log10(errors[0] / errors[1]) > order - 0.2, errors


@pytest.mark.parametrize(
    ("name", "spatial"),
    [
        (name, spatial)
        for name in SYSTEMS
        for spatial in (MESHES if "unlike" in name else ["spectral", "differences", "elements"])
    ],
)
def test_systems(name, spatial):
    linear, boundary = SYSTEMS[name]
    by_field = boundary if isinstance(boundary, dict) else dict.fromkeys("uv", boundary)
    solutions = {"u": setting(by_field["u"], 1).general, "v": setting(by_field["v"], 1).modes}
    equation = Equation(
        fields=["u", "v"],
        linear=linear,
        drift={name: str(-by_calculus(text, **solutions)) for name, text in linear.items()},
        initial={name: str(solution) for name, solution in solutions.items()},
        boundary=boundary,
        noise=0,
    )
    # The flux of u through a wall at which only v is free is that of the cell beside it.
    order = 1 if name == "unlike cross-diffusion" else 2
    require_second_order(equation, solutions.values(), spatial, order)


@pytest.mark.parametrize("spatial", ["spectral", "differences", "elements"])
@pytest.mark.parametrize(
    "linear", ["i*(u_xx - 9*x**2*u)", "i*(1 + x)*u_xx", "(1 + i*x)*dx((2 - x)*u_x) + x*conj(u)"]
)
def test_complex_fields(linear, spatial):
    place = setting("dirichlet", 1)
    solution = place.general + I * place.modes
    source = -by_calculus(linear.replace("conj(u)", "w"), u=solution, w=sympy.conjugate(solution))
    equation = Equation(linear=linear, drift=written(source), initial=written(solution), noise=0)
    require_second_order(equation, [solution], spatial)


@pytest.mark.parametrize("spatial", MESHES)
def test_unlike_diffusions_have_each_their_own_flux(spatial):
    linear = {"u": "dx((1 + x)*u_x) + v", "v": "dx((3 - x)*v_x) - u"}
    u, v = exp(x), cos(2 * x)
    right = {"u": 2 * u.diff(x) + 3 * u, "v": 2 * v.diff(x) + 3 * v}
    left = {"u": -u.diff(x), "v": -3 * v.diff(x)}
    equation = Equation(
        fields=["u", "v"],
        linear=linear,
        drift={name: str(-by_calculus(text, u=u, v=v)) for name, text in linear.items()},
        initial={"u": str(u), "v": str(v)},
        boundary={
            "left": {"flux": {name: str(flux) for name, flux in left.items()}},
            "right": {"robin": 3, "flux": {name: str(flux) for name, flux in right.items()}},
        },
        noise=0,
    )
    require_second_order(equation, [u, v], spatial)
