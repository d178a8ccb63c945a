"""A mesh of quadrilaterals or hexahedra that may be curved and meet in any way."""

import functools
import hashlib
import itertools
import json
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from .._internal.checks import nearest, whole
from .basis import checked_degree, lobatto
from .building.draft import Draft, Key, Lists, from_lists
from .building.naming import Names
from .building.patches import resampled, total_size
from .building.periodic import joined_up
from .building.tables import Tables, connected, subdivided
from .connectivity import Connectivity, FaceGroup

if TYPE_CHECKING:  # Matplotlib is slow to import
    from matplotlib.axes import Axes

    from .drawing import Zoom

Pairs = Iterable[tuple[Key, Key]]
Made = TypeVar("Made")
STORED_AS = Tables("<f8", "<i8", "i1", "<i4")  # type: ignore[arg-type]


@jax.tree_util.register_static
class Mesh:
    """An unstructured mesh, which takes the place of a problem's `domain`.

    `points` has the shape (points, 2 or 3). `cells` has a row of point numbers, from 0, for each
    triangle, quadrilateral, tetrahedron or hexahedron, or is a list of such arrays. Corners go
    round either way, and the further nodes of curved cells follow in Gmsh's order; 20 nodes mean a
    hexahedron. Triangles and tetrahedra are split. `boundaries` holds, by name or by integer tag,
    the faces of each boundary as rows of their corners. The other faces are called "unnamed".

    A mesh never changes. To move it, with derivatives, give the problem a `mapping`.
    """

    _tables: Tables
    _names: Names
    _cache: dict[Hashable, Any]

    def __init__(
        self, points: ArrayLike, cells: Lists, boundaries: Mapping[Any, Any] | None = None
    ) -> None:
        self._fill(*connected(from_lists(points, cells, boundaries)))

    def _fill(self, tables: Tables, names: Names) -> "Mesh":
        tables = Tables(*map(np.ascontiguousarray, tables, STORED_AS))
        for table in tables:
            table.flags.writeable = False
        vars(self).update(_tables=tables, _names=names, _cache={})
        return self

    def _cached(self, key: Hashable, make: Callable[[], Made]) -> Made:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    @property
    def dimensions(self) -> int:
        return len(self._tables.x)

    @property
    def elements(self) -> int:
        """The number of quadrilaterals or hexahedra."""
        return self._tables.x.shape[1]

    @property
    def order(self) -> int:
        """The degree of the cells' curves; 1 if they are straight."""
        return self._tables.x.shape[-1] - 1

    @functools.cached_property
    def size(self) -> float:
        """The area or volume of the curved cells."""
        return total_size(self._tables.x)

    @property
    def boundaries(self) -> tuple[Key, ...]:
        """Each boundary's name, or its tag if it has no name."""
        return self._names.keys

    @property
    def periodic(self) -> tuple[tuple[Key, Key], ...]:
        """The pairs of boundaries that the mesh's file declares periodic."""
        return self._names.periodic

    @functools.cached_property
    def digest(self) -> str:
        """A hash of all that the mesh holds."""
        digest = hashlib.sha256(json.dumps([self._tables.x.shape, self._names]).encode())
        for table in self._tables:
            digest.update(table.data)
        return digest.hexdigest()

    def key(self, name: Key) -> Key:
        """The entry of `boundaries` with this name or tag."""
        known = {str(tag): key for tag, key in self._names.tags}
        if not isinstance(name, str) and str(name) in known:
            return known[str(name)]
        known |= {str(key): key for key in self.boundaries}
        if str(name) not in known:
            raise ValueError(
                f"The mesh has no boundary {name!r}.{nearest(name, known)} Its boundaries are "
                f"{', '.join(map(self._label, self.boundaries))}. A file's group is none if it "
                "lies inside the mesh, or if other groups have all its faces."
            )
        return known[str(name)]

    def _label(self, key: Key) -> str:
        return repr(key) + "".join(f" (tag {tag})" for tag, own in self._names.tags if own == key)

    def _pairs(self, joined: Pairs) -> tuple[tuple[Key, Key], ...]:
        """Each pair once, in an order that does not depend on how they were given."""
        index = self.boundaries.index
        pairs = {tuple(sorted(map(self.key, pair), key=index)) for pair in joined}
        ends = list(itertools.chain(*pairs))
        if twice := [key for key in self.boundaries if ends.count(key) > 1]:
            raise ValueError(
                f"The boundary {twice[0]!r} must be periodic with exactly one other boundary, but "
                f"the pairs are {sorted(pairs, key=str)}."
            )
        return tuple((a, b) for a, b in sorted(pairs, key=lambda pair: index(pair[0])))

    def _joined(self, joined: Pairs) -> Tables:
        pairs = self._pairs(joined)
        return self._cached(pairs, lambda: joined_up(self._tables, self.boundaries, pairs))

    def nodes(self, degree: int, joined: Pairs = ()) -> Float[np.ndarray, "d elements *nodes"]:
        """The Lobatto nodes. The pairs of boundaries in `joined` become exact shifted copies."""
        return resampled(self._joined(joined).x, lobatto(checked_degree(degree)).nodes)

    def connectivity(self, joined: Pairs = ()) -> Connectivity:
        """Which faces meet, with the pairs of boundaries in `joined` as neighbours."""
        pairs = self._pairs(joined)
        return self._cached(("faces", pairs), lambda: self._connectivity(self._joined(pairs)))

    def _connectivity(self, tables: Tables) -> Connectivity:
        def apart(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            face, element = np.divmod(faces, self.elements)
            return element.astype(np.int32), face.astype(np.int8)

        outer = np.flatnonzero(tables.labels >= 0)
        labels = tables.labels[outer]
        groups = {
            str(self.boundaries[k]): FaceGroup(0, 1, *apart(outer[labels == k]))
            for k in np.unique(labels)
        }
        partners, turns = (a.reshape(-1, self.elements) for a in (tables.partners, tables.turns))
        return Connectivity(*apart(partners), turns, np.ones(self.elements, np.int8), groups)

    def refined(self, times: int) -> "Mesh":
        """With each element split into so many along each axis. Curves and boundaries stay."""
        if (k := whole("times", times)) == 1:
            return self
        return self._cached(k, lambda: _of(subdivided(self._tables, k), self._names))

    def plot(self, ax: "Axes | None" = None, zoom: "Zoom" = None) -> "Axes":
        """Draw the elements and the named boundaries, in 3D only those; return the axes.

        `zoom` is a boundary's name or tag, or a `(low, high)` pair for each axis.
        """
        from .drawing import plot_mesh

        return plot_mesh(self._tables.x, self.connectivity().boundaries, self.key, ax, zoom)

    def to_arrays(self) -> dict[str, Any]:
        """All that the mesh holds, as arrays and one string, for `from_arrays`."""
        return {**self._tables._asdict(), "names": json.dumps(self._names._asdict())}

    @staticmethod
    def from_arrays(arrays: Mapping[str, ArrayLike | str]) -> "Mesh":
        """The mesh that `to_arrays` took apart."""
        tables = Tables(*(np.array(arrays[name]) for name in Tables._fields))
        keys, tags, periodic = map(json.loads(str(arrays["names"])).get, Names._fields)
        faces = np.arange(2 * len(tables.x) * tables.x.shape[1])
        if not (
            all(table.shape == faces.shape for table in tables[1:])
            and np.array_equal(tables.partners.take(tables.partners, mode="clip"), faces)
            and np.array_equal(tables.partners == faces, np.isin(tables.labels, range(len(keys))))
        ):
            raise ValueError("The mesh's arrays are damaged: its faces do not pair up.")
        return _of(tables, Names(tuple(keys), tuple(map(tuple, tags)), tuple(map(tuple, periodic))))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Mesh cannot be changed. Make another one.")

    def __reduce__(self) -> tuple[Callable[..., "Mesh"], tuple[Tables, Names]]:
        return _of, (self._tables, self._names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        shape, size = [("quadrilaterals", "area"), ("hexahedra", "volume")][self.dimensions - 2]
        text = f"{self.elements} {shape} of order {self.order}, {size} {self.size:.10g}"
        text += f"; boundaries {', '.join(map(self._label, self.boundaries))}"
        if self.periodic:
            text += "; periodic " + ", ".join(f"{a!r} with {b!r}" for a, b in self.periodic)
        return f"Mesh({text})"


def _of(tables: Tables, names: Names) -> Mesh:
    return object.__new__(Mesh)._fill(tables, names)


def from_draft(draft: Draft) -> Mesh:
    return _of(*connected(draft))
