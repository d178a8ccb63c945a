"""A CPU's cores as devices: XLA keeps a time loop's small kernels on one core of each device."""

import math
import os

import jax
from jaxtyping import PyTree

from .._internal.memory import core_quotas
from .devices import committed_devices

LEAST_NODES = 8000  # on each core; with fewer, the exchanges cost what the core gains

_is_on = False


def usable_cores() -> int:
    """Those that the process and its cgroup may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *map(math.ceil, core_quotas())])


def use_all_cores() -> None:
    """Let `solve` split each large run over the CPU's cores. Call it right after the imports.

    Results agree with those on one core to round-off. Small runs, and those on a GPU, stay as they
    are. Each core becomes one of `jax.devices()`, unless `JAX_NUM_CPU_DEVICES` sets their number.
    """
    global _is_on
    if jax.config.values["jax_num_cpu_devices"] < 1:
        try:
            jax.config.update("jax_num_cpu_devices", usable_cores())
        except RuntimeError:
            raise RuntimeError(
                "JAX has made its devices already. Call dg.use_all_cores() before the first array "
                "is made; in a notebook, restart the kernel first."
            ) from None
    _is_on = True


def cores_for(nodes: int, data: PyTree) -> list[jax.Device] | None:
    """The devices for a run of so many `nodes`, unless its place has been chosen otherwise."""
    if not _is_on or nodes < 2 * LEAST_NODES or jax.default_backend() != "cpu":
        return None
    is_placed = jax.config.values["jax_default_device"] or committed_devices(data)
    if is_placed or not jax.sharding.get_abstract_mesh().empty:  # as in a sweep
        return None
    cores = jax.local_devices()[: min(usable_cores(), nodes // LEAST_NODES)]
    return cores if len(cores) > 1 else None
