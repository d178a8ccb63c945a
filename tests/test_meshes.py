"""`Mesh` from arrays: its geometry, how its faces meet, and what it refuses."""

import copy
import itertools
import pickle

import jax
import numpy as np
import pytest
from grids import face_gaps, grid, on_boundary
from helpers import long
from pytest import approx

import jaxdg as dg
from jaxdg.discretization.meshing import make_grid
from jaxdg.meshes.building.cells import Kind, lattice
from jaxdg.meshes.places import evaluate

SHAPES = [(counts, s) for counts in [(3, 2), (1, 1), (2, 3, 2), (1, 1, 1)] for s in (False, True)]
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


def shaken(counts, simplices, seed):
    """The unit box with its inner points moved, and its points and cells in any order."""
    rng = np.random.default_rng(seed)
    points, cells, sides = grid(*counts, simplices=simplices, seed=seed)
    is_inner = ((points > 0) & (points < 1)).all(1)
    points[is_inner] += rng.uniform(-0.15, 0.15, points[is_inner].shape) / counts
    new = rng.permutation(len(points))
    sides = {name: new[faces] for name, faces in sides.items()}
    return dg.Mesh(points[np.argsort(new)], rng.permutation(new[cells]), sides)


@pytest.mark.parametrize("counts, simplices", SHAPES)
@pytest.mark.parametrize("times", [1, 3])
def test_faces_meet_however_cells_are_turned(counts, simplices, times):
    d = len(counts)
    for seed in range(3):
        mesh = shaken(counts, simplices, seed).refined(times)
        pieces = {2: 2 * 3, 3: 6 * 4}[d] if simplices else 1
        assert mesh.elements == np.prod(counts) * pieces * times**d
        assert mesh.size == approx(1, abs=1e-13)
        assert abs(face_gaps(mesh)).max() < 1e-15
        links = mesh.connectivity()
        outer = sum(len(group.faces) for group in links.boundaries.values())
        assert (links.neighbours == np.arange(mesh.elements)).sum() == outer
        for axis, side in itertools.product(range(d), range(2)):
            assert on_boundary(mesh, f"{'xyz'[axis]}{side}")[axis] == approx(side, abs=1e-15)
        x = mesh.nodes(1).reshape(d, mesh.elements, -1)
        edges = x[..., 2 ** np.arange(d)[::-1]] - x[..., :1]
        assert (np.linalg.det(edges.swapaxes(0, 1)) > 0).all()


@pytest.mark.parametrize("counts, simplices", SHAPES)
def test_periodic_faces_become_exact_copies(counts, simplices):
    points, cells, sides = grid(*counts, simplices=simplices, seed=1)
    points += np.random.default_rng(0).normal(0, 1e-7, points.shape)  # as if rounded in a file
    pairs = [("x0", "x1"), ("y1", "y0"), ("z0", "z1")][: len(counts)]
    mesh = dg.Mesh(points, cells, sides).refined(2)
    assert not mesh.connectivity(pairs).boundaries
    gaps = face_gaps(mesh, 3, pairs).reshape(len(counts), -1).T
    assert abs(gaps - gaps.round()).max() < 1e-6
    for shift in np.unique(gaps.round(), axis=0):
        assert np.ptp(gaps[(gaps.round() == shift).all(1)], axis=0).max() < 1e-14


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("order", [2, 4, 5])
def test_curves_survive_splitting_and_refining(shape, order):
    x = lattice(shape, order) / order
    x[:, 1] *= 1 + x[:, 0] ** (order - 1)
    d, k = x.shape[1], order - 1
    simplex = {2: 1 / 2 + 1 / (k + 1) / (k + 2), 3: 1 / 6 + 1 / (k + 1) / (k + 2) / (k + 3)}
    size = simplex[d] if Kind(shape).is_simplex else 1 + 1 / order
    mesh = dg.Mesh(x, [range(len(x))])
    assert (mesh.order, mesh.size, mesh.refined(2).size) == approx((order, size, size), rel=1e-13)


