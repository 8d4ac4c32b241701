"""Columns under headings, which are read as numbers, times or labels only when they are used."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError, brief, listing, unknown
from . import _dates
from ._headings import bare, folded, words_of
from ._numerals import decimal_mark, is_number, to_number
from ._reading import Reading

_SAMPLE = 500


class Labels(NamedTuple):
    codes: np.ndarray
    names: list[str]


def _text_of(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if pd.isna(value) is True else str(value).strip()


@dataclasses.dataclass(frozen=True)
class Columns:
    source: str
    headings: list[str]
    """Empty where a column has none."""
    cells: list[np.ndarray]
    """Trimmed text; or, from a DataFrame, numbers, dates or durations."""
    lines: np.ndarray
    """What a message calls each row."""
    reading: Reading = dataclasses.field(default_factory=Reading)
    unit: str = "row"
    positions: Sequence[int] = ()
    """Where in a file each column is."""
    point_is_usual: bool = True
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def title(self, column: int) -> str:
        """What to call a column."""
        across = "line" if self.reading.transpose else "column"
        return self.headings[column] or f"{across} {(self.positions or range(1, 10**9))[column]}"

    def place(self, row: int, column: int) -> str:
        """Where a cell is, for a message."""
        heading = repr(self.title(column))
        if not self.positions:
            return f"In {self.source}, {self.unit} {self.lines[row]}, the cell under {heading}"
        both = self.lines[row], self.positions[column]
        line, across = both[::-1] if self.reading.transpose else both
        named = f" ({heading})" if self.headings[column] else ""
        return f"{self.source}, line {line}, column {across}{named}"

    def find(self, heading: Any) -> int:
        """The column of that heading. Case, punctuation and a unit matter only where they must."""
        titles, wanted = [self.title(i) for i in range(len(self.headings))], str(heading).strip()
        for spell in (str, str.casefold, folded, bare):
            found = [i for i, title in enumerate(titles) if spell(title) == spell(wanted) != ""]
            if len(found) > 1:
                raise InputError(f"{self.source} has two columns headed {wanted!r}.")
            if found:
                return found[0]
        raise unknown(f"column in {self.source}:", wanted, titles)

    def rows(self, chosen: np.ndarray) -> "Columns":
        cells = [column[chosen] for column in self.cells]
        return dataclasses.replace(self, cells=cells, lines=self.lines[chosen])

    def labels(self, column: int) -> Labels:
        """A column's different texts, in the order met, and which of them each row has."""
        codes, found = pd.factorize(self.cells[column], use_na_sentinel=False)
        if self.cells[column].dtype == object:
            return Labels(codes, found.tolist())
        return Labels(codes, [_text_of(value) for value in pd.Index(found)])

    def where(self, wanted: Any) -> "Columns":
        """The rows that have, in each of these columns, the value or one of the values given."""
        if not isinstance(wanted, Mapping):
            raise InputError(f"where must map headings to values, but is {brief(wanted)}.")
        table = self
        for heading, values in wanted.items():
            column = self.find(heading)
            values = list(values) if np.ndim(values) or isinstance(values, set) else [values]
            codes, names = table.labels(column)
            chosen = []
            for value in map(_text_of, values):
                if not (matches := _matching(value, names)):
                    raise InputError(
                        f"The selection is empty: no {'other ' * (table is not self)}row of "
                        f"{self.source} has {self.title(column)} = {value}. "
                        f"There is: {listing(sorted(names))}."
                    )
                chosen += matches
            table = table.rows(np.isin(codes, chosen))
        return table

    def holds(self, column: int) -> str:
        """What most of a column is: numbers, dates, text or nothing."""
        cells = self.cells[column]
        if cells.dtype != object:
            return "nothing" if pd.isna(cells).all() else "dates" if _timed(cells) else "numbers"
        texts = cells[cells != ""]
        texts = [t for t in texts[:: len(texts) // _SAMPLE + 1] if not self.reading.is_missing(t)]
        if not texts:
            texts = [t for t in self.labels(column).names if not self.reading.is_missing(t)]
        if not texts:
            return "nothing"
        if 2 * sum(map(_dates.is_date, texts)) > len(texts):
            return "dates"
        # Numbers with units, such as "12 cells", must end in a message, not be passed over.
        nearly = {text for text in texts if re.match(r"[<>~≈ ]*\d", text)}
        numeric = 2 * sum(map(is_number, texts)) >= len(texts) or 2 * len(nearly) > len(texts)
        return "numbers" if numeric else "text"

    def numbers(self, columns: Sequence[int], advice: str = "") -> np.ndarray:
        """By row and column; NaN where missing. `advice` ends the message about any other text."""
        texts = {i: self.labels(i) for i in columns if self.cells[i].dtype == object}
        mark = self.reading.decimal or self._decimal_mark(texts)
        found = np.empty((len(self), len(columns)))
        for values, column in zip(found.T, columns, strict=True):
            if column in texts:
                codes, names = texts[column]
                plain = np.array([to_number(text, mark) for text in names], float)
                suspects = (
                    range(len(names)) if self.reading.missing else np.flatnonzero(plain != plain)
                )
                for i in suspects:
                    if self.reading.is_missing(names[i]) or plain[i] in self._sentinels():
                        plain[i] = np.nan
                    elif np.isnan(plain[i]):
                        raise self._not_a_number(int(np.argmax(codes == i)), column, advice)
                values[:] = plain[codes]
            elif _timed(self.cells[column]):
                raise self._not_a_number(0, column, advice)
            else:
                values[:] = self.cells[column]
                if np.isinf(values).any():
                    raise self._not_a_number(int(np.argmax(np.isinf(values))), column, advice)
        return found

    def _sentinels(self) -> list[float | None]:
        return [to_number(text, ".") for text in self.reading.missing]

    def _decimal_mark(self, texts: dict[int, Labels]) -> str:
        firsts = (
            pair
            for codes, names in texts.values()
            for pair in zip(self.lines[np.unique(codes, return_index=True)[1]], names, strict=True)
        )
        others = (cells for i, cells in enumerate(self.cells) if i not in texts)
        return decimal_mark(
            firsts,
            self.source,
            point_is_usual=self.point_is_usual,
            advice=self.reading.decimal_advice,
            witnesses=(
                text for cells in others if cells.dtype == object for text in cells[:_SAMPLE]
            ),
            unit="column" if self.reading.transpose else self.unit,
        )

    def _not_a_number(self, row: int, column: int, advice: str) -> InputError:
        text = str(self.cells[column][row])
        if self.positions and len(text) <= 20:
            advice = f" If that means missing, give {self.reading.option('missing', text)}.{advice}"
        return InputError(
            f"{self.place(row, column)} must be a finite number, but is {brief(text)}.{advice}"
        )

    def complete(self, values: np.ndarray, column: int, advice: str = "") -> np.ndarray:
        """Return a column's values, if none is missing."""
        if np.isnan(values).any():
            row = int(np.argmax(np.isnan(values)))
            raise InputError(f"{self.place(row, column)} is missing, but is needed.{advice}")
        return values

    def times(self, column: int) -> tuple[np.ndarray, str]:
        """NaN where missing. For dates and clock times, also a sentence that gives their unit."""
        cells = self.cells[column]
        if cells.dtype.kind == "m":
            return cells / np.timedelta64(1, "D"), "Time is in days."
        if (clock := self.clock(column)) is not None:
            return clock, "Time is in hours."
        if (moments := self.moments(column)) is None:
            return self.numbers([column])[:, 0], ""
        first = pd.Series(moments).min()
        since = str(first).removesuffix(" 00:00:00")
        days = (moments - first.to_datetime64()) / np.timedelta64(1, "D")
        return days, f"Time is in days since {since}."

    def _given(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A column's different texts, and each row's place among them: −1 if it is missing."""
        codes, names = self.labels(column)
        kept = np.array([not self.reading.is_missing(name) for name in names], bool)
        places = np.where(kept, np.cumsum(kept) - 1, -1)
        return places[codes], [name for name, keep in zip(names, kept, strict=True) if keep]

    def clock(self, column: int) -> np.ndarray | None:
        """A column of clock times, in hours."""
        if self.cells[column].dtype != object or self.holds(column) != "dates":
            return None
        places, texts = self._given(column)
        found = _dates.hours(texts)
        return None if found is None else np.append(found, np.nan)[places]

    def moments(self, column: int) -> np.ndarray | None:
        """A column of dates, as NumPy's."""
        cells = self.cells[column]
        if cells.dtype.kind == "M":
            return cells
        dated = self.holds(column) == "dates"
        if not dated and not {"date", "day", "time"} & set(words_of(self.headings[column])):
            return None
        places, texts = self._given(column)
        if not dated and not (texts and all(map(_dates.is_compact_date, texts))):
            return None
        found = _dates.seconds(
            texts, self.reading, lambda i: self.place(int(np.argmax(places == i)), column)
        )
        moments = np.datetime64("2000-01-01", "us") + np.round(1e6 * found).astype("m8[us]")
        return np.append(moments, np.datetime64("NaT", "us"))[places]


def _timed(cells: np.ndarray) -> bool:
    return cells.dtype.kind in "mM"


def _matching(value: str, names: list[str]) -> list[int]:
    """The names that equal `value`: in any letter case, or else as numbers."""
    plain = " ".join(value.casefold().split())
    found = [i for i, name in enumerate(names) if " ".join(name.casefold().split()) == plain]
    # A and a are two labels; Mixture and mixture are one.
    exact = [i for i in found if names[i] == value]
    if found and not is_number(value):
        return exact if exact and len(value) <= 2 else found
    number = to_number(value, ".")
    if number is None and (number := to_number(value, ",")) is None:
        return []
    marked = [to_number(name, "," if "," in name else ".") for name in names]
    return sorted({*found, *(i for i, each in enumerate(marked) if each == number)})


def from_frame(frame: pd.DataFrame, source: str = "the table") -> Columns:
    """An index of dates, or one with a name, counts as a column."""
    unit, lines = "row", np.arange(len(frame))
    if frame.index.name in ("line", "column"):
        unit, lines = str(frame.index.name), frame.index.to_numpy()
    elif any(frame.index.names) or frame.index.dtype.kind in "mM":
        frame = frame.reset_index(
            names=[name or "time" for name in frame.index.names], allow_duplicates=True
        )
    else:
        lines = frame.index.to_numpy()
    cells = []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert(None)
        if column.dtype.kind in "iufb":
            cells.append(column.to_numpy(float, na_value=np.nan))
        elif column.dtype.kind in "mM":
            cells.append(column.to_numpy())
        else:
            cells.append(np.array([_text_of(value) for value in column], object))
    return Columns(source, [_text_of(name) for name in frame.columns], cells, lines, unit=unit)
