"""The constant matrices of the problem min 1/2 |v - u|_M^2 + sum_m |lambda_m L_m v|_1."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..meshes.basis import lobatto
from .annihilation import annihilation_matrix

NORMS = ("mass", "euclidean")


class Penalty(NamedTuple):
    """The penalty as sum_i b_i |(R v)_i| with b = mix @ lambda; then v = u - lift @ z."""

    rows: Float[np.ndarray, "rows nodes"]  # R
    mix: Float[np.ndarray, "rows orders*midpoints"]
    lift: Float[np.ndarray, "nodes rows"]  # M^-1 R^T
    gram: Float[np.ndarray, "rows rows"]  # R M^-1 R^T, with a unit diagonal
    rho: float  # ADMM's fixed penalty
    smoother: Float[np.ndarray, "rows rows"]  # the exact v-update, as seen through R


@functools.cache
def penalty(degree: int, orders: tuple[int, ...], norm: str) -> Penalty:
    mass = lobatto(degree).weights if norm == "mass" else np.ones(degree + 1)
    # Rows of one order that share a stencil are parallel, and count as one.
    merged: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
    count = degree * len(orders)
    for k, order in enumerate(orders):
        for i, row in enumerate(annihilation_matrix(degree, order), start=k * degree):
            length = np.sqrt(np.sum(row**2 / mass))
            stencil = (order, int(np.flatnonzero(row)[0]))
            merged.setdefault(stencil, (row / length, np.zeros(count)))[1][i] += length
    rows, mix = (np.stack(part) for part in zip(*merged.values(), strict=True))
    lift = rows.T / mass[:, None]
    gram = rows @ lift
    spectrum = np.linalg.eigvalsh(gram)[-(degree + 1 - min(orders)) :]
    rho = float((spectrum[0] * spectrum[-1]) ** -0.5)
    smoother = np.linalg.solve(np.eye(len(rows)) + rho * gram, rho * gram)
    return Penalty(rows, mix, lift, gram, rho, smoother)
