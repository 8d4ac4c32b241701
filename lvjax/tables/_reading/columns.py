"""Columns under headings, which are read as numbers, times or labels only when they are used."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..._errors import InputError, comma_list, short_repr, unknown_name_error, warn
from .._cells import dates as _dates
from .._cells.date_columns import dates_in
from .._cells.decimal_marks import Spelled, settled, spelled
from .._cells.faults import LISTED, Fault, Place, bad_cells, may_mean_missing
from .._cells.headings import bare, is_date_heading, normalised_name
from .._cells.numerals import Formula, as_cell, is_number, to_number
from .._cells.options import ReadOptions

_T = TypeVar("_T")
HOURS = "Time is in hours."
_SAMPLE = 500
# A number with something beside it, such as "12 cells" or "<10"; but not a name, such as 17B2.
_NEARLY = re.compile(r"(?!\d[\d_-]*[A-DF-WYZa-df-wyz]+[_-]?\d)[<>~≈ ]*\d")
# A long count, or a month after a point, as in 15.03 and 2021.01.
_ODD_DATE = re.compile(r"\d{6,}(\.\d+)?|\d{1,4}\.(0[1-9]|1[0-2]?)")


class Labels(NamedTuple):
    codes: np.ndarray
    names: list[str]


def text_of(value: Any) -> str:
    return "" if pd.isna(value) is True else as_cell(value)


def _once(read: Callable[["Columns", int], _T]) -> Callable[["Columns", int], _T]:
    """Keep a method's result for each column: finding the roles asks about a column many times."""

    @functools.wraps(read)
    def kept(table: "Columns", column: int) -> _T:
        if (read, column) not in table._results:
            table._results[read, column] = read(table, column)
        return table._results[read, column]

    return kept


