"""The result of a run, with the ways to show and to save it."""

import operator
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._internal.checks import is_traced, one_of
from .._internal.origin import Unrounded
from ..discretization.initial.state import coordinates
from ..discretization.meshing import bare_grid
from ..discretization.scheme import Scheme
from ..equations.base import variable_names
from ..equations.states import Field, State
from ..meshes.grid import Grid
from ..meshes.refined.forest import Levels
from ..meshes.refined.grid import Refined
from ..problem import Problem, cells_of
from . import measure
from .evaluation import evaluate
from .failure import Failure
from .fields import Variable
from .forces import force, moment
from .frames import Frame, over_time, still
from .point import Point
from .summary import summary
from .surfaces import Surface, surface

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from .plots.solutions import Panels


class Solution(eqx.Module):
    """What `solve` returns. From `vmap`, every array has the batch's axes first.

    Attributes:
        problem: What was solved.
        scheme: How it was solved.
        u: The final state, shaped `(variables, elements, nodes)`, in 2D
            `(variables, ex, ey, nx, ny)`, and in 3D alike. On a `Mesh` it is
            `(variables, elements, n, n)`, with one more `n` in 3D, and so it is with `refine`. NaN
            if the run failed.
        t: The time that was reached.
        steps: The number of time steps.
        ok: Whether the run reached `t_final`.
        ts: The times of `save_at`; without it, `t_final` alone.
        us: The states at `ts`; NaN from a failure on. With `observe`, only the last one.
            If the mesh adapts, each lies on its own: see `at`.
        strength: Each element's regularization strength in the step that reached each of `ts`:
            the largest lambda of its lines, or Hennemann and Gassner's alpha.
        flagged: The share of elements with a positive strength, averaged over the steps.
        capped: How many ADMM solves were cut short by their iteration cap.
        initial_mass: The integral of each variable at `t_initial`.
        fields: The nodal values of the equation's `Varying` fields, such as `"bottom"`, by name.
        observed: What `observe` returned, with a first axis for `ts`; NaN from a failure on.
        residuals: From `steady`, the relative residual of each iteration; under `jit` padded
            with NaN. `steps` then counts the iterations. `None` from `solve`.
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
    observed: PyTree = eqx.field(default=None, kw_only=True)
    residuals: Float[Array, " iterations"] | None = eqx.field(default=None, kw_only=True)
    # From a file, which lacks a user's code:
    _entropy: Float[Array, " times"] | None = None
    _identity: str | None = eqx.field(static=True, default=None)
    # A mapping may close over a value of `jit` or `vmap`, and cannot be called again afterwards.
    _positions: State | None = eqx.field(default=None, kw_only=True)
    _levels: Levels | None = eqx.field(default=None, kw_only=True)  # with `refine`
    _frames: Frame | None = eqx.field(default=None, kw_only=True)  # of `us`, if the mesh adapts
    _far: tuple = eqx.field(static=True, default=(), kw_only=True)  # the box and nodes, `Unrounded`

    def __post_init__(self) -> None:
        if self.problem is None:  # a report from the time loop, which gets its problem later
            return
        box = self.problem.intervals if cells_of(self.problem) is None else None
        self._far = self._far or (Unrounded.if_far(box), Unrounded.if_far(self._positions))

    @property
    def stable(self) -> Bool[Array, ""]:
        """False if the scheme's own `dt` or `cfl` was past the stable limit, whatever `ok` says."""
        return self._overstep <= 1

    @property
    def levels(self) -> Int[Array, "*elements"]:
        """How often each element of the final mesh has been halved.

        A spare slot has -1. In `u` and `x` it repeats the first element.
        """
        if self._levels is not None:
            return jnp.asarray(self._levels)
        return jnp.zeros(
            np.shape(self.ok) + bare_grid(self.problem, self.scheme).elements, jnp.int32
        )

    @property
    def starved(self) -> Int[Array, ""]:
        """How often the mesh wanted more than `max_elements`, so that some stayed coarse."""
        mesh = self._restart.mesh
        return jnp.zeros_like(self.steps) if mesh is None else mesh.starved

    @property
    def failure(self) -> Failure | None:
        """Why, when and where the run failed; `None` if it is known to have finished."""
        return self._failure if is_traced(self.ok) or not np.all(self.ok) else None

    @property
    def x(self) -> Any:
        """The nodes' coordinates; `x, y` in 2D, and `x, y, z` in 3D."""
        return self._each(lambda one: coordinates(one._grid))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables."""
        count = self.initial_mass.shape[-1]
        return variable_names(self.problem.equation, self.problem.dimensions, count)

    @property
    def mass(self) -> Float[Array, "times variables"]:
        """The integral of each variable at `ts`."""
        return over_time(self, lambda part: part._grid.integrate(part.us))

    @property
    def mass_drift(self) -> Float[Array, " variables"]:
        """The final integral of each variable minus the initial one, inflow included."""
        return self._each(lambda one: one._grid.integrate(one.u) - one.initial_mass)

    @property
    def entropy(self) -> Float[Array, " times"]:
        """The integral of the equation's entropy at `ts`."""
        return over_time(self, measure.entropy) if self._entropy is None else self._entropy

    def at(self, index: int) -> "Solution":
        """The solution at `ts[index]`, on the mesh that it had then. It cannot be resumed."""
        count = self._times.shape[-1]
        if not -count <= operator.index(index) < count:
            raise ValueError(f"index is {index}, but {count} times were saved.")
        return self._each(lambda one: still(one, index))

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
        return self._each(lambda one: measure.final_error(one, exact, norm, nodal))

    def evaluate(
        self,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        *,
        variable: Variable | Sequence[Variable] | None = None,
    ) -> Float[Array, "..."]:
        """The final polynomials at points in space: `x`, `x, y` or `x, y, z`.

        With a `variable`, such as `"pressure"`, `"mach"`, `"temperature"`, `"vorticity"` or
        `"schlieren"`, the result is that field, shaped like the points; with a list, their stack.
        The points may then be left out, for the values at the nodes.
        """
        return evaluate(self, (x, y, z), variable)

    def averages(self, cells: int | Sequence[int]) -> Float[Array, "times variables *cells"]:
        """The exact means of the states at `ts` over equal cells: `(times, variables, *cells)`.

        `cells` is one number for all axes, or one per axis, whatever the number of elements.
        A mapped mesh or a `Mesh` has no such cells. With a symmetry they are rings or shells.
        """
        return measure.cell_means(self, cells)

    def force(self, name: str | int) -> Float[Array, " axes"]:
        """The force of the final flow on a boundary: the integral of p n - tau n, with n outward.

        On a wall it is the scheme's own flux of momentum, and so just what the flow loses there. On
        an open side it leaves out the momentum that the flow carries through. With a symmetry it is
        the force on the whole body, and has no radial part.

        Args:
            name: A mesh's boundary, or a box's side: `"x.low"`, `"x.high"`, `"y.low"` and so on.
        """
        return self._each(lambda one: force(one, name))

    def moment(self, name: str | int, about: ArrayLike | None = None) -> Float[Array, "..."]:
        """The moment of that `force` about a point, by default the origin.

        In 2D it is one number, positive counter-clockwise. In 3D it has one for each axis.
        """
        return self._each(lambda one: moment(one, name, about))

    def surface(self, name: str | int) -> Surface:
        """The nodes of a boundary, named as in `force`; in 2D in their order along the curve.

        The result has `positions`, unit `normals` out of the flow, the final `state`, and the
        `weights` of a quadrature. For a fluid it has the viscous `stress` on the boundary, -tau n,
        and for a gas the `heat_flux` out of the flow. The nodes are on the last axis of each.
        """
        return self._each(lambda one: surface(one, name))

    # Matplotlib and xarray are imported on first use, since a plain solve needs neither.

    def plot(self, ax: "Panels | None" = None, **options: Any) -> "Panels":
        """Draw the polynomials, the exact solution and the flagged elements; return the axes.

        Water over a bottom is drawn by its `"surface"`, with the bottom.

        Args:
            ax: One Matplotlib axes per drawn variable; a single one gets the first variable.
            **options: `variable` (as in `evaluate`), `index` (which of `ts`;
                by default the end), `exact`, `flagged` and `mesh` (whether to show those); in 3D
                the plane to draw, such as `x=0.5`, by default the middle in z. In 2D and 3D, `zoom`
                is a boundary's name, or a `(low, high)` pair for each drawn axis. The rest goes to
                Matplotlib.
        """
        from .plots.solutions import plot_solution

        return plot_solution(self._single("plot"), ax, **options)

    def plot_strength(self, ax: "Axes | None" = None, **plane: Any) -> "Axes":
        """Draw where and when regularization acted, from the times of `save_at`.

        It takes `zoom`, and in 3D the plane, as `plot` does.
        """
        from .plots.solutions import plot_strength

        return plot_strength(self._single("plot_strength"), ax, **plane)

    def animate(self, path: str | os.PathLike | None = None, **options: Any) -> Any:
        """A Matplotlib animation of the saved times, which plays in a notebook.

        Args:
            path: Also write it here, as `.gif`, or as `.mp4` if ffmpeg is installed.
            **options: `variable` (a name or an index), `fps`, `ax`, `zoom`, `mesh` (whether to
                draw the elements' edges), and in 3D the plane.
        """
        from .plots.animation import animate

        return animate(self._single("animate"), path, **options)

    def to_xarray(self, variable: Variable | Sequence[Variable] = ()) -> "xr.Dataset":
        """An xarray Dataset with named variables, coordinates and settings.

        `variable` names further fields for it, as in `evaluate`.
        """
        from ..io.dataset import to_dataset, with_fields

        return with_fields(to_dataset(one := self._single("to_xarray")), one, variable)

    def save(
        self, path: str | os.PathLike, variable: Variable | Sequence[Variable] | None = None
    ) -> None:
        """Write NetCDF (`.nc`) for `dg.load`, or export the final state.

        That is CSV in 1D, and VTK (`.vtu`, `.vtk`) in 2D and 3D. `.pvd` exports all saved times,
        for ParaView to play. An export has all of a fluid's fields, or just those that `variable`
        names, as in `evaluate`. A `.nc` file has the state, and those that it names besides.
        """
        from ..io.solutions import save

        save(self._single("save"), path, variable)

    @property
    def _times(self) -> Float[Array, " times"]:
        """Those of `us`."""
        return self.ts if self.observed is None else self.t[..., None]

    @property
    def _roots(self) -> Grid:
        exact = self._unrounded()
        return bare_grid(exact.problem, exact.scheme).replace(positions=exact._positions)

    @property
    def _grid(self) -> Grid:
        if self._levels is None or self.scheme.refine is None:
            return self._roots
        return Refined.of(self._roots, self._levels, self.scheme.refine.levels)

    def _unrounded(self) -> Self:
        """With all digits of its map coordinates, which `jit` and `vmap` return in float32."""
        (box, nodes), exact = self._far, self
        if box is not None:
            ends = jax.tree.unflatten(jax.tree.structure(self.problem.domain), box.values().flat)
            exact = eqx.tree_at(lambda one: one.problem.domain, exact, ends)
        if nodes is not None:
            exact = eqx.tree_at(lambda one: one._positions, exact, nodes.values())
        return exact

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
        return self._unrounded()

    def __repr__(self) -> str:
        return summary(self)


def solution_at(
    point: Point,
    strength: Array,
    frame: Frame | None,
    problem: Problem,
    scheme: Scheme,
    **fields: Any,
) -> Solution:
    """That of a run which ends at `point`."""
    u, t, steps = point.u, point.t, point.steps
    if frame is not None:
        fields |= {"_levels": frame.levels, "fields": frame.fields}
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
