"""Meshes that conform, have cracks or are faulty, and the groups of facets in them."""

import sys

import meshio
import numpy as np
import pytest
import skfem

from spde_core import Discretisation, Equation, field, simulate
from spde_core.cli.check import check
from spde_core.scheme.memory import batch_bytes
from spde_core.scheme.problem import Problem
from spde_core.spaces.elements.memory import least_bytes
from spde_core.spaces.meshes import shapes
from spde_core.spaces.meshes.domain import shape_of
from spde_core.spaces.meshes.topology import build_entities, row_keys
from tests.helpers import refused, warned
from tests.spaces.mesh_builders import FORMATS, Drawing, block, spiral, with_ends

BOTH = pytest.mark.parametrize("dimension", [2, 3])
UNITS = [(1, 0), (1e-9, 0), (1e7, 0), (1, 5e6)]


def mass(mesh, boundary, refinements=0):
    """Return ∫u at T = 1, which is the integral of the flux over the boundary."""
    equation = Equation(mesh=mesh, boundary=boundary, noise=0)
    scheme = Discretisation(refinements=refinements, steps=1, L=1)
    values = simulate(equation, scheme, keep="final", terms=False)["coefficients"].values.ravel()
    cells = equation.domain.shape.mesh(scheme.solution_size)
    return values[cells.cells].mean(axis=1) @ cells.jacobians / (2, 6)[cells.dimension - 2]


def steady(mesh, boundary, refinements=0, end_time=1e12):
    """Return x and u at the nodes."""
    equation = Equation(mesh=mesh, boundary=boundary, noise=0, end_time=end_time)
    scheme = Discretisation(refinements=refinements, steps=1, L=1)
    run = simulate(equation, scheme, keep="final", terms=False)
    return run["node_x"].values, run["coefficients"].values.ravel()


def cracked(dimension):
    """The crack goes halfway up the plane x = 1, so its two lips have the measure 1."""
    drawing = block(dimension).cut(lambda x, y, *_: y < 0.5)
    return drawing.group(3, "crack", lambda x, y, *_: (x == 1) & (y <= 0.5))


def hanging(dimension):
    """Halve an edge on the plane x = 1 in the cells to the right of it alone."""
    drawing = block(dimension)
    ends = [np.flatnonzero((drawing.points == [1, y, 0][:dimension]).all(1))[0] for y in (0, 0.5)]
    has_edge = np.isin(drawing.cells, ends).sum(axis=1) == 2
    is_split = has_edge & (drawing.points[drawing.cells, 0].mean(axis=1) > 1)
    split = drawing.cells[is_split]
    halves = [np.where(split == end, len(drawing.points), split) for end in ends]
    points = np.vstack([drawing.points, drawing.points[ends].mean(axis=0)])
    return Drawing(points, np.vstack([drawing.cells[~is_split], *halves]))


def folded(dimension):
    drawing = block(dimension)
    drawing.points[(drawing.points == [1, 0.5, 0.5][:dimension]).all(axis=1), 0] = 1.6
    return drawing


def with_a_third_cell(dimension):
    drawing = block(dimension)
    points = np.vstack([drawing.points, [1.1, 0.3, 0.2][:dimension]])
    facet = drawing.group(1, "", lambda x, *_: x == 1).groups[0][2][0]
    return Drawing(points, np.vstack([drawing.cells, [*facet, len(points) - 1]]))


def with_crossed_diagonals(dimension):
    """Mirror the right cube in y, so that the two cut their common face along other diagonals."""
    drawing = block(dimension, cells=1)
    is_right = drawing.points[drawing.cells, 0].mean(axis=1) > 1
    drawing.cells[is_right] ^= 2
    return drawing


def moved(drawing, scale, offset):
    return Drawing(drawing.points * scale + offset, drawing.cells, drawing.groups)


@pytest.mark.parametrize(("scale", "offset"), UNITS)
@pytest.mark.parametrize(
    ("make", "dimension", "code"),
    [
        *((hanging, d, "not-conforming") for d in (2, 3)),
        *((folded, d, "folded-cells") for d in (2, 3)),
        *((with_a_third_cell, d, "folded-cells") for d in (2, 3)),
        (with_crossed_diagonals, 3, "not-conforming"),
    ],
)
def test_a_fault_is_refused_with_its_place(make, dimension, code, scale, offset, tmp_path):
    path = moved(make(dimension), scale, offset).saved(tmp_path / "a.msh")
    with refused("mesh", code) as refusal:
        Equation(mesh=path, noise=0)
    x = float(str(refusal.value).partition("near (")[2].partition(",")[0])
    assert 1 <= round((x - offset) / scale, 3) <= (1.6 if make is folded else 1)


