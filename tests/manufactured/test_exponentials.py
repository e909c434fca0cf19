"""Exponential integrators follow known solutions where they take functions of A by solves."""

import numpy as np
import pytest
from sympy import cos, pi, sin

from spde_core import Discretisation, Equation
from spde_core.scheme.problem import Problem
from tests.manufactured.solutions import SPACES, error, meaning, require_order, setting, t, x

pytestmark = [pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning"), pytest.mark.system]
ADVECTION = "dx((1 + x*(1 - x))*u_x)/2 - 3*u_x - x*u"


def equation_with(solution, place, linear, drift="0"):
    source = solution.diff(t) - meaning(f"{linear} + {drift}", solution, place)
    keys = {"linear": linear, "drift": f"{drift} + ({source})", "initial": str(solution.subs(t, 0))}
    return Equation(noise=0, end_time=0.5, **keys, **place.keys)


@pytest.mark.parametrize("condition", ["dirichlet", "neumann", "periodic", "robin"])
def test_etd_keeps_a_steady_state_under_advection(condition):
    """Its step is exact for a steady source, so what is left is the error in space."""
    place = setting(condition, 1)
    solution = place.lifting + place.general
    linear = ADVECTION if condition != "periodic" else "laplacian(u)/2 - (2 + sin(2*pi*x))*u_x"
    equation = equation_with(solution, place, linear)
    # From 48 sines on, the source is integrated by the midpoint rule, which has the order 2.
    for spatial, order in (SPACES | {"spectral": 2}).items():
        if condition != "robin" or "elements" in spatial:
            require_order(equation, solution, place, spatial, order, steps=2, integrator="etd")


@pytest.mark.parametrize(
    ("integrator", "order"), [("exponential-euler", 1), ("etd", 1), ("milstein", 1), ("heun", 2)]
)
@pytest.mark.parametrize("linear", ["laplacian(u)/5", "laplacian(u)/5 - (1 + x)*u_x/2"])
def test_the_orders_in_time_past_the_limit_of_eigenpairs(integrator, order, linear):
    """The solution is so flat at the boundary that no scheme loses order there."""
    place, solution = setting("dirichlet", 1), (2 + cos(3 * t)) * sin(pi * x) ** 4 / 3
    equation = equation_with(solution, place, linear, "u - u**3")
    scheme = Discretisation(5008, 1, spatial="elements", integrator=integrator)
    assert Problem(equation, scheme).solves_for_factors
    coarse, fine = (
        error(equation, solution, place, 5008, "elements", steps, integrator=integrator)
        for steps in (16, 32)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)
