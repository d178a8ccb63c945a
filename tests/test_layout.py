import ast
import graphlib
import traceback
from pathlib import Path

import jax
from helpers import ROOT, TINY, Traffic, wave

import jaxdg as dg

# A module may import from the layers before its own, and from its own.
LAYERS = [
    "_internal",
    "equations",
    "meshes",
    "boundaries",
    "capturing",
    "problem",
    "discretization",
    "results",
    "io",
    "solvers",
    "problems",
    "studies",
    "cli",
    "__init__",
    "__main__",
]


def executed(node, in_functions):
    for child in ast.iter_child_nodes(node):
        is_for_types = isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"
        if not is_for_types and (in_functions or not isinstance(child, ast.FunctionDef)):
            yield child
            yield from executed(child, in_functions)


def imports():
    """What each module imports of jaxdg, but for types and for what `Solution` loads late."""
    package = ROOT / "jaxdg"
    files = {
        path.relative_to(package).with_suffix("").parts: path for path in package.rglob("*.py")
    }

    def targets(parts, node):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        else:
            base = ["jaxdg", *parts][: -node.level] if node.level else []
            base += node.module.split(".") if node.module else []
            names = [[*base, alias.name] for alias in node.names]
        for top, *name in names:
            if top == "jaxdg":
                options = (name, [*name, "__init__"], name[:-1], [*name[:-1], "__init__"])
                yield ".".join(next(option for option in options if tuple(option) in files))

    return {
        ".".join(parts): {
            target
            for node in executed(ast.parse(path.read_text()), parts != ("results", "solution"))
            if isinstance(node, ast.Import | ast.ImportFrom)
            for target in targets(parts, node)
        }
        for parts, path in files.items()
    }


def layer(module):
    return LAYERS.index(module.split(".")[0])


def test_imports_run_one_way():
    pairs = [(module, target) for module, targets in imports().items() for target in targets]
    assert len(pairs) > 100
    assert not [(module, target) for module, target in pairs if layer(target) > layer(module)]


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(imports()).prepare()  # its CycleError names the circle


def test_at_most_ten_calls_lie_between_solve_and_a_flux():
    """Not counted: closures, and the wrappers for JAX in `_internal`."""
    package, chains = Path(dg.__file__).parent, set()
    counted = {str(f) for f in package.rglob("*.py") if not {"_internal", "equations"} & {*f.parts}}

    class Watched(Traffic):
        def flux(self, u, axis):
            codes = [frame.f_code for frame, _ in traceback.walk_stack(None)]
            # A numerical flux is a flux too, so the chain ends where it enters `equations`.
            chains.add(tuple(code.co_qualname for code in codes if code.co_filename in counted))
            return super().flux(u, axis)

    jax.make_jaxpr(lambda: dg.solve(dg.Problem(Watched(), (0, 1), wave, 0.1), TINY).u)()
    named = [[name for name in chain if "<" not in name] for chain in chains]
    stepping = [chain for chain in named if "Operator.rate" in chain]
    assert stepping and all(chain[-1] == "solve" and len(chain) <= 11 for chain in stepping), named
