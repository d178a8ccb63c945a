"""The largest stable time step of each degree and integrator."""

import functools

import numpy as np

from ..meshes.basis import lobatto
from ..meshes.stencils import stencils
from .runge_kutta import METHODS
from .viscous import jump_penalty

# The default step's share of the linear limit; the rest is a margin for shocks.
SAFETY = 0.95


@functools.cache
def largest_stable_cfl(degree: int, integrator: str) -> float:
    """The limit of cfl = dt (degree + 1) speed / h for linear advection, by Fourier analysis.

    It covers upwind and central fluxes, and Lax-Friedrichs damping of a wave that stands still.
    """
    volume = -stencils(degree).weak
    return _largest_cfl(volume, np.zeros_like(volume), integrator)


@functools.cache
def subcells_as_wave(degree: int, integrator: str) -> float:
    """By what share a wave limits the step more, if the element is all finite volumes."""
    pairs = stencils(degree).neighbours
    transport = -pairs.spread @ (pairs.left + pairs.right) / 2
    damping = pairs.spread @ (pairs.right - pairs.left) / 2
    limit = _largest_cfl(transport, damping, integrator)
    return max(largest_stable_cfl(degree, integrator) / limit - 1, 0.0)


def _largest_cfl(inner_transport: np.ndarray, inner_damping: np.ndarray, integrator: str) -> float:
    degree = len(inner_transport) - 1
    weights, ends = lobatto(degree).weights, np.eye(degree + 1)[[0, -1]]
    spectra = []
    for phase in np.exp(1j * np.linspace(0, np.pi, 17)):
        lift = (ends[1] - ends[0] / phase) / weights
        mean, jump = (ends[1] + phase * ends[0]) / 2, phase * ends[0] - ends[1]
        transport = inner_transport - np.outer(lift, mean)
        damping = inner_damping + np.outer(lift, jump / 2)
        spectra += [np.linalg.eigvals(m) for m in (transport, transport + damping, damping)]
    return _stable_up_to(np.concatenate(spectra) * 2 / (degree + 1), integrator, 4)


@functools.cache
def largest_stable_decay(integrator: str) -> float:
    """The limit of dt k for u' = -k u."""
    return _stable_up_to(np.array([-1.0]), integrator, 8)


@functools.cache
def diffusion_as_wave(degree: int, integrator: str) -> float:
    """The speed / h that limits the step as much as a diffusivity / h^2 of 1 does."""
    share = _fastest_diffusion(degree) / largest_stable_decay(integrator)
    return share * largest_stable_cfl(degree, integrator) / (degree + 1)


def _fastest_diffusion(degree: int) -> float:
    """The viscous terms' largest decay rate, for a diffusivity and an h of 1.

    It is that of a single element between two `Dirichlet` sides, with the whole penalty on jumps.
    """
    _, weights, derivative, _ = lobatto(degree)
    low, high = (np.diag(end / weights) for end in np.eye(degree + 1)[[0, -1]])
    gradient = 2 * (derivative + low - high)
    penalty = 4 * jump_penalty(degree) * (low + high)
    return float(np.abs(np.linalg.eigvals(2 * derivative @ gradient - penalty)).max())


def _stable_up_to(rates: np.ndarray, integrator: str, longest: float) -> float:
    candidates = np.geomspace(1e-3, longest, 1000)
    z = candidates[:, None] * rates[None]
    change = register = np.zeros_like(z)
    for stage in METHODS[integrator]:
        change, register = stage.apply(change, z * (1 + change), register)
    unstable = np.abs(1 + change).max(axis=1) > 1 + 1e-9
    return float(candidates[np.argmax(unstable) - 1])


def safe_cfl(degree: int, integrator: str) -> float:
    return SAFETY * largest_stable_cfl(degree, integrator)
