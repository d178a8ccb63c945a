"""The check of what a user's subclass overrides."""

import dataclasses
import functools
import inspect
from collections.abc import Callable

from .user_code import is_users


def overrides(owner: object, name: str) -> bool:
    """Whether the method `name` is a user's."""
    return is_users(getattr(owner, name, None))


def check_overrides(owner: object) -> None:
    """Refuse a method that jaxdg cannot call, and a second meaning for an optional field."""
    kinds, own = type(owner).__mro__, type(owner).__name__
    mine = {n for k in kinds if is_users(k) for n in (*vars(k), *inspect.get_annotations(k))}
    for kind in (kind for kind in kinds if kind.__module__.startswith("jaxdg.")):
        for name in mine & {field.name for field in dataclasses.fields(kind) if field.kw_only}:
            raise TypeError(
                f"{own} declares {name}, which {kind.__name__} has already. Pass that one as a "
                f"keyword, {own}({name}=...), or give yours another name."
            )
        for name, arguments in _documented(kind).items():
            method = getattr(owner, name, None)
            if name in mine and callable(method) and not _takes(method, arguments):
                given = inspect.signature(method).parameters
                raise TypeError(
                    f"{own}.{name} takes ({', '.join(given)}), but jaxdg calls it with "
                    f"({', '.join(arguments)}). Give it these arguments after self, in this "
                    "order, or another name."
                )


@functools.cache
def _documented(cls: type) -> dict[str, list[str]]:
    """The arguments of each method that one of jaxdg's classes offers to its subclasses."""
    return {
        name: list(inspect.signature(method).parameters)[1:]
        for name, method in vars(cls).items()
        if inspect.isfunction(method) and method.__doc__ and not name.startswith("_")
        if not method.__code__.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    }


def _takes(method: Callable, arguments: list[str]) -> bool:
    try:
        names = list(inspect.signature(method).bind(*arguments).arguments)
    except TypeError:
        return False
    return names == arguments or sorted(names) != sorted(arguments)
