"""A sweep's results as a labelled xarray Dataset."""

import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__, measures
from ..fields._field import Field
from ..trajectories._trajectory import Residents, Trajectory
from ._records import Origin, Outcome, case_text
from ._saving import RESULT_VERSION

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy")


def to_dataset(result: Outcome, origin: Origin) -> xr.Dataset:
    """With a dimension for each swept KEY, and with the origin in its attributes."""
    # The axes get their names last, since a user's parameter may share one with a variable.
    axes = [f" {number}" for number in range(len(origin.cases))]
    data = _variables(result, (*axes, "run"))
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


def _variables(result: Outcome, members: tuple[str, ...]) -> xr.Dataset:
    data = xr.Dataset(coords={"run": np.arange(result.status.time.shape[-1])})
    data["status"] = members, np.asarray(result.status.message)
    data["end_time"] = members, result.status.time
    if isinstance(result, Trajectory):
        along = (*members, _add_time(data, members, result.time), "species")
        data.coords["species"] = list(result.species)
        data["final"] = (*members, "species"), result.final
        data["extinction_time"] = (*members, "species"), result.extinction_time
        data["abundance"] = along, result.abundance
        logs = result.log_abundance
        data["log_abundance"] = along, np.where(np.isfinite(logs), logs, np.nan)
        return data
    if isinstance(result, Field):
        _add_field(data, members, result)
        return data
    _add_residents(data, "", members, result, result.status.ok)
    if (shots := result.snapshots) is not None:
        along = (*members, _add_time(data, members, shots.time))
        valid = result.status.ok[..., None] | (shots.time < result.status.time[..., None])
        _add_residents(data, "snapshot_", along, shots, valid)
    return data


def _coordinate(values: Sequence[Any]) -> np.ndarray:
    if all(type(value) in (int, float) for value in values):
        return np.array(values)
    return np.array([case_text(value) for value in values], object)


def _add_time(data: xr.Dataset, members: tuple[str, ...], time: np.ndarray) -> str:
    """Add the times of the snapshots, and return the name of their dimension."""
    first = time[(0,) * len(members)]
    if (time == first).all():
        data.coords["time"] = first
        return "time"
    data.coords["time"] = (*members, "snapshot"), time
    return "snapshot"


def _add_field(data: xr.Dataset, members: tuple[str, ...], field: Field) -> None:
    each, ok, names = (*members, "species"), field.status.ok, list(field.species)
    data.coords.update({"species": names, "other_species": names, "position": field.position})
    data["final"] = (*each, "position"), field.final
    data["mean_density"] = each, field.mean
    data["survives"] = each, field.survives
    data["peaks"] = each, np.where(ok[..., None], field.peaks, np.nan)
    data["wavelength"] = each, measures.wavelength(field)
    data["overlap"] = (*each, "other_species"), measures.overlap(field)
    data["pattern"] = members, np.where(ok, field.pattern, "").astype(object)
    data["period"] = members, field.period
    data["stop_time"] = members, field.stop_time
    if field.time.shape[-1]:
        along = (*members, _add_time(data, members, field.time), "species", "position")
        data["density"] = along, field.density


def _add_residents(
    data: xr.Dataset, prefix: str, along: tuple[str, ...], residents: Residents, valid: np.ndarray
) -> None:
    slots, alive, position = (*along, f"{prefix}slot"), residents.alive, residents.position
    data[f"{prefix}richness"] = along, np.where(valid, residents.richness, np.nan)
    if position.ndim > alive.ndim:
        data[f"{prefix}position"] = (*slots, "axis"), np.where(alive[..., None], position, np.nan)
    else:
        data[f"{prefix}position"] = slots, np.where(alive, position, np.nan)
    data[f"{prefix}abundance"] = slots, residents.abundance
    data[f"{prefix}own_strength"] = slots, np.where(alive, residents.strength, np.nan)
    data[f"{prefix}identity"] = slots, residents.identity
