"""A flow's equations near a state, as products with their Jacobian.

The unknowns are changes of the state, each over its variable's size and times the root of its
node's weight. Each product computes the equations anew. That takes a little longer than to keep
all their intermediate arrays, and compiles in half the time.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import Array

from ..._internal.xla.programs import Compiled
from ...equations.states import State
from ...meshes.basis import lobatto
from ...meshes.flat import FlatMesh
from .sparse import Vector

Parameters = list[Array | None]  # the leaves of the equations that have a derivative


def root_weights(mesh: FlatMesh, like: State) -> State:
    weights = functools.reduce(np.multiply.outer, [lobatto(mesh.degree).weights] * mesh.dimensions)
    roots = jnp.sqrt(weights[None, ..., None].astype(like.dtype) * mesh.metrics.weight)
    return jnp.broadcast_to(roots, like[:1].shape)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Frame:
    """A tree without its arrays."""

    structure: PyTreeDef
    others: tuple


class Linearised(NamedTuple):
    """Minus the derivative of some equations. They are kept flat, so that a call costs little."""

    frame: _Frame
    constants: list[Array | None]
    parameters: Parameters
    u: State
    units: State  # of the unknowns

    @classmethod
    def of(cls, equations: Partial, u: State, units: State, dots: Any = None) -> "Linearised":
        """The leaves that have `dots` are the parameters."""
        leaves, structure = jax.tree.flatten(equations)
        moves = [dot is not None for dot in dots or [None] * len(leaves)]
        parameters, rest = eqx.partition(leaves, moves)
        constants, others = eqx.partition(rest, eqx.is_array)
        constants, parameters = jax.tree.map(jnp.asarray, (constants, parameters))
        return cls(_Frame(structure, tuple(others)), constants, parameters, u, units)

    def unknowns(self, change: State) -> Vector:
        return (change / self.units).reshape(-1, change.shape[-1])

    def change(self, x: Vector) -> State:
        return self.units * x.reshape(self.u.shape)

    def scaled(self, parameters: Parameters, x: Vector) -> Vector:
        leaves = eqx.combine(parameters, self.constants, list(self.frame.others))
        equations = self.frame.structure.unflatten(leaves)
        return -self.unknowns(equations(self.u + self.change(x)))

    def product(self, x: Vector) -> Vector:
        return push(self, jax.tree.map(jnp.zeros_like, self.parameters), x)

    def transposed_product(self, x: Vector) -> Vector:
        return pull(self, x)[1]


@Compiled
def push(near: Linearised, dots: Parameters, x: Vector) -> Vector:
    return jax.jvp(near.scaled, (near.parameters, jnp.zeros_like(x)), (dots, x))[1]


@Compiled
def pull(near: Linearised, bar: Vector) -> tuple[Parameters, Vector]:
    return jax.vjp(near.scaled, near.parameters, jnp.zeros_like(bar))[1](bar)
