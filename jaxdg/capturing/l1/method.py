"""The l1 method: sense, weigh, minimise, and keep a scalar's bounds. See docs/method.md."""

import dataclasses
import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._internal.checks import (
    BELOW_ONE,
    NON_NEGATIVE,
    POSITIVE,
    Range,
    one_of,
    real_field,
    whole,
    whole_field,
)
from ..._internal.user_code import overrides
from ..._internal.xla.kernels import kernel, stored
from ..._internal.xla.schedule import sum_over_flagged
from ...equations.states import Parts, Real, each, join, parts
from ...meshes.lines import low_and_high, with_axis_last
from ..annihilation import SENSOR_ORDER, linear_ramp
from ..base import Capturing, Count, Step, Treatment
from ..penalty import NORMS
from .bounds import excess
from .centre import centred
from .energy import joint_change, line_change
from .group_admm import ITERATIONS, group_change, line_penalty
from .norm import Elements, Numbers, PerElement, PerLine, in_own_norm
from .peclet import unresolved_share
from .sensing import Reading, look_beside, read
from .strength import Lines, strengths


def _orders(orders: object) -> tuple[int, ...]:
    return tuple(
        whole("orders", m) for m in (orders if isinstance(orders, tuple | list) else [orders])
    )


def _keyword(name: str, allowed: Range, default: float) -> Real:
    return real_field(name, allowed, default=default, kw_only=True, repr=False)


