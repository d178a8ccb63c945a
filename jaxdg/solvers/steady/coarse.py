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
from .linear import Jacobian
from .sparse import Blocks, Linear, Pattern, Vector, Vectors, blocks_of

MOST_OPERATIONS = 3e11  # of a factorisation. Beyond, the factors cost more than they save.

Basis = Float[np.ndarray, "nodes modes"]


def tensor_basis(u: State, degree: int) -> Basis:
    """The Lagrange polynomials of this `degree` along each axis, at the nodes of `u`."""
    nodes = lobatto(u.shape[1] - 1).nodes
    line = interpolation_matrix(degree, nodes) if degree else np.ones((len(nodes), 1))
    return functools.reduce(np.kron, [line] * (u.ndim - 2))


def linear_basis(u: State) -> Basis:
    """A constant, and each coordinate."""
    x = np.meshgrid(*[lobatto(u.shape[1] - 1).nodes] * (u.ndim - 2), indexing="ij")
    return np.stack([np.ones(x[0].size), *map(np.ravel, x)], 1)


def affordable(pattern: Pattern, u: State, basis: Basis, most: float = MOST_OPERATIONS) -> bool:
    return operations(pattern.fronts) * (len(u) * len(basis.T)) ** 3 <= most


class Coarse(NamedTuple):
    basis: Float[Array, "nodes modes"]
    roots: Float[Array, "nodes elements"]

    @classmethod
    def of(cls, basis: Basis, roots: State) -> "Coarse":
        return cls(jnp.asarray(basis, roots.dtype), roots.reshape(len(basis), -1))

    @property
    def is_whole(self) -> bool:
        return len(self.basis) == len(self.basis.T)

    @jax.jit
    def raised(self, x: Float[Array, "*batch unknowns elements"]) -> Array:
        modes = x.reshape(-1, len(self.basis.T), x.shape[-1])
        nodal = self.roots[None] * jnp.einsum("nm,vme->vne", self.basis, modes, precision="highest")
        return nodal.reshape(*x.shape[:-2], -1, x.shape[-1])

    @jax.jit
    def restricted(self, x: Float[Array, "*batch unknowns elements"]) -> Array:
        nodal = self.roots[None] * x.reshape(-1, *self.roots.shape)
        modes = jnp.einsum("nm,vne->vme", self.basis, nodal, precision="highest")
        return modes.reshape(*x.shape[:-2], -1, x.shape[-1])

    @jax.jit
    def masses(self, like: Vector) -> Float[Array, "columns rows elements"]:
        """The blocks of P^T P."""
        units = jnp.eye(len(like), dtype=like.dtype)[..., None] + jnp.zeros_like(like[None])
        return self.restricted(self.raised(units))

    def blocks(self, jacobian: Jacobian, pattern: Pattern) -> Blocks:
        """Those of P^T A P."""

        def images(xs: Vectors) -> Vectors:
            return self.restricted(jacobian.images(self.raised(xs)))

        like = jnp.zeros((len(jacobian.near.u) * len(self.basis.T), len(pattern.colours)))
        return blocks_of(images, like.astype(self.roots.dtype), pattern)

    def correction(self, factors: list[Factors], pattern: Pattern) -> Linear:
        return lambda rest: self.raised(solved(factors, pattern, self.restricted(rest)))
