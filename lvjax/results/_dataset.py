"""A sweep's results as a labelled xarray Dataset."""

import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from .._errors import printable
from ..kinds import Kind, case_text
from ._netcdf import legal_name
from ._records import RESULT_VERSION, Origin

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy")


def to_dataset(result: Any, origin: Origin) -> xr.Dataset:
    """With a dimension for each swept KEY, and with the origin in its attributes."""
    # The axes get their names last, since a user's parameter may share one with a variable.
    axes = [f" {number}" for number in range(len(origin.cases))]
    data = _variables(origin.kind, result, (*axes, "run"))
    for axis, (key, values) in zip(axes, origin.cases.items(), strict=True):
        taken = {*data.variables, *data.dims}
        wanted = "run.time" if key == "time" else f"parameters.{key}" if key in taken else key
        # A KEY that is a legal name keeps it, wherever it comes in the sweep.
        name = legal_name(wanted, taken | (origin.cases.keys() - {key}))
        about = {} if name == wanted else {"long_name": printable(key)}
        data = data.rename_dims({axis: name})
        data.coords[name] = name, _coordinate(values), about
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
