"""A linearised flow's image at a low degree, which holds its slow and smooth modes.

P raises the degree, and its transpose keeps each element's mass.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...equations.states import State
from ...meshes.basis import interpolation_matrix, lobatto
from .dissection import operations
from .frontal import Factors, solved
from .sparse import Blocks, Linear, Pattern, Vector, blocks_of

MOST_OPERATIONS = 3e11  # of a factorisation. Beyond, the factors cost more than they save.


def affordable(pattern: Pattern, u: State, degree: int, most: float = MOST_OPERATIONS) -> bool:
    return operations(pattern.fronts) * (len(u) * (degree + 1) ** (u.ndim - 2)) ** 3 <= most


class Coarse(NamedTuple):
    basis: Float[Array, "nodes modes"]
    roots: Float[Array, "nodes elements"]

    @classmethod
    def of(cls, degree: int, roots: State) -> "Coarse":
        nodes = lobatto(roots.shape[1] - 1).nodes
        line = interpolation_matrix(degree, nodes) if degree else np.ones((len(nodes), 1))
        basis = functools.reduce(np.kron, [line] * (roots.ndim - 2))
        return cls(jnp.asarray(basis, roots.dtype), roots.reshape(len(basis), -1))

    @property
    def is_whole(self) -> bool:
        return len(self.basis) == len(self.basis.T)

    @jax.jit
    def raised(self, x: Vector) -> Vector:
        modes = x.reshape(-1, len(self.basis.T), x.shape[-1])
        nodal = self.roots[None] * jnp.matmul(self.basis[None], modes, precision="highest")
        return nodal.reshape(-1, x.shape[-1])

    @jax.jit
    def restricted(self, x: Vector) -> Vector:
        nodal = self.roots[None] * x.reshape(-1, *self.roots.shape)
        return jnp.matmul(self.basis.T[None], nodal, precision="highest").reshape(-1, x.shape[-1])

    @jax.jit
    def masses(self, like: Vector) -> Float[Array, "columns rows elements"]:
        """The blocks of P^T P."""
        units = jnp.eye(len(like), dtype=like.dtype)[..., None] + jnp.zeros_like(like[None])
        return jax.vmap(lambda x: self.restricted(self.raised(x)))(units)

    def blocks(self, operator: Linear, like: Vector, pattern: Pattern) -> Blocks:
        """Those of P^T A P. `like` is one of the fine vectors."""

        def coarse(x: Vector) -> Vector:
            return self.restricted(operator(self.raised(x)))

        return blocks_of(coarse, self.restricted(like), pattern)

    def correction(self, factors: list[Factors], pattern: Pattern) -> Linear:
        return lambda rest: self.raised(solved(factors, pattern, self.restricted(rest)))
