"""The folder of compiled programs: JAX's own entries, and lvjax's."""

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

_SUFFIX, _JAX_SUFFIX = ".lvjax", "-cache"
_FOLDER, _THRESHOLD = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_MOST_BYTES = 500_000_000
# A disk with less room is taken to be full. Of JAX's new entries, so many bytes are checked.
_PROBE_BYTES, _CHECKED_BYTES = 2**18, 2**23
_folder: Path | None = None
_unwritable: set[Path] = set()


def keep_compiled() -> Path | None:
    """Keep what is compiled for later processes. Return the folder, if there is a local one."""
    global _folder
    _folder = None
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR") or jax.config.values[_FOLDER]
    address = str(named or platformdirs.user_cache_dir("lvjax"))
    if address.startswith("file://"):
        from urllib.request import url2pathname

        address = url2pathname(urllib.parse.urlsplit(address).path)
    elif "://" in address:
        return None  # JAX has read it from the environment, and knows what to do with it
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    _folder = _own_folder(Path(os.path.expanduser(address)).absolute())
    jax.config.update(_FOLDER, _folder and str(_folder))
    reset_cache()  # JAX settles on its folder, or on none, when it first compiles
    if _folder:
        jax.config.update(_THRESHOLD, math.inf if _folder in _unwritable else 0)
        # JAX would repeat these for each program. `write_entry` and `_drop_damaged` see to both.
        warnings.filterwarnings("ignore", "Error (read|writ)ing persistent compilation cache entry")
        _drop_damaged(_folder)
        _trim(_folder)
        write_entry("probe", lambda: bytes(min(_PROBE_BYTES, _most_bytes() // 4)), keep=False)
    return _folder


def _own_folder(folder: Path) -> Path | None:
    """`folder`, unless it cannot be made, or someone else could have put code in it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        fault = _exposure(folder.stat())
    except OSError as error:
        _warn_of_writing(folder, error)
        return None
    if fault:
        warn(
            f"The cache folder {folder} is not used, since {fault}, and a stored program is code. "
            "Name a folder of your own in JAX_COMPILATION_CACHE_DIR, or close this one to others "
            "with chmod 700."
        )
    return None if fault else folder


def _exposure(about: os.stat_result) -> str | None:
    """Why a file or a folder cannot be trusted. Windows has other rules, which are not read."""
    if not hasattr(os, "geteuid"):
        return None
    if about.st_uid != os.geteuid():
        return "another user owns it"
    return "others may write to it" if about.st_mode & (stat.S_IWGRP | stat.S_IWOTH) else None


def cache_folder() -> Path | None:
    """That of `keep_compiled`, if it has been called and JAX's cache is not turned off."""
    return _folder if _folder and jax.config.values["jax_enable_compilation_cache"] else None


def read_entry(name: str) -> bytes | None:
    """What was written under this name, unless it is gone, damaged or someone else's."""
    if (folder := cache_folder()) is None:
        return None
    path = folder / f"{name}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            if _exposure(os.fstat(file.fileno())):
                return None
            content = file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content[32:] if _checksum(name, content[32:]) == content[:32] else None


def has_room(size: int) -> bool:
    """Whether there is a folder, and it would take an entry of this many bytes."""
    return cache_folder() is not None and size <= _most_bytes() / 2


def write_entry(name: str, make: Callable[[], bytes | None], *, keep: bool = True) -> None:
    """Keep some bytes, if that can be done. They appear whole or not at all, so need no lock."""
    if (folder := cache_folder()) is None or folder in _unwritable:
        return
    if (content := make()) is None or not has_room(len(content)):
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
        jax.config.update(_THRESHOLD, math.inf)
        _warn_of_writing(folder, error)
    if keep:
        _trim(folder)


def _warn_of_writing(folder: Path, error: OSError) -> None:
    if folder not in _unwritable:
        _unwritable.add(folder)
        warn(
            f"Compiled programs cannot be kept in {folder}: {os_error_text(error)}. The answers are the "
            "same, but the next process will compile them again."
        )


def _checksum(name: str, content: bytes) -> bytes:
    # An entry in another format fails it, and so is never read.
    return hashlib.sha256(f"format 2 {name}".encode() + content).digest()


def _most_bytes() -> int:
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


def _drop_damaged(folder: Path) -> None:
    """JAX writes an entry in place and never again, so one cut short would be missed for ever.

    Those written since the last look are checked. Those of other users go too.
    """
    mark, room = folder / "checked", _CHECKED_BYTES
    with contextlib.suppress(OSError, ImportError, AttributeError):
        since = mark.stat().st_mtime if mark.exists() else 0
        entries = sorted(_entries(folder, (_JAX_SUFFIX,)), key=lambda each: -each[0].st_mtime)
        for about, path in entries:
            if hasattr(os, "geteuid") and about.st_uid != os.geteuid():
                path.unlink(missing_ok=True)
            elif about.st_mtime >= since and (room := room - about.st_size) >= 0:
                read = importlib.import_module("jax._src.compilation_cache").decompress_executable
                try:
                    whole = read(path.read_bytes())
                except Exception:  # each decompressor has errors of its own
                    whole = None
                if not whole:
                    path.unlink(missing_ok=True)
        mark.touch()


def _trim(folder: Path) -> None:
    """Delete the entries that have lain unused the longest, until the rest are within the limit.

    In a folder that the user has named, JAX's entries may be another project's, so they stay.
    """
    own = folder == Path(platformdirs.user_cache_dir("lvjax")).absolute()
    entries = _entries(folder, (_SUFFIX, ".program", *(_JAX_SUFFIX, "-atime") * own))
    room = _most_bytes()
    for about, path in sorted(entries, key=lambda each: -max(each[0].st_atime, each[0].st_mtime)):
        if (room := room - about.st_size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()
