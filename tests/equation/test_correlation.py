"""A stationary covariance, from the Fourier modes of a larger periodic box."""

import re
import warnings

import numpy as np
import pytest
from scipy.special import gamma

from spde_core import Discretisation, Equation, simulate
from spde_core.scheme.problem import Problem
from spde_core.spaces.sizes import Size
from tests.helpers import all_noted, convergence, ratios, refused, verdicts, warned

SQUARE = {"domain": "square", "correlation": "exp(-r/0.05)"}


@pytest.mark.parametrize(
    ("lengths", "spectrum"),
    [
        ([1], lambda w: 2 * 0.05 / (1 + (0.05 * w) ** 2)),
        ([1, 1], lambda w: 2 * np.pi * 0.05**2 / (1 + (0.05 * w) ** 2) ** 1.5),
        ([1, 1, 1], lambda w: 8 * np.pi * 0.05**3 / (1 + (0.05 * w) ** 2) ** 2),
    ],
    ids=["interval", "square", "cube"],
)
def test_the_variances_are_the_fourier_transform(lengths, spectrum):
    noise, L = (
        Equation(length=lengths, correlation="exp(-r/0.05)").noise,
        Size.per_side([24] * len(lengths)),
    )
    expected = spectrum(np.sqrt(noise.box.laplacian(L)))
    np.testing.assert_allclose(noise.variances(L), expected, rtol=0, atol=2e-5 * expected[0])


@pytest.mark.parametrize(
    ("keys", "L", "expected"),
    [
        (
            {"correlation": "3*exp(-(r/0.1)**2)"},
            Size(200),
            lambda d: 3 * np.exp(-(d[0] ** 2) / 0.01),
        ),
        ({"correlation": "exp(-(r/2)**2)"}, Size(100), lambda d: np.exp(-(d[0] ** 2) / 4)),
        (
            {"correlation": "1 + exp(-(r/0.1)**2)"},
            Size(200),
            lambda d: 1 + np.exp(-(d[0] ** 2) / 0.01),
        ),
        (
            {"correlation": "exp(-(rx/0.1)**2 - (ry/0.8)**2)", "length": [1, 2]},
            Size.per_side((60, 40)),
            lambda d: np.exp(-(d[0] ** 2) / 0.01 - d[1] ** 2 / 0.64),
        ),
    ],
)
def test_the_levels_make_the_covariance_between_any_two_points(keys, L, expected):
    equation = Equation(**keys)
    noise, ends = equation.noise, equation.domain.region.ends
    points = {
        name: end * np.append(np.random.default_rng(ord(name)).random(30), [0, 1])[:, None]
        for name, end in ends.items()
    }
    modes = noise.box.eigenfunctions(points, noise.modes(L))
    found = (modes * noise.variances(L)) @ modes.T
    np.testing.assert_allclose(found, expected([x - x.T for x in points.values()]), atol=1e-5)
    assert noise.omitted_variance(noise.variances(L)) < 1e-6


@pytest.mark.parametrize("spatial", ["spectral", "differences"])
def test_a_kick_has_the_covariance_of_the_same_kernel(spatial):
    found = []
    for keys, L in [
        ({"correlation": "exp(-r**2/0.1)"}, (21, 21)),
        ({"kernel": "exp(-((x - x2)**2 + (y - y2)**2)/0.1)"}, 225),
    ]:
        equation, count = Equation(domain="square", noise="1 + x", **keys), int(np.prod(L))
        scheme = Discretisation((5, 4), 1, L=L, spatial=spatial)
        kicks = simulate(equation, scheme, increments=np.eye(count)[:, :, None], terms=False)[
            "coefficients"
        ][:, -1].values
        found.append(kicks.T @ kicks)
    np.testing.assert_allclose(*found, atol=2e-5 * found[0].max())


def test_the_run_reports_the_variance_that_its_levels_leave_out():
    equation = Equation(**SQUARE)
    run = simulate(equation, Discretisation((64, 64), 1, L=20_000), terms=False)
    # The first modes fill a disc, beyond which the spectrum has a closed integral.
    radius = np.sqrt(equation.noise.box.laplacian(Size(20_000))[-1])
    assert run.attrs["omitted_variance"] == pytest.approx(
        (1 + (0.05 * radius) ** 2) ** -0.5, rel=2e-3
    )


def riesz_transform(power, w):
    """The Fourier transform of r^-power·exp(-40r) on the line."""
    return 2 * gamma(1 - power) * ((40 + 1j * w) ** (power - 1)).real