@dataclasses.dataclass(frozen=True)
class Columns:
    source: str
    headings: list[str]
    """Empty where a column has none."""
    cells: list[np.ndarray]
    """Trimmed text; or, from a DataFrame, numbers, dates or durations."""
    lines: np.ndarray
    """What a message calls each row."""
    reading: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    unit: str = "row"
    positions: Sequence[int] = ()
    """Where in a file each column is."""
    notes: tuple[str, ...] = ()
    joined: Mapping[int, tuple["Columns", int]] = dataclasses.field(default_factory=dict)
    """For each column that comes from metadata: that table, row for row, and its column there."""
    header_line: int = 1
    units: Sequence[str] = ()
    """What stands under each heading, if anything."""
    _results: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.lines)

    def title(self, column: int) -> str:
        """What to call a column."""
        across = "line" if self.reading.transpose else "column"
        return self.headings[column] or f"{across} {(self.positions or range(1, 10**9))[column]}"

    def place(self, row: int, column: int) -> Place:
        """Where a cell is, for a message."""
        if column in self.joined:
            return self.joined[column][0].place(row, self.joined[column][1])
        heading, line = short_repr(self.title(column)), self.lines[row]
        if not self.positions:
            full = f"In {self.source}, {self.unit} {line}, the cell under {heading}"
            return Place(self.source, heading, f"{self.unit} {line}", full)
        step = -1 if self.reading.transpose else 1
        along, across = ("line", "column")[::step]
        along, across = f"{along} {line}", f"{across} {self.positions[column]}"
        named = f" ({heading})" if self.headings[column] else ""
        full = ", ".join([self.source, *(along, across)[::step]]) + named
        return Place(self.source, across + named, along, full)

    def find(self, heading: Any) -> int:
        """The column of that heading. Case, punctuation and a unit matter only where they must."""
        titles, wanted = [self.title(i) for i in range(len(self.headings))], str(heading).strip()
        for spell in (str, str.casefold, normalised_name, bare):
            found = [i for i, title in enumerate(titles) if spell(title) == spell(wanted) != ""]
            if len(found) > 1:
                raise InputError(f"{self.source} has two columns headed {wanted!r}.")
            if found:
                return found[0]
        raise unknown_name_error(f"column in {self.source}:", wanted, titles)

    def rows(self, chosen: np.ndarray) -> "Columns":
        cells = [column[chosen] for column in self.cells]
        tables = {id(table): table for table, _ in self.joined.values()}
        tables = {key: table.rows(chosen) for key, table in tables.items()}
        joined = {i: (tables[id(table)], j) for i, (table, j) in self.joined.items()}
        return dataclasses.replace(self, cells=cells, lines=self.lines[chosen], joined=joined)

    def only(self, columns: Sequence[int]) -> "Columns":
        """Some of the columns, if none is from metadata."""
        fields = {name: getattr(self, name) for name in ("headings", "cells", "positions", "units")}
        kept: Any = {name: [each[i] for i in columns] for name, each in fields.items() if each}
        return dataclasses.replace(self, **kept)

    def turned(self, headings: list[str]) -> "Columns":
        """With each row as a column, under these headings."""
        typed = all(cells.dtype.kind == "f" for cells in self.cells)
        grid = np.array(self.cells if typed else [*map(self.texts, range(len(self.cells)))])
        return Columns(
            self.source,
            headings,
            [*grid.reshape(-1, len(self)).T],
            np.array(self.positions) if self.positions else np.array(self.headings, object),
            dataclasses.replace(self.reading, transpose=not self.reading.transpose),
            self.unit if self.positions else "sample",
            self.lines.tolist() if self.positions else (),
            self.notes,
        )

    @_once
    def labels(self, column: int) -> Labels:
        """A column's different texts, in the order met, and which of them each row has."""
        codes, found = pd.factorize(self.cells[column], use_na_sentinel=False)
        if self.cells[column].dtype == object:
            return Labels(codes, found.tolist())
        return Labels(codes, [text_of(value) for value in pd.Index(found)])

    def texts(self, column: int) -> np.ndarray:
        """A column as a file's cells."""
        if self.cells[column].dtype == object:
            return self.cells[column]
        codes, names = self.labels(column)
        return np.array(names, object)[codes]

    @_once
    def gaps(self, column: int) -> np.ndarray:
        """Which rows have a missing value in a column."""
        codes, names = self.labels(column)
        return np.array([*map(self.reading.is_missing, names)], bool)[codes]

    def names_across(self) -> int | None:
        """The column that names the rows, first or last, if the samples may be the columns."""
        ends = [0, len(self.headings) - 1] if self.headings and not self.joined else []
        named = (i for i in ends if self.holds(i) == "text")
        return next((i for i in named if len(self.labels(i).names) == len(self)), None)

    def where(self, wanted: Any) -> "Columns":
        """The rows that have, in each of these columns, the value or one of the values given."""
        if not isinstance(wanted, Mapping):
            raise InputError(f"where must map headings to values, but is {short_repr(wanted)}.")
        table = self
        for heading, values in wanted.items():
            column = self.find(heading)
            values = list(values) if np.ndim(values) or isinstance(values, set) else [values]
            codes, names = table.labels(column)
            chosen = []
            for value in map(text_of, values):
                if not (matches := _matching(value, names)):
                    raise InputError(
                        f"The selection is empty: no {'other ' * (table is not self)}row of "
                        f"{self.source} has {self.title(column)} = {value}. "
                        f"There is: {comma_list(sorted(names))}."
                    )
                chosen += matches
            table = table.rows(np.isin(codes, chosen))
        return table

    @_once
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
        if 2 * sum(map(is_number, texts)) >= len(texts):
            return "numbers"
        if 2 * sum(map(_dates.is_date, texts)) > len(texts):
            return "dates"
        # Numbers with units, such as "12 cells", must end in a message, not be passed over.
        nearly = {text for text in texts if _NEARLY.match(text)}
        nearly = [*nearly, *(text for text in texts if isinstance(text, Formula))]
        return "numbers" if 2 * len(nearly) > len(texts) else "text"

    def has_only_numbers(self, column: int) -> bool:
        """Whether each cell in a column of text is a number, or is missing."""
        cells = self.cells[column]
        if len(cells) and not self._is_gap(cells[0]):
            return False  # which spares a column of labels or dates from being parsed
        return all(map(self._is_gap, set(cells[np.isnan(self.rough(column))])))

    def numbers(
        self,
        columns: Sequence[int],
        advice: str = "",
        *,
        signed: bool = True,
        gap: float | None = np.nan,
        optional: bool = False,
    ) -> np.ndarray:
        """By row and column. A missing number becomes `gap`, or is refused if that is None.

        `advice` ends the message about a column that is largely not numbers. If the numbers are
        `optional`, it tells how to have a word read as missing.
        """
        found, faults, words, count, remarks = self._parsed(columns), [], [], 0, []
        for values, column in zip(found.T, columns, strict=True):
            odd = np.flatnonzero(~np.isfinite(values) | ((values < 0) & (not signed)))
            if not len(odd):
                continue
            codes, texts = self._labels_at(column, odd)
            absent = np.isnan(values[odd]) & np.array([*map(self._is_gap, texts)], bool)[codes]
            if gap is not None:
                values[odd[absent]], odd, codes = gap, odd[~absent], codes[~absent]
            elif absent.any():
                remarks.append(f"If a missing one is 0, give {self.reading.option('fill', 0)}.")
            count += len(odd)
            for row, code in zip(odd[: LISTED - len(faults)], codes, strict=False):
                wanted = "zero or more" if values[row] < 0 and not signed else "a finite number"
                faults.append(Fault(self.place(row, column), texts[code], wanted))
            strange = [texts[code] for code in pd.unique(codes)]
            if len(strange) > 2 and 2 * len(odd) > len(self):
                remarks.append(advice)
            elif self.positions and optional:
                words += filter(may_mean_missing, strange)
        if count:
            raise bad_cells(faults, count, self.reading, words, remarks)
        return found

    def rough(self, column: int) -> np.ndarray:
        """A column's numbers, with no questions asked: NaN for a bad cell, and 1.250 for 1,250."""
        if (cells := self.cells[column]).dtype != object:
            return np.where(np.isfinite(cells), cells, np.nan)
        both = self._spelled(column)
        return np.fmin(both.point, both.comma)

    @_once
    def _spelled(self, column: int) -> Spelled:
        return spelled(self.cells[column], self.reading)

    def _labels_at(self, column: int, rows: np.ndarray) -> Labels:
        """As `labels`, for some rows."""
        return dataclasses.replace(self, cells=[self.cells[column][rows]]).labels(0)

    def _is_gap(self, text: str) -> bool:
        """A number is one only if the user has said so."""
        return self.reading.is_missing(text) or is_number(text)

    def _parsed(self, columns: Sequence[int]) -> np.ndarray:
        """NaN where a cell is no number."""
        found = np.full((len(self), len(columns)), np.nan)
        texts = []
        for at, column in enumerate(columns):
            if column in self.joined:
                table, own = self.joined[column]
                found[:, at] = table._parsed([own])[:, 0]
            elif self.cells[column].dtype == object:
                texts.append(at)
            elif not _timed(self.cells[column]):
                found[:, at] = self.cells[column]

        def witnesses() -> list[Spelled]:
            taken = {*columns, *self.joined}
            others = (cells for i, cells in enumerate(self.cells) if i not in taken)
            heard = [spelled(c[:_SAMPLE], self.reading) for c in others if c.dtype == object]
            return [each for each in heard if each.mostly_numbers]

        read = settled(
            [self._spelled(columns[at]) for at in texts],
            witnesses,
            lambda row, i: self.place(row, columns[texts[i]]),
            self.reading,
        )
        for at, values in zip(texts, read, strict=True):
            found[:, at] = values
        return found

    def refuse(self, rows: np.ndarray, column: int, wanted: str, advice: str = "") -> None:
        """Refuse the cells of the marked rows, if there are any."""
        if len(bad := np.flatnonzero(rows)):
            codes, texts = self._labels_at(column, bad)
            listed = zip(bad[:LISTED], codes, strict=False)
            faults = [Fault(self.place(row, column), texts[code], wanted) for row, code in listed]
            raise bad_cells(faults, len(bad), self.reading, advice=[advice])

    def refuse_gaps(self, rows: np.ndarray, column: int, advice: str = "") -> None:
        """Refuse the cells of the marked rows as missing, if there are any."""
        if rows.sum() == 1:
            place = self.place(int(np.argmax(rows)), column)
            raise InputError(f"{place.full} is missing, but is needed. {advice}".strip())
        self.refuse(rows, column, "filled in", advice)

    def _given(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A column's different texts, and each row's place among them: −1 if it is missing."""
        codes, names = self.labels(column)
        places, given = np.full(len(self), -1), ~self.gaps(column)
        places[given], kept = pd.factorize(codes[given])
        return places, [names[code] for code in kept.tolist()]

    @_once
    def times(self, column: int) -> tuple[np.ndarray, str]:
        """A column of durations, clock times, dates or numbers; and a sentence for its unit."""
        if self.cells[column].dtype.kind == "m":
            return self.cells[column] / np.timedelta64(1, "D"), "Time is in days."
        if (clock := self.clock(column)) is not None:
            return clock, HOURS
        moments = self.moments(column)
        return self.numbers([column])[:, 0] if moments is None else moments, ""

    def clock(self, column: int) -> np.ndarray | None:
        """A column of clock times, in hours."""
        if self.cells[column].dtype != object or self.holds(column) != "dates":
            return None
        places, texts = self._given(column)
        found = np.array([*map(_dates.hours, texts), None], float)
        if 2 * np.isnan(found[:-1]).sum() > len(texts):
            return None
        self.refuse(np.isnan(found[places]) & (places >= 0), column, "a time such as 36:30")
        return found[places]

    def moments(self, column: int) -> np.ndarray | None:
        """A column of dates, as NumPy's; or of winters, as years."""
        if column in self.joined:
            return self.joined[column][0].moments(self.joined[column][1])
        if self.cells[column].dtype.kind == "M":
            return self.cells[column]
        places, texts = self._given(column)

        def place(number: int) -> str:
            return self.place(int(np.argmax(places == number)), column).full

        headed = is_date_heading(self.headings[column])
        if not texts or not (found := dates_in(texts, self.reading, place, headed=headed)):
            if headed and texts and not self.reading.dates and all(map(_ODD_DATE.fullmatch, texts)):
                warn(
                    f"{place(0)} fits no form of date, so that column is read as plain numbers. "
                    "If they are dates, write them as 2024-01-31."
                )
            return None
        self.refuse(np.append(pd.isna(found[0]), False)[places], column, found[1])
        return np.asarray(pd.api.extensions.take(found[0], places, allow_fill=True))


def _timed(cells: np.ndarray) -> bool:
    return cells.dtype.kind in "mM"


def _matching(value: str, names: list[str]) -> list[int]:
    """The names that equal `value`: in any letter case, or else as numbers."""
    plain = [" ".join(normalize("NFC", text).casefold().split()) for text in (value, *names)]
    found = [i for i, name in enumerate(plain[1:]) if name == plain[0]]
    # A and a are two labels; Mixture and mixture are one.
    exact = [i for i in found if names[i] == value]
    if found and not is_number(value):
        return exact if exact and len(value) <= 2 else found
    number = to_number(value, ".")
    if number is None and (number := to_number(value, ",")) is None:
        return []
    marked = [to_number(name, "," if "," in name else ".") for name in names]
    return sorted({*found, *(i for i, each in enumerate(marked) if each == number)})
