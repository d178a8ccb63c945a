"""The sections of Gmsh's format 4.1."""

from collections.abc import Iterator

import numpy as np

from .gmsh_sections import COUNTS, Block, Entity, Format, Link, Nodes, Stream, Unsupported
from .numbers import truncated

Physicals = dict[Entity, list[int]]  # the groups of each entity
Parts = dict[Entity, list[Entity]]  # those that bound it, and its pieces in partitions


def entities(name: str, body: bytes, form: Format, physicals: Physicals, parts: Parts) -> None:
    """Adds to the two tables."""
    stream = Stream(name, body, form)
    if is_partitioned := name == "PartitionedEntities":
        stream.size()
        stream.ints(2 * stream.size())  # ghost entities
    for dimensions, count in enumerate(stream.sizes(4).tolist()):
        stream.promise(count, "entities")
        for _ in range(count):
            tag, parent = int(stream.ints(1)[0]), dimensions
            if is_partitioned:
                parent, whole = stream.ints(2).tolist()
                parts.setdefault((parent, whole), []).append((dimensions, tag))
                stream.ints(stream.size())
            stream.floats(6 if dimensions else 3)
            groups = abs(stream.ints(stream.size())).tolist()  # the sign is an orientation
            # A cut between partitions carries the groups of what it cuts.
            physicals[dimensions, tag] = groups if parent == dimensions else []
            if dimensions:
                rim = abs(stream.ints(stream.size())).tolist()
                parts.setdefault((dimensions, tag), []).extend((dimensions - 1, a) for a in rim)
    stream.finish()


def _blocks(stream: Stream, what: str) -> Iterator[tuple[int, int, int, int]]:
    blocks, total, _, _ = stream.sizes(4).tolist()
    stream.promise(total, what)
    stream.promise(blocks, f"blocks of {what}")
    held = 0
    for _ in range(blocks):
        (dimensions, entity, kind), count = stream.ints(3).tolist(), stream.size()
        stream.promise(count, what)
        held += count
        yield dimensions, entity, kind, count
    if held != total:
        raise truncated(stream.where, f"it promises {total:,} {what}, but holds {held:,}")
    stream.finish()


def nodes(body: bytes, form: Format) -> Nodes:
    stream, labels, points = Stream("Nodes", body, form), [np.empty(0, int)], [np.empty((0, 3))]
    within = {}
    for dimensions, entity, is_parametric, count in _blocks(stream, "nodes"):
        width = 3 + min(abs(dimensions), 3) * bool(is_parametric)
        within[dimensions, entity] = stream.sizes(count)
        labels.append(within[dimensions, entity])
        points.append(stream.floats(count * width).reshape(count, width)[:, :3])
    return Nodes(np.concatenate(labels), np.concatenate(points), within)


def elements(body: bytes, form: Format, physicals: Physicals) -> Iterator[Block]:
    stream = Stream("Elements", body, form)
    for dimensions, entity, number, count in _blocks(stream, "elements"):
        if not count:
            continue
        if number not in COUNTS:
            raise Unsupported(number, *stream.sizes(2).tolist())
        rows = stream.sizes(count * (1 + COUNTS[number])).reshape(count, -1)
        # As in format 2.2, elements are listed once for each of their groups.
        for group in dict.fromkeys(physicals.get((dimensions, entity)) or [0]):
            tags = (np.broadcast_to(tag, count) for tag in (entity, group))
            yield Block(number, rows[:, 0], rows[:, 1:], *tags)


def links(body: bytes, form: Format) -> Iterator[Link]:
    stream = Stream("Periodic", body, form)
    for _ in range(stream.size()):
        dimensions, copy, original = stream.ints(3).tolist()
        stream.floats(stream.size())  # the map, which the nodes tell as well
        yield Link(dimensions, (original, copy), stream.sizes(2 * stream.size()).reshape(-1, 2))
    stream.finish()
