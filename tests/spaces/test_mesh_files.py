"""Meshes as Gmsh saves them. tests/data/meshes/make.sh made the files."""

import json
import pickle
import shutil
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from spde_core import (
    Discretisation,
    Equation,
    field,
    open_results,
    run_study,
    save_vtk,
    simulate,
)
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import load_study, validate_study
from tests.helpers import ROOT, refused, warned

MESHES = ROOT / "tests" / "data" / "meshes"
PLATES = ["2.2", "2.2-binary", "4.1", "4.1-binary", "curved", "save-all"]
BOUNDARY = {"inlet": {"value": 1}, "far end": {"flux": 2}, 13: {"robin": 1}}


def solution(mesh, boundary=BOUNDARY, refinements=1):
    equation = Equation(mesh=mesh, boundary=boundary, covariance="l**-2", noise="(1 + u)/9")
    run = simulate(equation, Discretisation(refinements=refinements, steps=2, L=4), terms=False)
    return field(equation, run.isel(path=0, time=-1), (21, 11))


@pytest.mark.parametrize("name", PLATES[1:])
def test_every_format_gives_the_same_solution(name):
    expected, actual = (solution(MESHES / f"plate-{form}.msh") for form in (PLATES[0], name))
    assert expected.sel(x=1, y=0.5).isnull()
    assert (abs(expected.sel(x=0) - 1) < 1e-12).all()
    np.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.parametrize(
    "resaved",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: b"\xef\xbb\xbf" + text,
        lambda text: text.rstrip(),
        lambda text: text.decode().encode("utf-16"),
        lambda text: text + b"\n\n",
    ],
)
@pytest.mark.parametrize("name", ["2.2", "4.1"])
def test_a_text_file_that_an_editor_has_saved_is_the_same_mesh(name, resaved, tmp_path):
    original = MESHES / f"plate-{name}.msh"
    (copy := tmp_path / "my plate.MSH").write_bytes(resaved(original.read_bytes()))
    of_copy, of_original = (
        Equation(mesh=path, covariance=1).identity() for path in (copy, original)
    )
    assert of_copy == of_original


@pytest.mark.parametrize("name", ["2.2", "4.1-binary"])
def test_a_group_goes_by_its_name_or_its_number_and_may_overlap_others(name):
    mesh = MESHES / f"plate-{name}.msh"
    by_number = {"11": {"value": 1}, 12: {"flux": 2}, "13": {"robin": 1}}
    np.testing.assert_array_equal(solution(mesh, by_number), solution(mesh))
    with warned("overlapping-parts", "'14' and 'inlet'.*of 'inlet' holds"):
        outer = solution(mesh, {14: {"value": 3}, "Inlet": {"value": 1}}).values
    np.testing.assert_allclose([*outer[2:, 0], *outer[-1], *3 * outer[0]], 3)


def test_a_mesh_without_groups_has_its_whole_boundary():
    u = solution(MESHES / "bare.msh", {"value": "x"})
    np.testing.assert_allclose(u.sel(y=1), u["x"], atol=1e-12)
    with refused("boundary", "unknown-part", r": all\. .*Gmsh"):
        solution(MESHES / "bare.msh")


@pytest.mark.parametrize(("refinements", "degree"), [(1, 1), (0, 2)])
def test_tetrahedra_keep_their_parts_when_refined(refinements, degree):
    boundary = {"cold": {"value": 0}, "hot": {"flux": 3}}
    equation = Equation(mesh=MESHES / "brick.msh", boundary=boundary, covariance=0, end_time=1e12)
    spatial = {"kind": "elements", "degree": degree}
    run = simulate(equation, Discretisation(refinements=refinements, steps=1, L=1, spatial=spatial))
    u = field(equation, run.isel(path=0, time=-1), 4)
    assert abs(u - 3 * (u["x"] + 1)).values.max() < 1e-9


def edited(tmp_path, change):
    mesh = meshio.read(MESHES / "plate-2.2.msh", "gmsh")
    points, cells = change(mesh.points.copy(), mesh.cells_dict["triangle"].copy())
    meshio.write_points_cells(tmp_path / "edited.vtu", points, [("triangle", cells)])
    return tmp_path / "edited.vtu"


def collapsed(points, cells):
    points[cells[7, 0]] = points[cells[7, 1:]].mean(axis=0)
    return points, cells


def twice(points, cells):
    return np.vstack([points, points + np.array([2, 0, 0])]), np.vstack(
        [cells, cells + len(points)]
    )


@pytest.mark.parametrize(
    ("source", "code", "fact"),
    [
        ("nowhere.msh", "unreadable", "nowhere.msh.*No such file"),
        (".", "unreadable", ""),
        ("curves-alone.msh", "no-cells", "Physical Surface"),
        ("quadrangles.msh", "not-simplices", "'quad'"),
        ("brick-surface.msh", "not-flat", ""),
        ("plate.geo", "no-cells", "geometry"),
        ("make.sh", "unknown-format", ""),
        (collapsed, "degenerate-cell", r"area, near \("),
        (twice, "disconnected", "2 pieces"),
    ],
)
def test_a_file_that_cannot_be_used(source, code, fact, tmp_path, capsys):
    path = edited(tmp_path, source) if callable(source) else MESHES / source
    capsys.readouterr()
    with refused("mesh", code, fact):
        Equation(mesh=path, covariance=1)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("name", PLATES[:4])
