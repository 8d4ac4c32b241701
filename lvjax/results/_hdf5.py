"""Writing a sweep's results as a netCDF-4 file, a slab at a time.

xarray writes the outline, and h5netcdf then adds the large variables, so that no second copy of the
result is in memory.
"""

import io
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from jaxtyping import PyTree

from ._dataset import VariableSlab, dataset_outline, variable_slabs
from ._finished import REMAINDER_GROUP, encode_remainder
from ._records import Origin


class _DeferredErrorFile(io.FileIO):
    """A file that keeps the first error in writing it until `check` is called.

    HDF5 can crash if a write fails, as on a full disk, so it is told that every write succeeded.
    """

    error: BaseException | None = None

    def write(self, content: Any, /) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while len(rest) and not self.error:
                written = super().write(rest)
                rest = rest[written:]
        except BaseException as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def check(self) -> None:
        """Raise the error that was kept, if there is one."""
        if self.error:
            raise self.error

    def __exit__(self, *raised: Any) -> None:
        """Close the file, and raise the kept error: it is the cause of any that HDF5 met since."""
        super().__exit__(*raised)
        self.check()


def write_netcdf(path: Path, origin: Origin, result: PyTree) -> None:
    """Write what `to_dataset` gives; and, in a group, the remainder for `finished_result`."""
    data = dataset_outline(result, origin)
    # HDF5 ends a text at its first NUL.
    for name, labels in dict(data.coords).items():
        if labels.dtype.kind in "OU" and any("\0" in str(label) for label in labels.values.flat):
            data[name] = labels.copy(data=[str(x).replace("\0", "␀") for x in labels.values])
    with _DeferredErrorFile(path, "w+") as disk:
        data.to_netcdf(disk, engine="h5netcdf")  # pyright: ignore
        disk.check()
        with h5netcdf.File(disk, "a") as file:
            for part in variable_slabs(result, origin.kind, data):
                if part.name not in file.variables:
                    _create_variable(file, part, may_have_gaps=part.name in origin.kind.optional)
                values = part.values.view(np.int8) if part.values.dtype == bool else part.values
                file.variables[part.name][part.slab] = values
                disk.check()
            group = file.create_group(REMAINDER_GROUP)
            group.dimensions["byte"] = None  # of unlimited length
            remainder = group.create_variable("remainder", ("byte",), np.uint8, chunks=(2**14,))
            size = 0
            for block in filter(None, encode_remainder(result, origin, file.variables)):
                group.resize_dimension("byte", size + len(block))
                remainder[size:] = np.frombuffer(block, np.uint8)
                size += len(block)
                disk.check()


def _create_variable(file: h5netcdf.File, part: VariableSlab, *, may_have_gaps: bool) -> None:
    """Add an empty variable for `part`, encoded as xarray would encode it.

    Floats are first filled with NaN only if some slabs may never be written.
    """
    for name, size in zip(part.dimensions, part.shape, strict=True):
        if name not in file.dimensions:
            file.dimensions[name] = size
    dtype = part.values.dtype
    stored_as: Any = dtype
    options: dict[str, Any] = {}
    if dtype.kind in "OU":
        stored_as = h5py.string_dtype()
    elif dtype.kind == "b":
        stored_as = np.int8
    elif dtype.kind == "f":
        options = {"fillvalue": np.nan, "fill_time": "ifset" if may_have_gaps else "never"}
    variable = file.create_variable(part.name, part.dimensions, stored_as, **options)
    if dtype.kind == "b":
        variable.attrs["dtype"] = "bool"
