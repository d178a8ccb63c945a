import ast

from helpers import ROOT

# A module may import from the layers before its own, and from its own.
LAYERS = [
    "support",
    "autodiff",
    "compiling",
    "equations",
    "meshes",
    "space",
    "capturing",
    "stepping",
    "problem",
    "scheme",
    "sampling",
    "results",
    "solving",
    "problems",
    "batches",
    "files",
    "plots",
    "tuning",
    "sweeps",
    "studies",
    "cli",
]


def test_imports_run_one_way():
    checked = 0
    for path in (ROOT / "jaxdg").rglob("*.py"):
        parts = path.relative_to(ROOT / "jaxdg").with_suffix("").parts
        if parts[0] not in LAYERS:
            assert parts[0] in ("__init__", "__main__")
            continue
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert target == "__version__" or LAYERS.index(target) <= LAYERS.index(parts[0]), (
                    path
                )
                checked += 1
    assert checked > 100
