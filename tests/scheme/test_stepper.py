from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from spde_core import Discretisation, Equation, PathOverflowError, simulate
from spde_core.exact.lemma import largest_weight
from spde_core.scheme.problem import Problem
from tests import literal
from tests.helpers import HEAT, NONLINEAR, merged_times, peak_memory

NOISES = {
    "1": lambda t, x, u: 1 + 0 * x,
    "1 + t": lambda t, x, u: 1 + t + 0 * x,
    "x*cos(t)": lambda t, x, u: x * np.cos(t),
    "u": lambda t, x, u: u,
    "exp(-t)*sin(u) + x": lambda t, x, u: np.exp(-t) * np.sin(u) + x,
}
DRIFTS = {"0": None, "sin(u) - t*x": lambda t, x, u: np.sin(u) - t * x}

grids = st.one_of(
    st.integers(1, 7).map(lambda n: [Fraction(i, n) for i in range(n + 1)]),
    st.sets(st.integers(1, 59), max_size=4).map(
        lambda inner: [Fraction(i, 60) for i in (0, *sorted(inner), 60)]
    ),
)
levels = st.lists(st.tuples(st.sampled_from([0.0, 0.3, 1.0]), grids), min_size=1, max_size=5)
diffusivities = st.sampled_from([0.01, 1.0, 1e4, 1e40])
ONE_STEP = [Fraction(0), Fraction(1)]
SEVENTHS = [Fraction(i, 7) for i in range(8)]


def both(diffusivity, J, levels, **keys):
    q, nodes = map(list, zip(*levels, strict=True))
    equation = Equation(diffusivity=diffusivity, covariance=q, **keys)
    scheme = Discretisation(J, nodes=[list(map(float, level)) for level in nodes], quadrature=200)
    return equation, scheme, literal.Scheme(diffusivity, J, q, nodes)


@given(
    diffusivities, st.integers(1, 6), levels, st.sampled_from([*NOISES]), st.sampled_from([*DRIFTS])
)
@example(1e40, 2, [(1.0, SEVENTHS), (1.0, ONE_STEP), (0.0, SEVENTHS)], "u", "0")
@example(1.0, 3, [(1.0, ONE_STEP), (0.3, SEVENTHS), (1.0, ONE_STEP)], "1 + t", "0")
def test_stepper_is_the_convolution_form(diffusivity, J, levels, noise, drift):
    generator = np.random.default_rng(J)
    xi = generator.normal(size=J) / np.arange(1, J + 1)
    equation, scheme, slow = both(diffusivity, J, levels, noise=noise, drift=drift, initial=xi)
    increments = [generator.normal(size=(8, len(nodes) - 1)) / 2 for nodes in slow.nodes]
    run = simulate(equation, scheme, increments=increments, iota=0.25).isel(path=5)
    own = [level[5] for level in increments]
    states, lhs, rhs = slow.run(NOISES[noise], xi, own, 0.25, DRIFTS[drift])
    for ours, theirs in zip(run["coefficients"].values, states, strict=True):
        np.testing.assert_allclose(
            ours, theirs, rtol=0, atol=1e-9 * abs(theirs).max() + 1e-14 / diffusivity
        )
    assert float(run["lhs"]) == pytest.approx(lhs, rel=1e-8, abs=1e-25)
    assert float(run["rhs"]) == pytest.approx(rhs, rel=1e-9, abs=1e-25 * diffusivity)


@given(diffusivities, st.integers(1, 6), levels)
def test_largest_weight_is_the_literal_maximum(diffusivity, J, levels):
    equation, scheme, slow = both(diffusivity, J, levels)
    problem = Problem(equation, scheme)
    weight = largest_weight(problem.linear.eigenvalues, problem.timeline)
    assert weight == pytest.approx(slow.largest_weight(), rel=1e-11, abs=0)
    assert weight < 0.5


def test_largest_weight_nears_one_half():
    timeline = merged_times(Discretisation(1, [4096]))
    assert largest_weight(np.linspace(1, 20, 400), timeline) == pytest.approx(0.4997, abs=5e-5)


def test_a_path_does_not_depend_on_how_many_are_asked_for():
    equation, scheme = Equation(**HEAT, noise=NONLINEAR), Discretisation(8, [6, 4, 3])
    few, many = (simulate(equation, scheme, paths=paths, seed=3) for paths in (5, 1500))
    assert few.equals(many.isel(path=slice(5)))
    assert not few.equals(simulate(equation, scheme, paths=5, seed=4))


def test_batches_are_independent():
    equation, scheme = Equation(covariance=1), Discretisation(1, [1])
    size = Problem(equation, scheme).conventions.batch_paths
    final = simulate(equation, scheme, paths=6 * size, seed=1, keep="final")["coefficients"]
    correlations = np.corrcoef(final.values.reshape(6, size))[np.triu_indices(6, 1)]
    assert abs(correlations).max() < 4 / np.sqrt(size)


@pytest.mark.system
def test_memory_does_not_grow_with_steps_or_paths(monkeypatch):
    """Beyond the cap on the factors that are kept, which is low here to keep the test short."""
    monkeypatch.setattr("spde_core.scheme.step_factors._KEPT_ENTRIES", 2**16)
    equation = Equation(**HEAT, noise=NONLINEAR)

    def run(n, paths):
        scheme = Discretisation(32, [n, n - 1, 3])
        return partial(simulate, equation, scheme, paths=paths, keep="final")

    small = peak_memory(run(4, 1), run(4, 1), run(4, 1))
    assert peak_memory(run(400, 2000), run(401, 2000)) < small + 2e6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise": "exp(exp(9*u))"}, "overflowed at t = "),
        ({"noise": "sqrt(u)"}, r"`noise` is undefined at u = -.*sqrt\(max\(u, 0\)\)"),
        ({"drift": "u**9"}, "overflowed .*drift-implicit.* take more steps"),
    ],
)
def test_a_failed_path_is_an_error(keys, message):
    with pytest.raises(PathOverflowError, match=message):
        simulate(
            Equation(covariance=4, initial="3*sin(pi*x)", diffusivity=0.01, **keys),
            Discretisation(4, [9] * 4),
            paths=50,
        )


def test_only_the_paths_that_are_asked_for_can_fail():
    equation = Equation(covariance=0.2, noise="sqrt(u)", initial="sin(pi*x)", diffusivity=0.01)
    scheme = Discretisation(1, [4])
    assert np.isfinite(simulate(equation, scheme)["lhs"]).all()
    with pytest.raises(PathOverflowError):
        simulate(equation, scheme, paths=500)
