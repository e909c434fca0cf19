import gc
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spde_core import Discretisation, Equation, kernels, simulate
from spde_core.kernels import fastest, nufft
from spde_core.kernels.compiled import fft, pointwise
from spde_core.kernels.compiled.axis_transforms import SINES, WAVES, AxisTransform, OneWay
from spde_core.kernels.compiled.codegen.formulas import FACTOR, Given, Operation
from spde_core.kernels.compiled.pseudospectral import Constants, Pseudospectral
from spde_core.kernels.normal_draws import normal_source
from spde_core.kernels.nufft import Waves
from spde_core.kernels.transforms import ProductTransform, WaveTransform
from tests.helpers import HEAT, NONLINEAR

EITHER = [lambda kernel: kernel, fastest]


def test_compiled_draws_are_those_of_numpy():
    fill, draws = fastest(normal_source)(np.random.SeedSequence(5)), np.empty((2, 1_000_000))
    fill(draws[0], 2.0)
    fill(draws[1], 2.0)
    expected = 2 * np.random.Generator(np.random.SFC64(5)).standard_normal(draws.shape)
    assert abs(expected).max() > 2 * 4.5, "the tail's own algorithm must be reached"
    np.testing.assert_allclose(draws, expected, rtol=1e-15)


@pytest.mark.parametrize("chosen", EITHER, ids=["numpy", "compiled"])
@pytest.mark.parametrize("add", [False, True])
@pytest.mark.parametrize("count", [1, 4, 5, 11])
def test_a_few_draws_at_a_time_continue_the_stream(chosen, add, count):
    """Among them are those that begin past a layer's edge, as an array's last."""
    fill, draws = chosen(normal_source)(np.random.SeedSequence(5)), np.full((5000, count), 20.0)
    for draw in draws:
        fill(draw, 1.0, add)
    expected = 20 * add + np.random.Generator(np.random.SFC64(5)).standard_normal(draws.shape)
    np.testing.assert_allclose(draws, expected, rtol=1e-15)


@pytest.mark.parametrize(("source", "factor"), [((3, 8), (4, 8)), ((4, 8), (4, 16)), ((4, 7),) * 2])
def test_a_product_refuses_arrays_that_it_would_read_beyond(source, factor):
    line = AxisTransform.of_values(np.arange(4))
    product = Pseudospectral(line, line, line)
    assert (product(np.full((4, 8), 2.0), factor=np.full((4, 8), 3.0))[0] == 6).all()
    with pytest.raises(ValueError, match="do not fit"):
        product(np.ones(source), factor=np.ones(factor))


def transform_and_matrix(kind, nodes, modes):
    """The matrix (node, mode) is that of both the synthesis and the analysis."""
    order, waves = fft.node_order(nodes), np.arange(1, modes + 1)
    if kind == "values":
        return AxisTransform.of_values(order), np.eye(nodes)
    angles = np.outer((np.arange(nodes) + 0.5) * np.pi / nodes, waves)
    matrix = 0.1 * (np.cos(angles) if kind == "cosines" else np.sin(angles))
    if kind == "matrix":
        return AxisTransform.of_matrices(matrix, matrix.T, order), matrix
    if kind == "sampled":
        angles = np.sqrt(np.arange(nodes)) / 3
        given = WaveTransform(Waves(waves, np.full(modes, 0.1 + 0j)), angles, np.ones(nodes))
        circle = nufft.through_a_window(given.waves, angles)
        return AxisTransform._sampled(circle, given, order), 0.1 * np.cos(np.outer(angles, waves))
    return by_fft(nodes, waves, kind == "sines", 0.1, 1.0), matrix


def by_fft(nodes, waves, sine, height, weight):
    functions = Waves(waves, np.full(len(waves), -1j * height if sine else height + 0j))
    both = fft.tables(nodes, np.pi / (2 * nodes), functions, np.full(len(waves), weight))
    halves = (OneWay(SINES if sine else WAVES, len(waves), *own) for own in both)
    return AxisTransform(fft.node_order(nodes), *halves)


KINDS = st.sampled_from(["sines", "cosines", "matrix", "values", "sampled"])


