import importlib
import json
import os
import shlex
import signal
from pathlib import Path

import jax
import matplotlib
import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ["JAXDG_CACHE_MB"] = "0"  # the tests keep their programs out of the home folder
matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# A shell's background job starts with Ctrl-C ignored, and so would the tests' subprocesses.
signal.signal(signal.SIGINT, signal.default_int_handler)


# Files whose tests use the same programs. A worker that gets one from the other's cache still has
# to trace and load it, which takes half as long as compiling.
SHARING = {
    "gas": ["compilation", "files", "gas_and_water", "plots", "shocks", "two_dimensions"],
    "scalar": [
        "bad_input",
        "checkpoints",
        "command",
        "l1",
        "l1_subclasses",
        "scalar_laws",
        "time_stepping",
        "tune",
    ],
    "water": ["open_sides", "rivers"],
    "sources": ["properties", "step_control"],
    "tiny": ["arrays", "identity", "process", "user_code"],
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each file, or each group of them, goes to one worker."""
    groups = {f"test_{file}": group for group, files in SHARING.items() for file in files}
    for item in items:
        item.add_marker(pytest.mark.xdist_group(groups.get(item.path.stem, item.path.stem)))


@pytest.fixture(autouse=True, scope="session")
def shared_compilation_cache(tmp_path_factory, worker_id):
    """Compiling takes most of the time, so workers and subprocesses share one cache."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder if worker_id == "master" else folder.parent) / "compiled"
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture
def manual(monkeypatch):
    """Imports one of the scripts that measure the manual's figures."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts/manual")
    return importlib.import_module


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def loose_ranks():
    """JAX's default, for code that stands for a user's."""
    jax.config.update("jax_numpy_rank_promotion", "allow")
    yield
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def jaxdg(capsys):
    """Calls the command, and returns what it printed."""
    from jaxdg.cli import main

    def call(line, status=0):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        finally:
            jax.config.update("jax_enable_x64", True)
        out, err = capsys.readouterr()
        assert code == status, err
        assert status or not err  # progress bars stay out of pipes
        return err if status else json.loads(out) if "--json" in line else out

    return call
