"""An order comes with the reasons not to trust it, and only with true ones."""

import numpy as np
import pytest

from spde_core.studies.convergence import latex
from tests.helpers import HEAT, codes, convergence, noted, refused, results, summary

SMOOTH = {"covariance": "l**-6", "noise": 0.1, "initial": "sin(pi*x)", "diffusivity": 0.1}
QUIET = {"covariance": 1, "noise": 0, "initial": "sin(pi*x)", "diffusivity": 0.1}


def fit(equation, error="final", paths=500, **section):
    errors, orders = convergence({"paths": paths, "equation": equation, "convergence": section})
    return errors, orders.xs((error, errors["refined"][0]), level=[1, 2]).iloc[0]


@pytest.mark.parametrize("error", ["final", "integrated", "weak"])
@pytest.mark.parametrize(("reference", "warned"), [(64, True), (1024, False)])
def test_the_reference_is_measured(error, reference, warned):
    equation = SMOOTH | {"covariance": [1, 1 / 64], "initial": [0.7]}
    exact, true = fit(equation, error, J=2, n=[16, 32])
    errors, order = fit(equation, error, J=2, n=[16, 32], reference={"n": reference})
    assert noted(order["notes"], "coarse-reference") == warned
    assert order["order"] - order["reference_bias"] == pytest.approx(true["order"], abs=0.08)
    if error != "weak":
        own = fit(equation, J=2, n=[reference, 2 * reference])[0][error][0]
        assert errors[f"{error}_reference_error"][0] == pytest.approx(own, rel=0.25)
        assert own < exact[error][1]


def test_a_coarse_reference_in_space():
    white = {"covariance": 1, "diffusivity": 0.001}
    _, order = fit(white, J=[32, 64], n=256, reference={"J": 128}, paths=100)
    assert noted(order["notes"], "coarse-reference", "Raise `reference.J` and `reference.L`")


def test_the_reference_is_finer_on_every_level():
    equation, section = HEAT | {"noise": "cos(u)"}, {"J": 2, "n": [4, 5], "schedule": "4*n**2"}
    assert fit(equation, paths=2, **section)[0]["reference_n"][0] == 16 * 100
    with refused("convergence.reference.n", "too-coarse", "100 is not above the 100 steps"):
        fit(equation, **section, reference={"n": 100})
    with refused("convergence.reference.n", "too-coarse", "8 is not above the 8 steps"):
        fit(equation, J=2, n=[3, 5], schedule="dyadic", reference={"n": 8})
    with refused("convergence.reference.J", "too-coarse", "4 equals"):
        fit(equation, J=[2, 4], n=4, reference={"n": 64, "J": 4})


def test_piecewise_source():
    equation = {"covariance": 1, "noise": 0, "drift": "(x > 0.4)*(x < 0.6)"}
    errors, order = fit(equation, paths=2, J=[4, 8, 16, 32], n=16)
    k = np.pi * np.arange(1, 129)
    final = 2**0.5 * (np.cos(0.4 * k) - np.cos(0.6 * k)) / k**3 * (1 - (1 + k**2 / 16) ** -16)
    np.testing.assert_allclose(
        errors["final"], [np.linalg.norm(final[J:]) for J in errors["J"]], 1e-7
    )
    assert noted(order["notes"], "unsettled-order", "3.57, 1.78, 2.28")


def test_errors_as_small_as_the_quadrature_are_noted():
    equation = {"covariance": 1, "noise": 0, "drift": 1}
    assert noted(fit(equation, paths=2, J=[32, 64], n=4)[1]["notes"], "quadrature-floor")
    _, order = fit(equation, paths=2, J=[32, 64], n=4, quadrature=3 * 256 + 50)
    assert (order["order"], order["notes"]) == (pytest.approx(2.5, abs=0.01), "")


@pytest.mark.parametrize(
    ("section", "size"),
    [
        ({"J": 2, "n": [256, 512]}, "`J` and `L`"),
        ({"J": 64, "L": 2, "n": [256, 512]}, "`L`"),
        ({"J": [32, 64], "n": 4}, "`n`"),
        ({"J": 2, "n": [16, 32], "reference": {"n": 512, "J": 8}}, "`J` and `L`"),
        ({"J": [8, 16], "n": 4, "reference": {"n": 64}}, "`n`"),
    ],
)
def test_floors(section, size):
    assert noted(fit(HEAT, paths=100, **section)[1]["notes"], "error-floor", f"from {size},")


def test_a_settled_order_has_no_note():
    assert fit(HEAT, J="sqrt(n)", n=[256, 1024, 4096], error="integrated")[1]["notes"] == ""
    assert fit(SMOOTH, J=2, n=[16, 32, 64], method="monte-carlo")[1]["notes"] == ""


def test_rounding_has_no_order():
    _, order = fit(QUIET | {"drift": "-u"}, J=[2, 4, 8], n=16)
    assert np.isnan(order["order"])
    assert codes(order["notes"]) == ["only-rounding"]
    assert noted(order["notes"], "only-rounding", "^No order.*J = 2, 4, 8")


def test_unstable_resolutions_are_left_out():
    equation = QUIET | {"drift": "-100*u"}
    _, order = fit(equation, J=1, n=[8, 16, 32], reference={"n": 64})
    assert codes(order["notes"]) == ["unstable-resolution"]
    facts = "^No order.*n = 8, 16, 32.*`n`.*`integrator: drift-implicit`"
    assert noted(order["notes"], "unstable-resolution", facts)
    equation = QUIET | {"drift": "-12.5*u", "diffusivity": 0.0125}
    _, order = fit(equation, "integrated", 2, J=1, n=[4, 64, 128], reference={"n": 2048})
    assert noted(order["notes"], "unstable-resolution", r"^Left out.*n = 4\.")
    assert (order["resolutions"], order["order"]) == (2, pytest.approx(1, abs=0.15))


@pytest.mark.parametrize(("n", "unstable"), [(48, True), (52, False)])
def test_a_sweep_notes_an_unstable_drift(n, unstable):
    """The factor of the first mode is (1 − 100/n)/(1 + λ/n), which passes −1 at n = 49.5."""
    study = {"equation": QUIET | {"drift": "-100*u", "noise": 1}, "sweep": {"J": 3, "n": n}}
    assert ("drift is unstable" in summary(study).headline[-1]) == unstable


def test_notes_name_their_series_and_untrusted_errors_are_marked():
    equation = HEAT | {"noise": "s*u"}
    study = {
        "paths": 300,
        "equation": equation,
        "convergence": {"s": [0.1, 3], "J": 2, "n": [4, 8]},
    }
    notes = [note for note in summary(study).notes if "Heavy tails" in note]
    assert notes
    assert all(note.startswith("s = 3, uniform, ") for note in notes)
    found = results(study)
    text = latex.text(found.tables, found.study.convergence, found.study.equation)
    calm, wild = text.split("\\midrule")[1:]
    assert "(?)" in wild
    assert "(?)" not in calm
