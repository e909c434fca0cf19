"""Known solutions of whole equations: in time, with noise, for systems and on other domains."""

import numpy as np
import pytest
import sympy
from sympy import I, cos, exp, pi, sin

from spde_core import Discretisation, Equation, field, simulate
from tests.helpers import refused, results
from tests.manufactured.solutions import (
    CONDITIONS,
    KAPPA,
    SPACES,
    meaning,
    require_order,
    setting,
    t,
    with_solution,
    x,
    y,
)

pytestmark = pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
z = sympy.Symbol("z", real=True)


def spaces_for(condition):
    is_by_part = condition in CONDITIONS[3:]
    return [pair for pair in SPACES.items() if "elements" in pair[0] or not is_by_part]


def final_field(equation, scheme, points, **options):
    run = simulate(equation, scheme, keep="final", terms=False, **options)
    return field(equation, run.isel(path=0, time=0), points)


def distance(found, solution):
    """Return the root mean square of the error, over the points within the domain."""
    axes = [axis for axis in (x, y, z) if str(axis) in found.dims]
    points = np.meshgrid(*(found[str(axis)] for axis in axes), indexing="ij")
    return np.nanmean(abs(found.values - sympy.lambdify(axes, solution)(*points)) ** 2) ** 0.5


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.system
def test_a_quasilinear_diffusion_follows_a_solution_in_time(condition):
    """An implicit step is exact for a solution that is linear in t, and feeds its errors back."""
    place, drift = setting(condition, 1), "dx((1 + u**2)*u_x/4 - u**2) + u*u_x"
    solution = place.lifting + (1 - t / 2) * place.general
    equation = with_solution(solution, place, drift, meaning(drift, solution, place))
    for spatial, order in spaces_for(condition):
        require_order(
            equation, solution, place, spatial, order, steps=2, integrator="drift-implicit"
        )


@pytest.mark.parametrize("condition", ["dirichlet", "neumann", "robin"])
@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.system)])
def test_a_diffusivity_that_varies(condition, dimension):
    place, kappa = setting(condition, dimension), KAPPA * (1 + x * (1 - x) * (1 + x))
    if dimension == 2:  # the conditions are written for the value that it has on the boundary
        kappa = KAPPA * (1 + x * (1 - x) * y * (place.sides[y] - y))
    solution, drift = place.lifting + place.general, "dx(u*u_x)"
    diffusion = sum((kappa * solution.diff(axis)).diff(axis) for axis in place.sides)
    source = -diffusion - meaning(drift, solution, place)
    keys = {"diffusivity": str(kappa), "drift": f"{drift} + ({source})", "initial": str(solution)}
    equation = Equation(noise=0, **keys, **place.keys)
    for spatial, order in spaces_for("mixed"):
        require_order(equation, solution, place, spatial, order)


@pytest.mark.parametrize("condition", CONDITIONS[:4])
@pytest.mark.parametrize("form", ["pointwise", "divergence"])
def test_the_noise_takes_the_same_operators(condition, form):
    """With the constant as its one mode and the increment 1, a kick is a drift over the time 1."""
    place = setting(condition, 1)
    solution = place.lifting + place.modes
    noise = "u*inverse_laplacian(u_x) + laplacian(u)/9 + integral(u)"
    if form == "divergence":  # no noise passes the boundary, so this one is 0 there
        noise = "sin(2*pi*x)*(u + dx(inverse_laplacian(u)))"
    kick = meaning(noise if form == "pointwise" else f"dx({noise})", solution, place)
    keys = with_solution(solution, place, "0", kick).given
    equation = Equation(**keys | {"noise": noise, "noise_modes": 1, "noise_form": form})
    for spatial, order in spaces_for(condition):
        require_order(equation, solution, place, spatial, order, increments=[np.ones((1, 1))])


