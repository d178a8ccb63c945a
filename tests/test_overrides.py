"""What a user overrides is used, or refused."""

import re
from collections.abc import Callable

import numpy as np
import pytest
from helpers import Traffic, long, slow, wave

import jaxdg as dg

HOOKS = [
    (Traffic, "viscous_flux", "u, gradient, axis"),
    (dg.Burgers, "viscous_flux", "u, gradient, axis"),
    (Traffic, "max_diffusivity", "u, gradient, axis"),
    (Traffic, "flux", "u, axis"),
    (Traffic, "nonconservative_product", "u, slope, axis"),
    (Traffic, "speed_range", "u, axis"),
    (dg.Euler, "reflect", "u, axis"),
    (dg.Euler, "entropy", "u"),
    (dg.Wall, "outer_state", "equation, inner, axis, x, t"),
    (dg.Capturing, "after_step", "u, step"),
    (dg.L1, "ramp", "s"),
]


@pytest.mark.parametrize("parent, name, arguments", HOOKS)
def test_other_arguments_are_refused_with_the_right_ones(parent, name, arguments):
    def subclass(names):
        return type("Mine", (parent,), {name: eval(f"lambda {', '.join(['self', *names])}: 0")})

    right = arguments.split(", ")
    renamed = [f"my_{entry}" for entry in right]
    for names in (right, renamed, [*right, "more=0"], ["*all"]):
        subclass(names)()
    swapped = [right[::-1]] * (len(right) > 1)
    for names in (right[:-1], renamed[:-1], [*right, "more"], *swapped):
        with pytest.raises(TypeError, match=rf"Mine\.{name} takes .*{re.escape(arguments)}\)"):
            subclass(names)()


@pytest.mark.parametrize(
    "parent, name", [(dg.ShallowWater, "bottom"), (dg.Burgers, "viscosity"), (dg.L1, "damping")]
)
def test_a_second_meaning_for_an_optional_field_is_refused(parent, name):
    for namespace in {"__annotations__": {name: float}, name: 1.0}, {name: lambda self: 1.0}:
        with pytest.raises(TypeError, match=f"declares {name}, which {parent.__name__} has"):
            type("Mine", (parent,), namespace)()


def test_a_subclass_takes_its_own_fields_before_the_optional_ones():
    class Salty(dg.ShallowWater):
        salt: float = 0.0

    class Own(dg.ShallowWater):
        def __init__(self, gravity):
            self.gravity = gravity

    class Scaled(dg.Burgers):
        factor: float

    assert (Scaled(2.0).factor, Scaled(2.0).viscosity) == (2, None)
    water = Salty(1.0, 0.5, manning=0.03).replace(gravity=2.0)
    assert (water.gravity, water.salt, water.manning, water.bottom) == (2, 0.5, 0.03, None)
    assert dg.ShallowWater(1.0, None, 0.03).manning == 0.03 and dg.Burgers(0.1).viscosity == 0.1
    assert Own(1.0).replace(gravity=2.0).gravity == 2


@slow
def test_a_method_of_ones_own_may_call_those_of_jaxdg():
    class Wrapped(dg.Capturing):
        inner: dg.Capturing

        def after_step(self, u, step):
            assert step.mesh.elements == step.courant.shape[1:] == (6,)
            return self.inner.after_step(u, step._replace(dt=step.dt))

        def blending(self, u, equation, mesh, periodic):
            assert periodic == (True,)
            return self.inner.blending(u, equation, mesh, periodic)

    u = np.random.default_rng(0).normal(size=(1, 6, 4))
    problem = dg.Problem(dg.Burgers(), (0, 1), u, 1.0)
    for method in dg.L1(), dg.HennemannGassner():
        own, expected = (
            dg.step(problem, dg.Scheme(3, 6, m), u, 0, 1e-3) for m in (Wrapped(method), method)
        )
        np.testing.assert_allclose(own, expected, atol=1e-13)


def test_a_method_that_takes_any_number_of_arguments_may_be_narrowed():
    class Mine(dg.Euler):
        def from_primitive(self, rho, v, p):
            return super().from_primitive(rho, v, 2 * p)

    assert Mine(2.0).from_primitive(1, 0, 1)[2] == 2


def test_a_viscous_flux_may_be_a_field():
    class Mine(Traffic):
        viscous_flux: Callable

    assert Mine(viscous_flux=lambda u, gradient, axis: gradient[axis]).has_viscous_flux()


GAS, WATER = (lambda x: (2 + wave(x), 0.3, 6.0)), (lambda x: (2 + wave(x), 0.3))


@pytest.mark.parametrize(
    "parent, initial",
    [
        (dg.Burgers, wave),
        pytest.param(dg.Euler, GAS, marks=long),
        pytest.param(dg.ShallowWater, WATER, marks=long),
    ],
)
def test_a_subclass_is_solved_with_its_own_flux(parent, initial):
    class Twice(parent):
        def flux(self, u, axis):
            return 2 * super().flux(u, axis)

    scheme = dg.Scheme(5, 16, None)
    problem = dg.Problem(Twice(), (0, 1), initial, 1.0)
    u = dg.initial_state(problem, scheme)
    expected = 2 * dg.rhs(problem.replace(equation=parent()), scheme, u)
    np.testing.assert_allclose(
        dg.rhs(problem, scheme, u), expected, atol=1e-3 * abs(expected).max()
    )


def test_a_gas_of_a_user_keeps_the_names_that_it_has_for_itself():
    class Hot(dg.Euler):
        temperature: float = 2.0
        velocity: float = 3.0

        def sound_speed(self, rho, p):
            raise AssertionError

    gas = Hot(1.4, 5.0)
    u = gas.from_primitive(1.4, 1.0, 1.0)
    assert gas.temperature == 5 and gas.max_speed(u, 0) == pytest.approx(2)
    assert gas.derived_quantities(u)["mach"] == pytest.approx(1)