def test_a_file_that_is_cut_short(name, tmp_path):
    content = (MESHES / f"plate-{name}.msh").read_bytes()
    for size in np.linspace(0, len(content) - 20, 9).astype(int):
        (tmp_path / "cut.msh").write_bytes(content[:size])
        with refused("mesh", "damaged"):
            Equation(mesh=tmp_path / "cut.msh", covariance=1)


def test_an_unknown_part_lists_the_parts():
    with refused("boundary", "unknown-part", "'outlet'.*all, 11, 12, 13, 14, far end, inlet"):
        solution(MESHES / "plate-4.1.msh", {"outlet": {"value": 0}})


STUDY = """
paths: 48
equation:
  mesh: meshes/plate.msh
  boundary: {inlet: {value: 1}, 13: {robin: 1}}
  covariance: l**-2
sweep: {n: 2, L: 3}
"""


@pytest.mark.system
def test_a_case_follows_the_meshs_content_and_not_its_place(tmp_path):
    (first := tmp_path / "first" / "meshes").mkdir(parents=True)
    shutil.copy(MESHES / "plate-2.2.msh", first / "plate.msh")
    (first.parent / "plate.yaml").write_text(STUDY)

    def run(folder):
        results = run_study(folder / "plate.yaml", directory=folder / "results", progress=False)
        stores = (results.folder / "cases").glob("*/zarr.json")
        return results.tables["ratios"], {
            store.parent.name: store.stat().st_mtime_ns for store in stores
        }

    before, stores = run(first.parent)
    moved = first.parent.rename(tmp_path / "moved")
    assert run(moved)[1] == stores
    mesh = moved / "meshes" / "plate.msh"
    mesh.write_text(mesh.read_text().replace("\n3 2 1 0\n", "\n3 2.1 1 0\n"))
    after, more = run(moved)
    assert len(more) == 2
    assert stores.items() < more.items()
    assert after["ratio_exact"][0] != before["ratio_exact"][0]
    # The results keep their own copy, from which they draw.
    shutil.rmtree(mesh.parent)
    results = open_results(moved / "results" / "plate")
    assert {"mesh", "sample_path"} <= results.figures.keys()
    page = results.write_report().read_text()
    assert "meshes/plate.msh" in page
    assert "content" not in page.partition('id="study"')[2].partition("</pre>")[0]
    sample = meshio.read(results.folder / "figures" / "sample_path.vtu")
    np.testing.assert_allclose(sample.point_data["u"][sample.points[:, 0] == 0], 1)


def test_a_plan_and_a_case_carry_the_mesh_to_other_machines(tmp_path):
    shutil.copy(MESHES / "plate-4.1-binary.msh", tmp_path / "plate.msh")
    (tmp_path / "plate.yaml").write_text(STUDY.replace("meshes/", ""))
    expansion = Expansion(load_study(tmp_path / "plate.yaml"))
    (tmp_path / "plate.msh").unlink()
    in_a_job = Expansion(validate_study(json.loads(json.dumps(expansion.given))))
    assert list(in_a_job.cases) == list(expansion.cases)
    (case,) = expansion.cases.values()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(case)).batch(1), case.batch(1))


@pytest.mark.parametrize("keys", [{"domain": "square"}, {"domain": "cube"}, {}])
def test_a_path_is_saved_for_paraview(keys, tmp_path):
    equation = Equation(
        **keys, covariance=0, boundary="neumann", fields=["psi"], initial="x**2 + i"
    )
    run = simulate(
        equation, Discretisation(2, 2, spatial={"kind": "elements", "degree": 2}), paths=2
    )
    series = ElementTree.parse(save_vtk(equation, run.sel(path=1), tmp_path / "a & b.pvd"))
    entries = series.findall(".//DataSet")
    assert [entry.get("timestep") for entry in entries] == ["0.0", "0.5", "1.0"]
    saved = meshio.read(tmp_path / entries[0].get("file"))
    np.testing.assert_allclose(saved.point_data["psi_real"], saved.points[:, 0] ** 2, atol=1e-12)
    corners = saved.points[saved.cells[0].data.T]
    # VTK's order of the edges' midpoints.
    edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)][: {3: 1, 6: 3, 10: 6}[len(corners)]]
    np.testing.assert_allclose(corners[-len(edges) :], corners[edges].mean(axis=1), atol=1e-12)
    with refused("run", "not-one-path"):
        save_vtk(equation, run, tmp_path / "u.pvd")
    assert save_vtk(equation, run.isel(path=0, time=-1), tmp_path / "u.vtu").exists()