@pytest.mark.parametrize("condition", CONDITIONS[:3])
def test_observables_take_the_same_operators(condition):
    place, point = setting(condition, 1), sympy.Rational(3, 10)
    solution = place.lifting + place.modes
    formulas = [
        "inverse_laplacian(dx(u))",
        "dx(inverse_laplacian(u**2))",
        "inverse_laplacian(dx(u**2))",
        "laplacian(inverse_laplacian(u))",
    ]
    known = [meaning(formula, solution, place) for formula in formulas]
    observables = [f"at({formula}, 0.3)" for formula in formulas]
    observables += [f"integral(x*{formula})" for formula in formulas]
    expected = [f.subs(x, point) for f in known] + [place.integral(x * f) for f in known]
    section = {"spatial": ["spectral", "differences"], "J": 255, "n": 2, "times": 1}
    section["observables"] = {f"o{place}": text for place, text in enumerate(observables)}
    equation = {"linear": 0, "noise": 0, "initial": str(solution), "boundary": condition}
    table = results({"paths": 2, "equation": equation, "statistics": section}).tables["statistics"]
    for _, rows in table[table["time"] == 1].groupby("spatial"):
        np.testing.assert_allclose(rows["mean"], np.array(expected, dtype=float), atol=2e-5)


@pytest.mark.parametrize(
    ("condition", "dimension", "linear"),
    [
        ("periodic", 1, "u_xx/9 - u_xxx/50 + dx(inverse_laplacian(u)) - u"),
        ("periodic", 2, "u_xx + u_yy/2 + u_xy/3 + u_y"),
        ("dirichlet", 2, "u_xx + u_yy/3 - u_xxyy/9 + inverse_laplacian(u)"),
        ("neumann", 1, "laplacian(3*u - laplacian(u)/9 - 5*inverse_laplacian(u))"),
        ("neumann", 1, "u_xx - dx(dx(inverse_laplacian(u)))"),
        ("periodic", 1, "laplacian(u) - inverse_laplacian(laplacian(u))"),
    ],
)
def test_a_linear_part(condition, dimension, linear):
    place = setting(condition, dimension)
    solution, written_out = place.lifting + place.modes, linear
    for axes in ("xxyy", "xxx", "xx", "yy", "xy"):
        nested = "".join(f"d{axis}(" for axis in axes) + "u" + ")" * len(axes)
        written_out = written_out.replace(f"u_{axes}", nested)
    source = -meaning(written_out, solution, place)
    keys = {"linear": linear, "drift": str(source), "initial": str(solution)}
    equation = Equation(noise=0, **keys, **place.keys)
    for spatial, order in SPACES.items():
        if "elements" in spatial and ("xxx" in linear or "xxyy" in linear):
            with refused("linear", "derivative-not-in-space", "elements"):
                require_order(equation, solution, place, spatial, order)
        else:
            require_order(equation, solution, place, spatial, order)


def test_an_inverse_between_odd_derivatives_is_no_linear_part_beside_walls():
    with refused("linear", "not-linear", "Put that term in `drift`"):
        Equation(linear="dx(inverse_laplacian(dx(u)))", noise=0)


@pytest.mark.parametrize("condition", CONDITIONS[:3])
def test_a_system_of_complex_fields(condition):
    place = setting(condition, 1)
    a, b = (1 + I) * place.modes, place.general - I * place.modes
    keys = {"fields": ["a", "b"], "linear": {"a": "(1 + i)*a_xx - b", "b": "b_xx + i*a"}}
    drifts = {"a": "dx(i*b*a_x)", "b": "laplacian(conj(a)*(1 + b))"}
    rates = {
        "a": (1 + I) * a.diff(x, 2) - b + (I * b * a.diff(x)).diff(x),
        "b": b.diff(x, 2) + I * a + (a.conjugate() * (1 + b)).diff(x, 2),
    }
    keys["drift"] = {name: f"{drifts[name]} - ({rates[name]})".replace("I", "i") for name in "ab"}
    keys["initial"] = {"a": str(a).replace("I", "i"), "b": str(b).replace("I", "i")}
    equation = Equation(noise=0, boundary=condition, **keys)
    for spatial, order in SPACES.items():
        found = [
            final_field(equation, Discretisation(J, 1, spatial=spatial), 212) for J in (31, 125)
        ]
        coarse, fine = (
            distance(u.sel(field="a"), a) + distance(u.sel(field="b"), b) for u in found
        )
        assert fine < max(coarse / 4 ** (order - 0.25), 1e-9), spatial


