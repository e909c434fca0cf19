"""A layer or a peak between the nodes is integrated, or else gets a note."""

import warnings

import numpy as np
import pytest

from spde_core import Discretisation, Equation, simulate
from spde_core.spaces.meshes.cut_cells import cut
from tests.helpers import results, warned

LAYER, PEAK = "(x < 0.001)/0.001", "exp(-((x - 0.52)/1e-4)**2)/1e-4/sqrt(pi)"
"""Each has the integral 1."""


def last_row(equation, observable="integral(u)", **section):
    section = {"n": 2, "times": 1, "observables": observable} | section
    study = {"paths": 2, "equation": {"boundary": "neumann", "noise": 0} | equation}
    return results(study | {"statistics": section}).tables["statistics"].iloc[-1]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_pieces_of_a_simplex_fill_it_and_lie_on_one_side_of_each_plane(dimension):
    corners = np.eye(dimension + 1, dimension, -1)[None]
    pieces = cut(corners, [np.array([0.3, 0.301])] * dimension)
    points, weights, _ = pieces.nodes(pieces.rule())
    assert weights.sum() == pytest.approx(1 / [1, 2, 6][dimension - 1])
    assert weights @ (points[:, -1] > 0.3) == pytest.approx(0.7**dimension * weights.sum())


@pytest.mark.parametrize("feature", [LAYER, PEAK])
@pytest.mark.parametrize("key", ["drift", "initial"])
@pytest.mark.parametrize(("length", "J"), [(1, 32), ([1, 1], 6), ([1, 1, 1], 2)])
def test_elements_integrate_a_source_and_an_initial_value(feature, key, length, J):
    row = last_row({key: feature, "length": length}, spatial="elements", J=J)
    assert row["mean"] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("keys", [{"noise_modes": LAYER}, {"noise_modes": 1, "noise": PEAK}])
@pytest.mark.parametrize("spatial", ["elements", "quadratic-elements"])
def test_elements_integrate_the_noise(keys, spatial):
    """The mass gains the integral of g·φ times the increment."""
    equation, scheme = (
        Equation(boundary="neumann", diffusivity=1e9, **keys),
        Discretisation(32, [1], spatial=spatial),
    )
    run = simulate(equation, scheme, increments=[np.ones((1, 1))], terms=False)
    np.testing.assert_allclose(run["coefficients"][0, -1], 1, rtol=1e-4)


@pytest.mark.parametrize("domain", [{"length": 1}, {"domain": "l-shape"}])
def test_an_observable_has_its_small_indicator(domain):
    size = {"refinements": 2} if "domain" in domain else {"J": 32, "spatial": "elements"}
    row = last_row(domain | {"initial": 3}, "integral(u*(abs(x - 0.52) < 1e-4))", **size)
    assert row["mean"] == pytest.approx(3 * 2e-4, rel=1e-8)


def test_a_small_disc_is_not_missed():
    source = "((x - 0.52)**2 + (y - 0.3)**2 < 1e-6)/(pi*1e-6)"
    row = last_row({"domain": "square", "drift": source}, spatial="elements", J=6)
    assert row["mean"] == pytest.approx(1, rel=0.01)
    assert "`drift` is integrated" in row["notes"]


@pytest.mark.parametrize("spatial", ["differences", "lumped-elements"])
@pytest.mark.parametrize(
    ("key", "feature"), [("noise_modes", LAYER), ("drift", PEAK), ("initial", f"1 + {PEAK}")]
)
def test_a_scheme_that_samples_says_what_lies_between_its_points(spatial, key, feature):
    equation = Equation(**{"boundary": "neumann", "covariance": 1, key: feature})
    with warned("inaccurate-quadrature", f"`{key}` .*narrower"):
        simulate(equation, Discretisation(32, [2], spatial=spatial))


@pytest.mark.parametrize("spatial", ["differences", "lumped-elements", "elements"])
def test_a_plain_jump_or_wave_gets_no_note(spatial):
    equation = Equation(covariance=1, drift="(x < 0.3) + sin(9*x)", initial="abs(x - 0.4)")
    with warnings.catch_warnings(action="error"):
        run = simulate(equation, Discretisation(16, [2], spatial=spatial))
    assert run.attrs["quadrature_error"] < 1e-4


@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("diffusivity", {"diffusivity": "1 - 0.999*(abs(x - 0.52) < 1e-4)"}),
        ("boundary", {"boundary": {"top": {"flux": LAYER}}}),
        ("boundary", {"boundary": {"top": {"robin": PEAK}}}),
    ],
)
def test_a_layer_in_the_data_of_a_mesh_gets_a_note(key, keys):
    row = last_row({"domain": "square"} | keys, spatial="elements", J=4)
    assert f"`{key}` is integrated in space less accurately" in row["notes"]
    assert row["quadrature_error"] > 0.1


def test_a_jump_along_the_edges_of_the_mesh_gets_none():
    keys = {"diffusivity": "1 + 9*(x < 0.5)", "boundary": {"top": {"flux": "x > 0.25"}}}
    row = last_row({"domain": "square"} | keys, spatial="elements", J=4)
    assert row["quadrature_error"] < 1e-12


@pytest.mark.parametrize("spatial", ["spectral", "elements"])
@pytest.mark.parametrize("factor", ["(u > 305)", "(integral(u) > 305)", "where(u < 305, 0, 1)"])
def test_a_factor_in_u_hides_no_layer(spatial, factor):
    equation = {"initial": 310, "drift": f"1 + {factor}*{LAYER}"}
    row = last_row(equation, f"integral(u*(u > 305)*{LAYER})", spatial=spatial, J=16)
    assert row["mean"] == pytest.approx(312, abs=0.5)
    assert last_row(equation, spatial=spatial, J=16)["mean"] == pytest.approx(312, abs=1e-4)


def test_nor_does_it_hide_one_from_differences():
    equation = {"initial": 1000, "drift": f"1e8*exp(-18420/u)*{PEAK}"}
    assert "narrower than" in last_row(equation, spatial="differences", J=16)["notes"]


@pytest.mark.parametrize("width", [1e-2, 1e-3])
def test_elements_integrate_a_round_peak(width):
    peak = f"exp(-((x - 0.313)**2 + (y - 0.577)**2)/{width}**2)/pi/{width}**2"
    row = last_row({"domain": "square", "drift": peak}, spatial="elements", J=8)
    assert row["mean"] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("spatial", ["spectral", "elements", "differences"])
def test_a_peak_that_crosses_the_domain_quickly_gets_a_warning(spatial):
    equation = Equation(boundary="neumann", noise=0, drift="exp(-((x - 50*(t - 0.3))/0.002)**2)")
    with warned("inaccurate-quadrature", "`drift`"):
        simulate(equation, Discretisation(16, 8, spatial=spatial))


def test_a_patch_of_values_between_the_nodes_gets_a_note():
    def notes(value):
        keys = {"domain": "square", "boundary": {"left": {"value": value}}}
        return last_row(keys, spatial="elements", J=8)["notes"]

    assert "`boundary` is integrated" in notes("abs(y - 0.313) < 0.05")
    assert "`boundary`" not in notes("(y < 0.313) + sin(pi*y)")


def test_an_observable_that_cancels_is_no_error_of_the_quadrature():
    row = last_row({"initial": 310}, "(integral(u) - 310)*1000", spatial="elements", J=16)
    assert row["quadrature_error"] < 1e-4
