"""`solution`: how it is read, and that it is verified against the equation."""

import pickle

import numpy as np
import pytest

from spde_core import Equation
from spde_core.formulas.trees import evaluate
from spde_core.spaces.sizes import Size
from tests.helpers import refused

GEOMETRIC = {
    "noise": "u",
    "noise_modes": 1,
    "solution": "exp(brownian(1) - t/2 - pi**2*t)*sin(pi*x)",
}


def test_a_solution_has_a_tree_for_each_component_and_knows_its_motions():
    equation = Equation(
        fields=["u", "v"],
        boundary="periodic",
        noise={"u": "i*u", "v": 1},
        noise_modes=[1, 1],
        calculus="stratonovich",
        solution={
            "u": "exp(i*(brownian(2) + brownian(1, 1)))",
            "v": "brownian(2, 2) + brownian(1, 2)",
        },
    )
    solution = pickle.loads(pickle.dumps(equation)).solution
    places = [(name.level, name.motion) for name in solution.motions]
    assert places == [(0, 0), (0, 1), (1, 0), (1, 1)]
    beta = dict(zip(solution.motions, [0.1, 0.2, 0.4, 0.8], strict=True))
    values = [evaluate(tree, beta) for tree in solution.trees]
    assert values == pytest.approx([np.cos(0.5), np.sin(0.5), 1.0, 0.0])


def test_a_solution_gives_the_initial_value():
    for initial in (None, "sin(pi*x)", [0.5**0.5], lambda x: np.sin(np.pi * x)):
        coefficients = Equation(**GEOMETRIC, initial=initial).initial.coefficients(Size(3))
        assert coefficients == pytest.approx([0.5**0.5, 0, 0], abs=1e-12)
    for initial in (0, "1.001*sin(pi*x)", [1]):
        with refused("initial", "conflict"):
            Equation(**GEOMETRIC, initial=initial)
    with refused("initial_covariance", "conflict"):
        Equation(**GEOMETRIC, initial_covariance="l**-2")


@pytest.mark.parametrize(
    ("solution", "code"),
    [
        *((f"brownian({typed})", "wrong-arguments") for typed in ("", "0", "1.5", "t", "1, 1, 1")),
        ("brownian", "wrong-arguments"),
        ("u", "unknown-name"),
        ("sin(pi*x)/sqrt(t)*(1/t)", "not-finite"),
        (lambda x: x, "not-a-formula"),
    ],
)
def test_a_slip_in_a_solution_is_refused(solution, code):
    with refused("solution", code):
        Equation(**GEOMETRIC | {"solution": solution})


def test_other_formulas_have_no_brownian_motion():
    with refused("initial", "no-brownian-here"):
        Equation(covariance=1, initial="brownian(1)")
