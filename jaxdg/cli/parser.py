"""The commands and their flags."""

import argparse
import re
from collections.abc import Callable, Iterable

from .._internal.checks import nearest
from .._internal.version import __version__
from ..discretization.runge_kutta import METHODS
from ..discretization.scheme import SAMPLINGS
from ..equations.fluxes import SYMMETRIC_NAMES, UPWIND_NAMES
from .setup import CAPTURING
from .words import count, known_name, number

Add = Callable[..., None]
Command = argparse.ArgumentParser

_EXAMPLES = """examples:
  jaxdg run sod --degree 3 --elements 200 --output sod.nc
  jaxdg run sod --degree 3 --elements 20 --refine 4
  jaxdg run quadrants --degree 3 --elements 40 --variable schlieren vorticity
  jaxdg run flows.py:traffic --method hennemann-gassner
  jaxdg mesh wing.msh --zoom wall
  jaxdg run aerofoil --steady --degree 3 --set angle=2
  jaxdg tune burgers --set offset=0.3 --t-final 1
  jaxdg sweep burgers lambda_max=0.01:1:15:log kappa=0.3,0.5,0.7 --output sweep.nc
  jaxdg sweep viscous_burgers viscosity=0.01,0.02 --save-at 50 --cells 64 --output data.nc
  jaxdg converge advection --elements 8 16 32
  jaxdg paper sawtooth
"""


def _reader(read: Callable[[str, str], float]) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            return read(text, "this flag")
        except ValueError as error:  # argparse would replace the reason
            raise argparse.ArgumentTypeError(str(error).replace(" in this flag", "")) from None

    return convert


_count, _number = _reader(count), _reader(number)


def _name(known: Iterable[str]) -> Callable[[str], str]:
    return lambda text: known_name(text, known)


def _adder(add_argument: Callable[..., object]) -> Add:
    """A flag without a `metavar` is a switch. The help names a `default`."""

    def add(names: str, metavar: str | None, text: str, **options: object) -> None:
        text += " (default: %(default)s)" if options.get("default") else ""
        options |= {"metavar": metavar} if metavar else {"action": "store_true"}
        add_argument(*names.split(), help=text, **options)

    return add


def _flag_spelling(word: str) -> str:
    flag, equals, value = word.partition("=")
    return flag.lower().replace("_", "-") + equals + value if word.startswith("--") else word


def parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="jaxdg",
        description="A differentiable discontinuous Galerkin solver with l1 shock capturing.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxdg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    for name, (summary, add_flags) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(module="catalogue" if name == "list" else name)
        add_flags(add := _adder(command.add_argument), command)
        add("--json", None, "print the result as JSON")
        add("--traceback", None, "show where an error arose")
    if not argv:
        parser.print_help()
        parser.exit(2)
    argv = [known_name(argv[0], commands.choices), *map(_flag_spelling, argv[1:])]
    if argv[0] not in commands.choices and not argv[0].startswith("-"):
        parser.error(f"unknown command {argv[0]!r}.{nearest(argv[0], commands.choices)}")
    args, extra = parser.parse_known_args(argv)
    if args.command == "sweep":  # argparse leaves over the ranges that follow a flag
        args.ranges += [word for word in extra if not word.startswith("-")]
        extra = [word for word in extra if word.startswith("-")]
    if extra:
        flags = re.findall(r"--[\w-]+", commands.choices[args.command].format_help())
        hint = nearest(extra[0].split("=")[0], flags)
        message = f"unknown argument {extra[0]!r}.{hint} See jaxdg {args.command} --help."
        parser.exit(2, f"jaxdg: error: {message}\n")
    return args


def _case_flags(command: Command, meshes: bool = False, problems: bool = False) -> None:
    what = "a name from `jaxdg list`, or file.py:name for your own Problem or a function making one"
    command.add_argument("problem", nargs="+" if problems else None, help=what)
    add = _adder(command.add_argument_group("problem and scheme").add_argument)
    add("-p --degree", "P", "polynomial degree", type=_count, default=4)
    text = "elements per axis, or NXxNY[xNZ]; on a mesh, splits of each cell per axis"
    add("-n --elements", "N", "the meshes, each as " * meshes + text, nargs="+" if meshes else None)
    add("--refine", "L", "adapt the mesh: halve an element up to L times", type=_count)
    add("--max-elements", "N", "the most elements that --refine may make", type=_count)
    add("-m --method --capturing", "NAME", f"shock capturing: {', '.join(CAPTURING)}", default="l1")
    add("--lambda-max", "X", "the strength of an l1 method", type=_number)
    add("--kappa", "X", "the sensor value from which an l1 method acts, in [0, 1)", type=_number)
    add("--alpha-max", "X", "Hennemann-Gassner's largest share of finite volumes", type=_number)
    add("--no-mass-correction", None, "for glaubitz-gelb")
    add("--every", "K", "glaubitz-gelb acts after every K-th step", type=_count)
    text = "any real parameter, such as gamma=1.3, left.pressure=10 or weights.1=0.5"
    add("--set", "NAME=VALUE", text, action="append", default=[])
    add("--t-initial", "T", "the time at which the initial data hold", type=_number)
    add("--t-final", "T", "the time to solve to", type=_number)
    flux = _name(UPWIND_NAMES + SYMMETRIC_NAMES)
    add("--surface-flux", "NAME", f"{', '.join(UPWIND_NAMES)}, or a volume flux", type=flux)
    add("--volume-flux", "NAME", ", ".join(SYMMETRIC_NAMES), type=flux)
    add("--integrator", "NAME", ", ".join(METHODS), type=_name(METHODS), default="ssprk33")
    add("--dt", "DT", "a fixed time step", type=_number)
    add("--cfl", "CFL", "dt = cfl h / ((degree + 1) speed); default: a stable one", type=_number)
    text = f"of the initial data: {', '.join(SAMPLINGS)}"
    add("--sampling", "NAME", text, type=_name(SAMPLINGS), default="auto")
    add("--no-positivity", None, "switch the Zhang-Shu limiter off")
    add("--float32", None, "compute in single precision")


