"""From flags to a problem and a scheme."""

import dataclasses
import math
import runpy
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import psutil

from ..capturing.glaubitz_gelb import GlaubitzGelb
from ..capturing.hennemann_gassner import HennemannGassner
from ..capturing.l1 import L1
from ..parts import make_mesh, variable_count
from ..problem import Problem
from ..problems import CATALOGUE
from ..scheme import Scheme
from ..support.checks import one_of, real, unknown
from ..support.parameters import assign, find_number

CAPTURING: dict[str, Any] = {
    "l1": L1,
    "glaubitz-gelb": GlaubitzGelb,
    "hennemann-gassner": HennemannGassner,
    "none": None,
}


def find_problem(name: str) -> Problem:
    file, colon, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise ValueError(f"Say which problem in the file to take: {name}:name.")
    if not colon:
        return CATALOGUE[one_of("problem", name.replace("-", "_"), CATALOGUE)]()
    if not Path(file).is_file():
        raise FileNotFoundError(f"There is no file {file}. Check the name.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # for the modules beside it
    try:
        names = runpy.run_path(file, run_name=Path(file).stem)
        found = names.get(attribute)
        problem = found() if callable(found) else found
    except Exception as error:
        raise ValueError(f"{file} raised {error!r}. Add --traceback to see where.") from error
    if attribute not in names:
        known = [k for k, v in names.items() if isinstance(v, Problem) or callable(v)]
        raise ValueError(unknown(f"name in {file}:", attribute, known))
    if not isinstance(problem, Problem):
        raise TypeError(f"{name} must be a dg.Problem, or a function that returns one.")
    return problem


def stem(name: str) -> str:
    """The part of a problem's name that output files are called after."""
    return name.rpartition(":")[2]


def number(text: str, context: str, kind: type = float) -> Any:
    try:
        return kind(text)
    except ValueError:
        wanted = "a whole number" if kind is int else "a number"
        raise ValueError(f"{text!r} in {context} must be {wanted}.") from None


def mesh_size(text: str) -> Any:
    counts = tuple(number(part, "--elements", int) for part in text.replace(",", "x").split("x"))
    return counts[0] if len(counts) == 1 else counts


def _capturing(args: Namespace) -> Any:
    by_letters = {name.replace("-", ""): name for name in CAPTURING}
    name = by_letters.get(args.method.lower().replace("-", "").replace("_", ""), args.method)
    method = CAPTURING[one_of("method", name, CAPTURING)]
    given = {key: getattr(args, key) for key in ("lambda_max", "kappa", "alpha_max", "every")}
    given["mass_correction"] = False if args.no_mass_correction else None
    given = {key: value for key, value in given.items() if value is not None}
    known = [field.name for field in dataclasses.fields(method)] if method else []
    if foreign := [key for key in given if key not in known]:
        raise ValueError(
            f"--method {name} has no {foreign[0]}. Drop that flag, or change the method."
        )
    return method(**given) if method else None


def make_case(args: Namespace, name: str, elements: str | None) -> tuple[Problem, Scheme]:
    problem = find_problem(name)
    if args.t_final is not None:
        problem = problem.replace(t_final=args.t_final)
    if elements is not None:
        size = mesh_size(elements)
    elif problem.dimensions == 2:
        size = 20
    else:  # an odd number puts the standing shock of `burgers` inside an element, as in the paper
        size = 31 if variable_count(problem) in (1, None) else 80
    scheme = Scheme(
        args.degree,
        size,
        _capturing(args),
        args.surface_flux,
        args.volume_flux,
        args.integrator,
        args.dt,
        args.cfl,
        not args.no_positivity,
    )
    case = (problem, scheme)
    for setting in args.set:
        key, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set needs NAME=VALUE, not {setting!r}.")
        found = find_number(case, key)
        value = real(key, number(text, f"--set {setting}"), found[0].allowed)
        case = assign(case, {parameter.position: value for parameter in found})
    return case


def refuse_if_too_large(
    args: Namespace, problem: Problem, scheme: Scheme, extra_states: float = 0
) -> None:
    """Raise `MemoryError` before any array is made, if the run cannot fit."""
    nodes = math.prod(make_mesh(problem, scheme).shape)
    state = nodes * (variable_count(problem) or 1) * (4 if args.float32 else 8)
    # Stages, the fluxes of all node pairs, and the fine quadrature of the error.
    needed = state * (60 + 3 * scheme.degree + extra_states)
    available = psutil.virtual_memory().available
    limit = Path("/sys/fs/cgroup/memory.max")  # a container's or a batch job's
    if limit.is_file() and limit.read_text().strip().isdigit():
        available = min(available, int(limit.read_text()))
    if needed > available:
        raise MemoryError(
            f"This run needs about {needed / 1e9:,.0f} GB of memory, and {available / 1e9:.1f} GB "
            "are free. Use fewer elements, a lower degree, fewer saved times, or --float32."
        )
