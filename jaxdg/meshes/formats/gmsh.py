"""Gmsh's files. Physical groups one dimension below the cells are the boundaries.

meshio is not used, since it fails on real files: partitioned ones, those with parametric nodes or
serendipity cells of high order, and those in which only some entities are in groups.
"""

import re

import numpy as np

from ..._internal.checks import warn
from ..building.draft import Cells, Draft, Group, unsupported, without_cells
from ..building.splitting import numbered
from .gmsh_sections import (
    KINDS,
    POINT,
    REFUSED,
    CellBlock,
    Entity,
    elements,
    entities,
    links,
    nodes,
)
from .gmsh_stream import Sections
from .numbers import Labels, words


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
