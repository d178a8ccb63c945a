"""Non-conservative products B du/dx, in path-conservative form.

Each pair of nodes in an element, and the two sides of each face, share the integral of B du along
the line between their states. So if B is a flux's Jacobian, that flux is conserved.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .._internal.xla.kernels import kernel
from ..equations.base import Equation, TwoPointFlux, path_integral
from ..equations.fluxes import FluxFunction, product_shares, resolve
from ..equations.oblique import facing, normal_part
from ..equations.states import Parts, State, each, join, with_added
from ..equations.varying import Medium
from ..equations.vectors import Vector, spanned
from ..meshes.flat import FlatMesh
from ..meshes.geometry import Normal
from ..meshes.lines import face_means, product
from ..meshes.stencils import Pairs, stencils

Pair = tuple[Parts, Parts]  # left and right


class Interface(NamedTuple):
    """Where two states meet: on a face, or between two subcells."""

    left: State
    right: State
    laws: tuple[Equation, Equation]  # with the medium's fields on each side
    between: Equation  # with their means
    normal: Normal
    axis: int
    is_inside: bool

    @classmethod
    def of(
        cls,
        medium: Medium,
        states: Pair,
        fields: Pair,
        normal: Normal,
        axis: int,
        is_inside: bool = False,
    ) -> "Interface":
        laws, between = (medium.at(fields[0]), medium.at(fields[1])), medium.at(face_means(*fields))
        return cls(join(states[0]), join(states[1]), laws, between, normal, axis, is_inside)

    @property
    def face_axes(self) -> tuple[int, ...]:
        return tuple(k for k in range(len(self.normal.unit)) if k != self.axis)


@dataclasses.dataclass
class Product:
    """The term of the law's `nonconservative_product`, if it has one."""

    medium: Medium
    mesh: FlatMesh
    surface_flux: str | FluxFunction
    volume_flux: str | FluxFunction

    def in_volume(self, volume: Parts, u: Parts, vector: Vector, axis: int) -> Parts:
        """The `volume` terms along `axis`, with this one. `vector` holds the metric terms."""
        if not self.medium.equation.has_product():
            return volume
        pairs = stencils(self.mesh.degree).all_pairs
        means = product((pairs.left + pairs.right) / 2, (self.medium.fields, vector), axis)

        states = product(pairs.left, u, axis), product(pairs.right, u, axis)

        @kernel
        def integrals(left: Parts, right: Parts, fields: Parts, vector: Vector) -> Parts:
            law = self.medium.at(fields)
            return normal_part(lambda k: path_integral(law, join(left), join(right), k), vector)

        @kernel
        def shares(left: Parts, right: Parts, fields: Parts, vector: Vector) -> Pair:
            law, a, b = self.medium.at(fields), join(left), join(right)
            flux = resolve(law, self.volume_flux, "volume_flux")
            both = {k: law.product_shares(flux(a, b, k), a, b, k) for k in spanned(vector)}
            first = normal_part(lambda k: both[k][0], vector)
            return first, normal_part(lambda k: both[k][1], vector)

        if self.medium.equation.has_own_shares():
            return each(jnp.add, volume, spread(pairs, shares(*states, *means), axis))
        halves = 0.5 * pairs.spread * (pairs.left - pairs.right).T
        return each(jnp.add, volume, product(halves, integrals(*states, *means), axis))

    def across(self, flux: TwoPointFlux, at: Interface) -> tuple[State, ...]:
        """The `flux`; then what the left side adds to it, and the right, unless that is nothing."""
        value = flux(at.left, at.right, at.axis)
        return value, *self.shares(value, at)

    def shares(self, value: State, at: Interface) -> tuple[State, ...]:
        if not at.between.has_product():
            return ()
        law = facing(at.between, at.normal.unit)
        return product_shares(law, self.surface_flux, value, at.left, at.right, at.axis)


def spread(pairs: Pairs, fluxes: Pair, axis: int) -> Parts:
    """Over the nodes, where the two of each pair see different fluxes."""
    left, right = (pairs.spread * side.T for side in (pairs.left, pairs.right))
    return each(jnp.add, product(left, fluxes[0], axis), product(right, fluxes[1], axis))


def with_force(u: Parts, force: Callable[[int], State], direction: Vector) -> Parts:
    """`u`, with a `force` on each momentum that has a part along `direction`."""
    for k in spanned(direction):
        u = with_added(u, 1 + k, force(k))
    return u
