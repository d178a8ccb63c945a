"""A state on the next mesh. Each family keeps its mass, and a uniform flow or a lake stays so.

A parent's polynomial is evaluated in its children, and they are projected back onto it. Where that
would leave the admissible states, or a scalar's bounds, the family is drawn towards its mean.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._internal.xla.kernels import kernel, stored
from ...boundaries.sides import Sides
from ...equations.admissible import drawn_in, towards
from ...equations.states import Parts, State, each, quotient, with_added
from ...meshes.exchange import as_patch, picked, unless_spare, with_entries
from ...meshes.mortars import interpolated, patch_means, projected
from ...meshes.refined.changes import Change


class Ground(NamedTuple):
    """What a state lies on, with the elements of all devices."""

    volumes: list[State]  # the Jacobian, unless it is the same throughout a family
    fields: Parts


def transferred(
    u: Parts, change: Change, old: Ground, new: Ground, sides: Sides, rough: State | None
) -> Parts:
    """A scalar keeps its bounds by the share `rough` of each element."""
    _, *nodes, slots = u[0].shape
    d = len(nodes)
    first = np.arange(np.prod(nodes), dtype=np.int32).reshape(*nodes, 1) * slots

    def whole(parents: Int[Array, " families"]) -> Array:
        return jnp.expand_dims(parents, range(d)) + first

    def patch(children: Int[Array, " families"]) -> Array:
        return as_patch(jnp.stack([whole(children + k) for k in range(2**d)]))

    def means(values: Parts, volumes: list[State]) -> Parts:
        mean = functools.partial(patch_means, count=nodes[0])
        if not volumes:
            return stored(mean)(values)
        volume, *masses = stored(mean)([volumes[0], *(volumes[0] * part for part in values)])
        return [mass / volume for mass in masses]

    def moved(convert: Callable[[Parts], Parts], source: Array, target: Array) -> Parts:
        given, before = stored(jax.tree.map)(lambda a: picked([a], source)[0], (u, old))
        after = stored(jax.tree.map)(lambda a: picked([a], target)[0], new)
        if (floor := sides.floor) is None:
            values = convert(given)
        else:
            values = convert(with_added(given, 0, before.fields[floor]))
            values = with_added(values, 0, -after.fields[floor])
        mean, totals = means(given, before.volumes), sides.totals(given, before.fields)
        due = mean if totals is given else means(totals, before.volumes)
        reached = means(sides.totals(values, after.fields), after.volumes)
        level = after.fields and means(after.fields, after.volumes)
        values = stored(each)(
            jnp.add, values, sides.totals(each(jnp.subtract, due, reached), level, -1)
        )
        if rough is not None:
            share = picked([jnp.broadcast_to(rough, u[0].shape)], source)[0]
            values = _bounded(mean, values, given[0], share)
        law = sides.medium.at(before.fields and means(before.fields, []))
        return drawn_in(law, mean, values, given, lambda a: means(a, after.volumes))

    splits, merges, indices, values = change.splits, change.merges, [], []
    for convert, source, target, is_real in (
        (interpolated, whole(splits.parents), patch(splits.children), splits.is_real),
        (projected, patch(merges.children), whole(merges.parents), merges.is_real),
    )[: 2 * (slots >= 2**d)]:
        values.append(moved(convert, source, target))
        indices.append(unless_spare(target, is_real, u[0]))
    return with_entries([part[..., change.sources] for part in u], indices, values)


def _bounded(mean: Parts, values: Parts, given: State, rough: State) -> Parts:
    def top(a: State) -> State:
        return a.max(tuple(range(1, a.ndim - 1)), keepdims=True)

    @kernel
    def share(room: State, reach: State, rough: State) -> State:
        return 1 - rough * quotient(jnp.maximum(reach - room, 0), reach)

    def theta(sign: int) -> State:
        return share(top(sign * (given - mean[0])), top(sign * (values[0] - mean[0])), top(rough))

    return towards(jnp.minimum(theta(1), theta(-1)), mean, values)
