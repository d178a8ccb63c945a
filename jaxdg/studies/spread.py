"""Map a function over the members of a batch, spread over devices and hosts."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._internal.arrays import plain_leaves
from .._internal.cgroups import core_quotas
from .._internal.memory import program_bytes, require
from .._internal.user_code import revision
from .._internal.xla.options import Compiled

MEMBERS = "members"


def all_devices(devices: Sequence[Any] | None) -> list[Any]:
    if devices is not None and len(devices) == 0:
        raise ValueError("devices is empty. Leave it out to use all of jax.devices().")
    return list(jax.devices() if devices is None else devices)


def own_device(devices: Sequence[Any]) -> Any:
    """The first of `devices` that this process has, or else its own first."""
    own = (device for device in devices if device.process_index == jax.process_index())
    return next(own, jax.local_devices()[0])


def threads_per_device(devices: Sequence[Any]) -> int:
    """How many runs a device takes at once: XLA keeps a time loop's small kernels on one core."""
    if devices[0].platform != "cpu" or jax.process_count() > 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min([cores or 1, *map(math.ceil, core_quotas())]) // len(devices))


def revision_for(function: Callable, shared: Any, members: Any) -> str:
    """The `revision` of such a `spread`. As part of `shared`, it rules out an old program."""
    first = jax.tree.map(lambda a: a[0] if eqx.is_array(a) else a, members)
    return revision(function, *plain_leaves((shared, first)))


def spread(
    function: Callable,
    shared: Any,
    members: Any,
    devices: Sequence[Any],
    remedy: str,
    while_waiting: Callable[[], None] | None = None,
) -> Any:
    """`function(shared, member)` for each member, as NumPy arrays on every host.

    The arrays in `members` have the batch on their first axis. Each device, and on a CPU each
    core, runs its own time loop over its share, and waits for no other. A batch that does not fit
    is refused with `remedy`.
    """
    arrays, static = eqx.partition(plain_leaves((shared, members)), eqx.is_array)
    count = len(jax.tree.leaves(arrays[1])[0])
    mesh = Mesh(np.array(devices), (MEMBERS,))
    each = math.ceil(count / len(devices) / threads_per_device(devices)) * len(devices)
    shares = np.minimum(np.arange(math.ceil(count / each) * each), count - 1).reshape(-1, each)

    common = function, static, mesh, placed(arrays[0], mesh)

    def arguments(share: np.ndarray) -> tuple:
        own = jax.tree.map(lambda a: np.asarray(a)[share], arrays[1])
        return *common, placed(own, mesh, MEMBERS)

    calls = list(map(arguments, shares))
    program = sharded_map.outermost.lower(*calls[0]).compile()
    require(len(calls) * program_bytes(program), f"A batch of {count:,} runs", remedy, devices)
    # JAX runs one thread's calls in turn, and those of different threads side by side.
    with contextlib.ExitStack() as stack:
        threads = [stack.enter_context(ThreadPoolExecutor(1)) for _ in calls[1:]]
        begun = [t.submit(program, *call) for t, call in zip(threads, calls[1:], strict=True)]
        results = [program(*calls[0]), *(future.result() for future in begun)]
    # Python hears no signal while it blocks on a device.
    started = time.monotonic()
    while while_waiting and not all(array.is_ready() for array in jax.tree.leaves(results)):
        while_waiting()
        time.sleep(min(0.1, 1e-4 + (time.monotonic() - started) / 50))
    results = on_every_host(results, mesh)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *results)


def placed(arrays: Any, mesh: Mesh, *axes: str) -> Any:
    """The arrays on the devices of `mesh`: split along `axes`, or else whole on each."""
    sharding = NamedSharding(mesh, PartitionSpec(*axes))

    def place(array: Any) -> Any:
        array = np.asarray(array)
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    return jax.tree.map(place, arrays)


def on_every_host(results: Any, mesh: Mesh) -> Any:
    if len({device.process_index for device in mesh.devices.flat}) == 1:
        return results
    return jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(results)


def _same(tree: Any) -> Any:
    return tree


@Compiled
def sharded_map(function: Callable, static: Any, mesh: Mesh, shared: Any, members: Any) -> Any:
    def one(shared: Any, member: Any) -> Any:
        return function(*eqx.combine((shared, member), static))

    def share(shared: Any, members: Any) -> Any:
        if len(jax.tree.leaves(members)[0]) > 1:
            return jax.vmap(one, (None, 0))(shared, members)
        # A lone member compiles and runs faster without a batch axis.
        return jax.tree.map(lambda a: a[None], one(shared, jax.tree.map(lambda a: a[0], members)))

    specs = (PartitionSpec(), PartitionSpec(MEMBERS))
    mapped = jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    return mapped(shared, members)
