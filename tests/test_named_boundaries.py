"""Conditions by name, on a box and on a `Mesh`. Little here compiles."""

import jax
import numpy as np
import pytest
from grids import grid
from helpers import TINY, box

import jaxdg as dg

WALL, OPEN, ROUND = dg.Wall(), dg.Outflow(), dg.Periodic()
POINTS, CELLS, SIDES = grid(3, 2)
MESH = dg.Mesh(POINTS, CELLS, dict(zip(["inlet", "outlet", 7, 8], SIDES.values(), strict=True)))
REST = {"outlet": OPEN, 7: WALL, 8: WALL}


def on(domain, boundary):
    return dg.Problem(dg.Euler(), domain, np.sin, 1.0, boundary)


@pytest.mark.parametrize(
    ("domain", "boundary", "message"),
    [
        (MESH, ROUND, "no condition for 'inlet', 'outlet', 7 and 8"),
        (MESH, REST, "no condition for 'inlet'. The boundaries are 'inlet', 'outlet', 7 and 8"),
        (MESH, REST | {"inlte": OPEN}, "no boundary 'inlte'.*'inlet', 'outlet', 7, 8"),
        (MESH, REST | {"inlet": OPEN, 9: OPEN}, "no boundary '?9"),
        (MESH, REST | {"inlet": dg.Wall}, "condition for 'inlet' must be"),
        (MESH, REST | {1.5: OPEN}, "a string or an integer tag"),
        (MESH, (WALL, OPEN), "a dict with one for each of 'inlet'"),
        (MESH, REST | {"inlet": ROUND}, "'inlet' is Periodic, but has no partner"),
        (MESH, REST | {"inlet": dg.Periodic("outlet")}, "but 'outlet' has Outflow"),
        (MESH, REST | {"inlet": dg.Periodic("inlet")}, "joined to one other"),
        (MESH, {"inlet": dg.Periodic(7), 8: dg.Periodic(7)}, "joined to one other"),
        (MESH, {"inlet": dg.Periodic(7), "outlet": OPEN, 8: WALL}, "'inlet'.* 7"),
        (MESH, REST | {"inlet": dg.NoSlip()}, "NoSlip needs viscosity"),
        (box(1), {"x.low": WALL}, "no condition for 'x.high'"),
        (box(1), {"x.low": WALL, "y.low": WALL}, "Choose from: x.low, x.high"),
        (box(1), {"x.low": WALL, "x.high": ROUND}, "on both, or on neither"),
        (box(2), {"x.low": dg.Periodic("y.low"), "x.high": WALL, "y.high": WALL}, "two ends"),
    ],
)
def test_a_wrong_boundary_is_refused_with_the_names(domain, boundary, message):
    with pytest.raises((ValueError, TypeError), match=message):
        on(domain, boundary)


@pytest.mark.parametrize(
    ("domain", "elements", "message"),
    [(box(2), None, "A box needs the number"), (MESH, (2, 3), "no axes"), (MESH, 10**6, "fewer")],
)
def test_elements_must_suit_the_domain(domain, elements, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        dg.nodes(on(domain, WALL), dg.Scheme(3, elements))


def rate(domain, boundary):
    """Of rough water, which shows every condition."""
    problem = dg.Problem(dg.ShallowWater(), domain, np.ones(3), 1.0, boundary)
    scheme = dg.Scheme(1, 1 if isinstance(domain, dg.Mesh) else 2, None)
    shape = np.shape(dg.nodes(problem, scheme))[1:]
    return dg.rhs(problem, scheme, np.random.default_rng(0).uniform(1, 2, (3, *shape)))


def test_a_dict_on_a_box_says_what_the_pairs_say():
    named = {"y.high": dg.Periodic("y.low"), "x.high": OPEN, "x.low": WALL}
    pairs = (WALL, OPEN), (ROUND, ROUND)
    np.testing.assert_array_equal(rate(box(2), named), rate(box(2), pairs))


def test_the_pairs_of_a_file_are_joined_unless_they_get_conditions():
    names = ["periodic_0_l", "periodic_0_r", "floor", "roof"]
    mesh = dg.Mesh(POINTS, CELLS, dict(zip(names, SIDES.values(), strict=True)))
    walls = dict.fromkeys(names[2:], WALL)
    joined = rate(mesh, walls | {names[1]: ROUND})
    for boundary in (WALL, walls):
        np.testing.assert_array_equal(rate(mesh, boundary), joined)
    assert abs(rate(mesh, dict.fromkeys(names, WALL)) - joined).max() > 1
    with pytest.raises(ValueError, match="no condition for 'periodic_0_r'"):
        on(mesh, walls | {names[0]: WALL})


def test_names_and_tags_pass_through_jit_and_name_parameters():
    ends = {"inlet": dg.Reservoir(2.0, 1.0), "outlet": dg.BackPressure(2.0)}
    problem = on(MESH, ends | {7: dg.Periodic(8)}).replace(initial=np.ones(4))
    assert jax.jit(lambda problem: problem)(problem).domain is MESH
    duct = on(box(1), dict(zip(["x.low", "x.high"], ends.values(), strict=True)))
    for case, name in (problem, "outlet.pressure"), (duct, "x.high.pressure"):
        with pytest.raises(ValueError, match="pressure must be finite and above 0"):
            dg.sweep(case, TINY, **{name: [-1.0]})
