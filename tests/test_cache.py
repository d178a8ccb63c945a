"""Compiled programs are kept on disk, within a limit, and a broken cache does no harm."""

import atexit
import functools
import os
import shutil
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import finish, python, slow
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
only_on_posix = pytest.mark.skipif(sys.platform == "win32", reason="it has no such limits or modes")


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    """The cache's folder, in an empty home, for a process that has not used it yet."""
    earlier = {name: getattr(jax.config, name) for name in DEFAULTS}
    for name in (*DEFAULTS, "xdg_cache_home", "jaxdg_cache_mb"):
        monkeypatch.delenv(name.upper(), raising=False)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    cache.keep_programs.cache_clear()
    monkeypatch.setattr(cache, "SECONDS_WORTH_KEEPING", 0.0)

    def configure(settings):
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    configure(DEFAULTS)
    yield tmp_path / ".cache/jaxdg"
    atexit.unregister(cache.trim)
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


def test_the_least_recently_used_and_the_empty_entries_go_and_nothing_else(root):
    one, other = root / "cpu-1", root / "cpu-2"
    going = [plant(one / "a-cache", 100, 20), plant(other / "b-cache", 100, 10, 9)]
    going.append(plant(one / "empty-cache", 0, 50))
    staying = [plant(one / "c-cache", 100, 30), plant(other / "d-cache", 100, 5, 40)]
    staying += [plant(path, 300, 1) for path in (other / "notes.txt", root / "mine/e-cache")]
    cache.trim(root, 250)
    assert not any(path.exists() for path in going) and all(path.exists() for path in staying)


@pytest.mark.parametrize("damage", ["empty", "truncated", "garbled"])
def test_a_damaged_entry_is_compiled_anew(damage, root):
    run()
    (path,) = entries(root)
    data = bytearray(path.read_bytes())
    data[0] ^= 1
    path.write_bytes({"empty": b"", "truncated": path.read_bytes()[:99], "garbled": data}[damage])
    with pytest.warns(UserWarning, match="Error reading"):
        assert float(jax.jit(lambda x: x * 2)(np.float32(3))) == 6


def test_a_missing_home_is_not_made(monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, os.path.abspath("missing"))
    run()
    assert not Path("missing").exists()


def test_a_file_in_the_folders_place_stays(root):
    plant(root, 5, 1)
    run()
    assert root.read_bytes() == bytes(5)


def test_a_cache_that_cannot_be_written_is_silent(root, recwarn):
    make_room()
    assert float(jax.jit(lambda x: x * 2)(np.float32(3))) == 6
    shutil.rmtree(root)
    assert float(jax.jit(lambda x: x * 3)(np.float32(3))) == 9 and not recwarn


@slow
def test_two_processes_at_once_fill_the_cache_for_a_third_which_bounds_it(root):
    code = """
import jax, sys
from jaxdg.cli import main
assert jax.config.jax_compilation_cache_dir is None
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
main("run advection -p 1 -n 8 --t-final 0.01 -m none --no-plot".split())
print(events.count("cache_misses"))
"""
    start = functools.partial(python, code, **{SECONDS.upper(): "0"})
    outputs = [finish(process) for process in (start(), start())]
    size = sum(path.stat().st_size for path in entries(root))
    outputs.append(finish(start(JAXDG_CACHE_MB=str(size / 2e6))))
    results, _, written = zip(*(out.strip().rpartition("\n") for out in outputs), strict=True)
    assert len(set(results)) == 1 and int(written[0]) + int(written[1]) > 0 == int(written[2])
    assert sum(path.stat().st_size for path in entries(root)) <= size / 2
