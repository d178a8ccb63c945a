"""The experiments of Glaubitz and Gelb. Each takes `progress`, and returns a `Result`."""

from collections.abc import Callable

from .elements import annihilation, mass, sawtooth, sensor
from .flows import advection_table, burgers_figure, burgers_table, system
from .result import Result

EXPERIMENTS: dict[str, Callable[[bool], Result]] = {
    function.__name__.replace("_", "-"): function
    for function in (
        annihilation,
        sensor,
        sawtooth,
        mass,
        burgers_figure,
        burgers_table,
        advection_table,
        system,
    )
}
