"""Functions of A by sparse solves, against SciPy's dense ones on matrices that are written here."""

import numpy as np
import pytest
import scipy

from spde_core import Discretisation, Equation, Integrator, simulate
from spde_core.checks.replay import TOLERANCE, seeded_replay
from spde_core.equation.linear import series
from spde_core.equation.linear.pencil import Block, SparsePencil
from spde_core.equation.linear.per_mode import PerMode
from spde_core.equation.linear.sparse import SparsePair
from spde_core.scheme.integrators.base import phi_1
from spde_core.scheme.memory import batch_bytes
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import seeded_steps
from tests import faults
from tests.helpers import refused

SIZE = 90


def band(below, on, above):
    return scipy.sparse.diags_array(
        [below, on, above], offsets=[-1, 0, 1], shape=(SIZE, SIZE)
    ).tocsr()


MASS, STIFFNESS = band(1 / 6, 4 / 6, 1 / 6), SIZE**2 * band(-1.0, 2.0, -1.0)
ADVECTION = SIZE * band(-0.5, 0.0, 0.5)
TURN, NONE = np.array([[0.0, 1], [-1, 0]]), np.zeros((2, 2))
OPERATORS = {
    "heat": ([[0.0]], [[1.0]], 0),
    "growing modes": ([[-60.0]], [[1.0]], 0),
    "nothing": ([[0.0]], [[0.0]], 0),
    "advection": ([[0.0]], [[1.0]], 150),
    "a wave": ([[0.0, -1], [0, 0]], [[0.0, 0], [1, 0]], 0),
    "Schrödinger": (NONE, TURN / 100, 0),
    "Ginzburg–Landau": (NONE, np.eye(2) + TURN, 0),
    "a system with advection": (30 * TURN, np.diag([1.0, 2]), 100),
}
"""The factors of M, of K and of the first derivative in S."""


def operator(name, unit=1.0):
    """Return the linear part, and −A as a dense matrix. The second field has another unit."""
    of_mass, of_stiffness, speed = OPERATORS[name]
    units = np.array([1.0, unit])[: len(of_mass)]
    polynomial = np.array([of_mass, of_stiffness]) * np.outer(units, 1 / units)
    one = np.eye(len(units))
    advection = scipy.sparse.kron(one, speed * ADVECTION, "csr")
    without_advection = np.kron(polynomial[0], MASS.toarray())
    without_advection += np.kron(polynomial[1], STIFFNESS.toarray())
    mass = np.kron(one, MASS.toarray())
    block = Block(SIZE, MASS, STIFFNESS, scipy.sparse.linalg.splu(MASS.tocsc()).solve)
    is_symmetric = not speed and np.array_equal(polynomial, polynomial.swapaxes(1, 2))
    remainder = advection if speed else None
    pencil = SparsePencil([block] * len(units), polynomial, remainder, is_symmetric)
    # As for a mesh, what is known of the spectrum leaves out the advection.
    spectrum = np.linalg.eigvals(np.linalg.solve(mass, without_advection))
    linear = SparsePair(pencil, lambda: PerMode(spectrum))
    return linear, np.linalg.solve(mass, without_advection + advection.toarray())


def exponential(z):
    return np.exp(-z)


def states(rows):
    state = np.random.default_rng(1).standard_normal((rows, 3))
    state[:, 0] = 1
    return state


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("length", [1e-6, 3e-3, 0.1])
def test_the_exponential_and_phi_1(name, length):
    linear, generator = operator(name)
    state = states(len(generator))
    augmented = np.block([[-length * generator, state], [np.zeros((3, len(state) + 3))]])
    flow, integral = np.hsplit(scipy.linalg.expm(augmented)[:-3], [len(state)])
    for function, expected in ((exponential, flow @ state), (phi_1, integral)):
        ours = linear.apply(linear.factor(function, length), state)
        assert abs(ours - expected).max() < 3e-11 * max(1, abs(expected).max())
    assert linear.residual(length) < 1e-10


@pytest.mark.parametrize(
    "function",
    [
        lambda z: 1 / np.sqrt(1 + z),
        lambda z: np.sqrt(phi_1(2 * z)),
        lambda z: np.cos(np.sqrt(z)),
        lambda z: np.exp(-z) / (1 + z),
    ],
)
def test_other_smooth_functions(function):
    linear, _ = operator("heat")
    eigenvalues, vectors = scipy.linalg.eigh(STIFFNESS.toarray(), MASS.toarray())
    state = states(SIZE)
    expected = vectors @ (function(0.05 * eigenvalues)[:, None] * (vectors.T @ MASS @ state))
    np.testing.assert_allclose(
        linear.apply(linear.factor(function, 0.05), state), expected, atol=1e-10
    )


