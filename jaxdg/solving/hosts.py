"""One run on the devices of several processes, which `jax.distributed` has joined."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..support.checks import is_traced
from ..support.trees import Tree


def are_several(devices: Mesh | None) -> bool:
    return devices is not None and devices.is_multi_process


def everywhere(results: Tree, devices: Mesh | None) -> Tree:
    """In a compiled program: `results`, whole on each device, so that every process has them."""
    if devices is None or not are_several(devices):
        return results
    return jax.lax.with_sharding_constraint(results, NamedSharding(devices, PartitionSpec()))


def local(results: Tree, devices: Mesh | None) -> Tree:
    """This process's copy of what is `everywhere`, so that it can plot or save by itself."""
    if not are_several(devices) or is_traced(results):
        return results
    return jax.tree.map(lambda array: jnp.asarray(np.asarray(array)), results)


def agreed(count: int, devices: Mesh | None) -> int:
    """The first process's `count`. Each has its own clock, but all must take the same steps."""
    if not are_several(devices):
        return count
    return int(multihost_utils.broadcast_one_to_all(np.int32(min(count, 2**30))))
