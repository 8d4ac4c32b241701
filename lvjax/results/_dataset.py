"""A sweep's results as a labelled xarray Dataset.

It is made in two steps, which the writer of netCDF shares: a small Dataset of coordinates and
attributes, and then the large variables, a slab at a time.
"""

import platform
from collections.abc import Hashable, Iterator, Sequence
from importlib import metadata
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from .. import __version__
from .._errors import printable
from ..ensembles import Slab, by_slabs, numbers_in_a_member, slabs
from ..kinds import Kind, case_text
from ._netcdf import legal_name
from ._records import RESULT_VERSION, Origin, axis_name

# The libraries whose versions a result records.
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy")


class VariableSlab(NamedTuple):
    """A block of one variable of a Dataset: `variable[slab] = values`."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    """The shape of the whole variable."""
    slab: Slab
    values: np.ndarray


def to_dataset(result: PyTree, origin: Origin) -> xr.Dataset:
    """Return a Dataset with a dimension for each swept KEY, and the origin in its attributes.

    It uses the result up: to save memory, a variable overwrites the result's array of its name.
    """
    data = dataset_outline(result, origin)
    variables = {}
    for name, dimensions, shape, slab, values in variable_slabs(result, origin.kind, data):
        if name not in variables:
            array = vars(result).get(name, np.empty(0))
            if name in origin.kind.optional:
                array = np.full(shape, np.nan, values.dtype)  # since some slabs may never come
            elif array.shape != shape or array.dtype != values.dtype or not array.flags.writeable:
                array = np.empty(shape, values.dtype)
            variables[name] = dimensions, array
        _, array = variables[name]
        array[slab] = values
    return data.assign(variables)


def variable_slabs(result: PyTree, kind: Kind, outline: xr.Dataset) -> Iterator[VariableSlab]:
    """Yield the variables that the `outline` lacks, a slab at a time. The snapshots come last."""
    member_dimensions = tuple(map(str, outline["status"].dims))
    sweep_shape = outline["status"].shape
    for slab, some_members in by_slabs(result):
        data = xr.Dataset()
        kind.add_variables(data, member_dimensions, some_members)
        for name, each in data.data_vars.items():
            shape = sweep_shape + each.shape[len(sweep_shape) :]
            yield VariableSlab(str(name), tuple(map(str, each.dims)), shape, slab, each.values)
    times = kind.times(result)
    if times is not None:
        leading = (*member_dimensions, str(outline["time"].dims[-1]))
        numbers_per_snapshot = numbers_in_a_member(result) // max(times.shape[-1], 1)
        for slab in slabs(times.shape, numbers_per_snapshot):
            for name, (trailing, values) in kind.snapshots(result, slab).items():
                shape = times.shape + values.shape[times.ndim :]
                yield VariableSlab(name, leading + trailing, shape, slab, values)


def dataset_outline(result: PyTree, origin: Origin) -> xr.Dataset:
    """Return a Dataset of only the coordinates, the attributes, and how each member ended."""
    # The axes get their names last, since a user's parameter may share one with a variable.
    placeholders = [f" {number}" for number in range(len(origin.cases))]
    data, taken = _outline_without_keys(origin.kind, result, (*placeholders, "run"))
    for placeholder, (key, values) in zip(placeholders, origin.cases.items(), strict=True):
        taken |= {*data.variables, *data.dims}
        wanted = axis_name(key, taken)
        # A KEY that is a legal name keeps it, wherever it comes in the sweep.
        name = legal_name(wanted, taken | (origin.cases.keys() - {key}))
        attributes = {} if name == wanted else {"long_name": printable(key)}
        data = data.rename_dims({placeholder: name})
        data.coords[name] = name, _coordinate(values), attributes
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


def _outline_without_keys(
    kind: Kind, result: PyTree, member_dimensions: tuple[str, ...]
) -> tuple[xr.Dataset, set[Hashable]]:
    """Return the outline without its swept KEYs, and the names that the variables will take."""
    # The first member alone shows which variables and coordinates there are.
    first = (slice(1),) * len(member_dimensions)
    sample = xr.Dataset()
    kind.add_variables(sample, member_dimensions, jax.tree.map(lambda x: x[first], result))
    data = xr.Dataset(coords={"run": np.arange(result.status.time.shape[-1])})
    data["status"] = member_dimensions, np.asarray(result.status.message)
    data["end_time"] = member_dimensions, result.status.time
    taken = {*sample.variables, *sample.dims, *kind.optional}
    times = kind.times(result)
    if times is not None:
        if (times == times[first]).all():
            data.coords["time"] = times[first].ravel()
        else:
            data.coords["time"] = (*member_dimensions, "snapshot"), times
        for name, (trailing, _) in kind.snapshots(result, (*first, slice(1))).items():
            taken |= {name, *trailing}
    return data.assign_coords(dict(sample.coords.variables)), taken


def _coordinate(values: Sequence[object]) -> np.ndarray:
    """Return the values of a swept KEY as numbers if they all are, or else as text."""
    if all(type(value) in (int, float) for value in values):
        return np.array(values)
    return np.array([case_text(value) for value in values], object)
