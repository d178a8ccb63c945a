"""The fields of a solution by name: its variables, what the law derives from them, and slopes."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .._internal.checks import unknown
from .._internal.trees import cast
from .._internal.user_code import fresh_jit
from .._internal.xla.host import rearranged
from ..equations.admissible import towards
from ..equations.base import Equation
from ..equations.shallow_water import per_depth
from ..equations.states import AXES, Field, Fields, State, length, momentum_names, quotient
from ..equations.varying import Medium, varying_fields, with_fields
from ..meshes.symmetry import ON_AXIS
from .gradients import gradient

if TYPE_CHECKING:
    from .solution import Solution

Variable = str | int  # a field's name, or a variable's index
Move = Callable[[Any], Any]  # from a stack of nodal values to those at some points

VORTICITIES = tuple(f"vorticity_{axis}" for axis in AXES)
_VELOCITIES = tuple(f"velocity_{axis}" for axis in AXES)
_NEEDS = {
    "mach": "a gas (water has 'froude')",
    "temperature": "a gas",
    "vorticity": "a velocity with at least two components",
    **dict.fromkeys(VORTICITIES, "a velocity with three components"),
}


class Names:
    """Those of a law's fields, by kind. Of two kinds with one name, the first has it."""

    def __init__(self, equation: Equation, variables: Sequence[str], dimensions: int) -> None:
        self.equation, self.variables, self.dimensions = equation, tuple(variables), dimensions
        self.varying = tuple(varying_fields(equation))

    @classmethod
    def of(cls, solution: "Solution") -> "Names":
        return cls(solution.problem.equation, solution.names, solution.problem.dimensions)

    @functools.cached_property
    def derived(self) -> tuple[str, ...]:
        found: list[str] = []

        def derive(u: State) -> None:
            found.extend(
                with_fields(self.equation, [u[0]] * len(self.varying)).derived_quantities(u)
            )

        jax.eval_shape(derive, np.ones((len(self.variables), 1)))
        return tuple(name for name in found if name not in self.variables)

    @functools.cached_property
    def velocity(self) -> tuple[str, ...]:
        """The fields that hold its components; or the momenta, for a law that names no velocity."""
        known, d = {*self.variables, *self.derived}, self.dimensions
        for count in (3, d):
            if known.issuperset(_VELOCITIES[:count]):
                return _VELOCITIES[:count]
        return next(
            (m for m in map(momentum_names, (3, d)) if self.variables[1:][: len(m)] == m), ()
        )

    @functools.cached_property
    def slopes(self) -> tuple[str, ...]:
        curl = {2: ("vorticity",), 3: ("vorticity", *VORTICITIES)}.get(len(self.velocity), ())
        taken = {*self.variables, *self.derived, *self.varying}
        return tuple(name for name in (*curl, "schlieren") if name not in taken)

    def checked(self, variable: Variable | Sequence[Variable]) -> list[str]:
        return [self._checked(v) for v in ([variable] if is_one(variable) else variable)]  # type: ignore[arg-type, union-attr]

    def _checked(self, name: Variable) -> str:
        if isinstance(name, int | np.integer):
            if not -(count := len(self.variables)) <= name < count:
                raise ValueError(f"There is no variable {name}: the state has {count}, from 0.")
            return self.variables[name]
        if name in self.variables:  # the law need not be asked
            return name
        known = dict.fromkeys((*self.variables, *self.derived, *self.varying, *self.slopes))
        if isinstance(name, str) and name in known:
            return name
        if isinstance(name, str) and name in _NEEDS:
            raise ValueError(
                f"{name!r} needs {_NEEDS[name]}, and {self.equation!r} in {self.dimensions}D has "
                f"no such field. Choose from: {', '.join(known)}. A law of your own names its "
                "fields in derived_quantities, and a file has them once dg.load gets its problem."
            )
        raise ValueError(unknown("variable", name, known))


def is_one(variable: object) -> bool:
    return not isinstance(variable, list | tuple | range | np.ndarray)


def values_of(solution: "Solution", names: Sequence[str], move: Move | None = None) -> list[Field]:
    """The final fields with these checked `names`, at the nodes or wherever `move` takes them."""
    kinds, moved = Names.of(solution), move or (lambda nodal: nodal)
    found = dict(zip(kinds.variables, moved(solution.u), strict=True))
    if wanted := set(names) - found.keys():
        if wanted.intersection(kinds.derived):
            found = _derived(solution, move) | found
        for name in wanted.intersection(kinds.varying) - found.keys():
            found[name] = moved(_stacked([solution.fields[name]]))[0]
        if "schlieren" in wanted - found.keys():
            found["schlieren"] = _length(moved(_density_gradient(solution, kinds)))
        if wanted - found.keys():
            found = _vorticities(moved(_curl(solution, kinds.velocity)), kinds.dimensions) | found
    return [found[name] for name in names]


