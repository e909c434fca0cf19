"""Complex formulas, split into real ones, against NumPy's complex arithmetic."""

import numpy as np
import pytest

from spde_core import Equation
from spde_core.formulas.complex_parts import Pair, complex_parts
from spde_core.formulas.expression import Expression
from spde_core.formulas.trees import COMPLEX_FUNCTIONS, evaluate
from tests.helpers import refused

U = np.array([0.3 + 0.8j, -1.2 + 0.1j, -0.4 - 2j])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("(1 + 2j)*u - i/u + u/(2 - i)", (1 + 2j) * U - 1j / U + U / (2 - 1j)),
        ("u**2 + u**3 - u**5 + u**-2 + u**11", U**2 + U**3 - U**5 + U**-2 + U**11),
        ("sqrt(u) + u**0.3 + u**i + 2**u", U**0.5 + U**0.3 + U**1j + 2**U),
        ("abs(u)**2*u + abs(u)**3 + abs(real(u))", abs(U) ** 2 * U + abs(U) ** 3 + abs(U.real)),
        ("conj(u)*imag(u) - exp(i*u) + log(u)", U.conj() * U.imag - np.exp(1j * U) + np.log(U)),
        ("sin(u) + 2*cos(u) + 3*tan(u)", np.sin(U) + 2 * np.cos(U) + 3 * np.tan(U)),
        ("sinh(u) + 2*cosh(u) + 3*tanh(u)", np.sinh(U) + 2 * np.cosh(U) + 3 * np.tanh(U)),
        (
            "where(real(u) > 0, u, i)*max(abs(u), 1)",
            np.where(U.real > 0, U, 1j) * np.maximum(abs(U), 1),
        ),
        ("i**2 + exp(i*pi/2) - u + u", np.full(3, 1j - 1)),
    ],
)
def test_the_parts_make_the_whole(formula, expected):
    tree = Expression("f", formula, ("u", "i", *COMPLEX_FUNCTIONS)).tree
    parts = complex_parts("f", tree, {"u": Pair("a", "b")})
    real, imag = (evaluate(part, {"a": U.real, "b": U.imag}) for part in parts)
    np.testing.assert_allclose(real + 1j * imag, expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("drift", "code"),
    [
        ("i*max(u, 0)", "not-for-complex"),
        ("i*(u > 0)", "not-for-complex"),
        ("i" + "*sin(u)" * 30, "past-limit"),
    ],
)
def test_what_has_no_complex_meaning(drift, code):
    with refused("drift", code):
        Equation(covariance=1, drift=drift)


def test_parameters_keep_the_names_that_have_since_got_a_meaning():
    named = {"i": 2, "dx": 3, "real": 4, "laplacian": 5}
    equation = Equation(covariance=1, drift="i*dx*real*laplacian*u", parameters=named)
    assert not equation.fields.is_complex
    assert equation.identity() == Equation(covariance=1, drift="120*u").identity()