def test_a_hanging_node_with_rounded_coordinates(tmp_path):
    drawing = hanging(2)
    for angle in np.linspace(0.1, 1.5, 6):
        turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        path = Drawing((drawing.points @ turn).round(5), drawing.cells).saved(tmp_path / "a.msh")
        with refused("mesh", "not-conforming"):
            Equation(mesh=path, noise=0)


def test_a_strip_may_come_near_itself_but_not_cover_itself(tmp_path):
    assert not Equation(mesh=spiral(0.999).saved(tmp_path / "a.msh"), noise=0).domain.notes
    with refused("mesh", "not-conforming"):
        Equation(mesh=spiral(1.2).saved(tmp_path / "a.msh"), noise=0)


@BOTH
@pytest.mark.parametrize(("scale", "offset"), [*UNITS, ([1, 1e-4, 1], 0)])
def test_a_sound_mesh_in_any_units(dimension, scale, offset, tmp_path):
    scale = np.resize(scale, dimension)
    path = moved(with_ends(block(dimension)), scale, offset).saved(tmp_path / "a.msh")
    boundary = {"left": {"value": 0}, "right": {"flux": 1 / scale[0]}}
    x, u = steady(path, boundary, 1, end_time=1e12 * scale[0] ** 2)
    np.testing.assert_allclose(u, (x - offset) / scale[0], atol=1e-5)


def test_a_field_reaches_the_boundary_of_a_mesh_far_from_the_origin(tmp_path):
    path = moved(block(2, cells=3), 0.1, 5e6).saved(tmp_path / "a.msh")
    equation = Equation(mesh=path, boundary="neumann", noise=0, initial=1)
    run = simulate(equation, Discretisation(refinements=2, steps=1, L=1), terms=False)
    np.testing.assert_allclose(field(equation, run.isel(path=0, time=-1), 23), 1)


@BOTH
@pytest.mark.parametrize(("form", "refinements"), [*((form, 0) for form in FORMATS), ("4.1", 1)])
def test_both_lips_of_a_crack_take_its_flux(dimension, form, refinements, tmp_path):
    path = cracked(dimension).saved(tmp_path / "a.msh", form)
    with warned("cracked-mesh", r"near \(1, "):
        assert mass(path, {"crack": {"flux": 1}}, refinements) == pytest.approx(1)


@BOTH
def test_each_lip_of_a_crack_has_its_own_condition(dimension, tmp_path):
    drawing = cracked(dimension)
    facets = drawing.groups.pop()[2]
    is_right = facets.max(axis=1) >= len(block(dimension).points)
    drawing.groups += [(1, "west", facets[~is_right]), (2, "east", facets[is_right])]
    path, boundary = drawing.saved(tmp_path / "a.msh"), {"west": {"flux": 1}, "east": {"flux": 10}}
    with warned("cracked-mesh"):
        assert mass(path, boundary, 1) == pytest.approx(5.5)


def test_check_warns_of_a_crack_once(tmp_path, capsys):
    cracked(2).saved(tmp_path / "a.msh")
    (study := tmp_path / "a.yaml").write_text(
        "equation: {mesh: a.msh, covariance: l**-2}\nstatistics: {n: [2, 4], refinements: 1}"
    )
    check(study, show_all=False)
    assert (
        capsys.readouterr().out.count("Warning: The mesh 'a.msh' has a crack near (1, 0.25)") == 1
    )


def test_parts_that_touch_at_a_point(tmp_path):
    points = np.array([[0, 0], [0, 1], [1, 0.5], [2, 0], [2, 1]])
    path = Drawing(points, np.array([[0, 1, 2], [2, 3, 4]])).saved(tmp_path / "a.msh")
    with warned("pinched-mesh", r"\(1, 0.5\)"):
        mass(path, "neumann")


