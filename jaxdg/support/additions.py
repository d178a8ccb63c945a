"""Fields that a released class gains, without harm to the subclasses that users have written."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx

from .checks import FINITE, Range

Class = TypeVar("Class", bound=type)


def added_field(convert: Callable, allowed: Range = FINITE) -> Any:
    """An optional field. As a keyword, it leaves the positions of a subclass's own fields alone."""
    return eqx.field(
        default=None,
        kw_only=True,
        repr=False,
        converter=lambda value: None if value is None else convert(value),
        metadata={"range": allowed, "added": True},
    )


def fields_in_use(owner: Any) -> list[dataclasses.Field]:
    """All fields but the added ones that are `None`."""
    return [
        field
        for field in dataclasses.fields(owner)
        if not (field.metadata.get("added") and getattr(owner, field.name) is None)
    ]


def added_value(owner: Any, name: str) -> Any:
    """The field's value; `None` if a subclass has taken the name for something of its own."""
    parents = type(owner).__mro__
    nearest = next(k for k in parents if name in vars(k) or name in inspect.get_annotations(k))
    return getattr(owner, name) if nearest.__module__.startswith("jaxdg.") else None


def also_by_position(cls: Class) -> Class:
    """Lets the class itself take its added fields by position too."""
    original = cls.__init__  # type: ignore[misc]
    keywords = inspect.signature(original)
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = keywords.replace(
        parameters=[parameter.replace(kind=kind) for parameter in keywords.parameters.values()]
    )

    @functools.wraps(original)
    def init(*arguments: Any, **options: Any) -> None:
        original(**signature.bind(*arguments, **options).arguments)

    init.__signature__ = signature  # type: ignore[attr-defined]
    cls.__init__ = init  # type: ignore[misc]
    return cls
