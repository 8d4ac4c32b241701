"""A workbook's cells keep their types."""

import datetime
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

import lvjax as lv
from lvjax import _limits
from lvjax.tables import TableSource, read_matrix


def rewrite(path, pattern, replacement):
    """Edit a workbook's XML, as another program would have written it."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(pattern, replacement, part))
    return path


@pytest.fixture
def book(tmp_path):
    def save(rows, merge=(), shown=None, stored=None):
        """`shown` formats the first column, and `stored` is every formula's value."""
        workbook, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
        for row in rows:
            workbook.active.append(row)
        for cells in merge:
            workbook.active.merge_cells(cells)
        for cell in workbook.active["A"][1:] if shown else ():
            cell.number_format = shown
        workbook.save(path)
        if stored is not None:
            rewrite(path, rb"<v ?/>|<v></v>", b"<v>%d</v>" % stored)
        return path

    return save


@pytest.mark.parametrize("flags", ["", "--decimal ,", "--decimal ."])
def test_typed_numbers_ignore_the_marks_of_text(book, read, flags):
    path = book([["day", "n"], [0, 1.625], [1.125, "2,5"], [2, 4.375], [3, 1e-7]])
    assert read(path, flags).counts == {"n": ([0, 1.125, 2, 3], [1.625, 2.5, 4.375, 1e-7])}


def test_a_typed_number_and_the_same_signs_as_text_differ(book):
    path = book([["a"], [1.125], ["1.125"]])
    assert lv.read_table(path, decimal=",")["a"].tolist() == [1.125, 1125]


@pytest.mark.parametrize("stored", [None, 0])
def test_formulas_with_no_value_are_named(book, read, stored):
    path = book(
        [["day", "a", "b"], [0, 5, "=3*B2"], [1, 8, "=3*B3"], [2, 9, "=3*B4"]], stored=stored
    )
    assert re.search("error: 3 cells .* line 4 is '=3.B4'.* no stored value", read(path).err)
    found = read(path, "--species a")
    assert found.counts == {"a": ([0, 1, 2], [5, 8, 9])} and "C2, C3, C4" in found.err
    with pytest.warns(RuntimeWarning, match="no stored value, in C2, C3, C4"):
        lv.read_table(path)


def test_a_stored_value_is_read(book, read):
    path = book([["day", "a"], [0, 5], [1, "=B2+2"]], stored=7)
    assert read(path).counts == {"a": ([0, 1], [5, 7])}


def test_merged_ranges_are_filled_but_a_title_is_not(book, read):
    rows = [["Pond survey"], ["series", "day", "Abundance"], [None, None, "hare", "vole"]]
    rows += [["east", 0, 1, 2], [None, 1, 3, 4], ["west", 0, 5, 6], [None, 1, 7, 9]]
    found = read(book(rows, ["A1:D1", "A2:A3", "B2:B3", "C2:D2", "A4:A5", "A6:A7"]))
    assert found.found.series == ("east", "west")
    assert found.counts == {"hare": ([0, 1] * 2, [1, 3, 5, 7]), "vole": ([0, 1] * 2, [2, 4, 6, 9])}
    matrix = book([["Effects"], [1, 0.5], [0.25, 1]], ["A1:B1"])
    assert read_matrix(TableSource(matrix), "alpha").values.tolist() == [[1, 0.5], [0.25, 1]]


@pytest.mark.parametrize("shown", ["h:mm", "[h]:mm:ss", "hh:mm:ss", "d hh:mm", "mm:ss"])
def test_durations_are_hours_however_they_are_shown(book, shown):
    days = [0, 0.25, 1, 1.5, 59.5, 60.5]
    path = book([["time", "n"], *([day, 1] for day in days)], shown=shown)
    assert lv.read_table(path)["time"].tolist() == [24 * day for day in days]


def test_serial_dates(book):
    # 45292 is the first day of 2024.
    expected = pd.to_datetime(["2024-01-01 00:00", "2024-01-02 12:00", "2024-02-01 00:00"])
    for first, shown in [(45292, None), (datetime.date(2024, 1, 1), None), (45292, "h:mm")]:
        path = book([["Date", "n"], [first, 1], [45293.5, 2], [45323, 4]], shown=shown)
        assert lv.read_table(path)["Date"].tolist() == expected.tolist()


