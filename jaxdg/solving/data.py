"""What `solve` checks of rain, sources and boundary data."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..meshes.soundness import BLUR
from ..problem import Problem
from ..space.open_sides import OpenSide
from ..stepping.hooks import hooks
from ..stepping.stepper import Stepper
from ..support.checks import FINITE, Range, is_traced, warn
from ..support.data import number_at
from ..support.user_code import fresh_jit

Times = Float[Array, " times"]
SAMPLES = 257  # over the run. A fault between two of them ends the run when it gets there.


def check_data(stepper: Stepper, problem: Problem, variables: int, dtype: Any) -> None:
    if is_traced((stepper, problem.t_initial, problem.t_final, jnp.zeros(()))):
        return
    times: Any = np.linspace(problem.t_initial, problem.t_final, SAMPLES).astype(dtype)
    if has_functions(stepper):
        for (name, allowed), values in _faults(stepper, times).items():
            if is_traced(values):  # the function closes over a traced number
                continue
            for k in np.flatnonzero(np.asarray(values[0]))[:1]:
                raise ValueError(
                    f"{name} must be {allowed}, but is {float(values[1][k]):g} at "
                    f"t = {times[k]:g}. Correct its function, or fill the gap in its data."
                )
    if stepper.mesh.origin is not None:
        _warn_of_blur(stepper, variables, times[SAMPLES // 2])


def has_functions(stepper: Stepper) -> bool:
    sides = [side for pair in stepper.boundaries for side in pair if isinstance(side, OpenSide)]
    data = [entry for side in sides for _, entry, _ in side.numbers()]
    return any(map(callable, [*data, stepper.medium.local.rain_on_water()]))


def fails_soon(stepper: Stepper, t: Float[Array, ""], end: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the data leave their range at `t`, or at any of some times ever further on."""
    times = t + (end - t) * np.append(0.5 ** np.arange(32), 0).astype(t.dtype)
    faults = _sampled_faults(stepper, times)
    return jnp.stack([is_wrong for is_wrong, _ in faults.values()]).any()


def _sampled_faults(stepper: Stepper, times: Times) -> dict[tuple[str, str], tuple[Array, Array]]:
    """By name and range: whether a function is out of range at each time, and such a value."""
    stepper = stepper.measured()

    def at(t: Float[Array, ""]) -> Any:
        found: dict[tuple[str, str], Any] = {}
        for name, allowed, values in _values(stepper, t):
            wrong = ~allowed.holds(values.ravel())
            found[name, str(allowed)] = wrong.any(), values.ravel()[jnp.argmax(wrong)]
        return found

    return lax.map(lambda t: lax.stop_gradient(at(t)), times)


_faults = fresh_jit(_sampled_faults)


def _values(stepper: Stepper, t: Float[Array, ""]) -> Iterator[tuple[str, Range, Array]]:
    if (ground := stepper.ground) is not None and (rain := ground.rain(t)) is not None:
        yield "rain", FINITE, rain
    for axis, pair in enumerate(stepper.boundaries):
        for side, boundary in enumerate(pair):
            for name, data, allowed in boundary.numbers() if isinstance(boundary, OpenSide) else ():
                values = number_at(name, data, stepper.sides.place(t, axis, side).x, t)
                yield (
                    f"{name} on the {('low', 'high')[side]} side of {'xyz'[axis]}",
                    allowed,
                    values,
                )


def _warn_of_blur(stepper: Stepper, variables: int, t: Any) -> None:
    """The functions in the time loop get their coordinates in float32."""
    origin = stepper.mesh.origin
    moved = dataclasses.replace(
        stepper, mesh=stepper.mesh.replace(origin=origin + np.spacing(origin))
    )
    for hook, other in zip(hooks(stepper), hooks(moved), strict=True):
        if not hook.is_timed:
            continue
        u = jnp.ones((variables, *hook.shape), t.dtype)
        a, b = (np.asarray(jax.tree.leaves(h.call(u, u, jnp.asarray(t)))) for h in (hook, other))
        if np.abs(a - b).max() > BLUR * np.abs(a).max():
            warn(
                f"{hook.name} changes with position, which float32 rounds to "
                f"{np.spacing(np.abs(origin).max()):g} this far from the origin. Subtract the "
                "site's coordinates from the domain or the mapping, or use float64."
            )
