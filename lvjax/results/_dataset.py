"""A sweep's results as a labelled xarray Dataset."""

import platform
from collections.abc import Iterator, Sequence
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from .. import __version__
from .._errors import printable
from ..ensembles import Slab, by_slabs, numbers_in_a_member, slabs
from ..kinds import Kind, case_text
from ._netcdf import legal_name
from ._records import RESULT_VERSION, Origin, axis_name

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy")


class Part(NamedTuple):
    """Some of a variable."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    """That of the whole."""
    slab: Slab
    values: np.ndarray


def to_dataset(result: Any, origin: Origin) -> xr.Dataset:
    """With a dimension for each swept KEY, and with the origin in its attributes.

    It uses the result up: a variable takes the place in memory of an array of the same name.
    """
    data, whole = outline(result, origin), {}
    for name, dimensions, shape, slab, values in parts(result, origin.kind, data):
        if name not in whole:
            array = vars(result).get(name, np.empty(0))
            if name in origin.kind.optional:
                array = np.full(shape, np.nan, values.dtype)
            elif (array.shape, array.dtype, array.flags.writeable) != (shape, values.dtype, True):
                array = np.empty(shape, values.dtype)
            whole[name] = dimensions, array
        whole[name][1][slab] = values
    return data.assign(whole)


def parts(result: Any, kind: Kind, outlined: xr.Dataset) -> Iterator[Part]:
    """The variables that the `outline` lacks, a slab at a time."""
    members, shape = tuple(map(str, outlined["status"].dims)), outlined["status"].shape
    for slab, some in by_slabs(result):
        kind.add_variables(data := xr.Dataset(), members, some)
        for name, each in data.data_vars.items():
            whole = shape + each.shape[len(shape) :]
            yield Part(str(name), tuple(map(str, each.dims)), whole, slab, each.values)
    if (times := kind.times(result)) is not None:
        along = (*members, str(outlined["time"].dims[-1]))
        for slab in slabs(times.shape, numbers_in_a_member(result) // max(times.shape[-1], 1)):
            for name, (further, values) in kind.snapshots(result, slab).items():
                whole = times.shape + values.shape[times.ndim :]
                yield Part(name, along + further, whole, slab, values)


def outline(result: Any, origin: Origin) -> xr.Dataset:
    """The coordinates and the attributes, and how each member ended."""
    # The axes get their names last, since a user's parameter may share one with a variable.
    axes = [f" {number}" for number in range(len(origin.cases))]
    data, taken = _unlabelled(origin.kind, result, (*axes, "run"))
    for axis, (key, values) in zip(axes, origin.cases.items(), strict=True):
        taken |= {*data.variables, *data.dims}
        wanted = axis_name(key, taken)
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


def _unlabelled(kind: Kind, result: Any, members: tuple[str, ...]) -> tuple[xr.Dataset, set[Any]]:
    """The outline without its swept KEYs, and the names that the other variables will take."""
    first = (slice(1),) * len(members)
    kind.add_variables(one := xr.Dataset(), members, jax.tree.map(lambda x: x[first], result))
    data = xr.Dataset(coords={"run": np.arange(result.status.time.shape[-1])})
    data["status"] = members, np.asarray(result.status.message)
    data["end_time"] = members, result.status.time
    taken = {*one.variables, *one.dims, *kind.optional}
    if (times := kind.times(result)) is not None:
        alike = (times == times[first]).all()
        data.coords["time"] = times[first].ravel() if alike else ((*members, "snapshot"), times)
        for name, (further, _) in kind.snapshots(result, (*first, slice(1))).items():
            taken |= {name, *further}
    return data.assign_coords(dict(one.coords.variables)), taken


def _coordinate(values: Sequence[Any]) -> np.ndarray:
    if all(type(value) in (int, float) for value in values):
        return np.array(values)
    return np.array([case_text(value) for value in values], object)
