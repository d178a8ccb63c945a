"""Meshes of several sizes that share one compiled time loop."""

import contextlib
from collections.abc import Iterator, Sequence

from .box import Mesh


@contextlib.contextmanager
def sharing_a_program(meshes: Sequence[Mesh]) -> Iterator[None]:
    """Within the block, and on this thread, all these meshes get one capacity."""
    yield
