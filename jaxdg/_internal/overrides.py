"""Whether the methods that a user overrides take what jaxdg passes."""

import functools
import inspect
from types import CodeType
from typing import Any

from .user_code import is_users


@functools.cache
def _documented(cls: type) -> dict[str, list[str]]:
    """The arguments of each method that one of jaxdg's classes offers to its subclasses."""
    return {
        name: list(inspect.signature(method).parameters)[1:]
        for name, method in vars(cls).items()
        if inspect.isfunction(method) and method.__doc__ and not name.startswith("_")
        if not method.__code__.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    }


def misfits(owner: Any) -> dict[str, list[str]]:
    """The user's methods that jaxdg cannot call, with the arguments that it would pass."""
    kinds = type(owner).__mro__
    mine = {name for kind in kinds if is_users(kind) for name in vars(kind)}
    ours = (kind for kind in kinds if kind.__module__.startswith("jaxdg."))
    return {
        name: arguments
        for kind in ours
        for name, arguments in _documented(kind).items()
        if name in mine and callable(method := getattr(owner, name, None))
        if not _takes(method, arguments)
    }


def check_overrides(owner: Any) -> None:
    """A method that the user's other methods call is their helper, whatever its name."""
    for name, arguments in misfits(owner).items():
        # A bound on the diffusivity may well call the viscous flux that is meant for jaxdg.
        callers = (
            inspect.unwrap(method).__code__
            for kind in filter(is_users, type(owner).__mro__)
            for other, method in vars(kind).items()
            if inspect.isfunction(method) and other not in (name, "max_diffusivity")
        )
        if not any(_mentions(code, name) for code in callers):
            given = inspect.signature(getattr(owner, name)).parameters
            raise TypeError(
                f"{type(owner).__name__}.{name} takes ({', '.join(given)}), but jaxdg calls it "
                f"with ({', '.join(arguments)}). Give it these arguments after self, in this "
                "order, or another name."
            )


def _takes(method: Any, arguments: list[str]) -> bool:
    signature = inspect.signature(method)
    try:
        names = list(signature.bind(*arguments).arguments)
    except TypeError:
        return False
    return names == arguments or sorted(names) != sorted(arguments)


def _mentions(code: CodeType, name: str) -> bool:
    inner = (entry for entry in code.co_consts if isinstance(entry, CodeType))
    return name in code.co_names or any(_mentions(entry, name) for entry in inner)