def _plot_flags(add: Add, name: str, view: str | None = None) -> None:
    add("--plot", "FILE.png", f"the plot (default: {name})")
    add("--no-plot", None, "write no plot")
    if view:
        text = f"a boundary's name, or each drawn axis's ends, as -1 2 -1 1 (default: {view})"
        add("--zoom", "WHERE", text, nargs="+")


def _run_flags(add: Add, command: Command) -> None:
    _case_flags(command)
    _plot_flags(add, "PROBLEM.png", "all, or a small body")
    text = "the fields to plot, such as pressure, mach, temperature, vorticity or schlieren"
    add("--variable", "NAME", f"{text}; --animate shows the first", nargs="+")
    add("-o --output", "FILE", "save as .nc, or export .csv (1D), .vtu or .pvd")
    add("--save-at", "N", "keep N equally spaced times, for .nc or .pvd", type=_count)
    add("--animate", "FILE.gif", "write an animation")
    add("--max-steps", "N", "give up after this many steps (default: a million)", type=_count)
    add("--steady", None, "find the steady state, and do not march in time")
    add("--tolerance", "X", "the residual at which --steady stops", type=_number)
    add("--max-iterations", "N", "give --steady up after this many (default: 500)", type=_count)
    add("--checkpoint", "FILE.nc", "save the run here as it goes, and at the end")
    add("--checkpoint-seconds", "S", "the time between checkpoints", type=_number, default=10.0)
    text = "go on from this file, by default the checkpoint; repeat the first run's flags"
    add("--resume", "FILE.nc", text, nargs="?", const=True)
    add("--shard", None, "split the mesh over all devices")
    add("--distributed", None, "the same over hosts, through jax.distributed")


def _tune_flags(add: Add, command: Command) -> None:
    _case_flags(command, meshes=True, problems=True)
    _plot_flags(add, "PROBLEM-tuning.png")
    add("--params", "NAME", "default: lambda_max kappa, or alpha_max", nargs="+")
    add("--steps", "N", "evaluations of the gradient", type=_count, default=50)
    add("--batch", "N", "runs in each step (default: all of them)", type=_count)
    add("--distributed", None, "join other hosts through jax.distributed")


def _sweep_flags(add: Add, command: Command) -> None:
    _case_flags(command)
    numbers = "values as 0.5,0.6,0.7, or FROM:TO:COUNT, or FROM:TO:COUNT:log"
    meshes = "meshes as elements=20,40 or elements=20x10,40x20"
    add("ranges", "NAME=VALUES", f"{numbers}; {meshes}", nargs="*")
    text = "saved as the sweep goes; the same command resumes it (default: PROBLEM-sweep.nc)"
    add("-o --output", "FILE.nc", text)
    add("--initial", "FILE.npy", "a stack of initial states to sweep over")
    add("--save-at", "N", "keep trajectories: at N equally spaced times, or at times like 0.1,0.5")
    add("--cells", "N", "keep them as means over N equal cells, or NXxNY[xNZ]")
    add("--csv", "FILE.csv", "also write the table")
    add("--gradients", None, "record the l1 error's derivatives")
    add("--chunk-size", "N", "members that run at once", type=_count)
    add("--max-steps", "N", "mark a member as failed after this many steps", type=_count)
    add("--distributed", None, "join other hosts through jax.distributed")


def _converge_flags(add: Add, command: Command) -> None:
    _case_flags(command, meshes=True)
    add("-o --output", "FILE.csv", "also write the table")


def _mesh_flags(add: Add, command: Command) -> None:
    add("mesh", "mesh", "a .msh, .su2 or .inp file; or a problem, as for run")
    _plot_flags(add, "NAME-mesh.png", "all")


def _paper_flags(add: Add, command: Command) -> None:
    names = "annihilation, sensor, sawtooth, mass, burgers-figure, burgers-table, advection-table"
    add("experiments", "EXPERIMENT", f"{names} or system (default: all)", nargs="*")
    add("-o --output", "FOLDER", "for figures and tables", default="paper-results")


_COMMANDS = {
    "run": ("Solve a problem, print its errors and write a plot.", _run_flags),
    "tune": ("Tune parameters by gradient, and print them as flags for run.", _tune_flags),
    "sweep": ("Run a grid of parameters.", _sweep_flags),
    "converge": ("Measure errors and orders on finer and finer meshes.", _converge_flags),
    "mesh": ("Describe a mesh and its boundaries, and write a plot.", _mesh_flags),
    "paper": ("Reproduce the experiments of Glaubitz and Gelb.", _paper_flags),
    "list": ("Show the problems of the catalogue.", lambda add, command: None),
}
