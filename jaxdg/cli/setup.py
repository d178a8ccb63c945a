"""From flags to a problem and a scheme."""

import dataclasses
import sys
import types
from argparse import Namespace
from pathlib import Path

from .._internal.checks import one_of, real, unknown
from .._internal.parameters import assign, find_number
from ..capturing.base import Capturing
from ..capturing.glaubitz_gelb import GlaubitzGelb
from ..capturing.hennemann_gassner import HennemannGassner
from ..capturing.l1.method import L1
from ..discretization.initial.state import variable_count
from ..discretization.refinement import Refinement
from ..discretization.scheme import Scheme
from ..problem import Problem, cells_of
from ..problems import CATALOGUE
from .words import known_name, mesh_size, number, parameter_name, parameter_names

CAPTURING: dict[str, type[Capturing] | None] = {
    "l1": L1,
    "glaubitz-gelb": GlaubitzGelb,
    "hennemann-gassner": HennemannGassner,
    "none": None,
}
_FLAGS = {"degree", "elements", "method", "capturing", "every", "integrator", "sampling"}
_FLAGS |= {"surface_flux", "volume_flux", "refine", "max_elements"}


def find_problem(name: str) -> Problem:
    file, colon, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise ValueError(f"Say which problem in the file to take: {name}:name.")
    if not colon:
        return CATALOGUE[one_of("problem", known_name(name, CATALOGUE), CATALOGUE)]()
    if not Path(file).is_file():
        raise FileNotFoundError(f"There is no file {file}. Check the name.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # for the modules beside it
    try:
        names = _run_file(Path(file))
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
    return name.rpartition(":")[2] if ":" in name else known_name(name, CATALOGUE)


def _run_file(file: Path) -> dict[str, object]:
    """The names that `file` defines. Its module stays, since dataclasses and pickle look for it."""
    name = file.stem
    if name in sys.modules or name in sys.stdlib_module_names:
        name = f"{name}_problem_file"
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(file)
    exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
    return vars(module)


def _capturing(args: Namespace) -> Capturing | None:
    name = one_of("method", known_name(args.method, CAPTURING), CAPTURING)
    method = CAPTURING[name]
    given = {key: getattr(args, key) for key in ("lambda_max", "kappa", "alpha_max", "every")}
    given["mass_correction"] = False if args.no_mass_correction else None
    given = {key: value for key, value in given.items() if value is not None}
    known = [field.name for field in dataclasses.fields(method)] if method else []
    if foreign := [key for key in given if key not in known]:
        raise ValueError(
            f"--method {name} has no {foreign[0]}. Drop that flag, or change the method."
        )
    return method(**given) if method else None


def _refinement(args: Namespace) -> Refinement | None:
    if args.refine:
        return Refinement(args.refine, max_elements=args.max_elements)
    if args.max_elements is not None:
        raise ValueError("--max-elements is for a mesh that adapts. Add --refine, or leave it out.")
    return None


def make_case(args: Namespace, name: str, elements: str | None) -> tuple[Problem, Scheme]:
    problem = find_problem(name)
    span = {key: getattr(args, key) for key in ("t_initial", "t_final")}
    problem = problem.replace(**{key: time for key, time in span.items() if time is not None})
    if elements is not None:
        size = mesh_size(elements, problem.dimensions)
    elif cells_of(problem) is not None:
        size = None
    elif problem.dimensions > 1:
        size = 20 if problem.dimensions == 2 else 12
    else:  # an odd number puts the standing shock of `burgers` inside an element, as in the paper
        size = 31 if variable_count(problem) in (1, None) else 80
    names = "degree", "surface_flux", "volume_flux", "integrator", "dt", "cfl", "sampling"
    given = {key: getattr(args, key) for key in names}
    given["positivity"] = not args.no_positivity
    given["refine"] = _refinement(args)
    case = problem, Scheme(elements=size, capturing=_capturing(args), **given)
    for setting in args.set:
        key, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set needs NAME=VALUE, not {setting!r}.")
        key = parameter_name(key, case)
        if key in _FLAGS and key not in parameter_names(case):
            raise ValueError(
                f"{key} is not a real number for --set. Use --{key.replace('_', '-')}."
            )
        found = find_number(case, key)
        value = real(key, number(text, f"--set {setting}"), found[0].allowed)
        case = assign(case, {parameter.path: value for parameter in found})
    return case[0].replace(), case[1]  # which checks the numbers against each other
