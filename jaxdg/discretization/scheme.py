"""How to solve."""

from typing import Any

import equinox as eqx
import jax

from .._internal.checks import POSITIVE, one_of, real_field, whole
from .._internal.trees import Settings, as_pytree
from ..capturing.base import Capturing
from ..capturing.l1.method import L1
from ..equations.fluxes import SYMMETRIC_NAMES, UPWIND_NAMES, FluxFunction
from ..equations.states import Real
from ..meshes.basis import checked_degree
from .refinement import Refinement, as_refinement
from .runge_kutta import METHODS

SAMPLINGS = ("auto", "nodes", "projection")


@jax.tree_util.register_static
class _Name(str):
    """A string that passes through `jax.jit` in a field which may also hold a learned flux."""


def _flux_field(name: str) -> Any:
    def convert(flux: Any) -> Any:
        if flux is None or callable(flux):
            return None if flux is None else as_pytree(flux)
        if name == "volume_flux" and flux in UPWIND_NAMES:
            raise ValueError(
                f"volume_flux must be symmetric, and {flux!r} is not. "
                f"Choose from: {', '.join(SYMMETRIC_NAMES)}."
            )
        return _Name(one_of(name, flux, UPWIND_NAMES + SYMMETRIC_NAMES))

    return eqx.field(default=None, converter=convert, repr=False)


def _elements(elements: object) -> int | tuple[int, ...] | None:
    if elements is None:
        return None
    if isinstance(elements, tuple | list):
        return tuple(whole("elements", count) for count in elements)
    return whole("elements", elements)


class Scheme(Settings):
    """A discretization in space and time.

    Attributes:
        degree: The polynomial degree in each element, at most 128.
        elements: The number of equal elements along every axis, or one number per axis. On a
            `Mesh` it may be left out; a number splits each cell so many times along each axis.
        capturing: `L1()`, `GlaubitzGelb()`, `HennemannGassner()`, your own `Capturing`, or `None`.
        surface_flux: A name, or a function `(equation, left, right, axis)`; by default the
            equation's robust choice.
        volume_flux: The same for the symmetric flux of flux differencing. `"central"` is plain
            collocation.
        integrator: `"ssprk33"`, `"ssprk54"` or `"lsrk54"`.
        dt: A fixed time step.
        cfl: Sets dt = cfl h / ((degree + 1) speed) anew at each step; a source or boundary
            data may shorten that. With neither `dt` nor `cfl`, a stable cfl is chosen, and a step
            that goes wrong is retried. A `dt` or `cfl` past the stable limit gets a warning.
        positivity: Whether the Zhang-Shu limiter guards density, pressure and depth.
        sampling: How a function `initial` becomes a state. `"auto"` takes its values at the nodes,
            and mends the elements whose integral they miss. `"nodes"` mends none, and
            `"projection"` projects every element, within the data's bounds.
        refine: A `Refinement`, or its number of levels. `elements` is then the coarsest mesh.
    """

    degree: int = eqx.field(static=True, converter=checked_degree)
    elements: Any = eqx.field(static=True, default=None, converter=_elements)
    capturing: Capturing | None = eqx.field(default_factory=L1)
    surface_flux: str | FluxFunction | None = _flux_field("surface_flux")
    volume_flux: str | FluxFunction | None = _flux_field("volume_flux")
    integrator: str = eqx.field(static=True, default="ssprk33", repr=False)
    dt: Real | None = real_field("dt", POSITIVE, default=None, repr=False)
    cfl: Real | None = real_field("cfl", POSITIVE, default=None, repr=False)
    positivity: bool = eqx.field(static=True, default=True, converter=bool, repr=False)
    sampling: str = eqx.field(static=True, default="auto", repr=False)
    refine: Refinement | None = eqx.field(default=None, converter=as_refinement, repr=False)

    @property
    def _adapts(self) -> bool:
        return self.refine is not None and self.refine.adapt

    def __check_init__(self) -> None:
        one_of("integrator", self.integrator, METHODS)
        one_of("sampling", self.sampling, SAMPLINGS)
        if self.dt is not None and self.cfl is not None:
            raise ValueError("dt and cfl both set the time step. Give only one of them.")
        if self.capturing is None:
            return
        if not isinstance(self.capturing, Capturing):
            raise TypeError(
                "capturing must be an instance such as dg.L1(), an instance of your own subclass "
                f"of dg.Capturing, or None, not {self.capturing!r}."
            )
        if self.degree < (least := self.capturing.least_degree()):
            raise ValueError(
                f"degree {self.degree} is too low for the sensor of "
                f"{type(self.capturing).__name__}, which needs degree {least} or more. "
                "Raise the degree, or pass capturing=None."
            )
