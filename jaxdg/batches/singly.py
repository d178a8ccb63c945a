"""Map a function over members of several shapes, with one program a shape however many they are."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from ..support.arrays import plain_leaves
from ..support.memory import program_bytes, require
from .spread import MEMBERS, on_every_host, placed, sharded_map, threads_per_device


class Singly:
    """Like `spread`, but a call of the program takes one member on each device.

    Only the last call of a shape is padded, and on one device none is.
    """

    def __init__(self, function: Callable, devices: Sequence[Any], remedy: str) -> None:
        self.function, self.devices, self.remedy = function, devices, remedy
        self.mesh, self.threads = Mesh(np.array(devices), (MEMBERS,)), threads_per_device(devices)
        self.programs: dict[int, Any] = {}

    def __call__(self, shared: Any, groups: Mapping[int, Any]) -> Iterator[Any]:
        """`function(shared, member)` for each member of each group in turn, as NumPy arrays.

        A group's arrays have its members on their first axis. Its key stands for its shape.
        """
        common, fixed = eqx.partition(plain_leaves(shared), eqx.is_array)
        common, width = placed(common, self.mesh), len(self.devices)

        def arguments(own: Any, static: Any, first: int, count: int) -> tuple:
            share = np.minimum(first + np.arange(width), count - 1)
            members = placed(jax.tree.map(lambda a: a[share], own), self.mesh, MEMBERS)
            return self.function, (fixed, static), self.mesh, common, members

        def call(job: tuple) -> list[Any]:
            program, given, left = job
            results = jax.tree.map(np.asarray, on_every_host(program(*given), self.mesh))
            return [jax.tree.map(lambda a, k=k: a[k], results) for k in range(min(width, left))]

        jobs = []
        for key, members in groups.items():
            own, static = eqx.partition(members, eqx.is_array)
            count = len(jax.tree.leaves(own)[0])
            if key not in self.programs:
                program = sharded_map.lower(*arguments(own, static, 0, count)).compile()  # type: ignore[attr-defined]
                needed = self.threads * program_bytes(program)
                require(needed, "A run on each core", self.remedy, self.devices)
                self.programs[key] = program
            for first in range(0, count, width):
                jobs.append(
                    (self.programs[key], arguments(own, static, first, count), count - first)
                )
        pool = ThreadPoolExecutor(self.threads)
        try:
            for results in (pool.map if self.threads > 1 else map)(call, jobs):
                yield from results
        finally:
            pool.shutdown(cancel_futures=True)  # Ctrl-C must not wait for the whole queue
