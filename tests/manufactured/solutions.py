"""Equations with a known solution, whose source SymPy works out.

SymPy reads each formula for itself, by the rules of calculus. So these tests share no parser, no
derivative and no quadrature with the product.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import sympy
from sympy import I, Rational, cos, exp, pi, sin

from spde_core import Discretisation, Equation, field, simulate

x, y, t = sympy.symbols("x y t", real=True)
HEIGHT = Rational(3, 2)
"""That of the rectangle. It is not 1, so that a mix-up of the axes shows."""
KAPPA, ROBIN = Rational(1, 2), 2
CONDITIONS = ("dirichlet", "neumann", "periodic", "mixed", "data", "robin")
SPACES = {
    "spectral": 2.5,
    "differences": 2,
    "elements": 2,
    "quadratic-elements": 3,
    "lumped-elements": 2,
}
"""With their orders. That of sines is for a function whose second derivative is not 0 at an end."""


class Setting(NamedTuple):
    """A domain with its conditions, and functions that meet them."""

    sides: dict
    boundary: object
    lifting: sympy.Expr
    """It has the boundary's data."""
    general: sympy.Expr
    """It meets the homogeneous conditions, but its Laplacian does not."""
    modes: sympy.Expr
    """A sum of eigenfunctions, which meets the conditions of equations of any order."""

    @property
    def keys(self):
        lengths = [float(length) for length in self.sides.values()]
        return {"length": lengths, "boundary": self.boundary}

    def laplacian(self, function):
        return sum(function.diff(axis, 2) for axis in self.sides)

    def integral(self, function):
        nodes, weights = np.polynomial.legendre.leggauss(40)
        halves = [float(length) / 2 for length in self.sides.values()]
        points = np.meshgrid(*((1 + nodes) * half for half in halves))
        products = np.prod(np.meshgrid(*(weights * half for half in halves)), axis=0)
        return sympy.Float((sympy.lambdify([*self.sides], function)(*points) * products).sum())


def _along_a_side(kind, s):
    """Return the general function and the sum of modes for 0 < s < 1."""
    return {
        "dirichlet": (s * (1 - s) * (2 + s), sin(pi * s) + sin(2 * pi * s) / 4),
        "neumann": (s**2 * (3 - 2 * s) - Rational(1, 2), cos(pi * s) + cos(2 * pi * s) / 4),
        "periodic": (
            sin(2 * pi * s) / (3 + cos(2 * pi * s)),
            sin(2 * pi * s) + cos(2 * pi * s) / 4,
        ),
        "mixed": (s * (3 - s**2) / 2, sin(pi * s / 2) + sin(3 * pi * s / 2) / 4),
    }[kind]


@cache
def setting(condition, dimension):
    """`mixed` has u = 0 on the left and no flux elsewhere. `data` has a value there and fluxes
    elsewhere, and `robin` has a Robin condition on the right in place of the flux."""
    sides = dict([(x, 1), (y, HEIGHT)][:dimension])
    is_by_part = condition in ("mixed", "data", "robin")
    general, modes = _along_a_side("mixed" if is_by_part else condition, x)
    if condition == "robin":
        general = x * (1 - x * (KAPPA + ROBIN) / (2 * KAPPA + ROBIN))
    if dimension == 2:
        across = "neumann" if is_by_part else condition
        general *= _along_a_side(across, y / HEIGHT)[0] + int(across == "neumann")
        wave = {"dirichlet": sin(pi * y / HEIGHT), "periodic": sin(2 * pi * y / HEIGHT)}
        modes *= wave.get(across, cos(pi * y / HEIGHT))
    if not is_by_part:
        # Where the constant is a mode, a mean shows whether it is kept or dropped.
        return Setting(sides, condition, Rational(condition != "dirichlet", 3), general, modes)
    if condition == "mixed":
        return Setting(sides, {"left": {"value": 0}}, sympy.Integer(0), general, modes)
    lifting = exp((x - y * (dimension - 1)) / 2) / 2
    boundary = {"left": {"value": lifting}, "right": {"flux": KAPPA * lifting.diff(x)}}
    if condition == "robin":
        boundary["right"] = {"robin": ROBIN, "flux": KAPPA * lifting.diff(x) + ROBIN * lifting}
    if dimension == 2:
        flux = KAPPA * lifting.diff(y)
        boundary |= {"bottom": {"flux": -flux}, "top": {"flux": flux}}
    written = {part: {key: str(f) for key, f in keys.items()} for part, keys in boundary.items()}
    return Setting(sides, written, lifting, general, modes)


