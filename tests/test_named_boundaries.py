"""Conditions by name, on a box and on a `Mesh`. Little here compiles."""

import itertools

import jax
import numpy as np
import pytest
from grids import grid
from helpers import TINY, box

import jaxdg as dg
from jaxdg._internal.parameters import find_number
from jaxdg.problem import conditions_of
from jaxdg.studies.tuning.objective import find_unknowns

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


def test_a_dict_on_a_box_says_what_the_pairs_say():
    for x, y in itertools.product([(WALL, OPEN), (OPEN, WALL), (ROUND, ROUND)], repeat=2):
        named = dict(zip(["y.low", "y.high", "x.low", "x.high"], y + x, strict=True))
        assert conditions_of(on(box(2), named)) == conditions_of(on(box(2), (x, y)))
    wave = dg.problems.advection(t_final=0.1)
    named = wave.replace(boundary={"x.high": dg.Periodic("x.low")})
    np.testing.assert_array_equal(dg.solve(named, TINY).u, dg.solve(wave, TINY).u)


def test_the_pairs_of_a_file_are_joined_unless_they_get_conditions():
    names = ["periodic_0_l", "periodic_0_r", "floor", "roof"]
    mesh = dg.Mesh(POINTS, CELLS, dict(zip(names, SIDES.values(), strict=True)))
    walls = dict.fromkeys(names[2:], WALL)
    for boundary in (WALL, walls, walls | {names[1]: ROUND}):
        assert conditions_of(on(mesh, boundary)) == (walls, (tuple(names[:2]),))
    assert conditions_of(on(mesh, dict.fromkeys(names, WALL))).joined == ()
    with pytest.raises(ValueError, match="no condition for 'periodic_0_r'"):
        on(mesh, walls | {names[0]: WALL})


def test_names_and_tags_pass_through_jit_and_name_parameters():
    ends = {"inlet": dg.Reservoir(2.0, 1.0), "outlet": dg.BackPressure(2.0)}
    case = on(MESH, ends | {7: dg.Periodic(8)}).replace(initial=np.ones(4)), TINY
    assert jax.jit(lambda problem: problem)(case[0]).domain is MESH
    (found,) = find_number(case, "outlet.pressure")
    assert not found.allowed.holds(-1.0)
    assert [len(unknown.paths) for unknown in find_unknowns(case, ["inlet"])] == [1, 1]
    duct = on(box(1), dict(zip(["x.low", "x.high"], ends.values(), strict=True)))
    assert len(find_number(duct, "x.high.pressure")) == 1
