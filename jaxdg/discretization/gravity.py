"""The operator of a gas under gravity.

Each pair of nodes shares the weight of the gas between them, so that an atmosphere stays at rest.
The work is that on the mass which their flux moves, so that the total energy is kept.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._internal.xla.kernels import kernel, stored
from .._internal.xla.schedule import if_needed
from ..boundaries.stratified import Stratified
from ..capturing.base import Step, Treatment
from ..equations.atmosphere import at_rest, weighing_density
from ..equations.fluxes import resolve
from ..equations.oblique import normal_part
from ..equations.states import Field, Parts, Scalar, State, each, join, parts, with_added
from ..equations.vectors import Vector, dot
from ..meshes.lines import face_means, product
from ..meshes.stencils import stencils
from .lifting import affordable, paid, warmed
from .operator import Operator
from .products import Interface, Product, spread, with_force
from .subcells import Share

COLDEST = 1e-4  # a lower c^2, over the potential's drop in an element, shortens no step further


def _pull(gas: Any, left: State, right: State, rise: State, mass: State, along: Vector) -> Parts:
    """Half of the weight and the work between two states, given the flux of `mass`."""
    weight = 0.5 * rise * weighing_density(gas, left, right)[None]
    pull = with_force(parts(jnp.zeros_like(left)), lambda k: weight * along[k], along)
    return with_added(pull, len(left) - 1, 0.5 * rise * mass)


class Weight(Product):
    def in_volume(self, volume: Parts, u: Parts, vector: Vector, axis: int) -> Parts:
        pairs, medium = stencils(self.mesh.degree).all_pairs, self.medium
        nodal = u, medium.fields, vector

        @kernel
        def pulls(left: tuple, right: tuple) -> tuple[Parts, Parts]:
            states, fields, vectors = zip(left, right, strict=True)
            (a, b), gas = map(join, states), medium.at(face_means(*fields))
            if self.volume_flux == "central":  # collocation takes the far node's metric terms
                sent = [medium.fluxes(*side)[0][:1] for side in (left, right)]
                mass, seen = 0.5 * (sent[0] + sent[1]), vectors[::-1]
            else:
                mean = jax.tree.map(lambda m, n: 0.5 * (m + n), *vectors)
                flux = resolve(gas, self.volume_flux, "volume_flux")
                mass, seen = normal_part(lambda k: flux(a, b, k), mean)[0][:1], (mean, mean)
            rise = _rise(list(map(medium.at, fields)))
            return _pull(gas, a, b, rise, mass, seen[0]), _pull(gas, a, b, -rise, mass, seen[1])

        found = pulls(product(pairs.left, nodal, axis), product(pairs.right, nodal, axis))
        others = super().in_volume(volume, u, vector, axis)
        return each(jnp.add, others, spread(pairs, found, axis))

    def shares(self, value: State, at: Interface) -> tuple[State, ...]:
        """On a face the potential is continuous, or it begins anew at a periodic side."""
        others = super().shares(value, at)
        if not at.is_inside:
            return others
        pull = join(_pull(at.between, at.left, at.right, _rise(at.laws), value[:1], at.normal.unit))
        return (others[0] + pull, others[1] - pull) if others else (pull, -pull)


def _rise(laws: Any) -> State:
    return (laws[1].potential - laws[0].potential)[None]


class UnderGravity(Operator):
    sides: Stratified

    @property
    def product(self) -> Weight:
        return Weight(self.medium, self.mesh, self.surface_flux, self.volume_flux)

    def balanced_pressure(self, u: Parts, fields: Parts) -> Field:
        gas: Any = self.medium.at(fields)
        return gas.pressure(join(u))

    @stored
    def _layering(self, u: Parts) -> Parts:
        """Each element's atmosphere, less its mean. Shock capturing would take it for a front."""
        gas: Any = self.medium.local
        mean, phi = self.mesh.element_means, gas.potential
        rest = parts(at_rest(gas, join(u), phi, mean, phi))
        # Supersonic gas has none. To fit one there would steepen a rarefaction until it is chaotic.
        law: Any = self.medium.map(mean).local
        velocity, sound = law._velocity_of(centre := join(mean(u))), law._sound_of(centre)
        share = 1 / (1 + (dot(velocity, velocity) / sound**2)[None] ** 2)
        return each(lambda a, b: share * (a - b), rest, mean(rest))

    def asked_share(self, u: Parts) -> Share | None:
        return super().asked_share(each(jnp.subtract, u, self._layering(u)))

    def captured(self, u: Parts, step: Step) -> Treatment:
        layering = self._layering(u)
        shown = stored(each)(jnp.subtract, u, layering)
        sides = step.sides.replace(layering=layering)
        treated, strength, capped = super().captured(shown, step._replace(sides=sides))
        if treated is shown:
            return u, strength, capped
        change = each(jnp.subtract, treated, shown)
        return affordable(self.medium.local, self.mesh, u, change), strength, capped

    def limit(self, u: Parts) -> Parts:
        if not self.positivity:
            return u
        gas, mesh = self.medium.local, self.mesh
        v, pay = super().limit(warmed(gas, mesh, u)), functools.partial(paid, gas, mesh, u)
        return if_needed(lambda v: (v[0][:1] != u[0][:1]).any(), pay, v)

    def wave_rates(self, u: Parts, t: Scalar) -> list[Float[Array, " elements"]]:
        """One stage must not add the speed of sound: it would take that energy from the heat."""
        mesh, phi = self.mesh, self.sides.potential
        gas: Any = self.medium.map(mesh.element_means).local
        drop = phi.max(mesh.node_axes, keepdims=True) - phi.min(mesh.node_axes, keepdims=True)
        sound = gas._sound_of(join(mesh.element_means(u)))[None]
        speed = drop / ((mesh.degree + 1) * jnp.sqrt(sound * sound + COLDEST * drop))
        falls = [mesh.element_maximum([speed * h.per_width]) for h in mesh.metrics.in_elements]
        return each(jnp.maximum, super().wave_rates(u, t), falls)

    def force(self, u: State, t: Scalar) -> State:
        fall, zero = self.mesh.gradient(-self.sides.potential), [jnp.zeros_like(u)]
        (weight,) = with_force(zero, lambda k: u[:1] * fall[k], fall)
        return weight if self.source is None else weight + self.source_at(u, t)

    @property
    def is_driven(self) -> bool:
        return True
