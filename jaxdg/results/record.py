"""What a run leaves: all of a solution that plots and files need to know."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._internal.arrays import plain
from .._internal.checks import is_traced, one_of
from .._internal.origin import Exact, from_origin
from .._internal.trees import cast, describe
from ..discretization.initial.functions import format_place
from ..discretization.initial.state import coordinates
from ..discretization.meshing import make_box
from ..discretization.scheme import Scheme
from ..equations.base import variable_names
from ..equations.states import AXES, Field, State
from ..equations.varying import with_named_fields
from ..meshes import places
from ..meshes.box import Mesh
from ..problem import Problem, cells_of
from . import measure
from .failure import Failure
from .point import Point


class Record(eqx.Module):
    """The fields of a `Solution`, which describes them, and their measures."""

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
    residuals: Float[Array, " iterations"] | None = eqx.field(default=None, kw_only=True)
    # From a file, which lacks a user's code:
    _entropy: Float[Array, " times"] | None = None
    _identity: str | None = eqx.field(static=True, default=None)
    # A mapping may close over a value of `jit` or `vmap`, and cannot be called again afterwards.
    _positions: State | None = eqx.field(default=None, kw_only=True)
    _far: tuple = eqx.field(static=True, default=(), kw_only=True)  # the box and nodes, `Exact`

    def __post_init__(self) -> None:
        if self.problem is None:  # a report from the time loop, which gets its problem later
            return
        box = self.problem.intervals if cells_of(self.problem) is None else None
        self._far = self._far or (Exact.if_far(box), Exact.if_far(self._positions))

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

        def total(one: Record) -> Array:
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

        def distance(one: Record) -> Array:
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

        def values(one: Record) -> Array:
            mesh = one._mesh.near_origin()
            found = places.locate(mesh, from_origin(points, mesh.origin))
            if not is_traced(found) and (beyond := np.isnan(found).any(0)).any():
                point = [np.broadcast_to(entry, beyond.shape)[beyond][0] for entry in points]
                domain = "mesh" if one.problem.mapping is None else "mapped mesh"
                if one._positions is None:
                    domain = f"domain {describe(one.problem.domain)}"
                raise ValueError(
                    f"{format_place(point)} is outside the {domain}. Evaluate inside it."
                )
            return places.at_places(mesh, one.u, found)

        return self._each(values)

    def averages(self, cells: int | Sequence[int]) -> Float[Array, "times variables *cells"]:
        """The exact means of the states at `ts` over equal cells: `(times, variables, *cells)`.

        `cells` is one number for all axes, or one per axis, whatever the number of elements.
        A mapped mesh or a `Mesh` has no such cells.
        """
        counts = measure.cell_counts(cells, self.problem)
        measure.require_averages(self._mesh, self.us, counts)
        return measure.averages(self.us, counts)

    @property
    def _mesh(self) -> Mesh:
        exact = self._unrounded()
        return make_box(exact.problem, exact.scheme).replace(positions=exact._positions)

    def _unrounded(self) -> Self:
        """With all digits of its map coordinates, which `jit` and `vmap` return in float32."""
        (box, nodes), exact = self._far, self
        if box is not None:
            ends = jax.tree.unflatten(jax.tree.structure(self.problem.domain), box.values().flat)
            exact = eqx.tree_at(lambda one: one.problem.domain, exact, ends)
        if nodes is not None:
            exact = eqx.tree_at(lambda one: one._positions, exact, nodes.values())
        return exact

    def _each(self, function: Callable[["Record"], Any]) -> Any:
        """Apply `function` to this solution, or to each member of a batch."""
        for _ in range(np.ndim(self.ok)):
            function = eqx.filter_vmap(function)
        return function(self)


class Internals(NamedTuple):
    """What a solution holds for jaxdg's own use: to resume it, to save it and to report on it."""

    failure: Failure
    restart: Point
    overstep: Float[Array, ""]
    entropy: Float[Array, " times"] | None
    identity: str | None
    positions: State | None


def internals_of(solution: Record) -> Internals:
    return Internals(*(getattr(solution, f"_{name}") for name in Internals._fields))


def state_times(solution: Record) -> Float[Array, " times"]:
    """The times of `us`."""
    return solution.ts if solution.observed is None else solution.t[..., None]


def mesh_of(solution: Record) -> Mesh:
    return solution._mesh
