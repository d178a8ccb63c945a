"""Compiled programs are kept on disk, within a limit, and a broken cache does no harm."""

import os
import shutil
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import finish, python, slow
from jax._src import path as jax_path
from jax.experimental.compilation_cache import compilation_cache

from jaxdg._internal.xla import cache
from jaxdg._internal.xla.memory_maps import make_room

FOLDER, SECONDS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
DEFAULTS = {
    FOLDER: None,
    SECONDS: 1.0,
    "jax_enable_compilation_cache": True,
    "jax_compilation_cache_max_size": -1,
    "jax_persistent_cache_enable_xla_caches": "xla_gpu_per_fusion_autotune_cache_dir",
}
JAX_PATH = type(jax_path.Path("."))  # pathlib's, or that of etils where it is installed
only_on_posix = pytest.mark.skipif(sys.platform == "win32", reason="it has no such limits or modes")


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    """The cache's folder, in an empty home, for a process that has not used it yet."""
    earlier, keepers = {name: getattr(jax.config, name) for name in DEFAULTS}, []
    for name in (*DEFAULTS, "xdg_cache_home", "jaxdg_cache_mb"):
        monkeypatch.delenv(name.upper(), raising=False)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(cache, "_decided", False)
    monkeypatch.setattr(cache, "SECONDS_WORTH_KEEPING", 0.0)

    class Keeper(cache._Keeper):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            keepers.append(self)

    def configure(settings):
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    monkeypatch.setattr(cache, "_Keeper", Keeper)
    configure(DEFAULTS)
    yield tmp_path / ".cache/jaxdg"
    for keeper in keepers:
        keeper.active = False
    configure(earlier)


def run(factor=2):
    """Compile or load a small program, with warnings as errors."""
    make_room()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert float(jax.jit(lambda x: x * factor)(np.float32(3))) == 3 * factor


def entries(folder):
    return set(Path(folder).rglob("jit_*-cache"))


def plant(path, size, used, written=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bytes(size))
    os.utime(path, (used, written))
    return path


def test_the_cache_starts_after_earlier_compilations_and_under_a_transformation(root):
    jax.jit(lambda x: x + 1)(np.float32(1))
    assert not root.exists()

    def square(x):
        make_room()
        return x * x

    assert float(jax.jit(jax.grad(square))(np.float32(3))) == 6
    assert len(entries(root)) == 1


@only_on_posix
def test_the_folder_is_its_owners_alone(root):
    run()
    (folder,) = root.iterdir()
    assert root.stat().st_mode & 0o777 == folder.stat().st_mode & 0o777 == 0o700
    shutil.rmtree(root)
    run()
    assert entries(folder) and folder.stat().st_mode & 0o777 == 0o700


