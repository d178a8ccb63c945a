"""One long implicit step for the slow, smooth part of the error, at a low degree.

It solves R (1 / span - dF/du) P x = R F. P raises the degree, and R is its adjoint.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..compiling.steering import steered
from ..equations.states import State, join, parts
from ..meshes.basis import lobatto
from ..meshes.flat import FlatMesh
from ..stepping.run import in_trouble
from ..stepping.stepper import Scalar
from .pseudo_time import PseudoTime
from .sparse import Blocks, Colouring, Vector, blocks_of, solved

# The most unknowns on a cut through the mesh. Beyond it, the factors cost more than they save.
LONGEST_CUT = 2000
LARGEST_CHANGE = 0.2  # of a variable's size; further on, the linearisation says little


def coarse_degree(mesh: FlatMesh, variables: int) -> int | None:
    d = mesh.dimensions
    cut = variables * mesh.capacity ** (1 - 1 / d)
    return next((q for q in (1, 0) if cut * (q + 1) ** d <= LONGEST_CUT), None)


class Coarse(eqx.Module):
    degree: int = eqx.field(static=True)
    colouring: Colouring

    def corrected(
        self, flow: PseudoTime, u: State, change: State, sizes: State, span: Scalar
    ) -> State:
        """`u`, which changes by `change` in a step, `span` steps later. NaN if that fails."""
        blocks, right = _system(self, flow, u, change, sizes, span)
        return _moved(self, flow, u, sizes, solved(blocks, self.colouring, right))

    def raised(self, mesh: FlatMesh, x: Vector, like: State) -> State:
        basis = self._basis(mesh).astype(x.dtype)
        return (basis @ x.reshape(len(like), -1, mesh.capacity)).reshape(like.shape)

    def restricted(self, mesh: FlatMesh, u: State) -> Vector:
        weights = functools.reduce(np.kron, [lobatto(mesh.degree).weights] * mesh.dimensions)
        values = (mesh.metrics.weight * u).reshape(len(u), -1, mesh.capacity)
        return ((self._basis(mesh).T * weights).astype(u.dtype) @ values).reshape(-1, mesh.capacity)

    def _basis(self, mesh: FlatMesh) -> Float[np.ndarray, "nodes modes"]:
        line = np.vander(lobatto(mesh.degree).nodes, self.degree + 1, increasing=True)
        return functools.reduce(np.kron, [line] * mesh.dimensions)


@eqx.filter_jit
def _system(
    coarse: Coarse, flow: PseudoTime, u: State, change: State, sizes: State, span: Scalar
) -> tuple[Blocks, Vector]:
    flow = flow.measured()
    mesh = flow.stepper.mesh

    def residual(u: State) -> State:
        dt, c, _ = flow.treatment(parts(u))
        return jax.lax.stop_gradient(dt) * flow.rate(u) + join(c)

    _, slope = jax.linearize(steered(residual), u)

    def operator(x: Vector) -> Vector:
        du = coarse.raised(mesh, x, u)
        return coarse.restricted(mesh, du / span - slope(sizes * du) / sizes)

    right = coarse.restricted(mesh, change / sizes)
    return blocks_of(operator, right, coarse.colouring), right


@eqx.filter_jit
@steered
def _moved(coarse: Coarse, flow: PseudoTime, u: State, sizes: State, x: Vector) -> State:
    stepper = flow.stepper.measured()
    du = coarse.raised(stepper.mesh, x, u)
    v = stepper.limit(parts(u + sizes * du / jnp.maximum(abs(du).max() / LARGEST_CHANGE, 1)))
    return jnp.where(in_trouble(stepper, v).any(), jnp.nan, join(v))
