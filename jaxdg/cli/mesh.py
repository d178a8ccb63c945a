"""`jaxdg mesh`."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from ..io.tables import as_text
from ..meshes.formats.read import read_mesh
from ..meshes.unstructured import Mesh
from ..problem import cells_of
from ..results.plots.solutions import write_figure
from .report import plot_path, report
from .setup import find_problem, stem
from .zoom import read_zoom


def command(args: Namespace) -> int:
    mesh, name = _find_mesh(args.mesh)
    plot, zoom = plot_path(args, f"{name}-mesh.png"), read_zoom(args.zoom, mesh.dimensions)
    groups, partners = mesh.connectivity().boundaries, dict(mesh.periodic)
    partners |= {second: first for first, second in mesh.periodic}
    boundaries = [
        {"name": key, "faces": len(groups[str(key)].faces), "periodic_with": partners.get(key)}
        for key in mesh.boundaries
    ]
    ranges = [(x.min(), x.max()) for x in mesh.nodes(mesh.order)]
    facts = {name: getattr(mesh, name) for name in ("dimensions", "elements", "order", "size")}
    spans = (f"{x} from {a:.6g} to {b:.6g}" for x, (a, b) in zip("xyz", ranges, strict=False))
    lines = [repr(mesh), ", ".join(spans)]
    if boundaries:
        table = pd.DataFrame(boundaries)[["name", "faces"]]
        lines.append(as_text(table.rename(columns={"name": "boundary"})))
    if plot:
        write_figure(mesh.plot(zoom=zoom), plot)
        lines.append(f"Wrote {plot}")
    report(args, facts | {"ranges": ranges, "boundaries": boundaries, "plot": plot}, *lines)
    return 0


def _find_mesh(text: str) -> tuple[Mesh, str]:
    """From a file or a problem, with the name that its plot is called after."""
    path = Path(text).expanduser()
    if (path.suffix or path.is_file()) and not path.suffix.startswith(".py"):
        return read_mesh(path), path.stem
    if (mesh := cells_of(find_problem(text))) is None:
        raise ValueError(f"{text} is solved on a box, and has no mesh. Give a mesh's file.")
    return mesh, stem(text)
