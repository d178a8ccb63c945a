"""Clocks for a machine that is not quiet."""

import math
import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax

Key = TypeVar("Key", bound=Hashable)
Row = tuple[str, float, str]  # a measure, its figure, and what that was computed from


class Timed(NamedTuple):
    """What a call returns if it times itself, to leave its set-up out."""

    result: Any
    seconds: float


def result(call: Callable[[], Any]) -> Any:
    value = call()
    return value.result if isinstance(value, Timed) else value


def seconds(call: Callable[[], Any]) -> float:
    started = time.perf_counter()
    value = jax.block_until_ready(call())
    return value.seconds if isinstance(value, Timed) else time.perf_counter() - started


def best_times(calls: Mapping[Key, Callable[[], Any]], budget: float = 5.0) -> dict[Key, float]:
    """The least time of each call. They take turns, so that a slow spell hits all alike."""
    best = dict.fromkeys(calls, math.inf)
    rounds, started = 0, time.perf_counter()
    while rounds < 2 or time.perf_counter() - started < budget:
        for key, call in calls.items():
            best[key] = min(best[key], seconds(call))
        rounds += 1
    return best


def ratio(label: str, top: float, bottom: float, unit: str = "s") -> Row:
    return label, top / bottom, f"{_figure(top)} {unit} / {_figure(bottom)} {unit}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def time_ratio(
    label: str, top: Callable[[], Any], bottom: Callable[[], Any], budget: float = 5.0
) -> Row:
    return ratio(label, *best_times({"top": top, "bottom": bottom}, budget).values())


def compiled(function: Callable, *arguments: Any) -> Callable[[], Any]:
    """`function(*arguments)`, ready to be timed with its compile time apart."""
    arguments = jax.device_put(arguments)
    program = jax.jit(function).lower(*arguments).compile()
    return lambda: program(*arguments)
