"""The compiled core of `solve`: start, march and collect, on one device or several."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float

from ..autodiff.linear import linear_map
from ..compiling.kernels import stored_scalars
from ..equations.states import State, parts
from ..meshes.box import SLABS, Mesh
from ..results.failure import Failure
from ..stepping.causes import Cause
from ..stepping.control import Controller
from ..stepping.march import Budget, Run, march, start
from ..stepping.point import Point
from ..stepping.stepper import Stepper
from ..support.parameters import in_range
from ..support.trees import select
from . import hosts
from .data import fails_soon, has_functions
from .observing import Observer


@eqx.filter_jit
def drive(
    stepper: Stepper,
    controller: Controller,
    point: Point,
    targets: Float[Array, " times"],
    budget: Budget,
    devices: jax.sharding.Mesh | None,
    observer: Observer | None = None,
) -> dict[str, Any]:
    """March from `point` through `targets`; states in and out have the public layout."""
    mesh = stepper.mesh
    valid = (jnp.diff(targets, prepend=controller.begin) >= 0).all() & jnp.isfinite(targets).all()
    for axis in range(mesh.dimensions):
        valid &= mesh.width(axis) > 0
    valid &= in_range((stepper.medium.local, stepper.capturing, stepper.boundaries))
    valid &= controller.is_valid()

    inner = point.with_states(mesh.swap)
    run_all = _march if devices is None else _in_slabs(devices)
    run, (frames, reached) = run_all(stepper, inner, observer, controller, valid, targets, budget)
    now, ok = run.now, run.cause == Cause.NONE.value
    # A step that landed was cut short. After a pause or a failure, the last good step was whole.
    restart = select(ok & (now.t >= targets[-1]), run.before, now)
    # The step that failed is in no point's record yet.
    last = jax.lax.stop_gradient(now)
    rates = jax.lax.stop_gradient(stepper.measured().crossing_rates(parts(last.u), last.t))
    overstep = jnp.where(ok, now.overstep, controller.overstep(stepper, last, rates))
    flagged = now.flagged / jnp.maximum(now.steps, 1).astype(now.t.dtype)
    cause = run.cause
    if has_functions(stepper):
        may_be_data = jnp.isin(cause, jnp.array([Cause.BREAKDOWN, Cause.STALLED, Cause.ROUGH_DATA]))
        cause = jnp.where(
            may_be_data & fails_soon(stepper, now.t, controller.end), Cause.BAD_DATA.value, cause
        )
    restart, ok, overstep, flagged = stored_scalars((restart, ok, overstep, flagged))
    observed = None
    if observer is not None:
        observed = jax.tree.map(
            lambda a: jax.vmap(_nan_unless)(reached, a) if eqx.is_inexact_array(a) else a, frames
        )
        frames, reached = (now.u[None], run.strength[None]), reached[-1:]
    states, strength = frames
    us = jax.vmap(_nan_unless)(reached, mesh.swap(states))
    fields = {
        "u": us[-1],
        "us": us,
        "strength": strength,
        "observed": observed,
        "t": now.t,
        "steps": now.steps,
        "ok": ok,
        "flagged": flagged,
        "capped": now.capped,
        "initial_mass": mesh.integrate(point.u),
        "_failure": Failure(
            cause,
            now.t,
            jnp.stack(mesh.absolute(list(_place(mesh, run, rates.sum(0))))),
            now.steps,
            mesh.swap(now.u),
        ),
        "_restart": restart.with_states(mesh.swap),
        "_overstep": jax.lax.stop_gradient(overstep),
    }
    return hosts.everywhere(fields, devices)


def _march(
    stepper: Stepper,
    point: Point,
    observer: Observer | None,
    controller: Controller,
    valid: Array,
    targets: Array,
    budget: Budget,
) -> Any:
    stepper = stepper.measured()
    mesh = stepper.mesh

    def whole(values: Array, axis: int) -> Array:
        return values if mesh.slabs == 1 else lax.all_gather(values, SLABS, axis=axis, tiled=True)

    def keep(run: Run) -> Any:
        if observer is None:
            return run.now.u, run.strength
        now = run.now.with_states(lambda u: whole(mesh.swap(u), 1))
        return observer(now, whole(run.strength, 0))

    run = start(stepper, point, valid, controller.end)
    return march(stepper, controller, run, targets, budget, keep)


def _in_slabs(devices: jax.sharding.Mesh) -> Any:
    """`_march` with the first element axis split over `devices`, which then exchange faces."""

    def run(stepper: Stepper, point: Point, observer: Any, *rest: Any) -> Any:
        mesh = dataclasses.replace(stepper.mesh, slabs=devices.size)
        arrays, static = eqx.partition(dataclasses.replace(stepper, mesh=mesh), eqx.is_array)

        def split(leading: int) -> PartitionSpec:
            return PartitionSpec(*(None,) * leading, SLABS)

        shared: Any = PartitionSpec()
        state, elements = 1 + mesh.dimensions, split(0)
        points: Any = jax.tree.map(lambda _: shared, point).with_states(lambda _: split(state))
        runs = Run(points, points, elements, shared, elements, shared)  # type: ignore[arg-type]
        specs = jax.tree.map(lambda _: shared, arrays)
        if fields := stepper.medium.fields:
            specs = eqx.tree_at(lambda s: s.medium.fields, specs, [split(state)] * len(fields))
        if mesh.positions is not None:
            specs = eqx.tree_at(lambda s: s.mesh.positions, specs, split(1))
        return jax.shard_map(
            lambda arrays, *arguments: _march(eqx.combine(arrays, static), *arguments),
            mesh=devices,
            in_specs=(specs, points, shared, *(shared,) * len(rest)),
            out_specs=(
                runs,
                ((split(state + 1), split(1)) if observer is None else shared, shared),
            ),
            check_vma=False,
        )(arrays, point, observer, *rest)

    return run


def _place(mesh: Mesh, run: Run, rates: Float[Array, "*elements"]) -> Float[Array, " axes"]:
    """The centre of the first element in trouble, else of that with the fastest waves."""
    # Of several elements in trouble, that with the fastest waves is the likeliest origin.
    score = jnp.where(run.trouble == run.trouble.any(), jnp.nan_to_num(rates, nan=jnp.inf), -1)
    element = jnp.unravel_index(jnp.argmax(score), score.shape)
    if mesh.positions is not None:
        nodes = mesh.positions[(slice(None), *element)]
        return jax.lax.stop_gradient(nodes.reshape(len(nodes), -1).mean(1))
    return jnp.stack(
        [
            mesh.domain[axis][0] + (index.astype(rates.dtype) + 0.5) * mesh.width(axis)
            for axis, index in enumerate(element)
        ]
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