@pytest.mark.parametrize("name", ["a wave", "Schrödinger", "a system with advection"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_each_field_is_accurate_in_its_own_unit(name, unit):
    linear, _ = operator(name, unit)
    state, units = states(2 * SIZE), np.repeat([1, unit], SIZE)[:, None]
    expected = scipy.linalg.expm(-0.02 * operator(name)[1]) @ state
    ours = linear.apply(linear.factor(exponential, 0.02), units * state) / units
    assert abs(ours - expected).max() < 1e-9 * abs(state).max()


def test_a_path_does_not_depend_on_the_others_or_on_earlier_steps():
    state, (linear, _), (other, _) = states(SIZE), operator("advection"), operator("advection")
    alone = linear.apply(linear.factor(exponential, 0.01), state)[:, 0]
    other.apply(other.factor(phi_1, 0.012), state)
    state[:, 1:] *= [1e200, np.nan]
    np.testing.assert_array_equal(other.apply(other.factor(exponential, 0.01), state)[:, 0], alone)


@pytest.mark.parametrize(
    "function", [lambda z: np.exp(-abs(z - 3)), lambda z: 1.0 * (z < 50), lambda z: np.exp(1j * z)]
)
def test_a_function_that_no_series_follows_is_refused(function):
    linear, _ = operator("heat")
    with refused("integrator", "not-approximable", "smooth"):
        linear.apply(linear.factor(function, 0.1), states(SIZE))


def test_a_formula_with_a_kink_is_refused_before_any_step(monkeypatch):
    monkeypatch.delattr("spde_core.scheme.stepper.steps")
    formulas = {"propagator": "max(1 - z, 0)", "drift_factor": 1, "noise_factor": 1}
    with refused("integrator", "not-approximable", "0.25"):
        simulate(
            Equation(noise=0), Discretisation(6000, 4, spatial="elements", integrator=formulas)
        )


@pytest.mark.parametrize("name", ["growing modes", "advection", "a wave"])
def test_a_region_that_misses_a_part_of_a_is_not_trusted(name, monkeypatch):
    monkeypatch.setattr(series, "enclosures", lambda *_: [np.array([0, 1e5], dtype=complex)])
    linear, generator = operator(name)
    with refused("integrator", "not-approximable"):
        linear.apply(linear.factor(exponential, 0.1), states(len(generator)))


def test_uneven_steps_share_few_factorisations(sparse):
    grid = {"kind": "graded", "c_disc": 4}
    scheme = Discretisation(40, 30, L=2, spatial="elements", integrator="etd", grid=grid)
    problem = Problem(Equation(drift="1 - u", noise="cos(u)", covariance=1), scheme)
    list(seeded_steps(problem, np.random.SeedSequence(1), 8)[0])
    assert len(problem.linear._solvers) <= 5


def replay_misfit(integrator):
    scheme = Discretisation(40, 3, L=2, spatial="elements", integrator=integrator)
    problem = Problem(Equation(drift="1 - u", noise="cos(u)", covariance=1, end_time=0.1), scheme)
    seed = np.random.SeedSequence(1)
    replay = seeded_replay(problem, seed, 8)
    for step in seeded_steps(problem, seed, 8)[0]:
        replay.see(step)
    return replay.misfit


@pytest.mark.parametrize("integrator", ["etd", "heun"])
@pytest.mark.parametrize(
    "fault", [faults.series_cut_short, faults.series_of_another_length, faults.series_too_large]
)
def test_the_replay_catches_a_wrong_series(integrator, fault, sparse, monkeypatch):
    assert replay_misfit(integrator) < TOLERANCE / 100
    fault(monkeypatch)
    assert replay_misfit(integrator) > TOLERANCE


def test_the_memory_of_a_series_is_counted():
    equation = Equation(domain="square", covariance=1)
    implicit, exponential = (
        batch_bytes(
            Problem(equation, Discretisation(80, 4, L=1, spatial="elements", integrator=name))
        )
        for name in ("implicit-euler", "etd")
    )
    assert implicit + 8 * 128 * 79**2 < exponential < 1.5 * implicit


class Cox(Integrator):
    """The exponential Runge–Kutta scheme of two stages, with φ₁ and φ₂ as a user writes them."""

    def step(self, step):
        first = step.apply(lambda z: np.exp(-z), step.coefficients + step.kick)
        first = first + step.apply(lambda z: (1 - np.exp(-z)) / z, step.dt * step.drift)
        difference = step.at(first, step.t + step.dt).drift - step.drift
        return first + step.apply(lambda z: (np.exp(-z) - 1 + z) / z**2, step.dt * difference)


def test_a_users_phi_functions_are_exact_for_a_drift_that_is_linear_in_t():
    """On equal cells, a sine at the nodes is an eigenvector."""
    J, c = 6000, np.cos(np.pi / 6000)
    rate = 12 * J**2 * np.sin(np.pi / (2 * J)) ** 2 / (2 + c)
    equation = Equation(noise=0, drift="t*sin(pi*x)", end_time=0.3)
    scheme = Discretisation(J, 2, L=1, spatial="elements", integrator=Cox())
    run = simulate(equation, scheme, keep="final", terms=False)
    height = (np.exp(-0.3 * rate) - 1 + 0.3 * rate) / (rate * np.pi**2)
    expected = height * np.sin(np.pi * run["node_x"])
    np.testing.assert_allclose(run["coefficients"].values.ravel(), expected, atol=1e-9)
