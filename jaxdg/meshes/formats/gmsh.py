"""Gmsh's files. Physical groups one dimension below the cells are the boundaries.

meshio is not used, since it fails on real files: partitioned ones, those with parametric nodes or
serendipity cells of high order, and those in which only some entities are in groups.
"""

import array
import collections
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._internal.checks import warn
from ..building.cells import Kind
from ..building.draft import Cells, Draft, Group, unsupported, without_cells
from ..building.splitting import numbered
from .numbers import Labels, count_in, floats, integers, truncated, words


class NumberStream:
    """Hands out a section's numbers in turn. Text has no `byte_order`."""

    def __init__(self, where: str, body: bytes, byte_order: str, size_bytes: str) -> None:
        self.where, self.byte_order, self.size_bytes, self.at = where, byte_order, size_bytes, 0
        self.data = np.frombuffer(body, np.uint8) if byte_order else floats(body, where)

    def take(self, count: int, kind: str) -> np.ndarray:
        """So many items of a NumPy `kind`, which text does not tell apart."""
        dtype = np.dtype(self.byte_order + kind if self.byte_order else float)
        width = dtype.itemsize // self.data.itemsize
        left = (len(self.data) - self.at) // width
        if not 0 <= count <= left:
            raise truncated(self.where, f"it promises {count:,} more numbers, but holds {left:,}")
        self.at += count * width
        return self.data[self.at - count * width : self.at].view(dtype)

    def floats(self, count: int) -> np.ndarray:
        return self.take(count, "f8").astype(float)

    def ints(self, count: int) -> np.ndarray:
        return integers(self.take(count, "i4"), self.where)

    def sizes(self, count: int) -> np.ndarray:
        return integers(self.take(count, f"u{self.size_bytes}"), self.where)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def promised(self, count: int, what: str) -> int:
        if not 0 <= count <= len(self.data):
            raise truncated(self.where, f"it promises {count:,} {what}, more than it can hold")
        return count


class Sections:
    """A file's sections by name, and its format."""

    def __init__(self, content: bytes) -> None:
        self.bodies: dict[str, list[bytes]] = {}
        start, opening = 0, re.compile(rb"\$(\w*)[^\n]*\n?")
        while match := opening.search(content, start):
            name = words(match[1])
            if (end := content.find(b"$End" + match[1], match.end())) < 0:
                raise truncated(f"${name}", f"there is no $End{name}")
            self.bodies.setdefault(name, []).append(content[match.end() : end])
            start = end + 1
        if "ParametricNodes" in self.bodies:
            raise ValueError(
                "It has parametric nodes. Save it as 4.1, or with Mesh.SaveParametric = 0."
            )
        for name in ("MeshFormat", "Nodes", "Elements"):
            if name not in self.bodies:
                raise truncated("its list of sections", f"there is no ${name}")
        self.version, self.byte_order, self.size_bytes = _format(self.bodies["MeshFormat"][0])

    def streams(self, name: str) -> Iterator[tuple[NumberStream, int]]:
        """Each, and in version 2 the count in its first line. They must be read to the end."""
        for body in self.bodies.get(name, ()):
            count, order = 0, self.byte_order
            if self.version == 2:
                line, _, body = body.lstrip().partition(b"\n")
                count = count_in(line, f"${name}")
                if name == "Periodic":  # it is text in binary files too
                    body, order = re.sub(rb"Affine[^\n]*", b"", body), ""
            stream = NumberStream(f"${name}", body, order, self.size_bytes)
            yield stream, stream.promised(count, "entries")
            rest = stream.data[stream.at :]
            if rest.tobytes().strip() if order else len(rest):
                raise truncated(stream.where, "it holds more than its header says")


def _format(body: bytes) -> tuple[int, str, str]:
    line, _, rest = body.lstrip().partition(b"\n")
    version, is_binary, size = [*words(line).split(), "", "", ""][:3]
    if not re.fullmatch(r"2(\.[012]0*)?|4\.10*", version):
        raise ValueError(
            f"Its Gmsh format is {version[:20]!r}, but only 2.2 and 4.1 are supported. Convert it "
            "with: gmsh FILE -save -format msh41 -o NEW.msh"
        )
    if is_binary == "0":
        return int(version[0]), "", size
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(rest[:4])
    if is_binary != "1" or not order or size not in ("8", "4" if version[0] == "4" else "8"):
        raise truncated("$MeshFormat", f"{words(line)[:30]!r} is neither text nor known binary")
    return int(version[0]), order, size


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
                labels = stream.sizes(count)
                width = 3 + min(abs(entity[0]), 3) * bool(is_parametric)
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


