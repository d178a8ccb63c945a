"""A law seen along the normal of a mapped mesh, where its own methods know only the axes."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._internal.xla.kernels import stored
from .base import Equation, TwoPointFlux, checked_product, default_fluxes, pointwise_speed
from .states import Field, Fields, Parts, State, fields, join, parts, sum_of
from .vectors import Vector, dot, is_exact, pointwise, spanned


def normal_part(component: Callable[[int], State], normal: Vector) -> Parts:
    """A flux along `normal`, from its `component` along each axis."""
    return sum_of([[normal[k] * part for part in parts(component(k))] for k in spanned(normal)])


def facing(law: Equation, normal: Vector) -> Equation:
    """`law` with the unit `normal` in place of every axis; along an axis, `law` itself."""
    return law if is_exact(normal) else Oblique(law, tuple(pointwise(normal)))


class Oblique(Equation):
    law: Equation
    normal: tuple[Field, ...]  # of length 1

    def flux(self, u: State, axis: int) -> State:
        normal = [n[None] for n in self.normal]
        return join(normal_part(functools.partial(self.law.flux, u), normal))

    def nonconservative_product(self, u: State, slope: State, axis: int) -> State:
        normal = [n[None] for n in self.normal]
        return join(normal_part(functools.partial(checked_product, self.law, u, slope), normal))

    def has_product(self) -> bool:
        return self.law.has_product()

    def has_own_shares(self) -> bool:
        return self.law.has_own_shares()

    def product_shares(
        self, flux: State, left: State, right: State, axis: int
    ) -> tuple[State, State]:
        law, normal = self.law, [n[None] for n in self.normal]
        if law.vector_starts():
            flux, left, right = (self._turned(u, axis) for u in (flux, left, right))
            a, b = law.product_shares(flux, left, right, axis)
            return self._turned(a, axis, back=True), self._turned(b, axis, back=True)

        def along(k: int) -> State:
            central = 0.5 * (law.flux(left, k) + law.flux(right, k))
            return jnp.concatenate(law.product_shares(central, left, right, k))

        a, b = jnp.split(join(normal_part(along, normal)), 2)
        return a, b

    def max_speed(self, u: State, axis: int) -> Field:
        if self.law.vector_starts():
            return pointwise_speed(self.law, self._turned(u, axis), axis)
        return self.law.normal_speed(u, self.normal)

    def speed_range(self, u: State, axis: int) -> tuple[Field, Field]:
        if self.law.vector_starts():
            return self.law.speed_range(self._turned(u, axis), axis)
        if type(self.law).speed_range is Equation.speed_range:
            return super().speed_range(u, axis)
        ends = [
            [n * speed for speed in self.law.speed_range(u, k)] for k, n in enumerate(self.normal)
        ]
        slow, fast = ([pick(*pair) for pair in ends] for pick in (jnp.minimum, jnp.maximum))
        return functools.reduce(jnp.add, slow), functools.reduce(jnp.add, fast)

    def own_fluxes(self) -> dict[str, TwoPointFlux]:
        return {name: self.two_point(flux) for name, flux in self.law.own_fluxes().items()}

    def default_fluxes(self, variables: int) -> tuple[str, str]:
        return default_fluxes(self.law, variables)

    def two_point(self, flux: TwoPointFlux) -> TwoPointFlux:
        """One of the law's own fluxes, or a user's, which knows only the axes."""

        def along(axis: int, left: State, right: State, **options: Any) -> State:
            return flux.combine(flux.prepare(left), flux.prepare(right), axis, **options)

        @stored
        def both_turned(left: State, right: State, axis: int) -> list[Parts]:
            return [parts(self._turned(u, axis)) for u in (left, right)]

        def turned(left: State, right: State, axis: int, **options: Any) -> State:
            states = map(join, both_turned(left, right, axis))
            return self._turned(along(axis, *states, **options), axis, back=True)

        def by_stairs(left: State, right: State, axis: int, **options: Any) -> State:
            """As if the face were a staircase, which keeps a flux monotone or entropy stable."""

            def step(k: int) -> State:
                forward = self.normal[k][None] >= 0
                states = jnp.where(forward, left, right), jnp.where(forward, right, left)
                return along(k, *states, **options)

            return join(normal_part(step, [n[None] for n in self.normal]))

        combine = turned if self.law.vector_starts() else by_stairs
        return TwoPointFlux(combine, looks_along_face=flux.looks_along_face)

    def _turned(self, u: State, axis: int, back: bool = False) -> State:
        """`u` in a frame that has the normal for its `axis`, or `back` from there."""
        w, d = list(fields(u)), len(self.normal)
        order = [(axis + k) % d for k in range(d)]
        rows = _frame([self.normal[k] for k in order])
        for first in self.law.vector_starts():
            vector = [w[first + k] for k in order]
            for k, row in zip(order, zip(*rows, strict=True) if back else rows, strict=True):
                w[first + k] = dot(row, vector)
        return jnp.stack(jnp.broadcast_arrays(*w))


def _frame(normal: Fields) -> list[Fields]:
    """An orthonormal basis that begins with `normal`."""
    if len(normal) == 1:
        return [normal]
    if len(normal) == 2:
        return [normal, [-normal[1], normal[0]]]
    # A Householder reflection, from whichever of the two poles is farther.
    x, y, z = normal
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
    scale = 1 / (1 + sign * x)
    mixed = -y * z * scale
    return [
        normal,
        [-sign * y, 1 - y * y * scale, mixed],
        [-z, sign * mixed, sign * (1 - z * z * scale)],
    ]
