"""Compiled programs, kept on disk from one process to the next."""

import os
import subprocess
import sys

import jax
import pytest

from lvjax.compiling import _cache, keep_compiled

# Each round starts as a new process would, with only what is on disk.
START = """
import jax, numpy, os, warnings
from lvjax.compiling import keep_compiled, quick_jit

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))

def found(jit):
    jax.clear_caches()
    events.clear()
    keep_compiled()
    assert float(jit(jax.lax.neg)(numpy.float32(2))) == -2
    compiled = "/jax/core/compile/backend_compile_duration" in events
    return "/jax/compilation_cache/cache_hits" in events or not compiled
"""


def run(script, folder):
    """What a process warns of."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder.as_uri()}
    command = [sys.executable, "-c", START + script]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr
    return [line for line in ended.stderr.splitlines() if "Warning" in line]


def test_a_damaged_entry_is_stored_anew_without_a_warning(tmp_path):
    script = """
folder = keep_compiled()
for jit in (jax.jit, quick_jit):
    assert [found(jit), found(jit)] == [False, True]
    for damaged in (lambda x: x[: len(x) // 2], lambda x: b"", lambda x: bytes(len(x))):
        for entry in [*folder.glob("*-cache"), *folder.glob("*.lvjax")]:
            entry.write_bytes(damaged(entry.read_bytes()))
        assert [found(jit), found(jit)] == [False, True]
"""
    assert run(script, tmp_path / "a cache") == []


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("folder.chmod(0o777)", "others may write to it"),
        ("folder.chmod(0o770)", "others may write to it"),
        ("os.geteuid = lambda: folder.stat().st_uid + 1", "another user owns it"),
    ],
)
def test_nothing_is_read_from_a_folder_that_others_control(change, cause, tmp_path):
    script = f"""
folder = keep_compiled()
assert [found(jit) for jit in (jax.jit, quick_jit) * 2] == [False, False, True, True]
{change}
assert [found(jit) for jit in (jax.jit, quick_jit)] == [False, False]
"""
    said = run(script, tmp_path / "cache")
    assert said
    assert all(f"is not used, since {cause}" in line for line in said)


@pytest.mark.parametrize("before", ["", "keep_compiled()"], ids=["from the start", "later"])
def test_a_full_disk_gives_one_warning(before, tmp_path):
    script = f"""
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
{before}
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
if {not before}:
    keep_compiled()
for k in range(3):
    assert jax.jit(lambda x: k * x)(1.0) == quick_jit(lambda x: k * x)(numpy.float32(1)) == k
"""
    (said,) = run(script, tmp_path / "cache")
    assert "Compiled programs cannot be kept in" in said


def test_jax_is_left_as_it_was(tmp_path):
    script = """
from jax._src import compilation_cache, compiler

def functions():
    return [
        (name, value)
        for module in (compilation_cache, compiler)
        for name, value in vars(module).items()
        if callable(value)
    ]

before = functions()
assert [found(quick_jit), found(quick_jit)] == [False, True]
assert functions() == before
"""
    assert run(script, tmp_path / "cache") == []


def test_an_address_that_is_no_local_path_is_left_to_jax(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "nowhere://bucket/cache")
    monkeypatch.setattr(_cache, "_folder", _cache._folder)
    before = jax.config.jax_compilation_cache_dir
    assert keep_compiled() is None
    assert (jax.config.jax_compilation_cache_dir, os.listdir()) == (before, [])