@BOTH
@pytest.mark.parametrize("refinements", [0, 1])
def test_a_value_holds_on_an_inner_group(dimension, refinements, tmp_path):
    drawing = with_ends(block(dimension))
    drawing.group(3, "heaters", lambda x, *_: x == 0, lambda x, *_: x == 1)
    path = drawing.saved(tmp_path / "a.msh", "4.1")
    x, u = steady(path, {"heaters": {"value": 1}, "right": {"value": 0}}, refinements)
    np.testing.assert_allclose(u, np.minimum(1, 2 - x), atol=1e-9)
    for condition in ({"flux": 1}, {"robin": 1}):
        with refused("boundary.heaters", "flux-on-inner-part", r"near \(1, "):
            steady(path, {"heaters": condition})


def test_moving_an_inner_group_makes_another_equation(tmp_path):
    identities = []
    for place in (0.5, 1):
        drawing = block(2).group(1, "heater", lambda x, y, place=place: x == place)
        path, boundary = drawing.saved(tmp_path / "a.msh"), {"heater": {"value": "1"}}
        identities.append(Equation(mesh=path, boundary=boundary, noise=0).identity())
        x, u = steady(path, boundary, end_time=1e-3)
        assert set(x[u == 1]) == {place}
    assert identities[0] != identities[1]


def test_a_line_across_the_cells_takes_no_condition(tmp_path):
    drawing = with_ends(block(2))
    drawing.groups.append((3, "wire", np.array([[3, 8]])))
    path = drawing.saved(tmp_path / "a.msh")
    assert mass(path, {"left": {"flux": 1}}) == pytest.approx(1)
    with refused("boundary.wire", "part-off-the-facets", r"\(0.75, 0.5\)"):
        mass(path, {"wire": {"value": 1}})


def named(path, left, right, form="2.2", **options):
    drawing = block(2).group(1, left, lambda x, y: x == 0).group(2, right, lambda x, y: y == 0)
    return drawing.saved(path / "a.msh", form, **options)


@pytest.mark.parametrize("form", FORMATS)
def test_the_names_of_groups(form, tmp_path):
    """The group 1 has the length 1, the group 2 has 2, and the whole boundary has 6."""
    flux = {"flux": 1}
    assert mass(named(tmp_path, "wall", "wall", form), {"wall": flux}) == pytest.approx(3)
    for encoding in ("utf-8", "cp1252"):
        path = named(tmp_path, "entrée d'eau", "b", form, encoding=encoding)
        assert mass(path, {"entrée d'eau": flux}) == pytest.approx(1)
    with warned("ambiguous-part", "'2'.*that name"):
        assert mass(named(tmp_path, "2", "1", form), {2: flux}) == pytest.approx(1)
    for others in ({}, {"b": flux}):
        with warned("ambiguous-part", "'all'.*whole boundary"):
            total = mass(named(tmp_path, "all", "b", form), {"all": flux, **others})
        assert total == pytest.approx(6)
    with refused("boundary", "ambiguous-part", "Wall, wall"):
        mass(named(tmp_path, "wall", "Wall", form), {"WALL": flux})


def test_the_later_of_two_overlapping_groups_holds(tmp_path):
    drawing = with_ends(block(2)).group(3, "ends", lambda x, y: x == 0, lambda x, y: x == 2)
    path, fluxes = drawing.saved(tmp_path / "a.msh"), {"left": {"flux": 1}, "ends": {"flux": 10}}
    for order, total in ((["left", "ends"], 20), (["ends", "left"], 11)):
        with warned("overlapping-parts", rf"near \(0, .*'{order[1]}' holds"):
            assert mass(path, {part: fluxes[part] for part in order}) == pytest.approx(total)


@BOTH
@pytest.mark.parametrize("form", FORMATS[2:])
def test_partitions_are_read_as_one_mesh(dimension, form, tmp_path):
    path = with_ends(block(dimension)).saved(tmp_path / "a.msh", form, partitions=3)
    x, u = steady(path, {"left": {"value": 0}, "right": {"value": 2}})
    assert len(x) == len(block(dimension).points)
    np.testing.assert_allclose(u, x, atol=1e-9)


@pytest.mark.parametrize("form", FORMATS[2:])
def test_one_face_of_a_solid(form, tmp_path):
    with warned("flat-mesh-of-a-solid"):
        mass(block(2).saved(tmp_path / "a.msh", form, has_volume=True), "neumann")


