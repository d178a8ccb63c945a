"""Gmsh's files. Physical groups one dimension below the cells are the boundaries."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from ..._internal.checks import warn
from ..building.draft import Cells, Draft, Group, unsupported, without_cells
from ..building.splitting import numbered
from . import gmsh_2, gmsh_4
from .gmsh_sections import (
    KINDS,
    POINT,
    REFUSED,
    Block,
    Entity,
    Format,
    Link,
    Unsupported,
    format_of,
    sections,
)
from .numbers import Labels, truncated, words

Sections = dict[str, list[bytes]]


def parse(content: bytes) -> Draft:
    found = sections(content)
    if "ParametricNodes" in found:
        raise ValueError(
            "It has parametric nodes. Save it as 4.1, or with Mesh.SaveParametric = 0."
        )
    form = format_of(_required(found, "MeshFormat")[0])
    version = gmsh_2 if form.version == 2 else gmsh_4
    parts = [version.nodes(body, form) for body in _required(found, "Nodes")]
    labels = Labels(np.concatenate([part.labels for part in parts]), "node")
    points, (physicals, below) = np.concatenate([a.points for a in parts]), _entities(found, form)
    try:
        blocks = _by_type([a for a in _blocks(found, form, physicals) if a.number != POINT])
    except Unsupported as error:
        number, label, node = error.args
        corner = points[labels.rows(np.array([node]), "$Elements")[0]]
        raise unsupported(label, REFUSED.get(number, f"of type {number}"), corner) from None
    d = max((KINDS[block.number].dimensions for block in blocks), default=0)
    if d < 2:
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

    def nodes_of(entity: Entity) -> list[np.ndarray]:
        """Those within it, in its pieces, and on their rims."""
        own = {entity}
        for _ in range(3):  # from a surface to its pieces, their curves, and their points
            own.update(*(below.get(a, ()) for a in own))
        return [part.within[a] for part in parts for a in own if a in part.within]

    saved, periodic = _split(faces, "entities"), _links(found, form)
    links = [_sides(link, saved, labels, nodes_of) for link in periodic if link.dimensions == d - 1]
    return Draft(points, cells, _groups(faces, _names(found, d - 1)), links)


def _required(found: Sections, name: str) -> list[bytes]:
    if name not in found:
        raise truncated("its list of sections", f"there is no ${name}")
    return found[name]


def _entities(found: Sections, form: Format) -> tuple[gmsh_4.Physicals, gmsh_4.Parts]:
    tables: tuple[gmsh_4.Physicals, gmsh_4.Parts] = {}, {}
    for name in ("Entities", "PartitionedEntities") if form.version == 4 else ():
        for body in found.get(name, ()):
            gmsh_4.entities(name, body, form, *tables)
    return tables


def _blocks(found: Sections, form: Format, physicals: gmsh_4.Physicals) -> Iterator[Block]:
    for body in _required(found, "Elements"):
        if form.version == 2:
            yield from gmsh_2.elements(body, form)
        else:
            yield from gmsh_4.elements(body, form, physicals)


def _by_type(blocks: list[Block]) -> list[Block]:
    alike: dict[int, list[tuple[np.ndarray, ...]]] = {}
    for block in blocks:
        alike.setdefault(block.number, []).append(block[1:])
    return [Block(n, *map(np.concatenate, zip(*own, strict=True))) for n, own in alike.items()]


def _once(block: Block) -> np.ndarray | slice:
    """A cell in several groups is listed for each. Only its first group counts."""
    if not np.ptp(block.groups):
        return slice(None)
    cells = numbered(block.nodes[:, : len(KINDS[block.number].corners)])
    return block.groups == block.groups[np.unique(cells, return_index=True)[1]][cells]


def _names(found: Sections, dimensions: int) -> dict[int, str]:
    lines = b"\n".join(found.get("PhysicalNames", ()))
    entries = re.findall(rb"(?m)^[ \t]*(\d)[ \t]+(\d{1,18})[ \t]+(\S.*)", lines)
    return {int(tag): words(name).strip('"') for d, tag, name in entries if int(d) == dimensions}


def _split(faces: list[Block], field: str) -> dict[int, list[np.ndarray]]:
    """The faces' corners, by their `groups` or their `entities`."""
    parts: dict[int, list[np.ndarray]] = {}
    for block in faces:
        order = np.argsort(tags := getattr(block, field), kind="stable")
        distinct, starts = np.unique(tags[order], return_index=True)
        for tag, rows in zip(distinct, np.split(block.nodes[order], starts[1:]), strict=True):
            parts.setdefault(int(tag), []).append(rows)
    return parts


def _groups(faces: list[Block], names: dict[int, str]) -> list[Group]:
    parts = _split(faces, "groups")
    if names and set(parts) == {0}:
        warn(
            f"The mesh file names the boundaries {list(names.values())}, but puts no faces in "
            "them. Gmsh does that in format 2.2 with Mesh.SaveAll; save it as 4.1, or without."
        )
    return [Group(names.get(tag) or tag, parts[tag], tag=tag) for tag in sorted(parts) if tag]


def _links(found: Sections, form: Format) -> Iterator[Link]:
    for body in found.get("Periodic", ()):
        yield from gmsh_2.links(body) if form.version == 2 else gmsh_4.links(body, form)


def _sides(
    link: Link,
    saved: dict[int, list[np.ndarray]],
    labels: Labels,
    nodes_of: Callable[[Entity], list[np.ndarray]],
) -> tuple[Group, Group]:
    """The faces of the two entities. Those in no group are not saved, but their nodes are."""

    def side(tag: int, paired: np.ndarray) -> Group:
        if tag in saved:
            return Group(tag, saved[tag], is_loose=True)
        # Gmsh pairs no nodes of a structured surface.
        nodes = np.concatenate([paired, *nodes_of((link.dimensions, tag))])
        return Group(tag, points=labels.rows(nodes[np.isin(nodes, labels.sorted)], "$Periodic"))

    original, copy = map(side, link.entities, link.nodes.T[::-1])
    return original, copy
