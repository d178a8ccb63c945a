"""Fields that a released class gains, without harm to the subclasses that users have written."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable
from dataclasses import MISSING
from typing import Any, TypeVar

import equinox as eqx

from .checks import FINITE, Range, real

Class = TypeVar("Class", bound=type)


def added_field(
    convert: Callable, allowed: Range = FINITE, default: Any = None, static: bool = False
) -> Any:
    """An optional field. As a keyword, it leaves the positions of a subclass's own fields alone."""
    return eqx.field(
        default=default,
        kw_only=True,
        static=static,
        repr=False,
        converter=lambda value: None if value is None else convert(value),
        metadata={"range": allowed, "added": True},
    )


def added_number(name: str, allowed: Range, default: float) -> Any:
    return added_field(functools.partial(real, name, allowed=allowed), allowed, default)


def added_defaults(cls: type) -> dict[str, Any]:
    return {f.name: f.default for f in dataclasses.fields(cls) if f.metadata.get("added")}


def added_numbers(owner: Any, cls: type) -> dict[str, Any]:
    """The added fields of `cls`. One that is `None`, or a subclass's own, has its default."""
    return {
        name: default if (value := added_value(owner, name)) is None else value
        for name, default in added_defaults(cls).items()
    }


def fields_in_use(owner: Any) -> list[dataclasses.Field]:
    """All fields but the added ones that are `None`."""
    return [
        field
        for field in dataclasses.fields(owner)
        if not (field.metadata.get("added") and getattr(owner, field.name) is None)
    ]


def unknown_to_constructor(cls: type) -> list[str]:
    """The added fields that a subclass's own `__init__` does not take."""
    if not (added := added_defaults(cls)):
        return []
    taken = inspect.signature(cls.__init__).parameters  # type: ignore[misc]
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
    return [] if takes_all else [name for name in added if name not in taken]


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


class YieldsPosition(type(eqx.Module)):  # type: ignore[misc]
    """The metaclass of a class whose last positional field came after its first release.

    A subclass's own fields came in that position first, and one place later since. Both calls work.
    """

    def __init__(cls, name: str, bases: tuple[type, ...], namespace: dict, **options: Any) -> None:
        super().__init__(name, bases, namespace, **options)
        *_, root = (base for base in cls.__mro__ if isinstance(base, YieldsPosition))
        inherited, fields = (
            [field for field in dataclasses.fields(kind) if field.init and not field.kw_only]
            for kind in (root, cls)
        )
        is_generated = "__init__" in vars(cls) and "__init__" not in namespace
        if is_generated and (own := fields[len(inherited) :]):
            place = len(inherited) - 1
            cls.__init__ = _own_fields_first(cls.__init__, place, fields[place], own)  # type: ignore[misc]


def _own_fields_first(
    original: Callable, place: int, added: dataclasses.Field, own: list[dataclasses.Field]
) -> Callable:
    def kind(value: Any) -> type:
        is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
        return float if is_number and not isinstance(value, bool) else type(value)

    def fits(values: tuple, fields: list[dataclasses.Field]) -> bool:
        pairs = zip(values, (field.default for field in fields), strict=False)
        return all(like is None or like is MISSING or kind(v) is kind(like) for v, like in pairs)

    @functools.wraps(original)
    def init(self: Any, *arguments: Any, **options: Any) -> None:
        given = dict(zip((field.name for field in own), rest := arguments[place:], strict=False))
        has_room = len(given) == len(rest) and not given.keys() & options.keys()
        # Where both readings have room, the older holds unless the types speak against it.
        if has_room and (added.name in options or fits(rest, own) or not fits(rest, [added, *own])):
            arguments, options = arguments[:place], options | given
        original(self, *arguments, **options)

    return init
