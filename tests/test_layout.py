import ast
import graphlib

from helpers import ROOT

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
