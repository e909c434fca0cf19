"""Noise with modes of its own, from formulas or from a covariance kernel."""

import re
import warnings

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from spde_core import (
    AccuracyWarning,
    Discretisation,
    Equation,
    exact_regularity,
    simulate,
)
from spde_core.checks.judgement import CHECKS
from spde_core.scheme.problem import Problem
from spde_core.spaces.sizes import Size
from tests.helpers import convergence, ratios, refused, warned


def kicks(equation, J, L):
    """√q_ℓ ⟨g φ_ℓ, h_j⟩ as (level, mode), from one explicit step with unit increments."""
    scheme = Discretisation(J, [1] * L, integrator="explicit-euler")
    return simulate(equation, scheme, increments=np.eye(L)[:, :, None])["coefficients"][:, 1].values


@pytest.mark.parametrize("J", [5, 64])
def test_one_scalar_brownian_motion(J):
    j = np.arange(1, J + 1)
    found = kicks(Equation(noise_modes=1, noise=10, diffusivity=1e-9), J, 1)[0]
    np.testing.assert_allclose(found, 10 * 8**0.5 * (j % 2) / (np.pi * j), atol=1e-12)


def test_modes_with_jumps_and_fast_waves():
    j, ends = np.arange(1, 4), np.arange(6)[:, None] / 5
    patches = Equation(noise_modes="(x > (l - 1)/5)*(x < l/5)", covariance="l", diffusivity=1e-9)
    expected = -np.diff(2**0.5 * np.cos(np.pi * j * ends) / (np.pi * j), axis=0)
    np.testing.assert_allclose(kicks(patches, 3, 5), expected * np.sqrt(5 * ends[1:]), atol=1e-9)
    waves = Equation(noise_modes=["x", "cos(200*pi*x)"], diffusivity=1e-9)
    expected = 8**0.5 * (j % 2) * j / (np.pi * (j**2 - 200**2))
    np.testing.assert_allclose(kicks(waves, 3, 2)[1], expected, atol=1e-9)


@pytest.mark.parametrize("integrator", ["implicit-euler", "milstein"])
def test_the_eigenfunctions_typed_out_give_the_default_paths(integrator):
    keys = {"covariance": "l**-2", "noise": "cos(u)", "diffusivity": 0.1}
    typed, default = (
        simulate(equation, Discretisation(4, [6] * 5, integrator=integrator), paths=3)
        for equation in (Equation(**keys, noise_modes="sqrt(2)*sin(l*pi*x)"), Equation(**keys))
    )
    for name in default:
        np.testing.assert_allclose(typed[name], default[name], atol=1e-11)


def test_the_exponential_kernel_has_its_known_eigenvalues():
    def root(m):
        """The frequencies solve w·length + 2·arctan(w) = m·π."""
        return brentq(
            lambda w: 20 * w + 2 * np.arctan(w) - m * np.pi, 0, m * np.pi / 20, xtol=1e-15
        )

    equation = Equation(kernel="exp(-abs(x - x2))", length=20, boundary="neumann")
    expected = [2 / (1 + root(m) ** 2) for m in range(1, 193)]
    np.testing.assert_allclose(equation.noise.variances(Size(192)), expected, rtol=1e-8)


def test_the_kernel_of_the_brownian_bridge_is_diagonal_noise():
    bridge = Equation(kernel="min(x, x2) - x*x2", noise="1 + u")
    diagonal = Equation(covariance="(pi*l)**-2", noise="1 + u")
    first, second = (
        exact_regularity(e, Discretisation(4, [5, 3, 2]), 0.25) for e in (bridge, diagonal)
    )
    assert vars(first) == pytest.approx(vars(second), rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "variances"),
    [
        ({"kernel": "3", "length": [1, 2]}, [6, 0]),
        ({"kernel": "x*x2 + y*y2 + z*z2", "domain": "sphere"}, [4 * np.pi / 3] * 3 + [0]),
        ({"kernel": "cos(2*pi*(x - x2))"}, [0.5, 0.5, 0]),
    ],
)
def test_kernels_of_finite_rank(keys, variances):
    equation, L = Equation(**keys), len(variances)
    np.testing.assert_allclose(equation.noise.variances(Size(L)), variances, atol=1e-11)
    nodes = Problem(equation, Discretisation(2, [1] * L)).nodes.quadrature
    modes = equation.noise.matrix(nodes, np.arange(L - 1))
    np.testing.assert_allclose(modes.T * nodes.weights @ modes, np.eye(L - 1), atol=1e-10)


