"""Every route gives its recorded paths, with and without the terms, and with either kernels."""

import json

import numpy as np
import pytest

from spde_core import Discretisation, Equation, simulate
from tests.release.routes import RECORD, ROUTES, numbers

RECORDED = json.loads(RECORD.read_text())


@pytest.mark.parametrize("name", ROUTES)
@pytest.mark.usefixtures("either_kernels")
def test_recorded_paths(name):
    with_terms, alone = numbers(name, terms=True), numbers(name, terms=False)
    assert with_terms.keys() == RECORDED[name].keys()
    for variable, values in [*with_terms.items(), *alone.items()]:
        np.testing.assert_allclose(values, RECORDED[name][variable], rtol=1e-9, atol=1e-12)


def test_additive_noise_on_a_mesh_keeps_its_batches():
    """Its formulas need no nodes, but the mesh's standard nodes still set the size of a batch."""
    equation = Equation(domain="cube", covariance="l**-3")
    scheme = Discretisation(2, 2, spatial="elements")
    run = simulate(equation, scheme, paths=2, keep="final", terms=False)
    largest = abs(run["coefficients"]).max(["time", "mode"]).values
    assert largest == pytest.approx([0.03805473, 0.03622825], rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "spatial"),
    [({"noise_modes": "cos(l*x)"}, "spectral"), ({"kernel": "x*x2"}, "spectral"), ({}, "elements")],
)
def test_a_noise_that_is_switched_off_leaves_the_drift_alone(keys, spatial):
    plain = {"noise": 0, "drift": "u - u**3", "initial": "sin(pi*x)"}
    silent = plain | {"noise": "s*u", "parameters": {"s": 0}} | (keys or {"covariance": 1})
    scheme = Discretisation(8, [4], spatial=spatial, quadrature=None if not keys else 90)
    expected = simulate(Equation(**plain), scheme, terms=False)["coefficients"]
    for terms in (False, True):
        run = simulate(Equation(**silent), scheme, terms=terms)
        np.testing.assert_allclose(run["coefficients"], expected, atol=1e-13)
    assert run["rhs"].item() == 0