def test_the_sheet_that_is_advised_has_numbers(tmp_path, read):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
        pd.DataFrame({"about": ["ponds"]}).to_excel(writer, sheet_name="Notes", index=False)
        pd.DataFrame({"day": [0, 1], "n": [2, 5]}).to_excel(
            writer, sheet_name="My data", index=False
        )
    assert read("t.xlsx", read("t.xlsx").advice).counts == {"n": ([0, 1], [2, 5])}


@pytest.mark.parametrize("value", [b"", b"<v></v>"])
@pytest.mark.parametrize("pending", [b"0", b"1"])
def test_a_formula_stored_as_text_with_no_value_is_not_empty(book, value, pending):
    path = rewrite(book([[1, "=3/2"], [0.6, 1]]), rb'(?<=fullCalcOnLoad=")1', pending)
    rewrite(path, rb'(r="B1")>(<f>.*?</f>)(<v ?/>|<v></v>)', rb'\1 t="str">\2' + value)
    with pytest.warns(RuntimeWarning, match="B1"), pytest.raises(lv.InputError, match="=3/2"):
        read_matrix(TableSource(path, {"fill": 0}), "alpha")


def test_a_formula_that_gave_the_empty_text_is_empty(book):
    path = rewrite(book([[1, '=IF(A1,"",2)'], [0.6, 1]]), rb'(?<=fullCalcOnLoad=")1', b"0")
    rewrite(path, rb'r="B1"', b'r="B1" t="str"')
    assert read_matrix(TableSource(path, {"fill": 0}), "alpha").values.tolist() == [
        [1, 0],
        [0.6, 1],
    ]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(tmp_path, state):
    workbook = openpyxl.Workbook()
    workbook.active.append([0.5])
    (old := workbook.create_sheet("alpha")).append([9])
    old.sheet_state = state
    workbook.save(path := tmp_path / "t.xlsx")
    assert read_matrix(TableSource(path), "alpha").values == 0.5
    assert read_matrix(TableSource(path, {"sheet": "alpha"}), "alpha").values == 9


@pytest.mark.parametrize("shown", [None, "yyyy-mm-dd"])
def test_the_1904_calendar(book, shown):
    path = book([["Date", "n"], [43830, 1], [43861, 2]], shown=shown)
    rewrite(path, rb"<workbookPr\b", b'<workbookPr date1904="1"')
    assert lv.read_table(path)["Date"].tolist() == [*pd.to_datetime(["2024-01-01", "2024-02-01"])]


def test_strict_ooxml(book, read):
    path = book([["Date", "n"], [45292, 2], [45294, 5]], shown="yyyy-mm-dd")
    rewrite(path, rb't="n"><v>45292', b't="d"><v>2024-01-01')
    usual = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006/"
    rewrite(path, usual, rb"http://purl.oclc.org/ooxml/\1/")
    assert read(path).counts == {"n": ([0, 2], [2, 5])}


@pytest.mark.parametrize("place", ["H20", "F1", "F2", "H5", "E4", "E20", "Z9"])
def test_a_stray_number_costs_no_header(tmp_path, read, place):
    workbook, hare = openpyxl.Workbook(), [2.5, 6.1, 13.4, 25.2, 40.9]
    rows = zip(range(5), hare, hare[::-1], [20.1, 20.4, 19.8, 21, 20.2], strict=True)
    for row in (["day", "hare", "vole", "temperature"], *rows):
        workbook.active.append(row)
    workbook.active[place] = 42
    workbook.save(tmp_path / "t.xlsx")
    assert read("t.xlsx").counts == {"hare": ([*range(5)], hare), "vole": ([*range(5)], hare[::-1])}


def test_cells_are_counted_before_any_is_parsed(book, monkeypatch):
    monkeypatch.setattr(_limits, "CELLS", 1000)
    path = rewrite(book([[1] * 30] * 40), rb'<c r="A9"', b"<c torn")
    with pytest.raises(lv.InputError, match=r"1,200 cells in .* limit of 1,000"):
        lv.read_table(path)
