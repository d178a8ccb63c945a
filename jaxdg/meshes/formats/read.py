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
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    try:
        return from_draft(parse(content))
    except ValueError as error:
        # A number that was cut short is still a number, and causes any other fault.
        is_cut = content[-1:].isdigit() and "truncated" not in str(error)
        hint = " The last line has no end, so the file may be truncated." * is_cut
        raise ValueError(f"Cannot read {path}. {error}{hint}") from None


def parse(content: bytes) -> Draft:
    for mark, parser in MARKS.items():
        if re.search(mark, content):
            return parser(content)
    raise ValueError(
        f"It {f'starts with {content[:24]!r}' if content else 'is empty'}, and is truncated or no "
        "mesh in the format of Gmsh ($MeshFormat), SU2 (NDIME=) or Abaqus (*NODE). Save it in one "
        "of these, uncompressed, with text in UTF-8."
    )
