"""Compiled programs, kept on disk from one process to the next."""

import os
import subprocess
import sys

import jax

from lvjax.compiling import _cache, keep_compiled

# Each round starts as a new process would, with only what is on disk.
DAMAGE = """
import jax, numpy
from lvjax.compiling import keep_compiled

folder, events = keep_compiled(), []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

def found():
    jax.clear_caches()
    events.clear()
    assert jax.jit(lambda x: 3 * x)(numpy.float32(2)) == 6
    return "/jax/compilation_cache/cache_hits" in events

assert [found(), found()] == [False, True]
for damaged in (lambda x: x[: len(x) // 2], lambda x: b"", lambda x: bytes(len(x))):
    for entry in folder.iterdir():
        entry.write_bytes(damaged(entry.read_bytes()))
    assert [found(), found()] == [False, True]
"""


def test_a_damaged_entry_is_stored_anew_without_a_warning(tmp_path):
    folder = tmp_path / "a cache"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder.as_uri()}
    command = [sys.executable, "-W", "error::UserWarning", "-c", DAMAGE]
    subprocess.run(command, check=True, env=environment, cwd=tmp_path)
    assert list(tmp_path.iterdir()) == [folder]


def test_an_address_that_is_no_local_path_is_left_to_jax(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "nowhere://bucket/cache")
    monkeypatch.setattr(_cache, "_folder", _cache._folder)
    before = jax.config.jax_compilation_cache_dir
    assert keep_compiled() is None
    assert (jax.config.jax_compilation_cache_dir, os.listdir()) == (before, [])
