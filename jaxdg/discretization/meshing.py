"""From a problem and a scheme to their grid, which a user's `mapping` may bend."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._internal.checks import is_traced
from .._internal.origin import far_origin, is_beyond_precision
from .._internal.trees import Settings
from .._internal.xla.host import constant, has_values
from .._internal.xla.memory_maps import make_room
from .._internal.xla.rewriting import rewritten
from ..boundaries.base import Axis, Boundary
from ..equations.states import AXES, Field, State
from ..meshes.building.draft import place
from ..meshes.building.nearby import near_pairs, numbered_corners
from ..meshes.building.overlap import MARGIN, overlap
from ..meshes.flat import FlatMesh
from ..meshes.grid import Grid
from ..meshes.places import evaluate
from ..meshes.refined.grid import Refined
from ..meshes.shapes import folded, unlike_faces
from ..meshes.symmetry import ON_AXIS
from ..problem import Problem, cells_of, conditions_of, is_curved, negative_radius
from .adapting.least import least_levels
from .initial.functions import call_at, format_place, node_points
from .limits import require_run, require_state
from .scheme import Scheme

# Each is a cause and its remedy.
FOLDED_MESH = (
    "the mapping folds the mesh over, collapses it, or is not finite",
    "Its Jacobian must keep one sign, and never be 0. Make it gentler there, or, if it is "
    "smooth and one to one, use more elements.",
)
UNLIKE_ENDS = (
    "the mapping gives two periodic sides different shapes",
    "Make one side a shifted copy of the other, or give a boundary other than Periodic().",
)


class NodalMapping(Settings):
    """Stands for a mapping that cannot be called, by the `mesh` that it made."""

    mesh: Grid

    def __call__(self, *x: Field) -> State:
        return evaluate(self.mesh.unmapped(), self.mesh.positions, x)

    def fits(self, box: Grid) -> bool:
        """Whether it was made from the nodes of `box`."""
        domains = self.mesh.domain, box.domain
        if (self.mesh.shape, self.mesh.cells) != (box.shape, box.cells):
            return False
        return is_traced(domains) or np.allclose(*domains, rtol=1e-6, atol=0)


def mapped(box: Grid, mapping: Callable | None) -> Grid:
    """The image of `box`. A mapping that is traced is tested by the run instead."""
    mesh = box if mapping is None else box.replace(positions=_positions(box, mapping))
    layout = mesh.layout(padded=has_values(mesh))
    folds, unlike = _faults(constant(mesh.near_origin().flat(layout)))
    if is_traced(folds):
        return mesh
    if np.any(folds):
        element = tuple(np.argwhere(layout.public(folds, nodal=False))[0])
        there, here = ([x[element].mean() for x in node_points(m, False)] for m in (mesh, box))
        if mapping is None:
            raise ValueError(
                f"Near {format_place(there)}, a cell folds over or collapses once it is a "
                f"polynomial of degree {box.degree}. Use a degree of at least the mesh's order, "
                f"{box.coarse and box.coarse.order}, and float64; or mend the cell."
            )
        cause, remedy = FOLDED_MESH
        raise ValueError(
            f"Near {format_place(there)}, which comes from {format_place(here)} of the domain, "
            f"{cause}. {remedy}"
        )
    if np.any(unlike):
        cause, remedy = UNLIKE_ENDS
        where = f"Across {AXES[np.argmax(unlike)]}" if box.coarse is None else "On this mesh"
        raise ValueError(f"{where}, {cause}. {remedy}")
    if box.dimensions > 1 and not isinstance(mapping, NodalMapping | None):
        _refuse_overlap(constant(mesh))
    return mesh


def _refuse_overlap(mesh: Grid) -> None:
    d = mesh.dimensions
    links = mesh.replace(joined=()).connectivity()
    x = np.asarray(mesh.positions, float).reshape(d, -1, *mesh.shape[-d:])
    margin = MARGIN if mesh.positions.dtype == np.float64 else 30 * MARGIN
    if found := overlap(x, near_pairs(x, *numbered_corners(links)), margin):
        raise ValueError(
            f"The mapping covers the place {place(found.point)} twice, so that the mesh overlaps "
            "itself. Shorten the domain, or map its parts to different places."
        )


@eqx.filter_jit
@rewritten
def _faults(mesh: FlatMesh) -> tuple[Array, Array]:
    return mesh.real(folded(mesh)), unlike_faces(mesh)


def _positions(box: Grid, mapping: Callable) -> State:
    points = node_points(box, False)
    if isinstance(mapping, NodalMapping) and mapping.fits(box):
        known = mapping.mesh.positions
        return known if mapping.mesh.near_origin().origin is not None else jnp.asarray(known)
    if not jax.config.values["jax_enable_x64"] and not is_traced(box):
        with jax.ensure_compile_time_eval():
            x = _image(box, mapping, nodes := node_points(box, False))
            if far_origin(x) is not None:
                return _image(box, mapping, [np.asarray(a, np.float64) for a in nodes])
        if not is_traced(points):
            return jnp.asarray(x)
    return jnp.asarray(_image(box, mapping, points))


def _image(box: Grid, mapping: Callable, points: list) -> State:
    d = box.dimensions
    given = call_at("mapping", mapping, points, rounded=False)
    if not isinstance(given, tuple | list):
        given = list(given) if np.ndim(given) > len(box.shape) else [given]
    is_real = all(entry is not None and not jnp.iscomplexobj(entry) for entry in given)
    if not is_real or [np.shape(entry) for entry in given] != [box.shape] * d:
        names = ", ".join(AXES[:d])
        raise ValueError(
            f"mapping must return {names} in space: {d} real array{'s' * (d > 1)}, shaped like "
            f"its arguments. It returned shapes {[np.shape(entry) for entry in given]}."
        )
    if is_beyond_precision(points[0]) and not is_traced(given):
        return np.stack(given).astype(np.float64)  # type: ignore[return-value]
    return jnp.stack([jnp.asarray(entry, jnp.result_type(points[0])) for entry in given])


def bare_grid(problem: Problem, scheme: Scheme) -> Grid:
    """The mesh without the positions of its nodes. It has the shapes, and costs nothing to make."""
    if not (isinstance(problem, Problem) and isinstance(scheme, Scheme)):
        raise TypeError(
            f"Expected a Problem and then a Scheme, but got {type(problem).__name__} and "
            f"{type(scheme).__name__}. For example: dg.problems.sod(), dg.Scheme(4, 80)."
        )
    elements, cells, d = scheme.elements, cells_of(problem), problem.dimensions
    if elements is None and cells is None:
        raise ValueError(
            f"A box needs the number of its elements, as in Scheme({scheme.degree}, 40). "
            "Only a Mesh brings its own."
        )
    options: dict = {"joined": conditions_of(problem).joined, "symmetry": problem.symmetry}
    grid = functools.partial(Grid, problem.intervals, scheme.degree, **options)
    elements = elements if isinstance(elements, tuple) else (elements or 1,) * d
    if cells is not None:
        if elements != elements[:1] * d or not elements:
            raise ValueError(
                f"elements is {elements}, but a Mesh has no axes of its own. Give one number, to "
                "split each cell so many times along each of its axes, or leave it out."
            )
        count = cells.elements * elements[0] ** d
        return grid(elements=(count,), coarse=cells)
    if len(elements) != d:
        raise ValueError(
            f"elements is {elements}, but the domain is {d}D. Give one number, or one per axis."
        )
    return grid(elements=elements)


def coarsest_grid(problem: Problem, scheme: Scheme) -> Grid:
    """That of the scheme's `elements`."""
    make_room()  # whatever compiles a program on a mesh begins here
    box = bare_grid(problem, scheme)
    if scheme.refine is not None:
        scheme.refine.check(math.prod(box.elements), box.dimensions)
    if not is_curved(problem):
        return box
    require_state(problem, box)
    grid = mapped(box.unmapped(), problem.mapping)
    if problem.symmetry is not None and not is_traced(known := constant(grid)):
        _check_radii(known, conditions_of(problem).by_name)
    return grid