_length = jax.jit(lambda vector: length(list(vector)))


def _stacked(fields: Fields) -> State:
    return rearranged(lambda xp, *arrays: xp.stack(arrays), *fields)


def _derived(solution: "Solution", move: Move | None = None) -> dict[str, Field]:
    equation, u = solution.problem.equation, solution.u
    fields = [_stacked([solution.fields[name]]) for name in varying_fields(equation)]
    medium = cast(Medium.of(equation, fields), u.dtype)
    if move is None:
        return _quantities(medium, u)
    means, floors = _bounds(medium, u, solution.problem.dimensions)
    return _quantities(medium.map(move), move(u), move(means), [move(floor) for floor in floors])


def _positive(law: Equation) -> list[Callable[[State], Field]]:
    vanishing = law.vanishing_quantities()
    return [q for name, q in law.positive_quantities().items() if name not in vanishing]


@fresh_jit
def _bounds(medium: Medium, u: State, dimensions: int) -> tuple[State, list[State]]:
    """Each element's mean, and half of each positive quantity's least value at its nodes."""
    nodes = tuple(range(-dimensions, 0))
    least = [quantity(u).min(nodes, keepdims=True) for quantity in _positive(medium.local)]
    floors = [jnp.broadcast_to(low / 2, u.shape[1:])[None] for low in least]
    return jnp.broadcast_to(u.mean(nodes, keepdims=True), u.shape), floors


@fresh_jit
def _quantities(
    medium: Medium, u: State, means: State | None = None, floors: Sequence[State] = ()
) -> dict[str, Field]:
    """Between its nodes, a polynomial at a strong shock may have no sound speed.

    So at each point, the state goes just so far towards the `means` that it keeps the `floors`.
    """
    for quantity, (floor,) in zip(_positive(medium.local), floors, strict=False):
        assert means is not None
        own, level = quantity(u), quantity(means)
        share = jnp.where(own < floor, quotient(level - floor, level - own), 1)
        (u,) = towards(share[None], [means], [u])
    return medium.local.derived_quantities(u)


def _density_gradient(solution: "Solution", kinds: Names) -> State:
    """Water over a bottom is seen by its surface, and any other law by its first variable."""
    seen = "surface" if "surface" in kinds.derived else kinds.variables[0]
    return gradient(solution._grid, _stacked(values_of(solution, [seen])), blurred=True)[:, 0]


def _curl(solution: "Solution", components: Sequence[str]) -> State:
    """Of a velocity in the plane, the part along z alone."""
    velocity = values_of(solution, components)
    if components[0] not in _VELOCITIES:
        velocity = [per_depth(momentum, solution.u[0]) for momentum in velocity]
    grid, d = solution._grid, solution.problem.dimensions
    slopes = gradient(grid, _stacked(velocity))
    if grid.symmetry is None or len(velocity) == d:
        return _antisymmetric(slopes)
    # The angle follows the radius, and the axis follows that. On it, v / r is dv/dr.
    r, swirl = grid.points()[-1].astype(slopes.dtype), velocity[d]
    is_off = r > ON_AXIS[r.dtype.itemsize] * r.max()
    turning = jnp.where(is_off, swirl / jnp.where(is_off, r, 1), slopes[d - 1, d])
    return _antisymmetric(slopes).at[(d + 1) % 3].add(turning)


@jax.jit
def _antisymmetric(slopes: jax.Array) -> State:
    def slope(component: int, axis: int) -> Field:
        return slopes[axis, component] if axis < len(slopes) else jnp.zeros_like(slopes[0, 0])

    pairs = [(2, 1), (0, 2), (1, 0)] if slopes.shape[1] == 3 else [(1, 0)]
    return jnp.stack([slope(i, j) - slope(j, i) for i, j in pairs])


def _vorticities(curl: State, dimensions: int) -> dict[str, Field]:
    parts = dict(zip(VORTICITIES[-len(curl) :], curl, strict=True))
    return parts | {"vorticity": curl[-1] if dimensions == 2 else _length(curl)}
