"""A variable may have any name. These are the forms in which each kind of file can hold it."""

import re
import urllib.parse
from collections.abc import Callable, Sequence
from xml.sax.saxutils import escape

LONGEST = 200  # NetCDF and legacy VTK stop at 256 bytes


def labels(names: Sequence[str], is_free: Callable[[str], bool]) -> list[str]:
    """Names for NetCDF variables. One that is valid and free stays as it is."""
    valid = [re.sub(r"[/\x00-\x1f\x7f]|^\W|^$|\s$", "_", name) for name in names]
    return _distinct([name.encode()[:LONGEST].decode(errors="ignore") for name in valid], is_free)


def export_names(names: Sequence[str], kind: str) -> list[str]:
    """Names for the columns or arrays of a `.csv`, `.vtu` or `.vtk` file."""
    if kind == ".csv":
        # A spreadsheet would take these for formulas; the apostrophe is its mark for text.
        texts = [f"'{name}" if re.match(r"\s*[=+\-@]", name) else name for name in names]
        return _distinct(texts, lambda name: name not in ("x", ""))
    distinct = _distinct(names, bool)
    if kind == ".vtk":  # VTK's own escapes
        return [urllib.parse.quote(name, safe="!$&'()*+,/:;<=>?@[]^{|}") for name in distinct]
    # meshio writes a name into its XML as it is.
    texts = [escape(re.sub(r"[\x00-\x1f]", "_", name), {'"': "&quot;"}) for name in distinct]
    return [text.encode("ascii", "xmlcharrefreplace").decode() for text in texts]


def _distinct(names: Sequence[str], is_free: Callable[[str], bool]) -> list[str]:
    chosen: list[str] = []
    for name in names:
        others = set(names) - {name}
        while name in chosen or name in others or not is_free(name):
            name += "_"
        chosen.append(name)
    return chosen
