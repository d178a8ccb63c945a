"""The state of the time loop, and the checks before its first step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._internal.magnitudes import is_extreme
from .._internal.trees import select
from .._internal.user_code import overrides
from ..capturing.positivity import inadmissible
from ..discretization.stepper import Stepper
from ..equations.states import Parts, Scalar, join, parts
from ..meshes.shapes import Curved, folded, too_far, unlike_faces
from ..results.failure import Cause
from ..results.point import Point


class Run(NamedTuple):
    """A step that lands on a save time is cut short. The run goes on from the point `before` it,
    so neither saving nor stopping and resuming changes the steps that follow.
    """

    now: Point
    before: Point
    strength: Float[Array, " elements"]
    trouble: Bool[Array, " elements"]  # where the last attempted step went wrong
    cause: Int[Array, ""]
    landed: Bool[Array, ""]
    retries: Int[Array, ""]
    attempts: Int[Array, ""]  # since the last save time

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.cause == Cause.NONE.value

    @property
    def restart(self) -> Point:
        """The point to go on from. After a pause or a failure, the last good step was whole."""
        return select(self.landed, self.before, self.now)

    def with_states(self, convert: Callable) -> "Run":
        return self._replace(
            now=self.now.with_states(convert), before=self.before.with_states(convert)
        )


def start(stepper: Stepper, point: Point, valid: Bool[Array, ""], end: Scalar) -> Run:
    mesh, trouble = stepper.mesh, in_trouble(stepper, parts(point.u))
    bad, is_single = mesh.anywhere(trouble), point.u.dtype == jnp.float32
    cases = [(~valid, Cause.BAD_PARAMETER)]
    if is_single:
        cases.append((too_far(mesh), Cause.TOO_FAR))
    if isinstance(mesh.shapes, Curved):
        is_folded = mesh.anywhere(folds := folded(mesh))
        trouble = jnp.where(is_folded, folds, trouble)
        cases += [(is_folded, Cause.FOLDED_MESH), (unlike_faces(mesh).any(), Cause.UNLIKE_ENDS)]
    cases.append((bad, Cause.BAD_INITIAL))
    # jaxdg's own viscosities have a range, which `valid` has tested.
    if overrides(stepper.operator.medium.equation, "viscous_flux"):
        cases.append((_diffuses_backwards(stepper, point), Cause.ANTI_DIFFUSION))
    if is_single:
        cases.append((_beyond_float32(stepper, point, end), Cause.BAD_UNITS))
    strength, none = jnp.zeros(trouble.shape, point.u.dtype), jnp.int32(0)
    return Run(point, point, strength, trouble, first_cause(*cases), jnp.bool_(False), none, none)


def in_trouble(stepper: Stepper, u: Parts) -> Bool[Array, " elements"]:
    """Where the state is inadmissible."""
    wrong = inadmissible(stepper.operator.medium.local, join(u), stepper.operator.positivity)
    return wrong.any(tuple(range(stepper.mesh.dimensions)))


def first_cause(*cases: tuple[Bool[Array, ""], Cause]) -> Int[Array, ""]:
    code = jnp.int32(Cause.NONE)
    for holds, cause in reversed(cases):
        code = jnp.where(holds, cause.value, code)
    return code


def _diffuses_backwards(stepper: Stepper, point: Point) -> Bool[Array, ""]:
    """Whether the diffusivity is negative wherever there is any. A closure's may be in places."""
    assert stepper.operator.viscous is not None
    total = stepper.operator.viscous.total_diffusivity(parts(point.u), point.t)
    return stepper.mesh.anywhere(total < 0) & ~stepper.mesh.anywhere(total > 0)


def _beyond_float32(stepper: Stepper, point: Point, end: Scalar) -> Bool[Array, ""]:
    """Whether the state moves, and it or its flux is too small or too large to compute with."""
    mesh, u = stepper.mesh, point.u
    rates, directions = stepper.crossing_rates(parts(u), point.t), mesh.metrics.in_elements
    speeds = [rate / h.per_width.ravel() for rate, h in zip(rates, directions, strict=False)]
    speed, rate = (mesh.maximum(jnp.stack(values)) for values in (speeds, rates))
    speed = jnp.where(speed > 0, speed, 1)  # pure diffusion has no flux that could underflow
    first, largest_entry = (each := mesh.largest_sizes(u))[0], each.max()
    # A system's first variable is a density. Momentum and energy have a flux even at rest.
    density = jnp.where(first > 0, first, largest_entry)
    sizes = [density, largest_entry, largest_entry * speed, density * speed]
    for _ in range((len(u) > 1) + (len(u) > mesh.dimensions + 1)):
        sizes.append(sizes[-1] * speed)
    moves = (largest_entry > 0) & (rate * (end - point.t) > jnp.finfo(u.dtype).eps)
    # A state that has decayed on the way was right to do so.
    return moves & (point.steps == 0) & is_extreme(jnp.stack(sizes)).any()