def _blocks(stream: NumberStream, what: str) -> Iterator[tuple[Entity, int, int]]:
    """In format 4.1, the head of each block: its entity, its kind and its length."""
    blocks, total, _, _ = stream.sizes(4).tolist()
    total, held = stream.promised(total, what), 0
    for _ in range(stream.promised(blocks, f"blocks of {what}")):
        (d, tag, kind), count = stream.ints(3).tolist(), stream.promised(stream.size(), what)
        held += count
        yield (d, tag), kind, count
    if held != total:
        raise truncated(stream.where, f"it promises {total:,} {what}, but holds {held:,}")


def _elements_of_version_2(
    stream: NumberStream, count: int, refusal: Refusal
) -> Iterator[CellBlock]:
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


def parse(content: bytes) -> Draft:
    file = Sections(content)
    owners, numbers, coordinates = zip(*nodes(file), strict=True)
    labels, points = Labels(np.concatenate(numbers), "node"), np.concatenate(coordinates)
    groups, parts = entities(file)

    def refusal(number: int, label: int, node: int) -> ValueError:
        corner = points[labels.rows(np.array([node]), "$Elements")[0]]
        return unsupported(label, REFUSED.get(number, f"of type {number}"), corner)

    blocks = _by_type([a for a in elements(file, groups, refusal) if a.number != POINT])
    if (d := max((KINDS[block.number].dimensions for block in blocks), default=0)) < 2:
        raise without_cells()
    cells, faces = [], []
    for block in blocks:
        kind = KINDS[block.number]
        if kind.dimensions == d:
            once = _once(block)
            rows = labels.rows(block.nodes[once], "$Elements")
            cells.append(Cells(kind, rows, block.labels[once]))
        elif kind.dimensions == d - 1:
            corners = labels.rows(block.nodes[:, : len(kind.corners)], "$Elements")
            faces.append(block._replace(nodes=corners))

    def side(entity: Entity, paired: np.ndarray) -> Group:
        """The faces of a periodic entity. Those in no group are not saved, but their nodes are."""
        tag, family = entity[1], {entity}
        if any(map(len, saved := [a.nodes[a.entities == tag] for a in faces])):
            return Group(tag, saved, is_loose=True)
        # Gmsh pairs no nodes of a structured surface. They lie in it, its pieces and their rims.
        for _ in range(3):
            family.update(*(parts[member] for member in family))
        within = (own for owner, own in zip(owners, numbers, strict=True) if owner in family)
        own = np.concatenate([paired, *within])
        return Group(tag, points=labels.rows(own[np.isin(own, labels.sorted)], "$Periodic"))

    periodic = [(side(*a), side(*b)) for a, b in links(file) if a[0][0] == d - 1]
    return Draft(points, cells, _groups(file, faces, d - 1), periodic)


def _by_type(blocks: list[CellBlock]) -> list[CellBlock]:
    alike: dict[int, list[tuple[np.ndarray, ...]]] = {}
    for block in blocks:
        alike.setdefault(block.number, []).append(block[1:])
    return [CellBlock(n, *map(np.concatenate, zip(*own, strict=True))) for n, own in alike.items()]


def _once(block: CellBlock) -> np.ndarray | slice:
    """Of a cell in several groups, only the first counts."""
    if not np.ptp(block.groups):
        return slice(None)
    cells = numbered(block.nodes[:, : len(KINDS[block.number].corners)])
    return block.groups == block.groups[np.unique(cells, return_index=True)[1]][cells]


def _groups(file: Sections, faces: list[CellBlock], dimensions: int) -> list[Group]:
    lines = b"\n".join(file.bodies.get("PhysicalNames", ()))
    entries = re.findall(rb"(?m)^[ \t]*%d[ \t]+(\d{1,18})[ \t]+(\S.*)" % dimensions, lines)
    names = {int(tag): words(name).strip('"') for tag, name in entries}
    tags = sorted({tag for block in faces for tag in np.unique(block.groups).tolist()})
    if names and tags == [0]:
        warn(
            f"The mesh file names the boundaries {list(names.values())}, but puts no faces in "
            "them. Gmsh does that in format 2.2 with Mesh.SaveAll; save it as 4.1, or without."
        )
    return [
        Group(names.get(tag) or tag, [a.nodes[a.groups == tag] for a in faces], tag=tag)
        for tag in filter(None, tags)
    ]
