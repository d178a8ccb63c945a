"""Takes back the entropy that a mortar would make.

The exact projection is the accurate one, but is not the adjoint of interpolation under Lobatto's
rule. Where that makes more entropy than the surface flux destroys, the large face's nodes relax
towards their mean just fast enough to make up for it, after Abgrall (2018).
"""

import functools

import jax
import jax.numpy as jnp

from .._internal.xla.kernels import kernel, stored
from ..equations.base import Equation, pointwise_speed
from ..equations.fluxes import resolve
from ..equations.oblique import normal_part
from ..equations.states import Parts, State, each, join, parts, quotient
from ..meshes.lines import total
from ..meshes.mortars import patch_means
from .products import Pair


def entropy_stable(law: Equation, flux: Parts, small: Parts, large: Pair, patch: Pair) -> Parts:
    """The `flux` out of the large faces, where `small` is that out of the small ones.

    `large` and `patch` hold the states and the outward normals, which are scaled as the fluxes are.
    """
    (u, normal), axes = large, range(len(large[1]))
    mean = stored(functools.partial(patch_means, count=u[0].shape[1]))
    centre, conserving = mean(u), resolve(law, "entropy_conservative", "volume_flux")

    def variables(u: Parts) -> State:
        return jax.grad(lambda u: law.entropy(u).sum())(join(u))

    @kernel
    def made(flux: Parts, u: Parts, normal: Parts, centre: Parts, level: Parts) -> Parts:
        """By Tadmor's condition, an entropy-conservative flux from the centre makes none."""
        neutral = normal_part(lambda k: conserving(join(centre), join(u), k), normal)
        rise = variables(u) - join(level)
        gaps = each(jnp.subtract, neutral, flux), each(jnp.subtract, u, centre)
        return [total(rise * join(gap), 0) for gap in gaps]

    @kernel
    def rate(own: Parts, others: State, centre: Parts, normal: Parts) -> State:
        # No faster than the waves, for which the step is made.
        fastest = sum(abs(normal[k]) * pointwise_speed(law, join(centre), k)[None] for k in axes)
        return jnp.clip(quotient(own[0] + others, own[1]), 0, fastest)

    level = kernel(lambda u: parts(variables(u)))(centre)
    own, (others,) = (
        mean(made(flux, *large, centre, level)),
        mean(made(small, *patch, centre, level)[:1]),
    )
    speed = rate(own, others, centre, mean(normal))
    return each(lambda f, a, b: f + speed * (a - b), flux, u, centre)
