"""A sweep's results as a tidy CSV file, written some rows at a time."""

import csv
import functools
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from ..ensembles import numbers_in_a_member, slabs
from ..kinds import Kind, ResultRows, case_text
from ._records import Origin, axis_name

# As text, a row takes about as much memory as this many numbers.
_ROW = 16


def safe_cell(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula; an apostrophe keeps it text."""
    if not isinstance(value, str | list | dict):
        return value
    text = case_text(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_csv(path: Path, origin: Origin, result: Any) -> None:
    """A row for each member, time and species."""
    messages = np.asarray(result.status.message)
    cases = [np.array([*map(_cell, values)], object) for values in origin.cases.values()]
    # Each row begins with the end of that before it, so that one join makes them all.
    end, begun = origin.fingerprint.encode() + b"\r\n", False
    with path.open("wb") as file:
        for at in _moments(origin.kind, result):
            columns = origin.kind.columns(result, at)
            if not begun:
                file.write(_header(origin, [*columns][1:]))
            runs = np.arange(at.run[0], at.run[-1] + 1)
            place = np.unravel_index(runs, messages.shape)
            swept = (each[i] for each, i in zip(cases, place, strict=False))
            about = [
                np.array(end, object) + _cells(runs),
                _cells(place[-1]),
                *swept,
                _cells(messages[place]),
            ]
            starts = functools.reduce(_beside, about)[columns.pop("run") - runs[0]]
            for text in _joined([starts, *columns.values()]):
                file.writelines([text if begun else text[len(end) :], b","])
                begun = True
        file.write(end)


def _header(origin: Origin, own: list[str]) -> bytes:
    taken = {"run", "replicate", "status", "scenario", *own}
    swept = [axis_name(key, taken) for key in origin.cases]
    names = ["run", "replicate", *swept, "status", *own, "scenario"]
    return b",".join(map(_cell, names)) + b"\r\n"


def _moments(kind: Kind, result: Any) -> Iterator[ResultRows]:
    """Each member's snapshots in order of time, with its end among them unless one is then."""
    ends, times = result.status.time.reshape(-1, 1), kind.times(result)
    times = ends[:, :0] if times is None else times.reshape(len(ends), -1)
    each = _ROW * numbers_in_a_member(result)
    for (members,) in slabs((len(ends),), each):
        listed = np.hstack([times[members], ends[members]])
        order = np.argsort(listed, axis=1, kind="stable")
        time, last = np.take_along_axis(listed, order, axis=1), order == times.shape[1]
        if kind.rows_past_a_failure:
            kept = np.diff(time, axis=1, prepend=-np.inf) != 0
        else:
            kept = last | (time < ends[members])
        run, snapshot = np.nonzero(kept)[0] + members.start, np.where(last, -1, order)[kept]
        time = time[kept]
        for part in slabs(run.shape, each // listed.shape[1]):
            member = np.unravel_index(run[part], result.status.time.shape)
            yield ResultRows(run[part], member, snapshot[part], time[part])


def _joined(columns: list[np.ndarray]) -> Iterator[bytes]:
    """The cells, row after row, with commas between. The first column is text already."""
    shape = np.broadcast_shapes(*(each.shape for each in columns))
    for slab in slabs(shape, _ROW):
        parts = [
            each[
                *(
                    cut if size > 1 else slice(None)
                    for cut, size in zip(slab, each.shape, strict=True)
                )
            ]
            for each in columns
        ]
        size = np.broadcast_shapes(*(part.shape for part in parts))
        texts = [parts[0]]
        for cells in map(_cells, parts[1:]):
            # What many rows share is joined once.
            shared = cells.shape == texts[-1].shape and 4 * cells.size < math.prod(size)
            texts[len(texts) - shared :] = [_beside(texts[-1], cells) if shared else cells]
        table = np.stack([np.broadcast_to(each, size) for each in texts], axis=-1)
        yield b",".join(table.ravel().tolist())


def _beside(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left + np.array(b",", object) + right


def _cells(values: np.ndarray) -> np.ndarray:
    """As bytes. orjson spells numbers ten times as fast as Python, with the same digits."""
    data, found = np.ma.getdata(values).ravel(), np.empty(values.size, object)
    if data.dtype.kind in "iuf":
        data = np.ascontiguousarray(data, float if data.dtype.kind == "f" else np.int64)
        found[:] = orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
        for odd in np.flatnonzero(np.isinf(data)):
            found[odd] = _cell(data[odd].item())
        found[np.isnan(data)] = b""
    else:
        found[:] = [*map(functools.cache(_cell), data.tolist())]
    found[np.ma.getmaskarray(values).ravel()] = b""
    return found.reshape(values.shape)


def _cell(value: Any) -> bytes:
    csv.writer(text := io.StringIO()).writerow([safe_cell(value), ""])
    return text.getvalue().removesuffix(",\r\n").encode()
