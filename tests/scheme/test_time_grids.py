from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spde_core import Discretisation, Equation, exact_regularity, field, simulate
from tests.helpers import merged_times, refused

DECAYING = Equation(covariance="l**-2")


@pytest.mark.parametrize(
    ("schedule", "steps"),
    [
        ("uniform", [60] * 7),
        ("Optimal", [60, 30, 20, 15, 12, 10, 9]),
        ("dyadic", [64, 32, 32, 16, 16, 16, 16]),
        ("n//l + l%2", [61, 30, 21, 15, 13, 10, 9]),
        ("n*q", [60, 15, 7, 4, 3, 2, 2]),
        ("0.1*3*n/l", [18, 9, 6, 5, 4, 3, 3]),
        ([7, 6, 5, 4, 3, 2, 1], [7, 6, 5, 4, 3, 2, 1]),
    ],
)
def test_schedules(schedule, steps):
    assert Discretisation.from_schedule(DECAYING, schedule, J=2, L=7, n=60).steps.tolist() == steps


def test_optimal_is_not_tipped_over_by_rounding():
    for n in (49, 360, 5040):
        steps = Discretisation.from_schedule(DECAYING, "optimal", J=1, L=400, n=n).steps
        assert steps.tolist() == [-(-n // level) for level in range(1, 401)]


def test_a_silent_level_takes_one_step():
    for q, steps in (([1, 0], [8, 1]), ([0, 0], [1, 1])):
        scheme = Discretisation.from_schedule(Equation(covariance=q), "dyadic", J=1, L=2, n=8)
        assert scheme.steps.tolist() == steps


@given(st.lists(st.integers(1, 300), min_size=1, max_size=8), st.sampled_from([1.0, 0.1, 7.0]))
def test_equal_nodes_merge_and_none_is_lost(steps, end_time):
    exact = sorted({Fraction(i, n) for n in steps for i in range(n + 1)})
    spellings = [
        lambda n: np.linspace(0, end_time, n + 1),
        lambda n: np.arange(n + 1) * (end_time / n),
    ]
    typed = [spellings[index % 2](n) for index, n in enumerate(steps)]
    for scheme in (Discretisation(1, steps), Discretisation(1, nodes=typed)):
        timeline = merged_times(scheme, end_time)
        np.testing.assert_allclose(timeline.times, end_time * np.array(exact, float), rtol=1e-15)
        assert timeline.c_disc == 1


def test_graded_steps_grow_geometrically():
    timeline = merged_times(Discretisation(1, [3], grid={"kind": "graded", "c_disc": 4}))
    np.testing.assert_allclose(timeline.times, [0, 1 / 7, 3 / 7, 1])
    assert timeline.c_disc == 4


def test_jittered_steps_are_seeded_and_bounded():
    def timeline(seed):
        grid = {"kind": "jittered", "c_disc": 3, "seed": seed}
        return merged_times(Discretisation(1, [50, 50], grid=grid))

    lengths = np.diff(timeline(1).times)
    assert len(lengths) == 50
    assert 2 < timeline(1).c_disc == pytest.approx(lengths.max() / lengths.min())
    assert timeline(1).c_disc <= 3
    assert (timeline(1).times == timeline(1).times).all()
    assert (timeline(1).times != timeline(2).times).any()


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"J": 0, "steps": [1]}, ("J", "not-a-count", "0 is not allowed")),
        ({"J": 10**9, "steps": [1]}, ("J", "past-limit", " past the limit")),
        ({"J": 1}, ("steps", "missing")),
        ({"J": 1, "steps": [2.5]}, ("steps", "not-a-count", "2.5")),
        ({"J": 1, "steps": [[0, 1], [0, 0.5, 1]]}, ("steps", "not-a-count")),
        ({"J": 1, "steps": [4_000_000, 3_999_999]}, ("steps", "past-limit", " past the limit")),
        (
            {"J": 1, "nodes": [[0, 0.6, 0.4, 1]]},
            ("nodes", "not-increasing", "level 1 is out of order"),
        ),
        ({"J": 1, "nodes": [[0.1, 1]]}, ("nodes", "bad-start", " starts at 0")),
        ({"J": 1, "nodes": [[0, 1], [0, 0.9]]}, ("nodes", "bad-end", "level 2 ends at 0.9")),
        ({"J": 1, "nodes": [[0, 0.5, 0.5 + 1e-16, 1]]}, ("nodes", "too-close")),
        ({"J": 1, "steps": [2], "grid": "graded"}, ("grid", "missing", "c_disc is missing")),
        (
            {"J": 1, "steps": [2], "grid": {"kind": "graded", "c_disc": 0.5}},
            ("grid.c_disc", "out-of-range"),
        ),
    ],
)
def test_refusals(keys, refusal):
    with refused(*refusal):
        simulate(DECAYING, Discretisation(**keys))


@pytest.mark.parametrize(
    ("end_time", "steps"), [(10, 100), (3, 30), (0.3, 3), (0.7, 70), (1.1, 11)]
)
def test_nodes_are_the_round_values(end_time, steps):
    equation = Equation(covariance=1, end_time=end_time, length=end_time)
    run = simulate(equation, Discretisation(1, [steps]))
    typed = [float(f"{i * end_time / steps:.6f}") for i in range(steps + 1)]
    assert run["time"].values.tolist() == typed
    assert field(equation, run, points=steps + 1)["x"].values.tolist() == typed


def test_a_switch_at_a_node_is_on():
    equation = Equation(covariance=[1], noise="t >= 0.9", end_time=3)
    assert exact_regularity(equation, Discretisation(1, [10])).rhs == pytest.approx(2.1)


def test_summed_steps():
    summed = np.r_[0, np.cumsum([1 / 3000] * 3000)]
    timeline = merged_times(Discretisation(1, nodes=[summed, [0, 0.5, 1]]))
    assert (timeline.steps, timeline.c_disc) == (3000, 1)
