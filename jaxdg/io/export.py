"""Files for other programs: CSV in 1D, and VTK in 2D and 3D."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd

from .._internal.paths import atomic, writable
from ..results.fields import Names, Variable, values_of
from ..results.frames import still
from ..results.solution import Solution
from .names import export_names

# A cell's corners in VTK's order, as steps from its first node.
_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))
_CELLS = {2: ("quad", _SQUARE), 3: ("hexahedron", [(*c, z) for z in range(2) for c in _SQUARE])}


def export(solution: Solution, path: Path, variable: Variable | Sequence[Variable] | None) -> None:
    if not solution.ok:
        raise ValueError(
            f"A failed run has no result to export; save it as .nc. {solution.failure}"
        )
    kinds = Names.of(solution)
    names = _usual(kinds) if variable is None else kinds.checked(variable)
    write = _write_series if path.suffix.lower() == ".pvd" else _write_state
    write(solution, path, list(dict.fromkeys(names)))


def _usual(kinds: Names) -> list[str]:
    """Slopes cost a program of their own, which only a flow gets unasked."""
    slopes = kinds.slopes if kinds.velocity else ()
    return [*kinds.variables, *kinds.varying, *kinds.derived, *slopes]


def _write_series(solution: Solution, path: Path, names: list[str]) -> None:
    """One `.vtu` for each saved time, and last the list of them that ParaView plays."""
    frames = [f"{path.stem}_{k:04d}.vtu" for k in range(len(solution._times))]
    targets = [writable(path.with_name(name), (".vtu",)) for name in frames]
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for k, (t, target) in enumerate(zip(np.asarray(solution._times), targets, strict=True)):
        _write_state(still(solution, k), target, names)
        ElementTree.SubElement(collection, "DataSet", timestep=str(t), part="0", file=target.name)
    ElementTree.indent(root)
    with atomic(path) as scratch:
        ElementTree.ElementTree(root).write(scratch, "utf-8", xml_declaration=True)


def _write_state(solution: Solution, path: Path, names: list[str]) -> None:
    kind, arrays = path.suffix.lower(), list(map(np.asarray, values_of(solution, names)))
    x = np.reshape(np.asarray(solution.x), (-1, *solution.u.shape[1:]))
    if solution._levels is not None:
        levels = np.asarray(solution._levels)
        nodal = np.broadcast_to(levels.reshape(-1, *(1,) * len(x)), x.shape[1:])
        x, arrays = x[:, levels >= 0], [array[levels >= 0] for array in (*arrays, nodal)]
        names = [*names, "level"]
    columns = dict(zip(export_names(names, kind), map(np.ravel, arrays), strict=True))
    with atomic(path) as scratch:
        if kind == ".csv":
            pd.DataFrame({"x": x.ravel(), **columns}).to_csv(scratch, index=False)
        else:
            _cells(x, columns).write(scratch)


def _cells(x: np.ndarray, columns: dict[str, np.ndarray]) -> meshio.Mesh:
    """Cells between the nodes of each element, so that jumps between elements stay."""
    d, (kind, corners) = len(x), _CELLS[len(x)]
    points, node = x.reshape(d, -1).T, np.arange(x[0].size).reshape(x.shape[1:])
    edges = points[(x.shape[-1] ** np.arange(d))[::-1]] - points[0]
    if np.linalg.det(edges.astype(float)) < 0:  # a mapping that mirrors would turn them inside out
        node = node[..., ::-1]
    halves = slice(None, -1), slice(1, None)
    cells = np.stack([node[(..., *(halves[step] for step in corner))] for corner in corners], -1)
    points = np.pad(points, ((0, 0), (0, 3 - d)))
    return meshio.Mesh(points, [(kind, cells.reshape(-1, 2**d))], point_data=columns)
