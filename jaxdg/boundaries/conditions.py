"""Which condition holds on which boundary, and which boundaries are joined."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from .._internal.checks import unknown
from ..meshes import unstructured
from ..meshes.connectivity import side_names
from .base import Axis, Boundary, Periodic

Key = str | int
Pair = tuple[Key, Key]

KINDS = (
    "Periodic(), Outflow(), Wall(), NoSlip(), Dirichlet(f), Discharge(q), Level(surface), "
    "Reservoir(p, T), BackPressure(p) or your own Boundary"
)


class Conditions(NamedTuple):
    by_name: dict[str, Boundary]  # of the boundaries that are not joined
    joined: tuple[Pair, ...]


def conditions(boundary: Any, domain: Any, dimensions: int, is_round: bool = False) -> Conditions:
    """Spell out and check a problem's `boundary`. In a round one, the axis may have none."""
    unnamed = Axis() if is_round else None
    if isinstance(domain, unstructured.Mesh):
        return _on_cells(boundary, domain, unnamed)
    return _on_box(boundary, dimensions, unnamed)


def _on_cells(boundary: Any, mesh: unstructured.Mesh, unnamed: Axis | None) -> Conditions:
    if isinstance(boundary, Periodic) and boundary.other is None:
        boundary = {}
    elif isinstance(boundary, Boundary):
        paired = set(itertools.chain(*mesh.periodic))
        free = [key for key in mesh.boundaries if key not in paired]
        boundary = dict.fromkeys(free or mesh.boundaries, boundary)
    elif not isinstance(boundary, Mapping):
        raise TypeError(
            "On a Mesh, boundary must be one condition for all, or a dict with one for each of "
            f"{_listed(mesh.boundaries)}, not {boundary!r}."
        )
    return _assigned(boundary, mesh.boundaries, mesh.key, mesh.periodic, mesh.periodic, unnamed)


def _on_box(boundary: Any, dimensions: int, unnamed: Axis | None) -> Conditions:
    names = side_names(dimensions)
    opposite = list(zip(names[::2], names[1::2], strict=True))

    def find(name: str) -> Key:
        if name not in names:
            raise ValueError(unknown("side", name, names))
        return name

    if not isinstance(boundary, Mapping):
        sides = itertools.chain(*_per_axis(boundary, dimensions, unnamed))
        boundary = dict(zip(names, sides, strict=True))
    found = _assigned(boundary, names, find, opposite, (), unnamed)
    for pair in set(found.joined) - set(opposite):
        raise ValueError(f"Periodic joins the two ends of an axis, not {_listed(pair)}.")
    return found


def _assigned(
    boundary: Mapping[str, Any],
    keys: Sequence[Key],
    find: Callable[[str], Key],
    known: Sequence[Pair],
    by_default: Sequence[Pair],
    unnamed: Axis | None,
) -> Conditions:
    """A bare `Periodic()` joins a `known` pair. Those `by_default` need not be named."""
    given: dict[Key, Boundary] = {}
    for name, condition in boundary.items():
        if not isinstance(condition, Boundary):
            raise TypeError(f"The condition for {name!r} must be {KINDS}, not {condition!r}.")
        if (key := find(name)) in given:
            raise ValueError(f"boundary has two conditions for {key!r}, by its name and its tag.")
        given[key] = condition
    joined: list[Pair] = []
    for key, condition in given.items():
        if isinstance(condition, Periodic) and condition.other is not None:
            first, second = sorted((key, find(condition.other)), key=keys.index)
            pair = first, second
            joined.append(next((own for own in known if set(own) == set(pair)), pair))
    named = set(itertools.chain(*joined))
    for pair in known:
        asked = [isinstance(given[key], Periodic) for key in pair if key in given]
        if not named & set(pair) and (any(asked) or (not asked and pair in by_default)):
            joined.append(pair)
    joined = sorted(set(joined), key=str)
    _check_pairs(joined, given)
    free = [key for key in keys if key not in set(itertools.chain(*joined))]
    if unnamed is not None:
        given = dict.fromkeys(free, unnamed) | given
    if missing := [key for key in free if key not in given]:
        raise ValueError(
            f"boundary gives no condition for {_listed(missing)}. The boundaries are "
            f"{_listed(keys)}: write boundary={{{missing[0]!r}: dg.Wall(), ...}}."
        )
    return Conditions({str(key): given[key] for key in free}, tuple(joined))


def _check_pairs(joined: list[Pair], given: dict[Key, Boundary]) -> None:
    for pair in joined:
        others = [other for other in joined if other != pair and set(other) & set(pair)]
        if others or pair[0] == pair[1]:
            raise ValueError(
                f"Periodic joins {' and also '.join(map(_listed, [pair, *others]))}. "
                "Each boundary can be joined to one other."
            )
        for key in pair:
            if key in given and not isinstance(given[key], Periodic):
                raise ValueError(
                    f"Periodic joins {_listed(pair)}, but {key!r} has {given[key]!r}. "
                    "Use Periodic on both, or on neither."
                )
    for key, condition in given.items():
        if isinstance(condition, Periodic) and not any(key in pair for pair in joined):
            raise ValueError(
                f"{key!r} is Periodic, but has no partner. Name the boundary that is its shifted "
                "copy: Periodic(other_name)."
            )


def _listed(keys: Sequence[Key]) -> str:
    *most, last = map(repr, keys or ["none"])
    return f"{', '.join(most)} and {last}" if most else last


def _per_axis(
    boundary: Any, dimensions: int, unnamed: Axis | None
) -> tuple[tuple[Boundary, Boundary], ...]:
    """One checked (low, high) pair per axis."""

    def pair(entry: Any) -> tuple[Boundary, Boundary]:
        sides = tuple(entry) if isinstance(entry, tuple | list) else (entry, entry)
        sides = tuple(unnamed if side is None else side for side in sides)
        if len(sides) != 2 or not all(isinstance(side, Boundary) for side in sides):
            raise TypeError(
                f"boundary must be {KINDS}, a (low, high) pair of them, one pair per axis, or a "
                f"dict by the sides' names, not {boundary!r}."
            )
        if isinstance(sides[0], Periodic) != isinstance(sides[1], Periodic):
            raise ValueError(
                f"boundary pairs {sides[0]!r} with {sides[1]!r}. Periodic joins the two ends of "
                "an axis: use it on both, or on neither."
            )
        return sides

    is_nested = isinstance(boundary, tuple | list) and any(
        isinstance(entry, tuple | list) for entry in boundary
    )
    if not is_nested:
        return (pair(boundary),) * dimensions
    if len(boundary) != dimensions:
        raise ValueError(
            f"boundary has {len(boundary)} pairs, but the domain is {dimensions}D. "
            "Give one (low, high) pair per axis."
        )
    return tuple(map(pair, boundary))