@only_on_posix
def test_another_users_folder_is_not_used(root, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    run()
    assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.parametrize("is_absolute", [True, False])
def test_xdg_cache_home_counts_if_it_is_absolute(is_absolute, root, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", os.path.abspath("xdg") if is_absolute else "xdg")
    run()
    assert (len(entries("xdg/jaxdg")), len(entries(root))) == (is_absolute, not is_absolute)


@pytest.mark.parametrize(
    "name, value",
    [
        (FOLDER, "mine"),
        ("jax_enable_compilation_cache", False),
        ("jax_compilation_cache_max_size", 0),
    ],
)
def test_a_users_cache_is_left_alone(name, value, root):
    jax.config.update(name, value)
    run()
    assert {key: getattr(jax.config, key) for key in DEFAULTS} == DEFAULTS | {name: value}
    assert not root.exists()


def test_a_users_folder_wins_also_if_it_comes_late(root):
    make_room()
    jax.jit(lambda x: x - 1)(np.float32(1))
    assert cache._SILENCE in warnings.filters
    jax.config.update(FOLDER, "mine")
    jax.jit(lambda x: x - 2)(np.float32(1))
    assert cache._SILENCE not in warnings.filters
    assert len(entries(root)) == len(entries("mine")) == 1


@pytest.mark.parametrize("seconds", [1.0, 30.0])
def test_a_users_least_compile_time_wins(seconds, root, monkeypatch):
    if seconds == DEFAULTS[SECONDS]:
        monkeypatch.setenv(SECONDS.upper(), "1")
    jax.config.update(SECONDS, seconds)
    make_room()
    assert root.exists() and getattr(jax.config, SECONDS) == seconds


def test_a_limit_of_zero_opts_out(root, monkeypatch, recwarn):
    monkeypatch.setenv("JAXDG_CACHE_MB", "0")
    run()
    assert not root.exists() and not recwarn


@pytest.mark.parametrize("text", ["off", "1GB", "-1", "nan"])
def test_a_bad_limit_is_named_once(text, root, monkeypatch):
    monkeypatch.setenv("JAXDG_CACHE_MB", text)
    with pytest.warns(RuntimeWarning, match=f"JAXDG_CACHE_MB is '{text}'") as caught:
        run(2)
        run(3)
    assert len(caught) == 1 and not root.exists()


def test_unlike_cpus_have_folders_of_their_own(monkeypatch):
    def name(model="A", flags="sse avx", speed=2000):
        Path("cpuinfo").write_text(f"model name\t: {model}\ncpu MHz\t: {speed}\nflags\t: {flags}\n")
        return cache._cpu_name()

    monkeypatch.setattr(cache, "CPUINFO", Path("cpuinfo"))
    not_linux = cache._cpu_name()
    assert name() == name(speed=3000)
    assert len({name(), name(model="B"), name(flags="sse"), not_linux}) == 4


def test_the_least_recently_used_entries_go_and_nothing_else(root, monkeypatch):
    monkeypatch.setenv("JAXDG_CACHE_MB", "0.25")
    other, name = root / f"cpu-{'0' * 16}", f"-{'a' * 64}-cache"
    old = [plant(root / f"jit_a{name}", 100_000, 20), plant(other / f"jit_b{name}", 100_000, 10, 9)]
    used = [plant(root / f"jit_c{name}", 100_000, 30), plant(other / f"jit_d{name}", 100_000, 40)]
    foreign = [root / "my-cache", other / "notes.txt", root / "mine" / f"jit_e{name}"]
    for path in foreign:
        plant(path, 300_000, 1)
    run()
    assert not any(path.exists() for path in old)
    assert all(path.exists() for path in used + foreign)


def test_the_limit_holds_over_a_long_process(root, monkeypatch):
    monkeypatch.setenv("JAXDG_CACHE_MB", "0.012")
    seen = set()
    for factor in range(2, 14):
        run(factor)
        seen |= entries(root)
        assert 0 < sum(path.stat().st_size for path in entries(root)) <= 12_000
    assert len(seen) == 12 > len(entries(root))


@pytest.mark.parametrize("damage", ["empty", "truncated", "garbled"])
def test_a_damaged_entry_is_replaced(damage, root):
    run(2)
    (path,) = entries(root)
    run(3)
    both, data = entries(root), bytearray(path.read_bytes())
    middle = len(data) // 2
    data[middle] ^= 1
    path.write_bytes({"empty": b"", "truncated": data[:middle], "garbled": data}[damage])
    for entry in both:
        os.utime(entry, (1, 1))
    assert cache._unpack(path) is None
    run(2)
    assert entries(root) == both - {path}
    run(2)
    assert entries(root) == both and cache._unpack(path)


def test_a_missing_home_is_not_made(monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, os.path.abspath("missing"))
    run()
    assert not Path("missing").exists()


def test_a_file_in_the_folders_place_stays(root):
    plant(root, 5, 1)
    run()
    assert root.read_bytes() == bytes(5)


def test_a_read_only_cache_is_still_read(root, monkeypatch):
    run(2)
    tried = []

    def refuse(path, data):
        tried.append(path)
        raise PermissionError("Read-only file system")

    monkeypatch.setattr(JAX_PATH, "write_bytes", refuse)
    run(2)
    assert not tried
    run(3)
    assert len(tried) == len(entries(root)) == 1


def test_a_full_disk_leaves_no_stump(root, monkeypatch):
    write, tried = JAX_PATH.write_bytes, []

    def write_some(path, data):
        tried.append(write(path, data[:100]))
        raise OSError("No space left on device")

    monkeypatch.setattr(JAX_PATH, "write_bytes", write_some)
    run()
    assert tried and not entries(root)


@slow
def test_a_second_process_loads_what_threads_of_the_first_compiled(root):
    code = """
import concurrent.futures, jax, jaxdg as dg
assert jax.config.jax_compilation_cache_dir is None
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))

def run(_):
    return float(dg.solve(dg.problems.advection(t_final=0.01), dg.Scheme(1, 8, None)).u.max())

with concurrent.futures.ThreadPoolExecutor() as pool:
    print(*pool.map(run, range(2)), events.count("cache_misses"))
"""
    outputs = []
    for _ in range(2):
        process = python(code, **{SECONDS.upper(): "0"})
        out, err = process.communicate(timeout=400)
        assert (process.returncode, err) == (0, "")
        outputs.append(out.split())
    (*first, written), (*second, written_again) = outputs
    assert first == second and int(written) > 0 and int(written_again) == 0 and entries(root)


@slow
def test_the_command_and_python_share_the_cache(root):
    line = "run advection --degree 1 --elements 8 --t-final 0.01 --capturing none"
    finish(python("from jaxdg.cli import main; raise SystemExit(main())", *line.split()))
    make_room()
    folder = Path(jax.config.jax_compilation_cache_dir)
    assert {path.parent for path in entries(root)} == {folder}
