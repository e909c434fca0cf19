"""Every kind of study with finite elements."""

import numpy as np
import pytest
import scipy

from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests import faults
from tests.helpers import HEAT, convergence, example, noted, ratios, refused, results, verdicts

P2 = {"kind": "elements", "degree": 2}
SMOOTH = {"covariance": [1, 0.5], "noise": "sin(u)", "initial": "sin(pi*x)", "end_time": 0.1}


@pytest.mark.parametrize("noise", ["1 + x/2", "cos(u)"])
def test_a_sweep_confirms_the_bound(noise, either_form):
    equation = {
        "domain": "l-shape",
        "diffusivity": "(2 + y)/9",
        "covariance": "l**-3",
        "noise": noise,
    }
    sweep = {"refinements": 2, "L": 6, "n": 5, "schedule": "optimal", "iota": [0, 0.5]}
    table = ratios({"paths": 1000, "equation": equation, "sweep": sweep})
    assert verdicts(table) == {"holds"}
    assert table.loc[0, ["refinements", "unknowns"]].tolist() == [2, 33]
    assert table["h"][0] == pytest.approx(2**0.5 / 4)
    assert table["quadrature_error"].max() < 1e-4
    has_lemma = table["max_weight"].notna().all()
    assert has_lemma != noted(table["notes"][0], "no-lemma")
    assert table["ratio_exact"].notna().all() == (has_lemma and "u" not in noise)


def test_the_budget_holds_with_boundary_data_and_other_integrators(either_form):
    boundary = {"left": {"value": 1}, "right": {"robin": 2, "flux": 1}}
    equation = HEAT | {"boundary": boundary, "noise": "1 + u/4", "damping": 1}
    integrators = ["drift-implicit", "crank-nicolson"]
    sweep = {"J": 6, "n": 6, "schedule": "optimal", "spatial": P2, "integrator": integrators}
    table = ratios({"paths": 1000, "equation": equation, "sweep": sweep})
    assert set(table[["budget_verdict", "replay_verdict"]].values.flat) == {"holds"}
    assert set(table["corollary_verdict"]) == {"not applicable"}


def test_the_replay_sees_a_fault_in_the_sparse_solver(sparse, monkeypatch):
    faults.wrong_sparse_solves(monkeypatch)
    sweep = {"J": 7, "n": 4, "spatial": "elements"}
    assert ratios({"paths": 8, "equation": HEAT, "sweep": sweep})["replay_verdict"][0] == "violated"


def test_an_unstable_drift_is_noticed(either_form):
    equation = HEAT | {"drift": "-40*u", "initial": 1e-3}
    table = ratios(
        {"paths": 8, "equation": equation, "sweep": {"J": 6, "n": [8, 64], "spatial": "elements"}}
    )
    assert [noted(cell, "unstable-drift") for cell in table["notes"]] == [True, False]


@pytest.mark.parametrize(
    ("section", "refusal"),
    [
        (
            {"sweep": {"refinements": 2, "n": 2, "iota": 0.25}},
            ("sweep.iota", "too-many-eigenpairs", "0.25 needs.*Use 0 or 0.5"),
        ),
        ({"paths": 0, "sweep": {"refinements": 2, "n": 2}}, ("paths", "too-many-eigenpairs")),
        ({"sweep": {"J": 4, "n": 2}}, ("sweep.J", "needs-refinements")),
        (
            {"sweep": {"refinements": 1.5, "n": 2}},
            ("sweep.refinements", "not-a-count", "1.5 is not allowed"),
        ),
        (
            {"sweep": {"refinements": 2, "n": 2, "spatial": "spectral"}},
            ("sweep.spatial", "needs-a-mesh"),
        ),
        (
            {"convergence": {"refinements": [1, 2], "n": 2, "sobolev": -1}},
            ("convergence.sobolev", "too-many-eigenpairs", "the order -1"),
        ),
        (
            {"convergence": {"refinements": [1, 2], "n": 2, "reference": {"J": 8}}},
            ("convergence.reference.J", "needs-refinements"),
        ),
        (
            {"convergence": {"refinements": [1, 2], "n": 2, "reference": {"refinements": 2}}},
            ("convergence.reference.refinements", "too-coarse", "2 equals"),
        ),
        (
            {"convergence": {"cost": [100, 1000]}},
            ("convergence.cost", "wrong-space", "it chooses among spectral"),
        ),
        (
            {
                "convergence": {
                    "refinements": [1, 2],
                    "n": 2,
                    "functional": "integral(laplacian(u))",
                }
            },
            ("convergence.functional", "derivative-not-in-space"),
        ),
        (
            {"expectation": {"tolerance": 0.1, "J": "4*2**level"}},
            ("expectation.J", "needs-refinements"),
        ),
    ],
)
def test_refusals_before_any_work(section, refusal, sparse):
    with refused(*refusal):
        Expansion(validate_study({"equation": {"domain": "disc", "covariance": 1}} | section))


