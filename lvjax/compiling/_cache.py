"""The cache folder: choosing it, reading and writing entries, and keeping it within its size.

It holds the entries of JAX's persistent compilation cache, and lvjax's own, which `_store` writes.
A fault of the folder never stops a run: the program is compiled again.
"""

import contextlib
import hashlib
import importlib
import math
import os
import stat
import tempfile
import urllib.parse
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from .._errors import warn
from .._files import os_error_text

_SUFFIX = ".lvjax"
_JAX_SUFFIX = "-cache"
_FOLDER_OPTION = "jax_compilation_cache_dir"
# JAX stores only what took this long to compile, so ∞ stops it writing.
_MIN_COMPILE_TIME_OPTION = "jax_persistent_cache_min_compile_time_secs"
_MOST_BYTES = 500_000_000  # the folder's size, unless JAX has been given a limit
_PROBE_BYTES = 2**18  # a disk with less room is taken to be full
_CHECKED_BYTES = 2**23  # so much of JAX's newest entries is checked for damage at each start
_CHECKSUM_BYTES = 32  # an entry of lvjax's begins with a SHA-256 digest

_folder: Path | None = None
_unwritable: set[Path] = set()


def keep_compiled() -> Path | None:
    """Keep what is compiled for later processes. Return the folder, if there is a local one."""
    global _folder
    _folder = None
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR") or jax.config.values[_FOLDER_OPTION]
    address = str(named or platformdirs.user_cache_dir("lvjax"))
    if address.startswith("file://"):
        from urllib.request import url2pathname

        address = url2pathname(urllib.parse.urlsplit(address).path)
    elif "://" in address:
        return None  # JAX has read it from the environment, and knows what to do with it
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    _folder = _private_folder(Path(os.path.expanduser(address)).absolute())
    jax.config.update(_FOLDER_OPTION, _folder and str(_folder))
    reset_cache()  # JAX settles on its folder, or on none, when it first compiles
    if _folder:
        jax.config.update(_MIN_COMPILE_TIME_OPTION, math.inf if _folder in _unwritable else 0)
        # JAX would warn for each program. Here a damaged entry is deleted, and a full disk is
        # reported once.
        warnings.filterwarnings("ignore", "Error (read|writ)ing persistent compilation cache entry")
        _delete_damaged_entries(_folder)
        _evict_least_recently_used(_folder)
        write_entry("probe", lambda: bytes(min(_PROBE_BYTES, _size_limit() // 4)), keep=False)
    return _folder


def _private_folder(folder: Path) -> Path | None:
    """Make `folder` and return it; or warn and return None, if it is unwritable or not private."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        fault = _why_untrusted(folder.stat())
    except OSError as error:
        _warn_unwritable(folder, error)
        return None
    if fault:
        warn(
            f"The cache folder {folder} is not used, since {fault}, and a stored program is code. "
            "Name a folder of your own in JAX_COMPILATION_CACHE_DIR, or close this one to others "
            "with chmod 700."
        )
    return None if fault else folder


def _why_untrusted(info: os.stat_result) -> str | None:
    """Why a file or a folder cannot be trusted, or None. Permissions on Windows are not read."""
    if not hasattr(os, "geteuid"):
        return None
    if info.st_uid != os.geteuid():
        return "another user owns it"
    return "others may write to it" if info.st_mode & (stat.S_IWGRP | stat.S_IWOTH) else None


def cache_folder() -> Path | None:
    """The folder in use; or None, before `keep_compiled` or if JAX's cache is turned off."""
    return _folder if _folder and jax.config.values["jax_enable_compilation_cache"] else None


def read_entry(name: str) -> bytes | None:
    """What was written under this name, unless it is gone, damaged or someone else's."""
    folder = cache_folder()
    if folder is None:
        return None
    path = folder / f"{name}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            if _why_untrusted(os.fstat(file.fileno())):
                return None
            content = file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # marks it as recently used
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return payload if _checksum(name, payload) == checksum else None


def has_room(size: int) -> bool:
    """Whether there is a folder, and it would take an entry of this many bytes."""
    return cache_folder() is not None and size <= _size_limit() / 2


def write_entry(name: str, make: Callable[[], bytes | None], *, keep: bool = True) -> None:
    """Store the bytes that `make` returns under `name`, if there is a folder with room for them.

    They are written to a temporary file that is then renamed, so readers need no lock. With
    `keep` false the file is deleted instead, which tests whether the folder can be written.
    """
    folder = cache_folder()
    if folder is None or folder in _unwritable:
        return
    content = make()
    if content is None or not has_room(len(content)):
        return
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A draft that a killed process leaves is trimmed like any entry.
        handle, draft = tempfile.mkstemp(_SUFFIX, dir=folder)
        try:
            with open(handle, "wb") as file:
                file.writelines([_checksum(name, content), content])
            if keep:
                os.replace(draft, folder / f"{name}{_SUFFIX}")
        finally:
            Path(draft).unlink(missing_ok=True)
    except FileNotFoundError:
        return  # the folder was emptied meanwhile
    except OSError as error:
        jax.config.update(_MIN_COMPILE_TIME_OPTION, math.inf)
        _warn_unwritable(folder, error)
    if keep:
        _evict_least_recently_used(folder)


def _warn_unwritable(folder: Path, error: OSError) -> None:
    if folder not in _unwritable:
        _unwritable.add(folder)
        warn(
            f"Compiled programs cannot be kept in {folder}: {os_error_text(error)}. The answers "
            "are the same, but the next process will compile them again."
        )


def _checksum(name: str, content: bytes) -> bytes:
    # An entry in another format fails it, and so is never read.
    return hashlib.sha256(f"format 2 {name}".encode() + content).digest()


def _size_limit() -> int:
    most = jax.config.values["jax_compilation_cache_max_size"]
    return _MOST_BYTES if most < 0 else most


def _entries(folder: Path, endings: tuple[str, ...]) -> list[tuple[os.stat_result, Path]]:
    found = []
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        for entry in listing:
            with contextlib.suppress(OSError):  # another process may be trimming
                if entry.name.endswith(endings):
                    found.append((entry.stat(), Path(entry.path)))
    return found


def _delete_damaged_entries(folder: Path) -> None:
    """Delete JAX's entries that are cut short, or that belong to another user.

    JAX writes an entry in place and never again, so a damaged one would be a miss for ever. Only
    the entries written since the last check are read.
    """
    mark, room = folder / "checked", _CHECKED_BYTES
    with contextlib.suppress(OSError, ImportError, AttributeError):
        since = mark.stat().st_mtime if mark.exists() else 0
        entries = sorted(_entries(folder, (_JAX_SUFFIX,)), key=lambda each: -each[0].st_mtime)
        for info, path in entries:
            if hasattr(os, "geteuid") and info.st_uid != os.geteuid():
                path.unlink(missing_ok=True)
            elif info.st_mtime >= since:
                room -= info.st_size
                if room >= 0 and not _decompresses(path):
                    path.unlink(missing_ok=True)
        mark.touch()


def _decompresses(path: Path) -> bool:
    """Whether one of JAX's entries is whole."""
    decompress = importlib.import_module("jax._src.compilation_cache").decompress_executable
    try:
        return bool(decompress(path.read_bytes()))
    except Exception:  # each decompressor has errors of its own
        return False


def _evict_least_recently_used(folder: Path) -> None:
    """Delete the entries that have lain unused the longest, until the rest are within the limit.

    In a folder that the user has named, JAX's entries may be another project's, so they stay.
    """
    endings = (_SUFFIX, ".program")  # an earlier release wrote the second
    if folder == Path(platformdirs.user_cache_dir("lvjax")).absolute():
        endings += (_JAX_SUFFIX, "-atime")
    entries = _entries(folder, endings)
    room = _size_limit()
    for info, path in sorted(entries, key=lambda each: -max(each[0].st_atime, each[0].st_mtime)):
        room -= info.st_size
        if room < 0:
            with contextlib.suppress(OSError):
                path.unlink()
