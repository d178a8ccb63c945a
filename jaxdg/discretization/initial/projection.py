"""The L2 projection of a function of position, within its bounds."""

import functools
import math
from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp

from ...equations.states import State
from ...meshes.basis import composite_gauss
from ...meshes.grid import Grid
from . import blocks
from .blocks import Block, Row, Rule

QUADRATURE = {1: 2**16, 2: 2**12, 3: 2**8}  # points along one axis of the whole mesh, by dimension


def project(function: Callable, grid: Grid, sampled: State, is_tied: bool = False) -> State:
    """Each element's projection, scaled towards its mean until it is within the data's bounds.

    `sampled` holds the function's values at the nodes. Variables that are tied are scaled alike.
    """
    pieces = math.ceil(blocks.points_per_axis(grid, QUADRATURE, 8) / (grid.degree + 1))
    rule = _gauss_rule(grid.degree, pieces)

    def projected(block: Block, u: State) -> State:
        row = block.evaluate(function, grid, rule, len(u))
        return _projected(rule, row, block.jacobian, u, is_tied)

    return blocks.over_elements(projected, grid, sampled, rule)


@functools.cache
def _gauss_rule(degree: int, pieces: int) -> Rule:
    return Rule(degree, *composite_gauss(pieces, degree + 1))


@blocks.numpy_unless_traced
def _projected(
    xp: ModuleType, rule: Rule, row: Row, jacobian: State | None, sampled: State, is_tied: bool
) -> State:
    values, nodes = blocks.unpacked(xp, row, sampled)[0], tuple(range(2, sampled.ndim))
    projector = functools.partial(blocks.along_nodes, xp, blocks.fit(rule, rule.degree))
    # Less one of its values, constant data stay constant to the last bit.
    corner = values[(..., *(slice(1),) * len(nodes))]
    u = projector(values - corner)
    weights = blocks.node_weights(jacobian, u)
    if jacobian is not None:  # it may be 0, so that only the mean is weighed by it
        mass = projector((values - corner) * rule.interpolated(xp, jacobian)) - u * jacobian
        plain = blocks.node_weights(None, u)
        u += (plain * mass).sum(nodes, keepdims=True) / (plain * jacobian).sum(nodes, keepdims=True)
    mean = (weights * u).sum(nodes, keepdims=True)
    spread, mean = u - mean, mean + corner
    theta, bounds = xp.ones_like(mean), []
    for sign in (-1, 1):
        # The nodes count too: smooth data have their extremes at an element's ends.
        top = xp.maximum(*((sign * a).max(nodes, keepdims=True) for a in (values, sampled)))
        room, reach = top - sign * mean, (sign * spread).max(nodes, keepdims=True)
        passes = reach > room + 16 * jnp.finfo(u.dtype).eps * abs(top)
        theta = xp.where(passes & (room < theta * reach), room / xp.where(passes, reach, 1), theta)
        bounds.append(sign * top)
    theta = theta.min(0, keepdims=True) if is_tied else theta
    return blocks.clipped(xp, mean + theta * spread, *bounds)
