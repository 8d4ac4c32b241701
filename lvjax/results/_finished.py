"""Reading a finished sweep back, so that it need not be computed again.

A result file leaves out some of what a summary or a figure needs. That **remainder** is kept in a
group of a netCDF file; and for a CSV file, which has no room for it, in the cache folder.

It is one zlib stream: a line of JSON that describes the result's arrays, and then their bytes. Of
an array that is also a variable of the file, it holds only the entries that are NaN there.
"""

import contextlib
import hashlib
import io
import json
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._jax_settings import jax_settings
from ..compiling import code_version, has_room, read_entry, write_entry
from ..ensembles import Sweep, slabs
from ._netcdf import read_attributes
from ._records import Origin

REMAINDER_GROUP = "_lvjax_remainder"

_Variable = Any
"""A variable of an open netCDF file, which is read by slicing it as an array."""


def encode_remainder(
    result: PyTree, origin: Origin, variables: Mapping[str, _Variable], level: int = 1
) -> Iterator[bytes]:
    """Yield what must be added to the `variables` of a file to give the result's own arrays.

    The bytes are compressed as they come, at zlib's `level`.
    """
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result)]
    # For each array, the name of the variable that holds it, if any.
    sources = [
        next((name for name, each in variables.items() if _equal_but_for_nan(each, leaf)), None)
        for leaf in leaves
    ]
    arrays = [(name, x.dtype.str, x.shape) for name, x in zip(sources, leaves, strict=True)]
    header = {"owner": _owner(origin), "arrays": arrays, "checksum": _checksums(leaves)}
    compressor = zlib.compressobj(level)
    yield compressor.compress(json.dumps(header).encode() + b"\n")
    for leaf, name in zip(leaves, sources, strict=True):
        for slab in slabs(leaf.shape):
            lacking = ... if name is None else np.isnan(variables[name][slab])
            yield compressor.compress(leaf[slab][lacking].tobytes())
    yield compressor.flush()


def cache_remainder(csv_file: Path, result: PyTree, origin: Origin) -> None:
    """Put the remainder of a CSV file in the cache folder, if there is one with room for it."""
    if has_room(sum(leaf.nbytes for leaf in jax.tree.leaves(result))):
        write_entry(
            _file_digest(csv_file), lambda: b"".join(encode_remainder(result, origin, {}, level=0))
        )


def finished_result(path: Path, origin: Origin, sweep: Sweep) -> PyTree | None:
    """Return the result in `path`, if this lvjax wrote it for this sweep and it is unchanged."""
    # Whatever is wrong with the file, `saving` reports it, or the sweep replaces it.
    with contextlib.suppress(Exception), contextlib.ExitStack() as opened:
        variables: Any = {}
        if path.suffix.lower() == ".csv":
            compressed = read_entry(_file_digest(path))
        elif read_attributes(path).get("fingerprint") == origin.fingerprint:
            import h5netcdf

            variables = opened.enter_context(h5netcdf.File(opened.enter_context(path.open("rb"))))
            compressed = variables[REMAINDER_GROUP]["remainder"][...].tobytes()
        else:
            return None
        remainder = io.BytesIO(zlib.decompress(compressed or b""))
        header = json.loads(remainder.readline())
        if header["owner"] != _owner(origin):
            return None
        leaves = [
            _restore_array(None if name is None else variables[name], dtype, shape, remainder)
            for name, dtype, shape in header["arrays"]
        ]
        result = jax.tree.unflatten(sweep.batches[0].job.result_structure, leaves)
        if _checksums(leaves) == header["checksum"] and result.status.ok.shape == sweep.shape:
            return result
    return None


def _equal_but_for_nan(variable: _Variable, leaf: np.ndarray) -> bool:
    """Whether a variable has the very bits of an array of floats, wherever it is not NaN."""
    if leaf.dtype.kind != "f" or not leaf.size:
        return False
    if (variable.shape, variable.dtype) != (leaf.shape, leaf.dtype):
        return False
    bits = f"u{leaf.itemsize}"
    pairs = ((variable[slab], leaf[slab]) for slab in slabs(leaf.shape))
    return all(
        ((stored.view(bits) == own.view(bits)) | np.isnan(stored)).all() for stored, own in pairs
    )


def _restore_array(
    variable: _Variable | None, dtype: str, shape: list[int], remainder: io.BytesIO
) -> np.ndarray:
    """Return one array of the result: its variable, if any, with the rest read from `remainder`."""
    array = np.empty(shape, dtype) if variable is None else variable[...]
    for slab in slabs(array.shape):
        view = array[slab]
        lacking = np.ones(view.shape, bool) if variable is None else np.isnan(view)
        view[lacking] = np.frombuffer(remainder.read(int(lacking.sum()) * view.itemsize), dtype)
    return array


def _owner(origin: Origin) -> list[object]:
    """Return all that must be the same for a stored result to be used again.

    Another version may compute better numbers, and other settings of JAX draw other random ones.
    """
    return [origin.fingerprint, jax_settings(), code_version()]


def _checksums(leaves: list[np.ndarray]) -> list[int]:
    return [
        zlib.crc32(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data) for leaf in leaves
    ]


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
