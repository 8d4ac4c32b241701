"""A sweep's results as a labelled xarray Dataset."""

import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..kinds import Kind, case_text
from ._records import RESULT_VERSION, Origin

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy")


def to_dataset(result: Any, origin: Origin) -> xr.Dataset:
    """With a dimension for each swept KEY, and with the origin in its attributes."""
    # The axes get their names last, since a user's parameter may share one with a variable.
    axes = [f" {number}" for number in range(len(origin.cases))]
    data = _variables(origin.kind, result, (*axes, "run"))
    for axis, (key, values) in zip(axes, origin.cases.items(), strict=True):
        name = key.replace("/", "∕")  # netCDF keeps the slash for its groups
        if name == "time" or name in data.variables or name in data.dims:
            name = f"{'run' if name == 'time' else 'parameters'}.{name}"
        data = data.rename_dims({axis: name}).assign_coords({name: _coordinate(values)})
    return data.assign_attrs(
        format_version=RESULT_VERSION,
        model=origin.model,
        scenario=origin.scenario,
        fingerprint=origin.fingerprint,
        seed=origin.seed,
        precision=str(result.status.time.dtype),
        lvjax_version=__version__,
        python_version=platform.python_version(),
        **{f"{name}_version": metadata.version(name) for name in _LIBRARIES},
    )


def _variables(kind: Kind, result: Any, members: tuple[str, ...]) -> xr.Dataset:
    data = xr.Dataset(coords={"run": np.arange(result.status.time.shape[-1])})
    data["status"] = members, np.asarray(result.status.message)
    data["end_time"] = members, result.status.time
    kind.add_variables(data, members, result)
    return data


def _coordinate(values: Sequence[Any]) -> np.ndarray:
    if all(type(value) in (int, float) for value in values):
        return np.array(values)
    return np.array([case_text(value) for value in values], object)
