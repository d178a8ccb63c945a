"""Which operator a law needs."""

from ..boundaries.over_bottom import OverBottom
from ..boundaries.sides import Sides
from ..boundaries.stratified import Stratified
from ..equations.base import Equation
from ..equations.gas import Gas
from ..equations.shallow_water import ShallowWater
from .gravity import UnderGravity
from .operator import Operator
from .water.operator import OverGround


def kinds_for(law: Equation) -> tuple[type[Operator], type[Sides]]:
    if isinstance(law, ShallowWater) and law.bottom is not None:
        return OverGround, OverBottom
    if isinstance(law, Gas) and law.potential is not None:
        return UnderGravity, Stratified
    return Operator, Sides
