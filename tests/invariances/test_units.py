"""The paths do not change with the units of x, of t or of any one field.

Each equation is written in the parameters X, S, A and B, which are the units of length, of time,
and of the fields a and b. The same Brownian increments then give the same paths, in those units.
"""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, field, simulate
from tests.helpers import refused

pytestmark = pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
STEPS, LEVELS, PATHS = 4, 3, 2
UNITS = [{"X": 1e-9}, {"X": 1e7}, {"S": 1e-12}, {"S": 1e9}, {"A": 1e-18}, {"A": 1e15}]
UNITS += [{"B": 1e-9}, {"B": 1e-18}, {"B": 1e12}]

NOISE = {"covariance": "X*l**-2/S"}
STIFF = NOISE | {
    "fields": ["a"],
    "diffusivity": "X**2/S/20",
    "drift": "(a - 400*a**3/A**2 + A*(1 - exp(a/A)))/S",
    "noise": "A*cos(a/A)/3",
    "initial": "A*(1 + x/X)*sin(pi*x/X)",
}
PAIR = NOISE | {
    "fields": ["a", "b"],
    "boundary": "neumann",
    "linear": {"a": "X**2*a_xx/S/9 + b*A/B/S", "b": "X**2*b_xx/S/20"},
    "drift": {"a": "-a**3/A**2/S", "b": "(-20*b**3/B**2 + X**2*dx(b*a_x)/A/50)/S"},
    "noise": {"a": "A/3", "b": "b/5"},
    "initial": {"a": "A", "b": "B*(1 + cos(pi*x/X))"},
}
WAVE = NOISE | {
    "fields": ["a", "b"],
    "linear": {"a": "b*A/B/S", "b": "X**2*a_xx*B/A/S - b/S"},
    "drift": {"b": "B*(inverse_laplacian(a**2)/(A*X)**2 - sin(a/A))/S"},
    "noise": {"b": "B*a/A"},
    "initial": {"a": "A*sin(pi*x/X)"},
}
CHAIN = WAVE | {
    "fields": ["a", "b", "c"],
    "linear": WAVE["linear"] | {"a": "(b/B + c)*A/S", "c": "(X**2*c_xx/9 + a/A - b/B)/S"},
}
SLOPE = {"drift": 0, "noise": "A*sin(X*a_x/A)/9"}
DATA = STIFF | {"boundary": {"left": {"value": "A"}, "right": {"robin": "X/S", "flux": "A*X/S/9"}}}
CORRELATED = {key: STIFF[key] for key in STIFF.keys() - NOISE.keys()} | {"boundary": "periodic"}
CASES = {
    "newton": (STIFF, "drift-implicit", "spectral"),
    "newton-for-a-pair": (PAIR, "drift-implicit", "differences"),
    "midpoint-for-a-pair": (PAIR, "midpoint", "elements"),
    "newton-with-data": (DATA, "bdf2", "quadratic-elements"),
    "wave": (WAVE, "exponential-euler", "spectral"),
    "wave-by-etd": (WAVE, "etd", "differences"),
    "wave-by-sparse-solves": (WAVE, "crank-nicolson", "elements"),
    "milstein": (STIFF | {"drift": 0, "calculus": "stratonovich"}, "milstein", "spectral"),
    "milstein-with-a-slope": (STIFF | SLOPE, "milstein", "spectral"),
    "three-fields": (CHAIN, "exponential-euler", "spectral"),
    "callable": (STIFF | {"drift": 0, "noise": None}, "milstein", "spectral"),
    "correlation": (CORRELATED | {"correlation": "exp(-r/X)/S"}, "bdf2", "spectral"),
    "kernel": (CORRELATED | {"kernel": "exp(-((x - x2)/X)**2)/S"}, "bdf2", "differences"),
}


def paths(name, **changed):
    keys, integrator, spatial = CASES[name]
    units = dict.fromkeys("XSAB", 1.0) | changed
    if keys["noise"] is None:
        keys = keys | {"noise": lambda t, x, a: units["A"] * np.cos(a / units["A"])}
    equation = Equation(length="X", end_time="S", parameters=units, **keys)
    J = 150 if "sparse" in name else 9
    levels = 1 if "slope" in name else LEVELS
    scheme = Discretisation(J, [STEPS] * levels, integrator=integrator, spatial=spatial)
    shape = (levels, PATHS, STEPS, equation.noise.forcing.motions)
    increments = np.random.default_rng(1).normal(0, (units["S"] / STEPS) ** 0.5, shape)
    given = list(increments[..., 0] if shape[-1] == 1 else increments)
    run = simulate(equation, scheme, increments=given, keep="final", terms=False)
    values = field(equation, run, 12)
    return np.array([values.sel(field=f).values / units.get(f.upper(), 1) for f in keys["fields"]])


