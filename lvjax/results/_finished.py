"""Reading a finished sweep back, so that it need not be computed again.

A result file leaves out some of what a summary or a figure needs. That **remainder** is kept in a
group of a netCDF file; and for a CSV file, which has no room for it, in the cache folder.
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

from .._jax_settings import jax_settings
from ..compiling import code_version, has_room, read_entry, write_entry
from ..ensembles import Sweep, slabs
from ._netcdf import attributes
from ._records import Origin

GROUP = "_lvjax_remainder"


def remainder_of(
    result: Any, origin: Origin, variables: Mapping[str, Any], level: int = 1
) -> Iterator[bytes]:
    """What must be added to the `variables` of a file, to give the result's own arrays.

    That is a line of JSON and then raw numbers, compressed at zlib's `level` as they come.
    """
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result)]
    sources = [next((n for n, v in variables.items() if _holds(v, x)), None) for x in leaves]
    arrays = [(name, x.dtype.str, x.shape) for name, x in zip(sources, leaves, strict=True)]
    about = {"owner": _owner(origin), "arrays": arrays, "checksum": _checksum(leaves)}
    packer = zlib.compressobj(level)
    yield packer.compress(json.dumps(about).encode() + b"\n")
    for leaf, name in zip(leaves, sources, strict=True):
        for slab in slabs(leaf.shape):
            gaps = ... if name is None else np.isnan(variables[name][slab])
            yield packer.compress(leaf[slab][gaps].tobytes())
    yield packer.flush()


def keep_beside(table: Path, result: Any, origin: Origin) -> None:
    """Put the remainder of a CSV file in the cache folder, if there is one with room for it."""
    if has_room(sum(leaf.nbytes for leaf in jax.tree.leaves(result))):
        write_entry(_digest(table), lambda: b"".join(remainder_of(result, origin, {}, level=0)))


def finished_result(path: Path, origin: Origin, sweep: Sweep) -> Any:
    """The result that `path` holds, if this lvjax wrote it for this sweep and it is unchanged."""
    # Whatever is wrong with the file, `saving` reports it, or the sweep replaces it.
    with contextlib.suppress(Exception), contextlib.ExitStack() as opened:
        variables: Any = {}
        if path.suffix.lower() == ".csv":
            content = read_entry(_digest(path))
        elif attributes(path).get("fingerprint") == origin.fingerprint:
            import h5netcdf

            variables = opened.enter_context(h5netcdf.File(opened.enter_context(path.open("rb"))))
            content = variables[GROUP]["remainder"][...].tobytes()
        else:
            return None
        stored = io.BytesIO(zlib.decompress(content or b""))
        about, job = json.loads(stored.readline()), sweep.batches[0].job
        if about["owner"] != _owner(origin):
            return None
        leaves = [
            _completed(None if name is None else variables[name], kind, shape, stored)
            for name, kind, shape in about["arrays"]
        ]
        result = jax.tree.unflatten(job.result_structure, leaves)
        if _checksum(leaves) == about["checksum"] and result.status.ok.shape == sweep.shape:
            return result
    return None


def _holds(variable: Any, leaf: np.ndarray) -> bool:
    """Whether a variable is this array, but for gaps."""
    if leaf.dtype.kind != "f" or not leaf.size:
        return False
    bits, pairs = f"u{leaf.itemsize}", ((variable[slab], leaf[slab]) for slab in slabs(leaf.shape))
    return (variable.shape, variable.dtype) == (leaf.shape, leaf.dtype) and all(
        ((theirs.view(bits) == ours.view(bits)) | np.isnan(theirs)).all() for theirs, ours in pairs
    )


def _completed(variable: Any, kind: str, shape: list[int], stored: io.BytesIO) -> np.ndarray:
    found = np.empty(shape, kind) if variable is None else variable[...]
    for part in (found[slab] for slab in slabs(found.shape)):
        gaps = np.ones(part.shape, bool) if variable is None else np.isnan(part)
        part[gaps] = np.frombuffer(stored.read(int(gaps.sum()) * part.itemsize), kind)
    return found


def _owner(origin: Origin) -> list[Any]:
    """Another version may compute better numbers, and other settings draw other ones."""
    return [origin.fingerprint, jax_settings(), code_version()]


def _checksum(leaves: list[np.ndarray]) -> list[int]:
    return [
        zlib.crc32(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data) for leaf in leaves
    ]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