def test_the_modes_do_not_depend_on_rounding():
    found = []
    for kernel in ("cos(2*pi*(x - x2))", "cos(2*pi*x)*cos(2*pi*x2) + sin(2*pi*x)*sin(2*pi*x2)"):
        found.append(kicks(Equation(kernel=kernel, diffusivity=1e-9), 4, 2))
    np.testing.assert_allclose(*found, atol=1e-10)


def test_a_kernel_that_is_not_resolved_is_warned_of():
    equation = Equation(kernel="exp(-1e6*(x - x2)**2)")
    with warned("inaccurate-quadrature", "`kernel`.*as `correlation`"):
        simulate(equation, Discretisation(2, 1, L=192))


def sine_variance(power, k):
    """∬ |x - y|^-power·2·sin(kπx)·sin(kπy), by the sine's autocorrelation."""
    w = k * np.pi

    def overlap(d):
        return (1 - d) * np.cos(w * d) + np.sin(w * d) / w

    return 2 * quad(overlap, 0, 1, weight="alg", wvar=(-power, 0), limit=400)[0]


@pytest.mark.parametrize("keys", [{"kernel": "abs(x - x2)**-0.8"}, {"correlation": "r**-0.8"}])
def test_riesz_noise_gives_each_sine_its_variance(keys):
    scheme, units = Discretisation(48, 1, L=180), np.eye(180)[:, :, None]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run = simulate(Equation(diffusivity=1e-12, **keys), scheme, increments=units, terms=False)
    variances, ks = (run["coefficients"].values[:, -1] ** 2).sum(axis=0), np.array([1, 4, 16, 48])
    # What remains is the part of a sine that lies beyond the last level.
    np.testing.assert_allclose(variances[ks - 1], [sine_variance(0.8, k) for k in ks], rtol=1e-3)


