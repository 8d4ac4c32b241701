"""Columns under headings, which are read as numbers, times or labels only when they are used.

So a bad cell in a column that nobody needs is no error.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeVar
from unicodedata import normalize

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from ..._errors import InputError, comma_list, short_repr, unknown_name_error, warn
from .._cells.date_columns import parse_dates
from .._cells.dates import clock_hours, is_date
from .._cells.decimal_marks import NumberReadings, parse_with_both_marks, resolve_decimal_marks
from .._cells.faults import (
    MAX_LISTED_CELLS,
    CellFault,
    CellLocation,
    bad_cells_error,
    may_mean_missing,
)
from .._cells.headings import bare_heading, is_date_heading, normalised_name
from .._cells.numerals import UnstoredFormula, as_cell, is_number, to_number
from .._cells.options import OPEN_END, ReadOptions

_T = TypeVar("_T")
IN_HOURS = "Time is in hours."
# What a column holds is judged from about so many of its cells.
SAMPLED_CELLS = 500
# A number with something beside it, such as "12 cells" or "<10"; but not a name, such as 17B2.
_NEARLY_A_NUMBER = re.compile(r"(?!\d[\d_-]*[A-DF-WYZa-df-wyz]+[_-]?\d)[<>~≈ ]*\d")
# A number that may be meant as a date: six digits or more, or a month after a point, as in 15.03.
_DATE_LIKE_NUMBER = re.compile(r"\d{6,}(\.\d+)?|\d{1,4}\.(0[1-9]|1[0-2]?)")


class Labels(NamedTuple):
    """A list of labels, encoded as pandas encodes categories: label i is `names[codes[i]]`."""

    codes: Int[np.ndarray, " _"]
    names: list[str]


class MetadataColumn(NamedTuple):
    """Where a column that was joined to a table came from."""

    table: "Columns"
    """The table of metadata, with its rows in the order of the table that it describes."""
    column: int


def text_of(value: Any) -> str:
    """Return a value of a DataFrame as a cell, which is empty if pandas calls it missing."""
    return "" if pd.isna(value) is True else as_cell(value)


def _cached_by_column(method: Callable[["Columns", int], _T]) -> Callable[["Columns", int], _T]:
    """Keep a method's result for each column: finding the roles asks about a column many times."""

    @functools.wraps(method)
    def cached(table: "Columns", column: int) -> _T:
        if (method, column) not in table._cache:
            table._cache[method, column] = method(table, column)
        return table._cache[method, column]

    return cached


