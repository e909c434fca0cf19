import numpy as np
import pytest

from spde_core.formulas.expression import Expression
from tests.helpers import refused

U = np.array([[0.5, 2.0], [1.0, 3.0]])


def parsed(text):
    return Expression(
        "noise", text, ("t", "x", "u", "l"), {"σ": 3.0, "γ": 0.5, "lambda": 2.0, "where": 7.0}
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + u^2", 1 + U**2),
        ("-u^2 * 2^-1", -(U**2) / 2),
        ("2^3^2 + 0*u", 512 + 0 * U),
        ("u² − 2·u⁻¹", U**2 - 2 / U),
        ("np.sin(π*u) + math.ln(u)", np.sin(np.pi * U) + np.log(U)),
        ("σ*ℓ^−2 + u**3", 0.75 + U**3),
        ("(u > 1) + (u >= 1) - (u < 1)", [[-1, 2], [1, 2]]),
        ("max(u, 1) * (x + t) + (x - 1)", np.maximum(U, 1) * [[3], [4]] + [[0], [1]]),
        ("e⁻ᵗ + u²ᵗ", np.exp(-2) + U**4),
        ("u^½ + 1½ + 2 ¼ + u^-3⁄2", U**0.5 + 3.75 + U**-1.5),
        ("u⁻ᵞ + log₂(u)", U**-0.5 + np.log2(U)),
        ("lambda*u + where*heaviside(u - 1)", 2 * U + [[0, 7], [7, 7]]),
        ("(u > 1)*log(u - 1) + sqrt(u - 1)*2*(u >= 1)", [[0, 2], [0, np.log(2) + 8**0.5]]),
        ("(1 - (u == 1))/(u - 1) + (u != 1)/(u - 1)", [[-4, 2], [0, 1]]),
        (
            "where(u > 1, log(u - 1), -u) + heaviside(u - 1, 0.5)",
            [[-0.5, 1], [-0.5, 1 + np.log(2)]],
        ),
        ("(σ > 5)/(σ - 3) + where(σ > 5, 1/(σ - 3), u) + 0*log(-u)", U),
        ("1e-03*u + 1_000", 1e-3 * U + 1000),
    ],
)
def test_values(text, expected):
    u, x = U.copy(), np.array([[1.0], [2.0]])
    np.testing.assert_allclose(
        parsed(text)({"u": u, "x": x, "t": 2.0, "l": 2.0}), expected, atol=1e-15
    )
    assert (u == U).all()
    assert x.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("text", "refusal"),
    [
        ("__import__('os').getcwd()", ["not-arithmetic"]),
        ("open('file')", ["unknown-function", "'open'"]),
        ("u.real", ["not-arithmetic"]),
        ("[u for u in x]", ["not-arithmetic"]),
        ("lambda: 1", ["not-arithmetic"]),
        ("'text'", ["not-arithmetic"]),
        ("0 < u < 1", ["not-arithmetic", "one comparison"]),
        ("1j", ["not-arithmetic"]),
        ("9**9**9", ["not-finite"]),
        ("1" + "0" * 400, ["not-finite"]),
        ("u/0 + 1/0", ["not-finite"]),
        ("0/0", ["not-finite"]),
        ("(u > 0)*(1/0)", ["not-finite"]),
        ("u₊ - 1", ["ambiguous-character", "character '₊'"]),
        ("2₁", ["ambiguous-character", "character '₁'"]),
        ("2①", ["ambiguous-character", "character '①'"]),
        ("1.5½", ["ambiguous-character", "character '½'"]),
        ("u⁺ - 1", ["syntax"]),
        ("u²5", ["syntax"]),
        ("u¹.⁵", ["syntax"]),
        ("sin²(u)", ["wrong-arguments", "no argument"]),
        ("2u", ["syntax", r"product with \*"]),
        ("x(1 - x)", ["not-a-function", r"x\*\(\.\.\.\)"]),
        ("sinn(u)", ["unknown-function", "mean 'sin'"]),
        ("U", ["unknown-name", "mean 'u'"]),
        ("sin(u, x)", ["wrong-arguments", "it 1"]),
        ("0,5", ["comma"]),
        ("010", ["leading-zero"]),
        ("u#2", ["syntax"]),
        ("-" * 1500 + "u", ["past-limit"]),
        ("u+" * 2000 + "u", ["past-limit"]),
    ],
)
def test_refusals(text, refusal):
    with refused("noise", *refusal):
        parsed(text)


SWITCHED_OFF = [
    "0*sin(u) + u",
    "u/(1 + (σ - 3)*u**2)",
    "u*cos(0*u)",
    "u*u**0",
    "where(x < 1, u, 1)",
]


@pytest.mark.parametrize(
    "text", ["1", "x*t", "(u - 1)/3", "sin(x)*(2 - u) + u*exp(t)", "-u**1", *SWITCHED_OFF]
)
def test_affine(text):
    assert parsed(text).is_affine_in("u")


@pytest.mark.parametrize("text", ["u*u", "u**2", "1/u", "abs(u)", "2**u", "(u > 0)", "max(u, 0)"])
def test_not_affine(text):
    assert not parsed(text).is_affine_in("u")
