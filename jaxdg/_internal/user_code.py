"""A user's code: whether jaxdg can call it, and whether it has changed since it was compiled.

JAX knows a function by its address, and would go on using the globals, attributes and arrays that
it read when it was first traced. So what it traces to today is part of each program's key.
"""

import dataclasses
import functools
import hashlib
import inspect
import re
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

CLOSURE = " closure"  # ends the revision of code that closes over a traced value
# The trace of a jitted function is kept by JAX, and is large: it is read only once.
_digests: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()


def is_users(node: PyTree) -> bool:
    """Whether `node` is a function or a module that is not jaxdg's."""
    code = node.func if isinstance(node, jax.tree_util.Partial) else node
    code = getattr(code, "__func__", code)  # of a bound method
    is_code = callable(code) or isinstance(code, eqx.Module)
    return is_code and not (getattr(code, "__module__", None) or "").startswith("jaxdg.")


def holds_users_code(tree: PyTree) -> bool:
    return any(map(is_users, jax.tree.leaves(tree, is_leaf=is_users)))


def revision(function: Callable, *arguments: PyTree) -> str:
    """A digest of the operations and constants of `function`, for any arrays of these shapes.

    It is empty, and free, if the `arguments` hold no code of a user's.
    """
    return revision_of(program_of(function, *arguments)) if holds_users_code(arguments) else ""


def program_of(function: Callable, *arguments: PyTree) -> Any:
    arrays, static = eqx.partition(arguments, eqx.is_array)
    return jax.make_jaxpr(lambda arrays: function(*eqx.combine(arrays, static)))(arrays)


def revision_of(program: Any) -> str:
    is_tracer = (isinstance(constant, jax.core.Tracer) for constant in program.consts)
    return digest(program).hex() + CLOSURE * any(is_tracer)


def fresh_jit(function: Callable) -> Callable:
    """`filter_jit` for a small function, which is traced at each call to find its `revision`."""

    @eqx.filter_jit
    def compiled(revision: str, *arguments: Any) -> Any:
        return function(*arguments)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Any:
        return compiled(revision(function, *arguments), *arguments)

    return call


def as_numpy(value: Any) -> np.ndarray:
    """An array in a type that NumPy and HDF5 know."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    is_short = jax.dtypes.issubdtype(array.dtype, np.floating) and array.itemsize < 4
    return array.astype(np.float32) if is_short else array


def digest(value: Any) -> bytes:
    """Of a traced program, or of a constant or a parameter in one."""
    if hasattr(value, "eqns"):
        if value not in _digests:
            _digests[value] = _digest_of_program(value)
        return _digests[value]
    if isinstance(value, tuple | list):
        data: Any = b"".join(map(digest, value))
    elif isinstance(value, jax.core.Tracer):
        data = str(id(value)).encode()
    elif isinstance(value, jax.Array) or hasattr(type(value), "__array__"):
        data = np.ascontiguousarray(as_numpy(value))
    else:  # derivative rules and callbacks are new objects in each trace
        data = re.sub(r"0x\w+", "", repr(value)).encode()
    return hashlib.sha256(data).digest()


def _digest_of_program(jaxpr: Any) -> bytes:
    numbers = {var: k for k, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(variables: list) -> bytes:
        return repr(
            [digest(v.val) if isinstance(v, Literal) else numbers[v] for v in variables]
        ).encode()

    total = hashlib.sha256(digest(getattr(jaxpr, "consts", ())))
    for equation in jaxpr.eqns:
        total.update(equation.primitive.name.encode() + operands(equation.invars))
        total.update(digest(list(equation.params.values())))
        numbers.update({var: len(numbers) + k for k, var in enumerate(equation.outvars)})
    total.update(operands(jaxpr.outvars))
    return total.digest()


def overrides(owner: object, name: str) -> bool:
    """Whether the method `name` is a user's."""
    return is_users(getattr(owner, name, None))


def check_overrides(owner: object) -> None:
    """Refuse a method that jaxdg cannot call, and a second meaning for an optional field."""
    kinds, own = type(owner).__mro__, type(owner).__name__
    mine = {n for k in kinds if is_users(k) for n in (*vars(k), *inspect.get_annotations(k))}
    for kind in (kind for kind in kinds if kind.__module__.startswith("jaxdg.")):
        for name in mine & {field.name for field in dataclasses.fields(kind) if field.kw_only}:
            raise TypeError(
                f"{own} declares {name}, which {kind.__name__} has already. Pass that one as a "
                f"keyword, {own}({name}=...), or give yours another name."
            )
        for name, arguments in _documented(kind).items():
            method = getattr(owner, name, None)
            if name in mine and callable(method) and not _takes(method, arguments):
                given = inspect.signature(method).parameters
                raise TypeError(
                    f"{own}.{name} takes ({', '.join(given)}), but jaxdg calls it with "
                    f"({', '.join(arguments)}). Give it these arguments after self, in this "
                    "order, or another name."
                )


@functools.cache
def _documented(cls: type) -> dict[str, list[str]]:
    """The arguments of each method that one of jaxdg's classes offers to its subclasses."""
    return {
        name: list(inspect.signature(method).parameters)[1:]
        for name, method in vars(cls).items()
        if inspect.isfunction(method) and method.__doc__ and not name.startswith("_")
        if not method.__code__.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    }


def _takes(method: Callable, arguments: list[str]) -> bool:
    try:
        names = list(inspect.signature(method).bind(*arguments).arguments)
    except TypeError:
        return False
    return names == arguments or sorted(names) != sorted(arguments)
