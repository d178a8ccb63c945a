"""Cells that cover the same place are refused, and cells that only come close are not."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grids import grid
from helpers import long
from scipy.optimize import linprog
from scipy.stats import special_ortho_group

import jaxdg as dg
from jaxdg.meshes.building import nearby
from jaxdg.meshes.building.cells import Kind, lattice

ROUNDS = [3, pytest.param(50, marks=long)]


def place(points, cells):
    """Where the mesh is said to overlap, if anywhere."""
    try:
        dg.Mesh(points, cells)
    except ValueError as error:
        if match := re.search(r"overlaps itself at \((.*?)\): cell \d+ at", str(error)):
            return np.array(match[1].split(","), float)
        assert "hanging node" in str(error)  # pieces that all but touch
    return None


def together(*pieces):
    starts = np.cumsum([0, *(len(points) for points, _ in pieces)])
    cells = [own + start for (_, own), start in zip(pieces, starts, strict=False)]
    return np.concatenate([points for points, _ in pieces]), cells


def curved(counts, order):
    """The unit box in cells of this order."""
    points, cells, _ = grid(*counts)
    within = lattice(["quadrilateral", "hexahedron"][len(counts) - 2], order)
    nodes = (points[cells[:, :1]] * counts * order).round() + within
    nodes, new = np.unique(nodes.reshape(-1, len(counts)), axis=0, return_inverse=True)
    return nodes / counts / order, new.reshape(len(cells), -1)


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("d", [2, 3])
def test_two_blocks_overlap_where_a_linear_program_says(d, simplices, rounds):
    """They are stretched up to 1e5 times, and are a little short of touching, or a little past."""
    for seed in range(rounds):
        rng = np.random.default_rng(seed)
        blocks = [grid(*rng.integers(1, 3, d), simplices=simplices, seed=seed)[:2] for _ in "ab"]
        turns = special_ortho_group.rvs(d, 2, rng)
        a, b = turns * 10 ** rng.uniform(-rng.choice([1, 5]), 0, (2, 1, d))
        s, t = rng.uniform(-1, 1, (2, d)) * 1.2
        way = a @ s + b @ t
        # The longest shift along `way` at which the blocks, less 2% all round, still meet.
        inner, whole = (
            -linprog(
                -np.eye(2 * d + 1)[-1],
                A_eq=np.linalg.solve(a, np.column_stack([a, b, -way])),
                b_eq=np.zeros(d),
                bounds=[(-size, size)] * 2 * d + [(0, None)],
            ).fun
            for size in (0.96, 1.04)
        )
        for shift, overlaps in (inner, True), (rng.uniform(0, inner), True), (whole + 1e-2, False):
            first = (2 * blocks[0][0] - 1) @ a.T, blocks[0][1]
            second = (2 * blocks[1][0] - 1) @ b.T + shift * way, blocks[1][1]
            found = place(*together(first, second))
            assert (found is not None) == overlaps, seed
            if overlaps:
                for matrix, centre in (a, 0), (b, shift * way):
                    inverse = np.linalg.inv(matrix)
                    assert (abs(inverse @ (found - centre)) < 1 + 1e-5 * abs(inverse).sum(1)).all()


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(
    "scale, shift",
    [(1, 0), (1, 0.4), (0.2, 0.4), (1e-4, 0.47)],
    ids=["all of it", "a corner", "a copy of a cell", "a body within a cell"],
)
def test_a_block_on_top_of_another_is_refused(d, simplices, scale, shift):
    (points, cells, _), (body, own, _) = (grid(*(n,) * d, simplices=simplices) for n in (5, 1))
    found = place(*together((points, cells), (shift + scale * body, own)))
    assert (shift <= found).all() and (found <= min(1, shift + scale)).all()


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize("d", [2, 3])
def test_a_curved_strip_may_come_close_to_itself_but_not_cross(d, rounds):
    for seed in range(rounds):
        rng = np.random.default_rng(seed)
        count, width = rng.integers(6, 20), 10 ** rng.uniform(-2.5, 0)
        x, cells = curved((rng.integers(1, 4), count, 2)[:d], rng.integers(4, 6))
        for excess in rng.uniform(0.05, 2), -0.02:  # in cells
            radius, angle = 1 + width * x[:, 0], 2 * np.pi * (1 + excess / count) * x[:, 1]
            ring = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), x[:, 2:]])
            found = place(ring, cells)
            assert (found is not None) == (excess > 0), seed
            assert excess < 0 or 0 < np.arctan2(found[1], found[0]) < 2 * np.pi * excess / count


@pytest.mark.parametrize("rounds", ROUNDS)
def test_thin_curved_layers_may_touch_but_not_cut_each_other(rounds):
    """They bulge by far more than their thickness, so that their chords tell nothing."""
    for seed in range(rounds):
        rng = np.random.default_rng(seed)
        thickness, bend = 10 ** rng.uniform(-6, -2), rng.uniform(0.2, 1)
        turn = special_ortho_group.rvs(2, random_state=rng)

        def layer(level, start, turn=turn, thickness=thickness, bend=bend, rng=rng):
            points, cells = curved((rng.integers(1, 6), rng.integers(1, 4)), 2)
            x, y = points[:, 0] + start, thickness * (points[:, 1] + level)
            return np.column_stack([x, y + bend * x**2]) @ turn, cells

        for level in rng.uniform(0, 0.95), 1.0:
            pieces = together(layer(0, -0.5), layer(level, rng.uniform(-1.3, 0.3)))
            assert (place(*pieces) is not None) == (level < 1), seed


@pytest.mark.parametrize("degrees, overlaps", [(70, False), (75, True), (140, True)])
def test_cells_may_not_wind_past_a_full_turn_about_their_corner(degrees, overlaps):
    angles = np.radians(degrees) * np.arange(11) / 2
    points = [*np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]]
    assert (place(points, [[11, k, k + 1, k + 2] for k in range(0, 10, 2)]) is not None) == overlaps


@pytest.mark.parametrize("d", [2, 3])
def test_a_thin_wall_far_from_the_origin_is_no_overlap(d):
    cube, turn = Kind(["quadrilateral", "hexahedron"][d - 2]), special_ortho_group.rvs(d, 1, 0)
    corners, cell = cube.corners, np.arange(2**d)[None]
    points, cells = together((corners, cell), (corners + np.eye(d)[0], cell))
    wall = np.flatnonzero(points[:, 0] == 1).reshape(2, -1)
    mesh = dg.Mesh(points * [1e-3, 1, 1][:d] @ turn + 5e6, cells, {"wall": wall})
    assert mesh.size == pytest.approx(2e-3, rel=1e-5)


def test_the_work_grows_as_the_cells_do_even_if_they_are_long_and_slanted(monkeypatch):
    counts, reach = [], nearby.Boxes.reach

    def counted(boxes, others):
        counts[-1] += len(boxes.centres)
        return reach(boxes, others)

    monkeypatch.setattr(nearby.Boxes, "reach", counted)
    for n in 250, 2000:
        counts.append(0)
        points, cells, _ = grid(2, n)
        dg.Mesh(points @ [[0.8, 0.6], [-0.6, 0.8]], cells)
    assert counts[1] < 12 * counts[0]  # with boxes along x and y it would be 64 times


@pytest.mark.parametrize("is_box", [True, pytest.param(False, marks=long)])
def test_a_mapping_may_close_a_ring_but_not_wind_on(is_box):
    domain = ((0, 1), (0, 1)) if is_box else dg.Mesh(*grid(2, 3, seed=0)[:2])

    def nodes(turns):
        def ring(r, s):
            angle = 2 * jnp.pi * turns * s
            return (1 + r) * jnp.cos(angle), (1 + r) * jnp.sin(angle)

        problem = dg.Problem(dg.Burgers(), domain, jnp.add, 1.0, dg.Outflow(), mapping=ring)
        return dg.nodes(problem, dg.Scheme(3, 3))

    nodes(1.0)
    for call in nodes, jax.grad(lambda turns: nodes(turns)[0].sum()):
        with pytest.raises(ValueError, match=r"mapping covers.*\(1\.\d+, 0\.\d+\).*twice"):
            call(1.05)
