"""A zero eigenvalue, sides of different lengths, and functions of u_x."""

from itertools import product

import numpy as np
import pytest
from scipy.special import ive

from spde_core import (
    Discretisation,
    Equation,
    exact_error,
    exact_regularity,
    field,
    simulate,
)
from spde_core.checks.judgement import CHECKS
from spde_core.report.remarks import remarks
from spde_core.spaces.sizes import Size
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests import faults
from tests.helpers import convergence, ratios, refused

SLOW = {"diffusivity": 0.05, "covariance": "(1 + k)**-3"}


@pytest.mark.parametrize("noise", ["1", "1 + t"])
@pytest.mark.parametrize(
    "keys", [{"boundary": "neumann"}, {"domain": "sphere"}, {"eigenvalues": "(l - 1)**2"}]
)
def test_a_zero_eigenvalue_is_the_limit_of_small_ones(keys, noise):
    equations = [Equation(**SLOW, **keys, noise=noise, damping=d) for d in (0, 1e-9)]
    scheme = Discretisation(4, [5, 3, 2], grid="terminal")
    errors = [vars(exact_error(equation, scheme)) | {"tail_accuracy": 0} for equation in equations]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)
    sides = [vars(exact_regularity(equation, scheme)) for equation in equations]
    assert sides[0] == pytest.approx(sides[1], rel=1e-6)


def test_the_constant_mode_is_a_brownian_motion():
    equation, scheme = Equation(covariance=[4], boundary="periodic"), Discretisation(1, [3])
    run = simulate(equation, scheme, increments=[[0.5, -1, 2]])
    assert run["coefficients"].values.ravel().tolist() == [0, 1, -1, 3]
    assert exact_error(equation, scheme).integrated ** 2 == pytest.approx(4 / 6)
    with refused("iota", "zero-eigenvalue"):
        simulate(equation, scheme, iota=-0.5)


def test_the_report_notes_a_zero_eigenvalue():
    study = {
        "equation": SLOW | {"boundary": "neumann"},
        "sweep": {"J": [1, 3], "n": 4, "iota": [0, 0.25]},
    }
    assert any("eigenvalue 0" in remark for remark in remarks(Expansion(validate_study(study))))
    assert ratios(study)["verdict"].tolist() == ["holds", "undefined", "holds", "holds"]


@pytest.mark.parametrize(("condition", "is_noted"), [({"flux": 0}, True), ({"robin": 1}, False)])
def test_a_robin_condition_leaves_no_zero_eigenvalue(condition, is_noted):
    equation = SLOW | {"boundary": {"all": condition}}
    study = {"equation": equation, "sweep": {"J": 3, "n": 4, "spatial": "elements"}}
    lines = remarks(Expansion(validate_study(study)))
    assert any("eigenvalue 0" in line for line in lines) == is_noted


@pytest.mark.parametrize("lengths", [[1, 3], [2 * np.pi, 0.7], [0.3, 0.1, 0.2], [1, 1000]])
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
def test_eigenvalues_of_a_box(lengths, boundary):
    waves = {
        "dirichlet": np.arange(1, 41),
        "neumann": np.arange(40),
        "periodic": 2 * (np.arange(1, 41) // 2),
    }[boundary]
    every = sorted(map(sum, product(*((np.pi * waves / length) ** 2 for length in lengths))))
    found = Equation(covariance=1, length=lengths, boundary=boundary).operator.eigenvalues(Size(40))
    np.testing.assert_allclose(found, every[:40], rtol=1e-13)


def test_a_wave_decays_on_a_rectangle():
    equation = Equation(
        **SLOW, length=[1, 3], noise=0, initial="sin(2*pi*x)*sin(5*pi*y/3)", drift="u/2"
    )
    run = simulate(equation, Discretisation(30, [4], integrator="exponential-euler"))
    u = field(equation, run.isel(path=0, time=-1), 13)
    wave = np.sin(2 * np.pi * u.x) * np.sin(5 * np.pi * u.y / 3)
    factor = np.exp(-0.05 * np.pi**2 * (4 + 25 / 9)) * (1 + 1 / 8) ** 4
    assert u.y[-1] == 3
    np.testing.assert_allclose(u, factor * wave, atol=1e-12)


def test_the_sum_over_all_modes_of_a_rectangle():
    equation = Equation(covariance="lam**-0.5", length=[1, 3], end_time=10)
    scheme = Discretisation(1, [1], integrator="accelerated")
    # Σ λ^(-3/2)/2 is an integral of the heat trace, whose factors converge at once.
    t = np.exp(s := np.linspace(-60, 3, 4000))
    k = np.arange(1, 30)[:, None]

    def trace(length):
        late = np.exp(-((np.pi * k / length) ** 2) * t).sum(axis=0)
        images = 1 + 2 * np.exp(-((k * length) ** 2) / t).sum(axis=0)
        return np.where(t > 0.1, late, (length / np.sqrt(np.pi * t) * images - 1) / 2)

    total = np.trapezoid(t**1.5 * trace(1) * trace(3), s) / np.sqrt(np.pi)
    first = (np.pi**2 * 10 / 9) ** -1.5 / 2
    assert exact_error(equation, scheme).final ** 2 == pytest.approx(total - first, rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"length": [1, 2], "domain": "cube"}, ("length", "wrong-length", "Give one, or 3")),
        ({"length": [1, 2], "domain": "sphere"}, ("length", "wrong-length", "Give one")),
        ({"length": [1, 2, 3, 4]}, ("length", "wrong-length", "4 values")),
        ({"length": [1, 0]}, ("length", "not-positive")),
        (
            {"domain": "sphere", "drift": "u_x"},
            ("drift", "wrong-domain", "not supported on the sphere"),
        ),
        ({"drift": "u_y"}, ("drift", "unknown-name", "u_x")),
        ({"drift": "u_xx"}, ("drift", "unknown-name", "Higher derivatives belong in `linear`")),
        ({"domain": "annulus"}, ("domain", "unknown", "`mesh`")),
        ({"boundary": "Robin"}, ("boundary", "unknown")),
    ],
)
def test_refusals(keys, refusal):
    with refused(*refusal):
        Equation(covariance=1, **keys)


