"""Pictures of an unstructured mesh, and the windows through which all plots look at one."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from .building.draft import Key
from .building.patches import Patches, on_faces, resampled
from .connectivity import FaceGroup

Window = Float[np.ndarray, "axes 2"]  # the low and the high end along each axis
Zoom = Key | Sequence[Sequence[float]] | np.ndarray | None
MARGIN = 0.6  # around a boundary, as a share of its size
EDGE_POINTS = 400_000  # about so many, on all curved edges together
OUTLINES_AT_ONCE = 500  # Matplotlib is slow with many lines, and refuses a very long one


def window_of(zoom: object, nodes_of: Callable[..., ArrayLike], axes: list[int]) -> Window | None:
    """From a name, whose boundary `nodes_of` finds, or from a range for each of `axes`."""
    if zoom is None:
        return None
    if isinstance(zoom, str | int | np.integer):
        x = np.asarray(nodes_of(zoom), float)
        margin = MARGIN * np.ptp(x, axis=1).max()
        return np.stack([x.min(1) - margin, x.max(1) + margin], 1)[axes]
    try:
        window = np.array(zoom, float)
    except (TypeError, ValueError):
        window = np.empty(0)
    if window.shape != (len(axes), 2) or not (
        np.isfinite(window).all() and np.diff(window).min() > 0
    ):
        raise ValueError(
            f"zoom must be a boundary's name, or {len(axes)} pairs (low, high), not {zoom!r}."
        )
    return window


def in_window(x: Patches, window: Window | None) -> Bool[np.ndarray, " elements"]:
    """Which of these elements may show. A curved one may bulge beyond its nodes."""
    if window is None:
        return np.ones(x.shape[1], bool)
    low, high = (extreme(x, tuple(range(2, x.ndim))) for extreme in (np.min, np.max))
    bulge = 0.25 * (high - low)
    shows = ((high + bulge >= window[:, :1]) & (low - bulge <= window[:, 1:])).all(0)
    if not shows.any():
        spans = ", ".join(f"({a:g}, {b:g})" for a, b in zip(low.min(1), high.max(1), strict=True))
        raise ValueError(f"zoom shows no part of the mesh, which lies within ({spans}).")
    return shows


def outlines(x: Float[np.ndarray, "axes patches n n"]) -> Float[np.ndarray, "patches points axes"]:
    """Once round each patch."""
    edges = x[..., :-1, 0], x[..., -1, :-1], x[..., :0:-1, -1], x[..., 0, ::-1]
    return np.moveaxis(np.concatenate(edges, -1), 0, -1)


def plot_mesh(
    x: Patches, groups: dict[str, FaceGroup], key: Callable[[Key], Key], ax: Axes | None, zoom: Zoom
) -> Axes:
    """`key` tells which boundary a name or a tag means."""
    d, count, n = x.shape[:3]
    reference = np.linspace(-1, 1, np.clip(EDGE_POINTS // (4 * count), n - 1, 4 * n - 7) + 1)

    def faces_of(name: Key) -> Patches:
        group = groups[str(key(name))]
        faces = on_faces(x, count * group.faces.astype(int) + group.elements)
        return resampled(faces.reshape(d, -1, *x.shape[3:]), reference)

    window = window_of(zoom, lambda name: faces_of(name).reshape(d, -1), list(range(d)))
    shows = in_window(x, window)
    if ax is None and d == 2:
        ax = plt.subplots(figsize=(7, 4.8), layout="compressed")[1]
    elif ax is None:  # no layout engine leaves room for the legend of 3D axes
        ax = plt.figure(figsize=(7, 4.8)).add_axes((0.05, 0.1, 0.62, 0.85), projection="3d")
    if (ax.name == "3d") != (d == 3):
        raise ValueError('A 3D mesh needs axes with projection="3d", and a 2D mesh plain ones.')
    if d == 2:
        draw_lines(ax, outlines(resampled(x[:, shows], reference)), color="0.45", linewidth=0.35)
    handles = []
    for k, label in enumerate(groups):
        if d == 2:
            draw_lines(ax, np.moveaxis(faces_of(label), 0, -1), color=f"C{k}", linewidth=1.8)
        else:
            _draw_faces(ax, outlines(faces_of(label)), f"C{k}", window)
        handles.append(Line2D([], [], color=f"C{k}", linewidth=3))
    if handles:
        labels = [name.replace("$", r"\$") for name in groups]
        ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1 + 0.15 * (d - 2), 1))
    if window is None:
        window = np.array([(a.min(), a.max()) for a in x])
        window += 0.02 * np.ptp(window, axis=1).max() * np.array([-1, 1])
    name: Any  # Matplotlib types "z" for 3D axes alone
    for name, ends in zip("xyz", window, strict=False):
        ax.set(**{f"{name}lim": tuple(ends), f"{name}label": name})
        ax.locator_params(name, nbins=1 + int(6 * np.ptp(ends) / np.ptp(window, axis=1).max()))
    ax.set_aspect("equal")
    return ax


def draw_lines(ax: Axes, lines: Float[np.ndarray, "lines points 2"], **style: Any) -> Artist:
    apart = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    groups = np.array_split(apart, 1 + len(apart) // OUTLINES_AT_ONCE)
    drawn = LineCollection([a.reshape(-1, 2) for a in groups], **style)
    return ax.add_collection(drawn, autolim=False)


def _draw_faces(ax: Axes3D, faces: np.ndarray, colour: str, window: Window | None) -> None:
    """Translucent, since the outer boundaries hide the inner ones. 3D axes clip nothing."""
    if window is not None:
        faces = faces[((faces >= window[:, 0]) & (faces <= window[:, 1])).all((1, 2))]
    if len(faces):
        style: Any = {"facecolors": [(colour, 0.15)], "edgecolors": colour, "linewidths": 0.4}
        ax.add_collection3d(Poly3DCollection(faces, **style))