@pytest.mark.parametrize("name", CASES)
def test_the_paths_do_not_depend_on_units(name):
    expected = paths(name)
    assert expected.std(axis=1).max() > 1e-3
    for units in UNITS:
        if "B" not in units or "b" in CASES[name][0]["fields"]:
            np.testing.assert_allclose(
                paths(name, **units), expected, atol=1e-8, err_msg=str(units)
            )


def after_four_steps(u):
    """For u′ = −20u³, each implicit step is the real root of a cubic."""
    for _ in range(4):
        u = min(np.roots([20 / 4, 0, 1, -u]), key=lambda root: abs(root.imag)).real
    return u


@pytest.mark.parametrize("unit", [1, 1e-9, 1e-12])
def test_an_implicit_step_solves_for_a_small_field_beside_a_large_one(unit):
    drift = {"a": "-a**3", "b": f"-20*b**3/{unit}**2"}
    keys = {"fields": ["a", "b"], "drift": drift, "initial": {"a": 1, "b": 2 * unit}}
    equation = Equation(boundary="neumann", noise=0, **keys)
    run = simulate(equation, Discretisation(4, 4, integrator="drift-implicit"), terms=False)
    found = run["coefficients"].sel(field="b", mode=1)[0, -1].item()
    assert found / unit == pytest.approx(after_four_steps(2), rel=1e-10)


@pytest.mark.parametrize("source", ["(a + 0.1)**2 - a**2 - 0.2*a - 0.01", "a_x", "0"])
def test_a_field_that_is_only_rounding_does_not_stop_an_implicit_step(source):
    keys = {"fields": ["a", "b"], "boundary": "neumann", "noise": 0, "initial": {"a": 2}}
    equation = Equation(drift={"a": "-20*a**3", "b": source}, **keys)
    scheme = Discretisation(8, 4, integrator="drift-implicit", spatial="elements")
    final = simulate(equation, scheme, terms=False)["coefficients"][0, -1]
    np.testing.assert_allclose(final.sel(field="a"), after_four_steps(2), rtol=1e-9)
    np.testing.assert_allclose(final.sel(field="b"), 0, atol=1e-11)


@pytest.mark.parametrize("size", [1e-4, 1e-8])
def test_a_callable_that_varies_on_the_scale_of_one_keeps_its_derivative_at_a_small_field(size):
    def final(noise):
        equation = Equation(covariance="l**-2", noise=noise, initial=f"{size}*sin(pi*x)")
        scheme = Discretisation(4, 4, integrator="milstein")
        return simulate(equation, scheme, paths=8, terms=False)["coefficients"] / size

    np.testing.assert_allclose(final(lambda t, x, u: 1 - np.exp(u)), final("-expm1(u)"), atol=1e-7)


def test_noise_that_does_not_commute_in_a_small_field_is_no_case_for_milstein():
    keys = {"fields": ["a", "b", "c"], "noise": {"a": "a", "b": "b", "c": "1e-9*a"}}
    with refused("integrator", "unsupported", "needs noise that commutes"):
        simulate(Equation(covariance=1, **keys), Discretisation(2, 2, integrator="milstein"))


@pytest.mark.parametrize("changed", [units for units in UNITS if "B" not in units], ids=str)
def test_a_solution_is_verified_alike_in_all_units(changed):
    keys = {"length": "X", "end_time": "S", "diffusivity": "X**2/S", "noise_modes": "1/sqrt(S)"}
    keys |= {"noise": "u", "parameters": dict.fromkeys("XSA", 1.0) | changed}
    solution = "A*exp(brownian(1)/sqrt(S) - (pi**2 + 1/2)*t/S)*sin(pi*x/X)"
    assert Equation(**keys, solution=solution, manufactured=True).sources == [0]
    for old, new, code in [
        ("1/2", "0.500001", "not-a-solution"),
        ("sin(pi*x/X)", "sin(pi*x/X + 1e-6)", "wrong-boundary"),
        ("sin(pi*x/X)", "sin(pi*x/X)*(1 + (x > X/3)/1000)", "not-smooth"),
    ]:
        with refused("solution", code):
            Equation(**keys, solution=solution.replace(old, new))
