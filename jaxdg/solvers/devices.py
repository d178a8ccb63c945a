"""Where a run takes place: on one device, or on several, also of several processes."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Device
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._internal.trees import Tree
from .._internal.xla.host import constant, has_values, through_host
from .._internal.xla.rewriting import rewritten
from .._internal.xla.schedule import default_platform
from ..discretization.stepper import Stepper
from ..meshes.exchange import DEVICES
from ..meshes.shapes import Curved
from ..results.point import Point
from .run import Run

Devices = jax.sharding.Mesh | None


def placement(devices: Sequence[Device] | None) -> Devices:
    if devices is not None and len(devices) == 0:
        raise ValueError("devices is empty. Give jax.devices(), or leave it out.")
    return None if devices is None else jax.sharding.Mesh(np.array(devices), (DEVICES,))


def committed_devices(data: PyTree) -> list[Device]:
    """Those on which the user has put any of the `data`. `jit` and `vmap` hide them."""
    values = jax.tree.leaves(constant(data) if has_values(data) else ())
    placed = (a for a in values if isinstance(a, jax.Array) and a.committed)
    return next((list(a.devices()) for a in placed), [])


def following(devices: Sequence[Device]) -> contextlib.AbstractContextManager:
    """Within it, new arrays and the schedule are those of the `devices`' kind."""
    if not devices or devices[0].platform == default_platform():
        return contextlib.nullcontext()
    return jax.default_device(jax.local_devices(backend=devices[0].platform)[0])


def on_each_device(devices: Devices, steps: bool = True, shared: bool = False) -> Callable:
    """Decorates `function(stepper, state, rest)`, for which it measures the stepper, unless it
    takes `steps`: the time loop measures and rewrites its own.

    The elements of the `state`, a `Point` or a `Run`, are split up. The function returns a `Run`,
    or what is `shared` by all devices.
    """

    def decorate(function: Callable) -> Callable:
        def measured(stepper: Stepper, state: Point | Run, rest: object) -> object:
            point = state.now if isinstance(state, Run) else state
            return function(stepper.on(point.mesh).measured(steps=False), state, rest)

        call = function if steps else rewritten(measured)
        return call if devices is None else functools.partial(_sharded, call, devices, shared)

    return decorate


def _sharded(
    function: Callable, devices: Devices, shared: bool, stepper: Stepper, state: Any, rest: object
) -> object:
    arrays, static = eqx.partition(stepper, eqx.is_array)

    def by_element(stepper: Stepper) -> tuple:
        shapes, operator = stepper.mesh.shapes, stepper.operator
        if isinstance(shapes, Curved):
            own: Any = shapes.positions, shapes.inherited
        else:
            own = shapes.places, shapes.levels
        first = (operator.initial or ())[:1]
        return tuple(jax.tree.leaves((stepper.mesh.links, own, operator.medium.fields, first)))

    specs = eqx.tree_at(by_element, _whole(arrays), _split(by_element(arrays)))
    point = state.now if isinstance(state, Run) else state
    points = _whole(point).with_states(lambda _: _split(point.u))
    runs = Run(points, points, *[PartitionSpec(DEVICES)] * 2, *[PartitionSpec()] * 4)  # type: ignore
    return jax.shard_map(
        lambda arrays, *others: function(eqx.combine(arrays, static), *others),
        mesh=devices,
        in_specs=(specs, runs if isinstance(state, Run) else points, _whole(rest)),
        out_specs=PartitionSpec() if shared else runs,
        check_vma=False,
    )(arrays, state, rest)


def _whole(tree: Tree) -> Tree:
    return jax.tree.map(lambda _: PartitionSpec(), tree)


def _split(tree: Tree) -> Tree:
    return jax.tree.map(lambda array: PartitionSpec(*(None,) * (array.ndim - 1), DEVICES), tree)


def gathered(results: Tree, devices: Devices) -> Tree:
    """`results` such that each process has them whole, and can plot or save by itself."""
    if devices is not None and devices.is_multi_process:
        results = _on_all(results, devices)
    if devices is None or not has_values(results):
        return results
    return jax.tree.map(functools.partial(through_host, lambda _, array: array), results)


@eqx.filter_jit
def _on_all(results: Tree, devices: jax.sharding.Mesh) -> Tree:
    return jax.lax.with_sharding_constraint(results, NamedSharding(devices, PartitionSpec()))


def agreed(count: int, devices: Devices) -> int:
    """The first process's `count`. Each has its own clock, but all must take the same steps."""
    if devices is None or not devices.is_multi_process:
        return count
    return int(multihost_utils.broadcast_one_to_all(np.int32(min(count, 2**30))))