XDMF = """<Xdmf Version="3.0"><Domain><Grid><Geometry GeometryType="XY">
<DataItem Dimensions="3 2" Format="{}">0 0 1 0 0 1</DataItem></Geometry></Grid></Domain></Xdmf>"""


@pytest.mark.parametrize(
    ("name", "text", "code", "fact"),
    [
        ("a.xdmf", XDMF.format("XML"), "missing-package", "h5py"),
        ("a.xdmf", XDMF.format("HDF"), "second-file", ""),
        ("a.msh", "$MeshFormat\n3 0 8\n$EndMeshFormat\n", "unknown-format", "format 3"),
        ("a.msh", "$NOD\n0\n$ENDNOD\n", "unknown-format", "format 1"),
        (
            "a.msh",
            "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 1 1 1\n1 1 1 1\n1\n0 0 0 0\n"
            "$EndNodes\n$Elements\n0 0 0 0\n$EndElements\n",
            "parametric-nodes",
            "SaveParametric",
        ),
    ],
)
def test_a_valid_file_that_cannot_be_read_names_the_cause(
    name, text, code, fact, tmp_path, monkeypatch
):
    monkeypatch.setitem(sys.modules, "h5py", None)
    (tmp_path / name).write_text(text)
    with refused("mesh", code, fact):
        Equation(mesh=tmp_path / name, noise=0)


def test_another_format_keeps_its_groups(tmp_path):
    drawing = with_ends(block(2))
    cells = [("line", drawing.groups[0][2]), ("triangle", drawing.cells)]
    numbers = {"medit:ref": [np.full(len(rows), 5) for _, rows in cells]}
    meshio.write(tmp_path / "a.mesh", meshio.Mesh(drawing.points, cells, cell_data=numbers))
    assert mass(tmp_path / "a.mesh", {5: {"flux": 3}}, 1) == pytest.approx(3)


def test_facets_are_numbered_as_scikit_fem_numbers_them():
    mesh = skfem.MeshTet1().refined(2)
    for local in (mesh.refdom.facets, mesh.refdom.edges):
        for actual, expected in zip(
            build_entities(mesh.t, local), mesh.build_entities(mesh.t, local), strict=True
        ):
            np.testing.assert_array_equal(actual, expected)
    rows = np.random.default_rng(0).integers(0, 5, (200, 4)) * 10**8
    np.testing.assert_array_equal(np.argsort(row_keys(rows), stable=True), np.lexsort(rows.T[::-1]))


@pytest.mark.parametrize(
    ("keys", "size", "cells"),
    [
        ({"domain": "cube"}, {"J": 60}, "1,296,000"),
        ({"domain": "square"}, {"J": 1400}, "3,920,000"),
        ({"domain": "disc"}, {"refinements": 10}, "4,194,304"),
    ],
)
def test_a_mesh_past_the_memory_is_never_built(keys, size, cells, monkeypatch):
    equation, make = Equation(covariance=1, **keys), shapes._mesh
    monkeypatch.setattr(
        shapes, "_mesh", lambda s, J: make(s, J) if J.count < 9 else pytest.fail("built")
    )
    with refused(next(iter(size)), "memory", f"{cells} cells"):
        simulate(equation, Discretisation(**size, steps=1, L=1, spatial="elements"))


@pytest.mark.parametrize("spatial", ["elements", "quadratic-elements", "lumped-elements"])
@pytest.mark.parametrize("shape", ["cube", "l-shape", "file"])
def test_the_counts_are_those_of_the_mesh_and_bound_its_memory(shape, spatial, tmp_path):
    keys = {"mesh": block(3).saved(tmp_path / "a.msh")} if shape == "file" else {"domain": shape}
    size = {"J": 8} if shape == "cube" else {"refinements": 2 if shape == "file" else 3}
    equation = Equation(covariance=1, **keys)
    problem = Problem(equation, Discretisation(**size, steps=1, L=1, spatial=spatial))
    shape, space, J = shape_of(equation.domain), problem.space, problem.scheme.solution_size
    degree, is_lumped = space.mesh.degree, spatial == "lumped-elements"
    assert shape.inner_nodes(J, degree) == space.rows
    assert least_bytes(shape, J, degree, is_lumped) < batch_bytes(problem)