@pytest.mark.parametrize(
    ("spatial", "sobolev", "order"),
    [("elements", 0, 2), ("elements", 1, 1), (P2, 0, 3), (P2, 1, 2)],
)
def test_the_orders_for_a_smooth_solution(spatial, sobolev, order):
    section = {
        "J": [8, 16, 32],
        "n": 8,
        "spatial": spatial,
        "sobolev": sobolev,
        "reference": {"J": 256},
    }
    errors, orders = convergence({"paths": 24, "equation": SMOOTH, "convergence": section})
    assert orders.loc[("uniform", "final", "h"), "order"] == pytest.approx(order, abs=0.06)
    assert verdicts(errors) == {"holds"}


@pytest.mark.parametrize("sobolev", [0, 1])
def test_the_errors_are_the_distances_to_the_closed_form(sobolev):
    """One implicit step takes sin πx to a multiple of itself, on the mesh and off it."""
    equation = {"covariance": 0, "initial": "sin(pi*x)", "end_time": 0.1}
    section = {
        "J": [4, 8],
        "n": 1,
        "spatial": "elements",
        "sobolev": sobolev,
        "reference": {"J": 2048},
    }
    errors, _ = convergence({"paths": 2, "equation": equation, "convergence": section | {"L": 1}})
    h = 1 / np.array([4, 8])
    mass, sinc = (2 + np.cos(np.pi * h)) / 3, np.sinc(h / 2) ** 2
    ours, true = sinc / (mass + 0.1 * np.pi**2 * sinc), 1 / (1 + 0.1 * np.pi**2)
    own = sinc if sobolev else mass
    squares = np.pi ** (2 * sobolev) * (true**2 - 2 * true * ours * sinc + ours**2 * own) / 2
    np.testing.assert_allclose(errors["final"], np.sqrt(squares), rtol=1e-4)


def test_the_corner_of_the_l_shape_lowers_the_order():
    """To 2/3 in H¹, where the disc keeps the order 1 and quadratic elements gain nothing."""
    found = {}
    for domain, spatial, first in (("l-shape", P2, 2), ("disc", "elements", 3)):
        equation = {"domain": domain, "covariance": [0], "drift": 1, "end_time": 100}
        section = {"refinements": [first, first + 1], "n": 1, "spatial": spatial, "sobolev": 1}
        errors, orders = convergence({"paths": 2, "equation": equation, "convergence": section})
        found[domain] = orders.loc[("uniform", "final", "h")]
        assert errors["reference_refinements"].tolist() == [first + 3] * 2
        assert verdicts(errors) == {"holds"}
    assert found["l-shape"]["order"] - found["l-shape"]["reference_bias"] == pytest.approx(
        2 / 3, abs=0.12
    )
    assert found["disc"]["order"] - found["disc"]["reference_bias"] == pytest.approx(1, abs=0.06)


def test_a_wave_converges_in_its_own_norms():
    equation = example("wave")["equation"]
    section = {
        "J": [4, 8],
        "n": "4*J",
        "spatial": ["elements", "lumped-elements"],
        "integrator": "etd",
    }
    section |= {"sobolev": {"u": 0, "v": -1}, "errors": "pathwise_max"}
    errors = results({"paths": 48, "equation": equation, "convergence": section}).tables[
        "convergence"
    ]
    assert verdicts(errors) == {"holds"}
    for name, gain in (("final", 1.7), ("pathwise_max", 1.3)):  # the latter has the rough v too
        assert (errors[name][::2].values > gain * errors[name][1::2].values).all()


def test_an_expectation_refines_the_mesh():
    """With one level, W is a Brownian motion in every point, and E∫u² has a Bessel series."""
    equation = {"domain": "disc", "noise_modes": ["1"], "end_time": 0.25}
    found = results({"equation": equation, "expectation": {"tolerance": 0.006}}).tables
    squares = scipy.special.jn_zeros(0, 200) ** 2
    exact = (4 * np.pi / squares * -np.expm1(-2 * squares * 0.25) / (2 * squares)).sum()
    (row,) = found["expectation"].itertuples()
    assert abs(row.value - exact) < 3 * row.value_se + row.bias < 0.025
    assert np.diff(found["levels"]["refinements"]).tolist() == [1] * (row.levels - 1)
    assert verdicts(found["levels"]) == {"holds"}