def test_the_inverse_distance_on_a_square_has_its_integral():
    equation = Equation(
        kernel="1/sqrt((x - x2)**2 + (y - y2)**2)", domain="square", boundary="neumann"
    )
    scheme, units = Discretisation(1, 1, L=512), np.eye(512)[:, :, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        run = simulate(equation, scheme, increments=units, terms=False)
    expected = 4 * np.arcsinh(1) - 4 * (2**0.5 - 1) / 3
    assert (run["coefficients"].values[:, -1] ** 2).sum() == pytest.approx(expected, rel=1e-4)
    assert equation.noise.errors(Size(128))["kernel"] < 1e-4


def test_a_kernel_with_a_kink_off_the_diagonal_is_a_covariance():
    noise = Equation(kernel="max(0, 1 - abs(x - x2)/0.1)").noise
    x = (np.arange(500) + 0.5) / 500
    by_midpoints = np.linalg.eigvalsh(np.maximum(0, 1 - abs(x[:, None] - x) / 0.1) / 500)
    np.testing.assert_allclose(noise.variances(Size(4)), by_midpoints[:-5:-1], rtol=1e-4)


def test_too_few_levels_of_a_kernel_are_warned_of():
    equation = Equation(kernel="min(x, x2) - x*x2")
    variances = np.arange(2.0, 33) ** -2
    share = variances[7:].sum() / variances.sum()
    with warned("truncated-noise", f"`kernel`.* {share:.0%}") as caught:
        simulate(equation, Discretisation(32, 1, L=8))
    enough = int(re.search(r"`L: (\d+)`", str(caught[0]))[1])
    assert variances[enough - 1 :].sum() < 0.005 * variances.sum() < variances[enough - 2 :].sum()


def test_a_space_that_outgrows_the_levels_of_a_kernel_is_warned_of():
    with warned("truncated-noise", "192 levels.*`correlation`"):
        simulate(Equation(kernel="abs(x - x2)**-0.8"), Discretisation(512, 1), terms=False)


@pytest.mark.parametrize(
    ("mode", "transform"),
    [
        ("(abs(x - l/61) < 1e-3)/2e-3", lambda w: np.sinc(1e-3 * w / np.pi)),
        ("exp(-((x - l/61)/1e-3)**2)/(1e-3*sqrt(pi))", lambda w: np.exp(-((1e-3 * w) ** 2) / 4)),
    ],
)
def test_each_of_many_narrow_modes_is_integrated(mode, transform):
    equation, waves = Equation(noise_modes=mode, diffusivity=1e-12), np.pi * np.arange(1, 9)
    run = simulate(
        equation, Discretisation(8, 1, L=60), increments=np.eye(60)[:, :, None], terms=False
    )
    expected = 2**0.5 * np.sin(np.outer(np.arange(1, 61) / 61, waves)) * transform(waves)
    np.testing.assert_allclose(run["coefficients"].values[:, -1], expected, atol=1e-6)


def test_waves_need_no_survey_of_every_level():
    assert len(Equation(noise_modes="sin(l*pi*x)").noise.formulas(Size(100))) == 24


def test_more_narrow_modes_than_can_be_followed_are_warned_of():
    equation = Equation(noise_modes="abs(x - l/601) < 1e-4")
    with warned("inaccurate-quadrature", "^`noise_modes`"):
        simulate(equation, Discretisation(4, 1, L=600), terms=False)


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"kernel": "exp(x - x2)"}, ("kernel", "not-symmetric")),
        ({"kernel": "abs(x - x2) < 0.3"}, ("kernel", "not-a-covariance", "positive semi-definite")),
        ({"kernel": "1/abs(x - x2)"}, ("kernel", "not-integrable")),
        (
            {"kernel": "1/((x - x2)**2 + (y - y2)**2)", "domain": "square"},
            ("kernel", "not-integrable"),
        ),
        (
            {"kernel": "abs(x - x2)**-0.5", "domain": "sphere"},
            ("kernel", "not-finite", "`covariance` on the sphere"),
        ),
        ({"kernel": 1, "covariance": 1}, ("kernel", "conflict")),
        ({"kernel": 1, "eigenvalues": "l"}, ("eigenvalues", "no-points")),
        ({"noise_modes": 1, "covariance": [1, 2]}, ("noise_modes", "wrong-length", "1 modes, but")),
        ({"noise_modes": "x"}, ("L", "too-few-modes", "it is 2, but `noise_modes` gives only 1")),
        ({"noise_modes": "l*u"}, ("noise_modes", "unknown-name", "'u'")),
        ({}, ("covariance", "missing")),
    ],
)
def test_refusals(keys, refusal):
    with refused(*refusal):
        simulate(Equation(**keys), Discretisation(2, [2, 2]))


@pytest.mark.parametrize(
    ("keys", "L"), [({"noise_modes": 1}, 1), ({"kernel": "min(x, x2) - x*x2"}, 4)]
)
def test_studies_and_their_checks(keys, L):
    study = {"paths": 600, "equation": {"diffusivity": 0.1, "noise": "1 + u/4"} | keys}
    table = ratios(study | {"sweep": {"J": 4, "n": 6, "schedule": "optimal"}})
    assert set(table.filter(CHECKS).values.ravel()) == {"holds"}
    section = {"J": 4, "n": [8, 16], "integrator": ["etd", "milstein"], "reference": {"n": 64}}
    errors, _ = convergence(study | {"convergence": section})
    assert set(errors["replay_verdict"]) == {"holds"}
    assert {*table["L"], *errors["L"], *errors["reference_L"]} == {L}
