"""The names that netCDF allows, and reading a file's attributes with a reason for any failure."""

import errno
import itertools
import re
import unicodedata
from collections.abc import Container
from pathlib import Path
from typing import Any, BinaryIO

from .._errors import InputError

# The first bytes of an HDF5 file, which a netCDF-4 file is.
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The format allows 256, but its C library misreads a name of just that length.
_BYTES_IN_A_NAME = 255


def legal_name(text: str, taken: Container[str] = ()) -> str:
    """Return the nearest name to `text` that netCDF allows, with ~2, ~3, … if it is `taken`."""
    name = unicodedata.normalize("NFC", text.strip(" ").replace("/", "∕"))
    # Control characters and lone surrogates may stand nowhere, and ASCII signs may not be first.
    name = re.sub(r"[\x00-\x1f\x7f\ud800-\udfff]", "_", name)
    if not re.match(r"\w|[^\x00-\x7f]", name):
        name = "_" + name

    def numbered(count: int) -> str:
        end = f"~{count}" if count > 1 else ""
        start = name.encode()[: _BYTES_IN_A_NAME - len(end)].decode(errors="ignore")
        return start.rstrip(" ") + end

    return next(each for each in map(numbered, itertools.count(1)) if each not in taken)


def read_attributes(path: Path) -> dict[str, Any]:
    """Return the global attributes of a netCDF-4 file. A file of another format has none.

    A locked or damaged file is an `InputError`. Whatever the system refuses stays an `OSError`.
    """
    with path.open("rb") as file:
        if file.read(len(_SIGNATURE)) != _SIGNATURE:
            return {}
        try:
            return _open_and_read(path)
        except Exception as error:  # damage shows in many ways
            if isinstance(error, OSError) and error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"{path} is locked by a program that has it open for writing. "
                    "Close it there, and try again."
                ) from None
        # Read through Python, it needs no lock, which some file systems cannot give.
        try:
            return _open_and_read(file)
        except Exception as error:
            if isinstance(error, OSError) and error.errno:
                raise
            raise InputError(
                f"{path} is damaged, or is still being written. HDF5 says: {error}."
            ) from None


def _open_and_read(source: Path | BinaryIO) -> dict[str, Any]:
    """Return a file's attributes, with NumPy's values as Python's."""
    import h5netcdf

    with h5netcdf.File(source, "r") as file:
        return {name: v.tolist() if hasattr(v, "tolist") else v for name, v in file.attrs.items()}
