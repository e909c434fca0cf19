"""The operator owns its conditions, builds its spaces for them, and shares what they assemble."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from spde_core import Discretisation, Equation
from spde_core.scheme.problem import Problem
from spde_core.spaces.conditions import Conditions
from spde_core.spaces.domains.box import Box
from spde_core.spaces.integration import ProductRule
from spde_core.spaces.registry import make_space
from spde_core.spaces.sizes import Size

TWO_FIELDS = {
    "fields": ["u", "v"],
    "linear": {"u": "u_xx", "v": "4*v_xx"},
    "boundary": {"left": {"value": 0}, "right": {"robin": 2, "flux": {"v": 3}}},
    "covariance": 1,
}


def matrices(**keys):
    return Equation(covariance=1, **keys).operator.space("elements", Size(8)).matrices


def test_a_disc_is_no_box_and_knows_no_coefficient():
    domain = Equation(domain="disc", diffusivity="2 + x", covariance=1).domain
    assert not isinstance(domain, Box)
    assert domain.identity() == Equation(domain="disc", covariance=1).domain.identity()


def test_each_field_can_have_a_space_of_its_own():
    boundary = {
        "u": {"left": {"value": 0}, "right": {"robin": 2}},
        "v": {"all": {"value": 0}, "right": {"robin": 2, "flux": 3}},
    }
    operator = Equation(**TWO_FIELDS | {"boundary": boundary}).operator
    of_u, of_v = (operator.space("elements", Size(8), field) for field in (0, 1))
    assert (of_u.rows, of_v.rows) == (8, 9)
    assert of_u.liftings.of(0) is None
    # The steady state c·x has 4c + 2c = 3 at the right end.
    steady = of_v.interpolated(of_v.liftings.of(1).state[:, None])[:, 0]
    np.testing.assert_allclose(steady, of_v.mesh.points[:, 0] / 2, atol=1e-14)
    shared = Equation(**TWO_FIELDS).operator.space("elements", Size(8)).matrices
    for component, space in enumerate((of_u, of_v)):
        difference = space.matrices.stiffness_of(component) - shared.stiffness_of(component)
        assert abs(difference).max() == 0


@pytest.mark.parametrize("name", ["spectral", "differences", "elements"])
@pytest.mark.parametrize("kind", ["neumann", "periodic"])
def test_a_space_follows_its_conditions_and_not_its_domain(name, kind):
    domain = Equation(covariance=1, boundary="dirichlet").domain
    space = make_space(name, domain, Size(9), Conditions.homogeneous(kind))
    expected = Equation(covariance=1, boundary=kind).operator.space(name, Size(9))
    np.testing.assert_array_equal(space.laplacian(), expected.laplacian())
    assert space.laplacian()[0] == 0


def test_equal_conditions_share_their_matrices():
    keys = {"diffusivity": "1 + a*x", "boundary": {"right": {"robin": 1}}, "parameters": {"a": 1}}
    assert matrices(**keys) is matrices(**keys, drift="u")


@pytest.mark.parametrize(
    "change",
    [
        {"parameters": {"a": 2, "r": 1}},
        {"parameters": {"a": 1, "r": 2}},
        {"boundary": {"left": {"robin": "r"}}},
        {"length": 2},
    ],
)
def test_other_conditions_get_other_matrices(change):
    keys = {"diffusivity": "1 + a*x", "boundary": {"right": {"robin": "r"}}}
    keys["parameters"] = {"a": 1, "r": 1}
    difference = matrices(**keys).stiffness_of(0) - matrices(**keys | change).stiffness_of(0)
    assert abs(difference).max() > 0.1


def test_conditions_are_values():
    first, second = (Equation(**TWO_FIELDS).operator.conditions_of(0) for _ in range(2))
    assert first == second
    assert hash(first) == hash(second)
    assert first != replace(first, flux_factors=())


def test_a_space_keeps_its_rules_and_a_worker_gets_them(monkeypatch):
    equation = Equation(covariance=1, noise="u*(x < 0.3)")
    rule = Problem(equation, Discretisation(8, 2)).nodes.choice
    assert Problem(equation, Discretisation(8, 4)).nodes.choice is rule
    assert Problem(equation, Discretisation(8, 2, quadrature=90)).nodes.choice is not rule
    count = rule.node_count
    received = pickle.loads(pickle.dumps(equation))
    monkeypatch.setattr(ProductRule, "_differences", lambda *_: pytest.fail("tried again"))
    assert Problem(received, Discretisation(8, 2)).nodes.count == count


def test_an_equation_travels_without_its_meshes():
    equation = Equation(domain="disc", covariance=1, noise="u")
    before = len(pickle.dumps(equation))
    assert Problem(equation, Discretisation(refinements=5, steps=1)).nodes.count
    assert len(pickle.dumps(equation)) < before + 20_000
