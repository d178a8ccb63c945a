"""The commands and their flags."""

import argparse
from collections.abc import Callable, Iterable
from typing import Any

from .._internal.checks import nearest
from .._internal.version import __version__
from ..discretization.runge_kutta import METHODS
from ..discretization.scheme import SAMPLINGS
from ..equations.fluxes import SYMMETRIC_NAMES, UPWIND_NAMES
from .setup import CAPTURING
from .words import count, known_name, number

_EXAMPLES = """examples:
  jaxdg run sod --degree 3 --elements 200 --output sod.nc
  jaxdg run flows.py:traffic --method hennemann-gassner
  jaxdg mesh wing.msh --zoom wall
  jaxdg run aerofoil --steady --degree 3 --set angle=2
  jaxdg tune burgers --set offset=0.3 --t-final 1
  jaxdg sweep burgers lambda_max=0.01:1:15:log kappa=0.3,0.5,0.7 --output sweep.nc
  jaxdg sweep viscous_burgers viscosity=0.01,0.02 --save-at 50 --cells 64 --output data.nc
  jaxdg converge advection --elements 8 16 32
  jaxdg paper sawtooth
"""


def _reader(read: Callable[[str, str], Any]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return read(text, "this flag")
        except ValueError as error:  # argparse would replace the reason
            raise argparse.ArgumentTypeError(str(error).replace(" in this flag", "")) from None

    return convert


_count, _number = _reader(count), _reader(number)


def _name(known: Iterable[str]) -> Callable[[str], str]:
    return lambda text: known_name(text, known)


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

    def add(name: str, summary: str, module: str | None = None) -> Any:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(module=module or name)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
        return command

    _run_flags(add("run", "Solve a problem, print its errors and write a plot."))
    _tune_flags(add("tune", "Tune parameters by gradient, and print them as flags for run."))
    _sweep_flags(add("sweep", "Run a grid of parameters."))
    converge = add("converge", "Measure errors and orders on finer and finer meshes.")
    _case_flags(converge, meshes=True)
    converge.add_argument("-o", "--output", metavar="FILE.csv", help="also write the table")
    _mesh_flags(add("mesh", "Describe a mesh and its boundaries, and write a plot."))
    _paper_flags(add("paper", "Reproduce the experiments of Glaubitz and Gelb."))
    add("list", "Show the problems of the catalogue.", "catalogue")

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
        flags = [
            word
            for word in commands.choices[args.command].format_help().split()
            if word.startswith("--")
        ]
        hint = nearest(extra[0].split("=")[0], flags)
        message = f"unknown argument {extra[0]!r}.{hint} See jaxdg {args.command} --help."
        parser.exit(2, f"jaxdg: error: {message}\n")
    return args


def _case_flags(command: Any, meshes: bool = False, problems: bool = False) -> None:
    what = "a name from `jaxdg list`, or file.py:name for your own Problem or a function making one"
    command.add_argument("problem", nargs="+" if problems else None, help=what)
    add = command.add_argument_group("problem and scheme").add_argument
    add("-p", "--degree", type=_count, default=4, help="polynomial degree (default: 4)")
    add(
        "-n",
        "--elements",
        nargs="+" if meshes else None,
        metavar="N",
        help=("the meshes, each as " if meshes else "")
        + "elements per axis, or NXxNY[xNZ]; on a mesh, splits of each cell per axis",
    )
    add(
        "-m",
        "--method",
        "--capturing",
        default="l1",
        help=f"shock capturing: {', '.join(CAPTURING)} (default: l1)",
    )
    add("--lambda-max", type=_number, help="the strength of an l1 method")
    add("--kappa", type=_number, help="the sensor value from which an l1 method acts, in [0, 1)")
    add("--alpha-max", type=_number, help="Hennemann-Gassner's largest share of finite volumes")
    add("--no-mass-correction", action="store_true", help="for glaubitz-gelb")
    add("--every", type=_count, metavar="K", help="glaubitz-gelb acts after every K-th step")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any real parameter, such as gamma=1.3, left.pressure=10 or weights.1=0.5",
    )
    add("--t-initial", type=_number, help="the time at which the initial data hold")
    add("--t-final", type=_number, help="the time to solve to")
    add(
        "--surface-flux",
        type=_name(UPWIND_NAMES + SYMMETRIC_NAMES),
        metavar="NAME",
        help=", ".join(UPWIND_NAMES) + ", or a volume flux",
    )
    add(
        "--volume-flux",
        type=_name(UPWIND_NAMES + SYMMETRIC_NAMES),
        metavar="NAME",
        help=", ".join(SYMMETRIC_NAMES),
    )
    add(
        "--integrator",
        type=_name(METHODS),
        default="ssprk33",
        help=f"{', '.join(METHODS)} (default: ssprk33)",
    )
    add("--dt", type=_number, help="a fixed time step")
    add("--cfl", type=_number, help="dt = cfl h / ((degree + 1) speed); default: a stable one")
    add(
        "--sampling",
        type=_name(SAMPLINGS),
        default="auto",
        help=f"of the initial data: {', '.join(SAMPLINGS)} (default: auto)",
    )
    add("--no-positivity", action="store_true", help="switch the Zhang-Shu limiter off")
    add("--float32", action="store_true", help="compute in single precision")


