"""`read_mesh`, on files that Gmsh wrote (see data/meshes/make.py) and on files of others."""

import itertools
import json
import re
import struct
import tracemalloc
import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
from grids import face_gaps, grid, on_boundary
from helpers import ROOT, long, slow
from pytest import approx

import jaxdg as dg
from jaxdg.meshes.building.cells import lattice

FOLDER, SHARED = ROOT / "tests/data/meshes", ROOT.parent / "shared/data/meshes"
SIZES = json.loads((FOLDER / "sizes.json").read_text())
TEXTS = ["mixed.su2", "mixed_2.inp", "mixed_2_v22.msh", "periodic_in_no_group.msh"]
# Their sizes by Gmsh, or by the shoelace formula for the last two, and their boundaries.
SAMPLES = {
    "philip_naca0012.msh": (89999.9183, 2),
    "horses_cylinder.msh": (399.2146019, 6),
    "nek_pipe_binary.msh": (5.497516004, 3),
    "pyfr_euler_vortex.msh": (400, 0),
    "tri_pyfr_cylinder.msh": (687.214606, 3),
    "mfem_periodic_square.msh": (1, 0),
    "skfem_quadratic_quad.msh": (0.7853975942, 1),
    "tri_petsc_tets_binary41.msh": (1, 1),
    "su2_wedge.su2": (None, 4),
    "trixi_sd7003.inp": (None, 2),
}


