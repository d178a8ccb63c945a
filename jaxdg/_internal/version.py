"""The release, and the method that it computes with."""

import hashlib
import json
from collections.abc import Iterator
from importlib.resources import files
from importlib.resources.abc import Traversable

__version__ = "0.1.0"

# They only call the solver, or show its results.
_AROUND_THE_METHOD = {"cli", "plots", "studies", "tuning"}


def method_of(package: Traversable) -> str:
    """A digest of the source. Unlike a number that someone must raise, it misses no change."""
    digest = hashlib.sha256()
    for text in _sources(package, _AROUND_THE_METHOD):
        digest.update(text.encode())
    return f"{__version__}+{digest.hexdigest()[:12]}"


def _sources(folder: Traversable, left_out: set[str]) -> Iterator[str]:
    """Without an editor's copies, and with the same line ends on every system."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name in left_out or not entry.name.removesuffix(".py").isidentifier():
            continue
        if entry.is_dir():
            yield from _sources(entry, set())
        elif entry.name.endswith(".py"):
            yield entry.read_text("utf-8")


METHOD = method_of(files("jaxdg"))  # on import, since an upgrade may replace the files during a run


def is_of_this_method(identity: str) -> bool:
    """Whether the file with this `identity` was computed as its sequel would be."""
    return json.loads(identity).get("method") == METHOD
