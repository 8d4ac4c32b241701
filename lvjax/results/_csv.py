"""A sweep's results as a tidy CSV file, written some rows at a time.

For speed, no row is built by itself. Whole columns are turned into arrays of bytes, broadcast
against each other, and joined with commas in one call. So that this call makes the line ends too,
each row's first cell begins with the end of the row before it: the fingerprint and a line break.
"""

import csv
import functools
import io
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import orjson
from jaxtyping import PyTree

from ..ensembles import Slab, numbers_in_a_member, slabs
from ..kinds import Kind, ResultRows, case_text
from ._records import Origin, axis_name

# As text, a row takes about as much memory as this many numbers.
_NUMBERS_PER_ROW = 16


def spreadsheet_safe(value: object) -> object:
    """Return a value for a CSV cell. An apostrophe keeps a spreadsheet from running its text."""
    if not isinstance(value, str | list | dict):
        return value
    text = case_text(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_csv(path: Path, origin: Origin, result: PyTree) -> None:
    """Write a row for each member, time and species. The last column is the fingerprint."""
    messages = np.asarray(result.status.message)
    cases = [np.array([*map(_encode_cell, values)], object) for values in origin.cases.values()]
    row_end = origin.fingerprint.encode() + b"\r\n"
    has_rows = False
    with path.open("wb") as file:
        for moments in _moments_in_order(origin.kind, result):
            columns = origin.kind.columns(result, moments)
            if not has_rows:
                file.write(_header(origin, [*columns][1:]))
            # The cells that describe a member are joined once, and begin each of its rows.
            runs = np.arange(moments.run[0], moments.run[-1] + 1)
            index = np.unravel_index(runs, messages.shape)
            swept = (values[i] for values, i in zip(cases, index, strict=False))
            about_members = [
                np.array(row_end, object) + _encode_cells(runs),
                _encode_cells(index[-1]),
                *swept,
                _encode_cells(messages[index]),
            ]
            row_starts = functools.reduce(_comma_join, about_members)[columns.pop("run") - runs[0]]
            for text in _join_rows([row_starts, *columns.values()]):
                file.writelines([text if has_rows else text[len(row_end) :], b","])
                has_rows = True
        file.write(row_end)


def _header(origin: Origin, kind_columns: list[str]) -> bytes:
    taken = {"run", "replicate", "status", "scenario", *kind_columns}
    swept = [axis_name(key, taken) for key in origin.cases]
    names = ["run", "replicate", *swept, "status", *kind_columns, "scenario"]
    return b",".join(map(_encode_cell, names)) + b"\r\n"


def _moments_in_order(kind: Kind, result: PyTree) -> Iterator[ResultRows]:
    """Yield, in batches, each member's snapshots and its end, in order of time.

    An end that falls on a snapshot gives one moment, and not two.
    """
    ends = result.status.time.reshape(-1, 1)
    times = kind.times(result)
    times = ends[:, :0] if times is None else times.reshape(len(ends), -1)
    numbers_per_member = _NUMBERS_PER_ROW * numbers_in_a_member(result)
    for (members,) in slabs((len(ends),), numbers_per_member):
        with_ends = np.hstack([times[members], ends[members]])
        order = np.argsort(with_ends, axis=1, kind="stable")
        time = np.take_along_axis(with_ends, order, axis=1)
        is_end = order == times.shape[1]
        if kind.rows_past_a_failure:
            kept = np.diff(time, axis=1, prepend=-np.inf) != 0
        else:
            kept = is_end | (time < ends[members])
        run = np.nonzero(kept)[0] + members.start
        snapshot = np.where(is_end, -1, order)[kept]
        time = time[kept]
        for batch in slabs(run.shape, numbers_per_member // with_ends.shape[1]):
            member = np.unravel_index(run[batch], result.status.time.shape)
            yield ResultRows(run[batch], member, snapshot[batch], time[batch])


def _join_rows(columns: list[np.ndarray]) -> Iterator[bytes]:
    """Yield the cells of columns that broadcast together, row after row, with commas between.

    The first column is bytes already.
    """
    shape = np.broadcast_shapes(*(each.shape for each in columns))
    for slab in slabs(shape, _NUMBERS_PER_ROW):
        parts = [_slice_unless_broadcast(each, slab) for each in columns]
        slab_shape = np.broadcast_shapes(*(part.shape for part in parts))
        texts = [parts[0]]
        for cells in map(_encode_cells, parts[1:]):
            # Neighbouring columns that many rows share are joined once, before they are broadcast.
            if cells.shape == texts[-1].shape and 4 * cells.size < math.prod(slab_shape):
                texts[-1] = _comma_join(texts[-1], cells)
            else:
                texts.append(cells)
        table = np.stack([np.broadcast_to(each, slab_shape) for each in texts], axis=-1)
        yield b",".join(table.ravel().tolist())


def _slice_unless_broadcast(array: np.ndarray, slab: Slab) -> np.ndarray:
    """Return a slab of an array, in which any axis of length 1 is kept whole."""
    cuts = zip(slab, array.shape, strict=True)
    return array[tuple(cut if size > 1 else slice(None) for cut, size in cuts)]


def _comma_join(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left + np.array(b",", object) + right


def _encode_cells(values: np.ndarray) -> np.ndarray:
    """Return an object array with each value as a cell, in bytes. NaN and masked ones are empty."""
    data = np.ma.getdata(values).ravel()
    cells = np.empty(values.size, object)
    if data.dtype.kind in "iuf":
        # orjson spells numbers ten times as fast as Python, with the same digits.
        data = np.ascontiguousarray(data, float if data.dtype.kind == "f" else np.int64)
        cells[:] = orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
        for i in np.flatnonzero(np.isinf(data)):  # which JSON has no number for
            cells[i] = _encode_cell(data[i].item())
        cells[np.isnan(data)] = b""
    else:
        cells[:] = [*map(functools.cache(_encode_cell), data.tolist())]
    cells[np.ma.getmaskarray(values).ravel()] = b""
    return cells.reshape(values.shape)


def _encode_cell(value: object) -> bytes:
    """Return one cell in bytes, with any quotes that CSV needs."""
    text = io.StringIO()
    # The second cell keeps the writer from quoting an empty first one.
    csv.writer(text).writerow([spreadsheet_safe(value), ""])
    return text.getvalue().removesuffix(",\r\n").encode()
