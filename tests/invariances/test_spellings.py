"""The paths do not change with the way in which one equation is written."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, field, simulate

pytestmark = pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
BOXES = ["spectral", "differences"]
MESHES = ["elements", "quadratic-elements", "lumped-elements"]
COMMON = {"covariance": "l**-3", "noise": "cos(u)/3", "initial": "1 + x**2", "end_time": 0.01}
FLUXES = {"boundary": {"left": {"flux": 1}, "right": {"robin": 2, "flux": "-1/2"}}}
NO_FLUX = {"left": {"flux": 0}, "right": {"robin": 0}}


def drifts(*formulas, **keys):
    return [keys | {"drift": formula} for formula in formulas]


def paths(keys, spatial):
    equation, increments = (
        Equation(**COMMON | keys),
        np.random.default_rng(0).normal(size=(3, 2, 3)),
    )
    J = 9 if equation.domain.dimension == 1 else "5x7"
    scheme = Discretisation(J, [3] * 3, spatial=spatial, quadrature=90 if J == 9 else None)
    run = simulate(equation, scheme, increments=list(increments / 20), keep="final", terms=False)
    return field(equation, run, 7).values.squeeze()


def require_alike(spellings, spaces):
    for spatial in spaces:
        first, *others = (paths(keys, spatial) for keys in spellings)
        for keys, found in zip(spellings[1:], others, strict=True):
            np.testing.assert_allclose(found, first, atol=1e-10, err_msg=f"{spatial}: {keys}")


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize(
    "spellings",
    [
        drifts("laplacian((1 + u)**2)", "dx(dx(u**2 + 2*u))", "laplacian(u*u) + 2*dx(u_x)"),
        drifts("dx(u**2 + x*u_x)", "dx(x*dx(u)) + dx(u*u)", "-dx(-2*(u**2 + x*u_x))/2"),
        drifts("dx(inverse_laplacian(u))", "dx(inverse_laplacian((x + 1)*u/(x + 1)))"),
        drifts("u*inverse_laplacian(u_x)", "u*inverse_laplacian(dx(u + u*u - u**2))"),
        drifts("u*laplacian(u)", "dx(dx(u))*u", "u*laplacian(u + 5)"),
        [
            {"diffusivity": 0.3, "damping": 2},
            {"linear": "0.3*u_xx - 2*u"},
            {"linear": "dx(0.3*u_x) - u - u"},
        ],
        [{"power": 2}, {"linear": "-laplacian(laplacian(u))"}, {"linear": "-u_xxxx"}],
        [
            {"drift": "-u**3"},
            {"drift": lambda t, x, u: -(u**3)},
            {"drift": "-u**3", "fields": ["u"]},
        ],
    ],
    ids=["laplacian", "flux", "potential", "source", "constant", "linear", "power", "callable"],
)
def test_on_an_interval(spellings, boundary):
    # Periodic sides let an inverse commute with dx, which on a mesh holds only up to its error.
    commutes = boundary == "periodic" and "inverse" in str(spellings[0])
    spaces = BOXES if commutes else BOXES + MESHES
    require_alike([keys | {"boundary": boundary} for keys in spellings], spaces)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_on_a_rectangle(boundary):
    keys = {"length": [1, 2], "boundary": boundary, "initial": "1 + x*y"}
    require_alike(
        drifts("laplacian((y + u)**2)", "dx(dx((y + u)**2)) + dy(dy((y + u)**2))", **keys), BOXES
    )
    require_alike(drifts("dx(dy(x*u**2))", "dy(dx(x*u**2))", **keys), BOXES)


def test_the_conditions_of_a_mesh():
    drift = {"drift": "dx(x*u*u_x) + laplacian(x*u**2)"}
    require_alike([drift | {"boundary": "neumann"}, drift | {"boundary": NO_FLUX}], MESHES)
    by_part = {"boundary": {"left": {"value": 0}, "right": "dirichlet"}}
    require_alike([drift, drift | {"boundary": {"value": 0}}, drift | by_part], MESHES)


def test_a_flux_has_the_factor_of_the_laplacian():
    keys = FLUXES | {"drift": "dx(u*u_x)"}
    spellings = [{"diffusivity": 0.1}, {"linear": "u_xx/10"}, {"diffusivity": "0.1 + 0*x"}]
    require_alike([keys | spelling for spelling in spellings], MESHES)
