"""What to solve."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ._internal.arrays import plain, plain_state
from ._internal.checks import FINITE, Range, is_traced, one_of, real, real_field
from ._internal.trees import Settings, as_pytree, optional_field
from .boundaries.base import Axis, Periodic, boundary_name
from .boundaries.conditions import Conditions, conditions
from .equations.base import Equation
from .equations.states import AXES
from .meshes import unstructured
from .meshes.connectivity import side_names
from .meshes.grid import bounding_box
from .meshes.symmetry import ANGLES


def _domain(domain: Any) -> Any:
    if isinstance(domain, unstructured.Mesh):
        return domain
    domain = plain("domain", domain)

    def length(entry: Any) -> int:
        is_sequence = isinstance(entry, tuple | list) or (eqx.is_array(entry) and entry.ndim > 0)
        return len(entry) if is_sequence else 0

    def interval(entry: Any) -> tuple:
        if length(entry) != 2:
            raise ValueError(
                "domain must be (a, b), or one such pair for each of two or three axes, "
                f"or a Mesh from read_mesh, not {domain!r}."
            )
        low, high = (real("domain", end) for end in entry)
        if not is_traced((low, high)) and not low < high:
            raise ValueError(f"domain runs from {low:g} to {high:g}; give the lower end first.")
        return low, high

    if isinstance(domain, tuple | list) and len(domain) == 1:
        return interval(domain[0])
    is_nested = length(domain) in (2, 3) and length(domain[0]) == 2
    return tuple(map(interval, domain)) if is_nested else interval(domain)


def _initial(initial: Any) -> Any:
    if callable(initial):
        return as_pytree(initial)
    initial = plain_state("initial", initial)
    if not isinstance(initial, jax.Array | np.ndarray | list | tuple):
        raise TypeError(f"initial must be a function of position, or a state, not {initial!r}.")
    return jax.numpy.asarray(initial) if is_traced(initial) else np.array(initial)


def _function(name: str, function: Any) -> Any:
    if function is not None and not callable(function):
        raise TypeError(f"{name} must be a function or None, not {function!r}.")
    return None if function is None else as_pytree(function)


def _optional_function(name: str) -> Any:
    return eqx.field(default=None, converter=functools.partial(_function, name), repr=False)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, tuple | list) else value


def _boundary(boundary: Any) -> Any:
    if isinstance(boundary, Mapping):
        return {boundary_name(name): condition for name, condition in boundary.items()}
    return _tuples(boundary)


def _after_the_start(problem: "Problem") -> Range:
    return FINITE if is_traced(problem.t_initial) else Range(float(problem.t_initial))


class _TakesNamesAndTags(type(eqx.Module)):  # type: ignore[misc]
    """Equinox flattens the arguments, and JAX cannot sort a dict with keys of both kinds."""

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        def named(value: Any) -> Any:
            is_mixed = isinstance(value, dict) and len({isinstance(k, str) for k in value}) > 1
            return _boundary(value) if is_mixed else value

        return super().__call__(*map(named, arguments), **{k: named(v) for k, v in options.items()})


class Problem(Settings, metaclass=_TakesNamesAndTags):
    """A conservation law with its domain and data.

    The functions take arrays, with `x, y` or `x, y, z` for `x`, and return the conserved variables
    stacked on the first axis; a scalar law may leave that axis out.

    Attributes:
        equation: The conservation law.
        domain: `(a, b)`, one such pair for each of two or three axes, or a `Mesh`.
        initial: A function `initial(x)`, or a state. A float32 state gives a float32 run.
        t_final: The time to solve to.
        boundary: One condition for all sides, or a dict by their names or tags. A box's are
            `"x.low"`, `"x.high"`, `"y.low"` and so on; it also takes a `(low, high)` pair, or one
            pair per axis. The periodic pairs of a `Mesh` are joined unless the dict names them.
        source: A function `source(u, x, t)` that is added to du/dt.
        exact: The solution `exact(x, t)`, for errors and plots.
        t_initial: The time at which `initial` holds.
        mapping: A function from the coordinates of `domain` to those in space, which stretches or
            bends the mesh. All other functions, `nodes`, plots and files see the mapped ones.
        symmetry: `"cylindrical"` or `"spherical"`. In 1D, x is then the radius; in 2D, y is, and x
            is the axis. Integrals and forces are those of the whole body. A boundary at radius 0
            needs no condition, and ignores one.
    """

    equation: Equation
    domain: Any = eqx.field(converter=_domain)
    initial: Any = eqx.field(converter=_initial)
    t_final: Any = eqx.field(
        converter=lambda t: real("t_final", t), metadata={"range": _after_the_start}
    )
    boundary: Any = eqx.field(default=Periodic(), converter=_boundary)
    source: Callable | None = _optional_function("source")
    exact: Callable | None = _optional_function("exact")
    t_initial: Any = real_field("t_initial", default=0.0, repr=False)
    mapping: Callable | None = optional_field(functools.partial(_function, "mapping"))
    symmetry: str | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if not isinstance(self.equation, Equation):
            raise TypeError(
                "equation must be an instance of an Equation, such as dg.Burgers(), "
                f"not {self.equation!r}."
            )
        if not is_traced((self.t_initial, self.t_final)) and self.t_final < self.t_initial:
            raise ValueError(
                f"t_final must be at least t_initial = {self.t_initial:g}, not {self.t_final:g}."
            )
        self.equation.check(self.dimensions)
        if self.symmetry is not None:
            _check_symmetry(self)
        sides, cells, d = conditions_of(self), cells_of(self), self.dimensions
        if cells is not None and sides.joined:
            cells.connectivity(sides.joined)  # refuses a pair that does not match
        for name, side in sides.by_name.items():
            axis = AXES.index(name[0]) if cells is None else 0
            side.check_side(self.equation, axis, d, is_curved(self))

    @property
    def intervals(self) -> tuple[tuple[Any, Any], ...]:
        """The domain as one `(low, high)` pair per axis; for a `Mesh`, the box around it."""
        if isinstance(self.domain, unstructured.Mesh):
            return bounding_box(self.domain)
        return self.domain if isinstance(self.domain[0], tuple) else (self.domain,)

    @property
    def dimensions(self) -> int:
        """The number of space dimensions."""
        return len(self.intervals)


def _check_symmetry(problem: Problem) -> None:
    symmetry, d = one_of("symmetry", problem.symmetry, tuple(ANGLES)), problem.dimensions
    if d + ANGLES[symmetry] > 3:
        raise ValueError(
            f"A {d}D domain has no room for a {symmetry} symmetry. A sphere needs a 1D domain of "
            "radii. A cylinder needs that too, or a 2D one with x along its axis and y the radius."
        )
    problem.equation.check_symmetry(symmetry, d)
    if is_curved(problem):  # its radii are checked once it has nodes
        return
    low = problem.intervals[-1][0]
    if not is_traced(low) and low < 0:
        raise ValueError(negative_radius(low, d))
    radial = tuple(side_names(d)[-2:])
    sides = conditions(problem.boundary, problem.domain, d, True)
    if radial in sides.joined:
        raise ValueError(
            f"{AXES[d - 1]} is the radius, and cannot be periodic. Give its outer end a "
            "condition, such as boundary=dg.Outflow(); the axis ignores that."
        )
    bare = [name for name, side in sides.by_name.items() if isinstance(side, Axis)]
    may_touch = is_traced(low) or low == 0
    if wrong := [name for name in bare if name != radial[0] or not may_touch]:
        raise ValueError(
            f"boundary gives no condition for {wrong[0]!r}. Only a side at radius 0 needs none."
        )


def negative_radius(least: float, dimensions: int) -> str:
    return (
        f"With a symmetry, {AXES[dimensions - 1]} is the radius, but it goes down to {least:g}. "
        "Give only the half of the domain where it is 0 or more."
    )


def cells_of(problem: Problem) -> unstructured.Mesh | None:
    return problem.domain if isinstance(problem.domain, unstructured.Mesh) else None


def is_curved(problem: Problem) -> bool:
    """Whether the elements are anything but the equal bricks of a box."""
    return problem.mapping is not None or cells_of(problem) is not None


def conditions_of(problem: Problem) -> Conditions:
    d, is_round = problem.dimensions, problem.symmetry is not None
    found = conditions(problem.boundary, problem.domain, d, is_round)
    if is_round and not is_curved(problem):
        low = problem.intervals[-1][0]
        if not is_traced(low) and low == 0:  # its data may have no value there
            found.by_name[side_names(d)[-2]] = Axis()
    return found


def nodal_rank(problem: Problem) -> int:
    """The number of axes of one variable of a state."""
    return problem.dimensions + (problem.dimensions if cells_of(problem) is None else 1)
