import gc
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spde_core import Discretisation, Equation, kernels, simulate
from spde_core.kernels import compiled, fourier, plain, pointwise
from spde_core.kernels.formulas import Given, Operation
from spde_core.kernels.lines import Line
from spde_core.kernels.passage import Constants, Passage
from tests.studies import HEAT, NONLINEAR


def test_compiled_draws_are_those_of_numpy():
    fill, draws = compiled.normal_source(np.random.SeedSequence(5)), np.empty((2, 1_000_000))
    fill(draws[0], 2.0)
    fill(draws[1], 2.0)
    expected = 2 * np.random.Generator(np.random.SFC64(5)).standard_normal(draws.shape)
    assert abs(expected).max() > 2 * 4.5, "the tail's own algorithm must be reached"
    np.testing.assert_allclose(draws, expected, rtol=1e-15)


@pytest.mark.parametrize("module", [plain, compiled])
@pytest.mark.parametrize("add", [False, True])
@pytest.mark.parametrize("count", [1, 4, 5, 11])
def test_a_few_draws_at_a_time_continue_the_stream(module, add, count):
    """Among them are those that begin past a layer's edge, as an array's last."""
    fill, draws = module.normal_source(np.random.SeedSequence(5)), np.full((5000, count), 20.0)
    for draw in draws:
        fill(draw, 1.0, add)
    expected = 20 * add + np.random.Generator(np.random.SFC64(5)).standard_normal(draws.shape)
    np.testing.assert_allclose(draws, expected, rtol=1e-15)


@pytest.mark.parametrize(("source", "factor"), [((3, 8), (4, 8)), ((4, 8), (4, 16)), ((4, 7),) * 2])
def test_a_passage_refuses_arrays_that_it_would_read_beyond(source, factor):
    line = Line.of_values(np.arange(4))
    passage = Passage(line, line, line)
    assert (passage(np.full((4, 8), 2.0), factor=np.full((4, 8), 3.0))[0] == 6).all()
    with pytest.raises(ValueError, match="do not fit"):
        passage(np.ones(source), factor=np.ones(factor))


def line_and_matrix(kind, nodes, modes):
    """The matrix (node, mode) is that of both the synthesis and the analysis."""
    order, waves = fourier.node_order(nodes), np.arange(1, modes + 1)
    if kind == "values":
        return Line.of_values(order), np.eye(nodes)
    angles = np.outer((np.arange(nodes) + 0.5) * np.pi / nodes, waves)
    matrix = 0.1 * (np.cos(angles) if kind == "cosines" else np.sin(angles))
    if kind == "matrix":
        return Line.of_matrices(matrix, matrix.T, order), matrix
    return Line.of_midpoints(nodes, waves, kind == "sines", 0.1, 1.0), matrix


KINDS = st.sampled_from(["sines", "cosines", "matrix", "values"])


@given(
    kinds=st.tuples(KINDS, KINDS, KINDS),
    modes=st.tuples(*[st.sampled_from([3, 8])] * 3),
    nodes=st.sampled_from([8, 16, 64, 256]),
    function=st.sampled_from(["square", "sin"]),
)
def test_a_passage_between_any_lines(kinds, modes, nodes, function):
    (source, S), (target, T), (factor, F) = map(line_and_matrix, kinds, [nodes] * 3, modes)
    generator = np.random.default_rng(1)
    x, w = (generator.normal(size=(matrix.shape[1], 24)) for matrix in (S, F))
    shifts = generator.normal(size=(nodes, 1))
    program = Operation(function, (Operation("Add", ("u", Given(True, 0))),))
    constants = Constants(np.empty(0), shifts[source.order][None])
    g = getattr(np, function)(S @ x + shifts)

    at_once = Passage(source, target, factor, program)(x, constants, w.copy())[0]
    of_g, kept = Passage(source, target, None, program, keeps=True)(x, constants)
    later = Passage(Line.of_kept(source.order), target, factor)(kept, factor=w.copy())[0]
    np.testing.assert_allclose(of_g, T.T @ g, atol=1e-12)
    np.testing.assert_allclose([at_once, later], [T.T @ (g * (F @ w))] * 2, atol=1e-12)


@pytest.mark.parametrize("nodes", [1, 3, 4])
def test_a_formula_is_applied_once_at_any_number_of_nodes(nodes):
    line, u = Line.of_values(np.arange(nodes)), np.arange(16.0 * nodes).reshape(nodes, 16)
    assert (Passage(line, line, program=Operation("square", ("u",)))(u)[0] == u**2).all()


def test_a_passage_outlives_the_cache_of_its_routines():
    """As it must where two threads compile the same one, and the cache keeps the other's."""
    line, x = Line.of_midpoints(32, np.arange(1, 9), True, 2**0.5, 1 / 32), np.eye(8)
    there_and_back = Passage(line, line)
    there_and_back(x)
    for routines in (fourier.synthesis, fourier.analysis, pointwise.routine):
        routines.cache_clear()
    gc.collect()
    np.testing.assert_allclose(there_and_back(x)[0], x, atol=1e-14)


def test_a_passage_works_in_a_process_where_its_routines_have_other_addresses():
    line = Line.of_midpoints(32, np.arange(1, 9), True, 2**0.5, 1 / 32)
    script = """
import pickle, sys, numpy as np
coefficients = np.arange(64.0).reshape(8, 8)
np.testing.assert_allclose(pickle.load(sys.stdin.buffer)(coefficients)[0], coefficients, atol=1e-12)
"""
    there_and_back = Passage(line, line)
    there_and_back(np.ones((8, 8)))
    subprocess.run([sys.executable, "-c", script], input=pickle.dumps(there_and_back), check=True)


@pytest.mark.parametrize("module", [plain, compiled])
@pytest.mark.parametrize("nodes", [8, 16, 32, 64, 128, 256, 1024, 2048, 4096])
@pytest.mark.parametrize("sine", [True, False])
def test_midpoint_transform(module, nodes, sine):
    waves = np.arange(1, nodes // 2 + 1)[::3] if sine else np.arange(nodes + 1)
    # Whole turns are taken off before anything is rounded.
    angles = np.outer(2 * np.arange(nodes) + 1, waves) % (4 * nodes) * np.pi / (2 * nodes)
    matrix = 0.7 * (np.sin(angles) if sine else np.cos(angles))
    transform, generator = (
        module.MidpointTransform(nodes, waves, sine, 0.7, 0.3),
        np.random.default_rng(1),
    )
    coefficients, values = (
        generator.normal(size=(len(waves), 16)),
        generator.normal(size=(nodes, 16)),
    )
    np.testing.assert_allclose(
        transform.synthesise(coefficients), matrix @ coefficients, atol=1e-11
    )
    np.testing.assert_allclose(transform.analyse(values), 0.3 * matrix.T @ values, atol=1e-11)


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


def test_draws_are_the_same_without_numbas_private_tables():
    code = """
import numba.np.random._constants as tables, numpy as np
del tables.wi_double
from spde_core.kernels import compiled
draws = np.empty(3)
compiled.normal_source(np.random.SeedSequence(5))(draws, 1.0)
print(draws.tolist())
"""
    expected = np.random.Generator(np.random.SFC64(5)).standard_normal(3).tolist()
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == f"{expected}\n"