@pytest.mark.parametrize(
    ("domain", "boundary", "solution", "drift"),
    [
        ("disc", "dirichlet", (1 - x**2 - y**2) * exp(x), "laplacian((1 + y + u)**2)/9"),
        ("disc", "neumann", x * (3 - x**2 - y**2) / 2, "laplacian((y + u)**2)/9 + dx(y*u_x)"),
        ("l-shape", "dirichlet", sin(pi * x) * sin(pi * y), "laplacian(exp(x + u))/9"),
        ("l-shape", "neumann", cos(pi * x) * cos(pi * y), "laplacian(x*u)/9 + dy((2 + u)*u_y)"),
    ],
)
@pytest.mark.system
def test_other_shapes(domain, boundary, solution, drift):
    plane = setting("dirichlet", 2)
    source = -plane.laplacian(solution) - meaning(drift, solution, plane)
    keys = {"drift": f"{drift} + ({source})", "initial": str(solution)}
    equation = Equation(domain=domain, boundary=boundary, noise=0, **keys)
    for spatial in ("elements", "quadratic-elements"):
        schemes = (Discretisation(refinements=r, steps=1, L=1, spatial=spatial) for r in (3, 4))
        coarse, fine = (distance(final_field(equation, one, 54), solution) for one in schemes)
        assert np.log2(coarse / fine) > 1.7, spatial


@pytest.mark.parametrize("spatial", ["spectral", "differences", "elements"])
@pytest.mark.system
def test_a_box(spatial):
    u = sympy.prod(s**2 * (3 - 2 * s) + 1 for s in (x, y, z)) / 8
    laplacian = lambda f: sum(f.diff(axis, 2) for axis in (x, y, z))  # noqa: E731
    source = -laplacian(u + z * u**2 / 9) - (u * u.diff(z) + x * u).diff(z)
    drift = f"laplacian(z*u**2)/9 + dz(u*u_z + x*u) + ({source})"
    equation = Equation(domain="cube", boundary="neumann", noise=0, drift=drift, initial=str(u))
    schemes = (Discretisation(J, 1, L=1, spatial=spatial) for J in ("5x6x7", "10x12x14"))
    coarse, fine = (distance(final_field(equation, scheme, 14), u) for scheme in schemes)
    assert np.log2(coarse / fine) > 1.7


def test_the_sphere():
    """A homogeneous polynomial p of the degree k has Δp − k(k + 1)p as its Laplacian there."""

    def laplacian(polynomial):
        parts = sympy.Poly(polynomial, x, y, z).terms()
        monomials = [(c * x**i * y**j * z**k, i + j + k) for (i, j, k), c in parts]
        return sum(sum(p.diff(a, 2) for a in (x, y, z)) - k * (k + 1) * p for p, k in monomials)

    u, potential = 1 + x * y + z, x * y * z + x
    drift = f"u*inverse_laplacian(u**2 + ({laplacian(potential) - u**2})) + laplacian(x*u**2)"
    drift += " + laplacian(inverse_laplacian(u))"
    source = -laplacian(u) - u * potential - laplacian(x * u**2) - (u - 1)
    equation = Equation(domain="sphere", noise=0, drift=f"{drift} + ({source})", initial=str(u))
    found = final_field(equation, Discretisation(36, 1), 9)
    phi, theta = np.meshgrid(found.phi, found.theta, indexing="ij")
    points = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    np.testing.assert_allclose(found, sympy.lambdify([x, y, z], u)(*points), atol=1e-11)
