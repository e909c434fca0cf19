"""`solution`: how it is read, and that it is verified against the equation."""

import pickle

import numpy as np
import pytest

from spde_core import Equation
from spde_core.formulas.trees import evaluate
from spde_core.report.statement import Statement
from spde_core.spaces.sizes import Size
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests.helpers import refused

GEOMETRIC = {
    "noise": "u",
    "noise_modes": 1,
    "solution": "exp(brownian(1) - t/2 - pi**2*t)*sin(pi*x)",
}


def test_a_solution_has_a_tree_for_each_component_and_knows_its_motions():
    equation = Equation(
        fields=["u", "v"],
        boundary="periodic",
        noise={"u": "i*u", "v": 1},
        noise_modes=[1, 1],
        calculus="stratonovich",
        solution={
            "u": "exp(i*(brownian(2) + brownian(1, 1)))",
            "v": "brownian(2, 2) + brownian(1, 2)",
        },
    )
    solution = pickle.loads(pickle.dumps(equation)).solution
    places = [(name.level, name.motion) for name in solution.motions]
    assert places == [(0, 0), (0, 1), (1, 0), (1, 1)]
    beta = dict(zip(solution.motions, [0.1, 0.2, 0.4, 0.8], strict=True))
    values = [evaluate(tree, beta) for tree in solution.trees]
    assert values == pytest.approx([np.cos(0.5), np.sin(0.5), 1.0, 0.0])


def test_a_solution_gives_the_initial_value():
    for initial in (None, "sin(pi*x)", [0.5**0.5], lambda x: np.sin(np.pi * x)):
        coefficients = Equation(**GEOMETRIC, initial=initial).initial.coefficients(Size(3))
        assert coefficients == pytest.approx([0.5**0.5, 0, 0], abs=1e-12)
    for initial in (0, "1.001*sin(pi*x)", [1]):
        with refused("initial", "conflict"):
            Equation(**GEOMETRIC, initial=initial)
    with refused("initial_covariance", "conflict"):
        Equation(**GEOMETRIC, initial_covariance="l**-2")


@pytest.mark.parametrize(
    ("solution", "code"),
    [
        *((f"brownian({typed})", "wrong-arguments") for typed in ("", "0", "1.5", "t", "1, 1, 1")),
        ("brownian", "wrong-arguments"),
        ("u", "unknown-name"),
        ("sin(pi*x)/sqrt(t)*(1/t)", "not-finite"),
        (lambda x: x, "not-a-formula"),
    ],
)
def test_a_slip_in_a_solution_is_refused(solution, code):
    with refused("solution", code):
        Equation(**GEOMETRIC | {"solution": solution})


def test_other_formulas_have_no_brownian_motion():
    with refused("initial", "no-brownian-here"):
        Equation(covariance=1, initial="brownian(1)")


HEAT = "exp(-pi**2*t)*sin(pi*x)"
MADE = {"manufactured": True}
ONE_LEVEL = {"noise": "u", "noise_modes": 1}
TRANSPORT = {"noise_modes": 1, "diffusivity": 0.5, "boundary": "periodic"}
ROBIN = {"boundary": {"left": {"value": 1}, "right": {"robin": 2, "flux": 6}}}
LAYERS = {"boundary": {"left": {"value": 0}, "right": {"flux": 2}}, "diffusivity": "1 + (x > 0.5)"}
BESSEL = "exp(-{0}**2*t)*besselj(0, {0}*sqrt(x**2 + y**2))"
WAVE = {"fields": ["u", "v"], "linear": {"u": "v", "v": "laplacian(u)"}}
SCHROEDINGER = {"linear": "i*laplacian(u)", "drift": "i*abs(u)**2*u", "boundary": "periodic"}
VORTICITY = {"drift": "dy(inverse_laplacian(u))*u_x - dx(inverse_laplacian(u))*u_y"}

