"""The result of a run, with the ways to show and to save it."""

import os
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._internal.checks import is_traced
from ..discretization.scheme import Scheme
from ..problem import Problem
from .failure import Failure
from .forces import force
from .point import Point
from .record import Record
from .surfaces import Surface, surface


class Solution(Record):
    """What `solve` returns. From `vmap`, every array has the batch's axes first.

    Attributes:
        problem: What was solved.
        scheme: How it was solved.
        u: The final state, shaped `(variables, elements, nodes)`, in 2D
            `(variables, ex, ey, nx, ny)`, and in 3D alike. On a `Mesh` it is
            `(variables, elements, n, n)`, with one more `n` in 3D. NaN if the run failed.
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
        residuals: From `steady`, the relative residual of each iteration; under `jit` padded
            with NaN. `steps` then counts the iterations. `None` from `solve`.
    """

    def force(self, name: str | int) -> Float[Array, " axes"]:
        """The force of the final flow on a boundary: the integral of p n - tau n, with n outward.

        On a wall it is the scheme's own flux of momentum, and so just what the flow loses there. On
        an open side it leaves out the momentum that the flow carries through.

        Args:
            name: A mesh's boundary, or a box's side: `"x.low"`, `"x.high"`, `"y.low"` and so on.
        """
        return self._each(lambda one: force(one, name))

    def surface(self, name: str | int) -> Surface:
        """The nodes of a boundary, named as in `force`; in 2D in their order along the curve.

        The result has `positions`, unit `normals` out of the flow, the final `state`, and the
        `weights` of a quadrature. The nodes are on the last axis of each.
        """
        return self._each(lambda one: surface(one, name))

    # Matplotlib and xarray are imported on first use, since a plain solve needs neither.

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the polynomials, the exact solution and the flagged elements; return the axes.

        Water over a bottom is drawn by its `"surface"`, with the bottom.

        Args:
            ax: One Matplotlib axes per drawn variable; a single one gets the first variable.
            **options: `variable` (a name or an index, or a list of them), `index` (which of `ts`;
                by default the end), `exact` and `flagged` (whether to show those); in 3D the
                plane to draw, such as `x=0.5`, by default the middle in z. In 2D and 3D, `zoom` is
                a boundary's name, or a `(low, high)` pair for each drawn axis. The rest goes to
                Matplotlib.
        """
        from .plots.solutions import plot_solution

        return plot_solution(self._single("plot"), ax, **options)

    def plot_strength(self, ax: Any = None, **plane: Any) -> Any:
        """Draw where and when regularization acted, from the times of `save_at`.

        It takes `zoom`, and in 3D the plane, as `plot` does.
        """
        from .plots.solutions import plot_strength

        return plot_strength(self._single("plot_strength"), ax, **plane)

    def animate(self, path: str | os.PathLike | None = None, **options: Any) -> Any:
        """A Matplotlib animation of the saved times, which plays in a notebook.

        Args:
            path: Also write it here, as `.gif`, or as `.mp4` if ffmpeg is installed.
            **options: `variable` (a name or an index), `fps`, `ax`, `zoom`, and in 3D the plane.
        """
        from .plots.animation import animate

        return animate(self._single("animate"), path, **options)

    def to_xarray(self) -> Any:
        """An xarray Dataset with named variables, coordinates and settings."""
        from ..io.dataset import to_dataset

        return to_dataset(self._single("to_xarray"))

    def save(self, path: str | os.PathLike) -> None:
        """Write NetCDF (`.nc`) for `dg.load`, or export the final state.

        That is CSV in 1D, and VTK (`.vtu`, `.vtk`) in 2D and 3D. `.pvd` exports all saved times,
        for ParaView to play.
        """
        from ..io.solutions import save

        save(self._single("save"), path)

    def _single(self, method: str) -> "Solution":
        if is_traced(self) or np.ndim(self.ok):
            raise ValueError(
                f"{method} needs one finished run, outside jit, grad and vmap. "
                "Take a member of a batch with jax.tree.map(lambda a: a[i], solution)."
            )
        return self._unrounded()

    def __repr__(self) -> str:
        if is_traced(self):
            return "Solution(<traced>)"
        if np.ndim(self.ok):
            return f"Solution(batch of shape {self.ok.shape}, {int(self.ok.sum())} ok)"
        head = f"Solution of {self.problem.equation!r} with {self.scheme!r}"
        if not self.ok:
            return f"{head}\n  {self.failure!r}"
        facts = (
            f"{self._progress()}, "
            f"{float(self.flagged):.1%} of elements flagged; {', '.join(self.names)} "
            f"as {self.u.dtype}{list(self.u.shape)}"
        )
        kept = "saved" if self.observed is None else "observed"
        facts += f"; {len(self.ts)} {kept} times" if len(self.ts) > 1 else ""
        facts += f"; ADMM reached its cap {int(self.capped)} times" if self.capped else ""
        facts += "" if self.stable else "; the step was past the stable limit"
        return f"{head}\n  {facts}"

    def _progress(self) -> str:
        if self.residuals is None:
            return f"t = {float(self.t):g} in {int(self.steps)} steps"
        known = np.asarray(self.residuals)[~np.isnan(self.residuals)]
        last = f", residual {known[-1]:.2g}" if known.size else ""
        return f"steady after {int(self.steps)} iterations{last}"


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
