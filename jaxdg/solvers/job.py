"""A call of `solve`, checked and ready to run, and its way from one save time to the next.

Under `jit` or `vmap` that is one program. Else Python calls its parts, so that they know neither
the number of save times nor, with a padded layout, that of the elements.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._internal.autodiff import linear_map
from .._internal.checks import is_in_jit, is_traced
from .._internal.memory import program_bytes, require
from .._internal.parameters import in_range
from .._internal.trees import Tree, cast, select, with_attributes
from .._internal.xla.host import constant, has_values, rearranged, stacked
from .._internal.xla.programs import replayed
from ..discretization import limits
from ..discretization.adapting.adaptor import Adapted
from ..discretization.assembly import make_stepper, with_adaptor
from ..discretization.initial.state import state_on
from ..discretization.meshing import coarsest_grid, first_grid, sized_grid
from ..discretization.scheme import Scheme
from ..discretization.stepper import Stepper
from ..equations.states import Field, Scalar, State, join, parts
from ..equations.varying import Medium, varying_fields
from ..meshes.flat import FlatMesh
from ..meshes.grid import Grid
from ..meshes.layout import Layout
from ..meshes.refined.grid import Refined
from ..problem import Problem
from ..results.failure import Failure
from ..results.point import Point, first_point
from ..results.solution import Frame, Solution, solution_at
from . import preflight
from .adapting import first_mesh
from .control import Controller, make_controller
from .cores import cores_for
from .devices import Devices, gathered, on_each_device, placement
from .march import Budget, march
from .observing import Observer
from .preflight import Datum, blamed_on_data, check_data, data_of
from .run import Run, start

MOST_STEPS = 2**31 - 1


class Job(eqx.Module):
    stepper: Stepper
    controller: Controller
    observer: Observer | None
    data: list[Datum]
    domain: tuple
    point: Point  # where it begins, in the public layout
    targets: Float[Array, " times"]  # the save times, and the end
    budget: Budget
    known: dict[str, Any]  # those fields of the solution that the run does not change
    names: tuple[str, ...] = eqx.field(static=True)  # of the problem's `Varying` fields
    layout: Layout = eqx.field(static=True)
    devices: Devices = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        problem: Problem,
        scheme: Scheme,
        save_at: Any = None,
        resume: Solution | None = None,
        most: Any = 0,
        devices: Devices = None,
        observe: Callable | None = None,
        may_pad: bool = True,
        may_split: bool = False,
        grid: Grid | None = None,
    ) -> "Job":
        """On a `grid` that is given, nothing adapts."""
        adapts = scheme._adapts and grid is None
        roots = coarsest_grid(problem, scheme)
        grid = grid or first_grid(problem, scheme, roots)
        initial = functools.cache(functools.partial(state_on, problem, scheme, grid))
        known: dict[str, Any] = {
            "problem": problem,
            "scheme": scheme,
            "_positions": roots.positions,
        }
        if resume is None:
            point = first_point(initial(), cast(problem.t_initial, initial().dtype))
        else:
            preflight.check_resumable(resume, problem, scheme, roots, grid)
            point, known["initial_mass"] = resume._restart, resume.initial_mass
        dtype, targets = point.u.dtype, cast(problem.t_final, point.u.dtype).reshape(1)
        preflight.check_clock(problem, dtype)
        if save_at is not None:
            ts = preflight.save_times(save_at, problem, resume, dtype)
            targets = (jnp if is_traced((ts, targets)) else np).concatenate([ts, targets])

        may_pad &= has_values((problem, scheme, grid, point, targets, most))
        cores = cores_for(math.prod(grid.shape), (problem, resume)) if may_split else None
        count = devices.size if devices else len(cores or [None])
        stepper, layout = make_stepper(
            problem, scheme, grid, point.u, initial, may_pad, count, must_split=not cores
        )
        devices = placement(cores) if cores and layout.devices > 1 else devices
        operator, near = stepper.operator, cast(roots.near_origin(), dtype)
        check_data(data := data_of(operator, near), problem, dtype)
        if isinstance(grid, Refined) and adapts:
            stepper = with_adaptor(problem, scheme, grid, stepper, point.u)
            if resume is None:
                point, grid = first_mesh(problem, scheme, grid, stepper, point)
        elif isinstance(grid, Refined):
            known["_levels"] = jnp.asarray(grid.levels)
        if isinstance(grid, Refined) and resume is None:
            known["initial_mass"] = grid.integrate(point.u)
        # What float32 would round away from a slow force is kept.
        lost: Any = np.zeros(point.u.shape, dtype) if point.u_error is None else point.u_error
        is_slow = dtype == np.float32 and (operator.is_forced or operator.is_driven)
        point = point._replace(u_error=lost if is_slow else None)
        names = tuple(varying_fields(problem.equation))
        if not adapts:
            known["fields"] = _named(names, operator.medium, layout)
        observer = None
        if observe is not None:
            given: dict[str, Any] = {"initial_mass": grid.integrate(point.u)} | known
            at, none = functools.partial(solution_at, **given), jnp.zeros(grid.elements, dtype)
            observer = Observer.of(observe, at, point, none, _frame(stepper, names, point.mesh))
        controller = make_controller(problem, scheme, operator.is_forced, dtype)
        budget = Budget(most, np.int32(MOST_STEPS))  # type: ignore[arg-type]
        known["ts"] = None if save_at is None else ts
        ready = stepper, controller, observer, data, near.domain, point, targets, budget
        return cls(*ready, known, names, layout, devices)

    @property
    def bare(self) -> "Job":
        """Without the problem, whose functions would be keys for `jit`."""
        return with_attributes(self, known={})

    @property
    def is_plain(self) -> bool:
        """Whether no transformation is at work."""
        return not (self.stepper.hides_tracer or is_in_jit() or is_traced(self.bare))

    def begin(self) -> Run:
        point = self.point.with_states(self.layout.flatten)
        own, fixed = constant((self.bare, point))
        xp: ModuleType = jnp if is_traced(own) else np
        gaps = xp.diff(own.targets, prepend=own.controller.begin)
        lengths = xp.diff(xp.asarray(own.domain))
        in_order = (gaps >= 0).all() & xp.isfinite(own.targets).all() & (lengths > 0).all()
        run = _begin(self.devices, own.stepper, own.controller, fixed, in_order)
        return run._replace(now=point, before=point) if is_traced(point) else run

    def drive(self) -> Solution:
        """With a frame for each of the `targets`, and without what is `known`."""
        if self.stepper.hides_tracer or not has_values(self.bare):
            return _drive_at_once(self.bare)
        run, frames, fixed = self.begin(), [], (self.stepper, self.controller, self.budget)
        initial = run.now.u
        for target in self.targets:
            run = replayed(march, run, target, *fixed, self.devices, 1)
            frames.append(self.keep(run))
        return self.report(run, stacked(frames), initial)

    def keep(self, run: Run) -> PyTree:
        """What is saved at a save time, and whether the run has reached it."""
        if self.observer is None:
            u, strength, mesh, ok = gathered(
                (run.now.u, run.strength, run.now.mesh, run.ok), self.devices
            )
            return (u, strength, self._frame(mesh)), ok
        now, strength, ok = gathered((run.now, run.strength, run.ok), self.devices)
        public = now.with_states(self.layout.public), self.layout.public(strength, nodal=False)
        return self.observer(*public, self._frame(now.mesh)), ok

    def _frame(self, mesh: Adapted | None) -> Frame | None:
        return _frame(self.stepper, self.names, mesh)

    def report(self, run: Run, kept: PyTree, initial: State) -> Solution:
        (frames, reached), layout, devices = kept, self.layout, self.devices
        ok = gathered(run.ok, devices)
        cause, overstep = gathered(constant((run.cause, run.now.overstep)), devices)
        place = np.zeros(layout.dimensions, overstep.dtype)
        if is_traced(ok) or not ok:
            own, fixed = constant((self.bare, run))
            found = gathered(_diagnosis(devices, own.stepper, own.controller, fixed), devices)
            place, overstep = select(ok, (place, overstep), found)
            cause = blamed_on_data(
                cause, own.data, gathered(fixed.now.t, devices), own.controller.end
            )
        run, observed = gathered(run, devices), None
        now, restart = (point.with_states(layout.public) for point in (run.now, run.restart))
        last = self._frame(now.mesh)
        if self.observer is not None:
            observed = _nan_unless_reached(reached, frames)
            frames, reached = stacked([((run.now.u, run.strength, last), ok)])
        us = _nan_unless_reached(reached, layout.public(frames[0]))
        return Solution(
            u=rearranged(lambda _, us: us[-1], us),
            us=us,
            strength=layout.public(frames[1], nodal=False),
            observed=observed,
            t=now.t,
            steps=now.steps,
            ok=ok,
            flagged=now.flagged / jnp.maximum(now.steps, 1).astype(now.t.dtype),
            capped=now.capped,
            initial_mass=gathered(_mass(self.stepper.mesh, initial), devices),
            _failure=Failure(cause, now.t, jnp.asarray(place), now.steps, now.u),
            _restart=restart,
            _overstep=overstep,
            _frames=frames[2],
            _levels=None if last is None else last.levels,
            fields={} if last is None else last.fields,
            **dict.fromkeys(("problem", "scheme", "ts"), None),  # type: ignore[arg-type]
        )

    def solution(self, report: Solution, **changes: Any) -> Solution:
        """The `report`, with what is `known` but for these `changes`."""
        known = self.known | changes
        if (ts := known["ts"]) is None:
            ts = cast(known["problem"].t_final, report.u.dtype).reshape(1)
        else:
            first = functools.partial(rearranged, lambda _, frames: frames[: len(ts)])
            known |= jax.tree.map(first, series(report))
        known["ts"] = rearranged(lambda _, ts: ts, ts)
        return dataclasses.replace(report, **known)

    def require_memory(self, frames: int) -> None:
        devices = list(self.devices.devices.flat) if self.devices else limits.default_devices()
        problem, scheme = self.known["problem"], self.known["scheme"]
        if not limits.is_near_limit(
            limits.run_bytes(problem, sized_grid(problem, scheme), frames), devices
        ):
            return
        # By XLA's own count. JAX keeps the program for the run.
        fixed = self.stepper, self.controller, self.budget, self.devices, 1
        program = march.outermost.lower(np.int32(0), self.begin(), self.targets[0], *fixed)
        # The frames, their stack, its public layout, and the run's own states in that.
        states = (3 * frames + 5) * self.point.u.nbytes // len(devices)
        require(program_bytes(program.compile()) + states, "This run", limits.SMALLER_RUN, devices)


def series(report: Solution) -> dict[str, PyTree]:
    """Those of its fields that have an entry for each target."""
    names = ("us", "strength", "_frames") if report.observed is None else ("observed",)
    return {name: getattr(report, name) for name in names}


def _named(names: tuple[str, ...], medium: Medium, layout: Layout) -> dict[str, Field]:
    """The fields of these `names`, in public. The medium may have more than the problem."""
    fields = dict(zip(varying_fields(medium.equation), medium.fields, strict=True))
    return {name: rearranged(lambda _, a: a[0], layout.public(fields[name])) for name in names}


def _frame(stepper: Stepper, names: tuple[str, ...], mesh: Adapted | None) -> Frame | None:
    if stepper.adaptor is None or mesh is None:
        return None
    medium, d = stepper.operator.medium, stepper.mesh.dimensions
    fields = stepper.adaptor.hierarchy.fields_on(mesh.levels) if names else medium.fields
    layout = Layout.exact(mesh.levels.shape, d)
    return Frame(mesh.levels, _named(names, Medium(medium.equation, fields), layout))


@eqx.filter_jit
def _drive_at_once(job: Job) -> Solution:
    def advance(run: Run, target: Scalar) -> tuple[Run, PyTree]:
        fixed = job.stepper, job.controller, job.budget, job.devices, len(job.targets)
        run, _ = march(None, run, target, *fixed)
        return run, job.keep(run)

    first = job.begin()
    if len(job.targets) > 1:
        run, frames = lax.scan(advance, first, job.targets)
    else:  # XLA is slow to find that such a scan is no loop
        run, frame = advance(first, job.targets[0])
        frames = stacked([frame])
    return gathered(job.report(run, frames, first.now.u), job.devices)


@eqx.filter_jit
def _begin(
    devices: Devices, stepper: Stepper, controller: Controller, point: Point, valid: Array
) -> Run:
    @on_each_device(devices, steps=False)
    def checked(stepper: Stepper, point: Point, given: tuple[Controller, Array]) -> Run:
        (controller, valid), operator = given, stepper.operator
        valid &= in_range((operator.medium.local, operator.capturing, operator.sides.boundaries))
        if stepper.adaptor is not None:
            valid &= stepper.adaptor.indicator.tolerance > 0
        return start(stepper, point, valid & controller.is_valid(), controller.end)

    return checked(stepper, point, (controller, valid))


@eqx.filter_jit
def _mass(mesh: FlatMesh, u: State) -> Float[Array, " variables"]:
    return mesh.replace(devices=1).integrals(u)


@eqx.filter_jit
def _diagnosis(devices: Devices, stepper: Stepper, controller: Controller, run: Run) -> tuple:
    """Where the run failed, and its overstep with the step that did, which no point has noted."""

    @on_each_device(devices, steps=False, shared=True)
    def examined(stepper: Stepper, run: Run, controller: Controller) -> tuple:
        mesh, rates = stepper.mesh, jnp.stack(stepper.crossing_rates(parts(run.now.u), run.now.t))
        # Of several elements in trouble, that with the fastest waves is the likeliest origin.
        is_suspect = mesh.real(run.trouble == mesh.anywhere(run.trouble))
        score = jnp.where(is_suspect, jnp.nan_to_num(rates.sum(0), nan=jnp.inf), -1)
        nodes = join(mesh.shapes.points(mesh.degree))[..., jnp.argmax(score)]
        origin = 0 if mesh.origin is None else mesh.origin
        centres = mesh.per_device(nodes.mean(mesh.node_axes) + origin)
        place = centres[jnp.argmax(mesh.per_device(score.max()))]
        return place, controller.overstep(stepper, run.now, rates)

    return examined(stepper, run, controller)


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
def _(primals: tuple, tangents: tuple) -> tuple[State, State]:
    """A failed run has NaN derivatives, yet one that a loss masks out spoils no other."""

    def spoil(ok: Array, dot: State) -> State:
        return jnp.where(ok | (dot == 0).all(), dot, jnp.nan)

    ok, u = primals
    return _nan_unless(ok, u), linear_map(spoil, spoil, ok, tangents[1], like=u)
