"""The folder of compiled programs: JAX's own entries, and lvjax's."""

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
import urllib.parse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

_SUFFIX, _SETTING = ".lvjax", "jax_compilation_cache_dir"
_MOST_BYTES = 500_000_000
_here = threading.local()
_folder: Path | None = None


def keep_compiled() -> Path | None:
    """Keep what is compiled for later processes. Return the folder, if there is a local one."""
    global _folder
    _folder = None
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR") or jax.config.values[_SETTING]
    address = str(named or platformdirs.user_cache_dir("lvjax"))
    if address.startswith("file://"):
        from urllib.request import url2pathname

        address = url2pathname(urllib.parse.urlsplit(address).path)
    elif "://" in address:
        return None  # JAX has read it from the environment, and knows what to do with it
    folder = Path(os.path.expanduser(address)).absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None  # every process then compiles afresh
    jax.config.update(_SETTING, str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _adapt_jax()
    _folder = folder
    _trim(folder)
    return folder


def cache_folder() -> Path | None:
    """That of `keep_compiled`, if it has been called and JAX's cache is not turned off."""
    return _folder if _folder and jax.config.values["jax_enable_compilation_cache"] else None


def read_entry(name: str) -> bytes | None:
    """What was written under this name, unless it is gone or damaged."""
    if (folder := cache_folder()) is None:
        return None
    path = folder / f"{name}{_SUFFIX}"
    try:
        content = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content[32:] if _checksum(name, content[32:]) == content[:32] else None


def write_entry(name: str, make: Callable[[], bytes]) -> None:
    """Keep some bytes, if that can be done. They appear whole or not at all, so need no lock."""
    if (folder := cache_folder()) is None:
        return
    content = make()
    if len(content) > _most_bytes() / 2:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A draft that a killed process leaves is trimmed like any entry.
        handle, draft = tempfile.mkstemp(_SUFFIX, dir=folder)
        try:
            with open(handle, "wb") as file:
                file.writelines([_checksum(name, content), content])
            os.replace(draft, folder / f"{name}{_SUFFIX}")
        finally:
            Path(draft).unlink(missing_ok=True)
    _trim(folder)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _most_bytes() -> int:
    most = jax.config.values["jax_compilation_cache_max_size"]
    return _MOST_BYTES if most < 0 else most


def _trim(folder: Path) -> None:
    """Delete the entries that have lain unused the longest, until the rest are within the limit.

    In a folder that the user has named, JAX's entries may be another project's, so they stay.
    """
    own = folder == Path(platformdirs.user_cache_dir("lvjax")).absolute()
    endings, entries = (_SUFFIX, ".program", *("-cache", "-atime") * own), []
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        for entry in listing:
            with contextlib.suppress(OSError):  # another process may be trimming too
                if entry.name.endswith(endings):
                    about = entry.stat()
                    entries.append((max(about.st_atime, about.st_mtime), about.st_size, entry.path))
    room = _most_bytes()
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            with contextlib.suppress(OSError):
                os.unlink(path)


@contextlib.contextmanager
def compiling_afresh() -> Iterator[list[bool]]:
    """Keep this thread from JAX's entries. The list gains an item if that was seen to work.

    A program that was read from one loses its machine code when it is written again.
    """
    _here.bypassed = []
    try:
        yield _here.bypassed
    finally:
        del _here.bypassed


@functools.cache
def _adapt_jax() -> None:
    """Let `compiling_afresh` work, and let a damaged entry be replaced.

    JAX writes an entry in place and never again, so one cut short would warn for ever. Where this
    cannot be arranged, JAX warns, and only its own entries are kept.
    """
    try:
        from jax._src import compilation_cache

        read, is_used = compilation_cache.get_executable_and_time, compilation_cache.is_cache_used
    except (ImportError, AttributeError):
        return

    def read_or_drop(cache_key: str, *args: Any, **options: Any) -> Any:
        try:
            return read(cache_key, *args, **options)
        except Exception as error:  # each decompressor has errors of its own
            try:
                Path(jax.config.values[_SETTING], f"{cache_key}-cache").unlink()
            except OSError:
                raise error from None
            return None, None

    def unless_bypassed(backend: Any) -> bool:
        if not hasattr(_here, "bypassed"):
            return is_used(backend)
        _here.bypassed.append(True)
        return False

    compilation_cache.get_executable_and_time = read_or_drop
    compilation_cache.is_cache_used = unless_bypassed
    # JAX settles on its folder, or on none, when it first compiles.
    compilation_cache.reset_cache()
