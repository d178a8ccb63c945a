"""The compiled programs of `solve`, and their calls from one save time to the next.

Under `jit` or `vmap` they are parts of one program. Else Python calls them, so that they know
neither the number of save times nor, with a padded layout, that of the elements.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._internal.checks import is_traced
from .._internal.linear import linear_map
from .._internal.memory import program_bytes
from .._internal.parameters import in_range
from .._internal.trees import Tree, select
from .._internal.user_code import CLOSURE
from .._internal.xla.host import constant, has_values, rearranged, stacked
from .._internal.xla.options import Compiled
from .._internal.xla.replay import replayed
from .._internal.xla.steering import steered
from ..equations.states import State, join, parts
from ..meshes.flat import FlatMesh
from ..meshes.layout import Layout
from ..results.failure import Failure
from ..results.point import Point
from .control import Controller
from .data import Datum, blamed_on_data
from .devices import Devices, gathered, on_each_device
from .march import Budget, march
from .observing import Observer
from .run import Run, start
from .stepper import Scalar, Stepper

Fields = dict[str, Any]  # those of a `Solution`


class Program(eqx.Module):
    stepper: Stepper
    controller: Controller
    observer: Observer | None
    data: list[Datum]
    domain: tuple
    layout: Layout = eqx.field(static=True)
    devices: Devices = eqx.field(static=True)

    @property
    def hides_tracer(self) -> bool:
        return self.stepper.revision.endswith(CLOSURE)

    def begin(self, point: Point, targets: Float[Array, " times"]) -> Run:
        """The run at `point`, which is in the public layout."""
        point = point.with_states(self.layout.inner)
        own, fixed, targets = constant((self, point, targets))
        xp: Any = jnp if is_traced((own, targets)) else np
        gaps = xp.diff(targets, prepend=own.controller.begin)
        lengths = xp.diff(xp.asarray(own.domain))
        in_order = (gaps >= 0).all() & xp.isfinite(targets).all() & (lengths > 0).all()
        run = _begin(self.devices, own.stepper, own.controller, fixed, in_order)
        return run._replace(now=point, before=point) if is_traced(point) else run

    def keep(self, run: Run) -> Any:
        """What is saved at a save time, and whether the run has reached it."""
        if self.observer is None:
            return gathered(((run.now.u, run.strength), run.ok), self.devices)
        now, strength, ok = gathered((run.now, run.strength, run.ok), self.devices)
        public = now.with_states(self.layout.public), self.layout.public(strength, nodal=False)
        return self.observer(*public), ok

    def bytes_needed(self, point: Point, targets: Float[Array, " times"], budget: Budget) -> int:
        """By XLA's own count. JAX keeps the program for the run."""
        run, parts = self.begin(point, targets), (self.stepper, self.controller)
        arguments = np.int32(0), run, targets[0], *parts, budget, self.devices, 1
        return program_bytes(_drive_to.outermost.lower(*arguments).compile())


def drive(
    program: Program, point: Point, targets: Float[Array, " times"], budget: Budget
) -> Fields:
    """March from `point` through `targets`; states in and out have the public layout."""
    if program.hides_tracer or not has_values((program, point, targets, budget)):
        return _drive_at_once(program, point, targets, budget)
    run, frames = program.begin(point, targets), []
    mass = _mass(program.stepper.mesh, run.now.u)
    for target in targets:
        run = replayed(
            _drive_to, run, target, program.stepper, program.controller, budget, program.devices, 1
        )
        frames.append(program.keep(run))
    frames = stacked(frames)
    return _report(program, run, frames, gathered(mass, program.devices))


def ending_with(program: Program, run: Run, initial: State) -> Fields:
    """The fields of a `run` that has got where it is in some other way than by `drive`."""
    return _report(program, run, stacked([program.keep(run)]), _mass(program.stepper.mesh, initial))


@eqx.filter_jit
def _drive_at_once(program: Program, point: Point, targets: Array, budget: Budget) -> Fields:
    def advance(run: Run, target: Scalar) -> tuple[Run, Any]:
        parts = program.stepper, program.controller, budget, program.devices
        run, _ = _drive_to(None, run, target, *parts, len(targets))
        return run, program.keep(run)

    run = program.begin(point, targets)
    mass = _mass(program.stepper.mesh, run.now.u)
    if len(targets) > 1:
        run, frames = lax.scan(advance, run, targets)
    else:  # XLA is slow to find that such a scan is no loop
        run, frame = advance(run, targets[0])
        frames = stacked([frame])
    return gathered(_report(program, run, frames, mass), program.devices)


@eqx.filter_jit
def _begin(
    devices: Devices, stepper: Stepper, controller: Controller, point: Point, valid: Array
) -> Run:
    def checked(stepper: Stepper, point: Point, controller: Controller, valid: Array) -> Run:
        valid &= in_range((stepper.medium.local, stepper.capturing, stepper.boundaries))
        valid &= controller.is_valid()
        return start(stepper.measured(steps=False), point, valid, controller.end)

    return on_each_device(steered(checked), devices, stepper, point, controller, valid)


