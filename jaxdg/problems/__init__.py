"""Ready problems. Each function returns a `Problem`; rebuilding one compiles nothing anew."""

from collections.abc import Callable

from ..problem import Problem
from .blasts import double_mach, sedov, sedov_3d
from .bodies import cylinder, forward_step
from .gas import blast_waves, quadrants, shu_osher, vortex
from .nonconvex import buckley_leverett, kpp
from .ramp import wedge
from .scalar import advection, burgers, chaos_burgers, square_wave
from .terrain import bump, bump_with_jump, thacker, thacker_2d
from .tubes import dam_break, double_rarefaction, lax, leblanc, shock_tube, sod, strong_shock
from .viscous import becker, taylor_green, viscous_burgers
from .wing import aerofoil

__all__ = [
    "advection",
    "aerofoil",
    "becker",
    "blast_waves",
    "buckley_leverett",
    "bump",
    "bump_with_jump",
    "burgers",
    "chaos_burgers",
    "cylinder",
    "dam_break",
    "double_mach",
    "double_rarefaction",
    "forward_step",
    "kpp",
    "lax",
    "leblanc",
    "quadrants",
    "sedov",
    "sedov_3d",
    "shock_tube",
    "shu_osher",
    "sod",
    "square_wave",
    "strong_shock",
    "taylor_green",
    "thacker",
    "thacker_2d",
    "viscous_burgers",
    "vortex",
    "wedge",
]

# The problems that need no argument.
CATALOGUE: dict[str, Callable[[], Problem]] = {
    name: globals()[name] for name in __all__ if name != "shock_tube"
}
