"""One long implicit step for the slow, smooth part of the error, at a low degree.

It solves R (1 / span - dF/du) P x = R F. P raises the degree, and R is its adjoint. If all elements
take the same step, that conserves what the flow does.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._internal.checks import is_traced
from ..._internal.xla.rewriting import rewritten
from ...discretization.stepper import compiled
from ...equations.states import Scalar, State, join, parts
from ...meshes.basis import lobatto
from ...meshes.flat import FlatMesh
from ..run import in_trouble
from .forecast import Forecast, forecast
from .pseudo_time import PseudoTime, Relaxed
from .sparse import Blocks, Colouring, Vector, blocks_of

# The most unknowns on a cut through the mesh. Beyond it, the factors cost more than they save.
LONGEST_CUT = 2000
LARGEST_CHANGE = 0.2  # of a variable's size; further on, the linearisation says little


def coarse_degree(mesh: FlatMesh, variables: int, highest: int) -> int | None:
    d = mesh.dimensions
    cut = variables * mesh.capacity ** (1 - 1 / d)
    return next((q for q in (highest, 1, 0) if cut * (q + 1) ** d <= LONGEST_CUT), None)


class Coarse(eqx.Module):
    degree: int = eqx.field(static=True)
    colouring: Colouring

    def forecast(
        self, flow: PseudoTime, initial: State, now: Relaxed, change: State, span: Scalar
    ) -> Forecast:
        """For a state that changes by `change` in a step. Its `step` is the new state, or NaN."""
        blocks, masses, right, back = _system(self, flow, initial, now.mean, change, now.sizes)
        arguments = blocks, self.colouring.sources, masses, right, back, span, now.noise
        if is_traced(arguments):
            like = Forecast(right, *[span] * 6)
            found = jax.pure_callback(forecast, like, *arguments, vmap_method="sequential")
        else:
            found = jax.tree.map(jnp.asarray, forecast(*arguments))
        return _applied(flow, self, now.mean, now.sizes, found)

    def raised(self, mesh: FlatMesh, x: Vector, like: State) -> State:
        basis = self._basis(mesh).astype(x.dtype)
        return (basis @ x.reshape(len(like), -1, mesh.capacity)).reshape(like.shape)

    def restricted(self, mesh: FlatMesh, u: State) -> Vector:
        weights = functools.reduce(np.kron, [lobatto(mesh.degree).weights] * mesh.dimensions)
        values = (mesh.metrics.weight * u).reshape(len(u), -1, mesh.capacity)
        return ((self._basis(mesh).T * weights).astype(u.dtype) @ values).reshape(-1, mesh.capacity)

    def _basis(self, mesh: FlatMesh) -> Float[np.ndarray, "nodes modes"]:
        nodes, own = lobatto(mesh.degree).nodes, self.degree == mesh.degree
        line = np.eye(len(nodes)) if own else (1 + np.outer(nodes, [-1, 1])) / 2
        line = line if self.degree else np.ones((len(nodes), 1))
        return functools.reduce(np.kron, [line] * mesh.dimensions)


@eqx.filter_jit
def _system(
    coarse: Coarse, flow: PseudoTime, initial: State, u: State, change: State, sizes: State
) -> tuple[Blocks, Float[Array, "columns rows elements"], Vector, Vector]:
    flow = flow.measured()
    mesh = flow.stepper.mesh

    def residual(u: State) -> State:
        dt, c, _ = flow.treatment(parts(u))
        return jax.lax.stop_gradient(dt) * flow.operator.whole_rate(u, flow.t) + join(c)

    _, slope = jax.linearize(rewritten(residual), u)

    def operator(x: Vector) -> Vector:
        du = coarse.raised(mesh, x, u)
        return coarse.restricted(mesh, -slope(sizes * du) / sizes)

    def mass(unit: Array) -> Vector:
        return coarse.restricted(
            mesh, coarse.raised(mesh, jnp.tile(unit[:, None], mesh.capacity), u)
        )

    right = coarse.restricted(mesh, change / sizes)
    # A place that has run empty holds nothing.
    back = coarse.restricted(mesh, flow.operator.is_filled(u, sizes) * (initial - u) / sizes)
    masses = jax.vmap(mass)(jnp.eye(len(right), dtype=u.dtype))
    return blocks_of(operator, right, coarse.colouring), masses, right, back


@compiled
def _applied(flow: PseudoTime, coarse: Coarse, u: State, sizes: State, found: Forecast) -> Forecast:
    stepper = flow.stepper
    du = coarse.raised(stepper.mesh, found.step, u)
    v = stepper.operator.limit(
        parts(u + sizes * du / jnp.maximum(abs(du).max() / LARGEST_CHANGE, 1))
    )
    fails, filled = in_trouble(stepper, v).any(), flow.operator.is_filled(u, sizes)
    # A low degree would join what lies on the two sides of an empty place within an element.
    for axis in range(1, u.ndim - 1) if coarse.degree < stepper.mesh.degree else ():
        fails |= (jnp.diff(filled, axis=axis, prepend=False, append=False).sum(axis) > 2).any()
    # Mass may be left anywhere in an empty place.
    detail = jnp.where(filled.all(), found.detail, 1)
    return found._replace(step=jnp.where(fails, jnp.nan, join(v)), detail=detail)
