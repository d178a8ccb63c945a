"""One change of the mesh: measure the need, plan, and move the state."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._internal.trees import select
from ..._internal.xla.host import constant
from ...capturing.l1.bounds import roughness
from ...equations.states import Parts, Scalar, State, each
from ...meshes.exchange import from_all, own_part
from ...meshes.flat import FlatMesh
from ...meshes.refined.changes import STEADY, Change, planned
from ...meshes.refined.forest import Levels
from ...meshes.shapes import Curved
from ..operator import Operator
from .hierarchy import Hierarchy
from .indicator import Indicator, Scales
from .transfer import Ground, transferred


class Adapted(NamedTuple):
    """The mesh at a point of a run, and what its next change depends on."""

    levels: Levels
    scales: Scales
    starved: Int[Array, ""]  # how often the slots have run out
    initial: State | None  # the first state, moved along, if a boundary remembers that


class Adaptor(eqx.Module):
    hierarchy: Hierarchy
    indicator: Indicator
    interval: int = eqx.field(static=True)  # in so many steps, no wave crosses a whole element

    def on(self, mesh: Adapted, like: Operator) -> Operator:
        """The operator on this `mesh`, which is yet to be measured."""
        operator = self.hierarchy.operator_on(mesh.levels, like)
        if like.initial is None or mesh.initial is None:
            return operator
        return dataclasses.replace(operator, initial=(mesh.initial, like.initial[1]))

    def planned(
        self, operator: Operator, mesh: Adapted, u: Parts, t: Scalar, is_due: Bool[Array, ""]
    ) -> tuple[Change, Adapted]:
        """The change, which is none unless it `is_due`, and the mesh after it. To a derivative,
        both are constants.
        """
        hierarchy, devices, slots = self.hierarchy, operator.mesh.devices, len(mesh.levels)
        indicator, operator, u, t, scales = constant((self.indicator, operator, u, t, mesh.scales))
        need, later = indicator.need(operator, u, t, scales)
        need = jnp.where(is_due, from_all(need, devices), STEADY)
        leaves = hierarchy.leaves(mesh.levels, devices)
        levels = jnp.where(leaves.is_real, leaves.levels, -1)
        # In smooth flow, a parent has about 2^degree times the need of its children.
        calm = 0.5**operator.mesh.degree
        change = planned(hierarchy.forest, levels, need, calm, hierarchy.least, slots)
        starved = mesh.starved + change.is_starved.astype(jnp.int32)
        after = change.levels[:slots], select(is_due, later, scales), starved
        return change, Adapted(*after, mesh.initial)

    def moved(
        self, u: Parts, change: Change, operator: Operator, old: Adapted, new: Adapted
    ) -> Parts:
        """`u` after the `change`. `operator` is that on the `old` mesh."""
        mesh, devices, rough = operator.mesh, operator.mesh.devices, None
        if sum(map(len, u)) == 1:
            rough = from_all(roughness(u[0], mesh, jnp.zeros((), u[0].dtype)), devices)
        grounds = self._ground(old.levels, mesh), self._ground(new.levels, mesh)
        v = transferred(from_all(u, devices), change, *grounds, operator.sides, rough)
        v = own_part(v, devices)
        if not operator.medium.equation.vanishing_quantities():
            return v
        # A node that is left without water would have any velocity.
        limited = self.on(new, dataclasses.replace(operator, initial=None)).measured().limit(v)
        is_new = own_part(is_changed(change, old), devices)
        return each(lambda a, b: jnp.where(jnp.broadcast_to(is_new, a.shape), a, b), limited, v)

    def _ground(self, levels: Levels, like: FlatMesh) -> Ground:
        hierarchy, leaves = self.hierarchy, self.hierarchy.leaves(levels, like.devices)
        varies = isinstance(hierarchy.roots, Curved) or like.symmetry is not None
        volumes = [like.volumes(hierarchy.shapes(leaves))] if varies else []
        return Ground(volumes, hierarchy.fields(leaves))


def is_changed(change: Change, old: Adapted) -> Bool[Array, " slots"]:
    """Of the new leaves."""
    return (change.levels >= 0) & (change.levels != old.levels[change.sources])
