"""Maps a function that solves over the members of a study, on all cores, devices and hosts."""

import contextvars
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._internal.arrays import plain_leaves
from .._internal.checks import without_warnings
from .._internal.memory import TooLargeError, program_bytes, require
from .._internal.user_code import fresh_jit, revision
from .._internal.xla.programs import Compiled
from ..discretization.limits import is_near_limit, run_bytes
from ..discretization.meshing import bare_grid
from ..discretization.scheme import Scheme
from ..meshes.layout import sharing_a_program
from ..problem import Problem
from ..solvers.cores import usable_cores
from ..solvers.devices import following

Case = tuple[Problem, Scheme]
# What its members share; and the members, on their arrays' first axis.
Batch = tuple[PyTree, PyTree]
Function = Callable[[PyTree, PyTree], PyTree]  # of the shared part and one member

MEMBERS = "members"


def all_devices(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    if devices is not None and len(devices) == 0:
        raise ValueError("devices is empty. Leave it out to use all of jax.devices().")
    return list(jax.devices() if devices is None else devices)


def own_device(devices: Sequence[jax.Device]) -> jax.Device:
    """The first of `devices` that this process has, or else its own first."""
    own = (device for device in devices if device.process_index == jax.process_index())
    return next(own, jax.local_devices()[0])


def threads_per_device(devices: Sequence[jax.Device]) -> int:
    """How many calls a device takes at once: XLA keeps a time loop's small kernels on one core."""
    if devices[0].platform != "cpu" or jax.process_count() > 1:
        return 1
    return max(1, usable_cores() // len(devices))


def take(members: PyTree, index: int | np.ndarray) -> PyTree:
    return jax.tree.map(lambda a: np.asarray(a)[index, ...] if eqx.is_array(a) else a, members)


class Runner:
    """Cuts batches into calls, and makes those on a thread per core.

    A call is a compiled program, in which each device runs its own time loop over its share. After
    `across`, it is one member outside `jit`, since only there do several meshes share a time loop.
    `forward` is `function` without derivatives: it has the same user's code, and is quick to trace.
    """

    def __init__(
        self, function: Function, forward: Function, devices: list[jax.Device], remedy: str = ""
    ) -> None:
        self.function, self.forward, self.devices, self.remedy = function, forward, devices, remedy
        self.threads, self.is_warm = threads_per_device(devices), True
        self.programs: dict[Hashable, Callable[[PyTree, PyTree], PyTree]] = {}
        self.meshes: list = []

    def across(self, cases: Sequence[Case], frames: int = 0, gradients: bool = False) -> None:
        """Pad the meshes of these `cases` alike. Each process computes all, on one device."""
        boxes = [(case[0], bare_grid(*case)) for case in cases]
        self.meshes = list({box.shape: box for _, box in boxes}.values())
        self.devices, self.jitted = [own_device(self.devices)], fresh_jit(self.function)
        self.threads, self.is_warm = threads_per_device(self.devices), False
        # No compiled program tells beforehand what a run needs.
        largest = max(run_bytes(problem, box, frames, gradients) for problem, box in boxes)
        while self.threads > 1 and is_near_limit(self.threads * largest, self.devices):
            self.threads //= 2

    def map(
        self,
        batches: Sequence[Batch],
        singly: bool = False,
        report: Callable[[int], object] = lambda finished: None,
    ) -> PyTree:
        """The results of all members in turn, stacked as NumPy arrays on every host.

        `singly` gives a device one member a call, so that batches of any size share a program.
        `report` hears often how many calls have finished: Python handles no signal in a call.
        """
        calls = [call for batch in batches for call in self._calls(*plain_leaves(batch), singly)]
        x64 = jax.config.values["jax_enable_x64"]  # the caller may have set it for its thread alone
        pool, alone = ThreadPoolExecutor(self.threads), int(not self.is_warm)
        results: list[PyTree] = []

        def run(call: Callable[[], PyTree]) -> PyTree:
            with jax.enable_x64(x64):
                return call()

        try:
            for part in (calls[:alone], calls[alone:]):  # the first compiles what the others use
                for future in [pool.submit(contextvars.copy_context().run, run, c) for c in part]:
                    while not wait([future], 0.1).done:
                        report(len(results))
                    results.append(future.result())
                self.is_warm = True
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for the queue
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *results)

    def _calls(self, shared: PyTree, members: PyTree, singly: bool) -> list[Callable[[], PyTree]]:
        (common, own), static = eqx.partition((shared, members), eqx.is_array)
        count = len(jax.tree.leaves(own)[0])
        if self.meshes:
            return [functools.partial(self._padded, shared, take(members, k)) for k in range(count)]
        devices = self.devices if singly or count > 1 else [own_device(self.devices)]
        width = len(devices) * (1 if singly else math.ceil(count / len(devices) / self.threads))
        mesh = Mesh(np.array(devices), (MEMBERS,))
        common = _on_devices(common, mesh)

        def share(first: int) -> PyTree:
            padded = np.minimum(first + np.arange(width), count - 1)
            return _on_devices(take(own, padded), mesh, MEMBERS)

        leaves, structure = jax.tree.flatten((shared, take(members, 0)))
        key = mesh, width, structure, *(a.shape if eqx.is_array(a) else a for a in leaves)
        if key not in self.programs:
            # With the revision among its arguments, a user's edit rules out an old program.
            fixed = self.function, revision(self.forward, shared, take(members, 0)), static, mesh
            with following(devices):
                compiled = sharded_map.outermost.lower(*fixed, common, share(0)).compile()
            at_once = self.threads if singly else math.ceil(count / width)
            what = "A run on each core" if singly else f"A batch of {count:,} runs"
            require(at_once * program_bytes(compiled), what, self.remedy, devices)
            self.programs[key] = functools.partial(compiled, *fixed)

        def call(first: int, members: PyTree) -> PyTree:
            results = self.programs[key](common, members)
            if mesh.is_multi_process:
                whole = NamedSharding(mesh, PartitionSpec())
                results = jax.jit(_same, out_shardings=whole)(results)
            return jax.tree.map(lambda a: np.asarray(a)[: count - first], results)

        return [functools.partial(call, first, share(first)) for first in range(0, count, width)]

    def _padded(self, *arguments: PyTree) -> PyTree:
        with jax.default_device(self.devices[0]), without_warnings():
            arguments = jax.tree.map(_as_under_jit, arguments)
            try:
                with sharing_a_program(self.meshes):
                    result = self.function(*arguments)
            except TooLargeError:
                raise
            except ValueError:
                # A plain solve refuses numbers, such as a negative depth, for which a compiled one
                # fails with a code. They must not end a study. Any other fault is raised again.
                result = self.jitted(*arguments)
        return jax.tree.map(lambda a: np.asarray(a)[None], result)


def _as_under_jit(leaf: object) -> object:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray | np.inexact) else leaf


def _on_devices(arrays: PyTree, mesh: Mesh, *axes: str) -> PyTree:
    """Split along `axes`, or else whole on each."""
    sharding, arrays = NamedSharding(mesh, PartitionSpec(*axes)), jax.tree.map(np.asarray, arrays)
    return jax.tree.map(
        lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), arrays
    )


def _same(tree: PyTree) -> PyTree:
    return tree


@Compiled
def sharded_map(
    function: Function, revision: str, static: PyTree, mesh: Mesh, shared: PyTree, members: PyTree
) -> PyTree:
    def one(shared: PyTree, member: PyTree) -> PyTree:
        return function(*eqx.combine((shared, member), static))

    def share(shared: PyTree, members: PyTree) -> PyTree:
        if len(jax.tree.leaves(members)[0]) > 1:
            return jax.vmap(one, (None, 0))(shared, members)
        # A lone member compiles and runs faster without a batch axis.
        return jax.tree.map(lambda a: a[None], one(shared, jax.tree.map(lambda a: a[0], members)))

    specs = (PartitionSpec(), PartitionSpec(MEMBERS))
    mapped = jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    return mapped(shared, members)
