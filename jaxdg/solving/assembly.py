"""From a problem and a scheme to the objects of the time loop."""

import dataclasses
from typing import Any

import numpy as np

from ..capturing.base import Capturing
from ..meshes.box import Mesh
from ..problem import Problem
from ..sampling.fields import make_medium
from ..scheme import Scheme
from ..space.boundaries import per_axis
from ..stepping.control import Controller, FixedStep, ForcedStep, WaveStep
from ..stepping.hooks import revision_of
from ..stepping.point import Point
from ..stepping.stability import safe_cfl
from ..stepping.stepper import Stepper
from ..support.trees import cast


def make_stepper(
    problem: Problem, scheme: Scheme, mesh: Mesh, variables: int, dtype: Any
) -> Stepper:
    boundaries = per_axis(problem.boundary, problem.dimensions)
    surface, volume = problem.equation.default_fluxes(variables)
    stepper = Stepper(
        medium=make_medium(problem.equation, mesh, scheme.sampling),
        mesh=mesh.near_origin(),
        boundaries=boundaries,
        source=problem.source,
        surface_flux=surface if scheme.surface_flux is None else scheme.surface_flux,
        volume_flux=volume if scheme.volume_flux is None else scheme.volume_flux,
        capturing=Capturing() if scheme.capturing is None else scheme.capturing,
        integrator=scheme.integrator,
        positivity=scheme.positivity,
    )
    # These refuse a flux that the equation lacks.
    stepper.operator().on_surface(problem.equation, 0)
    stepper.operator().in_volume(problem.equation)
    stepper = cast(stepper, dtype)
    return dataclasses.replace(stepper, revision=revision_of(stepper, variables, dtype))


def make_controller(problem: Problem, scheme: Scheme, stepper: Stepper, dtype: Any) -> Controller:
    span = problem.t_initial, problem.t_final
    if scheme.dt is not None:
        return cast(FixedStep(*span, scheme.dt), dtype)
    automatic = scheme.cfl is None
    cfl: Any = safe_cfl(scheme.degree, scheme.integrator) if automatic else scheme.cfl
    return cast((ForcedStep if stepper.is_forced else WaveStep)(*span, cfl, automatic), dtype)


def with_compensation(point: Point, stepper: Stepper) -> Point:
    """`point`, ready to keep what float32 would round away from a slow source."""
    if point.u.dtype != np.float32 or not (stepper.is_forced or stepper.ground):
        return point._replace(u_error=None)
    zeros: Any = np.zeros(point.u.shape, point.u.dtype)
    return point._replace(u_error=zeros) if point.u_error is None else point
