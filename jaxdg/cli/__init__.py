"""The command `jaxdg`."""

from .main import main

__all__ = ["main"]
