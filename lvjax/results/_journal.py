"""The journal of a sweep: its finished chunks, kept on disk until the whole result is written.

They are appended to one file, in a folder beside the result. Each record is its length, its
checksum, a line of JSON and the raw arrays. The first record says whose chunks these are.
"""

import contextlib
import json
import math
import os
import struct
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import filelock
import numpy as np

from .._errors import InputError, warn
from .._files import explaining_os_errors
from .._jax_settings import jax_settings
from .._precision import float_info
from ..compiling import code_version
from ..ensembles import FinishedMembers

_MAGIC = b"lvjax chunks\n"
# What goes before each record: its length in bytes, and its CRC-32.
_FRAME = struct.Struct("<QI")
# A killed process loses nothing that it has written. This bounds what a power cut can lose.
_SECONDS_BETWEEN_SYNCS = 5
_WINDOWS = os.name == "nt"


class Journal:
    """The finished chunks of the sweep whose result is to go to `out`, as a context manager.

    While it is open, no other process can open it. Chunks of another sweep are refused, or with
    `overwrite` discarded. `flag` is how the user would ask for that.
    """

    def __init__(self, out: Path, fingerprint: str, *, overwrite: bool, flag: str) -> None:
        target = Path(os.path.realpath(out))
        self.folder = target.with_name(target.name + ".partial")
        self.saved = 0
        """How many finished members it holds."""
        self._out = out
        self._overwrite = overwrite
        self._flag = flag
        # What must be the same for chunks to be used again, under the words for its differing.
        self._owner = {
            "another scenario": fingerprint,
            "another precision": float_info().bits,
            "other settings of JAX": jax_settings(),
            "another version of lvjax or JAX": code_version(),
        }
        self._lock = filelock.FileLock(self.folder / "lock", blocking=False)
        self._last_sync = time.monotonic()

    def __enter__(self) -> "Journal":
        with explaining_os_errors("write", self.folder), contextlib.ExitStack() as undo:
            self.folder.mkdir(exist_ok=True)
            try:
                if _has_locks(self.folder):
                    undo.enter_context(self._lock)
                else:
                    warn(
                        f"The file system of {self._out} has no locks. The sweep goes on, so see "
                        "that no other process writes that file meanwhile."
                    )
            except filelock.Timeout:
                raise InputError(
                    f"Another process is writing {self._out}. Wait for it, or choose another name."
                ) from None
            path = self.folder / "chunks"
            path.touch()
            self._file: BinaryIO = undo.enter_context(path.open("r+b"))
            self._resume_or_discard()
            # A process that was killed while it wrote the result has left a draft of it.
            for draft in self.folder.glob(".lvjax-*"):
                draft.unlink()
            undo.pop_all()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        """Close the journal. Remove its folder after a success, or if it holds nothing."""
        with contextlib.suppress(OSError):
            self._file.close()
        if error_type is None or not self.saved:
            self._remove()
        self._lock.release()

    def _remove(self) -> None:
        """Delete the chunks, the lock and the folder.

        Windows deletes no open file, so there the lock is released first. Elsewhere it is deleted
        first, or it might be taken from under its next holder.
        """
        lock = Path(self._lock.lock_file)
        with contextlib.suppress(OSError):
            (self.folder / "chunks").unlink()
            try:
                if _WINDOWS:
                    self._lock.release()
                lock.unlink(missing_ok=True)
            except PermissionError:  # a folder that Windows shares keeps its rules
                self._lock.release()
                lock.unlink(missing_ok=True)
            self._lock.release()
            self.folder.rmdir()

    def _resume_or_discard(self) -> None:
        """Count this sweep's chunks, and cut off what follows the last whole one."""
        if not _MAGIC.startswith(self._file.read(len(_MAGIC))) and not self._overwrite:
            raise InputError(
                f"{self.folder} is not a folder of lvjax. Move it, or add {self._flag}."
            )
        records = self._records()
        owner, _ = next(records, ({}, []))
        end = self._file.tell()
        for _, arrays in records:
            members = arrays[0]
            self.saved += len(members)
            end = self._file.tell()
        differs = [what for what, value in self._owner.items() if owner.get(what) != value]
        if differs and self.saved and not self._overwrite:
            raise InputError(
                f"{self.folder} holds {self.saved:,} finished runs of {differs[0]}. Finish that "
                f"sweep, choose another name, or discard them with {self._flag}."
            )
        if differs:
            self.discard()
        else:
            self._file.truncate(end)
            self._file.seek(end)

    def discard(self) -> None:
        """Start again with no chunks."""
        with explaining_os_errors("write", self.folder):
            self._file.seek(0)
            self._file.truncate(0)
            self.saved = 0
            self._file.write(_MAGIC)
            self._append(self._owner, [])

    def _records(self) -> Iterator[tuple[dict[str, Any], list[np.ndarray]]]:
        """Yield each record's JSON and arrays, up to the first that is incomplete or damaged."""
        size = self._file.seek(0, os.SEEK_END)
        self._file.seek(len(_MAGIC))
        while len(frame := self._file.read(_FRAME.size)) == _FRAME.size:
            length, checksum = _FRAME.unpack(frame)
            if not 0 < length <= size - self._file.tell():
                return
            body = self._file.read(length)
            if zlib.crc32(body) != checksum:
                return
            offset = body.index(b"\n") + 1
            head = json.loads(body[:offset])
            arrays = []
            for dtype, shape in head["arrays"]:
                arrays.append(np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape))
                offset += arrays[-1].nbytes
            yield head, arrays

    def earlier(self) -> Iterator[FinishedMembers]:
        """Yield the chunks that the journal held when it was opened."""
        for _, arrays in self._records():
            if arrays:
                yield FinishedMembers(arrays[0], arrays[1:])

    def add(self, piece: FinishedMembers) -> None:
        """Append a finished chunk."""
        with explaining_os_errors("write", self.folder):
            self._append({}, [piece.members, *piece.leaves])
            self.saved += len(piece.members)
            if time.monotonic() - self._last_sync > _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._last_sync = time.monotonic()

    def _append(self, head: dict[str, Any], arrays: Sequence[np.ndarray]) -> None:
        """Write one record, and flush it, so that it outlasts the process."""
        head = head | {"arrays": [(array.dtype.str, array.shape) for array in arrays]}
        parts: list[Any] = [json.dumps(head).encode() + b"\n"]
        parts += [np.ascontiguousarray(array).reshape(-1).view(np.uint8).data for array in arrays]
        checksum = 0
        for part in parts:
            checksum = zlib.crc32(part, checksum)
        self._file.writelines([_FRAME.pack(sum(map(len, parts)), checksum), *parts])
        self._file.flush()


def _has_locks(folder: Path) -> bool:
    """Whether the file system of `folder` has locks.

    Only some versions of filelock tell their lack from a rival, and others leave a stale marker.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
