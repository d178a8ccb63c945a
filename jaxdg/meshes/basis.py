"""The Gauss-Lobatto basis on [-1, 1], in NumPy float64."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from .._internal.checks import whole

# The set-up grows with the cube of the degree, and the step shrinks with its square.
MOST_DEGREE = 128


def checked_degree(degree: Any) -> int:
    if whole("degree", degree) > MOST_DEGREE:
        raise ValueError(
            f"degree must be at most {MOST_DEGREE}, not {degree}. Use more elements instead."
        )
    return int(degree)


class Basis(NamedTuple):
    nodes: Float[np.ndarray, " nodes"]
    weights: Float[np.ndarray, " nodes"]
    derivative: Float[np.ndarray, "nodes nodes"]
    to_modes: Float[np.ndarray, "nodes nodes"]  # to orthonormal Legendre coefficients


@functools.cache
def lobatto(degree: int) -> Basis:
    top = legendre.Legendre.basis(degree)
    slope, curvature = top.deriv(), top.deriv(2)
    inner = np.sort(slope.roots().real)
    inner -= slope(inner) / curvature(inner)  # polish the eigenvalues with a Newton step
    nodes = np.concatenate([[-1.0], (inner - inner[::-1]) / 2, [1.0]])

    values = top(nodes)
    weights = 1 / values**2
    weights = (weights + weights[::-1]) / weights.sum()
    distance = nodes[:, None] - nodes[None, :] + np.eye(degree + 1)
    derivative = values[:, None] / values[None, :] / distance
    # Impose summation by parts exactly: conservation rests on it.
    weighted = weights[:, None] * derivative
    weighted = (weighted - weighted.T) / 2
    weighted[0, 0], weighted[-1, -1] = -0.5, 0.5
    vandermonde = legendre.legvander(nodes, degree) * np.sqrt(np.arange(degree + 1) + 0.5)
    return Basis(nodes, weights, weighted / weights[:, None], np.linalg.inv(vandermonde))


def lagrange_values(degree: int, points: Any) -> list[Any]:
    """Each Lagrange polynomial at `points`, a NumPy or JAX array in [-1, 1]."""
    nodes = lobatto(degree).nodes.tolist()
    values = []
    for node in nodes:
        factors = [(points - other) * (1 / (node - other)) for other in nodes if other != node]
        values.append(functools.reduce(lambda a, b: a * b, factors))
    return values


def interpolation_matrix(
    degree: int, points: Float[np.ndarray, " points"]
) -> Float[np.ndarray, "points nodes"]:
    return np.stack(lagrange_values(degree, points), axis=1)


@functools.cache
def composite_gauss(pieces: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights of `order`-point Gauss quadrature on each of `pieces` parts of [-1, 1]."""
    points, weights = legendre.leggauss(order)
    centres = -1 + (2 * np.arange(pieces) + 1) / pieces
    return (centres[:, None] + points / pieces).ravel(), np.tile(weights / pieces, pieces)
