"""The index arrays that the time loop reads, for a mesh that is padded and split over devices.

Each device holds `capacity` consecutive elements. Those past the mesh's end are padding: they have
no neighbours, and count in no reduction. An array's last axis holds all devices' entries in turn.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from .connectivity import Connectivity, FaceGroup, view
from .layout import Layout

Indices = Any  # of integers: in NumPy here, and in JAX within a program


class Picks(NamedTuple):
    """Elements of one device, each seen from one face in one turn."""

    elements: Indices
    views: Indices


class Message(eqx.Module):
    """What each device sends to the one `shift` places before it."""

    shift: int = eqx.field(static=True)
    sent: Picks
    places: Indices  # where the receiver puts them; spare ones are out of range


class Fetch(NamedTuple):
    """Picks from the whole mesh. The `halo` replaces those that lie on other devices."""

    local: Picks
    halo: list[Message] | None  # without one, the picks count the elements of all devices


class Mortars(NamedTuple):
    """The large faces that meet small ones, on all devices. Spare entries repeat the first."""

    large: Picks
    small: Picks  # on each part of it, and turned as it is
    is_real: Bool[Array, " mortars"]


class Side(eqx.Module):
    """A `FaceGroup`. Spare entries repeat its first face."""

    name: str = eqx.field(static=True)
    axis: int = eqx.field(static=True)
    side: int = eqx.field(static=True)
    outermost: Picks
    second: Fetch  # the elements behind those
    is_real: Bool[Array, " faces"]

    @property
    def outward(self) -> int:
        return 2 * self.side - 1


class Links(eqx.Module):
    across: Fetch
    sides: list[Side]
    handedness: Indices
    is_real: Bool[Array, " elements"] | None  # `None` without padding
    is_aligned: bool = eqx.field(static=True)
    mortars: Mortars | None = None  # `across` has their faces meet themselves


def links(connectivity: Connectivity, layout: Layout) -> Links:
    capacity, devices = layout.capacity, layout.devices
    neighbours, faces, turns, handedness, boundaries = connectivity
    (slots, count), total = neighbours.shape, capacity * devices
    d = slots // 2
    elements = np.tile(np.arange(total, dtype=np.int32), (slots, 1))
    views = np.tile(view(d, np.arange(slots)[:, None], 0), (1, total))
    elements[:, :count], views[:, :count] = neighbours, view(d, faces, turns)

    def side(name: str, group: FaceGroup) -> Side:
        owners = group.elements // capacity
        counts = np.bincount(owners, minlength=devices)
        room = max(layout.faces or 0, counts.max())
        place, is_real = _dealt(owners, counts, room)
        outermost, face = group.elements[place], group.faces[place]
        # A device that has none of these faces looks at one of its own.
        home = np.arange(devices).repeat(room)
        outermost = np.where(outermost // capacity == home, outermost, home * capacity)
        # An element that reaches from side to side stands behind itself, and so does a spare one.
        own, second = view(d, face, 0), np.where(is_real, elements[face ^ 1, outermost], outermost)
        behind = np.where(second == outermost, own, views[face ^ 1, outermost])
        picks = Picks((outermost % capacity).astype(np.int32), own)
        return Side(name, *group[:2], picks, _fetch(second, behind, capacity, devices), is_real)

    return Links(
        _fetch(elements, views, capacity, devices),
        [side(*item) for item in boundaries.items()],
        np.pad(handedness, (0, total - count), constant_values=handedness[0]),
        np.arange(total) < count if layout.faces or total > count else None,  # type: ignore[arg-type]
        bool(connectivity.is_aligned),
    )


def _fetch(elements: np.ndarray, views: np.ndarray, capacity: int, devices: int) -> Fetch:
    """From the numbers of the wanted `elements` in the whole mesh."""
    each = elements.shape[-1] // devices
    receivers, columns = np.divmod(np.arange(elements.shape[-1]), each)
    senders, local = np.divmod(elements.astype(np.int32), np.int32(capacity))
    shifts, halo = (senders - receivers) % devices, []
    for shift in np.unique(shifts[shifts > 0]).tolist():
        wanted = np.flatnonzero(shifts == shift)
        rows, column = np.divmod(wanted, elements.shape[-1])
        counts = np.bincount(receivers[column], minlength=devices)
        place, is_real = _dealt(receivers[column], counts, counts.max())
        places = np.where(is_real, (rows * each + columns[column])[place], elements.size // devices)
        sent = (np.roll(a.ravel()[wanted[place]], shift * counts.max()) for a in (local, views))
        halo.append(Message(shift, Picks(*sent), places.astype(np.int32)))  # type: ignore[arg-type]
    if elements.ndim > 1:  # a face whose partner is elsewhere stays its own, so that the rest swap
        own = view(len(elements) // 2, np.arange(len(elements))[:, None], 0)
        local, views = np.where(shifts, columns, local), np.where(shifts, own, views)
    return Fetch(Picks(local.astype(np.int32), views), halo)


def _dealt(owners: np.ndarray, counts: np.ndarray, room: int) -> tuple[Indices, Indices]:
    """For `room` places on each device: which of the entries lies there, and whether one does."""
    is_real = np.arange(room) < counts[:, None]
    first = np.minimum(np.cumsum(counts) - counts, len(owners) - 1)[:, None]
    return np.argsort(owners, kind="stable")[
        first + np.arange(room) * is_real
    ].ravel(), is_real.ravel()
