"""A note names a remedy only if the run has evidence for it."""

import numpy as np
import pytest

from spde_core import Integrator
from tests.helpers import codes, convergence, noted, results

WHITE = {"covariance": 1}
QUIET = {"covariance": 1, "noise": 0, "diffusivity": 0.1, "initial": "sin(pi*x)"}
SAMPLED = {"method": "monte-carlo"}


def fit(equation, error="final", paths=128, **section):
    errors, orders = convergence({"paths": paths, "equation": equation, "convergence": section})
    return orders.xs((error, errors["refined"][0]), level=[1, 2]).iloc[0]


@pytest.mark.parametrize(
    "section",
    [
        {},
        {"spatial": "elements"},
        {"spatial": "differences", "J": [7, 15], "integrator": "crank-nicolson", "n": 4},
        {"integrator": "bdf2"},
        {"schedule": "dyadic"},
    ],
)
def test_a_long_step_that_damps_the_refined_modes_is_noted(section):
    assert noted(fit(WHITE, **SAMPLED | {"J": [8, 16], "n": 16} | section).notes, "damping-step")


def test_the_evidence_of_damping_is_the_closed_form():
    """A stiff mode has the variance 1/(λ²·Δt), so half the steps take 1 − 1/√2 of the error."""
    notes = fit(WHITE, J=[16, 32], n=16, **SAMPLED).notes
    assert int(notes.split("falls by ")[1][:2]) == pytest.approx(29.3, abs=2)


@pytest.mark.parametrize(
    ("equation", "section"),
    [
        (WHITE | {"diffusivity": 0.001}, {"J": [4, 8], "n": 64}),
        (WHITE, {"J": [8, 16], "n": 4, "integrator": "accelerated"}),
        (QUIET | {"drift": "x"}, {"J": [4, 8], "n": 16}),
    ],
)
def test_a_step_that_leaves_the_modes_alone_is_not(equation, section):
    notes = fit(equation, **SAMPLED | section).notes
    assert {"damping-step", "step-dependent-order"}.isdisjoint(codes(notes))


@pytest.mark.parametrize(
    ("equation", "section", "has_a_solution"),
    [
        ({}, {}, False),
        ({"noise": "cos(u)", "boundary": "neumann"}, {}, False),
        ({"domain": "sphere"}, {}, False),
        ({"domain": "interval"}, {"sobolev": 0.5}, False),
        ({"domain": "interval"}, {"sobolev": 0.4}, True),
        ({}, {"sobolev": -0.5}, True),
        ({"power": 2}, {}, True),
        ({"covariance": "l**-0.1"}, {}, True),
        ({}, {"J": 4, "n": [4, 8]}, True),
    ],
)
def test_noise_without_a_solution_has_no_order(equation, section, has_a_solution):
    equation = WHITE | {"domain": "square"} | equation
    found = fit(equation, paths=16, **SAMPLED | {"J": [4, 9], "n": 4} | section)
    assert noted(found.notes, "rough-noise") != has_a_solution
    assert np.isfinite(found.order) == has_a_solution


def test_references_that_part_are_not_to_be_refined():
    notes = fit(WHITE | {"linear": "i*u_xx"}, J=[4, 8], n=4, integrator="etd").notes
    assert noted(notes, "coarse-reference", r"no solution in this norm\.$")


def test_a_single_step_is_not_passed_in_silence():
    assert noted(fit(WHITE, J=[4, 8], n=1, **SAMPLED).notes, "single-step")


def test_the_error_of_differences_is_not_blamed_on_the_step():
    section = {"spatial": "differences", "paths": 0}
    in_space = fit(QUIET, J=[3, 7], n=32, integrator="crank-nicolson", **section)
    assert (in_space.order, in_space.notes) == (
        pytest.approx(np.log(4) / np.log(7 / 3), abs=0.05),
        "",
    )
    assert noted(fit(QUIET, J=[63, 127], n=16, **section).notes, "error-floor", "from `n`")
    assert noted(fit(QUIET, J=3, n=[128, 256], **section).notes, "error-floor", "from `J`,")


def test_a_reference_with_a_worse_integrator_is_named():
    weak_noise = QUIET | {"noise": "1e-4*u", "covariance": "l**-2"}
    section = {"J": 2, "n": [4, 8], "integrator": "exponential-euler"}
    assert noted(fit(weak_noise, **section).notes, "coarse-reference", "`reference.integrator`")
    better = fit(weak_noise, **section, reference={"integrator": "exponential-euler"})
    assert "reference.integrator" not in better.notes