@Compiled
def _drive_to(
    count: Any,
    run: Run,
    target: Scalar,
    stepper: Stepper,
    controller: Controller,
    budget: Budget,
    devices: Devices,
    share: int,
) -> tuple[Run, Int[Array, ""]]:
    """The time loop, and its number of attempts. `count` and `share` are those of `loop`."""

    def advance(stepper: Stepper, run: Run, controller: Controller, count: Any, *rest: Any) -> Run:
        return march(stepper.measured(), controller, run, *rest, count=count, share=share)

    run = on_each_device(advance, devices, stepper, run, controller, count, target, budget)
    return run, run.attempts


@eqx.filter_jit
def _mass(mesh: FlatMesh, u: State) -> Float[Array, " variables"]:
    return mesh.replace(devices=1).integrals(u)


@eqx.filter_jit
def _diagnosis(devices: Devices, stepper: Stepper, controller: Controller, run: Run) -> tuple:
    """Where the run failed, and its overstep with the step that did, which no point has noted."""

    def examined(stepper: Stepper, run: Run, controller: Controller) -> tuple:
        stepper, mesh = stepper.measured(steps=False), stepper.mesh
        rates = jnp.stack(stepper.crossing_rates(parts(run.now.u), run.now.t))
        # Of several elements in trouble, that with the fastest waves is the likeliest origin.
        is_suspect = mesh.real(run.trouble == mesh.anywhere(run.trouble))
        score = jnp.where(is_suspect, jnp.nan_to_num(rates.sum(0), nan=jnp.inf), -1)
        nodes = join(mesh.shapes.points(mesh.degree))[..., jnp.argmax(score)]
        origin = 0 if mesh.origin is None else mesh.origin
        centres = mesh.per_device(nodes.mean(mesh.node_axes) + origin)
        place = centres[jnp.argmax(mesh.per_device(score.max()))]
        return place, controller.overstep(stepper, run.now, rates)

    return on_each_device(steered(examined), devices, stepper, run, controller, shared=True)


def _report(program: Program, run: Run, kept: Any, mass: Array) -> Fields:
    frames, reached = kept
    layout, devices, ok = program.layout, program.devices, gathered(run.ok, program.devices)
    cause, overstep = gathered(constant((run.cause, run.now.overstep)), devices)
    place: Any = np.zeros(layout.dimensions, overstep.dtype)
    if is_traced(ok) or not ok:
        stepper, controller, data, last = constant(
            (program.stepper, program.controller, program.data, run)
        )
        found = gathered(_diagnosis(devices, stepper, controller, last), devices)
        place, overstep = select(ok, (place, overstep), found)
        cause = blamed_on_data(cause, data, gathered(last.now.t, devices), controller.end)
    run, observed = gathered(run, devices), None
    now, restart = (point.with_states(layout.public) for point in (run.now, run.restart))
    if program.observer is not None:
        observed = _nan_unless_reached(reached, frames)
        frames, reached = stacked([((run.now.u, run.strength), ok)])
    us = _nan_unless_reached(reached, layout.public(frames[0]))
    return {
        "u": rearranged(lambda _, us: us[-1], us),
        "us": us,
        "strength": layout.public(frames[1], nodal=False),
        "observed": observed,
        "t": now.t,
        "steps": now.steps,
        "ok": ok,
        "flagged": now.flagged / jnp.maximum(now.steps, 1).astype(now.t.dtype),
        "capped": now.capped,
        "initial_mass": mass,
        "_failure": Failure(cause, now.t, jnp.asarray(place), now.steps, now.u),
        "_restart": restart,
        "_overstep": overstep,
    }


def _nan_unless_reached(reached: Bool[Array, " times"], frames: Tree) -> Tree:
    if not is_traced(reached) and np.asarray(reached).all():
        return frames
    reals, others = eqx.partition(frames, eqx.is_inexact_array)
    return eqx.combine(
        jax.tree.map(functools.partial(jax.vmap(_nan_unless), reached), reals), others
    )


@jax.custom_jvp
def _nan_unless(ok: Bool[Array, ""], u: State) -> State:
    return jnp.where(ok, u, jnp.nan)


@_nan_unless.defjvp
def _(primals: Any, tangents: Any) -> tuple[State, State]:
    """A failed run has NaN derivatives, yet one that a loss masks out spoils no other."""

    def spoil(ok: Array, dot: State) -> State:
        return jnp.where(ok | (dot == 0).all(), dot, jnp.nan)

    ok, u = primals
    return _nan_unless(ok, u), linear_map(spoil, spoil, ok, tangents[1], like=u)
