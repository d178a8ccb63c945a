"""Names and numbers as people type them."""

import decimal
import re
from collections.abc import Iterable

from jaxtyping import PyTree

from .._internal.parameters import parameters

_THOUSANDS = r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"


def known_name(text: str, known: Iterable[str]) -> str:
    """The one of `known` that `text` spells, but for case, hyphens and underscores; else `text`."""

    def letters(name: str) -> str:
        return re.sub(r"[-_\s]", "", name).lower()

    matches = [name for name in known if letters(name) == letters(text)]
    return matches[0] if len(matches) == 1 else text


def parameter_names(case: PyTree) -> set[str]:
    return {part for parameter in parameters(case) for part in parameter.path}


def parameter_name(text: str, case: PyTree) -> str:
    """The dotted name of a real parameter, in the spelling that `case` has for it."""
    known = parameter_names(case) | {"dt", "cfl"}
    parts = text.strip().replace("__", ".").split(".")
    return ".".join(known_name(part, known).replace("-", "_") for part in parts)


def number(text: str, context: str) -> float:
    try:
        return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        hint = " Write decimals with a point, and thousands with no comma." if "," in text else ""
        raise ValueError(f"{text!r} in {context} must be a number.{hint}") from None


def count(text: str, context: str) -> int:
    """A whole number, also as 1e6 or 1,000."""
    digits = text.replace(",", "") if re.fullmatch(_THOUSANDS, text.strip()) else text
    try:
        value = decimal.Decimal(digits)
    except decimal.InvalidOperation:
        value = decimal.Decimal("nan")
    if not value.is_finite() or value != value.to_integral_value():
        raise ValueError(f"{text!r} in {context} must be a whole number.")
    if value.adjusted() > 30:
        raise ValueError(f"{text!r} in {context} is too large.")
    return int(value)


def comma_separated(text: str) -> list[str]:
    """The counts in a list. None starts with 0, so the comma of 1,000 separates nothing."""
    return re.split(r",(?!0\d\d(?!\d))", text)


def mesh_size(text: str, dimensions: int, flag: str = "--elements") -> int | tuple[int, ...]:
    """N, or NXxNY and so on. In 2D and 3D, a comma also separates the axes."""
    parts = re.split(r"[xX*\N{MULTIPLICATION SIGN}]", text)
    if len(parts) == 1 and (dimensions > 1 or not re.fullmatch(_THOUSANDS, text)):
        parts = comma_separated(text)
    counts = tuple(count(part, flag) for part in parts)
    return counts[0] if len(counts) == 1 else counts
