"""Known solutions whose values and fluxes on the boundary depend on t."""

import numpy as np
import pytest
import sympy
from sympy import I, cos, exp, sin, sqrt

from spde_core import Discretisation, Equation, Integrator, field, simulate
from tests.helpers import refused, results, verdicts
from tests.manufactured.solutions import (
    KAPPA,
    ROBIN,
    SPACES,
    meaning,
    require_order,
    setting,
    t,
    with_solution,
    x,
    y,
)

pytestmark = [pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning"), pytest.mark.system]
ELEMENTS = {name: order for name, order in SPACES.items() if "elements" in name}


def written(formula):
    return str(formula).replace("I", "i")


def conditions(u, kind, dimension=1, kappa=KAPPA):
    """Return a `boundary` that the function u meets."""
    slope = kappa * u.diff(x)
    boundary = {
        "values": {"left": {"value": u}, "right": {"value": u}},
        "fluxes": {"left": {"flux": -slope}, "right": {"flux": slope}},
        "robin": {"left": {"value": u}, "right": {"robin": ROBIN, "flux": slope + ROBIN * u}},
    }[kind]
    if dimension == 2:
        boundary |= {"bottom": {"flux": -kappa * u.diff(y)}, "top": {"flux": kappa * u.diff(y)}}
    return {part: {key: written(f) for key, f in keys.items()} for part, keys in boundary.items()}


def final_values(equation, steps, integrator, J=64, spatial="quadratic-elements"):
    scheme = Discretisation(J, steps, L=1, spatial=spatial, integrator=integrator)
    run = simulate(equation, scheme, keep="final", terms=False)
    return field(equation, run.isel(path=0, time=0), 257)


def order_in_time(equation, solutions, integrator, steps=(16, 64)):
    errors = []
    for count in steps:
        ours = final_values(equation, count, integrator)
        known = [sympy.lambdify(x, u.subs(t, equation.end_time))(ours.x.values) for u in solutions]
        errors.append(np.sqrt(np.mean(abs(ours.values - np.squeeze(known)) ** 2)))
    return np.log(errors[0] / errors[1]) / np.log(steps[1] / steps[0])


@pytest.mark.parametrize(
    ("kind", "dimension"), [("values", 1), ("fluxes", 1), ("robin", 1), ("robin", 2)]
)
def test_the_orders_in_space(kind, dimension):
    """An implicit step is exact for a solution that is linear in t. dx(F) meets the fluxes."""
    place, drift = setting("data", dimension), "dx((1 + u**2)*u_x/4 - u**2)"
    across = y * (dimension - 1)
    solution = exp((x - across) / 2) / 2 + t * cos(2 * x + across) / 2
    place = place._replace(boundary=conditions(solution, kind, dimension))
    equation = with_solution(solution, place, drift, meaning(drift, solution, place))
    for spatial, order in ELEMENTS.items():
        require_order(
            equation, solution, place, spatial, order, steps=2, integrator="drift-implicit"
        )


@pytest.mark.parametrize("kind", ["values", "fluxes", "robin"])
@pytest.mark.parametrize("integrator", ["crank-nicolson", "etd", "bdf2", "midpoint", "heun"])
def test_the_order_2_beside_advection(integrator, kind):
    """A wave is carried in through a medium whose coefficients vary, and there is no drift."""
    stretched = x + x**2 / 4
    slope, number = stretched.diff(x), complex(2 - sqrt(4 + 6 * I))
    solution = exp(number.real * stretched) * cos(3 * t + number.imag * stretched)
    # It is u_ss/2 − 2·u_s in the stretched coordinate s.
    kappa, speed = KAPPA / slope**2, 2 / slope - KAPPA * slope.diff(x) / slope**3
    keys = {"linear": f"dx(({kappa})*u_x) - ({speed})*u_x", "initial": str(solution.subs(t, 0))}
    equation = Equation(noise=0, boundary=conditions(solution, kind, kappa=kappa), **keys)
    assert order_in_time(equation, [solution], integrator) > 1.85


class Sdirk(Integrator):
    """A user's scheme of the order 2, with two implicit stages."""

    def step(self, step):
        share, start = 1 - 0.5**0.5, step.coefficients
        first = step.solve(start, share * step.dt, t=step.t + share * step.dt)
        return step.solve(start + (1 - share) / share * (first - start), share * step.dt)


PADE = "(1 + 2*z/3 + z**2/6)"
FORMULAS = {"propagator": f"(1 - z/3)/{PADE}", "drift_factor": f"(1 + z/6)/{PADE}"}
FORMULAS["noise_factor"] = "1"


@pytest.mark.parametrize("kind", ["values", "fluxes", "robin"])
@pytest.mark.parametrize(
    ("integrator", "order"),
    [
        *((name, 2) for name in ("crank-nicolson", "etd", "bdf2", "midpoint", "heun")),
        *((name, 1) for name in ("implicit-euler", "exponential-euler", "milstein")),
        (Sdirk(), 2),
        (FORMULAS, 2),
    ],
)
def test_the_orders_in_time_with_the_data_alone(integrator, order, kind):
    """A wave of heat enters a medium with damping, and there is no drift."""
    damping, frequency = 1, 3
    number = complex(sqrt((damping + I * frequency) / KAPPA))
    solution = exp(-number.real * x) * cos(frequency * t - number.imag * x)
    keys = {"diffusivity": float(KAPPA), "damping": damping, "initial": str(solution.subs(t, 0))}
    equation = Equation(noise=0, boundary=conditions(solution, kind), **keys)
    assert order - 0.15 < order_in_time(equation, [solution], integrator) < order + 0.3


@pytest.mark.parametrize("integrator", ["bdf2", "midpoint", "heun", Sdirk()])
def test_the_order_2_with_a_drift(integrator, sparse):
    """Heun's scheme needs a drift that is 0 where u has a value, whether or not that moves."""
    solution = exp(-x) * cos(t - x) + sin(sympy.pi * x) * exp(t) / 2
    drift = "x*(1 - x)*(u - u**3)"
    place = setting("data", 1)._replace(boundary=conditions(solution, "values"))
    equation = with_solution(solution, place, drift, meaning(drift, solution, place))
    assert order_in_time(equation, [solution], integrator) > 1.85


@pytest.mark.parametrize("integrator", ["crank-nicolson", "etd", "midpoint"])
def test_a_wave_that_is_sent_in(integrator):
    u = sin(2 * (x - t))
    values = {"u": str(u), "v": str(u.diff(t))}
    keys = {"fields": ["u", "v"], "linear": {"u": "v", "v": "u_xx"}, "noise": 0}
    keys["initial"] = {name: formula.replace("t", "0") for name, formula in values.items()}
    equation = Equation(boundary={"value": values}, **keys)
    assert order_in_time(equation, [u, u.diff(t)], integrator) > 1.8


@pytest.mark.parametrize("kind", ["values", "fluxes"])
def test_a_complex_field(kind, either_form):
    """The factor of the Laplacian is complex, so the flux is the plain normal derivative."""
    u = exp(2 * I * x - 4 * (sympy.Rational(1, 10) + I) * t)
    boundary = conditions(u, kind, kappa=1)
    keys = {"linear": "(0.1 + i)*u_xx", "initial": written(u.subs(t, 0)), "noise": 0}
    assert order_in_time(Equation(boundary=boundary, **keys), [u], "crank-nicolson") > 1.85


TRAVELLING = {
    "domain": "square",
    "solution": "sin(2*x + y - 3*t) + brownian(1)*sin(pi*x)",
    "manufactured": True,
    "noise": 1,
    "noise_modes": "sin(pi*x)",
    "drift": "-u**3/9",
    "boundary": {
        "left": {"value": "sin(y - 3*t)"},
        "right": {"value": "sin(2 + y - 3*t)"},
        "bottom": {"flux": "-cos(2*x - 3*t)"},
        "top": {"robin": 0, "flux": "cos(2*x + 1 - 3*t)"},
    },
    "end_time": 0.5,
}


def test_a_solution_is_held_to_the_data_at_all_times():
    Equation(**TRAVELLING)
    for part, condition in (("left", {"value": "sin(y)"}), ("top", {"flux": "cos(2*x + 1 - t)"})):
        with refused("solution", "wrong-boundary"):
            Equation(**TRAVELLING | {"boundary": TRAVELLING["boundary"] | {part: condition}})


@pytest.mark.parametrize("reference", ["solution", "next"])
def test_a_convergence_study_shows_the_orders(reference):
    def final_order(equation, **section):
        section |= {"reference": reference}
        tables = results({"paths": 16, "equation": equation, "convergence": section}).tables
        assert verdicts(tables["convergence"]) == {"holds"}
        orders = tables["orders"]
        return orders[orders["error"] == "final"]["order"].iloc[0]

    in_time = final_order(TRAVELLING, spatial="quadratic-elements", J=12, n=[16, 32, 64])
    assert 0.8 < in_time < 1.2
    steady_noise = TRAVELLING | {"solution": "sin(2*x + y - 3*t)", "noise": 0}
    in_space = final_order(steady_noise, spatial="elements", J=[4, 8, 16], n=64, integrator="bdf2")
    assert 1.8 < in_space < 2.2


def test_observables_see_the_data_of_their_time():
    observables = {"edge": "at(u, 0)", "slope": "at(u_x, 0.5)", "mass": "integral(u)"}
    section = {"spatial": "quadratic-elements", "J": 32, "n": 64, "times": 4}
    section |= {"observables": observables, "integrator": "midpoint"}
    equation = {"solution": "sin(x - t)", "manufactured": True, "noise": 0}
    equation["boundary"] = {"value": "sin(x - t)"}
    table = results({"paths": 2, "equation": equation, "statistics": section}).tables["statistics"]
    known = {"edge": sin(-t), "slope": cos(0.5 - t), "mass": cos(t) - cos(1 - t)}
    for name, rows in table.groupby("observable"):
        expected = sympy.lambdify(t, known[name])(rows["time"].to_numpy())
        np.testing.assert_allclose(rows["mean"], expected, atol=2e-4)
