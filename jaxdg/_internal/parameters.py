"""Find and set the real numbers of a problem or scheme by name."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .checks import FINITE, Range, is_traced, unknown
from .trees import Tree

Path = tuple[str, ...]
Real = float | Float[Array, ""]


class Parameter(NamedTuple):
    """One real leaf of a pytree."""

    path: Path
    value: Float[Array, "..."] | np.ndarray
    allowed: Range


def parameters(tree: PyTree) -> Iterator[Parameter]:
    """Every real leaf of `tree`, with the range that its field declares."""
    for keys, leaf in jax.tree.leaves_with_path(tree):
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
            continue
        node, allowed = tree, FINITE
        for key in keys:
            if isinstance(key, jax.tree_util.GetAttrKey):
                fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
                metadata: dict[str, Mapping] = {field.name: field.metadata for field in fields}
                own = metadata.get(key.name, {})
                if not (own.get("inherits_range") and key is keys[-1]):
                    allowed = own.get("range", FINITE)
                allowed = allowed(node) if callable(allowed) else allowed
                node = getattr(node, key.name, None)
            elif isinstance(key, jax.tree_util.SequenceKey) and isinstance(node, tuple | list):
                node = node[key.idx]
            elif isinstance(key, jax.tree_util.DictKey) and isinstance(node, dict):
                node = node[key.key]
            else:
                node = None
        yield Parameter(_path(keys), leaf, allowed)


def _path(keys: tuple) -> Path:
    """A key with a dot in it, such as the side `x.low`, gives two parts, as it does in a name."""
    words = (jax.tree_util.keystr((key,), simple=True) for key in keys)
    return tuple(part for word in words for part in word.split("."))


def find(tree: PyTree, name: str) -> list[Parameter]:
    """The real leaves whose path holds the dotted `name`: a number, a tuple or a whole module."""
    parts = tuple(name.split("."))
    everything = list(parameters(tree))
    found = [
        parameter
        for parameter in everything
        if any(parameter.path[i : i + len(parts)] == parts for i in range(len(parameter.path)))
    ]
    if not found:
        names = {short_name(parameter.path) for parameter in everything}
        raise ValueError(
            unknown("real parameter", name, sorted(names))
            + " A parameter that is None (dt, cfl) needs a value first."
        )
    if {"0", "1"} <= {parameter.path[0] for parameter in found if parameter.path}:
        paths = ", ".join(".".join(parameter.path[1:]) for parameter in found)
        raise ValueError(f"{name!r} is in the problem and the scheme: {paths}. Name one of those.")
    return found


def find_number(tree: PyTree, name: str) -> list[Parameter]:
    """The copies of one number: `gamma` stands in the equation, and again in `exact`."""
    found = find(tree, name)
    is_number = all(np.ndim(p.value) == 0 and p.path[-1] == name.split(".")[-1] for p in found)
    if not is_number or len({short_name(p.path) for p in found}) > 1 or _differ(found):
        paths = ", ".join(".".join(parameter.path) for parameter in found)
        raise ValueError(f"{name!r} is not one number: it matches {paths}. Name one of those.")
    return found


def _differ(found: Sequence[Parameter]) -> bool:
    values = [parameter.value for parameter in found]
    return not is_traced(values) and len({float(value) for value in values}) > 1


def short_name(path: Path) -> str:
    """The end of a path, with enough of it to tell `left.pressure` from `right.pressure`."""
    start = max((i for i, part in enumerate(path) if not part.isdigit()), default=0)
    if start and path[start - 1] in ("left", "right"):
        start -= 1
    return ".".join(path[start:])


def assign(tree: Tree, values: Mapping[Path, ArrayLike]) -> Tree:
    """A copy of `tree` with the leaves at these paths replaced."""
    return jax.tree.map_with_path(lambda keys, leaf: values.get(_path(keys), leaf), tree)


def in_range(tree: PyTree) -> Bool[Array, ""]:
    """Whether all parameters are in range. Constructors cannot check traced values."""
    checks = [jnp.all(p.allowed.holds(p.value)) for p in parameters(tree) if p.allowed != FINITE]
    return jnp.all(jnp.array([True, *checks]))