def test_an_unstable_linear_part_is_not_blamed_on_the_drift():
    section = {"J": 16, "n": [4, 8], "integrator": "explicit-euler"}
    notes = fit(WHITE, paths=0, **section).notes
    assert noted(notes, "unstable-resolution", r"n = 4, 8\. Raise `n`\.$")


def test_an_unstable_reference_names_its_own_key():
    notes = fit(QUIET | {"drift": "-100*u"}, J=1, n=[4, 8], reference={"n": 16}).notes
    assert noted(notes, "unstable-reference", "Raise `reference.n`")


def test_more_paths_are_not_asked_for_a_weak_error_of_zero():
    section = {"J": 2, "n": [4, 8], "functional": "integral(u)"}
    notes = fit(WHITE, "weak", **section).notes
    assert codes(notes) == ["unresolved-error"]
    assert "`paths`" not in notes


def test_levels_of_the_noise_are_not_named_without_noise():
    section = {"J": 2, "n": [32, 64], "reference": {"J": 8, "n": 128}}
    assert noted(fit(QUIET | {"drift": "x"}, **section).notes, "error-floor", "from `J`,")


def statistics(equation, paths=2, **section):
    section = {"J": 1, "times": 1, "observables": "at(u, 0.5)"} | section
    return results({"paths": paths, "equation": equation, "statistics": section}).tables[
        "statistics"
    ]


def test_without_noise_only_a_sizeable_step_error_is_noted():
    coarse, fine = statistics(QUIET, n=[16, 128])["notes"]
    assert noted(coarse, "large-step-error", "Raise `n`")
    assert fine == ""


@pytest.mark.parametrize(("start", "is_noted"), [(1, True), (6, False)])
def test_without_noise_only_a_sizeable_trend_is_noted(start, is_noted):
    """The state is 1 − exp(−t), which is within 0.3% of its limit from t = 6 on."""
    equation = QUIET | {"boundary": "neumann", "drift": "1 - u", "initial": 0, "end_time": 8}
    section = {"J": 1, "n": 64, "observables": "integral(u)", "average_from": start}
    averages = results({"paths": 2, "equation": equation, "statistics": section}).tables["averages"]
    assert noted(averages["notes"][0], "unsettled-average") == is_noted


@pytest.mark.parametrize(
    "integrator", ["bdf2", "implicit-euler", "crank-nicolson", "midpoint", "drift-implicit"]
)
def test_the_step_error_does_not_depend_on_the_parity_of_n(integrator):
    odd, even = statistics(QUIET, n=[63, 64], integrator=integrator)["step_error"]
    assert odd == pytest.approx(even, rel=0.1)


def test_the_step_error_of_an_exact_integrator_is_zero_at_any_node():
    found = statistics(QUIET, n=8, times=[3 / 8, 1 / 2, 7 / 8, 1], integrator="etd")
    assert found["step_error"].max() < 1e-14


@pytest.mark.parametrize("more_steps", [0, 2], ids=["one-grid", "two-grids"])
def test_the_step_error_of_stiff_modes_at_an_odd_n(more_steps):
    """They recall the last step alone, so they have the stationary variance of its length."""
    schedule = f"n + {more_steps}*(l > 7)"
    row = statistics(WHITE, 512, J=8, n=15, observables="norm**2", schedule=schedule).iloc[0]
    if more_steps:
        even = statistics(WHITE, 512, J=8, n=16, observables="norm**2", schedule=schedule).iloc[0]
        expected, doubt = even["step_error"], np.hypot(row["step_error_se"], even["step_error_se"])
    else:
        rates = (np.pi * np.arange(1, 9)) ** 2
        fine, halved = ((1 / (rates * (2 + rates * k / 15))).sum() for k in (1, 2))
        expected, doubt = fine - halved, row["step_error_se"]
    assert row["step_error"] == pytest.approx(expected, abs=4 * doubt)
    assert 4 * doubt < expected


def test_a_users_two_step_method_restarts_at_the_short_step():
    class AdamsBashforth(Integrator):
        needs_equal_steps = True

        def step(self, step):
            earlier, step.memory["f"] = step.memory.get("f"), step.f
            if earlier is None:  # Heun's method starts it
                earlier = 2 * step.f - step.at(u=step.u + step.dt * step.f).f
            return step.coefficients + step.dt * step.project(3 * step.f - earlier) / 2

    equation = QUIET | {"drift": "-u"}
    odd, even = statistics(equation, n=[63, 64], integrator=[AdamsBashforth()])["step_error"]
    assert odd == pytest.approx(even, rel=0.05)