def _mean(function):
    """Integrate over 0 < x < 1 by Gauss's rule, which is quick and exact to rounding."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    return complex((sympy.lambdify(x, function)((1 + nodes) / 2) * weights).sum() / 2)


def inverse_laplacian(source, place):
    """Solve Δw = source with the conditions, for a source that is a sum of waves.

    Each wave has a wave as a particular solution, and harmonic functions mend the ends in x. The
    waves in y must be modes already. Where the constant is a mode, the source's mean is dropped.
    """
    by_wave_in_y = {}
    for term in sympy.Add.make_args(sympy.expand(source.rewrite(exp))):
        along, across = (term.diff(axis) / term / I for axis in (x, y))
        by_wave_in_y.setdefault(across, []).append((term.subs(y, 0), along))
    solution, constants = 0, sympy.symbols("a b")
    for across, waves in by_wave_in_y.items():
        part = sum(
            -wave / (along**2 + across**2) if along or across else wave * x**2 / 2
            for wave, along in waves
        )
        has_constant_mode = across == 0 and place.boundary in ("neumann", "periodic")
        if has_constant_mode:
            part -= _mean(sum(wave for wave, _ in waves)) * x**2 / 2
        harmonic = (exp(across * x), exp(-across * x)) if across else (1, x)
        particular = part
        part += constants[0] * harmonic[0] + constants[1] * harmonic[1]
        left, right, slope = part.subs(x, 0), part.subs(x, 1), part.diff(x)
        conditions = {
            "dirichlet": [left, right],
            "neumann": [slope.subs(x, 0), slope.subs(x, 1)],
            "periodic": [left - right, slope.subs(x, 0) - slope.subs(x, 1)],
        }.get(str(place.boundary), [left, slope.subs(x, 1)])
        if has_constant_mode:
            conditions[1] = _mean(particular) + constants[0] + constants[1] / 2
        (found,) = sympy.linsolve([sympy.N(c, 30) for c in conditions], constants)
        solution += part.subs(dict(zip(constants, found, strict=True))) * exp(I * across * y)
    terms = sympy.Add.make_args(sympy.expand(solution))
    return sympy.N(sum(sympy.powsimp(term).as_real_imag()[0] for term in terms), 17)


def meaning(formula, u, place, inverse=None):
    """Return what a formula is by calculus, for that function as u."""
    names = {
        **{"x": x, "y": y, "t": t, "s": 0, "u": u, "u_x": u.diff(x), "u_y": u.diff(y)},
        **{"dx": lambda f: sympy.diff(f, x), "dy": lambda f: sympy.diff(f, y)},
        **{"laplacian": place.laplacian, "integral": place.integral},
        "inverse_laplacian": inverse or (lambda f: inverse_laplacian(f, place)),
    }
    return sympy.sympify(formula, names)


def error(equation, solution, place, cells, spatial, steps=1, increments=None, **options):
    """Return the root mean square of the error at the end time, over points off the grid."""
    sides = [cells, cells + cells // 4][: len(place.sides)]
    if spatial == "differences" and place.boundary == "dirichlet":
        sides = [count - 1 for count in sides]
    if spatial == "spectral" and place.boundary == "periodic":
        sides = [count | 1 for count in sides]
    size = "x".join(map(str, sides)) if len(sides) > 1 else sides[0]
    scheme = Discretisation(size, steps, L=1, spatial=spatial, **options)
    run = simulate(equation, scheme, increments=increments, keep="final", terms=False)
    found = field(equation, run.isel(path=0, time=0), 318 if len(sides) == 1 else 54)
    points = np.meshgrid(*(found[str(axis)] for axis in place.sides), indexing="ij")
    exact = sympy.lambdify([*place.sides], solution.subs(t, equation.end_time))(*points)
    return float(np.sqrt(np.mean((found.values - exact) ** 2)))


def require_order(equation, solution, place, spatial, order, **options):
    """On a mesh, the coarser size goes by eigenvectors and the finer by sparse solves."""
    sizes = {1: (16, 160), 2: (8, 32)} if "elements" in spatial else {1: (16, 64), 2: (8, 16)}
    coarse, fine = sizes[len(place.sides)]
    errors = [error(equation, solution, place, n, spatial, **options) for n in (coarse, fine)]
    found = np.log(errors[0] / errors[1]) / np.log(fine / coarse)
    # Where the modes hold the solution, all that is left is rounding times a high derivative.
    is_exact = spatial == "spectral" and errors[0] < 1e-8 and errors[1] < 1e-6
    assert is_exact or found > order - 0.2, f"{spatial} has the order {found:.2f}, with {errors}"


def with_solution(solution, place, drift, its_meaning, order=2):
    """Return an equation with that drift and that solution. Its A has the given order."""
    linear = f"{KAPPA}*laplacian(u)" if order == 2 else "-laplacian(laplacian(u))/8"
    source = solution.diff(t) - meaning(linear, solution, place) - its_meaning
    initial = str(solution.subs(t, 0))
    keys = {"linear": linear, "drift": f"{drift} + ({source})", "initial": initial}
    return Equation(noise=0, **keys, **place.keys)
