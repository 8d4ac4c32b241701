"""Result files: netCDF with everything, or a tidy CSV."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._errors import InputError, short_repr
from .._files import atomic_write, check_writable, explaining_os_errors
from ._csv import write_csv
from ._finished import keep_beside
from ._journal import Journal
from ._netcdf import attributes
from ._records import RESULT_VERSION, Origin


@contextlib.contextmanager
def saving(
    path: Path, origin: Origin, size: int, *, overwrite: bool, flag: str
) -> Iterator[Journal]:
    """The journal for `size` members, unless `path` cannot be written or its file would be lost.

    `flag` is how the user would ask to overwrite.
    """
    if path.suffix.lower() not in (".nc", ".csv"):
        raise InputError(f"Results go to a file that ends in .nc or .csv, not {path}.")
    check_writable(path)
    taken = not overwrite and path.exists() and path.stat().st_size
    if taken and (owner := _fingerprint(path)) != origin.fingerprint:
        what = "holds the result of another scenario" if owner else "is not a result of lvjax"
        if owner and owner[0] == origin.fingerprint[0] == "p":
            what += ", or of another version of lvjax or JAX"
        raise InputError(f"{path} {what}. Choose another name, or add {flag}.")
    with Journal(path, origin.fingerprint, overwrite=overwrite, flag=flag) as journal:
        try:
            yield journal
        except (Exception, KeyboardInterrupt) as error:
            if journal.saved:
                error.add_note(
                    f"{min(journal.saved, size):,} of {size:,} runs are kept in {journal.folder}. "
                    "Start the same sweep again to go on from there."
                )
            raise


def scenario_in(path: Path) -> str:
    """The text of the scenario whose result a netCDF file holds."""
    with explaining_os_errors("read", path):
        about = attributes(path)
    if not isinstance(text := about.get("scenario"), str):
        raise InputError(f"{path} is not a result of lvjax.")
    if (version := about.get("format_version")) != RESULT_VERSION:
        raise InputError(
            f"{path} has format_version {short_repr(version)}, but this lvjax reads only "
            f"{RESULT_VERSION}."
        )
    if text.startswith("#"):
        raise InputError(f"{path} holds no scenario. {text[1:].strip()}")
    return text


def _fingerprint(path: Path) -> str | None:
    """That of the scenario whose result a file holds. One that cannot be read may hold any."""
    try:
        with explaining_os_errors("read", path):
            if path.suffix.lower() != ".csv":
                found = attributes(path).get("fingerprint")
                return found if isinstance(found, str) else None
            with path.open(encoding="utf-8", errors="replace") as file:
                header, first = file.readline(10**6), file.readline(10**6)
    except InputError as error:
        raise InputError(f"{error} It is left as it is; another name will do.") from None
    return first.rpartition(",")[2].strip() if header.endswith(",scenario\n") else None


def write_result(path: Path, origin: Origin, result: Any, journal: Journal) -> None:
    """Write the format that the path's suffix names."""
    # A draft that a killed process leaves among the chunks is cleared by the next.
    with atomic_write(path, journal.folder) as draft:
        if path.suffix.lower() == ".csv":
            write_csv(draft, origin, result)
            keep_beside(draft, result, origin)
        else:
            from ._hdf5 import write_netcdf  # xarray is slow to load

            write_netcdf(draft, origin, result)
