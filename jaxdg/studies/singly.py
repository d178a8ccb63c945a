"""Map a function over members of several shapes, one member a call, on a thread per core."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._internal.arrays import plain_leaves
from .._internal.checks import without_warnings
from .._internal.memory import TooLargeError, program_bytes, require
from .._internal.user_code import fresh_jit
from ..discretization.limits import is_near_limit, run_bytes
from ..discretization.meshing import make_box
from ..discretization.scheme import Scheme
from ..meshes.capacity import sharing_a_program
from ..problem import Problem
from .spread import MEMBERS, on_every_host, own_device, placed, sharded_map, threads_per_device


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
                program = sharded_map.outermost.lower(*arguments(own, static, 0, count)).compile()
                needed = self.threads * program_bytes(program)
                require(needed, "A run on each core", self.remedy, self.devices)
                self.programs[key] = program
            for first in range(0, count, width):
                jobs.append(
                    (self.programs[key], arguments(own, static, first, count), count - first)
                )
        in_turn = map(call, jobs) if self.threads == 1 else _on_threads(call, jobs, self.threads)
        for results in in_turn:
            yield from results


class AcrossMeshes:
    """Calls a function that solves, outside `jit`, so that all meshes share one time loop.

    Each process computes every member, on one device. `frames` and `gradients` tell what a run of
    the `cases` keeps in memory.
    """

    def __init__(
        self,
        function: Callable,
        cases: Sequence[tuple[Problem, Scheme]],
        devices: Sequence[Any],
        frames: int,
        gradients: bool,
    ) -> None:
        self.function, self.compiled = function, fresh_jit(function)
        self.device, self.has_run = own_device(devices), False
        boxes = [(case[0], make_box(*case)) for case in cases]
        self.meshes = list({box.shape: box for _, box in boxes}.values())
        self.threads = threads_per_device([self.device])
        largest = max(run_bytes(problem, box, frames, gradients) for problem, box in boxes)
        # No compiled program tells beforehand what a run needs.
        while self.threads > 1 and is_near_limit(self.threads * largest, [self.device]):
            self.threads //= 2

    def __call__(
        self, calls: Sequence[tuple], while_waiting: Callable[[], None] | None = None
    ) -> Iterator[Any]:
        """`function(*arguments)` for each of `calls` in turn, as NumPy arrays."""
        x64 = jax.config.values["jax_enable_x64"]  # the caller may have set it for its thread alone

        def call(arguments: tuple) -> Any:
            with jax.enable_x64(x64), jax.default_device(self.device), without_warnings():
                return jax.tree.map(np.asarray, self._result(arguments))

        alone = 0 if self.has_run else 1  # it compiles what the others will use
        for part in (calls[:alone], calls[alone:]):
            yield from _on_threads(call, part, self.threads, while_waiting)
            self.has_run = True

    def _result(self, arguments: tuple) -> Any:
        arguments = jax.tree.map(_as_under_jit, plain_leaves(arguments))
        try:
            with sharing_a_program(self.meshes):
                return self.function(*arguments)
        except TooLargeError:
            raise
        except ValueError:
            pass
        # A plain solve refuses numbers, such as a negative depth, for which a compiled one fails
        # with a code. One such member must not end a study. Any other fault is raised again here.
        return self.compiled(*arguments)


def _as_under_jit(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray | np.inexact) else leaf


def _on_threads(
    call: Callable, jobs: Sequence, threads: int, while_waiting: Callable[[], None] | None = None
) -> Iterator[Any]:
    pool = ThreadPoolExecutor(threads)
    try:
        for future in [pool.submit(call, job) for job in jobs]:
            while while_waiting and not wait([future], 0.1).done:
                while_waiting()
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C must not wait for the whole queue
