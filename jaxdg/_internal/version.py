"""The release, and the method that it computes with."""

import hashlib
import json
from pathlib import Path

__version__ = "0.1.0"

# They only call the solver, or show its results.
_AROUND_THE_METHOD = {"cli", "plots", "studies"}


def method_of(package: Path) -> str:
    """A digest of the source. Unlike a number that someone must raise, it misses no change."""
    digest = hashlib.sha256()
    for parts in sorted(path.relative_to(package).parts for path in package.rglob("*.py")):
        # Without an editor's copies, and with the same line ends on every system.
        is_module = all(part.removesuffix(".py").isidentifier() for part in parts)
        if is_module and _AROUND_THE_METHOD.isdisjoint(parts):
            digest.update(package.joinpath(*parts).read_text("utf-8").encode())
    return f"{__version__}+{digest.hexdigest()[:12]}"


# On import, since an upgrade may replace the files during a run.
METHOD = method_of(Path(__file__).parents[1])


def is_of_this_method(identity: str) -> bool:
    """Whether the file with this `identity` was computed as its sequel would be."""
    return json.loads(identity).get("method") == METHOD
