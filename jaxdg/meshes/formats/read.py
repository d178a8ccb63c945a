"""`read_mesh`, which tells a file's format from its content."""

import codecs
import os
import re
from pathlib import Path

from ..building.draft import Draft
from ..unstructured import Mesh, from_draft
from . import abaqus, gmsh, su2

MARKS = {
    rb"\$MeshFormat": gmsh.parse,
    rb"(?im)^[ \t]*NDIME[ \t]*=": su2.parse,
    rb"(?im)^[ \t]*\*(NODE|INCLUDE)\b": abaqus.parse,
}


def read_mesh(path: str | os.PathLike) -> Mesh:
    """The `Mesh` in a Gmsh (2.2 or 4.1, text or binary), SU2 or Abaqus file.

    Curved cells keep their curves, and boundaries their names, tags and periodic pairs. A file
    that is damaged, or whose cells do not fit together, raises a `ValueError` that says where.
    """
    path = Path(path).expanduser()
    try:
        return from_draft(parse(path.read_bytes()))
    except ValueError as error:
        raise ValueError(f"Cannot read {path}. {error}") from error.__cause__


def parse(content: bytes) -> Draft:
    for mark, parser in MARKS.items():
        if re.search(mark, content):
            return parser(content.removeprefix(codecs.BOM_UTF8))
    raise ValueError(
        f"It {f'starts with {content[:24]!r}' if content else 'is empty'}, and is truncated or no "
        "mesh in the format of Gmsh ($MeshFormat), SU2 (NDIME=) or Abaqus (*NODE). Save it in one "
        "of these, uncompressed, with text in UTF-8."
    )
