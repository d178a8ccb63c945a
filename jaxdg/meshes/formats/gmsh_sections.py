"""What the sections of a Gmsh file list, in its formats 2.2 and 4.1."""

import array
import collections
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..building.cells import Kind
from .gmsh_stream import Sections, Stream
from .numbers import integers, truncated

POINT = 15
# Gmsh's element types, by rising order. Those of incomplete cells end with the highest order too.
COMPLETE = {
    "line": (1, 8, 26, 27, 28, *range(62, 67)),
    "triangle": (2, 9, 21, 23, 25, *range(42, 47)),
    "quadrilateral": (3, 10, 36, 37, 38, *range(47, 52)),
    "tetrahedron": (4, 11, 29, 30, 31, *range(71, 76)),
    "hexahedron": (5, 12, *range(92, 99)),
}
INCOMPLETE = {
    "triangle": (20, 22, 24, *range(52, 57)),
    "quadrilateral": (16, 39, 40, 41, *range(57, 62)),
    "tetrahedron": (137, 32, 33, *range(79, 84)),
    "hexahedron": (17, *range(99, 106)),
}
KINDS = {
    number: Kind(shape, order, table is COMPLETE)
    for table in (COMPLETE, INCOMPLETE)
    for shape, numbers in table.items()
    for order, number in enumerate(numbers, 1 + len(COMPLETE[shape]) - len(numbers))
}
COUNTS = {POINT: 1} | {number: kind.node_count for number, kind in KINDS.items()}
REFUSED = dict.fromkeys((6, 13, 18, 90, 91, *range(106, 118)), "a prism") | dict.fromkeys(
    (7, 14, 19, *range(118, 132)), "a pyramid"
)

Entity = tuple[int, int]  # its dimension and its tag
Refusal = Callable[[int, int, int], ValueError]  # from an element's type, label and first node


class CellBlock(NamedTuple):
    """Elements of one type. They are listed once for each of their groups."""

    number: int  # of the type
    labels: Int[np.ndarray, " elements"]
    nodes: Int[np.ndarray, "elements nodes"]
    entities: Int[np.ndarray, " elements"]
    groups: Int[np.ndarray, " elements"]  # 0 for none


def nodes(
    file: Sections,
) -> Iterator[tuple[Entity | None, Int[np.ndarray, " nodes"], Float[np.ndarray, "nodes 3"]]]:
    """Runs of labels and points, with the entity that they lie within if the format tells."""
    yield None, np.empty(0, int), np.empty((0, 3))
    for stream, count in file.streams("Nodes"):
        if file.version == 4:
            for entity, is_parametric, count in _blocks(stream, "nodes"):
                labels, width = (
                    stream.sizes(count),
                    3 + min(abs(entity[0]), 3) * bool(is_parametric),
                )
                yield entity, labels, stream.floats(count * width).reshape(count, width)[:, :3]
        elif order := file.byte_order:
            table = stream.take(28 * count, "u1").view(f"{order}i4, {order}3f8")
            yield None, table["f0"].astype(int), table["f1"].astype(float)
        else:
            table = stream.floats(4 * count).reshape(count, 4)
            yield None, integers(table[:, 0], stream.where), table[:, 1:]


def entities(file: Sections) -> tuple[dict[Entity, list[int]], dict[Entity, list[Entity]]]:
    """The groups of each entity; and those that bound it, with its pieces in partitions."""
    groups, parts = {}, collections.defaultdict(list)
    for name in ("Entities", "PartitionedEntities") if file.version == 4 else ():
        for stream, _ in file.streams(name):
            if is_partitioned := name == "PartitionedEntities":
                stream.size()
                stream.ints(2 * stream.size())  # ghost entities
            counts = [stream.promised(count, "entities") for count in stream.sizes(4).tolist()]
            for d in np.repeat(range(4), counts).tolist():
                entity, parent = (d, int(stream.ints(1)[0])), d
                if is_partitioned:
                    parent, whole = stream.ints(2).tolist()
                    parts[parent, whole].append(entity)
                    stream.ints(stream.size())
                stream.floats(6 if d else 3)
                own = abs(stream.ints(stream.size())).tolist()  # the sign is an orientation
                # A cut between partitions carries the groups of what it cuts.
                groups[entity] = own if parent == d else []
                if d:
                    parts[entity] += [(d - 1, abs(k)) for k in stream.ints(stream.size()).tolist()]
    return groups, parts