class L1(Capturing):
    """After each step, solves one l1 problem for all variables on every flagged grid line.

    It keeps each element's mass, never adds energy, leaves other elements bit for bit alone, and
    does not depend on units. A scalar law without a source also keeps its bounds. A subclass may
    override `ramp` and `strength_factors`. docs/method.md has the formulas.

    Attributes:
        lambda_max: The overall strength, without units; 0 switches the method off.
        kappa: The sensor value above which an element is flagged, in [0, 1).
        weights: One factor for each of `orders`.
        orders: The orders of the annihilation matrices in the penalty. Order 1 includes the jumps
            to the neighbours.
        local: Adds strength in the higher orders, in proportion to the jump at each midpoint.
        compression: Adds viscosity where characteristics run together, as in a shock.
        floor: The sensor overlooks variations below about this share of the state's size.
        norm: `"mass"`, or `"euclidean"`, which weighs all nodes alike and lacks the energy bound.
        max_iterations: A cap on ADMM's 12 iterations. `Solution.capped` counts the lines that it
            cut short.
        by_speed: The strength against a contact's overshoots, per unit of its speed.
        by_contrast: Viscosity between nodes of very unlike density.
        slow_shock: A shock counts as slow once its compression is this many times its speed.
        by_ringing: The strength against ripples.
        ripple: Ripples below this share of the state's size are hardly damped.
        face_jumps: The weight of the jumps across the faces in the sensor.
        contrast_weight: The weight of unlike densities, and of strong shocks, in the sensor.
        contact_weight: The weight of contacts in the sensor.
        trend: The weight of the neighbours' slopes, which tell a wave from a front.
        damping: One step moves a node by at most about the jumps around it, over this.
    """

    # docs/tuning.md says what each default balances.
    lambda_max: Real = real_field("lambda_max", NON_NEGATIVE, default=0.31)
    kappa: Real = real_field("kappa", BELOW_ONE, default=0.25)
    weights: tuple[Real, ...] = real_field("weights", NON_NEGATIVE, default=(1.0, 0.25), repr=False)
    orders: tuple[int, ...] = eqx.field(static=True, default=(1, 3), converter=_orders, repr=False)
    local: Real = real_field("local", NON_NEGATIVE, default=0.6, repr=False)
    compression: Real = real_field("compression", NON_NEGATIVE, default=1.5, repr=False)
    floor: Real = real_field("floor", NON_NEGATIVE, default=1e-3, repr=False)
    norm: str = eqx.field(static=True, default="mass", repr=False)
    max_iterations: int = whole_field("max_iterations", 1000)
    by_speed: Real = _keyword("by_speed", NON_NEGATIVE, 0.75)
    by_contrast: Real = _keyword("by_contrast", NON_NEGATIVE, 16.0)
    slow_shock: Real = _keyword("slow_shock", NON_NEGATIVE, 2.0)
    by_ringing: Real = _keyword("by_ringing", NON_NEGATIVE, 0.6)
    ripple: Real = _keyword("ripple", NON_NEGATIVE, 0.15)
    face_jumps: Real = _keyword("face_jumps", NON_NEGATIVE, 1.4)
    contrast_weight: Real = _keyword("contrast_weight", NON_NEGATIVE, 1.0)
    trend: Real = _keyword("trend", NON_NEGATIVE, 2.7)
    contact_weight: Real = _keyword("contact_weight", POSITIVE, 4.0)
    damping: Real = _keyword("damping", NON_NEGATIVE, 3.3)

    def __check_init__(self) -> None:
        one_of("norm", self.norm, NORMS)
        if not self.orders or len(self.weights) != len(self.orders):
            raise ValueError(
                f"weights has {len(self.weights)} entries, but orders is {self.orders}. "
                "Give at least one order, and one weight for each."
            )

    def least_degree(self) -> int:
        return max(SENSOR_ORDER, *self.orders)

    def ramp(self, s: Float[Array, "..."]) -> Float[Array, "..."]:
        """The share of `lambda_max` for each sensor value; where it is 0, nothing is flagged."""
        return linear_ramp(s, self.kappa)

    def strength_factors(self, shape: Float[Array, " 7"]) -> Float[Array, "*terms"]:
        """One factor on a flagged grid line's strengths, or five: one for each of their terms.

        `shape` holds seven ratios from 0 to 1; see docs/extending.md. Negative factors count as 0.
        """
        return jnp.ones((), shape.dtype)

    def _treat(self, state: Parts, step: Step) -> Treatment:
        mesh = step.mesh
        elements, mean, density = in_own_norm(state, step)
        besides = look_beside(state, mean, step)
        sensor, readings = read(elements, density, besides, step, _numbers(self))
        lines = []
        for axis, (beside, reading) in enumerate(zip(besides, readings, strict=True)):
            direction = mesh.metrics.in_elements[axis]
            ramp = self._on_lines(
                sensor, reading, elements._replace(direction=direction), step, axis
            )
            lines.append((direction, beside.neighbours, reading, ramp))
        is_flagged = [ramp > 0 for *_, ramp in lines]
        change, strength = sum_over_flagged(
            functools.partial(self._minimise, step),
            jnp.stack([flags.any((0, *mesh.node_axes)) for flags in is_flagged]),
            (elements, mesh.metrics.weight),
            lines,
        )
        if mesh.dimensions > 2:
            change = joint_change(elements, change, mesh)
        result, strength = join(each(jnp.subtract, state, change)), strength.max(0)
        capped: Count = 0
        if self.max_iterations < ITERATIONS:
            capped = functools.reduce(jnp.add, [a.sum(dtype=jnp.int32) for a in is_flagged])
        if len(result) == 1 and step.is_bounded:
            # A node out of bounds flags its element as a jump would.
            acts = self.lambda_max * self.ramp(jnp.ones((1,) * result.ndim, result.dtype)) > 0
            cut = jnp.where(acts, excess(result, step), 0)
            result -= cut
            strength += mesh.element_maximum([jnp.abs(elements.frame.into([cut])[0])])
        return parts(result), strength, capped

    @stored
    def _on_lines(
        self, sensor: PerElement, reading: Reading, elements: Elements, step: Step, axis: int
    ) -> PerLine:
        """The ramp of each grid line along `axis`."""
        sensor = jnp.broadcast_to(sensor, reading.courant.shape)
        ramp = self.ramp(sensor if reading.fold is None else sensor + reading.fold)
        if step.medium.equation.has_viscous_flux():
            ramp *= unresolved_share(elements, step, axis)
        return step.mesh.real(ramp)

    def _minimise(
        self, step: Step, axes: Int[Array, " elements"], shared: tuple, along: list[tuple]
    ) -> tuple[Parts, Float[Array, "axes elements"]]:
        """What to take from the state along each element's axis, and the largest lambda there.

        Each element is turned so that this axis comes last. All axes then share one program.
        """
        d = step.mesh.dimensions
        axis = d - 1

        @stored
        def prepared() -> tuple[Lines, Parts]:
            (elements, weight), (direction, ends, reading, ramp) = (
                with_axis_last(axes, choices) for choices in ([shared] * d, along)
            )
            neighbours = list(map(elements.frame.into, low_and_high(ends, axis)))
            elements = elements._replace(direction=direction)
            fluxes = elements.fluxes(step.medium, axis)
            return Lines(elements, neighbours, reading, ramp, weight), fluxes

        lines, fluxes = prepared()
        (_, y, frame, *_), neighbours = lines.elements, lines.neighbours
        factors = self.strength_factors if overrides(self, "strength_factors") else None
        lambdas, compression = strengths(
            _numbers(self), self.orders, factors, lines, fluxes, step, axis
        )
        matrices = line_penalty(step.mesh.degree, self.orders, self.norm)
        iterations = min(ITERATIONS, self.max_iterations)
        change = group_change(matrices, iterations, axis, y, neighbours, lambdas)
        change = centred(frame, y, change, compression, lines.reading.courant, axis)
        change = line_change(y, change, matrices.mass, lines.weight, axis)
        change = kernel(type(frame).back)(frame, change)
        strongest = step.mesh.element_maximum(lambdas)
        by_axis = jnp.stack([jnp.where(axes == k, strongest, 0) for k in range(d)])
        return with_axis_last(axes, [change] * d), by_axis


def _numbers(method: L1) -> Numbers:
    """Without a subclass's own fields."""
    return {
        f.name: getattr(method, f.name) for f in dataclasses.fields(L1) if "range" in f.metadata
    }
