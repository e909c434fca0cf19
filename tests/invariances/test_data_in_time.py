"""Boundary data in t give the same answer however they are spelt, and in any units."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, field, limits, simulate

pytestmark = [pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning"), pytest.mark.system]
KEYS = {"domain": "square", "covariance": "l**-2", "noise": "cos(u)", "damping": 0.5}
KEYS |= {"drift": "dx(u*u_x)/9 - u**3/9", "end_time": 0.3}
INTEGRATORS = ["implicit-euler", "etd", "bdf2", "midpoint", "milstein", "heun"]


def paths(equation, integrator, spatial="elements", unit_of_time=1.0):
    scheme = Discretisation(4, 3, L=2, spatial=spatial, integrator=integrator)
    increments = np.random.default_rng(0).normal(0, 0.3 * unit_of_time**0.5, (2, 2, 3))
    return simulate(equation, scheme, increments=list(increments), terms=False)[
        "coefficients"
    ].values


def boundary(factor):
    return {
        "left": {"value": f"{factor}*(1 + y)/2"},
        "top": {"value": f"{factor}*x"},
        "right": {"robin": 2, "flux": f"{factor}*y"},
    }


@pytest.mark.parametrize("integrator", INTEGRATORS[:-1])
@pytest.mark.parametrize("spatial", ["quadratic-elements", "lumped-elements"])
def test_data_that_only_seem_to_move_act_as_steady_ones(integrator, spatial):
    steady, seeming = (
        paths(Equation(boundary=boundary(factor), **KEYS), integrator, spatial)
        for factor in ("1", "(t < 7)")
    )
    np.testing.assert_allclose(seeming, steady, atol=1e-10)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_both_forms_of_elements_agree(integrator, monkeypatch):
    equation = Equation(boundary=boundary("sin(y - 5*t)"), **KEYS)
    by_eigenvectors = paths(equation, integrator)
    monkeypatch.setattr(limits, "EIGENPAIRS", 0)
    np.testing.assert_allclose(paths(equation, integrator), by_eigenvectors, atol=1e-10)


@pytest.mark.parametrize("integrator", ["implicit-euler", "midpoint", "milstein"])
def test_a_field_of_a_system_is_as_if_alone(integrator):
    """The other field has data of its own, in a unit that is a million times as large."""
    moving = "sin(y - 5*t)"
    alone = paths(Equation(boundary=boundary(moving), **KEYS), integrator)
    by_field = boundary(moving)
    for condition in by_field.values():
        key = "value" if "value" in condition else "flux"
        condition[key] = {"u": condition[key], "v": "1e6*cos(t + x)"}
    keys = KEYS | {"drift": {"u": KEYS["drift"], "v": "u"}, "noise": {"u": KEYS["noise"]}}
    system = paths(Equation(fields=["u", "v"], boundary=by_field, **keys), integrator)
    np.testing.assert_allclose(system[:, :, 0], alone, atol=1e-9)


@pytest.mark.parametrize("integrator", ["crank-nicolson", "bdf2", "heun"])
@pytest.mark.parametrize(("size", "duration"), [(1e-8, 1e4), (1e8, 1e-5)])
def test_the_units_of_the_field_and_of_time(integrator, size, duration):
    def scaled(size, duration):
        data = f"{size}*sin(y - 5*t/{duration})"
        return Equation(
            domain="square",
            boundary={"left": {"value": data}, "right": {"flux": f"{data}/{duration}"}},
            diffusivity=1 / duration,
            drift=f"-u**3/{size**2 * duration}",
            noise=f"u/{duration**0.5}",
            covariance="l**-2",
            end_time=0.3 * duration,
        )

    ours = paths(scaled(size, duration), integrator, unit_of_time=duration) / size
    np.testing.assert_allclose(ours, paths(scaled(1.0, 1.0), integrator), atol=1e-9)


@pytest.mark.parametrize("integrator", ["etd", "drift-implicit", "midpoint", "heun"])
def test_fields_with_unlike_conditions_are_as_if_alone(integrator, either_form):
    by_field = {"u": boundary("sin(y - 5*t)"), "v": {"bottom": {"flux": "x*cos(3*t)"}}}
    keys = KEYS | {"noise": 0, "drift": {"u": "-u**3", "v": "-v**3"}}
    system = paths(Equation(fields=["u", "v"], boundary=by_field, **keys), integrator)
    for place, conditions in enumerate(by_field.values()):
        alone = paths(Equation(boundary=conditions, **keys | {"drift": "-u**3"}), integrator)
        np.testing.assert_allclose(system[:, :, place], alone, atol=1e-9)


def test_a_value_that_travels_along_a_channel_moves_the_solution_with_it():
    """A shift by one of the four cells is a quarter of the period."""

    def at_the_points(phase):
        walls = {"left": "periodic", "right": "periodic"}
        walls["bottom"] = {"value": f"sin(2*pi*(x - t - {phase}))"}
        equation = Equation(domain="square", boundary=walls, noise=0, drift="-u**3", end_time=0.3)
        run = simulate(equation, Discretisation(4, 3, spatial="elements"), keep="final")
        return field(equation, run.isel(path=0, time=0), points=5).transpose("x", "y").values

    shifted = np.roll(at_the_points(0)[:4], 1, axis=0)
    np.testing.assert_allclose(at_the_points(0.25)[:4], shifted, atol=1e-10)
