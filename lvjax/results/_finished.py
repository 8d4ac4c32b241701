"""Reading a finished sweep back, so that it need not be computed again.

A result file leaves out some of what a summary or a figure needs. That **remainder** is kept in a
group of a netCDF file; and for a CSV file, which has no room for it, in the cache folder.
"""

import contextlib
import hashlib
import io
import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._precision import precision
from ..compiling import code_version, read_entry, write_entry
from ..ensembles import Sweep
from ._netcdf import attributes
from ._records import Origin

GROUP = "_lvjax_remainder"


def remainder_of(result: Any, origin: Origin, variables: Mapping[str, np.ndarray]) -> bytes:
    """What must be added to the `variables` of a file, to give the result's own arrays."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result)]
    sources = [next((n for n, v in variables.items() if _holds(v, x)), None) for x in leaves]
    arrays = [
        x if n is None else x[np.isnan(variables[n])] for x, n in zip(leaves, sources, strict=True)
    ]
    about = {"owner": _owner(origin), "sources": sources, "checksum": _checksum(leaves)}
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, about=np.array(json.dumps(about)))
    return zlib.compress(buffer.getbuffer(), 1)


def keep_beside(table: Path, result: Any, origin: Origin) -> None:
    """Put the remainder of a CSV file in the cache folder, if there is one."""
    write_entry(_digest(table), lambda: remainder_of(result, origin, {}))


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
        stored = np.load(io.BytesIO(zlib.decompress(content or b"")))
        about, job = json.loads(stored["about"].item()), sweep.batches[0].job
        if about["owner"] != _owner(origin):
            return None
        leaves = [
            _completed(None if name is None else variables[name][...], stored[f"arr_{number}"])
            for number, name in enumerate(about["sources"])
        ]
        result = jax.tree.unflatten(job.result_structure, leaves)
        if _checksum(leaves) == about["checksum"] and result.status.ok.shape == sweep.shape:
            return result
    return None


def _holds(variable: np.ndarray, leaf: np.ndarray) -> bool:
    """Whether a variable is this array, but for gaps."""
    if (variable.shape, variable.dtype) != (leaf.shape, leaf.dtype) or leaf.dtype.kind != "f":
        return False
    bits = f"u{leaf.itemsize}"
    return bool(((variable.view(bits) == leaf.view(bits)) | np.isnan(variable)).all())


def _completed(variable: np.ndarray | None, rest: np.ndarray) -> np.ndarray:
    if variable is None:
        return rest
    variable[np.isnan(variable)] = rest
    return variable


def _owner(origin: Origin) -> list[Any]:
    """Another version may compute better numbers."""
    return [origin.fingerprint, precision().bits, code_version()]


def _checksum(leaves: list[np.ndarray]) -> list[int]:
    return [
        zlib.crc32(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data) for leaf in leaves
    ]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
