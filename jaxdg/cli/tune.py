"""`jaxdg tune`."""

import shlex
from argparse import Namespace

import jax
import numpy as np

from ..capturing.hennemann_gassner import HennemannGassner
from ..results.plots.solutions import write_figure
from ..studies.tuning.tune import Tuning, tune
from .report import plot_path, report
from .setup import make_case, stem
from .words import parameter_name

_OWN_FLAGS = ("lambda_max", "kappa", "alpha_max", "t_initial", "t_final", "dt", "cfl")


def command(args: Namespace) -> int:
    meshes = args.elements or [None]
    problems = [make_case(args, name, meshes[0])[0] for name in args.problem]
    schemes = [make_case(args, args.problem[0], size)[1] for size in meshes]
    plot = plot_path(args, f"{stem(args.problem[0])}-tuning.png")
    blends = isinstance(schemes[0].capturing, HennemannGassner)
    params = args.params or (["alpha_max"] if blends else ["lambda_max", "kappa"])
    params = [name for entry in params for name in entry.split(",")]
    params = [parameter_name(name, (problems[0], schemes[0])) for name in params]
    result = tune(problems, schemes, params=params, steps=args.steps, batch=args.batch)

    flags = _flags(args, result)
    facts = {name: getattr(result, name) for name in ("values", "loss", "initial_loss", "notes")}
    facts |= {"flags": flags, "plot": plot, "history": [e._asdict() for e in result.history]}
    if result.judged:
        facts["judged"] = [point._asdict() for point in result.judged]
    lines = [repr(result), f"jaxdg run {shlex.quote(args.problem[0])} {flags}"]
    if plot and jax.process_index() == 0:
        write_figure(result.plot(), plot)
        lines.append(f"Wrote {plot}")
    report(args, facts, *lines)
    return 130 if result.interrupted else 0


def _flags(args: Namespace, result: Tuning) -> str:
    """The flags that repeat the tuned run: those given, with the tuned values in their place."""
    kept = ("degree", "refine", "max_elements", "method", "every", "surface_flux", "volume_flux")
    flags = {name: getattr(args, name) for name in (*kept, *_OWN_FLAGS)}
    elements = result.scheme.elements
    flags["elements"] = elements and "x".join(map(str, np.atleast_1d(elements)))
    flags["integrator"] = None if args.integrator == "ssprk33" else args.integrator
    flags["sampling"] = None if args.sampling == "auto" else args.sampling
    pairs = (setting.split("=", 1) for setting in args.set)
    settings = {parameter_name(key, (result.problem, result.scheme)): v for key, v in pairs}
    for name, value in result.values.items():
        settings.pop(name, None)
        # All digits: where the loss is rough, a rounded value would give another error.
        (flags if name in _OWN_FLAGS else settings)[name] = value
    words = [f"--{name.replace('_', '-')} {v}" for name, v in flags.items() if v is not None]
    words += [f"--set {name}={value}" for name, value in settings.items()]
    switches = ("no_mass_correction", "no_positivity", "float32")
    return " ".join(words + [f"--{s.replace('_', '-')}" for s in switches if getattr(args, s)])
