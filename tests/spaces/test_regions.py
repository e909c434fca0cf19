"""region(name), which is 1 within a group of a mesh's cells."""

import pickle

import meshio
import numpy as np
import pytest

from spde_core import Discretisation, Equation, simulate
from spde_core.report.typesetting import typeset
from tests.helpers import ROOT, refused, results

MESHES = ROOT / "tests/data/meshes"
WALLS = {"cold": {"value": 0}, "hot": {"value": 1}}


def two_layers(path, tags=(1, 2)):
    """Write (0, 2) × (0, 1), with the groups `steel` and `t` on the two sides of x = 1."""
    points = [[x, y, 0] for x in (0, 1, 2) for y in (0, 1)]
    cells = [("triangle", [[0, 2, 3], [0, 3, 1], [2, 4, 5], [2, 5, 3]]), ("line", [[0, 1], [4, 5]])]
    groups = [np.repeat(tags, 2), [1, 2]]
    names = {"steel": [1, 2], "t": [2, 2], "cold": [1, 1], "hot": [2, 1]}
    data = {"gmsh:physical": groups, "gmsh:geometrical": groups}
    mesh = meshio.Mesh(np.array(points, float), cells, cell_data=data, field_data=names)
    mesh.write(path, "gmsh22", binary=False)
    return path


@pytest.fixture
def mesh(tmp_path):
    return two_layers(tmp_path / "layers.msh")


def final(equation, steps=2, spatial="elements", **options):
    scheme = Discretisation(refinements=2, steps=steps, L=3, spatial=spatial, **options)
    return simulate(equation, scheme, paths=8, seed=1, keep="final", terms=False).isel(time=0)


@pytest.mark.parametrize("spatial", ["elements", "quadratic-elements", "lumped-elements"])
def test_two_materials_in_series_have_their_steady_state(mesh, spatial, recwarn):
    keys = {"mesh": mesh, "boundary": WALLS, "noise": 0, "end_time": 1e9}
    run = final(Equation(diffusivity="1 + 9*region(steel)", **keys), spatial=spatial)
    x = run["node_x"].values
    exact = np.where(x < 1, x / 11, (10 * x - 9) / 11)
    np.testing.assert_allclose(run["coefficients"][0], exact, atol=1e-12)
    assert not recwarn


def in_every_key(mesh, left, right):
    return Equation(
        mesh=mesh,
        linear=f"dx((1 + {left})*u_x) + u_yy - 2*{right}*u_x - {left}*u",
        drift=f"where({left}, -u**3, sin(t))",
        noise=f"{right}*cos(u)",
        noise_modes=[f"y*{right}", 1, "x"],
        initial=f"y*{left}",
        boundary={"hot": {"robin": f"2*{right}", "flux": f"t*{right}"}},
    )


def test_any_formula_takes_a_region_by_name_or_by_number(mesh):
    expected = final(in_every_key(mesh, "(x < 1)", "(x > 1)"), quadrature=6)["coefficients"]
    for names in (("steel", "t"), ("1", "2"), ("'Steel'", '"2"')):
        equation = in_every_key(mesh, *(f"region({name})" for name in names))
        found = final(pickle.loads(pickle.dumps(equation)), quadrature=6)["coefficients"]
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_an_observable_takes_a_region(mesh):
    equation = {"mesh": str(mesh), "boundary": "neumann", "initial": "x", "linear": 0, "noise": 0}
    section = {"refinements": 1, "n": 2, "times": 1, "observables": {"m": "integral(region(t)*u)"}}
    table = results({"equation": equation, "paths": 2, "statistics": section}).tables["statistics"]
    assert table["mean"].iloc[-1] == pytest.approx(1.5)


def test_the_cells_of_a_region_are_part_of_the_identity(mesh, tmp_path):
    swapped = two_layers(tmp_path / "swapped.msh", (2, 1))

    def identity(file, name):
        return Equation(mesh=file, covariance=1, drift=f"region({name})").identity()

    assert identity(mesh, "steel") == identity(mesh, 1) == identity(swapped, "t")
    assert identity(mesh, "steel") != identity(swapped, "steel")


def test_a_known_solution_must_keep_its_flux_between_the_regions(mesh):
    keys = {"mesh": mesh, "boundary": WALLS, "noise": 0, "diffusivity": "1 + 9*region(steel)"}
    assert Equation(solution="where(region(steel), x, 10*x - 9)/11", **keys).solution
    with refused("solution", "not-smooth", "x = 1"):
        Equation(solution="x/2", **keys)


@pytest.mark.parametrize(
    ("file", "name"),
    [(f"plate-{form}.msh", "plate") for form in ("2.2", "2.2-binary", "4.1", "4.1-binary")]
    + [("plate-4.1.msh", "22"), pytest.param("brick.msh", "brick", marks=pytest.mark.system)],
)
def test_the_groups_that_gmsh_writes(file, name):
    equation = Equation(mesh=MESHES / file, boundary="neumann", noise=0, initial=f"region({name})")
    run = simulate(equation, Discretisation(refinements=0, steps=1), keep=[0], terms=False)
    np.testing.assert_allclose(run["coefficients"], 1)


def test_refusals(mesh):
    with refused("diffusivity", "unknown-region", "'wood'.*1, 2, steel, t"):
        Equation(mesh=mesh, covariance=1, diffusivity="1 + region(wood)")
    with refused("drift", "unknown-region", "'hot' is no group of cells"):
        Equation(mesh=mesh, covariance=1, drift="region(hot)")
    with refused("drift", "unknown-region", "It has none"):
        Equation(mesh=MESHES / "bare.msh", covariance=1, drift="region(1)")
    with refused("drift", "wrong-arguments"):
        Equation(mesh=mesh, covariance=1, drift="region(x + 1)")
    with refused("drift", "no-regions"):
        Equation(domain="disc", covariance=1, drift="region(1)")
    with refused("diffusivity", "out-of-range", "it is 0"):
        Equation(mesh=mesh, covariance=1, diffusivity="region(steel)")


def test_a_parameter_may_still_be_named_region(mesh):
    equation = Equation(mesh=mesh, covariance=1, drift="region*region(1)", parameters={"region": 2})
    assert equation.identity() == equation.replaced(drift="2*region(steel)").identity()


def test_a_name_stays_text_in_latex():
    assert typeset("region('a_b}$')") == r"\mathbf{1}_{\text{a b }}"
