"""From a problem and a scheme to the objects of the time loop."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._internal.origin import FAR
from .._internal.trees import cast
from .._internal.user_code import holds_users_code
from ..capturing.base import Capturing
from ..discretization.fields import make_medium
from ..discretization.scheme import Scheme
from ..discretization.stability import safe_cfl
from ..equations.base import default_fluxes
from ..equations.fluxes import resolve
from ..equations.states import State
from ..meshes.box import Mesh
from ..meshes.layout import Layout
from ..meshes.soundness import BLUR
from ..problem import Problem, conditions_of
from ..results.point import Point
from .control import Controller, FixedStep, ForcedStep, WaveStep
from .setup import Setup
from .stepper import Stepper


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
    if setup.mesh.origin is not None:
        _refuse_rounded_places(setup, mesh)
    return cast(setup, dtype)


def _refuse_rounded_places(setup: Setup, mesh: Mesh) -> None:
    """The time loop takes the numbers in a module in float32. Some may be map coordinates."""
    x = np.asarray(mesh.domain if mesh.positions is None else mesh.positions, float)
    spacing = np.ptp(x.reshape(len(x), -1), axis=1).min() / np.prod(mesh.shape) ** (1 / len(x))
    rain = setup.medium.equation.rain_on_water()
    sides = [("boundary", side) for side in setup.boundaries.values()]
    for name, owner in [("source", setup.source), ("rain", rain), *sides]:
        for leaf in jax.tree.leaves(owner) if holds_users_code(owner) else ():
            if not isinstance(leaf, float | np.ndarray) or np.result_type(leaf) != np.float64:
                continue
            values, origin = np.ravel(leaf), setup.mesh.origin[:, None]
            places = values[(abs(values - origin) < abs(origin) / FAR).any(0)]
            for place in places[abs(places - places.astype(np.float32)) > BLUR * spacing]:
                raise ValueError(
                    f"The {name} holds the coordinate {place}, which float32 rounds to "
                    f"{float(np.float32(place))}. Let a plain function close over it, subtract "
                    "the site's coordinates, or use float64."
                )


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
