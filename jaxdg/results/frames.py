"""The saved times of a solution, each on the mesh that it had."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._internal.trees import with_attributes
from .._internal.xla.host import mapped
from ..equations.states import Field
from ..meshes.refined.forest import Levels

if TYPE_CHECKING:
    from .solution import Solution


class Frame(NamedTuple):
    """What changes with a mesh that adapts."""

    levels: Levels
    fields: dict[str, Field]


def still(solution: "Solution", index: Any) -> "Solution":
    """As if the run had ended with `us[index]`."""

    def taken(frames: Array) -> Array:
        return jnp.asarray(frames)[index]

    u, t, strength = map(taken, (solution.us, solution._times, solution.strength))
    changes = {"u": u, "us": u[None], "t": t, "ts": t[None], "strength": strength[None]}
    if solution._frames is not None:
        changes["_levels"], changes["fields"] = jax.tree.map(taken, solution._frames)
    problem = with_attributes(solution.problem, t_final=t)
    none = dict.fromkeys(("observed", "_frames", "_entropy"))
    return with_attributes(solution, problem=problem, ok=jnp.isfinite(u).all(), **changes | none)


def over_time(solution: "Solution", measure: Callable[["Solution"], Array]) -> Array:
    """`measure` of all `us`, which it takes to lie on the final mesh. It serves a batch too."""

    def measured(one: "Solution") -> Array:
        if one._frames is None:
            return measure(one)
        return mapped(lambda k: measure(still(one, k))[0], np.arange(len(one.us)))

    return solution._each(measured)
