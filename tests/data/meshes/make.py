"""Has Gmsh write the meshes in this folder, and their sizes. Needs `pip install gmsh`."""

import json
from pathlib import Path

import gmsh
import numpy as np

FOLDER = Path(__file__).parent
occ, mesh, option = gmsh.model.occ, gmsh.model.mesh, gmsh.option.setNumber
sizes = {}


def sector(shape):
    """Part of a ring from radius 1 to 2; in 3D it is swept round a second axis."""
    line = [(1, occ.addLine(occ.addPoint(1, 0, 0), occ.addPoint(2, 0, 0)))]
    is_cubic = shape in ("mixed", "hexahedra")
    turn = 0.4 if shape == "tetrahedra" else 0.8  # more would fold them
    surface = occ.revolve(
        line, 0, 0, 0, 0, 0, 1, turn, [2 - (shape != "mixed")], recombine=is_cubic
    )
    if shape == "mixed":
        occ.revolve(line, 0, 0, 0, 0, 0, 1, -0.8)
    else:
        occ.revolve([surface[1]], -1, 0, 0, 0, 1, 0, turn / 2, [1], recombine=shape != "tetrahedra")
    occ.synchronize()
    d = gmsh.model.getDimension()
    cells = gmsh.model.getEntities(d)
    gmsh.model.addPhysicalGroup(d, [tag for _, tag in cells], name="fluid")
    gmsh.model.addPhysicalGroup(d, [1], name="fluid again")
    first, *others = [tag for _, tag in gmsh.model.getBoundary(cells, oriented=False)]
    gmsh.model.addPhysicalGroup(d - 1, [first], 5, name="first")
    gmsh.model.addPhysicalGroup(d - 1, others, 77)


def periodic(groups):
    """The unit square, periodic in x."""
    occ.addRectangle(0, 0, 0, 1, 1)
    occ.synchronize()
    mesh.setPeriodic(1, [2], [4], (np.eye(4) + np.eye(4, k=3)).ravel())
    gmsh.model.addPhysicalGroup(2, [1])
    for name, curves in groups.items():
        gmsh.model.addPhysicalGroup(1, curves, name=name)


def structured(_):
    """The unit cube in hexahedra, periodic in x and y, with no face in a group."""
    occ.addBox(0, 0, 0, 1, 1, 1)
    occ.synchronize()
    for _, curve in gmsh.model.getEntities(1):
        mesh.setTransfiniteCurve(curve, 3)
    for _, surface in gmsh.model.getEntities(2):
        mesh.setTransfiniteSurface(surface)
        mesh.setRecombine(2, surface)
    mesh.setTransfiniteVolume(1)
    for axis in (0, 1):
        shift = np.eye(4)
        shift[axis, 3] = 1
        mesh.setPeriodic(2, [2 * axis + 2], [2 * axis + 1], shift.ravel())
    gmsh.model.addPhysicalGroup(3, [1])


def save(name, make, argument, order=1, version=4.1, parts=0, **options):
    gmsh.initialize(readConfigFiles=False)
    option("General.Terminal", 0)
    options |= {"MshFileVersion": version, "MeshSizeMin": 0.8, "MeshSizeMax": 1}
    for key, value in options.items():
        option(f"Mesh.{key}", value)
    make(argument)
    mesh.generate(d := gmsh.model.getDimension())
    mesh.setOrder(order)
    sizes[name] = 0
    for kind in mesh.getElementTypes(d):
        points, weights = mesh.getIntegrationPoints(kind, f"CompositeGauss{3 * order + 2}")
        jacobians = mesh.getJacobians(kind, points)[1].reshape(-1, len(weights))
        sizes[name] += (abs(jacobians) @ weights).sum()
    if parts:
        mesh.partition(parts)
    gmsh.write(name)
    Path(name).replace(FOLDER / name)
    gmsh.finalize()


save("mixed.su2", sector, "mixed")
save("mixed_2.inp", sector, "mixed", 2, SaveGroupsOfNodes=1)
save("mixed_2_v22.msh", sector, "mixed", 2, 2.2)
save("mixed_2_partitioned.msh", sector, "mixed", 2, parts=2, SaveParametric=1)
save("mixed_4_serendipity.msh", sector, "mixed", 4, SecondOrderIncomplete=1, Binary=1)
save("mixed_6.msh", sector, "mixed", 6, Binary=1)
save("tetrahedra.su2", sector, "tetrahedra")
save("tetrahedra_2.inp", sector, "tetrahedra", 2)
save("tetrahedra_5_v22.msh", sector, "tetrahedra", 5, 2.2, Binary=1)
save("hexahedra_2.inp", sector, "hexahedra", 2)
save("hexahedra_2_serendipity.inp", sector, "hexahedra", 2, SecondOrderIncomplete=1)
save("hexahedra_2_serendipity.msh", sector, "hexahedra", 2, SecondOrderIncomplete=1)
save("hexahedra_4.msh", sector, "hexahedra", 4, Binary=1)
save("periodic_named_v22.msh", periodic, {"left": [4], "right": [2]}, 1, 2.2)
save("periodic_in_one_group.msh", periodic, {"sides": [1, 2, 3, 4]}, 2, Binary=1)
save("periodic_in_no_group.msh", periodic, {})
save("periodic_structured.msh", structured, None)
save("periodic_partitioned.msh", structured, None, parts=2, Binary=1)
save("prisms.msh", sector, "prisms")
del sizes["prisms.msh"]
(FOLDER / "sizes.json").write_text(json.dumps(sizes, indent=1) + "\n")
