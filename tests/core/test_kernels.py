import pickle
import subprocess
import sys

import numpy as np
import pytest

from spde_core import Discretisation, Equation, kernels, simulate
from spde_core.kernels import compiled, plain
from spde_core.kernels.lines import Line
from spde_core.kernels.passage import Passage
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
def test_draws_one_at_a_time_continue_the_stream(module, add):
    """Among them are those that begin past a layer's edge, as an array's last."""
    fill, draws = module.normal_source(np.random.SeedSequence(5)), np.full((5000, 1), 20.0)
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
@pytest.mark.parametrize("nodes", [8, 16, 32, 64, 256, 1024, 2048])
@pytest.mark.parametrize("sine", [True, False])
def test_midpoint_transform(module, nodes, sine):
    waves = np.arange(1, nodes // 2 + 1)[::3] if sine else np.arange(nodes + 1)
    angles = np.outer((np.arange(nodes) + 0.5) * np.pi / nodes, waves)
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
