"""The default nodes and levels are frozen, since a seed's paths depend on them."""

import pytest

from spde_core import Discretisation, Equation
from spde_core.scheme.problem import Problem

FROZEN = [
    ({}, 8, "spectral", 68, 8),
    ({}, 47, "spectral", 164, 47),
    ({}, 48, "spectral", 256, 48),
    ({}, 200, "spectral", 512, 200),
    ({}, 1000, "spectral", 2048, 1000),
    ({"drift": "u*u_x"}, 200, "spectral", 528, 200),
    ({"boundary": "neumann"}, 64, "spectral", 200, 64),
    ({"boundary": "periodic"}, 65, "spectral", 252, 65),
    ({"boundary": "periodic", "drift": "integral(u)"}, 65, "spectral", 128, 65),
    ({"domain": "square"}, 100, "spectral", 3600, 100),
    ({"domain": "square"}, "20x8", "spectral", 3072, 160),
    ({"domain": "square"}, "64x100", "spectral", 32768, 6400),
    ({"domain": "cube", "boundary": "periodic"}, "9x9x33", "spectral", 102400, 2673),
    ({"domain": "sphere"}, 100, "spectral", 1568, 100),
    ({"domain": "square"}, "5x6", "differences", 30, 30),
    ({"domain": "square", "boundary": "dirichlet"}, 4, "elements", 192, 16),
    ({"domain": "square", "boundary": "neumann"}, 4, "quadratic-elements", 384, 25),
    ({"domain": "square", "boundary": "periodic"}, 4, "lumped-elements", 192, 25),
    ({"domain": "square", "boundary": "periodic"}, 5, "elements", 300, 25),
]


@pytest.mark.parametrize(("keys", "J", "spatial", "nodes", "levels"), FROZEN)
def test_the_defaults_stay_as_they_are(keys, J, spatial, nodes, levels):
    equation = Equation(covariance=1, noise="u", **keys)
    record = Problem(equation, Discretisation(J, 1, spatial=spatial)).conventions
    assert (record.standard_nodes, record.levels) == (nodes, levels)
