"""What the linearised flow M x' = b + J x will do, from one factorisation on the host.

A backward Euler step of span s is A = (M / s - J)^-1 M / s. It multiplies a mode that grows at the
rate lambda by 1 / (1 - s lambda). So if s is long, A keeps only the modes that never decay.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .sparse import factorised

DIRECTIONS = 40  # in which growth is sought
KEPT = 0.01  # A pool has kept its content if that changed by at most this share of the way back.


class Forecast(NamedTuple):
    """Its lengths are root mean squares, as shares of the variables' sizes."""

    step: Any
    span: Any  # of that step: shorter than asked for, if a mode grows
    error: Any  # how far the modes that decay have to go
    drift: Any  # how far the others go in the span, unless round-off explains it
    memory: Any  # the most that is left of an even disturbance after the span
    detail: Any  # the same for one that adds up to nothing
    spilt: Any  # the same for the way `back` to the start, less a share of that way


def forecast(*arguments: Any) -> Forecast:
    """`blocks` hold -J. `noise` is each variable's drift in a step that round-off may cause."""
    blocks, sources, masses, right, back, span, noise = map(np.asarray, arguments)
    solve = factorised(blocks, sources, masses / float(span))

    def stepped(x: np.ndarray) -> np.ndarray:
        return solve(np.einsum("cre,ce->re", masses, x) / span)

    def lasting(x: np.ndarray) -> np.ndarray:
        return stepped(stepped(stepped(x)))

    def lengths(x: np.ndarray) -> np.ndarray:
        return np.sqrt((x.reshape(len(noise), -1) ** 2).mean(1))

    signs = (-1.0) ** np.indices(right.shape).sum(0)
    memory, detail = (abs(lasting(x)).max() for x in (abs(signs), signs))
    back = np.linalg.solve(masses.T, back.T[..., None])[..., 0].T
    spilt = abs(lasting(back) * (back != 0)).max() - KEPT * abs(back).max()
    drift = lasting(step := solve(right))
    error = lengths(step - drift).max()
    if (lengths(drift) <= span * noise).all():
        step, drift = step - drift, 0 * drift
    # A longer step would damp a mode that grows, or turn it round.
    z = _growing(stepped, step, np.finfo(right.dtype).eps * span)
    if (share := (z.real / abs(z) ** 2 / 2).min(initial=1)) < 1:
        step = factorised(blocks, sources, masses / (share * span))(right)
    found = step, share * span, error, lengths(drift).max(), memory, detail, spilt
    return Forecast(*(np.asarray(entry, right.dtype) for entry in found))


def _growing(stepped: Callable, x: np.ndarray, round_off: float) -> np.ndarray:
    """s lambda of the growing modes that Arnoldi's method is sure of."""
    basis, h = np.zeros((DIRECTIONS + 1, x.size)), np.zeros((DIRECTIONS + 1, DIRECTIONS))
    if not 0 < (length := np.linalg.norm(x)) < np.inf:
        return np.zeros(0)
    basis[0] = x.ravel() / length
    for k in range(DIRECTIONS):
        v = stepped(basis[k].reshape(x.shape)).ravel()
        for _ in range(2):  # once leaves too much round-off
            h[:, k] += (shares := basis @ v)
            v -= shares @ basis
        h[k + 1, k] = np.linalg.norm(v)
        if not h[k + 1, k] > 1e-12 * abs(h).max():
            break
        basis[k + 1] = v / h[k + 1, k]
    factors, modes = np.linalg.eig(np.nan_to_num(h[: k + 1, : k + 1]))
    # The factors of the modes that decay fill the disc round 1/2 that touches 0 and 1.
    z = 1 - 1 / factors[abs(factors - 0.5) - 0.5 > 1000 * h[k + 1, k] * abs(modes[-1])]
    return z[z.real > round_off + 0.01 * abs(z)]
