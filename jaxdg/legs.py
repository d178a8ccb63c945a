"""A run in many short legs. Pausing changes no step, and needs no host callback."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .stepping.march import Point
from .support.progress import progress_bar

PAUSES = 100


def in_legs(
    run: Callable, point: Point, targets: Float[np.ndarray, " times"], progress: bool
) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield each pause's time, and the solution's fields with the frames up to then."""
    begin = float(point.t)
    pauses = np.linspace(begin, targets[-1], PAUSES + 1)[1:].astype(targets.dtype)
    frames: list[tuple[np.ndarray, np.ndarray]] = []
    fields: dict[str, Any] = {}
    initial_mass = None
    layout = "{l_bar}{bar}| [{elapsed}<{remaining}]"
    with progress_bar("solve", float(targets[-1]) - begin, progress, bar_format=layout) as bar:
        for time in np.union1d(pauses, targets):
            if not fields or fields["ok"]:
                fields = run(point, time.reshape(1))
                point = fields["_restart"]
                initial_mass = fields["initial_mass"] if initial_mass is None else initial_mass
                bar.update(float(time) - begin - bar.n)
            frame = (np.asarray(fields["us"]), np.asarray(fields["strength"]))
            frames += [frame] * int((targets == time).sum())
            if time in pauses:
                us, strength = map(np.concatenate, zip(*(frames or [frame]), strict=True))
                stacked = {"us": jnp.asarray(us), "strength": jnp.asarray(strength)}
                yield time, fields | stacked | {"initial_mass": initial_mass}
