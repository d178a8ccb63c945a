"""One long implicit step for the slow part of the error: (1 / span - dF/du) x = F.

It is taken at a low degree, which serves the smooth modes. If all elements take the same step, it
conserves what the flow does. Stretched cells have slow modes that are not smooth, and for those a
few cycles at the full degree follow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from ..._internal.xla.host import either
from ..._internal.xla.rewriting import rewritten
from ...discretization.stepper import compiled
from ...equations.states import Scalar, State, join, parts
from ..run import in_trouble
from .coarse import Basis, Coarse, affordable, tensor_basis
from .forecast import Forecast, forecast, without_masses
from .krylov import Cycle, iterated
from .linear import Jacobian, Linearised, root_weights
from .pseudo_time import PseudoTime, Relaxed
from .sparse import Pattern, Vector

MOST_FOR_POOLS = 6e11  # operations at the full degree, which alone keeps pools apart
LARGEST_CHANGE = 0.2  # of a variable's size; further on, the linearisation says little
MOST_CYCLES, ENOUGH = 12, 0.01  # at the full degree; and the share of the step that may be missing


class Correction(NamedTuple):
    basis: Basis
    pattern: Pattern

    @classmethod
    def of(cls, pattern: Pattern, u: State, may_run_empty: bool) -> "Correction | None":
        whole = tensor_basis(u, u.shape[1] - 1)
        if may_run_empty and affordable(pattern, u, whole, MOST_FOR_POOLS):
            return cls(whole, pattern)
        bases = tensor_basis(u, 1), tensor_basis(u, 0)
        return next((cls(basis, pattern) for basis in bases if affordable(pattern, u, basis)), None)

    def forecast(
        self,
        flow: PseudoTime,
        initial: State,
        now: Relaxed,
        change: State,
        span: Scalar,
        is_slow: Bool[Array, ""],
    ) -> Forecast:
        """For a state that changes by `change` in a step. Its `step` is the new state, or NaN."""
        roots, right, back = _prepared(flow, initial, now.mean, change, now.sizes)
        near = Linearised.of(Partial(_residual, flow), now.mean, now.sizes / roots)
        coarse, pattern = Coarse.of(self.basis, roots), self.pattern
        may_complete = flow.operator.viscous is not None and roots.ndim > 3 and not coarse.is_whole
        jacobian = Jacobian.of(near, is_transposed=False, will_sweep=may_complete)
        blocks = coarse.blocks(jacobian, pattern)
        masses = coarse.masses(low := coarse.restricted(right))
        found, factors = forecast(
            blocks, pattern, masses, low, coarse.restricted(back), span, now.noise
        )
        step = coarse.raised(found.step)

        def completed() -> Vector:
            shifted = jacobian._replace(shift=1 / found.span).inverted(pattern)
            rest = right - shifted(step)
            # What is left at the low degree is round-off, which would drift.
            rest -= coarse.raised(without_masses(masses, coarse.restricted(rest)))
            cycle = Cycle(shifted, coarse.correction(factors, pattern))
            return step + iterated(cycle, rest, _is_enough, MOST_CYCLES)[0]

        if may_complete:
            step = either(is_slow, completed, lambda: step)
        found = found._replace(step=step)
        return _applied(flow, now.mean, now.sizes, roots, found, coarse.is_whole)


@jax.jit
def _is_enough(x: Vector, error: Vector) -> Bool[Array, ""]:
    return jnp.linalg.norm(error) <= ENOUGH * jnp.linalg.norm(x)


@rewritten
def _residual(flow: PseudoTime, u: State) -> State:
    dt, change, _ = flow.treatment(parts(u))
    return jax.lax.stop_gradient(dt) * flow.operator.whole_rate(u, flow.t) + join(change)


@compiled
def _prepared(
    flow: PseudoTime, initial: State, u: State, change: State, sizes: State
) -> tuple[State, Vector, Vector]:
    """The roots of the weights, F, and the way back to the start."""
    roots = root_weights(flow.stepper.mesh, u)
    back = flow.operator.is_filled(u, sizes) * (initial - u)  # an empty place holds nothing
    right, back = ((roots * a / sizes).reshape(-1, u.shape[-1]) for a in (change, back))
    return roots, right, back


@compiled
def _applied(
    flow: PseudoTime, u: State, sizes: State, roots: State, found: Forecast, is_whole: bool
) -> Forecast:
    du = found.step.reshape(u.shape) / roots
    v = flow.operator.limit(parts(u + sizes * du / jnp.maximum(abs(du).max() / LARGEST_CHANGE, 1)))
    fails, filled = in_trouble(flow.stepper, v).any(), flow.operator.is_filled(u, sizes)
    # A low degree would join what lies on the two sides of an empty place within an element.
    for axis in () if is_whole else range(1, u.ndim - 1):
        fails |= (jnp.diff(filled, axis=axis, prepend=False, append=False).sum(axis) > 2).any()
    # Mass may be left anywhere in an empty place.
    detail = jnp.where(filled.all(), found.detail, 1)
    return found._replace(step=jnp.where(fails, jnp.nan, join(v)), detail=detail)
