"""Writes docs/api.md from the docstrings."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxdg as dg
from jaxdg.results.failure import Failure
from jaxdg.studies.differences import Slope
from jaxdg.studies.gradient_check import GradientCheck
from jaxdg.studies.tuning.search import Evaluation, Judgement
from jaxdg.studies.tuning.tune import Tuning

PAGE = Path(__file__).parents[2] / "docs/api.md"
SECTIONS = {
    "Solving": "Problem Scheme solve steady Solution SolverError reference load",
    "Devices": "use_all_cores schedule",
    "Meshes": "read_mesh Mesh Refinement",
    "Equations": (
        "Advection Burgers ChaosBurgers Euler NavierStokes MHD Mixture ShallowWater Varying "
        "Equation"
    ),
    "Boundaries": "Periodic Outflow Wall NoSlip Dirichlet Discharge Level Reservoir BackPressure "
    "Boundary",
    "Shock capturing": "L1 GlaubitzGelb HennemannGassner Capturing StepInfo Treated",
    "Parts": "nodes initial_state rhs step annihilation_matrix sensor regularize",
    "Studies": "tune check_gradient sweep convergence",
}
# These work with jaxdg's own types.
INTERNAL = {"own_fluxes", "default_fluxes", "limited_quantities", "along", "slots"}
INTERNAL |= {"connectivity", "to_arrays", "from_arrays", "key", "digest"}
RETURNED = (Failure, Tuning, Evaluation, Judgement, GradientCheck, Slope)


def signature(function: Any) -> str:
    """The arguments and their defaults, without annotations."""
    whole = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in whole.parameters.values() if p.name != "self"]
    text = str(inspect.Signature(bare))
    for field in dataclasses.fields(function) if dataclasses.is_dataclass(function) else ():
        if callable(field.default_factory):
            text = text.replace("<factory>", f"{field.default_factory.__name__}()", 1)
    return text


def markdown(docstring: str) -> str:
    """Google-style sections as lists."""
    text = re.sub(r"\n {8}", " ", inspect.cleandoc(docstring))
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.M)
    text = re.sub(r"^ {4}(\*{0,2}\w+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^Returns:\n {4}A", "Returns a", text, flags=re.M).replace("\n    ", "\n")


def members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        if name.startswith("_") or (not isinstance(member, property) and not callable(member)):
            continue
        if name in INTERNAL or any(hasattr(base, name) for base in kind.__bases__):
            continue
        if member.__doc__ and not dataclasses.is_dataclass(member):
            call = "" if isinstance(member, property) else signature(member)
            yield f"**`.{name}{call}`**: {markdown(member.__doc__)}"


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### `{name}`"
    if thing not in (*RETURNED, dg.Solution, dg.SolverError):
        yield f"`{name}{signature(thing)}`"
    yield markdown(thing.__doc__)
    if inspect.isclass(thing):
        yield from members(thing)


def page() -> str:
    parts = [
        "# API reference",
        "Written from the docstrings by `scripts/manual/api.py`. With `import jaxdg as dg`, each "
        "name is `dg.NAME`. Problems, schemes, equations and methods have `.replace(**changes)`.",
    ]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names.split():
            parts += entry(name, getattr(dg, name))
    parts.append("## Returned objects")
    for kind in RETURNED:
        parts += entry(kind.__name__, kind)
    parts.append("## The catalogue")
    for name in dg.problems.__all__:
        function = getattr(dg.problems, name)
        parts.append(f"`problems.{name}{signature(function)}`: {function.__doc__}")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