def test_cells_of_several_kinds_may_be_listed_in_any_way():
    points, rows = [*SQUARE, [2, 0.5], [np.nan, 1e300]], [[0, 1, 2, 3], [1, 4, 2]]
    mesh = dg.Mesh(points, rows, {"nose": [[1, 4], [2, 4]], np.int32(7): [[0, 3]], "empty": []})
    assert (mesh.elements, mesh.size, mesh.boundaries) == (7, approx(1.5), ("nose", 7, "unnamed"))
    assert on_boundary(mesh, "nose").shape == (2, 4 * 3)
    raised = np.column_stack([points, np.full(6, -3.7)])
    assert dg.Mesh(raised, [np.array([row], np.uint8) for row in rows]) == dg.Mesh(points, rows)


def test_a_mesh_is_a_value():
    points, cells, sides = grid(2, 2)
    mesh = dg.Mesh(points, cells, sides)
    copies = [pickle.loads(pickle.dumps(mesh)), copy.deepcopy(mesh), mesh.refined(1)]
    assert {mesh, dg.Mesh.from_arrays(mesh.to_arrays()), *copies} == {mesh}
    assert mesh not in (dg.Mesh(points, cells), dg.Mesh(points + 1e-15, cells, sides))
    assert jax.jit(lambda own, scale: scale * own.size)(mesh, 2.0) == approx(2)
    points *= 2
    mesh.nodes(1)[:] = 0
    assert mesh.nodes(1).max() == 1
    with pytest.raises(AttributeError, match="cannot be changed"):
        mesh.size = 2
    with pytest.raises(TypeError, match="mapping"):
        jax.grad(lambda x: dg.Mesh(x, cells).size)(points)
    with pytest.raises(ValueError, match="damaged"):
        dg.Mesh.from_arrays(mesh.to_arrays() | {"partners": np.zeros(16, int)})


def test_a_wrong_name_gets_those_that_exist():
    mesh = dg.Mesh(SQUARE, [[0, 1, 2, 3]], {"inlet": [[0, 3]], 12: [[1, 2]]})
    assert (mesh.key("12"), mesh.key(np.int64(12))) == (12, 12)
    with pytest.raises(ValueError, match=r"mean 'inlet'.*'inlet', 12, 'unnamed'"):
        mesh.key("Inlet")


def two_blocks(coarse, fine, simplices=False):
    """Two unit boxes side by side, which share the points that coincide."""
    (a, left, _), (b, right, _) = (grid(*n, simplices=simplices) for n in (coarse, fine))
    b[:, 0] += 1
    points, new = np.unique(np.concatenate([a, b]), axis=0, return_inverse=True)
    return points, new.ravel()[np.concatenate([left, right + len(a)])]


@pytest.mark.parametrize(
    "coarse, fine, simplices, where",
    [
        ((1, 1), (2, 2), False, "1, 0.5"),
        ((1, 1), (2, 2), True, "1, 0.5"),
        ((2, 2), (3, 3), False, "1, 0.333333"),
        ((1, 1), (1, 40), False, r"1, 0.\d+"),
        ((1, 1, 1), (2, 2, 2), False, "1, 0, 0.5"),
        ((1, 1, 1), (1, 2, 1), False, "1, 0.5, 0"),
        ((1, 1, 1), (2, 2, 2), True, r"1, [\d., ]+"),
    ],
)
def test_a_hanging_node_is_found(coarse, fine, simplices, where):
    with pytest.raises(ValueError, match=rf"hanging node at \({where}\)"):
        dg.Mesh(*two_blocks(coarse, fine, simplices))


def test_a_hanging_node_is_found_on_a_curve():
    def cell(x, y, height):
        x, y = ([x, y] + lattice("quadrilateral", 2) / 2 * [1, height]).T
        return np.stack([x + 0.8 * y * (1 - y), y], 1)

    nodes = np.concatenate([cell(0, 0, 1), cell(1, 0, 0.5), cell(1, 0.5, 0.5)])
    points, new = np.unique(nodes, axis=0, return_inverse=True)
    with pytest.raises(ValueError, match=r"hanging node at \(1.2, 0.5\).*cell 0"):
        dg.Mesh(points, new.reshape(3, 9))


@pytest.mark.parametrize("cells", [[[0, 1, 2, 3], [4, 5, 6, 7]], [[0, 1, 2], [4, 5, 7]]])
def test_a_crack_is_refused_unless_it_is_a_named_wall(cells):
    points = np.concatenate([SQUARE, np.add(SQUARE, [1, 0])])
    with pytest.raises(ValueError, match=r"crack at \(1, 0.\d+\).*Merge"):
        dg.Mesh(points, cells)
    assert dg.Mesh(points, cells, {"plate": [[1, 2], [4, 7]]}).boundaries == ("plate", "unnamed")


