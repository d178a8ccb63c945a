"""The programs that hold a time loop: their options, and their derivatives outside of `jit`.

For those, JAX would compile the forward pass anew, to keep its checkpoints. Here the plain run's
program serves, and each call keeps only its first state until the reverse pass comes back to it.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from ..autodiff import linear_map, moving, with_zeros
from ..checks import is_in_jit, is_traced
from ..trees import Tree
from .schedule import current_schedule, with_schedule

# XLA leaves half of each register empty on a processor with AVX-512.
OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


class Compiled:
    """`eqx.filter_jit` with `OPTIONS`. JAX takes those for an outermost program alone."""

    def __init__(self, function: Callable) -> None:
        self.nested = eqx.filter_jit(function)

    @functools.cached_property
    def outermost(self) -> Any:
        return eqx.filter_jit(self.nested, compiler_options=_accepted())  # type: ignore[call-overload]

    def __call__(self, *arguments: Any) -> Any:
        is_nested = is_in_jit() or is_traced(arguments)
        return (self.nested if is_nested else self.outermost)(*arguments)


@functools.cache
def _accepted() -> dict[str, Any]:
    """The options that this XLA knows, and that the user's `XLA_FLAGS` leave open."""
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in OPTIONS.items() if name not in flags}
    try:
        jax.jit(lambda: ()).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def replayed(program: Callable, carry: Tree, *constants: PyTree) -> Tree:
    """The new carry from `program(count, carry, *constants)`, which is jitted.

    That returns its number of iterations too, and hands a known `count` on to `loop`.
    """
    if not is_traced((carry, constants)):
        return program(np.int32(0), carry, *constants)[0]
    arrays, static = eqx.partition((carry, *constants), eqx.is_array)
    (leaves, structure), size = jax.tree.flatten(arrays), len(jax.tree.leaves(carry))
    # The reverse pass comes later, perhaps where another schedule holds.
    flat = eqx.Partial(with_schedule, current_schedule(), _flat, program, structure, static)

    @jax.custom_jvp
    def run(leaves: list) -> tuple[list, Any]:
        return flat(np.int32(0), leaves)

    @functools.partial(run.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple:
        results, count = run(*primals)
        dots, reals = moving(tangents[0]), eqx.filter(results, eqx.is_inexact_array)
        # With all of the carry moving, the first call and the later ones share their programs.
        zeros = jax.tree.map(lambda real: np.zeros(real.shape, real.dtype), reals)
        dots[:size] = eqx.combine(dots[:size], zeros)
        pull = functools.partial(_pull, flat, [dot is not None for dot in dots])
        fixed = count, primals[0]
        dots = linear_map(functools.partial(_push, flat), pull, fixed, dots, like=reals)
        return (results, count), (with_zeros(results, dots), *with_zeros([count], [None]))

    return jax.tree.unflatten(jax.tree.structure(carry), run(leaves)[0])


def _flat(
    program: Callable, structure: PyTreeDef, static: PyTree, count: Any, leaves: list
) -> tuple:
    carry, count = program(count, *eqx.combine(structure.unflatten(leaves), static))
    return jax.tree.leaves(carry), count


def _linearized(flat: Callable, moves: list[bool], fixed: PyTree) -> tuple[Callable, list]:
    count, leaves = fixed

    def reals(some: list) -> list:
        return eqx.filter(flat(count, eqx.combine(some, leaves))[0], eqx.is_inexact_array)

    return reals, eqx.filter(leaves, moves)


@Compiled
def _push(flat: Callable, fixed: PyTree, dots: list) -> list:
    function, point = _linearized(flat, [dot is not None for dot in dots], fixed)
    return jax.jvp(function, (point,), (dots,))[1]


@Compiled
def _pull(flat: Callable, moves: list[bool], fixed: PyTree, bars: list) -> list:
    function, point = _linearized(flat, moves, fixed)
    return jax.vjp(function, point)[1](bars)[0]