def _plot_flags(command: Any, default: str) -> None:
    command.add_argument("--plot", metavar="FILE.png", help=f"the plot (default: {default})")
    command.add_argument("--no-plot", action="store_true", help="write no plot")


def _zoom_flag(command: Any, default: str) -> None:
    command.add_argument(
        "--zoom",
        nargs="+",
        metavar="WHERE",
        help=f"a boundary's name, or each drawn axis's ends, as -1 2 -1 1 (default: {default})",
    )


def _mesh_flags(command: Any) -> None:
    command.add_argument("mesh", help="a .msh, .su2 or .inp file; or a problem, as for run")
    _plot_flags(command, "NAME-mesh.png")
    _zoom_flag(command, "all")


def _run_flags(command: Any) -> None:
    _case_flags(command)
    _plot_flags(command, "PROBLEM.png")
    _zoom_flag(command, "all, or a small body")
    add = command.add_argument
    add("-o", "--output", metavar="FILE", help="save as .nc, or export .csv (1D), .vtu or .pvd")
    add("--save-at", type=_count, metavar="N", help="keep N equally spaced times, for .nc or .pvd")
    add("--animate", metavar="FILE.gif", help="write an animation")
    add("--max-steps", type=_count, help="give up after this many steps (default: a million)")
    add("--steady", action="store_true", help="find the steady state, and do not march in time")
    add("--tolerance", type=_number, help="the residual at which --steady stops")
    add("--max-iterations", type=_count, help="give --steady up after this many (default: 500)")
    add("--checkpoint", metavar="FILE.nc", help="save the run here as it goes, and at the end")
    add(
        "--checkpoint-seconds",
        type=_number,
        default=10.0,
        metavar="S",
        help="the time between checkpoints (default: 10)",
    )
    add(
        "--resume",
        nargs="?",
        const=True,
        metavar="FILE.nc",
        help="go on from this file, by default the checkpoint; repeat the first run's flags",
    )
    add("--shard", action="store_true", help="split the mesh over all devices")
    add("--distributed", action="store_true", help="the same over hosts, through jax.distributed")


def _tune_flags(command: Any) -> None:
    _case_flags(command, meshes=True, problems=True)
    _plot_flags(command, "PROBLEM-tuning.png")
    add = command.add_argument
    add("--params", nargs="+", metavar="NAME", help="default: lambda_max kappa, or alpha_max")
    add("--steps", type=_count, default=50, help="evaluations of the gradient (default: 50)")
    add("--batch", type=_count, metavar="N", help="runs in each step (default: all of them)")
    add("--distributed", action="store_true", help="join other hosts through jax.distributed")


def _sweep_flags(command: Any) -> None:
    _case_flags(command)
    add = command.add_argument
    add(
        "ranges",
        nargs="*",
        metavar="NAME=VALUES",
        help="values as 0.5,0.6,0.7, or FROM:TO:COUNT, or FROM:TO:COUNT:log; "
        "meshes as elements=20,40 or elements=20x10,40x20",
    )
    add(
        "-o",
        "--output",
        metavar="FILE.nc",
        help="saved as the sweep goes; the same command resumes it (default: PROBLEM-sweep.nc)",
    )
    add("--initial", metavar="FILE.npy", help="a stack of initial states to sweep over")
    add(
        "--save-at",
        metavar="N",
        help="keep trajectories: at N equally spaced times, or at times such as 0.1,0.5",
    )
    add("--cells", metavar="N", help="keep them as means over N equal cells, or NXxNY[xNZ]")
    add("--csv", metavar="FILE.csv", help="also write the table")
    add("--gradients", action="store_true", help="record the l1 error's derivatives")
    add("--chunk-size", type=_count, metavar="N", help="members that run at once")
    add("--max-steps", type=_count, help="mark a member as failed after this many steps")
    add("--distributed", action="store_true", help="join other hosts through jax.distributed")


def _paper_flags(command: Any) -> None:
    command.add_argument(
        "experiments",
        nargs="*",
        metavar="EXPERIMENT",
        help="annihilation, sensor, sawtooth, mass, burgers-figure, burgers-table, "
        "advection-table or system (default: all)",
    )
    command.add_argument(
        "-o",
        "--output",
        default="paper-results",
        metavar="FOLDER",
        help="for figures and tables (default: paper-results)",
    )