def bulged(index, to):
    points = lattice("quadrilateral", 2) / 2
    points[index] = to
    return points


POINTS, CELLS, _ = grid(2, 1)
CUBE = Kind("hexahedron").corners
REFUSED = {
    r"folded.*cell 0 at \(0.5, 0.5\)": (SQUARE, [[0, 1, 3, 2]]),
    "folded.*cell 1": ([*SQUARE, [2, 0], [1.2, 0.2]], [[0, 1, 2, 3], [1, 4, 5, 2]]),
    "folded.*HighOrderOptimize": (bulged(4, [0.5, 1.2]), [range(9)]),
    "collapsed": (SQUARE, [[0, 1, 2, 2]]),
    "folded over itself: cell 0.*cell 1": ([*SQUARE, [0.5, 0.5]], [[0, 1, 2], [1, 2, 4]]),
    "duplicate cells.*cell 0.*cell 2": (POINTS, CELLS[[0, 1, 0]]),
    "duplicate cells": (CUBE, [range(8), range(8)]),
    "gap: cell": ([*bulged(5, [1.1, 0.5]), [2, 0], [2, 1]], [range(9), [1, 9, 10, 2]]),
    "6 points.*prisms": (CUBE, [[0, 1, 2, 4, 5, 6]]),
    "both tetrahedra and hexahedra": (CUBE, [range(8), [0, 1, 3, 4]]),
    "Row 0 of cells has the point 4.*0 to 3": (SQUARE, [[1, 2, 3, 4]]),
    "point -1": (SQUARE, [[0, 1, 2, -1]]),
    "integers": (SQUARE, [[0.0, 1, 2, 3]]),
    "empty": (SQUARE, []),
    r"shape \(2, 4\)": (np.transpose(SQUARE), [[0, 1, 2, 3]]),
    r"\(nan, 1\)": ([*SQUARE[:3], [np.nan, 1]], [[0, 1, 2, 3]]),
    r"\(0, 0.5\) is in two boundaries, 'a' and 2": (POINTS, CELLS, {"a": [[0, 1]], 2: [[1, 0]]}),
    r"'cut'.*\(0.5, 0.5\).*interior": (POINTS, CELLS, {"cut": [[2, 3]]}),
    "3 corners": (POINTS, CELLS, {"a": [[0, 1, 2]]}),
    "name equals a tag": (POINTS, CELLS, {"1": [[0, 1]], 1: [[4, 5]]}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_mesh_is_refused(message):
    with pytest.raises(ValueError, match=message):
        dg.Mesh(*REFUSED[message])


def test_only_shifted_copies_are_joined():
    points, cells, sides = grid(3, 3)
    radius, angle = 1 + points[:, 0], points[:, 1]
    sector = dg.Mesh(np.stack([radius * np.cos(angle), radius * np.sin(angle)], 1), cells, sides)
    with pytest.raises(ValueError, match=r"'y0' and 'y1'.*no copy.*rotation"):
        sector.connectivity([("y0", "y1")])
    mesh = dg.Mesh(points, cells, {"a": sides["x0"][:1], "b": sides["x0"][2:], "c": sides["x1"]})
    for pair, message in [("ab", "no copy"), ("ac", "1 and 3 faces"), ("aa", "exactly one other")]:
        with pytest.raises(ValueError, match=message):
            mesh.connectivity([tuple(pair)])


def test_a_refinement_beyond_all_memory_is_refused():
    with pytest.raises(MemoryError, match="pieces along a cell's axis"):
        dg.Mesh(*grid(2, 2)).refined(10**6)


@long
def test_points_are_found_on_both_sides_of_the_seam_in_a_ring_of_one_element():
    def ring(radius, angle):
        return radius * np.cos(angle), radius * np.sin(angle)

    problem = dg.Problem(dg.Burgers(), ((1, 2), (0, 2 * np.pi)), np.add, 0, mapping=ring)
    mesh = make_grid(problem.replace(boundary=dg.Outflow()), dg.Scheme(6, 1))
    points = ring(np.linspace(1.1, 1.9, 40), np.linspace(-0.05, 0.05, 40))
    np.testing.assert_allclose(evaluate(mesh, mesh.positions, points), points, atol=1e-12)
