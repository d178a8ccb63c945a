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
from jax import lax
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import Array, Int

from ..._internal.checks import is_in_jit, is_traced
from ..._internal.xla.programs import Compiled
from ...equations.states import Scalar, State
from ...meshes.basis import lobatto
from ...meshes.flat import FlatMesh
from .sparse import BATCH, Diagonal, Pattern, Vector, Vectors, inverse_diagonal

DAMPING = 0.9  # of block Jacobi
Parameters = list[Array | None]  # the leaves of the equations that have a derivative


@eqx.filter_jit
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


class Jacobian(NamedTuple):
    """A, which is `near` or its transpose, plus `shift` times the identity."""

    near: Linearised
    is_transposed: bool
    shift: Scalar
    diagonal: Diagonal | None  # the inverses of its blocks there, once it is `inverted`

    @classmethod
    def of(cls, near: Linearised, is_transposed: bool, will_sweep: bool) -> "Jacobian":
        unknowns, count = near.u[..., 0].size, near.u.shape[-1]
        room = jnp.zeros((count, unknowns, unknowns), near.u.dtype) if will_sweep else None
        return cls(near, is_transposed, jnp.zeros((), near.u.dtype), room)

    def __call__(self, x: Vector) -> Vector:
        return self.with_parameters(x)[0]

    def with_parameters(self, x: Vector, dots: Parameters | None = None) -> tuple[Vector, Any]:
        """A x, plus the effect of the parameters' `dots`; transposed, with their cotangents."""
        if is_traced(self) or is_in_jit():  # this one may be differentiated
            return _product(self, x, dots or self._still())
        _, images, bars = self._in_a_row(x, 1, False, dots)
        return images[0], bars

    def images(self, xs: Vectors) -> Vectors:
        """Those of `BATCH` vectors."""
        own = self._replace(diagonal=None) if is_in_jit() else self  # which has one program
        return own._in_a_row(xs, BATCH, False)[1]

    def inverted(self, pattern: Pattern) -> "Jacobian":
        """It takes this one's room for the diagonal."""
        assert self.diagonal is not None

        def images(room: Diagonal, xs: Vectors) -> Vectors:
            return self._replace(diagonal=room).images(xs)

        return self._replace(diagonal=inverse_diagonal(images, self.diagonal, pattern))

    def swept(self, x: Vector, right: Vector) -> tuple[Vector, Vector]:
        """x after the sweeps of block Jacobi, if there is a `diagonal`; and right - A x."""
        count = 1 if self.diagonal is None else BATCH
        x, images, _ = self._in_a_row(jnp.stack([x, *[right] * (BATCH - 1)]), count, True)
        return x, right - images[count - 1]

    def _in_a_row(self, xs: Array, count: int, sweeps: bool, dots: Any = None) -> tuple:
        xs = jnp.broadcast_to(xs, (BATCH, *xs.shape[-2:]))
        return _products(self, xs, dots or self._still(), np.int32(count), np.bool_(sweeps))

    def _still(self) -> Parameters:
        return jax.tree.map(jnp.zeros_like, self.near.parameters)


@eqx.filter_jit
def _product(jacobian: Jacobian, x: Vector, dots: Parameters) -> tuple[Vector, Parameters]:
    near = jacobian.near
    point = near.parameters, jnp.zeros_like(x)
    if jacobian.is_transposed:
        dots, image = jax.vjp(near.scaled, *point)[1](x)
    else:
        image = jax.jvp(near.scaled, point, (dots, x))[1]
    return image + jacobian.shift * x, dots


@Compiled
def _products(
    jacobian: Jacobian, xs: Vectors, dots: Parameters, count: Int[Array, ""], sweeps: Array
) -> tuple[Vector, Vectors, Parameters]:
    """The last x, all images, and the last cotangents. With `sweeps`, later `xs` are right sides.

    One program serves all needs, since it is slow to compile. It takes several products a call,
    since the system's time to map its memory is that of a whole product.
    """

    def one(k: Int[Array, ""], carry: tuple) -> tuple:
        (last, images, _), x = carry, xs[k]

        def sweep() -> Vector:
            rest = xs[k] - images[k - 1]
            return last + DAMPING * jnp.einsum("ecr,ce->re", diagonal, rest, precision="highest")

        if (diagonal := jacobian.diagonal) is not None:
            x = lax.cond(sweeps & (k > 0), sweep, lambda: xs[k])
        image, bars = _product(jacobian._replace(diagonal=None), x, dots)
        return x, images.at[k].set(image), bars

    return lax.fori_loop(0, count, one, (xs[0], jnp.zeros_like(xs), dots))
