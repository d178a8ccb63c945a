"""A differentiable discontinuous Galerkin solver with l1 shock capturing."""

from . import problems
from .capturing.annihilation import annihilation_matrix, sensor
from .capturing.base import Capturing, StepInfo, Treated
from .capturing.glaubitz_gelb import GlaubitzGelb
from .capturing.hennemann_gassner import HennemannGassner
from .capturing.l1 import L1
from .capturing.proximal import regularize
from .equations.advection import Advection
from .equations.base import Equation
from .equations.burgers import Burgers
from .equations.chaos_burgers import ChaosBurgers
from .equations.euler import Euler
from .equations.shallow_water import ShallowWater
from .failure import SolverError
from .parts import initial_state, nodes, rhs, step
from .problem import Problem
from .scheme import Scheme
from .solution import Solution
from .solve import solve
from .space.boundaries import Dirichlet, Outflow, Periodic, Wall
