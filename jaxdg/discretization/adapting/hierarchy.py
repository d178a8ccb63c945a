"""All that it takes to make any refined mesh, and the medium on it, inside a program."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._internal.memory import require
from ..._internal.trees import cast
from ..._internal.xla.rewriting import rewritten
from ...equations.base import Equation
from ...equations.states import Parts, State
from ...equations.varying import Medium
from ...meshes.exchange import DEVICES, own_part
from ...meshes.geometry import plain_means
from ...meshes.refined.forest import Forest, Leaves, Levels
from ...meshes.refined.grid import Refined
from ...meshes.refined.linking import linked
from ...meshes.refined.shapes import shapes_of
from ...meshes.shapes import Curved, Straight
from ..fields import make_medium
from ..limits import default_devices
from ..operator import Operator


class Hierarchy(eqx.Module):
    forest: Forest
    roots: Straight | Curved
    least: Levels  # of the coarsest mesh that is allowed
    # The medium's fields on each even mesh in turn. Their functions need not be traceable.
    tables: Parts

    @classmethod
    def of(cls, grid: Refined, operator: Operator, law: Equation, sampling: str) -> "Hierarchy":
        """For the `operator` of this `law` on the coarsest `grid`."""
        fields = operator.medium.fields
        tables = fields and _tables(grid, law, sampling, fields, operator.sides.floor)
        return cls(grid.forest, grid.root_shapes, grid.levels, tables)

    def leaves(self, levels: Levels, devices: int) -> Leaves:
        """With as many slots on each device."""
        return self.forest.leaves(jnp.pad(levels, (0, -len(levels) % devices), constant_values=-1))

    def shapes(self, leaves: Leaves) -> Straight | Curved:
        return shapes_of(self.roots, leaves, self.forest.depth)

    def fields(self, leaves: Leaves) -> Parts:
        d, depth = self.forest.dimensions, self.forest.depth
        before = self.forest.roots * (((1 << d * leaves.levels) - 1) // (2**d - 1))
        columns = before + (leaves.keys >> d * (depth - leaves.levels))
        return [jnp.asarray(table)[..., columns] for table in self.tables]

    @eqx.filter_jit
    def fields_on(self, levels: Levels) -> Parts:
        return self.fields(self.leaves(levels, 1))

    def operator_on(self, levels: Levels, like: Operator) -> Operator:
        """On this device's part of the mesh, which is yet to be measured."""
        mesh, devices = like.mesh, like.mesh.devices
        leaves = self.leaves(levels, devices)
        device = 0 if devices == 1 else lax.axis_index(DEVICES)
        links = linked(self.forest, leaves, len(leaves.keys) // devices, device)
        count, own = leaves.is_real.sum(dtype=jnp.int32), own_part(leaves, devices)
        on = mesh.replace(
            links=links, shapes=self.shapes(own), count=count, measures=None, grid=None
        )
        medium = Medium(like.medium.equation, self.fields(own))
        sides = like.sides.replace(mesh=on, medium=medium, starts=None, outside=None)
        return dataclasses.replace(like, sides=sides)


def _tables(grid: Refined, law: Equation, sampling: str, like: Parts, floor: int | None) -> Parts:
    d, roots, dtype = grid.dimensions, grid.forest.roots, like[0].dtype
    nodes = (roots << d * grid.depth) * (grid.degree + 1) ** d
    what, remedy = "Sampling the Varying fields on the finest level", "Use fewer levels."
    require(nodes * (2 * d + 4 * len(like)) * dtype.itemsize, what, remedy, default_devices())
    tables, volumes = [], []
    for level in range(grid.depth + 1):
        even = Refined.of(grid.base, np.full(roots << d * level, level, np.int32), grid.depth)  # type: ignore[arg-type]
        flatten = even.layout(padded=False).flatten
        tables.append(cast(make_medium(law, even, sampling).map(flatten).fields, dtype))
        if floor is not None and (volume := even.volumes()) is not None:
            volumes.append(flatten(volume[None]))
    return _joined(tables, volumes, floor)


@eqx.filter_jit
@rewritten
def _joined(tables: list[Parts], volumes: list[State], floor: int | None) -> Parts:
    """A bottom has the mean of its finest level, so that a lake keeps its mass and its level."""
    if floor is not None:
        mass = plain_means(tables[-1][floor] * volumes[-1])
        for fields, volume in zip(tables[-2::-1], volumes[-2::-1], strict=True):
            mass = mass.reshape(*mass.shape[:-1], volume.shape[-1], -1).sum(-1)
            fields[floor] += (mass - plain_means(fields[floor] * volume)) / plain_means(volume)
    return [jnp.concatenate(levels, -1) for levels in zip(*tables, strict=True)]
