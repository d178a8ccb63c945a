"""Ready problems. Each function returns a `Problem`; rebuilding one compiles nothing anew."""

# ruff: noqa: F401
import inspect
from collections.abc import Callable

from ..problem import Problem
from .bodies import aerofoil, cylinder, forward_step, wedge
from .conical import cone
from .gas import blast_waves, double_mach, quadrants, sedov, sedov_3d, shu_osher, vortex
from .materials import helium_cylinder, material_tube
from .nonconvex import buckley_leverett, kpp
from .plasma import brio_wu, orszag_tang
from .riemann import dam_break, double_rarefaction, lax, leblanc, shock_tube, sod, strong_shock
from .scalar import advection, burgers, chaos_burgers, square_wave
from .terrain import bump, bump_with_jump, thacker, thacker_2d
from .viscous import becker, taylor_green, viscous_burgers

__all__ = sorted(name for name, f in globals().items() if inspect.isfunction(f))

# The problems that need no argument.
CATALOGUE: dict[str, Callable[[], Problem]] = {
    name: globals()[name] for name in __all__ if name != "shock_tube"
}
