"""The result of a run."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..equations.base import variable_names
from ..equations.states import AXES, Field, State
from ..equations.varying import with_named_fields
from ..meshes import places
from ..meshes.box import Mesh
from ..problem import Problem
from ..sampling.functions import format_place
from ..sampling.initial import coordinates
from ..sampling.meshing import make_box
from ..scheme import Scheme
from ..stepping.point import Point
from ..support.arrays import plain
from ..support.checks import is_traced, one_of
from ..support.origin import from_origin
from ..support.trees import cast, describe
from . import measure
from .failure import Failure


class Solution(eqx.Module):
    """What `solve` returns. From `vmap`, every array has the batch's axes first.

    Attributes:
        problem: What was solved.
        scheme: How it was solved.
        u: The final state, shaped `(variables, elements, nodes)`, in 2D
            `(variables, ex, ey, nx, ny)`, and in 3D alike; NaN if the run failed.
        t: The time that was reached.
        steps: The number of time steps.
        ok: Whether the run reached `t_final`.
        ts: The times of `save_at`; without it, `t_final` alone.
        us: The states at `ts`; NaN from a failure on. With `observe`, only the last one.
        strength: Each element's regularization strength in the step that reached each of `ts`:
            the largest lambda of its lines, or Hennemann and Gassner's alpha.
        flagged: The share of elements with a positive strength, averaged over the steps.
        capped: How many ADMM solves were cut short by their iteration cap.
        initial_mass: The integral of each variable at `t_initial`.
        fields: The nodal values of the equation's `Varying` fields, such as `"bottom"`, by name.
        observed: What `observe` returned, with a first axis for `ts`; NaN from a failure on.
    """

    problem: Problem
    scheme: Scheme
    u: State
    t: Float[Array, ""]
    steps: Int[Array, ""]
    ok: Bool[Array, ""]
    ts: Float[Array, " times"]
    us: Float[Array, "times variables ..."]
    strength: Float[Array, "times *elements"]
    flagged: Float[Array, ""]
    capped: Int[Array, ""]
    initial_mass: Float[Array, " variables"]
    _failure: Failure
    _restart: Point  # the point before the last step, with `u` in the public layout
    _overstep: Float[Array, ""]  # as in `Point`, after the last step
    fields: dict[str, Field] = eqx.field(default_factory=dict, kw_only=True)
    observed: Any = eqx.field(default=None, kw_only=True)
    # From a file, which lacks a user's code:
    _entropy: Float[Array, " times"] | None = None
    _identity: str | None = eqx.field(static=True, default=None)
    # A mapping may close over a value of `jit` or `vmap`, and cannot be called again afterwards.
    _positions: State | None = eqx.field(default=None, kw_only=True)

    @property
    def stable(self) -> Bool[Array, ""]:
        """False if the scheme's own `dt` or `cfl` was past the stable limit, whatever `ok` says."""
        return self._overstep <= 1

    @property
    def failure(self) -> Failure | None:
        """Why, when and where the run failed; `None` if it is known to have finished."""
        return self._failure if is_traced(self.ok) or not np.all(self.ok) else None

    @property
    def x(self) -> Any:
        """The nodes' coordinates; `x, y` in 2D, and `x, y, z` in 3D."""
        return self._each(lambda one: coordinates(one._mesh))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables."""
        count = self.initial_mass.shape[-1]
        return variable_names(self.problem.equation, self.problem.dimensions, count)

    @property
    def mass(self) -> Float[Array, "times variables"]:
        """The integral of each variable at `ts`."""
        return self._each(lambda one: one._mesh.integrate(one.us))

    @property
    def mass_drift(self) -> Float[Array, " variables"]:
        """The final integral of each variable minus the initial one, inflow included."""
        return self._each(lambda one: one._mesh.integrate(one.u) - one.initial_mass)

    @property
    def entropy(self) -> Float[Array, " times"]:
        """The integral of the equation's entropy at `ts`."""

        def total(one: Solution) -> Array:
            states = jnp.swapaxes(one.us, 0, 1)
            fields = {k: jnp.broadcast_to(v, states.shape[1:]) for k, v in one.fields.items()}
            equation = cast(with_named_fields(one.problem.equation, fields), one.u.dtype)
            return one._mesh.integrate(equation.entropy(states))

        return self._each(total) if self._entropy is None else self._entropy

    def error(
        self, norm: str = "l1", nodal: bool = False, *, exact: Callable | None = None
    ) -> Float[Array, " variables"]:
        """Each variable's distance from the exact solution, not divided by the domain's size.

        Args:
            norm: `"l1"`, `"l2"` or `"linf"`.
            nodal: Use the nodes alone, as the paper does, instead of integrating finely.
            exact: A function to use in place of the problem's, such as a `dg.reference`.
        """
        one_of("norm", norm, measure.NORMS)

        def distance(one: Solution) -> Array:
            truth = one.problem.exact if exact is None else exact
            if truth is None:
                raise ValueError(
                    "The problem has no exact solution to measure an error against. Give it one, "
                    "or compute a fine run: solution.error(exact=dg.reference(problem))."
                )
            # With t_final in place of t, the members of a batch can share one exact solution.
            t = jnp.asarray(cast(one.problem.t_final, one.u.dtype))
            only_at = getattr(truth, "only_at", t)
            if not is_traced((only_at, t)) and not np.isclose(only_at, t, rtol=1e-6, atol=0):
                raise ValueError(
                    f"The reference is for t = {float(only_at):g}, but the run ends at "
                    f"{float(t):g}. Compute dg.reference for the same t_final."
                )
            return measure.error(one._mesh, one.u, t, truth, norm, nodal)

        return self._each(distance)

    def evaluate(
        self, x: ArrayLike, y: ArrayLike | None = None, z: ArrayLike | None = None
    ) -> Float[Array, "variables ..."]:
        """The final polynomials at points in space: `x`, `x, y` or `x, y, z`."""
        given: Any = [entry for entry in (x, y, z) if entry is not None]
        if self.problem.dimensions > 1 and len(given) == 1 and isinstance(x, tuple | list):
            given = x
        if len(given) != self.problem.dimensions:
            raise TypeError("evaluate takes x in 1D, x, y in 2D, and x, y, z in 3D.")
        points = [plain(*pair) for pair in zip(AXES, given, strict=False)]

        def values(one: Solution) -> Array:
            mesh = one._mesh.near_origin()
            found = places.locate(mesh, from_origin(points, mesh.origin))
            if not is_traced(found) and (beyond := np.isnan(found).any(0)).any():
                point = [np.broadcast_to(entry, beyond.shape)[beyond][0] for entry in points]
                domain = f"domain {describe(one.problem.domain)}"
                raise ValueError(
                    f"{format_place(point)} is outside the "
                    f"{domain if one._positions is None else 'mapped mesh'}. Evaluate inside it."
                )
            return places.at_places(mesh, one.u, found)

        return self._each(values)

    def averages(self, cells: int | Sequence[int]) -> Float[Array, "times variables *cells"]:
        """The exact means of the states at `ts` over equal cells: `(times, variables, *cells)`.

        `cells` is one number for all axes, or one per axis, whatever the number of elements.
        A mapped mesh has no such cells.
        """
        counts = measure.cell_counts(cells, self.problem)
        measure.require_averages(self._mesh, self.us, counts)
        return measure.averages(self.us, counts)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the polynomials, the exact solution and the flagged elements; return the axes.

        Water over a bottom is drawn by its `"surface"`, with the bottom.

        Args:
            ax: One Matplotlib axes per drawn variable; a single one gets the first variable.
            **options: `variable` (a name or an index, or a list of them), `index` (which of `ts`;
                by default the end), `exact` and `flagged` (whether to show those); in 3D the
                plane to draw, such as `x=0.5`, by default the middle in z. The rest goes to
                Matplotlib.
        """
        from ..plots.solutions import plot_solution

        return plot_solution(self._single("plot"), ax, **options)

    def plot_strength(self, ax: Any = None, **plane: Any) -> Any:
        """Draw where and when regularization acted, from the times of `save_at`.

        In 3D, `plane` chooses the slice, as in `plot`.
        """
        from ..plots.solutions import plot_strength

        return plot_strength(self._single("plot_strength"), ax, **plane)

    def animate(self, path: str | os.PathLike | None = None, **options: Any) -> Any:
        """A Matplotlib animation of the saved times, which plays in a notebook.

        Args:
            path: Also write it here, as `.gif`, or as `.mp4` if ffmpeg is installed.
            **options: `variable` (a name or an index), `fps`, `ax`, and in 3D the plane.
        """
        from ..plots.animation import animate

        return animate(self._single("animate"), path, **options)

    def to_xarray(self) -> Any:
        """An xarray Dataset with named variables, coordinates and settings."""
        from ..files.dataset import to_dataset

        return to_dataset(self._single("to_xarray"))

    def save(self, path: str | os.PathLike) -> None:
        """Write NetCDF (`.nc`) for `dg.load`, or export the final state.

        That is CSV in 1D, and VTK (`.vtu`, `.vtk`) in 2D and 3D. `.pvd` exports all saved times,
        for ParaView to play.
        """
        from ..files.solutions import save

        save(self._single("save"), path)

    @property
    def _mesh(self) -> Mesh:
        return make_box(self.problem, self.scheme).replace(positions=self._positions)

    def _each(self, function: Callable[["Solution"], Any]) -> Any:
        """Apply `function` to this solution, or to each member of a batch."""
        for _ in range(np.ndim(self.ok)):
            function = eqx.filter_vmap(function)
        return function(self)

    def _single(self, method: str) -> "Solution":
        if is_traced(self) or np.ndim(self.ok):
            raise ValueError(
                f"{method} needs one finished run, outside jit, grad and vmap. "
                "Take a member of a batch with jax.tree.map(lambda a: a[i], solution)."
            )
        return self

    def __repr__(self) -> str:
        if is_traced(self):
            return "Solution(<traced>)"
        if np.ndim(self.ok):
            return f"Solution(batch of shape {self.ok.shape}, {int(self.ok.sum())} ok)"
        head = f"Solution of {self.problem.equation!r} with {self.scheme!r}"
        if not self.ok:
            return f"{head}\n  {self.failure!r}"
        facts = (
            f"t = {float(self.t):g} in {int(self.steps)} steps, "
            f"{float(self.flagged):.1%} of elements flagged; {', '.join(self.names)} "
            f"as {self.u.dtype}{list(self.u.shape)}"
        )
        kept = "saved" if self.observed is None else "observed"
        facts += f"; {len(self.ts)} {kept} times" if len(self.ts) > 1 else ""
        facts += f"; ADMM reached its cap {int(self.capped)} times" if self.capped else ""
        facts += "" if self.stable else "; the step was past the stable limit"
        return f"{head}\n  {facts}"


class Internals(NamedTuple):
    """What a solution holds for jaxdg's own use: to resume it, to save it and to report on it."""

    failure: Failure
    restart: Point
    overstep: Float[Array, ""]
    entropy: Float[Array, " times"] | None
    identity: str | None
    positions: State | None


def internals_of(solution: Solution) -> Internals:
    return Internals(*(getattr(solution, f"_{name}") for name in Internals._fields))


def solution_at(
    problem: Problem, scheme: Scheme, point: Point, strength: Array, **fields: Any
) -> Solution:
    """That of a run which ends at `point`."""
    u, t, steps = point.u, point.t, point.steps
    return Solution(
        eqx.tree_at(lambda p: p.t_final, problem, t),
        scheme,
        u,
        t,
        steps,
        jnp.bool_(True),
        jnp.reshape(t, 1),
        u[None],
        strength[None],
        point.flagged / jnp.maximum(steps, 1).astype(u.dtype),
        point.capped,
        _failure=Failure(jnp.int32(0), t, jnp.zeros(problem.dimensions, u.dtype), steps, u),
        _restart=point,
        _overstep=point.overstep,
        **fields,
    )


def state_times(solution: Solution) -> Float[Array, " times"]:
    """The times of `us`."""
    return solution.ts if solution.observed is None else solution.t[..., None]


def mesh_of(solution: Solution) -> Mesh:
    return solution._mesh


def restored(internals: Internals, **fields: Any) -> Solution:
    return Solution(**fields, **{f"_{name}": value for name, value in internals._asdict().items()})