@pytest.mark.parametrize(
    ("correlation", "dimension", "spectrum"),
    [
        ("r**-0.8*exp(-40*r)", 1, lambda w: riesz_transform(0.8, w[0])),
        ("where(r > 0, r**-0.95, 0)*exp(-40*r)", 1, lambda w: riesz_transform(0.95, w[0])),
        ("exp(-40*r)/r", 2, lambda w: 2 * np.pi / np.sqrt(1600 + (w**2).sum(axis=0))),
        (
            "rx**-0.8*ry**-0.4*exp(-40*(rx + ry))",
            2,
            lambda w: riesz_transform(0.8, w[0]) * riesz_transform(0.4, w[1]),
        ),
        (
            "exp(-40*r)/r**2",
            3,
            lambda w: (
                np.pi / 10 * np.real(np.arctan(z := np.linalg.norm(w, axis=0) / 40 + 1e-9) / z)
            ),
        ),
    ],
)
def test_a_singular_correlation_has_its_fourier_transform(correlation, dimension, spectrum):
    noise, L = (
        Equation(length=[1] * dimension, correlation=correlation).noise,
        Size.per_side([24] * dimension),
    )
    expected = spectrum(np.sqrt(noise.box.axis_laplacians(L)))
    np.testing.assert_allclose(noise.variances(L), expected, rtol=2e-5)
    assert noise.errors(L)["correlation"] < 1e-4
    assert noise.omitted_variance(noise.variances(L)) == 1


def variance_of_a_difference(equation, J, L, spatial):
    """Between the points at a quarter and three quarters of the interval, after a unit of time."""
    scheme = Discretisation(J, 1, L=L, spatial=spatial)
    run = simulate(equation, scheme, increments=np.eye(L)[:, :, None], terms=False)
    kicks = run["coefficients"].values[:, -1]
    if spatial == "elements":
        return (
            (kicks @ (np.isclose(run["node_x"], 0.25) * 1.0 - np.isclose(run["node_x"], 0.75))) ** 2
        ).sum()
    waves = np.pi * np.arange(J)
    return ((kicks @ (2**0.5 * (np.cos(waves / 4) - np.cos(3 * waves / 4)))) ** 2).sum()


@pytest.mark.parametrize("spatial", ["spectral", "elements"])
def test_the_warning_of_too_few_levels_names_enough(spatial):
    """The levels leave out next to nothing of the whole variance, which is mostly in the mean."""
    equation = Equation(correlation="1000 + exp(-(r/0.2)**2)", boundary="neumann", diffusivity=1e-9)
    expected = 2 * (1 - np.exp(-6.25))
    with warned("truncated-noise", "`correlation`") as caught:
        assert variance_of_a_difference(equation, 32, 5, spatial) < 0.95 * expected
    enough = int(re.search(r"`L: (\d+)`", str(caught[0]))[1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert variance_of_a_difference(equation, 32, enough, spatial) == pytest.approx(
            expected, rel=0.02
        )


@pytest.mark.parametrize("J", ["8x8", 40])
@pytest.mark.parametrize("correlation", ["exp(-r)", "1/r"])
def test_the_default_levels_of_a_long_correlation_are_warned_of(correlation, J):
    equation = Equation(domain="square", boundary="neumann", correlation=correlation)
    with warned("truncated-noise", "`correlation`") as caught:
        simulate(equation, Discretisation(J, 1), terms=False)
    enough = re.search(r"`L: (\w+)`", str(caught[0]))[1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        simulate(equation, Discretisation(J, 1, L=enough), terms=False)


def test_a_level_is_the_same_at_every_size():
    equation = Equation(**SQUARE)
    small, large = (Problem(equation, Discretisation(J, 1)) for J in [(6, 9), (128, 128)])
    shared = np.isin(large.scheme.levels, small.scheme.levels)
    np.testing.assert_allclose(large.noise.variances[shared], small.noise.variances, rtol=1e-9)


def test_studies_pass_their_checks_and_say_what_is_left_out():
    study = {"paths": 256, "equation": SQUARE | {"noise": "1 + u/2", "boundary": "neumann"}}
    study["sweep"] = {"J": ["6x6", 20], "n": 4, "schedule": "dyadic"}
    study["convergence"] = {"J": ["3x3", "6x6"], "n": 4, "integrator": "milstein"}
    for table in (ratios(study), convergence(study)[0]):
        assert verdicts(table) == {"holds"}
        assert table["omitted_variance"].between(0.5, 1).all()
        assert all_noted(table, "truncated-noise", "`correlation`")


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"correlation": "r < 0.1"}, ("correlation", "not-a-covariance")),
        ({"correlation": "-exp(-r)"}, ("correlation", "not-a-covariance")),
        ({"correlation": "1/r"}, ("correlation", "not-integrable")),
        ({"correlation": "r**-2.5", "domain": "square"}, ("correlation", "not-integrable")),
        ({"correlation": "sin(r)/r"}, ("correlation", "not-finite")),
        ({"correlation": "exp(-ry)"}, ("correlation", "unknown-name")),
        (
            {"correlation": "exp(-r)", "parameters": {"r": 2}},
            ("correlation", "reserved-name", "`r` is a parameter"),
        ),
        (
            {"correlation": "exp(-r)", "covariance": 1},
            ("correlation", "conflict", "it replaces `covariance`"),
        ),
        (
            {"correlation": "exp(-r)", "domain": "sphere"},
            ("correlation", "wrong-domain"),
        ),
    ],
)
def test_refusals(keys, refusal):
    with refused(*refusal):
        Equation(**keys)