# Each row has the keys, a solution, a formula that is nearly one, and why that is refused.
AT_THE_CORNER = "sin(pi/2 + 2/3*arctan2(-x - y, y - x))"
NEAR_MISSES = {
    "ito": (ONE_LEVEL, GEOMETRIC["solution"], f"exp(brownian(1))*{HEAT}", "not-a-solution"),
    "stratonovich": (
        ONE_LEVEL | {"calculus": "stratonovich"},
        f"exp(brownian(1))*{HEAT}",
        GEOMETRIC["solution"],
        "not-a-solution",
    ),
    "additive": (
        {"noise": 1, "covariance": "(l == 1)/2", "drift": "pi**2*u"},
        "(1 + brownian(1))*sin(pi*x)",
        "(1 - brownian(1))*sin(pi*x)",
        "wrong-noise",
    ),
    "unnamed-level": (
        {"noise": 1, "covariance": [0.5, 0, 0.5]} | MADE,
        "brownian(1)*sin(pi*x) + brownian(3)*sin(3*pi*x)",
        "brownian(1)*sin(pi*x)",
        "wrong-noise",
    ),
    "second-motion": (
        {"noise": 1, "noise_modes": "sin(pi*x)", "wiener": "complex"} | MADE,
        "(brownian(1) + i*brownian(1, 2))*sin(pi*x)/sqrt(2)",
        "brownian(1)*sin(pi*x)/sqrt(2)",
        "wrong-noise",
    ),
    "transport": (
        TRANSPORT | {"noise": "u_x"},
        "sin(2*pi*(x + brownian(1)))",
        "sin(2*pi*(x - brownian(1)))",
        "wrong-noise",
    ),
    "divergence": (
        TRANSPORT | {"noise": "u", "noise_form": "divergence"},
        "sin(2*pi*(x + brownian(1)))",
        "sin(3*(x + brownian(1)))",
        "wrong-boundary",
    ),
    "rate": ({}, HEAT, "exp(-9.869604*t)*sin(pi*x)", "not-a-solution"),
    "transient": (
        {},
        f"{HEAT} + exp(-1e6*pi**2*t)*sin(1000*pi*x)",
        f"{HEAT} + exp(-1e6*t)*sin(pi*x)",
        "not-a-solution",
    ),
    "narrow-peak": ({}, HEAT, f"{HEAT} + exp(-((x - 0.3)/1e-5)**2)", "not-a-solution"),
    "kink": (MADE, "abs(x - 0.5)**3 - 1/8", f"{HEAT} + min(x, 1 - x)/1000", "not-smooth"),
    "hidden-kink": ({}, HEAT, "0.5 - sqrt((x - 0.5)**2)", "not-smooth"),
    "jump-in-time": ({}, HEAT, f"(1 + (t > 0.5))*{HEAT}", "not-smooth"),
    "local-time": (
        {"noise": "sign(brownian(1))**2", "noise_modes": "sin(pi*x)"} | MADE,
        "brownian(1)*sin(pi*x)",
        "(brownian(1) + (brownian(1) > 1))*sin(pi*x)",
        "not-smooth",
    ),
    "dirichlet": (MADE, "exp(-((x - 0.5)/0.05)**2)", "x*(1.001 - x)", "wrong-boundary"),
    "neumann": (
        {"boundary": "neumann", "domain": "square"} | MADE,
        "cos(pi*x)*cos(pi*y)",
        "cos(pi*x)*y",
        "wrong-boundary",
    ),
    "periodic": ({"boundary": "periodic"} | MADE, "x**2*(1 - x)**2", "x*(1 - x)", "wrong-boundary"),
    "fourth-order": ({"power": 2} | MADE, "x - 2*x**3 + x**4", "x*(1 - x)", "wrong-boundary"),
    "fourth-order-drift": (
        {"drift": "-laplacian(laplacian(u))"} | MADE,
        "t*sin(pi*x)",
        "x*(1 - x)",
        "wrong-boundary",
    ),
    "robin": (ROBIN | {"diffusivity": "1 + x"} | MADE, "1 + x", "1 + 4*x/3", "wrong-boundary"),
    "layers": (LAYERS, "where(x < 0.5, 2*x, 0.5 + x)", "x", "not-smooth"),
    "disc": (
        {"domain": "disc"},
        BESSEL.format(2.404825557695773),
        BESSEL.format(2.4048),
        "wrong-boundary",
    ),
    "pole": ({"domain": "disc"} | MADE, "1 - x**2 - y**2", "log(x**2 + y**2)", "not-smooth"),
    "l-shape": (
        {"domain": "l-shape"} | MADE,
        "sin(pi*x)*sin(pi*y)",
        "(1 - x**2)*(1 - y**2)",
        "wrong-boundary",
    ),
    "corner": (
        {"domain": "l-shape"} | MADE,
        f"(1 - x**2)*(1 - y**2)*(x**2 + y**2)**(1/3)*{AT_THE_CORNER}",
        f"(1 - x**2)*(1 - y**2)*(x**2 + y**2)**(-1/3)*{AT_THE_CORNER}",
        "not-smooth",
    ),
    "soliton": (
        {"boundary": "periodic", "length": 50, "drift": "2*u**3 - u"},
        "1/cosh(x - 25)",
        "1/cosh(x - 12)",
        "wrong-boundary",
    ),
    "sphere": ({"domain": "sphere", "length": 2}, "z*exp(-t/2)", "z*exp(-2*t)", "not-a-solution"),
    "cone": ({"domain": "sphere"} | MADE, "cos(theta)", "sin(theta)", "not-smooth"),
    "fractional": (
        {"power": 0.5},
        "exp(-pi*t)*sin(pi*x) + exp(-2*pi*t)*sin(2*pi*x)",
        "exp(-pi*t)*cos(pi*x)",
        "cannot-verify",
    ),
    "integral": (
        {"drift": "u*(integral(u) - 2/pi*exp(-pi**2*t))"},
        HEAT,
        f"1.001*{HEAT}",
        "not-a-solution",
    ),
    "inverse": (
        VORTICITY | {"domain": "square"},
        f"{HEAT}*exp(-pi**2*t)*sin(pi*y)",
        f"{HEAT}*(exp(-pi**2*t)*sin(pi*y) + exp(-4*pi**2*t)*sin(2*pi*y))",
        "not-a-solution",
    ),
    "complex": (
        SCHROEDINGER,
        "exp(i*(2*pi*x - 4*pi**2*t + t))",
        "2*exp(i*(2*pi*x - 4*pi**2*t + t))",
        "not-a-solution",
    ),
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_a_solution_passes_and_a_near_miss_is_refused(name):
    keys, solution, near_miss, code = NEAR_MISSES[name]
    keys = {"noise": 0} | keys
    assert Equation(**keys, solution=solution).solution is not None
    with refused("solution", code):
        Equation(**keys, solution=near_miss)


def test_a_refusal_names_the_field_the_residual_and_its_place():
    solution = {"u": "cos(pi*t)*sin(pi*x)", "v": "-pi*sin(pi*t)*sin(pi*x)"}
    Equation(**WAVE, noise=0, solution=solution)
    with refused("solution.v", "not-a-solution", r"is -3 at t = [\d.e-]+, x = 0\.\d+"):
        Equation(**WAVE, noise=0, solution=solution, drift={"v": 3})
    with refused("solution", "not-a-solution", "calculus: stratonovich"):
        Equation(**ONE_LEVEL, solution=f"exp(brownian(1))*{HEAT}")


@pytest.mark.parametrize(
    ("keys", "code"),
    [
        ({"noise": lambda t, x, u: u}, "cannot-verify"),
        ({"noise_modes": None, "correlation": "exp(-r)"}, "cannot-verify"),
        ({"solution": "brownian(2)*sin(pi*x)"}, "no-such-motion"),
        ({"solution": "besselj(t, 1)*sin(pi*x)"}, "no-derivative"),
        ({"solution": "sqrt(1 + brownian(1))*sin(pi*x)"}, "not-finite"),
        ({"noise_modes": None, "covariance": "l**-2"} | MADE, "wrong-noise"),
    ],
)
def test_what_cannot_be_verified_is_refused(keys, code):
    with refused("solution", code):
        Equation(**GEOMETRIC | keys)


def test_a_divergence_lets_no_noise_through_a_wall():
    keys = {"boundary": "neumann", "noise": 1, "noise_form": "divergence"} | MADE
    Equation(**keys, noise_modes="sin(pi*x)", solution="pi*cos(pi*x)*brownian(1)")
    with refused("solution", "wrong-boundary", "flows"):
        Equation(**keys, noise_modes="x", solution="brownian(1)")


def test_a_source_needs_a_solution_and_sets_the_case_apart():
    with refused("manufactured", "missing"):
        Equation(noise=0, manufactured=True)
    first, second = (Equation(noise=0, solution=f"{f}*sin(pi*x)", **MADE) for f in ("t", "t**2"))
    assert first.identity() != second.identity()


def test_the_report_states_the_solution_and_its_source():
    equation = ONE_LEVEL | MADE | {"drift": "-a*u**3", "solution": "exp(brownian(1))*sin(x)"}
    study = {"equation": equation | {"length": "pi"}, "sweep": {"J": 2, "n": 2, "a": [-2, 3]}}
    expansion = Expansion(validate_study(study))
    statement = Statement.of(expansion.study.equation, next(iter(expansion.cases.values())))
    growth, wave = (
        r"\operatorname{exp}\left(\beta_{1}(t)\right)",
        r"\operatorname{sin}\left(x\right)",
    )
    assert statement.solutions == [rf"{{u}}^{{*}} = {growth}\, {wave}"]
    cubes = [rf"{{\left({factor}\right)}}^{{3}}" for factor in (growth, wave)]
    assert statement.sources == [rf"s = 1.5\, {growth}\, {wave} -2\, {cubes[0]}\, {cubes[1]}"]
    assert statement.swept == "a = -2"
    assert "+ s" in statement.equations[0]
