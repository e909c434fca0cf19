"""The paths of a general `linear` do not change with its spelling, its units or its route."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, field, limits, simulate
from tests.invariances.test_spellings import BOXES, FLUXES, MESHES, require_alike

pytestmark = pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")


def linears(*formulas, **keys):
    return [keys | {"linear": formula} for formula in formulas]


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize(
    "spellings",
    [
        [
            {"diffusivity": "1 + x**2", "damping": 2},
            *linears("dx((1 + x**2)*u_x) - 2*u", "u_xx + dx(x*x*dx(u)) - u - u"),
            *linears("(1 + x**2)*u_xx + 2*x*u_x - 2*u", "-dx(-3*(1 + x**2)*u_x)/3 - 2*u"),
        ],
        linears("u_xx - 2*u", "u_xx - (2 + x)*u + x*u", "dx((1 + x - x)*u_x) - 2*u"),
        linears("u_xx - 3*u_x", "dx(u_x - 3*u)", "u_xx - (3 + x)*u_x + x*dx(u)"),
        linears("laplacian((1 + x)*u)", "dx(dx(u + x*u))", "dx((1 + x)*u_x + u)"),
        linears("u_xx + 2*u_yy + u_xy", "laplacian(u) + dy(u_y + u_x)", domain="square")
        + linears("dx(u_x + u_y/2) + dy(u_x/2 + 2*u_y)", domain="square"),
        [
            {"linear": "dx((1 + x*y)*u_x) + dy((1 + x*y)*u_y)", "domain": "square"},
            {"diffusivity": "1 + x*y", "domain": "square"},
        ],
        linears("laplacian(u)", "u_xx + u_yy", "dx(u_x) + dy(u_y)", domain="square"),
    ],
    ids=["diffusivity", "potential", "advection", "fokker-planck", "tensor", "square", "laplacian"],
)
def test_spellings(spellings, boundary):
    require_alike([keys | {"boundary": boundary} for keys in spellings], [*BOXES, MESHES[0]])


def test_spellings_beside_fluxes():
    spellings = [
        {"diffusivity": "1 + x"},
        *linears("dx((1 + x)*u_x)", "2*dx((1 + x)/2*u_x)", "u_xx + dx(x*u_x)"),
        *linears("(1 + x)*u_xx + u_x"),
    ]
    require_alike([keys | FLUXES for keys in spellings], MESHES)


def test_diffusivity_is_short_for_linear():
    short = Equation(covariance=1, diffusivity="1 + x*y", damping=2, domain="square")
    linear = "dx((1 + x*y)*u_x) + dy((1 + x*y)*u_y) - 2*u"
    assert Equation(covariance=1, linear=linear, domain="square").identity() == short.identity()


def final(keys, J, steps=3, terms=False, **scheme):
    equation = Equation(**{"covariance": "l**-3", "noise": "cos(u)/3", "end_time": 0.05} | keys)
    run = simulate(
        equation, Discretisation(J, steps, **scheme), paths=3, seed=1, keep="final", terms=terms
    )
    return field(equation, run, 9).values.squeeze()


@pytest.mark.parametrize("spatial", [*BOXES, *MESHES])
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
def test_an_explicit_step_takes_a_term_in_linear_as_it_does_in_the_drift(spatial, boundary):
    terms = "-(2 + sin(2*pi*x))*u_x + dx(cos(2*pi*x)*u) - cos(4*pi*x)*u"
    keys = {"boundary": boundary, "initial": "1 + x*x", "end_time": 1e-4, "noise": 0}
    scheme = {"spatial": spatial, "integrator": "explicit-euler", "quadrature": 60}
    np.testing.assert_allclose(
        final(keys | {"linear": f"u_xx {terms}"}, 8, **scheme),
        final(keys | {"drift": terms}, 8, **scheme),
        atol=1e-11,
    )


WAVE = {"fields": ["u", "v"], "noise": {"v": "cos(u)"}, "initial": {"u": "x*x"}}


@pytest.mark.parametrize("spatial", ["differences", "elements"])
@pytest.mark.parametrize("integrator", ["implicit-euler", "etd"])
@pytest.mark.parametrize(
    "keys",
    [
        {"linear": "dx((1 + x)*u_x) - 9*x*u", "initial": "x"},
        WAVE | {"linear": {"u": "v", "v": "dx((1 + x)*u_x) - x*u"}, "boundary": "neumann"},
        {"linear": "i*(u_xx/9 - x*u)", "initial": "x"},
    ],
    ids=["heat", "wave", "schroedinger"],
)
def test_eigenvectors_and_sparse_solves_give_the_same_paths(keys, integrator, spatial, monkeypatch):
    scheme = {"steps": [4, 2, 3, 1], "spatial": spatial, "integrator": integrator}
    by_eigenvectors = final(keys, 12, **scheme)
    monkeypatch.setattr(limits, "DENSE_ROWS", 0)
    np.testing.assert_allclose(final(keys, 12, **scheme), by_eigenvectors, atol=1e-10)


@pytest.mark.parametrize("spatial", ["spectral", "differences", "elements"])
@pytest.mark.parametrize("integrator", ["crank-nicolson", "exponential-euler"])
def test_the_units_of_length_and_time(spatial, integrator):
    def in_units(metre, second):
        keys = {
            "parameters": {"m": metre, "s": second},
            "linear": "(m*m*dx((1 + x/m)*u_x) - 3*m*u_x - x/m*u)/s",
            "length": metre,
            "end_time": 0.05 * second,
            "initial": "sin(pi*x/m)",
            "noise": "cos(u)*sqrt(m/s)",
        }
        return final(keys, 12, spatial=spatial, integrator=integrator)

    for metre, second in ((1e-4, 1e5), (1e3, 1e-6)):
        np.testing.assert_allclose(in_units(metre, second), in_units(1, 1), atol=1e-10)


@pytest.mark.parametrize("spatial", BOXES)
def test_swapping_the_axes(spatial):
    linear = "dx((1 + x*y)*u_x) + 2*u_yy + x*u_xy - 3*y*u_x - dy(x*u)"
    keys = {
        "noise": 0,
        "boundary": ["dirichlet", "neumann"],
        "length": [1, 2],
        "initial": "x + y*y",
    }
    swapped = {"boundary": ["neumann", "dirichlet"], "length": [2, 1], "initial": "y + x*x"}
    swapped["linear"] = linear.translate(str.maketrans("xy", "yx"))
    np.testing.assert_allclose(
        final(keys | swapped, "7x5", spatial=spatial).swapaxes(1, 2),
        final(keys | {"linear": linear}, "5x7", spatial=spatial),
        atol=1e-10,
    )
