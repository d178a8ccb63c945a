"""Riemann problems in one dimension."""

from collections.abc import Sequence
from typing import Any

from ..boundaries.base import Outflow
from ..equations.euler import Euler
from ..equations.shallow_water import ShallowWater
from ..problem import Problem
from .riemann import Gas, GasRiemann, Water, WaterRiemann


def shock_tube(
    left: Sequence[Any],
    right: Sequence[Any],
    t_final: Any,
    *,
    domain: tuple[Any, Any] = (0, 1),
    position: Any = 0.5,
    gamma: Any = 1.4,
) -> Problem:
    """Any two gases `(rho, v, p)` that meet at `position`, with the exact solution."""
    if len(left) != 3 or len(right) != 3:
        raise ValueError("left and right must each be (density, velocity, pressure).")
    flow = GasRiemann(Gas(*left), Gas(*right), position, Euler(gamma))
    return Problem(flow.equation, domain, flow, t_final, Outflow(), exact=flow)


def sod(gamma: Any = 1.4, t_final: Any = 0.2) -> Problem:
    """Sod's shock tube: a rarefaction, a contact and a shock."""
    return shock_tube((1, 0, 1), (0.125, 0, 0.1), t_final, gamma=gamma)


def lax(gamma: Any = 1.4, t_final: Any = 1.3) -> Problem:
    """Lax's shock tube, with a strong contact."""
    left, right = (0.445, 0.698, 3.528), (0.5, 0, 0.571)
    return shock_tube(left, right, t_final, domain=(-5, 5), position=0, gamma=gamma)


def double_rarefaction(gamma: Any = 1.4, t_final: Any = 0.15) -> Problem:
    """Einfeldt's 123 problem: two rarefactions leave a near vacuum."""
    return shock_tube((1, -2, 0.4), (1, 2, 0.4), t_final, gamma=gamma)


def strong_shock(gamma: Any = 1.4, t_final: Any = 0.012) -> Problem:
    """Toro's third test: a pressure ratio of 100,000."""
    return shock_tube((1, 0, 1000), (1, 0, 0.01), t_final, gamma=gamma)


def leblanc(gamma: Any = 5 / 3, t_final: Any = 6.0) -> Problem:
    """LeBlanc's shock tube: ratios of 1,000 in density and 1e9 in pressure."""
    left, right = (1, 0, 0.2 / 3), (1e-3, 0, 2e-10 / 3)
    return shock_tube(left, right, t_final, domain=(0, 9), position=3, gamma=gamma)


def dam_break(depths: Sequence[Any] = (3, 1), gravity: Any = 1.0, t_final: Any = 2.0) -> Problem:
    """Shallow water at rest with two depths: a rarefaction and a bore."""
    flow = WaterRiemann(Water(depths[0], 0), Water(depths[1], 0), 0, ShallowWater(gravity))
    return Problem(flow.equation, (-5, 5), flow, t_final, Outflow(), exact=flow)
