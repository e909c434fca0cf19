"""Known solutions with conditions by axis and by field, whose sources SymPy works out.

Each solution is steady and the scheme takes one step from it, so all of the error is in space.
"""

import re
from functools import reduce

import numpy as np
import pytest
import sympy
from sympy import Rational, cos, exp, pi, sin

from spde_core import Discretisation, Equation, field, simulate
from spde_core.equation.linear.per_block import PerBlock
from spde_core.scheme.problem import Problem
from tests.helpers import convergence, refused
from tests.manufactured.solutions import SPACES, _along_a_side, x, y

pytestmark = pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
system = pytest.mark.system
z = sympy.Symbol("z", real=True)
LENGTHS = {x: Rational(5, 4), y: Rational(3, 2), z: 1}
P, D, N = "periodic", "dirichlet", "neumann"


def function_on(words, of_modes=False):
    """Return a product that meets the homogeneous condition of each axis."""
    factors = (
        _along_a_side(word, axis / LENGTHS[axis])[of_modes] + Rational(word != D, 2)
        for axis, word in zip(LENGTHS, words, strict=False)
    )
    return reduce(sympy.Mul, factors)


def meaning(formula, solutions, axes):
    names = {str(axis): axis for axis in axes}
    for axis in axes:
        names[f"d{axis}"] = lambda function, axis=axis: function.diff(axis)
        names |= {f"{name}_{axis}": u.diff(axis) for name, u in solutions.items()}
    names["laplacian"] = lambda function: sum(function.diff(axis, 2) for axis in axes)
    return sympy.sympify(formula, names | solutions)


def with_solutions(solutions, axes, drifts, boundary, linear="laplacian(F)/2", meanings=None):
    keys = {"linear": {}, "drift": {}, "initial": {}}
    for name, solution in solutions.items():
        of_a = linear[name] if isinstance(linear, dict) else linear.replace("F", name)
        of_f = drifts[name]
        source = -meaning(f"{of_a} + {(meanings or drifts)[name]}", solutions, axes)
        keys["linear"][name], keys["drift"][name] = of_a, f"{of_f} + ({source})"
        keys["initial"][name] = str(solution)
    lengths = [float(LENGTHS[axis]) for axis in axes]
    return Equation(fields=list(solutions), noise=0, length=lengths, boundary=boundary, **keys)


