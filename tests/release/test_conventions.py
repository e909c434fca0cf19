"""The frozen conventions keep the values that the releases had, and `check --all` shows them."""

import pytest

from spde_core import Discretisation, Equation
from spde_core.cli.check import check
from spde_core.scheme.problem import Problem
from spde_core.scheme.route import route_in_words
from tests.release.routes import HEAT, ROUTES


def problem_of(name):
    keys, options = ROUTES[name]
    return Problem(Equation(**HEAT | keys), Discretisation(**options))


@pytest.mark.parametrize(
    ("name", "with_terms", "words"),
    [
        ("noise in t alone", True, ["diagonal noise", "RHS by traces"]),
        ("noise in t alone, with a drift", False, ["diagonal noise", "f fused"]),
        ("many modes", False, ["one time grid", "g fused"]),
        ("many modes", True, ["frozen B", "g fused", "RHS by cosines"]),
        ("many modes, with a drift", False, ["f joins the kick, fused"]),
        ("many modes, many grids", False, ["3 time grids", "frozen B"]),
        ("a function that is not compiled", False, ["f joins the kick, at the nodes"]),
        ("an implicit drift", False, ["implicit f fused"]),
        ("a matrix", True, ["noise from a matrix", "RHS by its definition"]),
        ("periodic sides", True, ["RHS by quadratic forms"]),
        ("a square", True, ["RHS by products of cosines"]),
        ("a sphere, whole degrees", True, ["RHS by degrees"]),
        ("sides, sampled RHS", True, ["RHS by sampling"]),
        ("sparse", True, ["g at the nodes", "f at the nodes", "RHS by sampling"]),
        ("two fields", True, ["g at the nodes", "RHS by its definition"]),
        ("Milstein", False, ["own step", "g fused"]),
    ],
)
def test_the_recorded_runs_take_the_routes_that_they_are_meant_to_pin(name, with_terms, words):
    route = route_in_words(problem_of(name), with_terms)
    assert [part for part in words if part not in route] == []


def test_check_prints_the_conventions_and_the_route_only_with_all(tmp_path, capsys):
    study = tmp_path / "study.yaml"
    study.write_text("equation: {covariance: l**-2, noise: cos(u)}\nsweep: {J: 16, L: 8, n: 16}\n")
    check(study, show_all=False)
    assert "Conventions" not in capsys.readouterr().out
    check(study, show_all=True)
    shown = capsys.readouterr().out
    assert "batches of 264, stream key 35ebee8c81b8e34cc473f807245f5c7c, 80 standard nodes" in shown
    assert "Route: one time grid, frozen B, g fused with the transforms, RHS by cosines." in shown
