"""`flux` and `robin` mean κ ∂u/∂n however A is spelt, and however weak the Robin condition is."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, field, simulate
from tests.helpers import refused

SIZES = [16, 200]  # by eigenvectors, and by sparse solves
X = np.linspace(0, 1, 5)


def final(J, steps=2, integrator="implicit-euler", spatial="elements", **keys):
    equation = Equation(noise=0, **keys)
    scheme = Discretisation(J, steps, L=1, spatial=spatial, integrator=integrator)
    run = simulate(equation, scheme, keep="final", terms=False)
    return field(equation, run.isel(path=0, time=-1), 5).values


def steady_line(kappa, flux=1, robin=2):
    """The flux enters on the left, and leaves on the right as robin·u."""
    return flux / robin + flux * (1 - X) / kappa


@pytest.mark.parametrize("J", SIZES)
@pytest.mark.parametrize(
    "keys",
    [
        {"diffusivity": 0.1},
        {"linear": "0.1*laplacian(u)"},
        {"linear": "u_xx/10"},
        {"linear": "laplacian(u)/20 + dx(dx(u))/20"},
        {"linear": "0.1*laplacian(u)", "initial": "i"},
    ],
)
def test_a_steady_flux_through_a_robin_end(J, keys):
    boundary = {"left": {"flux": 1}, "right": {"robin": 2}}
    u = final(J, boundary=boundary, end_time=1e9, **keys)
    np.testing.assert_allclose(u, steady_line(0.1), rtol=1e-9)


@pytest.mark.parametrize("J", SIZES)
@pytest.mark.parametrize("right", [{}, {"robin": "1 + x", "flux": -2}, {"value": 3}])
def test_damping_may_be_spelt_in_linear(J, right):
    keys = {"boundary": {"left": {"flux": 1}, "right": right}, "initial": "3*x"}
    by_formula = final(J, linear="0.3*laplacian(u) - 2*u", **keys)
    np.testing.assert_allclose(by_formula, final(J, diffusivity=0.3, damping=2, **keys), rtol=1e-9)


@pytest.mark.parametrize("J", SIZES)
@pytest.mark.parametrize(
    ("robin", "integrator"), [(2, "crank-nicolson"), (2, "etd"), (1e-7, "implicit-euler")]
)
def test_each_field_has_its_own_diffusivity(J, robin, integrator):
    def ends(flux):
        return {"left": {"flux": flux}, "right": {"robin": robin}}

    linear = {"u": "0.1*laplacian(u)", "v": "3*laplacian(v) - v", "w": "-w"}
    run = {"J": J, "steps": 4, "integrator": integrator}
    u, v, _ = final(**run, fields=list(linear), linear=linear, boundary=ends({"u": 1, "v": 2}))
    np.testing.assert_allclose(u, final(**run, diffusivity=0.1, boundary=ends(1)), rtol=1e-8)
    alone = final(**run, diffusivity=3, damping=1, boundary=ends(2))
    np.testing.assert_allclose(v, alone, rtol=1e-8)


@pytest.mark.parametrize(
    ("linear", "kappa"),
    [
        ({"u": "v", "v": "4*laplacian(u) - v"}, 4),
        ({"u": "(2 + i)*laplacian(u)", "v": "-v"}, 1),
        ({"u": "2*laplacian(u) + laplacian(v)", "v": "3*laplacian(v)"}, 1),
        ({"u": "-2*laplacian(v)", "v": "2*laplacian(u)"}, 1),
    ],
)
def test_the_factor_of_a_wave_and_of_fields_without_a_single_one(linear, kappa):
    boundary = {"left": {"flux": {"u": 1}}, "right": {"robin": 2}}
    u, _ = final(16, fields=["u", "v"], linear=linear, boundary=boundary, end_time=1e9)
    np.testing.assert_allclose(u, steady_line(kappa), rtol=1e-8)


@pytest.mark.parametrize("J", [16, 160])
@pytest.mark.parametrize("robin", [0, 1e-300, 1e-12, 9e-6, 2e-5, "2*(x < 0.5)"])
def test_a_weak_robin_condition(J, robin):
    """u = t + x²/2 − x + 1/2 is t on the right, where robin·u lets out at most robin/2 in all."""
    boundary = {"left": {"flux": 1}, "right": {"robin": robin}}
    u = final(J, 4, spatial="quadratic-elements", boundary=boundary, initial="(1 - x)**2/2")
    loss = 1 + (1 - X) ** 2 / 2 - u
    size = 0 if isinstance(robin, str) else robin
    assert (0.3 * size - 1e-9 < loss).all()
    assert (loss < size + 1e-7 * (size > 1e-5) + 1e-9).all()


@pytest.mark.parametrize("J", SIZES)
def test_a_weak_robin_condition_still_has_its_steady_state(J):
    u = final(J, boundary={"left": {"flux": 1}, "right": {"robin": 5e-6}}, end_time=1e14)
    np.testing.assert_allclose(u, steady_line(1, robin=5e-6), rtol=1e-6)


@pytest.mark.parametrize(
    ("keys", "example"),
    [
        ({"diffusivity": 0}, "dx((1 + u**2)*u_x)"),
        ({"diffusivity": "1 + u**2"}, "dx((1 + u**2)*u_x)"),
        ({"diffusivity": "1 + t"}, "dx((1 + t)*u_x)"),
        ({"diffusivity": "abs(h_x)", "fields": ["h"]}, "dx((abs(h_x))*h_x)"),
    ],
)
def test_a_diffusivity_that_is_no_linear_part_points_to_the_drift(keys, example):
    code = "not-positive" if keys["diffusivity"] == 0 else "not-linear"
    with refused("diffusivity", code, "`linear: 0`") as refusal:
        Equation(covariance=1, **keys)
    assert f"`drift: {example}`" in str(refusal.value)
