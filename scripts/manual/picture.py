"""Draws the README's gallery, docs/picture.png. Its aerofoil.png is notebook 12's figure."""

import base64
import json
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import tubes

import jaxdg as dg

jax.config.update("jax_enable_x64", True)
plt.switch_backend("Agg")

ROOT = Path(__file__).parents[2]
cells = json.loads((ROOT / "notebooks/12-a-transonic-aerofoil.ipynb").read_text())["cells"]
outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", ())]
(picture,) = (output["image/png"] for output in outputs if "image/png" in output)
(ROOT / "docs/aerofoil.png").write_bytes(base64.b64decode(picture))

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
