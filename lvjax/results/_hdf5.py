"""Writing a sweep's results as a netCDF-4 file, a slab at a time."""

import io
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from ._dataset import Part, outline, parts
from ._finished import GROUP, remainder_of
from ._records import Origin


class _Patient(io.FileIO):
    """HDF5 can crash if a write fails, as on a full disk. This keeps the error until `check`."""

    error: BaseException | None = None

    def write(self, content: Any, /) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while len(rest) and not self.error:
                rest = rest[super().write(rest) :]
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
        if self.error:
            raise self.error

    def __exit__(self, *raised: Any) -> None:
        """The first error is the cause of any that HDF5 has met since."""
        super().__exit__(*raised)
        self.check()


def write_netcdf(path: Path, origin: Origin, result: Any) -> None:
    """The file holds what `to_dataset` gives, and the remainder."""
    data = outline(result, origin)
    # HDF5 ends a text at its first NUL.
    for name, labels in dict(data.coords).items():
        if labels.dtype.kind in "OU" and any("\0" in str(label) for label in labels.values.flat):
            data[name] = labels.copy(data=[str(x).replace("\0", "␀") for x in labels.values])
    with _Patient(path, "w+") as disk:
        data.to_netcdf(disk, engine="h5netcdf")  # pyright: ignore
        disk.check()
        with h5netcdf.File(disk, "a") as file:
            for part in parts(result, origin.kind, data):
                if part.name not in file.variables:
                    _create(file, part, gaps=part.name in origin.kind.optional)
                values = part.values.view(np.int8) if part.values.dtype == bool else part.values
                file.variables[part.name][part.slab] = values
                disk.check()
            group = file.create_group(GROUP)
            group.dimensions["byte"], size = None, 0
            kept = group.create_variable("remainder", ("byte",), np.uint8, chunks=(2**14,))
            for piece in filter(None, remainder_of(result, origin, file.variables)):
                group.resize_dimension("byte", size := size + len(piece))
                kept[size - len(piece) :] = np.frombuffer(piece, np.uint8)
                disk.check()


def _create(file: h5netcdf.File, part: Part, *, gaps: bool) -> None:
    """An empty variable, encoded as xarray would. With no `gaps`, nothing need fill it first."""
    for name, size in zip(part.dimensions, part.shape, strict=True):
        if name not in file.dimensions:
            file.dimensions[name] = size
    kind = part.values.dtype
    stored = h5py.string_dtype() if kind.kind in "OU" else np.int8 if kind.kind == "b" else kind
    filling = {"fillvalue": np.nan, "fill_time": "ifset" if gaps else "never"}
    options: dict[str, Any] = filling if kind.kind == "f" else {}
    variable = file.create_variable(part.name, part.dimensions, stored, **options)
    if kind.kind == "b":
        variable.attrs["dtype"] = "bool"
