"""Brings the materials' masses and fractions back into range, and keeps their means.

Scaling a whole element towards its mean would do that too, but a trace of 1e-20 that rings would
then flatten every wave. Here nothing moves by more than the largest violation.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp

from .._internal.xla.kernels import stored
from .states import Field, Fields, each, quotient

Average = Callable[[Field], Field]  # over each element; the nodes' axes stay


def round_off(like: Field) -> float:
    """The share of the whole below which a material may be negative, and is then absent."""
    return 64 * float(jnp.finfo(like.dtype).eps)


@stored
def nonnegative(mass: Field, mean: Field, average: Average) -> Field:
    """Fills the nodes that are below 0 from the others, in proportion to what those hold."""
    floor = _negative_part(mean)
    lack = -_negative_part(mass - floor)
    return floor + (mass - floor + lack) * (1 - _share(average(lack), mean - floor))


@stored
def partitioned(fractions: Fields, means: Fields, average: Average) -> list[Field]:
    """The same for `fractions`, which must keep their sum at each node too."""
    floors = list(map(_negative_part, means))
    above = each(jnp.subtract, fractions, floors)
    lacks = [-_negative_part(a) for a in above]
    filled = each(jnp.add, above, lacks)
    taken = sum(lacks) / sum(filled)
    # Each node is now in range, but some materials have gained what the others have lost.
    gains = [average(lack - taken * a) for lack, a in zip(lacks, filled, strict=True)]
    losses = [-_negative_part(gain) for gain in gains]
    kept = [a * (1 - taken) for a in filled]
    freed = [
        a * _share(gain + loss, mean - floor)
        for a, gain, loss, mean, floor in zip(kept, gains, losses, means, floors, strict=True)
    ]
    room, lost = sum(freed), functools.reduce(jnp.add, losses)
    return [
        floor + (a - out) + room * quotient(loss, lost)
        for floor, a, out, loss in zip(floors, kept, freed, losses, strict=True)
    ]


def _share(gain: Field, mean: Field) -> Field:
    """Of the mean with its `gain`."""
    return quotient(gain, mean + gain)


def _negative_part(a: Field) -> Field:
    # At exactly 0 an absent material keeps its whole derivative, of which `minimum` takes half.
    return jnp.where(a < 0, a, 0)
