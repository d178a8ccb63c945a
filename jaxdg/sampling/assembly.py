"""From a problem and a scheme to the objects of the time loop."""

import dataclasses
from typing import Any

import numpy as np

from ..capturing.base import Capturing
from ..equations.base import default_fluxes
from ..equations.fluxes import resolve
from ..equations.states import State
from ..meshes.box import Mesh
from ..meshes.layout import Layout
from ..problem import Problem, conditions_of
from ..scheme import Scheme
from ..stepping.control import Controller, FixedStep, ForcedStep, WaveStep
from ..stepping.point import Point
from ..stepping.setup import Setup
from ..stepping.stability import safe_cfl
from ..stepping.stepper import Stepper
from ..support.trees import cast
from .fields import make_medium


def make_setup(problem: Problem, scheme: Scheme, mesh: Mesh, variables: int, dtype: Any) -> Setup:
    surface, volume = default_fluxes(problem.equation, variables)
    setup = Setup(
        medium=make_medium(problem.equation, mesh, scheme.sampling),
        mesh=mesh.near_origin(),
        boundaries=conditions_of(problem).by_name,
        source=problem.source,
        surface_flux=surface if scheme.surface_flux is None else scheme.surface_flux,
        volume_flux=volume if scheme.volume_flux is None else scheme.volume_flux,
        capturing=Capturing() if scheme.capturing is None else scheme.capturing,
        integrator=scheme.integrator,
        positivity=scheme.positivity,
        is_box=mesh.coarse is None,
    )
    for role in ("surface_flux", "volume_flux"):  # this refuses a flux that the equation lacks
        resolve(problem.equation, getattr(setup, role), role)
    return cast(setup, dtype)


def make_controller(problem: Problem, scheme: Scheme, setup: Setup, dtype: Any) -> Controller:
    span = problem.t_initial, problem.t_final
    if scheme.dt is not None:
        return cast(FixedStep(*span, scheme.dt), dtype)
    automatic = scheme.cfl is None
    cfl: Any = safe_cfl(scheme.degree, scheme.integrator) if automatic else scheme.cfl
    return cast((ForcedStep if setup.is_forced else WaveStep)(*span, cfl, automatic), dtype)


def with_start(stepper: Stepper, layout: Layout, problem: Problem, u: State, dtype: Any) -> Stepper:
    """`stepper`, whose boundaries know the initial state `u`."""
    return dataclasses.replace(stepper, start=cast((layout.inner(u), problem.t_initial), dtype))


def with_compensation(point: Point, setup: Setup) -> Point:
    """`point`, ready to keep what float32 would round away from a slow source."""
    is_braked = setup.medium.equation.friction_under_water() is not None
    if point.u.dtype != np.float32 or not (setup.is_forced or is_braked):
        return point._replace(u_error=None)
    zeros: Any = np.zeros(point.u.shape, point.u.dtype)
    return point._replace(u_error=zeros) if point.u_error is None else point