def _check_radii(grid: Grid, boundaries: dict[str, Boundary]) -> None:
    x = node_points(grid, False)
    r = np.asarray(x[-1])
    slack = ON_AXIS[r.itemsize] * abs(r).max()
    if (r < -slack).any():
        raise ValueError(negative_radius(r.min(), grid.dimensions))
    for side in grid.flat(grid.layout(padded=False)).sides:
        far = np.asarray(grid.on_side(x[-1], side)).max()
        if isinstance(boundaries[side.name], Axis) and far > slack:
            raise ValueError(
                f"boundary gives no condition for {side.name!r}, which reaches the radius {far:g}. "
                "Only the axis needs none."
            )


def make_grid(problem: Problem, scheme: Scheme) -> Grid:
    """That of `nodes`: the mesh of a run, or the coarsest one if it adapts."""
    grid = coarsest_grid(problem, scheme)
    return grid if scheme._adapts else first_grid(problem, scheme, grid)


def first_grid(problem: Problem, scheme: Scheme, coarsest: Grid) -> Grid:
    """The `coarsest` one, as fine as `at_least` asks, and with the slots to adapt in."""
    if (refine := scheme.refine) is None:
        return coarsest
    with jax.ensure_compile_time_eval():  # what is known decides the number of slots
        known = (
            coarsest_grid(problem, scheme) if is_traced(coarsest) and refine.at_least else coarsest
        )
        levels = least_levels(problem, refine, constant(known))
    roots, d = math.prod(coarsest.elements), coarsest.dimensions
    if refine.adapt and not is_traced(levels):
        require_run(problem, sized_grid(problem, scheme, len(levels)))
        levels = np.pad(
            levels, (0, refine.slots(roots, d, len(levels)) - len(levels)), constant_values=-1
        )  # type: ignore[assignment]
    return Refined.of(coarsest, levels, refine.levels)


def sized_grid(problem: Problem, scheme: Scheme, least: int = 0) -> Grid:
    """A `bare_grid` with as many elements as the run has slots, to judge its memory."""
    box = bare_grid(problem, scheme)
    if (refine := scheme.refine) is None or not refine.adapt:
        return box
    refine.check(roots := math.prod(box.elements), box.dimensions)
    return box.replace(elements=(refine.slots(roots, box.dimensions, least),))
