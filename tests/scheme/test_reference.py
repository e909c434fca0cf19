"""Values from a separate literal implementation, and from the literature."""

import json
from pathlib import Path

import numpy as np
import pytest

from spde_core import Discretisation, Equation, exact_error, exact_regularity, field, simulate

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())
FIELDS = json.loads((Path(__file__).parents[1] / "data" / "paths.json").read_text())["cases"]


def built(entry, **options):
    return Equation(**entry["equation"]), Discretisation(**entry["discretisation"], **options)


@pytest.mark.parametrize("entry", REFERENCE["paths"])
@pytest.mark.parametrize("copies", [1, 8])
def test_paths(entry, copies, either_kernels):
    increments = [np.tile(level, (copies, 1)) for level in entry["increments"]]
    run = simulate(*built(entry, quadrature=1024), increments=increments, iota=entry["iota"])
    assert run["time"].values.tolist() == entry["time"]
    np.testing.assert_allclose(run["coefficients"][-1], entry["coefficients"], rtol=0, atol=1e-11)
    np.testing.assert_allclose(run["lhs"], entry["lhs"], rtol=1e-11)
    np.testing.assert_allclose(run["rhs"], entry["rhs"], rtol=1e-11)


@pytest.mark.parametrize("case", FIELDS, ids=lambda case: case["name"])
@pytest.mark.parametrize("copies", [1, 8])
def test_final_fields(case, copies):
    equation = Equation(**case["equation"])
    increments = [[own] * copies for own in case["increments"]]
    run = simulate(equation, Discretisation(**case["scheme"]), increments=increments)
    u = field(equation, run.isel(path=-1, time=-1), case["points"]).values
    expected = np.array(case["final"]) + 1j * np.array(case.get("final_imag", 0))
    np.testing.assert_allclose(u.reshape(expected.shape), expected, atol=1e-8)


@pytest.mark.parametrize("entry", REFERENCE["exact_regularity"])
def test_exact_regularity(entry):
    exact = exact_regularity(*built(entry, quadrature=1024), iota=entry["iota"])
    expected = [entry["lhs"], entry["rhs"], entry["ratio"]]
    assert [exact.lhs, exact.rhs, exact.ratio] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("entry", REFERENCE["exact_regularity"])
def test_monte_carlo_ratio(entry):
    run = simulate(*built(entry), paths=40_000, seed=1, iota=entry["iota"], keep="final")
    lhs, rhs = run["lhs"].values, run["rhs"].values
    residual = lhs - entry["ratio"] * rhs
    assert abs(residual.mean()) < 3.5 * residual.std() / np.sqrt(len(lhs))


@pytest.mark.parametrize("entry", REFERENCE["exact_error"])
def test_exact_error(entry):
    error = exact_error(*built(entry))
    assert error.final == pytest.approx(entry["final"], rel=1e-9)
    assert error.integrated == pytest.approx(entry["integrated"], rel=1e-9)


def test_white_noise_energy_approaches_the_published_value():
    """Lord, Powell and Shardlow's Example 10.31, whose limit is Σ (1 − e^{−2λT}) / (2λ)."""
    equation = Equation(diffusivity=0.1, covariance=1, end_time=0.1)
    gaps = []
    for J, n in ((32, 64), (128, 1024)):
        scheme = Discretisation(J, [n] * J)
        run = simulate(equation, scheme, paths=2000, seed=1, keep="final")
        energy = (run["coefficients"] ** 2).sum(["time", "mode"]).values
        gaps.append(exact_error(equation, scheme).weak)
        assert energy.mean() + gaps[-1] == pytest.approx(0.348942, abs=3 * energy.std() / 2000**0.5)
    assert 0 < gaps[1] < 0.3 * gaps[0] < 0.01
    # With one step and one mode, the scheme's own energy is T / (1 + λT)².
    own = 0.1 / (1 + 0.01 * np.pi**2) ** 2
    assert exact_error(equation, Discretisation(1, [1])).weak + own == pytest.approx(
        0.348942, abs=1e-6
    )