@given(
    kinds=st.tuples(KINDS, KINDS, KINDS),
    modes=st.tuples(*[st.sampled_from([3, 8])] * 3),
    nodes=st.sampled_from([8, 16, 64, 256]),
    function=st.sampled_from(["square", "sin"]),
)
def test_a_product_between_any_transforms(kinds, modes, nodes, function):
    (source, S), (target, T), (factor, F) = map(transform_and_matrix, kinds, [nodes] * 3, modes)
    generator = np.random.default_rng(1)
    x, w = (generator.normal(size=(matrix.shape[1], 24)) for matrix in (S, F))
    shifts = generator.normal(size=(nodes, 1))
    program = Operation(function, (Operation("Add", ("u", Given(True, 0))),))
    constants = Constants(np.empty(0), shifts[source.order][None])
    g = getattr(np, function)(S @ x + shifts)

    at_once = Pseudospectral(source, target, factor, program)(x, constants, w.copy())[0]
    of_g, kept = Pseudospectral(source, target, None, program, keeps=True)(x, constants)
    later = Pseudospectral(AxisTransform.of_kept(source.order), target, factor)(
        kept, factor=w.copy()
    )[0]
    summed = Operation("Add", (program, FACTOR))
    within = Pseudospectral(source, target, factor, summed)(x, constants, w.copy())[0]
    np.testing.assert_allclose(of_g, T.T @ g, atol=1e-11)
    np.testing.assert_allclose([at_once, later], [T.T @ (g * (F @ w))] * 2, atol=1e-11)
    np.testing.assert_allclose(within, T.T @ (g + F @ w), atol=1e-11)


@pytest.mark.parametrize("nodes", [1, 3, 4])
def test_a_formula_is_applied_once_at_any_number_of_nodes(nodes):
    line, u = AxisTransform.of_values(np.arange(nodes)), np.arange(16.0 * nodes).reshape(nodes, 16)
    assert (Pseudospectral(line, line, program=Operation("square", ("u",)))(u)[0] == u**2).all()


def test_a_product_outlives_the_cache_of_its_routines():
    """As it must where two threads compile the same one, and the cache keeps the other's."""
    line, x = by_fft(32, np.arange(1, 9), True, 2**0.5, 1 / 32), np.eye(8)
    there_and_back = Pseudospectral(line, line)
    there_and_back(x)
    for routines in (fft.synthesis, fft.analysis, pointwise.routine):
        routines.cache_clear()
    gc.collect()
    np.testing.assert_allclose(there_and_back(x)[0], x, atol=1e-14)


def test_a_product_works_in_a_process_where_its_routines_have_other_addresses():
    line = by_fft(32, np.arange(1, 9), True, 2**0.5, 1 / 32)
    script = """
import pickle, sys, numpy as np
coefficients = np.arange(64.0).reshape(8, 8)
np.testing.assert_allclose(pickle.load(sys.stdin.buffer)(coefficients)[0], coefficients, atol=1e-12)
"""
    there_and_back = Pseudospectral(line, line)
    there_and_back(np.ones((8, 8)))
    subprocess.run([sys.executable, "-c", script], input=pickle.dumps(there_and_back), check=True)


