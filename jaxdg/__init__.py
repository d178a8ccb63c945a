"""A differentiable discontinuous Galerkin solver with l1 shock capturing."""

import importlib
from typing import TYPE_CHECKING, Any

from . import problems
from ._internal.version import __version__ as __version__
from ._internal.xla.schedule import schedule
from .boundaries.base import Boundary, Dirichlet, NoSlip, Outflow, Periodic, Wall
from .boundaries.open_sides import BackPressure, Discharge, Level, Reservoir
from .capturing.annihilation import annihilation_matrix, sensor
from .capturing.base import Capturing, StepInfo, Treated
from .capturing.glaubitz_gelb import GlaubitzGelb
from .capturing.hennemann_gassner import HennemannGassner
from .capturing.l1.method import L1
from .capturing.proximal import regularize
from .discretization.initial.state import initial_state, nodes
from .discretization.refinement import Refinement
from .discretization.scheme import Scheme
from .equations.advection import Advection
from .equations.base import Equation
from .equations.burgers import Burgers
from .equations.chaos_burgers import ChaosBurgers
from .equations.euler import Euler
from .equations.mhd import MHD
from .equations.mixture import Mixture
from .equations.navier_stokes import NavierStokes
from .equations.shallow_water import ShallowWater
from .equations.varying import Varying
from .meshes.formats.read import read_mesh
from .meshes.unstructured import Mesh
from .problem import Problem
from .results.failure import SolverError
from .results.solution import Solution
from .solvers.cores import use_all_cores
from .solvers.one_step import rhs, step
from .solvers.reference import reference
from .solvers.solve import solve
from .solvers.steady.steady import steady

if TYPE_CHECKING:
    from .io.solutions import load
    from .studies.convergence import convergence
    from .studies.gradient_check import check_gradient
    from .studies.sweeps.sweep import sweep
    from .studies.tuning.tune import tune

__all__ = [
    "L1",
    "MHD",
    "Advection",
    "BackPressure",
    "Boundary",
    "Burgers",
    "Capturing",
    "ChaosBurgers",
    "Dirichlet",
    "Discharge",
    "Equation",
    "Euler",
    "GlaubitzGelb",
    "HennemannGassner",
    "Level",
    "Mesh",
    "Mixture",
    "NavierStokes",
    "NoSlip",
    "Outflow",
    "Periodic",
    "Problem",
    "Refinement",
    "Reservoir",
    "Scheme",
    "ShallowWater",
    "Solution",
    "SolverError",
    "StepInfo",
    "Treated",
    "Varying",
    "Wall",
    "annihilation_matrix",
    "check_gradient",
    "convergence",
    "initial_state",
    "load",
    "nodes",
    "problems",
    "read_mesh",
    "reference",
    "regularize",
    "rhs",
    "schedule",
    "sensor",
    "solve",
    "steady",
    "step",
    "sweep",
    "tune",
    "use_all_cores",
]

# These bring in xarray or Optax, which a plain solve should not wait for.
_ON_FIRST_USE = {
    "check_gradient": ".studies.gradient_check",
    "convergence": ".studies.convergence",
    "load": ".io.solutions",
    "sweep": ".studies.sweeps.sweep",
    "tune": ".studies.tuning.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'jaxdg' has no attribute {name!r}")
    return getattr(importlib.import_module(_ON_FIRST_USE[name], __name__), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