@pytest.mark.parametrize(
    ("section", "key", "code"),
    [("equation", "levy", "unknown-key"), ("sweep", "spatial", "unknown")],
)
def test_a_study_is_told_what_is_not_supported(section, key, code):
    study = {"equation": {"covariance": 1}, "sweep": {"J": 2, "n": 2}}
    study[section][key] = "finite volumes"
    with refused(f"{section}.{key}", code, "not supported"):
        validate_study(study)


def test_burgers_against_the_cole_hopf_solution():
    nu, end, k = 0.05, 0.4, np.arange(1, 60)[:, None]
    equation = Equation(
        covariance=1, noise=0, diffusivity=nu, drift="-u*u_x", initial="sin(pi*x)", end_time=end
    )
    coarse, fine = (
        field(equation, simulate(equation, Discretisation(64, [n]), keep="final"), 21)[0, 0]
        for n in (500, 1000)
    )
    terms = 2 * ive(k, 1 / (2 * np.pi * nu)) * np.exp(-nu * (k * np.pi) ** 2 * end)
    phases = k * np.pi * fine.x.values
    heat = ive(0, 1 / (2 * np.pi * nu)) + (terms * np.cos(phases)).sum(axis=0)
    exact = 2 * np.pi * nu * (k * terms * np.sin(phases)).sum(axis=0) / heat
    np.testing.assert_allclose(2 * fine.values - coarse.values, exact, atol=1e-5)


def test_advection_is_integrated_exactly_where_the_fft_would_apply():
    equation = Equation(covariance=1, noise=0, diffusivity=1e-300, drift="u_x", initial=[1])
    j = np.arange(2, 65)
    after = simulate(equation, Discretisation(64, [1]))["coefficients"][0, 1, 1:]
    np.testing.assert_allclose(after, (j % 2 == 0) * 4 * j / (j**2 - 1), atol=1e-11)


def test_transport_noise_turns_a_wave():
    keys = {"covariance": [6], "length": [2, 3], "boundary": "periodic", "diffusivity": 0.1}
    equation = Equation(**keys, noise="u_y/4 + 7*u_x", initial="sin(2*pi*y/3)")
    increments, w = np.array([0.3, -0.2, 0.5]), 2 * np.pi / 3
    run = simulate(equation, Discretisation(5, [3]), increments=[increments])
    u = field(equation, run.isel(path=0, time=-1), 9)
    factor = np.prod((1 + 1j * w * increments / 4) / (1 + 0.1 * w**2 / 3))
    np.testing.assert_allclose(u[4], (factor * np.exp(1j * w * u.y.values)).imag, atol=1e-12)


def test_a_parameter_may_still_be_called_u_x():
    named = Equation(covariance=1, noise="u_x", parameters={"u_x": 2})
    assert exact_regularity(named, Discretisation(1, [1])).rhs == 4


@pytest.mark.parametrize(
    "keys",
    [
        {"noise": "1 + (x < 0.3)*u_x/10", "drift": "-u*u_x"},
        {"noise": "cos(u) + u_y/10", "length": [1, 3], "boundary": "neumann"},
        {"noise": "1 + x*u/4", "length": [2, 0.5], "boundary": "periodic"},
    ],
)
def test_every_check_holds(keys):
    sweep = {"J": 5, "schedule": [4, 3, 2], "iota": 0.25, "integrator": ["implicit-euler", "etd"]}
    table = ratios({"paths": 300, "equation": SLOW | keys, "sweep": sweep})
    assert set(table.filter(CHECKS).values.ravel()) - {"not applicable"} == {"holds"}
    assert table["quadrature_error"].max() < 1e-4


def test_the_replay_sees_a_wrong_slope(monkeypatch):
    study = {"paths": 100, "equation": SLOW | {"noise": "cos(u)", "drift": "-u*u_x"}}
    study |= {"convergence": {"J": 4, "n": [4, 8], "integrator": ["etd", "milstein"]}}
    assert set(convergence(study)[0]["replay_verdict"]) == {"holds"}
    faults.mirrored_slopes(monkeypatch)
    assert set(convergence(study)[0]["replay_verdict"]) == {"violated"}
