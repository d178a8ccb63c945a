"""Draws the README's gallery into docs/. Name some pictures to draw only those."""

import base64
import json
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import tubes

import jaxdg as dg

ROOT = Path(__file__).parents[2]


def aerofoil() -> None:
    """Notebook 12's figure."""
    cells = json.loads((ROOT / "notebooks/12-a-transonic-aerofoil.ipynb").read_text())["cells"]
    outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", ())]
    (picture,) = (output["image/png"] for output in outputs if "image/png" in output)
    (ROOT / "docs/aerofoil.png").write_bytes(base64.b64decode(picture))


def picture() -> None:
    figure, axes = plt.subplots(1, 4, figsize=(14, 3.1), layout="constrained")
    problem = tubes.with_truth("shu_osher")
    for method, colour in [(dg.HennemannGassner(), "tab:orange"), (dg.L1(), "tab:blue")]:
        dg.solve(problem, tubes.scheme(4, method)).plot(axes[0], flagged=False, color=colour)
    axes[0].set(xlim=(0, 2.8), title="Shu-Osher, 400 nodes")
    axes[0].legend(["subcell blending", "fine run", "L1"], loc="lower left", fontsize="small")

    octant = {"domain": ((0, 1.2),) * 3, "boundary": ((dg.Wall(), dg.Outflow()),) * 3}
    for ax, title, problem, elements, plane in [
        (axes[1], "Quadrants, 200² nodes", dg.problems.quadrants(), 50, {}),
        (axes[2], "A wedge at Mach 2", dg.problems.wedge(), 24, {}),
        (axes[3], "Sedov in 3D, at z = 0", dg.problems.sedov_3d().replace(**octant), 13, {"z": 0}),
    ]:
        dg.solve(problem, dg.Scheme(3, elements), progress=True).plot(ax, **plane)
        ax.set_title(title)
    figure.savefig(ROOT / "docs/picture.png", dpi=80)


def refined() -> None:
    solution = dg.solve(dg.problems.double_mach(), dg.Scheme(3, (32, 8), refine=3), progress=True)
    draw_refined(solution)


def draw_refined(solution: dg.Solution) -> None:
    figure, ax = plt.subplots(figsize=(11, 3.7), layout="constrained")
    solution.plot(ax, mesh=True, flagged=False)
    ax.set(xlim=(0, 3.125), title="The double Mach reflection, on a mesh that adapts")
    figure.savefig(ROOT / "docs/refined.png", dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("Agg")
    parts = {part.__name__: part for part in (aerofoil, picture, refined)}
    for name in sys.argv[1:] or parts:
        parts[name]()
