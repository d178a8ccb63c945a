"""A loop of unknown length that can be differentiated in both modes, in bounded memory.

`lax.scan` needs its length in advance, and would make every gradient pay for the whole step
budget. `lax.while_loop` has no reverse mode, and Equinox's loop no forward mode. Here the forward
pass leaves checkpoints on a stack of fixed size, and the reverse pass recomputes the iterations
between them. Both passes are loops of this same kind, so higher derivatives work too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ..autodiff import batch_max, linear_map, moving, with_zeros
from ..tracing import inputs_read
from ..trees import Tree, select
from .kernels import store, store_scalars
from .rewriting import Traced, trace

# The stack holds as many checkpoints as fit in this many bytes, within these limits.
STACK_BYTES = 2**24
FEWEST_CHECKPOINTS, MOST_CHECKPOINTS = 32, 1024

Count = Int[Array, ""]
Leaves = list[PyTree]


def loop(
    body: Callable[[Tree], tuple[Tree, Bool[Array, ""] | None, Count]],
    carry: Tree,
    remaining: Count,
    *,
    share: int = 1,
    count: Count | None = None,
    checkpoints: int | None = None,
) -> Tree:
    """Repeat `carry, accepted, remaining = body(carry)` while `remaining` is positive.

    `remaining` estimates the iterations to come, and only spaces the checkpoints. An iteration
    that is not `accepted` leaves the carry's real numbers, and their derivatives, as they were,
    whatever NaN it met. `accepted=None` promises that all iterations count, and that all members
    of a batch end together. `share` loops that are alive at once divide the stack between them.
    If the `count` of iterations is known, the reverse pass needs no forward pass before it.
    A short loop may name the `checkpoints` that it needs.
    """
    leaves, structure = jax.tree.flatten(carry)

    def flat_body(*leaves: Any) -> tuple:
        carry, accepted, remaining = body(jax.tree.unflatten(structure, leaves))
        return jax.tree.leaves(carry), accepted, remaining

    leaves = [jnp.asarray(leaf, leaf.dtype) for leaf in leaves]
    traced, constants = trace(flat_body, *leaves)
    program = _Program(traced, share, checkpoints)
    return jax.tree.unflatten(structure, _loop(program, constants, leaves, remaining, count))


class _Program:
    """A loop body as a function of all that it closed over."""

    def __init__(self, call: Traced, share: int, checkpoints: int | None) -> None:
        self.call, self.share, self.checkpoints = call, share, checkpoints
        self.reads = inputs_read(call.jaxpr)[call.constants :]

    def iterate(self, constants: Leaves, carry: Leaves, remaining: Count) -> tuple[Leaves, Count]:
        """One iteration, which leaves the finished members of a batch alone."""
        new, accepted, still_remaining = self.call(constants, carry)
        if accepted is None:
            return new, still_remaining
        running = remaining > 0

        def choose(counts: Array, leaf: Array, old: Array) -> Array:
            return jnp.where(counts if eqx.is_inexact_array(old) else running, leaf, old)

        # The scalars come from one kernel, which also decides for the arrays.
        pairs, counts = list(zip(new, carry, strict=True)), running & accepted
        scalars = [None if old.ndim else choose(counts, leaf, old) for leaf, old in pairs]
        scalars, counts, remaining = store(
            (scalars, counts, jnp.where(running, still_remaining, 0))
        )
        arrays = [choose(counts, leaf, old) if old.ndim else None for leaf, old in pairs]
        return eqx.combine(scalars, arrays), remaining

    def needed(self, carry: Leaves) -> Leaves:
        """The part of the carry that a checkpoint must hold."""
        return eqx.filter(carry, self.reads)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loop(
    program: _Program, constants: Leaves, carry: Leaves, remaining: Count, count: Any
) -> Leaves:
    return lax.while_loop(
        lambda state: batch_max(state[1]) > 0,
        lambda state: program.iterate(constants, *state),
        (carry, remaining),
    )[0]


class _Stack(NamedTuple):
    """Checkpoints, with the iteration that each precedes. The last slot is scratch space."""

    states: PyTree
    iterations: Int[Array, " slots"]
    size: Count


def _record(
    program: _Program, constants: Leaves, state: Any, stack: _Stack, start: Count, stop: Any
) -> tuple[Any, _Stack, Count]:
    """Run from iteration `start` to `stop`, or to the end, and push checkpoints on the way."""
    slots = len(stack.iterations) - 1
    # An estimated end may be too near, so the first pass keeps slots for the reverse pass.
    usable = slots - slots // 8 if stop is None else slots

    def gap(state: Any, iteration: Count) -> Count:
        return batch_max(state[1]) if stop is None else stop - iteration

    def body(carry: tuple) -> tuple:
        state, stack, iteration, due = carry
        ahead, free = gap(state, iteration), usable - stack.size - 1
        # Strides that shrink linearly: each stretch then fits in the slots that are free for it.
        stride = jnp.where(ahead <= free, 1, 2 * lax.div(ahead, jnp.maximum(free, 1)) + 1)
        push = (iteration == due) & (free >= 0)
        states, iterations = jax.tree.map(
            lambda buffer, entry: lax.dynamic_update_index_in_dim(
                buffer, entry, stack.size, 0, allow_negative_indices=False
            ),
            (stack.states, stack.iterations),
            ((program.needed(state[0]), state[1]), iteration),
        )
        size, due = stack.size + push.astype(jnp.int32), jnp.where(push, iteration + stride, due)
        size, due, iteration = store((size, due, iteration + 1))
        state = program.iterate(constants, *state)
        return (
            (state, _Stack(states, iterations, size), iteration, due),
            None,
            gap(state, iteration),
        )

    return loop(body, (state, stack, start, start), gap(state, start))[:3]


def checkpoint_count(size: int, share: int = 1) -> int:
    """How many carries of `size` bytes the reverse pass keeps."""
    return max(FEWEST_CHECKPOINTS, min(STACK_BYTES // size, MOST_CHECKPOINTS) // share)


def _new_stack(program: _Program, carry: Leaves, remaining: Count, filled: int) -> _Stack:
    """An empty one, or one that is `filled` with the checkpoint before the first iteration."""
    state = (program.needed(carry), remaining)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    slots = program.checkpoints or checkpoint_count(size, program.share)
    states = jax.tree.map(lambda leaf: lax.broadcast(leaf, (slots + 1,)), state)
    return _Stack(states, jnp.zeros(slots + 1, jnp.int32), jnp.int32(filled))


def _reals(leaves: Leaves) -> Leaves:
    return eqx.filter(leaves, eqx.is_inexact_array)


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def _push_forward(program: _Program, fixed: PyTree, tangents: tuple) -> Leaves:
    constants, carry, remaining, _, _ = fixed
    constants_dot, carry_dot = tangents

    def body(state: tuple) -> tuple:
        def call(constants: Leaves, carry: Leaves) -> tuple:
            return program.call(constants, carry)

        results, dots = eqx.filter_jvp(call, (constants, state[0]), (constants_dot, state[1]))
        return (results[0], eqx.combine(dots[0], _zeros(state[1]))), *results[1:]

    return loop(body, (carry, carry_dot), remaining)[1]


def _pull_back(program: _Program, moves: list[bool], fixed: PyTree, cotangent: Leaves) -> Any:
    constants, carry, remaining, stack, count = fixed
    stack = stack or _new_stack(program, carry, remaining, 1)

    def body(sweep: tuple) -> tuple:
        (constants_bar, carry_bar), stack, count = sweep
        stack = stack._replace(size=stack.size - 1)
        (saved, remaining), start = jax.tree.map(
            lambda buffer: lax.dynamic_index_in_dim(
                buffer, stack.size, keepdims=False, allow_negative_indices=False
            ),
            (stack.states, stack.iterations),
        )
        saved, remaining, start = store_scalars((saved, remaining, start))
        state = (eqx.combine(saved, _zeros(carry)), remaining)
        (state, remaining), stack, _ = _record(program, constants, state, stack, start, count - 1)

        def iteration(some_constants: Leaves, reals: Leaves) -> tuple[Leaves, Any]:
            new, accepted, _ = program.call(
                eqx.combine(some_constants, constants), eqx.combine(reals, state)
            )
            return _reals(new), accepted

        _, vjp, accepted = jax.vjp(
            iteration, eqx.filter(constants, moves), _reals(state), has_aux=True
        )
        increment, earlier = vjp(carry_bar)
        bars = (jax.tree.map(jnp.add, constants_bar, increment), earlier)
        if accepted is not None:
            bars = select(accepted & (remaining > 0), bars, (constants_bar, carry_bar))
        return (store_scalars(bars), stack, count - 1), None, count - 1

    bars = (_zeros(eqx.filter(constants, moves)), cotangent)
    return loop(body, (bars, stack, count), count)[0]


@functools.partial(_loop.defjvp, symbolic_zeros=True)
def _(program: _Program, primals: tuple, tangents: tuple) -> tuple[Leaves, Leaves]:
    constants, carry, remaining, count = primals
    constants_dot = moving(tangents[0])
    carry_dot = eqx.combine(moving(tangents[1]), _zeros(_reals(carry)))
    if count is None:
        stack = _new_stack(program, carry, remaining, 0)
        state = carry, remaining
        (result, _), stack, count = _record(program, constants, state, stack, jnp.int32(0), None)
    else:
        result, stack = _loop(program, *primals), None
    dots = linear_map(
        functools.partial(_push_forward, program),
        functools.partial(_pull_back, program, [dot is not None for dot in constants_dot]),
        (constants, carry, remaining, stack, count),
        (constants_dot, carry_dot),
        like=_reals(result),
    )
    return result, with_zeros(result, dots)
