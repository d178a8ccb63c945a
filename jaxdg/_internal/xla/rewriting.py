"""Turns plain `jnp` into what XLA compiles well, by editing the traced program.

The time loop does that to all that it calls, and so to a user's law as to jaxdg's own.
"""

import collections
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array, Float, PyTree

from ..trees import Tree
from .kernels import Function, When, store, store_p
from .primitives import EXTREMA, OF_FLAGS, OF_REALS

# JAX shares the traces of small functions, and lowers each once. So must their edited copies be.
_edited: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class Traced(NamedTuple):
    """A rewritten function, apart from all that it closed over. Derivative rules need it so."""

    jaxpr: Jaxpr  # of the constants, and then the arguments
    constants: int  # how many there are
    shapes: PyTree  # of its result

    def __call__(self, constants: list[Any], *arguments: Any) -> Any:
        with jax.debug_nans(False):  # some of JAX's own functions make a NaN and discard it
            results = jax.core.eval_jaxpr(self.jaxpr, [], *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)


def trace(function: Callable, *examples: PyTree) -> tuple[Traced, list[Any]]:
    """`traced` and `constants`, with `traced(constants, *arguments) == function(*arguments)`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    # A program that held on to its constants would leak those that are tracers.
    inputs, origin = [*closed.constvars, *closed.invars], closed.debug_info.with_unknown_names()
    jaxpr = Jaxpr([], inputs, closed.outvars, closed.eqns, closed.effects, origin)
    return Traced(_rewrite(jaxpr), len(closed.consts), shapes), list(closed.consts)


def rewritten(function: Function) -> Function:
    """For what is compiled or differentiated outside of the time loop. It must return arrays."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Any:
        arrays, static = eqx.partition(arguments, eqx.is_array)
        traced, constants = trace(lambda arrays: function(*eqx.combine(arrays, static)), arrays)
        return traced(constants, arrays)

    return call  # type: ignore[return-value]


def hoisted(function: Callable, x: Array) -> Any:
    """`function(x)`, with all that it closes over stored, and not computed anew at each point."""
    traced, constants = trace(function, x)
    arrays, numbers = eqx.partition(constants, lambda constant: jnp.ndim(constant) > 0)
    return traced(eqx.combine(store(arrays), numbers), x)


def recomputed(arrays: Tree, t: Float[Array, ""]) -> Tree:
    """`arrays`, as if they changed with the time `t`.

    XLA would move all that follows from constant arrays out of the time loop, and store it.
    """
    return jax.tree.map(lambda array: array * (1 + 0 * lax.stop_gradient(t)), arrays)


def opaque(arrays: Tree) -> Tree:
    """`arrays`, hidden from the compiler, which is slow to fold large constants."""
    return lax.optimization_barrier(arrays)


def _rewrite(value: Any) -> Any:
    """A program, or a parameter of one of its operations; itself if there is nothing to edit."""
    if type(value) is tuple:
        entries = tuple(map(_rewrite, value))
        return value if _are_same(entries, value) else entries
    if not hasattr(value, "eqns"):
        return value
    if value not in _edited:
        if isinstance(value, Jaxpr):
            fused = _only_reduced(value)
            equations = [_edit(equation, fused) for equation in value.eqns]
            new = None if _are_same(equations, value.eqns) else value.replace(eqns=equations)
        else:  # JAX 0.10 wraps a program with its constants
            inner = _rewrite(value.jaxpr)
            new = None if inner is value.jaxpr else value.replace(jaxpr=inner)
        _edited[value] = new
    return _edited[value] or value


def _edit(equation: JaxprEqn, fused: set[Var]) -> JaxprEqn:
    primitive, parameters = equation.primitive, equation.params
    if primitive in OF_REALS or primitive in OF_FLAGS:
        operand: Any = equation.invars[0].aval
        table = OF_REALS if jnp.issubdtype(operand.dtype, jnp.floating) else OF_FLAGS
        return (
            equation.replace(primitive=table.get(primitive, primitive))
            if operand.size
            else equation
        )
    if primitive is store_p and parameters["when"] is When.ALWAYS and fused >= {*equation.outvars}:
        return equation.replace(params={"when": When.DIFFERENTIATED})
    edited = {name: _rewrite(value) for name, value in parameters.items()}
    is_same = _are_same(edited.values(), parameters.values())
    return equation if is_same else equation.replace(params=edited)


def _only_reduced(jaxpr: Jaxpr) -> set[Var]:
    """The arrays that one maximum reads and nothing else. Only a derivative reads them twice."""
    operands = [*jaxpr.outvars, *(var for equation in jaxpr.eqns for var in equation.invars)]
    reads = collections.Counter(var for var in operands if isinstance(var, Var))
    reduced = (equation.invars[0] for equation in jaxpr.eqns if equation.primitive in EXTREMA)
    return {var for var in reduced if isinstance(var, Var) and reads[var] == 1}


def _are_same(these: Any, those: Any) -> bool:
    return all(a is b for a, b in zip(these, those, strict=True))
