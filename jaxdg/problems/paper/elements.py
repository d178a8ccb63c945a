"""The paper's experiments on single elements. It gives no formulas for the functions of the
first two, so those are ours."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._internal.progress import progress_bar
from ...capturing import annihilation as annihilate
from ...capturing.glaubitz_gelb import GlaubitzGelb
from ...capturing.proximal import regularize
from ...meshes.basis import interpolation_matrix, lobatto
from ...results.plots.solutions import FLAG_COLOUR, new_axes
from .result import Result

Values = Float[np.ndarray, " nodes"]
FINE = np.linspace(-1, 1, 401)


def _curve(u: Values) -> np.ndarray:
    return interpolation_matrix(len(u) - 1, FINE) @ u


def _published(u: Values, mass_correction: bool) -> Values:
    method = GlaubitzGelb(mass_correction=mass_correction)
    change, _ = jax.jit(GlaubitzGelb.change)(method, jnp.asarray(u)[:, None], jnp.full(1, 400.0))
    return u - np.asarray(change)[:, 0]


def annihilation(progress: bool) -> Result:
    """The jump functions of a jump, a kink and a smooth function."""
    x = lobatto(7).nodes
    functions: dict[str, Callable] = {
        "jump": lambda x: np.sin(x) / 2 + (x > 0),
        "kink": np.abs,
        "smooth": lambda x: np.sin(1.5 * x),
    }
    axes, rows = new_axes(None, 3, (3.6, 3.2)), []
    for ax, (name, function) in zip(axes, functions.items(), strict=True):
        ax.plot(FINE, function(FINE), color="black", linewidth=0.8, label="u")
        ax.plot(x, function(x), "k.")
        row: dict = {"function": name}
        for order, marker in ((1, "o--"), (3, "s-")):
            jumps = annihilate.annihilation_matrix(7, order) @ function(x)
            ax.plot((x[1:] + x[:-1]) / 2, jumps, marker, ms=4, label=f"$L_{order} u$")
            row[f"S_{order}"] = np.abs(jumps).max()
        ax.set(title=name, xlabel="x", ylabel="value")
        rows.append(row)
    axes[0].legend()
    remark = "The largest jump function of orders 1 and 3, at 8 Gauss-Lobatto points."
    return Result(remark, pd.DataFrame(rows), axes[0].get_figure(root=True))


def sensor(progress: bool) -> Result:
    """The sensor on five elements, three of which hold a jump."""

    def function(x: np.ndarray) -> np.ndarray:
        return np.sin(x) / 2 + 1.5 * (x > 1.1) - 2 * (x > 4.8) + (x > 7.3)

    (ax,), rows = new_axes(None, 1, (7.0, 3.2)), []
    for centre in range(1, 10, 2):
        u = function(centre + lobatto(7).nodes)
        value = float(annihilate.sensor(u))
        flagged = value > GlaubitzGelb().kappa
        rows.append({"from": centre - 1, "to": centre + 1, "sensor": value, "flagged": flagged})
        ax.plot(centre + FINE, function(centre + FINE), color="black", linewidth=0.8)
        ax.plot(centre + FINE, _curve(u), color="tab:blue")
        ax.axvspan(centre - 1, centre + 1, facecolor=FLAG_COLOUR, ec="black", alpha=0.2 * flagged)
    ax.set(xlabel="x", ylabel="u", title="A function, its interpolant and the flagged elements")
    remark = "S_3 / S_1 at degree 7; an element is flagged above kappa = 0.8."
    return Result(remark, pd.DataFrame(rows), ax.get_figure(root=True))


def sawtooth(progress: bool) -> Result:
    """sign(x) - x at degree 13, before and after regularization."""
    x = lobatto(13).nodes
    u = np.sign(x) - x
    states = {
        "interpolant": u,
        "published algorithm, lambda = 400": _published(u, False),
        "minimiser, lambda = 0.04": np.asarray(regularize(u, 0.04, norm="euclidean")),
        "minimiser, lambda = 400": np.asarray(regularize(u, 400.0, norm="euclidean")),
    }
    axes, rows = new_axes(None, 2, (5.0, 3.8)), []
    axes[0].plot(FINE, np.sign(FINE) - FINE, color="black", linewidth=0.8, label="sign(x) - x")
    for (name, v), line in zip(states.items(), ("-", "-", "--", ":"), strict=True):
        jumps = annihilate.annihilation_matrix(13, 3) @ v
        axes[0].plot(FINE, _curve(v), line, label=name)
        axes[1].plot((x[1:] + x[:-1]) / 2, jumps, line, marker=".")
        rows.append(
            {"state": name, "|L_3 v|_1": np.abs(jumps).sum(), "max |v - u|": abs(v - u).max()}
        )
    axes[0].set(xlabel="x", ylabel="v")
    axes[1].set(xlabel="x", ylabel="$L_3 v$")
    figure = axes[0].get_figure(root=True)
    assert figure is not None
    figure.legend(loc="outside lower center", ncols=3, fontsize="small")
    remark = "The algorithm stops early: it ends near the minimiser for lambda = K alpha = 0.04."
    return Result(remark, pd.DataFrame(rows), figure)


def mass(progress: bool) -> Result:
    """The mass that regularization changes in sign(x - 0.5) + 1, against the degree."""
    rows, degrees = [], range(4, 21)
    with progress_bar("mass", len(degrees), progress) as bar:
        for degree in degrees:
            x, weights, _, _ = lobatto(degree)
            u = np.sign(x - 0.5) + 1
            drifts = [abs(weights @ (_published(u, corrected) - u)) for corrected in (False, True)]
            rows.append((degree, *drifts))
            bar.update()
    table = pd.DataFrame(rows, columns=["degree", "regularized", "mass_corrected"])
    (ax,) = new_axes(None, 1)
    for name in table.columns[1:]:
        ax.semilogy(
            table["degree"], np.maximum(table[name], 1e-18), "o-", label=name.replace("_", " ")
        )
    ax.set(xlabel="degree", ylabel="change of mass", xticks=degrees[::2])
    ax.legend()
    return Result("The change of the element's mass, in size.", table, ax.get_figure(root=True))
