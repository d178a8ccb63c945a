"""Initial data over a bottom, in which a lake stays at rest. `xp` is NumPy or `jnp`."""

import operator
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from ...equations.base import Equation
from ...equations.shallow_water import ShallowWater
from ...equations.states import State
from ..initial.subcells import Rest, SubcellMeans, ratio


def rest_of(law: Equation) -> Rest | None:
    bottom = law.bottom.f if isinstance(law, ShallowWater) and law.bottom is not None else 0.0
    is_flat = not (callable(bottom) or np.ndim(bottom))
    return None if is_flat else Rest(bottom, operator.attrgetter("bottom"), _above_lake)


def _above_lake(
    cells: SubcellMeans, values: State, u: State, bed: State | None, bottom: State
) -> tuple[State, State]:
    """The gaps of the water above each element's lowest surface, and the mean to be added.

    The `bottom` is taken at the nodes, and so must the lake on it be. `bed` has it between them.
    """
    xp, nodes = cells.xp, tuple(range(2, u.ndim))
    unrest = _unrest(xp, u[:1], bottom)
    if bed is None:
        bed = cells.rule.interpolated(xp, bottom)
    else:
        unrest = xp.maximum(unrest, bed.shape[-1] * _unrest(xp, values[:1], bed))
    missed = cells.mean(cells.gaps(values, u))
    mean, pairs = cells.mean(u) + missed, ((values, bed), (u, bottom))
    level = xp.minimum(*((a[:1] + b).min(nodes, keepdims=True) for a, b in pairs))
    wet = (xp.where(a[:1] > 0, a[:1] + b, xp.inf).min(nodes, keepdims=True) for a, b in pairs)
    # Water that stands above dry ground is no lake.
    drift = xp.where(xp.minimum(*wet) > level, 0, ratio(xp, mean, mean[:1]))
    gap = cells.gaps(*(a - drift * xp.maximum(level - b, 0) for a, b in pairs))
    # What the nodes miss of the lake counts only while it is no more than that of the rest.
    amount = cells.mean(gap)
    room = xp.maximum(3 * abs(amount) - abs(missed - amount), 0)
    amount += xp.clip(missed - amount, -room, room)
    return gap, xp.concatenate([xp.clip(amount[:1], -unrest, unrest), amount[1:]])


def _unrest(xp: ModuleType, depth: State, bottom: State) -> State:
    """The largest step of the surface between neighbours; 0 where the water is at rest."""
    nodes, rise = tuple(range(2, depth.ndim)), 0
    for axis in nodes:
        h, b = (xp.moveaxis(a, axis, -1) for a in (depth, bottom))
        step = b[..., 1:] - b[..., :-1]  # only water above it can flow
        left, right = h[..., :-1] - xp.maximum(step, 0), h[..., 1:] - xp.maximum(-step, 0)
        rise += abs(xp.maximum(left, 0) - xp.maximum(right, 0)).max(nodes, keepdims=True)
    round_off = 16 * jnp.finfo(depth.dtype).eps * (depth + abs(bottom)).max(nodes, keepdims=True)
    return xp.maximum(rise - round_off, 0)
