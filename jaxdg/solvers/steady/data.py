"""The check that a source and boundary data do not change in time."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ...discretization.stepper import compiled
from ...equations.states import State
from ...results.causes import Cause
from ..run import first_cause
from .pseudo_time import PseudoTime

# How long after `t_initial` the data are compared: in any units, and at no round time.
LATER = 0.737 * 10.0 ** np.arange(-9, 10, 0.5)


@compiled
def with_unsteady_data(flow: PseudoTime, u: State, cause: Int[Array, ""]) -> Int[Array, ""]:
    """`cause`, or else one if du/dt at `u` depends on the time."""

    def rate(delay: Array) -> State:
        return flow.operator.whole_rate(u, flow.t + delay)

    def compared(first: State, delay: Array) -> tuple[State, Array]:
        now = rate(delay)
        first = jnp.where(delay == 0, now, first)
        # Data such as sin(t)^2 + cos(t)^2 differ by round-off.
        slack = jnp.finfo(u.dtype).eps ** 0.75 * abs(first).max()
        return first, ~(abs(now - first) <= slack).all()

    _, differs = lax.scan(compared, u, jnp.asarray(np.append(0, LATER), u.dtype))
    own = first_cause((differs[0], Cause.BREAKDOWN), (differs.any(), Cause.UNSTEADY_DATA))
    return jnp.where(cause == Cause.NONE.value, own, cause)