@dataclasses.dataclass(frozen=True)
class Columns:
    """A table's data, column by column, with what a message needs to point at any cell.

    A column is known by its index, from 0. The length of the table is its number of rows.
    """

    source: str
    """What a message calls the table: a file's path, or words such as "the table"."""
    headings: list[str]
    """The heading of each column, which is empty where it has none."""
    cells: list[Shaped[np.ndarray, " rows"]]
    """Each column, as an object array of text; or from a DataFrame, floats, dates or durations."""
    lines: Shaped[np.ndarray, " _"]
    """What a message calls each row: its line in a file, or its index in a DataFrame."""
    reading: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    row_noun: str = "row"
    """The word that a message puts before one of the `lines`."""
    positions: Sequence[int] = ()
    """The number of each column in its file, from 1. A DataFrame has none."""
    notes: tuple[str, ...] = ()
    """Sentences for the user on how the table was read."""
    from_metadata: Mapping[int, MetadataColumn] = dataclasses.field(default_factory=dict)
    """The origin of each column that was joined from a table of metadata."""
    header_line: int = 1
    units: Sequence[str] = ()
    """What stands between each heading and its data, if anything."""
    _cache: dict[tuple[Callable, int], Any] = dataclasses.field(
        default_factory=dict, init=False, repr=False
    )

    def __len__(self) -> int:
        return len(self.lines)

    # Naming and finding.

    def title(self, column: int) -> str:
        """Return what a message calls a column: its heading, or else its number."""
        if self.headings[column]:
            return self.headings[column]
        noun = "line" if self.reading.transpose else "column"
        positions = self.positions or range(1, OPEN_END)
        return f"{noun} {positions[column]}"

    def locate(self, row: int, column: int) -> CellLocation:
        """Return where a cell is in the user's own file or DataFrame, for a message."""
        if column in self.from_metadata:
            metadata, own_column = self.from_metadata[column]
            return metadata.locate(row, own_column)
        heading = short_repr(self.title(column))
        line = self.lines[row]
        if not self.positions:
            full = f"In {self.source}, {self.row_noun} {line}, the cell under {heading}"
            return CellLocation(self.source, heading, f"{self.row_noun} {line}", full)
        position = self.positions[column]
        named = f" ({heading})" if self.headings[column] else ""
        if self.reading.transpose:
            its_row, its_column = f"column {line}", f"line {position}"
            full = f"{self.source}, {its_column}, {its_row}{named}"
        else:
            its_row, its_column = f"line {line}", f"column {position}"
            full = f"{self.source}, {its_row}, {its_column}{named}"
        return CellLocation(self.source, its_column + named, its_row, full)

    def find(self, heading: object) -> int:
        """Return the column with this heading, and refuse a heading that has none, or two.

        Case, punctuation and a unit matter only where they tell two columns apart.
        """
        titles = [self.title(i) for i in range(len(self.headings))]
        wanted = str(heading).strip()
        for simplify in (str, str.casefold, normalised_name, bare_heading):
            key = simplify(wanted)
            matches = [i for i, title in enumerate(titles) if simplify(title) == key != ""]
            if len(matches) > 1:
                raise InputError(f"{self.source} has two columns headed {wanted!r}.")
            if matches:
                return matches[0]
        raise unknown_name_error(f"column in {self.source}:", wanted, titles)

    def row_name_column(self) -> int | None:
        """Return the first or last column, if it has a distinct name for every row.

        In such a table the rows may be species, and the columns samples.
        """
        ends = [0, len(self.headings) - 1] if self.headings and not self.from_metadata else []
        of_text = (i for i in ends if self.content(i) == "text")
        return next((i for i in of_text if len(self.labels(i).names) == len(self)), None)

    # Other tables from this one.

    def select_rows(self, rows: np.ndarray) -> "Columns":
        """Return the table with the rows that a mask, or an array of indices, picks."""
        cells = [column[rows] for column in self.cells]
        tables = {id(table): table for table, _ in self.from_metadata.values()}
        tables = {key: table.select_rows(rows) for key, table in tables.items()}
        origins = {
            i: MetadataColumn(tables[id(table)], column)
            for i, (table, column) in self.from_metadata.items()
        }
        return dataclasses.replace(self, cells=cells, lines=self.lines[rows], from_metadata=origins)

    def select_columns(self, columns: Sequence[int]) -> "Columns":
        """Return the table with only these columns. It must have none from metadata."""
        fields = {name: getattr(self, name) for name in ("headings", "cells", "positions", "units")}
        kept: Any = {name: [each[i] for i in columns] for name, each in fields.items() if each}
        return dataclasses.replace(self, **kept)

    def transposed(self, headings: list[str]) -> "Columns":
        """Return the table with each row as a column, under these headings."""
        all_floats = all(cells.dtype.kind == "f" for cells in self.cells)
        grid = np.array(self.cells if all_floats else [*map(self.texts, range(len(self.cells)))])
        return Columns(
            source=self.source,
            headings=headings,
            cells=[*grid.reshape(-1, len(self)).T],
            lines=np.array(self.positions) if self.positions else np.array(self.headings, object),
            reading=dataclasses.replace(self.reading, transpose=not self.reading.transpose),
            row_noun=self.row_noun if self.positions else "sample",
            positions=self.lines.tolist() if self.positions else (),
            notes=self.notes,
        )

    def where(self, wanted: object) -> "Columns":
        """Return the rows that match `wanted`, which maps headings to a value or a list of them."""
        if not isinstance(wanted, Mapping):
            raise InputError(f"where must map headings to values, but is {short_repr(wanted)}.")
        table = self
        for heading, values in wanted.items():
            column = self.find(heading)
            values = list(values) if np.ndim(values) or isinstance(values, set) else [values]
            codes, names = table.labels(column)
            chosen = []
            for value in map(text_of, values):
                matches = _matching_names(value, names)
                if not matches:
                    other = "" if table is self else "other "
                    raise InputError(
                        f"The selection is empty: no {other}row of "
                        f"{self.source} has {self.title(column)} = {value}. "
                        f"There is: {comma_list(sorted(names))}."
                    )
                chosen += matches
            table = table.select_rows(np.isin(codes, chosen))
        return table

    # A column as text.

    @_cached_by_column
    def labels(self, column: int) -> Labels:
        """Return a column's distinct texts, in the order met, and which of them each row has."""
        codes, distinct = pd.factorize(self.cells[column], use_na_sentinel=False)
        if self.cells[column].dtype == object:
            return Labels(codes, distinct.tolist())
        return Labels(codes, [text_of(value) for value in pd.Index(distinct)])

    def texts(self, column: int) -> Shaped[np.ndarray, " rows"]:
        """Return a column as text, even if a DataFrame held it as numbers or dates."""
        if self.cells[column].dtype == object:
            return self.cells[column]
        codes, names = self.labels(column)
        return np.array(names, object)[codes]

    @_cached_by_column
    def missing(self, column: int) -> Bool[np.ndarray, " rows"]:
        """Mark the rows that have a missing value in a column."""
        codes, names = self.labels(column)
        return np.array([*map(self.reading.is_missing, names)], bool)[codes]

    @_cached_by_column
    def content(self, column: int) -> Literal["numbers", "dates", "text", "nothing"]:
        """Return what most of a column is. Clock times and durations count as dates."""
        cells = self.cells[column]
        if cells.dtype != object:
            if pd.isna(cells).all():
                return "nothing"
            return "dates" if _has_time_dtype(cells) else "numbers"
        filled = cells[cells != ""]
        sample = filled[:: len(filled) // SAMPLED_CELLS + 1]
        texts = [text for text in sample if not self.reading.is_missing(text)]
        if not texts:
            texts = [t for t in self.labels(column).names if not self.reading.is_missing(t)]
        if not texts:
            return "nothing"
        if 2 * sum(map(is_number, texts)) >= len(texts):
            return "numbers"
        if 2 * sum(map(is_date, texts)) > len(texts):
            return "dates"
        # Numbers with units, such as "12 cells", must end in a message, not be passed over.
        nearly_numbers = len({text for text in texts if _NEARLY_A_NUMBER.match(text)})
        formulas = sum(isinstance(text, UnstoredFormula) for text in texts)
        return "numbers" if 2 * (nearly_numbers + formulas) > len(texts) else "text"

    # A column as numbers.

    def has_only_numbers(self, column: int) -> bool:
        """Whether each cell in a column of text is a number, or is missing."""
        cells = self.cells[column]
        if len(cells) and not self._is_number_or_missing(cells[0]):
            return False  # which spares a column of labels or dates from being parsed
        unparsed = set(cells[np.isnan(self.rough_numbers(column))])
        return all(map(self._is_number_or_missing, unparsed))

    def numbers(
        self,
        columns: Sequence[int],
        advice: str = "",
        *,
        signed: bool = True,
        fill: float | None = np.nan,
        optional: bool = False,
    ) -> Float[np.ndarray, "rows columns"]:
        """Return these columns as numbers, or raise `BadCells` for all the cells that are not.

        Args:
            columns: The columns to read.
            advice: A last sentence for the message about a column that is largely not numbers.
            signed: Whether a number may be negative.
            fill: What a missing number becomes. With None, it is refused.
            optional: Whether the message should say how to have a word read as missing.
        """
        numbers = self._parse_numbers(columns)
        faults, words, remarks = [], [], []
        count = 0
        for values, column in zip(numbers.T, columns, strict=True):
            invalid = ~np.isfinite(values)
            if not signed:
                invalid |= values < 0
            bad = np.flatnonzero(invalid)
            if not len(bad):
                continue
            codes, texts = self._labels_at(column, bad)
            # A cell that spells a number and yet gave NaN is a code for missing, such as -999.
            may_be_missing = np.array([*map(self._is_number_or_missing, texts)], bool)[codes]
            missing = np.isnan(values[bad]) & may_be_missing
            if fill is not None:
                values[bad[missing]] = fill
                bad, codes = bad[~missing], codes[~missing]
            elif missing.any():
                remarks.append(f"If a missing one is 0, give {self.reading.option('fill', 0)}.")
            count += len(bad)
            for row, code in zip(bad[: MAX_LISTED_CELLS - len(faults)], codes, strict=False):
                wanted = "zero or more" if values[row] < 0 and not signed else "a finite number"
                faults.append(CellFault(self.locate(row, column), texts[code], wanted))
            bad_texts = [texts[code] for code in pd.unique(codes)]
            if len(bad_texts) > 2 and 2 * len(bad) > len(self):
                remarks.append(advice)
            elif self.positions and optional:
                words += filter(may_mean_missing, bad_texts)
        if count:
            raise bad_cells_error(faults, count, self.reading, words, remarks)
        return numbers

    def rough_numbers(self, column: int) -> Float[np.ndarray, " rows"]:
        """Return a column's numbers with no error or warning: NaN if bad, and 1.25 for 1,250."""
        cells = self.cells[column]
        if cells.dtype != object:
            return np.where(np.isfinite(cells), cells, np.nan)
        both = self._number_readings(column)
        return np.fmin(both.with_point, both.with_comma)

    @_cached_by_column
    def _number_readings(self, column: int) -> NumberReadings:
        return parse_with_both_marks(self.cells[column], self.reading)

    def _labels_at(self, column: int, rows: np.ndarray) -> Labels:
        """Return the `labels` of only some rows of a column."""
        return dataclasses.replace(self, cells=[self.cells[column][rows]]).labels(0)

    def _is_number_or_missing(self, text: str) -> bool:
        return self.reading.is_missing(text) or is_number(text)

    def _parse_numbers(self, columns: Sequence[int]) -> Float[np.ndarray, "rows columns"]:
        """Return the columns with their decimal marks resolved, and NaN for what is no number."""
        numbers = np.full((len(self), len(columns)), np.nan)
        of_text = []  # as indices in `columns`
        for index, column in enumerate(columns):
            if column in self.from_metadata:
                metadata, own_column = self.from_metadata[column]
                numbers[:, index] = metadata._parse_numbers([own_column])[:, 0]
            elif self.cells[column].dtype == object:
                of_text.append(index)
            elif not _has_time_dtype(self.cells[column]):
                numbers[:, index] = self.cells[column]

        def other_columns() -> list[NumberReadings]:
            taken = {*columns, *self.from_metadata}
            others = [
                parse_with_both_marks(cells[:SAMPLED_CELLS], self.reading)
                for i, cells in enumerate(self.cells)
                if i not in taken and cells.dtype == object
            ]
            return [each for each in others if each.is_mostly_numbers]

        resolved = resolve_decimal_marks(
            [self._number_readings(columns[index]) for index in of_text],
            other_columns,
            lambda row, i: self.locate(row, columns[of_text[i]]),
            self.reading,
        )
        for index, values in zip(of_text, resolved, strict=True):
            numbers[:, index] = values
        return numbers

    # Refusing cells.

    def refuse(
        self, rows: Bool[np.ndarray, " rows"], column: int, wanted: str, advice: str = ""
    ) -> None:
        """Raise `BadCells` if any row is marked. `wanted` says what its cell must be."""
        bad = np.flatnonzero(rows)
        if len(bad):
            codes, texts = self._labels_at(column, bad)
            faults = [
                CellFault(self.locate(row, column), texts[code], wanted)
                for row, code in zip(bad[:MAX_LISTED_CELLS], codes, strict=False)
            ]
            raise bad_cells_error(faults, len(bad), self.reading, advice=[advice])

    def refuse_missing(
        self, rows: Bool[np.ndarray, " rows"], column: int, advice: str = ""
    ) -> None:
        """Raise an error if any row is marked, which says that its cell must be filled in."""
        if rows.sum() == 1:
            location = self.locate(int(np.argmax(rows)), column)
            raise InputError(f"{location.full} is missing, but is needed. {advice}".strip())
        self.refuse(rows, column, "filled in", advice)

    # A column as times.

    def _labels_without_missing(self, column: int) -> Labels:
        """Return a column's `labels`, but with the code −1 and no name for what is missing."""
        codes, names = self.labels(column)
        given = ~self.missing(column)
        new_codes = np.full(len(self), -1)
        new_codes[given], kept = pd.factorize(codes[given])
        return Labels(new_codes, [names[code] for code in kept.tolist()])

    @_cached_by_column
    def times(self, column: int) -> tuple[Shaped[np.ndarray, " rows"], str]:
        """Return a column of times, as floats or NumPy's dates; and a sentence for their unit.

        Durations are in days and clock times in hours. For all else the sentence is empty.
        """
        if self.cells[column].dtype.kind == "m":
            return self.cells[column] / np.timedelta64(1, "D"), "Time is in days."
        hours = self.clock_times(column)
        if hours is not None:
            return hours, IN_HOURS
        dates = self.dates(column)
        if dates is not None:
            return dates, ""
        return self.numbers([column])[:, 0], ""

    def clock_times(self, column: int) -> Float[np.ndarray, " rows"] | None:
        """Return a column of clock times in hours; or None, if most of its texts are not such."""
        if self.cells[column].dtype != object or self.content(column) != "dates":
            return None
        codes, texts = self._labels_without_missing(column)
        # The last entry is NaN, for the code −1.
        hours = np.array([*map(clock_hours, texts), None], float)
        if 2 * np.isnan(hours[:-1]).sum() > len(texts):
            return None
        self.refuse(np.isnan(hours[codes]) & (codes >= 0), column, "a time such as 36:30")
        return hours[codes]

    def dates(self, column: int) -> Shaped[np.ndarray, " rows"] | None:
        """Return a column as NumPy's dates, or winters as years; or None for plain numbers."""
        if column in self.from_metadata:
            metadata, own_column = self.from_metadata[column]
            return metadata.dates(own_column)
        if self.cells[column].dtype.kind == "M":
            return self.cells[column]
        codes, texts = self._labels_without_missing(column)
        if not texts:
            return None

        def locate(code: int) -> str:
            return self.locate(int(np.argmax(codes == code)), column).full

        headed = is_date_heading(self.headings[column])
        parsed = parse_dates(texts, self.reading, locate, headed=headed)
        if parsed is None:
            if headed and not self.reading.dates and all(map(_DATE_LIKE_NUMBER.fullmatch, texts)):
                warn(
                    f"{locate(0)} fits no form of date, so that column is read as plain numbers. "
                    "If they are dates, write them as 2024-01-31."
                )
            return None
        dates, wanted = parsed
        is_bad = np.append(pd.isna(dates), False)  # the last entry is for the code −1
        self.refuse(is_bad[codes], column, wanted)
        return np.asarray(pd.api.extensions.take(dates, codes, allow_fill=True))


def _has_time_dtype(cells: np.ndarray) -> bool:
    """Whether an array holds NumPy's durations or dates."""
    return cells.dtype.kind in "mM"


def _matching_names(value: str, names: list[str]) -> list[int]:
    """Return the indices of the names that equal `value`, in any letter case or as numbers."""

    def fold(text: str) -> str:
        return " ".join(normalize("NFC", text).casefold().split())

    wanted = fold(value)
    as_text = [i for i, name in enumerate(names) if fold(name) == wanted]
    if as_text and not is_number(value):
        # A and a are two labels; Mixture and mixture are one.
        exact = [i for i in as_text if names[i] == value]
        return exact if exact and len(value) <= 2 else as_text
    number = to_number(value, ".")
    if number is None:
        number = to_number(value, ",")
    if number is None:
        return []
    numbers = [to_number(name, "," if "," in name else ".") for name in names]
    return sorted({*as_text, *(i for i, each in enumerate(numbers) if each == number)})