def errors(equation, solutions, words, cells, spatial):
    """Return each field's root mean square error. `words` has the first field's conditions."""
    sides = []
    for count, word in zip([cells, cells + cells // 4, cells], words, strict=False):
        if (spatial, word) == ("differences", D):
            count -= 1
        sides.append(count | 1 if (spatial, word) == ("spectral", P) else count)
    scheme = Discretisation(sides if sides[1:] else sides[0], 1, L=1, spatial=spatial)
    run = simulate(equation, scheme, keep="final", terms=False).isel(path=0, time=0)
    values, axes = field(equation, run, [318, 54, 14][len(sides) - 1]), [*LENGTHS][: len(sides)]
    points = np.meshgrid(*(values[str(axis)] for axis in axes), indexing="ij")
    exact = [sympy.lambdify(axes, solution)(*points) for solution in solutions.values()]
    return np.sqrt(((values.to_numpy() - exact) ** 2).reshape(len(exact), -1).mean(axis=1))


def require_orders(equation, solutions, words, spaces=SPACES, most=np.inf):
    """On a mesh, the coarser size goes by eigenvectors and the finer by sparse solves."""
    for spatial in spaces:
        sizes = {1: (16, 160), 2: (8, 32), 3: (4, 8)} if "elements" in spatial else {1: (32, 128)}
        sizes = sizes.get(len(words), (8, 16))
        coarse, fine = (errors(equation, solutions, words, cells, spatial) for cells in sizes)
        orders = np.log(coarse / fine) / np.log(sizes[1] / sizes[0])
        is_exact = spatial == "spectral" and fine.max() < 1e-8
        least = min(SPACES[spatial], most) - (0.4 if len(words) == 3 else 0.2)
        assert is_exact or orders.min() > least, f"{spatial} has the orders {orders}, and {fine}"


# --- By axis

DRIFTS = {
    "reaction": "c*u - u**3 + u*u_x + u_y**2",
    "flux": "dx(c*exp(u)) + dy(c*exp(u))",
    "diffusion": "dx((c + u**2)*u_x + c*u_y) + dy((c + u**2)*u_y + u)",
    "laplacian": "laplacian((c + u)**2)",
    "dx-dy": "dx(dy((c + u)**2))",
}


def channels():
    for name in DRIFTS:
        for words in [(P, D), (N, P), (D, N)]:
            yield name, words
    yield "flux", (P, N, D)


@system
@pytest.mark.parametrize(("name", "words"), list(channels()))
def test_a_drift_in_a_channel_converges_at_its_order(name, words):
    axes, solutions = [*LENGTHS][: len(words)], {"u": function_on(words)}
    varying = 2 + sum(
        cos(2 * pi * axis / LENGTHS[axis]) / 2 if word == P else axis**2 / 2 + axis / 3
        for axis, word in zip(axes, words, strict=True)
    )
    drift = re.sub(r"\bc\b", f"({varying})", DRIFTS[name])
    equation = with_solutions(solutions, axes, {"u": drift}, list(words))
    spaces = list(SPACES)
    if name == "dx-dy" or len(words) == 3:  # elements refuse the one, and take long for the other
        spaces = spaces[: 2 if name == "dx-dy" else 3]
    require_orders(equation, solutions, words, spaces)


@pytest.mark.parametrize("words", [(P, D), pytest.param((N, P), marks=system)])
def test_odd_derivatives_along_the_periodic_axis_keep_their_blocks(words):
    axis, solutions = "xy"[words.index(P)], {"u": function_on(words)}
    linear = f"laplacian(F)/2 - 3*F_{axis} + d{axis}(d{axis}(F_{axis}))/9"
    equation = with_solutions(solutions, [x, y], {"u": "0"}, list(words), linear)
    require_orders(equation, solutions, words, ["spectral", "differences"])
    assert isinstance(Problem(equation, Discretisation("128x64", 1)).linear, PerBlock)


@system
def test_an_inverse_laplacian_in_a_channel_meets_its_walls():
    solutions, potential = {"u": function_on((P, D))}, function_on((P, D), of_modes=True)
    source = potential.diff(x, 2) + potential.diff(y, 2) - meaning("u_y + u**2", solutions, [x, y])
    drift = "dy(F)*u_x - dx(F)*u_y + F"
    drifts = {"u": drift.replace("F", f"inverse_laplacian(u_y + u**2 + ({source}))")}
    meanings = {"u": drift.replace("F", f"({potential})")}
    equation = with_solutions(solutions, [x, y], drifts, [P, D], meanings=meanings)
    require_orders(equation, solutions, (P, D))


@system
@pytest.mark.parametrize("is_listed", [True, False])
def test_a_channel_with_a_value_and_a_robin_condition(is_listed):
    solution = exp(y / 2) * (1 + sin(2 * pi * x / LENGTHS[x] + y) / 3)
    walls = {
        "bottom": {"value": str(solution)},
        "top": {"robin": 2, "flux": str(solution.diff(y) / 2 + 2 * solution)},
    }
    boundary = [P, walls] if is_listed else {"left": P, "right": P, **walls}
    drifts = {"u": "dy(u**2 + u_y/4) + dx(u**2)"}
    equation = with_solutions({"u": solution}, [x, y], drifts, boundary)
    require_orders(equation, {"u": solution}, (P, D), list(SPACES)[2:])


# --- By field

COUPLINGS = {
    "reaction": {"u": "v - u*v**2 + v_x", "v": "u*v + u_x"},
    "flux": {"u": "dx(exp(u + v))", "v": "dx(u*v + v**2)"},
    "cross-diffusion": {"u": "dx((1 + v**2)*u_x + v*v_x)", "v": "dx((1 + u)*v_x + u*u_x/4)"},
    "laplacian": {"u": "laplacian((u + v)**2)/4", "v": "laplacian(u**2 + v**2)/4"},
    "outflow": {"u": "v", "v": "dx(v*u_x)/4 + laplacian(u*v)/4"},
}
"""In the last, the slope of u at its Dirichlet ends is a flux of v, which has the order 1."""


def systems():
    for name in COUPLINGS:
        yield pytest.param(name, ((D,), (N,)), marks=() if name == "flux" else system)
        yield pytest.param(name, ((P, D), (P, N)), marks=system)
    yield pytest.param("flux", ((N,), (D,)), marks=system)
    yield pytest.param("reaction", ((D, N), (N, D)), marks=system)


@pytest.mark.parametrize(("name", "words"), list(systems()))
def test_fields_with_unlike_conditions_converge_at_their_order(name, words):
    solutions = {u: function_on(of_u) for u, of_u in zip("uv", words, strict=True)}
    axes, drifts = [*LENGTHS][: len(words[0])], COUPLINGS[name]
    if len(axes) == 2:
        drifts = {u: text.replace("dx", "dy").replace("_x", "_y") for u, text in drifts.items()}
    boundary = {u: list(of_u) for u, of_u in zip("uv", words, strict=True)}
    equation = with_solutions(solutions, axes, drifts, boundary)
    require_orders(equation, solutions, words[0], most=1 if name == "outflow" else np.inf)


@system
@pytest.mark.parametrize("is_coupled", [False, True])
def test_a_shear_flow_carries_unlike_fields_through_a_channel(is_coupled):
    words = {"u": (P, D), "v": (P, N)}
    solutions = {name: function_on(of_field) for name, of_field in words.items()}
    linear = {
        "u": f"dx((1 + y)*u_x) + dy((1 + y)*u_y) - y*u_x - u_y + {int(is_coupled)}*v",
        "v": f"laplacian(v) - v_x - (2 + y)*v - {int(is_coupled)}*u_y",
    }
    equation = with_solutions(solutions, [x, y], dict.fromkeys(words, "0"), words, linear)
    require_orders(equation, solutions, (P, D), list(SPACES)[2 if is_coupled else 0 :])


def test_an_inverse_laplacian_meets_the_conditions_of_its_equation():
    """Each acts on the other field, which does not meet them."""
    length = LENGTHS[x]
    solutions = {"u": sin(pi * x / length), "v": cos(pi * x / length)}
    of_v = -((length / pi) ** 2) * (solutions["v"] - 1 + 2 * x / length)
    of_u = -((length / pi) ** 2) * solutions["u"] + length * x / pi - x**2 / pi
    of_u -= sympy.integrate(of_u, (x, 0, length)) / length
    assert (of_u.diff(x, 2) - solutions["u"] + 2 / pi).simplify() == of_u.diff(x).subs(x, 0) == 0
    drifts = {"u": "inverse_laplacian(v)", "v": "inverse_laplacian(u)"}
    meanings = {"u": f"({of_v})", "v": f"({of_u})"}
    equation = with_solutions(solutions, [x], drifts, {"u": D, "v": N}, meanings=meanings)
    require_orders(equation, solutions, (D,))


def test_fields_with_data_of_unlike_kinds():
    solutions = {"u": exp(x / 2), "v": 1 + sin(2 * x) / 2}
    slopes = {name: solution.diff(x) / 2 for name, solution in solutions.items()}
    boundary = {
        "u": {"left": {"value": 1}, "right": {"flux": str(slopes["u"])}},
        "v": {
            "left": {"robin": 3, "flux": str(3 * solutions["v"] - slopes["v"])},
            "right": {"value": str(solutions["v"])},
        },
    }
    drifts = {"u": "dx((1 + v**2)*u_x) + v_x", "v": "dx((1 + u)*v_x + u*v)"}
    equation = with_solutions(solutions, [x], drifts, boundary, "laplacian(F)/2 - F")
    require_orders(equation, solutions, (D,), list(SPACES)[2:])


# --- The key `solution`

NOISY = {
    "fields": ["u", "v"],
    "domain": "square",
    "boundary": {"u": [P, D], "v": [P, N]},
    "drift": {"u": "u*v", "v": "u_y"},
    "noise": {"u": "u/2", "v": "1"},
    "noise_modes": 1,
    "end_time": 1e-5,
    "manufactured": True,
}
SOLUTION = {
    "u": "exp(brownian(1)/2)*(2 + cos(2*pi*x))*y*(1 - y)",
    "v": "brownian(1, 2) + sin(2*pi*x)*y**2*(3 - 2*y)",
}


@system
@pytest.mark.parametrize(
    ("spatial", "norm", "order"),
    [
        ("spectral", {}, 2),
        ("differences", {"lebesgue": 4}, 2),
        ("elements", {"sobolev": {"u": 1, "v": 1}}, 1),
        ("differences", {"sobolev": -1}, 2),
    ],
)
def test_errors_against_a_solution_with_unlike_fields(spatial, norm, order):
    section = {"spatial": spatial, "J": ["7x7", "14x14"], "n": 4, **norm}
    section["functional"] = "integral(u*v) + at(v, 0.3, 0.1)"
    study = {"paths": 4, "equation": NOISY | {"solution": SOLUTION}, "convergence": section}
    table, _ = convergence(study)
    assert np.log2(table["final"][0] / table["final"][1]) > order - 0.3
    assert set(table["replay_verdict"]) == {"holds"}


@pytest.mark.parametrize(
    ("change", "key", "saying"),
    [
        ({"v": "brownian(1, 2) + y*(1 - y)"}, "solution.v", "∂v/∂n"),
        ({"u": "exp(brownian(1)/2)*cos(pi*y)"}, "solution.u", "u − value"),
        ({"v": "brownian(1, 2) + cos(pi*x)"}, "solution", "not periodic in x"),
    ],
)
def test_a_solution_must_meet_the_conditions_of_its_field_and_axis(change, key, saying):
    with refused(key, "wrong-boundary", saying):
        Equation(**NOISY, solution=SOLUTION | change)


def test_a_solution_follows_the_eigenfunctions_of_each_field():
    keys = {"fields": ["u", "v"], "boundary": {"u": D, "v": N}, "covariance": [0, 0.5]}
    solution = {"u": "brownian(2)*sin(2*pi*x)", "v": "brownian(2, 2)*cos(pi*x)"}
    equation = Equation(**keys, linear=0, solution=solution)
    increments = [np.zeros((1, 1, 2)), np.array([[[0.3, -0.7]]])]
    run = simulate(equation, Discretisation(3, 1), increments=increments, keep="final")
    values = field(equation, run.isel(path=0, time=0))
    points = values["x"].to_numpy()
    expected = [0.3 * np.sin(2 * np.pi * points), -0.7 * np.cos(np.pi * points)]
    np.testing.assert_allclose(values, expected, atol=1e-14)
    with refused("solution.v", "wrong-noise"):
        Equation(**keys, linear=0, solution=solution | {"v": "brownian(2, 2)*cos(2*pi*x)"})