def waves_and_matrix(kind, modes, angles):
    index = np.arange(modes)
    numbers = {"sines": index + 1, "cosines": index, "both": (index + 1) // 2}[kind]
    is_sine = {"sines": index >= 0, "cosines": index < 0, "both": index % 2 == 1}[kind]
    phases = np.outer(angles, numbers)
    matrix = 0.7 * np.where(is_sine, np.sin(phases), np.cos(phases))
    return Waves(numbers, np.where(is_sine, -0.7j, 0.7)), matrix


SHARES_OF_A_SIDE = {
    "midpoints": lambda n: (np.arange(n) + 0.5) / n,
    "inner points": lambda n: np.arange(1, n) / n,
    "with the ends": lambda n: np.linspace(0, 1, n + 1),
    "any": lambda n: np.random.default_rng(n).random(n + 3),
}


@pytest.mark.parametrize("chosen", EITHER, ids=["numpy", "compiled"])
@pytest.mark.parametrize("kind", ["sines", "cosines", "both"])
@pytest.mark.parametrize("nodes", SHARES_OF_A_SIDE)
def test_waves_at_any_nodes(chosen, kind, nodes):
    """More modes than nodes alias, as the levels past a grid's own do."""
    generator = np.random.default_rng(1)
    for count, modes in [(8, 5), (16, 33), (64, 140), (128, 64), (300, 150), (4096, 200)]:
        angles = SHARES_OF_A_SIDE[nodes](count) * np.pi * (2 if kind == "both" else 1)
        waves, matrix = waves_and_matrix(kind, modes, angles)
        weights = generator.random(len(angles)) if nodes == "any" else np.full(len(angles), 0.3)
        norms = 1 + generator.random(modes)
        transform = chosen(WaveTransform)(waves, angles, weights, norms)
        c, v = generator.normal(size=(modes, 16)), generator.normal(size=(len(angles), 16))
        np.testing.assert_allclose(transform.synthesise(c), matrix @ c, atol=1e-11)
        expected = (matrix / norms).T @ (weights[:, None] * v)
        np.testing.assert_allclose(transform.analyse(v), expected, atol=1e-11)


@pytest.mark.parametrize("chosen", EITHER, ids=["numpy", "compiled"])
@pytest.mark.parametrize("paths", [1, 3, 16])
@pytest.mark.parametrize("sides", [((16, 13), (9, 5)), ((7, 3), (32, 14), (5, 4))], ids=str)
def test_products_of_waves(chosen, paths, sides):
    generator, axes, matrix = np.random.default_rng(1), [], np.ones((1, 1))
    for (nodes, modes), kind in zip(sides, ["sines", "cosines", "both"], strict=False):
        waves, own = waves_and_matrix(
            kind, modes, angles := (np.arange(nodes) + 0.5) * np.pi / nodes
        )
        axes.append(chosen(WaveTransform)(waves, angles, np.ones(nodes)))
        matrix = np.kron(matrix, own)
    some = generator.permutation(matrix.shape[1])[:40]
    positions, matrix = np.array(np.unravel_index(some, [m for _, m in sides])), matrix[:, some]
    positions[:, 7], matrix[:, 7] = -1, 0
    transform = chosen(ProductTransform)(axes, positions)
    c, v = generator.normal(size=(40, paths)), generator.normal(size=(len(matrix), paths))
    np.testing.assert_allclose(transform.synthesise(c), matrix @ c, atol=1e-12)
    np.testing.assert_allclose(transform.analyse(v), matrix.T @ v, atol=1e-12)


@pytest.mark.parametrize(
    ("keys", "J", "L", "schedule"),
    [
        ({"noise": "1"}, 9, 12, "optimal"),
        ({"noise": NONLINEAR}, 13, 21, "uniform"),
        ({"noise": NONLINEAR, "drift": "-u**3"}, 70, 50, "dyadic"),
        ({"noise": NONLINEAR, "domain": "square"}, 20, 20, "uniform"),
        ({"noise": "cos(u)*(1 + x*t)", "drift": "t*tanh(u) + x"}, 64, 100, "optimal"),
        (
            {"noise": "log(2 + u**2)", "drift": "exp(-u**4)", "boundary": "periodic"},
            9,
            7,
            "optimal",
        ),
        ({"noise": "cos(u)*(x < 0.4)", "boundary": "neumann"}, 200, 30, "dyadic"),
        ({"noise": "sin(u + y)", "length": [1, 2], "boundary": "neumann"}, 11, 14, "optimal"),
        ({"noise": "sin(u + z)", "domain": "sphere"}, 9, 7, "dyadic"),
    ],
)
def test_both_kernels_give_the_same_run_from_a_seed(keys, J, L, schedule):
    equation, before, runs = Equation(**HEAT, **keys), kernels.selected(), []
    scheme = Discretisation.from_schedule(equation, schedule, J=J, L=L, n=12)
    for name in ("numba", "numpy", before):
        kernels.select(name)
        runs.append(simulate(equation, scheme, paths=20, seed=2, iota=0.25))
    for name in runs[0]:
        np.testing.assert_allclose(runs[0][name], runs[1][name], rtol=1e-11, atol=1e-13)
