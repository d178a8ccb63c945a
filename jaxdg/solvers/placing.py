"""Puts a setup on a flat mesh, as far as a user's code in it allows padding and splitting."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._internal.tracing import mixes_entries
from .._internal.user_code import holds_users_code, revision
from ..meshes.layout import Layout
from .hooks import hooks
from .setup import Setup
from .stepper import Stepper

# Numbers of elements that no array of a user's is likely to have by chance.
TRIAL_COUNTS = (11, 19), (13, 23), (17, 29)


def placed(
    setup: Setup, variables: int, dtype: Any, may_pad: bool = False, devices: int = 1
) -> tuple[Stepper, Layout]:
    """With `may_pad`, similar meshes get one program, unless a user's code could tell."""
    shown, keyed = setup.shows_whole_states, setup
    if not holds_users_code(setup):
        padded = may_pad
    elif not shown:
        trial = _on_trial_mesh(setup) if may_pad else setup
        padded = may_pad and _is_pointwise(trial, variables, dtype)
        keyed = trial if padded else setup
    else:
        padded = False
        if devices > 1 and not setup.captures_by_users_code:
            # Each device calls a pointwise source by itself. For any other they pool the state.
            shown = not _is_pointwise(_on_trial_mesh(setup), variables, dtype)
    layout = setup.mesh.layout(padded, devices)
    setup = dataclasses.replace(setup, revision=_revision(keyed, variables, dtype))
    return Stepper.of(setup, layout, shown), layout


def _revision(setup: Setup, variables: int, dtype: Any) -> str:
    """Changes whenever a user's code in `setup` would compute something else."""

    def responses(setup: Setup) -> list[Any]:
        found = []
        for hook in hooks(setup):
            state = jnp.zeros((variables, *hook.shape), dtype)
            # A hook that the run needs raises again there, where the message is of more use.
            with contextlib.suppress(Exception):
                result = hook.call(state, -state, jnp.zeros((), dtype))
                found += [jnp.asarray(leaf) for leaf in jax.tree.leaves(result)]
        return found

    return revision(responses, setup)


def _on_trial_mesh(setup: Setup) -> Setup:
    """On one box for all meshes, to see what the code does with it."""
    box = setup.mesh
    counts = tuple(pair[pair[0] in box.elements] for pair in TRIAL_COUNTS[: box.dimensions])
    trial = box.replace(elements=counts, positions=None, coarse=None, joined=None)
    if box.positions is not None:
        trial = trial.replace(positions=np.ones((len(counts), *trial.shape), box.positions.dtype))
    medium = setup.medium.map(lambda field: np.ones((1, *trial.shape), field.dtype))
    return dataclasses.replace(setup, mesh=trial, medium=medium)


def _is_pointwise(trial: Setup, variables: int, dtype: Any) -> bool:
    """Whether no hook sums over the elements, say, or holds an array that fits the true ones."""
    t = jax.ShapeDtypeStruct((), dtype)
    for hook in hooks(trial):
        u = jax.ShapeDtypeStruct((variables, *hook.shape), dtype)
        try:
            traced = jax.make_jaxpr(hook.call)(u, u, t)
        except Exception:
            return False
        if mixes_entries(traced, trial.mesh.elements):
            return False
    return True
