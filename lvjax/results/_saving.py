"""Result files: netCDF with everything, or a tidy CSV.

A sweep that has a file runs inside `saving`, which gives it a journal for its finished chunks. It
ends with `write_result`, and the journal is then removed.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from jaxtyping import PyTree

from .._errors import InputError, short_repr
from .._files import atomic_write, check_writable, explaining_os_errors
from ._csv import write_csv
from ._finished import cache_remainder
from ._journal import Journal
from ._netcdf import read_attributes
from ._records import RESULT_VERSION, Origin


@contextlib.contextmanager
def saving(
    path: Path, origin: Origin, size: int, *, overwrite: bool, flag: str
) -> Iterator[Journal]:
    """Open the journal of a sweep of `size` members, whose result is to go to `path`.

    A path that cannot be written is refused; and, without `overwrite`, so is a file that holds
    anything but this sweep's result. `flag` is how the user would ask to overwrite. An error inside
    the block gets a note on the runs that are kept.
    """
    if path.suffix.lower() not in (".nc", ".csv"):
        raise InputError(f"Results go to a file that ends in .nc or .csv, not {path}.")
    check_writable(path)
    if not overwrite and path.exists() and path.stat().st_size > 0:
        stored = _stored_fingerprint(path)
        if stored != origin.fingerprint:
            what = "holds the result of another scenario" if stored else "is not a result of lvjax"
            # The fingerprint of a model in Python comes from its program, which a version changes.
            if stored and stored[0] == origin.fingerprint[0] == "p":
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
    """Return the TOML of the scenario whose result a netCDF file holds."""
    with explaining_os_errors("read", path):
        attributes = read_attributes(path)
    text = attributes.get("scenario")
    if not isinstance(text, str):
        raise InputError(f"{path} is not a result of lvjax.")
    version = attributes.get("format_version")
    if version != RESULT_VERSION:
        raise InputError(
            f"{path} has format_version {short_repr(version)}, but this lvjax reads only "
            f"{RESULT_VERSION}."
        )
    if text.startswith("#"):  # a comment that says why there is none
        raise InputError(f"{path} holds no scenario. {text[1:].strip()}")
    return text


def _stored_fingerprint(path: Path) -> str | None:
    """Return the fingerprint in a result file, or None if the file is no result.

    A file that cannot be read is an error, since it may hold any result.
    """
    try:
        with explaining_os_errors("read", path):
            if path.suffix.lower() != ".csv":
                fingerprint = read_attributes(path).get("fingerprint")
                return fingerprint if isinstance(fingerprint, str) else None
            with path.open(encoding="utf-8", errors="replace") as file:
                header = file.readline(10**6)
                first_row = file.readline(10**6)
    except InputError as error:
        raise InputError(f"{error} It is left as it is; another name will do.") from None
    return first_row.rpartition(",")[2].strip() if header.endswith(",scenario\n") else None


def write_result(path: Path, origin: Origin, result: PyTree, journal: Journal) -> None:
    """Write a sweep's result atomically: as CSV or as netCDF, by the path's suffix."""
    # A draft that a killed process leaves among the chunks is cleared by the next.
    with atomic_write(path, journal.folder) as draft:
        if path.suffix.lower() == ".csv":
            write_csv(draft, origin, result)
            cache_remainder(draft, result, origin)
        else:
            from ._hdf5 import write_netcdf  # xarray is slow to load

            write_netcdf(draft, origin, result)