def elements(
    file: Sections, groups: dict[Entity, list[int]], refusal: Refusal
) -> Iterator[CellBlock]:
    for stream, count in file.streams("Elements"):
        if file.version == 2:
            yield from _elements_of_version_2(stream, count, refusal)
            continue
        for entity, number, count in _blocks(stream, "elements"):
            if not count:
                continue
            if number not in COUNTS:
                raise refusal(number, *stream.sizes(2).tolist())
            rows = stream.sizes(count * (1 + COUNTS[number])).reshape(count, -1)
            for group in dict.fromkeys(groups.get(entity) or [0]):
                tags = (np.broadcast_to(tag, count) for tag in (entity[1], group))
                yield CellBlock(number, rows[:, 0], rows[:, 1:], *tags)


def links(file: Sections) -> Iterator[list[tuple[Entity, Int[np.ndarray, " nodes"]]]]:
    """An entity and then its periodic copy, each with those of its nodes that are paired."""
    for stream, count in file.streams("Periodic"):
        for _ in range(count if file.version == 2 else stream.size()):
            d, copy, original = stream.ints(3).tolist()
            if file.version == 4:
                stream.floats(stream.size())  # the map, which the nodes tell as well
            paired = stream.sizes(2 * stream.size())
            yield [((d, original), paired[1::2]), ((d, copy), paired[::2])]


def _blocks(stream: Stream, what: str) -> Iterator[tuple[Entity, int, int]]:
    """In format 4.1, the head of each block: its entity, its kind and its length."""
    blocks, total, _, _ = stream.sizes(4).tolist()
    total, held = stream.promised(total, what), 0
    for _ in range(stream.promised(blocks, f"blocks of {what}")):
        (d, tag, kind), count = stream.ints(3).tolist(), stream.promised(stream.size(), what)
        held += count
        yield (d, tag), kind, count
    if held != total:
        raise truncated(stream.where, f"it promises {total:,} {what}, but holds {held:,}")


def _elements_of_version_2(stream: Stream, count: int, refusal: Refusal) -> Iterator[CellBlock]:
    values = stream.ints(len(stream.data) // (4 if stream.byte_order else 1))
    # In text, the type and the number of tags stand between an element's label and its tags.
    skip = 1 if stream.byte_order else 3
    # Where the elements of each type and number of tags begin.
    found: dict[tuple[int, int], array.array] = collections.defaultdict(lambda: array.array("q"))
    entries, at, left = values.data, 0, count
    while left and at + 3 < len(entries):
        if skip == 1:
            number, run, tags, at = entries[at], entries[at + 1], entries[at + 2], at + 3
        else:
            number, run, tags = entries[at + 1], 1, entries[at + 2]
        if not (0 < run <= left and 0 <= tags < len(entries) - at - skip):
            break
        if number not in COUNTS:
            raise refusal(number, entries[at], entries[at + skip + tags])
        width = skip + tags + COUNTS[number]
        if (end := at + run * width) > len(entries):
            break
        found[number, tags].extend(range(at, end, width))
        at, left = end, left - run
    if left or at < len(entries):
        held = f"{count - left:,}" if left else "more"
        raise truncated(stream.where, f"it promises {count:,} elements, but holds {held}")
    for (number, tags), starts in zip(found, map(np.asarray, found.values()), strict=True):
        group, entity = (values[starts + skip + k] if k < tags else 0 * starts for k in (0, 1))
        rows = values[starts[:, None] + (skip + tags + np.arange(COUNTS[number]))]
        yield CellBlock(number, values[starts], rows, entity, group)