def read(content, name="mesh.msh"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return dg.read_mesh(name)


def sample(name):
    if not (SHARED / name).exists():
        pytest.skip("the sample meshes are not here")
    return dg.read_mesh(SHARED / name)


@pytest.mark.parametrize("name", SIZES)
def test_sizes_are_gmshs(name):
    mesh = dg.read_mesh(FOLDER / name)
    assert mesh.size == approx(SIZES[name], rel=1e-12)
    assert abs(face_gaps(mesh)).max() < 1e-14
    if not name.startswith("periodic"):
        first, others = mesh.boundaries
        assert first == "first" and str(others).endswith("77")
        assert not name.endswith("msh") or (mesh.key(5), others) == ("first", 77)


@pytest.mark.parametrize("name", [name for name in SIZES if re.match("mixed_[246]", name)])
def test_a_boundary_follows_its_curve(name):
    mesh = dg.read_mesh(FOLDER / name)
    radii = np.hypot(*on_boundary(mesh, "first", 7))
    assert radii == approx(1, abs={2: 1e-4, 4: 1e-7, 6: 1e-10}[mesh.order])


@pytest.mark.parametrize(
    "name, pair, rest",
    [
        ("periodic_named_v22.msh", ("left", "right"), "unnamed"),
        ("periodic_in_one_group.msh", ("sides_0_l", "sides_0_r"), "sides"),
        ("periodic_in_no_group.msh", ("periodic_0_l", "periodic_0_r"), "unnamed"),
    ],
)
def test_periodic_pairs(name, pair, rest):
    mesh = dg.read_mesh(FOLDER / name)
    assert mesh.periodic == (pair,) == mesh.refined(2).periodic
    assert list(mesh.connectivity(mesh.periodic).boundaries) == [rest]
    assert set(face_gaps(mesh, 3, mesh.periodic)[0].round(13).ravel()) == {-1, 0, 1}
    assert set(on_boundary(mesh, rest)[1].round(13)) == {0, 1}


@pytest.mark.parametrize("name", ["periodic_structured.msh", "periodic_partitioned.msh"])
def test_structured_periodic_faces_are_joined_without_pairs_of_nodes(name):
    mesh = dg.read_mesh(FOLDER / name)
    assert list(mesh.connectivity(mesh.periodic).boundaries) == ["unnamed"]
    assert set(on_boundary(mesh, "unnamed")[2].round(13)) == {0, 1}
    shifts = np.unique(abs(face_gaps(mesh, 2, mesh.periodic)).reshape(3, -1).round(11), axis=1)
    assert shifts.T.tolist() == [[0, 0, 0], [0, 1, 0], [1, 0, 0]]


@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples_have_their_sizes(name):
    mesh, (size, boundaries) = sample(name), SAMPLES[name]
    if size is None:
        other = meshio.read(SHARED / name)
        x, y = other.points[other.cells_dict["quad"], :2].T
        size = abs((x * np.roll(y, 1, 0) - y * np.roll(x, 1, 0)).sum(0)).sum() / 2
    assert mesh.size == approx(size, rel=1e-9)
    assert len(mesh.connectivity(mesh.periodic).boundaries) == boundaries


@long
@pytest.mark.parametrize(
    "name", ["philip_naca0012.msh", "mfem_periodic_square.msh", "tri_petsc_tets_binary41.msh"]
)
def test_the_samples_keep_a_uniform_flow(name):
    mesh, gas = sample(name), dg.Euler()

    def stream(x, *others):
        return gas.from_primitive(1 + 0 * x, *(0.3, -0.2, 0.1)[: mesh.dimensions], 1.0)

    problem, scheme = (
        dg.Problem(gas, mesh, stream, 1.0, dg.Dirichlet(stream)),
        dg.Scheme(3, capturing=None),
    )
    rate = dg.rhs(problem, scheme, dg.initial_state(problem, scheme), 0.0)
    # Round-off in positions tilts a face by eps |x| / h, and the rate divides by h once more.
    x = mesh.nodes(3)
    axes = tuple(range(1, 1 + mesh.dimensions))
    h = np.min([np.linalg.norm(np.diff(x, axis=1 + k), axis=0).min(axes) for k in axes], 0)
    noise = np.finfo(float).eps * abs(x).max(0).max(axes) / h**2
    assert (abs(rate).max(0).max(axes) < 100 * noise).all()


SAVED = {
    "windows": lambda text: text.replace("\n", "\r\n"),
    "byte order mark": lambda text: "\ufeff" + text,
    "blank lines": lambda text: text.replace("\n", "\n\n"),
    "trailing spaces": lambda text: text.replace("\n", " \t\n"),
    "indented": lambda text: text.replace("\n", "\n  "),
    "tabs": lambda text: text.replace(" ", "\t"),
    "no last line end": str.rstrip,
    "fortran": lambda text: re.sub(r"\d\.\d{9,}(?![\de])", r"\g<0>D+00", text),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_may_be_saved_in_many_ways(name):
    text, mesh = (FOLDER / name).read_text(), dg.read_mesh(FOLDER / name)
    for way, saved in SAVED.items():
        assert read(saved(text), name.upper()) == mesh, way


def gmsh_2(points, cells, sides, labels, order=None):
    """Quadrilaterals, as text or in a byte order. The binary file has one header for each group."""
    names = [f'1 {tag} "{name}"\n' for tag, name in enumerate(sides, 1)]
    blocks = [(3, 0, cells), *((1, tag, faces) for tag, faces in enumerate(sides.values(), 1))]

    def row(layout, *values):
        text = f"{' '.join(map(str, values))}\n".encode()
        return struct.pack(order + layout, *values) if order else text

    nodes = [row("i3d", label, *x) for label, x in zip(labels, points, strict=True)]
    elements, numbers = [], iter(range(5, 10**9, 3))
    for kind, tag, block in blocks:
        elements += [row("3i", kind, len(block), 2)] if order else []
        for corners in labels[block]:
            values = next(numbers), *(() if order else (kind, 2)), tag, tag, *corners
            elements.append(row(f"{len(values)}i", *values))
    parts = {
        b"MeshFormat": b"2.2 1 8\n" + row("i", 1) if order else b"2.2 0 8",
        b"Comments": b"It cost $5.",
        b"PhysicalNames": f"{len(names)}\n{''.join(names)}".encode(),
        b"Nodes": b"%d\n" % len(nodes) + b"".join(nodes),
        b"Elements": b"%d\n" % sum(len(b) for *_, b in blocks) + b"".join(elements),
    }
    return b"".join(b"$%b\n%b\n$End%b\n" % (name, body, name) for name, body in parts.items())


@pytest.mark.parametrize("order", [None, "<", ">"])
def test_gaps_unused_points_another_plane_and_any_name(order):
    points, cells, sides = grid(3, 2, seed=0)
    sides = dict(
        zip(["far field", "Auslaß", "periodic_0_l", "periodic_0_r"], sides.values(), strict=True)
    )
    raised = [*np.pad(points, ((0, 0), (0, 1)), constant_values=-10), (9, 9, 9)]
    labels = np.random.default_rng(0).choice(2**31 - 1, len(raised), replace=False)
    mesh = read(gmsh_2(raised, cells, sides, labels, order))
    assert (mesh.boundaries, mesh.periodic) == (tuple(sides), (tuple(sides)[2:],))
    np.testing.assert_array_equal(mesh.nodes(2), dg.Mesh(points, cells).nodes(2))
    raised[4] = raised[4] + [0, 0, 0.01]
    with pytest.raises(ValueError, match=r"constant z.*-9.99\)"):
        read(gmsh_2(raised, cells, sides, labels, order))


def grouped(form, **groups):
    """The 2 x 2 grid, whose points count along y first, and two points of no cell."""
    points, cells, _ = grid(2, 2)
    points = np.pad([*points, (0.1, 0.1), (0.9, 0.2)], ((0, 0), (0, 1)))
    groups = {name: np.array(faces) for name, faces in groups.items()}
    if form == "gmsh":
        return read(gmsh_2(points, cells, groups, 1 + np.arange(len(points))))

    def section(name, rows, kind=""):
        return [f"{name}= {len(rows)}", *(f"{kind} {' '.join(map(str, row))}" for row in rows)]

    lines = ["NDIME= 2", *section("NELEM", cells, 9), *section("NPOIN", points[:, :2])]
    lines.append(f"NMARK= {len(groups)}")
    for name, faces in groups.items():
        lines += [f"MARKER_TAG= {name}", *section("MARKER_ELEMS", faces, 3)]
    return read("\n".join(lines))


@pytest.mark.parametrize("form", ["gmsh", "su2"])
def test_a_file_may_have_groups_that_are_no_boundaries(form):
    left, right, floor, top = grid(2, 2)[2].values()
    inner, rim = [[3, 4], [4, 5]], [*left, *right, *floor, *top]
    for groups in (
        {"interface": inner, "left": left, "probe": [[9, 10]], "rest": rim[2:]},
        {"all": rim + inner, "left": left, "rest": rim[2:], "again": left},
        {"rest": rim, "left": left},
    ):
        mesh = grouped(form, **groups)
        faces = {key: len(group.faces) for key, group in mesh.connectivity().boundaries.items()}
        assert faces == {"left": 2, "rest": 6}
        assert on_boundary(mesh, "left")[0] == approx(0)
    with pytest.raises(ValueError, match=r"no boundary 'interface'.*inside the mesh"):
        grouped(form, interface=inner).key("interface")
    with pytest.raises(ValueError, match=r"'wall' has a face at \(0.5, 0.25\).*interior"):
        grouped(form, wall=[*floor, *inner])
    with pytest.raises(ValueError, match="in two boundaries, 'a' and 'b'"):
        grouped(form, a=[*left, *floor], b=[*floor, *right])


@pytest.mark.parametrize("form", ["gmsh22", "gmsh", "su2", "abaqus"])
@pytest.mark.parametrize("kind", ["triangle", "quad", "tetra", "hexahedron"])
def test_what_meshio_writes(form, kind):
    counts = (2, 3) if kind in ("triangle", "quad") else (2, 1, 2)
    points, cells, _ = grid(*counts, simplices=kind in ("triangle", "tetra"), seed=2)
    other = meshio.Mesh(points, [(kind, cells)])
    if form == "su2":  # its writer for this format fails, so the file is put together here
        number = {"triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}[kind]
        rows = (" ".join(map(str, row)) for row in [*np.insert(cells, 0, number, 1), *points])
        lines = [f"NDIME={len(counts)} % a comment", f"NELEM= {len(cells)}", *rows, "NMARK= 0"]
        lines.insert(2 + len(cells), f"NPOIN= {len(points)} {len(points)}")
        Path("mesh").write_text("\n".join(lines))
    else:
        meshio.write("mesh", other, form)
    assert dg.read_mesh("mesh") == dg.Mesh(points, cells)


DECK = """*Heading
** Two squares, as Abaqus/CAE writes them
*Part, name=Strip
*Node, nset=all
 10, 0., 0.
 20, 1., 0.
 30, 2., 0.
 11, 0., 1.
 21, 1., 1.
 31, 2., 1.
*Element,
 type=CPE4R
1, 10, 20,
** a comment among the data
 21, 11
3, 20, 30, 31, 21
*Elset, elset=Both, generate
 1, 999999999999, 2
*Nset, nset="Top and inlet"
 10, 11, 21, 31,
*Nset, nset=Inlet
 10
*Nset, nset=INLET
 11
*End Part
*Instance, name=Strip-1, part=Strip
*End Instance
*Surface, type=ELEMENT, name=Floor
 Strip-1.both, S1
*Surface, type=ELEMENT, name=Outlet
 3, S2
*Node Output
 U, RF
"""


def test_a_typed_deck_may_be_saved_in_many_ways():
    for way in set(SAVED) - {"blank lines", "tabs"}:  # which would change a keyword and a name
        assert read(SAVED[way](DECK)) == read(DECK), way


def middles(mesh):
    return {key: on_boundary(mesh, key).mean(1).round(12).tolist() for key in mesh.boundaries}


def test_abaqus_coordinates_that_are_left_out_are_zero():
    nodes = "*NODE\n1,,-1.,0.\n2, 1.\n3, , 1.d0,,\n4, -1.,\n"
    mesh = read(nodes + "*ELEMENT, TYPE=CPS4\n1, 1, 2, 3, 4,\n")
    assert mesh == dg.Mesh([[0, -1], [1, 0], [0, 1], [-1, 0]], [[0, 1, 2, 3]])


@pytest.mark.parametrize(
    "cards, expected",
    [
        (
            "*Nset, nset=inlet, instance=Strip-1\n 30, 31",
            {"inlet": [2, 0.5], "Strip-1.Inlet": [0, 0.5]},
        ),
        ("*Nset, nset=Inlet, instance=Strip-1\n Inlet", {"Inlet": [0, 0.5]}),
        (
            "*Elset, elset=Both, instance=Strip-1\n 3\n*Surface, name=A\n Both, S1\n"
            '*Surface, name=B\n "Strip-1".Both, S3\n*Surface, name=C, combine=union\n A, B',
            {"A": [1.5, 0], "B": [1, 1]},
        ),
        ("*Surface, name=Free\n Strip-1.Both,", {"Inlet": [0, 0.5], "Free": [4 / 3, 1 / 6]}),
        ("*Element, type=B31, elset=E\n 8, 30, 31, 10\n*Nset, nset=N, elset=E", {"N": [2, 0.5]}),
    ],
)
def test_abaqus_names_are_kept(cards, expected):
    found = middles(read(DECK[: DECK.index("*Surface")] + cards + "\n"))
    for key, middle in expected.items():
        assert found[key] == approx(middle)


def test_meshios_quadratic_lines_bound_its_cells():
    cells = [("quad9", [range(9)]), ("line3", [[0, 1, 4]])]
    sets = {"floor": [np.zeros(0, int), np.zeros(1, int)]}
    points = lattice("quadrilateral", 2) / 2
    meshio.write("mesh.inp", meshio.Mesh(points, cells, cell_sets=sets))
    assert middles(dg.read_mesh("mesh.inp"))["floor"] == [0.5, 0]


def hohqmesh(counts, degree, bend, is_listed):
    """The unit box under `bend`, with the sides for which `is_listed(axis, place)` holds."""
    d, (points, cells, _) = len(counts), grid(*counts)

    def rows(x):
        return np.pad(bend(x), ((0, 0), (0, 3 - d)))

    lines = ["*NODE", *(f"{k}, {x}, {y}, {z}" for k, (x, y, z) in enumerate(rows(points), 1))]
    lines.append(f"*ELEMENT, type={['CPS4', 'C3D8'][d - 2]}, ELSET=All")
    lines += [", ".join(map(str, [k, *cell])) for k, cell in enumerate(cells + 1, 1)]
    lines += ["** ***** HOHQMesh boundary information ***** **"]
    lines += [f"** mesh polynomial degree = {degree}"]
    t = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    on_side = np.array([own[::-1] for own in itertools.product(t, repeat=d - 1)])
    order = ["-y +x +y -x", "-y +y -z +x +z -x"][d - 2].split()
    sides, names = [("xyz".index(axis), sign == "+") for sign, axis in order], []
    for cell in cells:
        low, width = points[cell[0]], 1 / np.array(counts)
        flags = [is_listed(axis, low[axis] + end * width[axis]) for axis, end in sides]
        lines += ["**  " + " ".join(map(str, row)) for row in (cell + 1, map(int, flags))]
        for axis, end in itertools.compress(sides, flags):
            x = rows(low + np.insert(on_side, axis, end, 1) * width)
            lines += ["** " + "".join(f"{value:18.13f}" for value in row) for row in x]
        is_outer = {(k, end): abs(low[k] + end * width[k] - end) < 1e-9 for k, end in sorted(sides)}
        own = (f"{'xyz'[k]}{end:d}" if outer else "---" for (k, end), outer in is_outer.items())
        names.append("** " + " ".join(own))
    return "\n".join(lines + names) + "\n"


@pytest.mark.parametrize("counts, degree", [((3, 2), 4), ((1, 2), 16), ((2, 1, 2), 3)])
@pytest.mark.parametrize("all_sides", [False, True])
def test_hohqmeshs_curves_and_names(counts, degree, all_sides):
    d = len(counts)

    def roof(x):
        return 1 + 0.3 * x[0] ** 3 - 0.2 * (d - 2) * x[0] * x[1] ** 2

    def bend(x):  # so far out that the numbers run together
        return np.column_stack([x[:, :-1], x[:, -1] * roof(x.T)]) - 200

    mesh = read(hohqmesh(counts, degree, bend, lambda axis, _: all_sides or axis == d - 1))
    assert (mesh.order, mesh.size) == approx((degree, 1.075 - (d - 2) / 30), rel=1e-9)
    for axis, end in itertools.product(range(d), range(2)):
        x = on_boundary(mesh, f"{'xyz'[axis]}{end}", 5) + 200
        assert x[axis] == approx(end * (roof(x) if axis == d - 1 else 1), abs=1e-9)


def test_hohqmeshs_comments_must_be_whole():
    text = hohqmesh((2, 1), 3, lambda x: x, lambda axis, place: axis == place == 1)
    lines = text.splitlines(keepends=True)
    for k in range(lines.index("** mesh polynomial degree = 3\n"), len(lines)):
        for damaged in lines[:k], lines[:k] + lines[k + 1 :]:
            with pytest.raises(ValueError, match="truncated"):
                read("".join(damaged))
    with pytest.raises(ValueError, match="element 1 misses its corners"):
        read(text.replace("**    0.0000000000000", "**    0.1000000000000"))


def test_hohqmeshs_own_file_has_its_circles():
    mesh = sample("hohqmesh_cone.inp")
    assert (mesh.order, len(mesh.boundaries)) == (4, 4)
    for name, height, radius in ("OuterCircle", 0, 8), ("IceCream", 1, 2):
        x, y = on_boundary(mesh, name, 7)
        assert np.hypot(x, y - height) == approx(radius, rel=1e-5)


def test_abaqus_surfaces_come_before_sets_and_small_sets_before_large_ones():
    assert middles(read(DECK)) == {
        "Floor": [1, 0],
        "Outlet": [2, 0.5],
        "Inlet": [0, 0.5],
        "Top and inlet": [1, 1],
    }


@pytest.mark.parametrize(
    "element, corners, sides",
    [
        ("C3D8", "000 100 110 010 001 101 111 011", ["z0", "z1", "y0", "x1", "y1", "x0"]),
        ("C3D4", "000 100 010 001", ["z0", "y0", None, "x0"]),
        ("CPS3", "00 10 01", ["y0", None, "x0"]),
    ],
)
def test_abaqus_faces_are_counted_as_in_its_manual(element, corners, sides):
    points = dict(enumerate(corners.split(), 1))
    lines = ["*NODE", *(f"{k},{','.join(x)}" for k, x in points.items())]
    lines += [f"*ELEMENT, TYPE={element}", ",".join(map(str, [1, *points]))]
    lines += [f"*SURFACE, NAME={side}\n1, S{k}" for k, side in enumerate(sides, 1) if side]
    mesh = read("\n".join(lines))
    for axis, end in filter(None, sides):
        assert on_boundary(mesh, axis + end)["xyz".index(axis)] == approx(int(end))


@pytest.mark.parametrize(
    "name, old, new, message",
    [
        ("prisms.msh", "", "", r"Cell \d+ at \(.*\) is a prism"),
        ("tetrahedra.su2", "\n10 ", "\n14 ", "Cell 0 at .* is a pyramid"),
        ("hexahedra_2.inp", "C3D27", "C3D15", r"is a prism \(C3D15\)"),
        ("mixed_2.inp", "CPS6", "SPRING2", "of type 'SPRING2'"),
        ("mixed_2_v22.msh", "2.2 0 8", "4 0 8", "only 2.2 and 4.1"),
        ("mixed_2_v22.msh", "\n7 1.5 0 0", "\n7 1,5 0 0", r"Line 7 of \$Nodes has '1,5'"),
        ("mixed_2_v22.msh", "\n7 1.5 0 0", "\n6 1.5 0 0", "two nodes with the number 6"),
        ("mixed_2_v22.msh", "\n7 1.5 0 0", "\n99 1.5 0 0", "there is no node 7"),
        ("mixed_2_v22.msh", "\n7 1.5 0 0", "\n7 2.5 0 0", r"folded.*cell \d+ at"),
        ("mixed.su2", "NDIME= 2", "NZONE= 2\nNDIME= 2\nNDIME= 2", "several zones"),
        ("mixed.su2", "\n5 ", "\n22 ", "higher order.*only straight.*save as .msh"),
        (None, "3, 20, 30, 31, 21", "3" + ", 20" * 16, "Cell 3 .*quadratic.*save as .msh"),
        (None, "*Element,\n", "*Unknown,\n", "no cells.*Physical Surface.*save as .msh"),
        ("mixed.su2", "NDIME", "NDIM", "Gmsh.*SU2.*Abaqus"),
        (None, "3, S2", "3, S5", "no face 'S5'"),
        (None, ".both", ".bothh", r"no set 'Strip-1.bothh'.*\['Both'\]"),
        (None, "3, 20, 30, 31, 21", "3, 20, 30, 31", "element 3 does not have"),
        (None, "*End Instance", "5., 0., 0.\n*End Instance", r"\*INSTANCE of line 26"),
        (None, "*End Part", "*Include, input=more.inp", r"\*INCLUDE of line 25"),
    ],
)
def test_a_bad_file_is_refused(name, old, new, message):
    text = (FOLDER / name).read_text() if name else DECK
    with pytest.raises(ValueError, match=rf"Cannot read mesh\.msh.*{message}"):
        read(text.replace(old, new, 1))


def test_lost_names_get_a_warning():
    text = re.sub(r"(?m)^(\d+ 8 2) \d+", r"\1 0", (FOLDER / "mixed_2_v22.msh").read_text())
    with pytest.warns(RuntimeWarning, match="'first'.*SaveAll"):
        assert read(text).boundaries == ("unnamed",)


@pytest.mark.parametrize(
    "name, header",
    [
        ("mixed_2_v22.msh", rb"(?<=\$Nodes\n)\d+"),
        ("mixed_2_v22.msh", rb"(?<=\$Elements\n)\d+"),
        ("tetrahedra_5_v22.msh", rb"(?<=\$Nodes\n)\d+"),
        ("periodic_in_no_group.msh", rb"(?<=\$Nodes\n)\d+"),
        ("periodic_in_no_group.msh", rb"(?<=\$Elements\n\d )\d+"),
        ("periodic_in_no_group.msh", rb"(?<=\$Entities\n)\d+"),
        ("mixed_6.msh", rb"(?s)(?<=\$Nodes\n.{44}).{8}"),
        ("mixed.su2", rb"(?<=NPOIN= )\d+"),
        ("mixed.su2", rb"(?<=NMARK= )\d+"),
    ],
)
def test_a_header_that_promises_too_much_allocates_nothing(name, header):
    huge = struct.pack("<Q", 10**9) if name == "mixed_6.msh" else b"1000000000"
    content = re.sub(header, huge, (FOLDER / name).read_bytes(), count=1)
    tracemalloc.start()
    with pytest.raises(ValueError, match="promises 1,000,000,000"):
        read(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7  # bytes; the promise would take over 1e9


@pytest.mark.parametrize("name", [name for name in SIZES if not name.startswith("periodic")])
def test_a_truncated_file_is_refused(name):
    content = (FOLDER / name).read_bytes().rstrip()
    # Abaqus has no mark of the end, so that a file cut among its sets is a whole one.
    end = content.index(b"*ELSET,") if name.endswith("inp") else len(content) - 1
    for length in np.random.default_rng(0).integers(end, size=40):
        if name.endswith("msh") or b"\n" not in content[length - 2 : length + 2]:
            with pytest.raises(ValueError, match="truncated"):
                read(content[:length])


def test_an_abaqus_file_that_is_cut_between_two_elements_is_refused():
    points, cells, _ = grid(10, 10)
    meshio.write("whole.inp", meshio.Mesh(points, [("quad", cells)]))
    half = "".join(Path("whole.inp").read_text().splitlines(keepends=True)[:-50])
    with pytest.raises(ValueError, match=r"last 55 nodes.*truncated"):
        read(half)
    assert read(half + "*END").size == approx(0.5)


ODD = b"0 -1 1 2 7 4294967296 99999999999999999999 1e308 -1e-320 0.5 nan inf x $ * = , \xff \n"

TYPED = {"abaqus": DECK, "hohqmesh": hohqmesh((2, 2), 3, np.exp, lambda axis, _: axis == 1)}


def mutated(content, rng):
    for _ in range(rng.integers(1, 4)):
        way = rng.integers(6)
        parts = re.split([rb"(\n)", rb"([\s,=]+)"][way % 2], content)
        here, there = 2 * rng.integers(len(parts) // 2 + 1, size=2)
        if way < 2:
            parts[here] = parts[there] * rng.integers(2)
        elif way == 2:
            parts[here] += b"\n" + parts[there]
        elif way == 3:
            parts[here] = rng.choice(ODD.split(b" "))
        else:
            at = rng.integers(len(content))
            parts = [content[:at], rng.bytes(rng.choice([0, 1, 1, 1, 4])), content[at + 1 :]]
        content = b"".join(parts)
    return content


@pytest.mark.parametrize("rounds", [pytest.param(15, marks=slow), pytest.param(300, marks=long)])
@pytest.mark.parametrize("name", [*SIZES, *TYPED])
def test_a_mutated_file_gives_a_sound_mesh_or_our_own_error(name, rounds):
    content = TYPED[name].encode() if name in TYPED else (FOLDER / name).read_bytes()
    for seed in range(rounds):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                warnings.filterwarnings("ignore", "The mesh file names")
                mesh = read(mutated(content, np.random.default_rng(seed)))
                mesh.connectivity(mesh.periodic)
        except ValueError as error:
            # NumPy's and Python's own messages start in lower case, or lack the full stop.
            assert re.match(r"(?s)(Cannot read mesh\.msh\. )?[A-Z].*(\.|\.msh)$", str(error)), seed
            assert not re.match(r"Cannot read mesh\.msh\. [^A-Z]", str(error)), seed
        else:
            assert 0 < mesh.size < np.inf, seed
            assert abs(face_gaps(mesh)).max() < 1e-5 * abs(mesh.nodes(1)).max(), seed
