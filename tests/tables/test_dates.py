"""One form fits a column of dates, or the message asks which."""

import datetime
import re

import hypothesis
import hypothesis.strategies as st
import pandas as pd
import pytest

import lvjax as lv
from lvjax.fitting._study.frames import arrange
from lvjax.tables import StatedRoles
from lvjax.tables._cells import date_columns, decimal_marks


def column(cells, heading="date"):
    return f"{heading},n\n" + "".join(f'"{c}",{3 + i * i}\n' for i, c in enumerate(cells))


def days(dates):
    return [(date - dates[0]) / pd.Timedelta(days=1) for date in dates]


def spelled(dates, form):
    return [date.strftime(form) for date in dates]


MONTHS = pd.date_range("2021-01-01", periods=30, freq="MS")
WEEKS = pd.date_range("2022-11-20", periods=9, freq="7D")
YEARS = pd.date_range("1959-01-01", periods=30, freq="YS") + pd.Timedelta(days=45)
DAYS = pd.date_range("2024-01-26", periods=9)
HOURS = pd.date_range("2024-02-28 06:00", periods=9, freq="7h")


@pytest.mark.parametrize(
    ("dates", "form"),
    [
        *((MONTHS, form) for form in ("%b-%y", "%B '%y", "%b %Y", "%Y-%m", "%m/%Y", "%Y %b")),
        *((MONTHS, form) for form in ("%m-%Y", "%Y%m")),
        *((YEARS, form) for form in ("%d-%b-%y", "%d.%m.%y", "%b %d, %y", "%d/%m/%y")),
        *(
            (DAYS, form)
            for form in ("%y%m%d", "%y%m%d.0", "%d%m%Y", "%Y%m%d", "%d%b%Y", "%d/%m/%y", "%d-%b")
        ),
        *((DAYS, form) for form in ("%A, %B %d, %Y", "%d %b", "%b %d", "%d/%m")),
        *((HOURS, form) for form in ("%Y%m%d%H%M", "%m/%d/%Y %I:%M %p", "%c", "%FT%TZ")),
        *((HOURS, form) for form in ("%d %b %Y, %I%p", "%F %T.000+02:00", "%F %R CET")),
        (pd.date_range("1999-12-29", periods=6), "%y%m%d"),
        (pd.date_range("1990-01-01", periods=20, freq="YS"), "%d-%b-%y"),
        (pd.date_range("1935-01-01", periods=80, freq="YS"), "%d-%b-%y"),
    ],
)
def test_dates_with_one_sensible_reading_are_simply_read(read, dates, form):
    found = read(column(spelled(dates, form)))
    times, counts = found.counts["n"]
    assert times == pytest.approx(days(dates)) and counts == sorted(counts)
    assert not found.err


@hypothesis.given(
    st.dates(datetime.date(1700, 1, 1), datetime.date(2090, 1, 1)),
    st.lists(st.integers(1, 400), min_size=2, max_size=12),
    st.sampled_from(["%d/%m/%Y", "%m-%d-%Y", "%d %b %Y", "%B %d %Y", "%Y.%m.%d", "%Y%m%d"]),
)
def test_whole_dates_are_right_or_asked_about(tmp_path_factory, start, steps, form):
    dates = [start + datetime.timedelta(sum(steps[:i])) for i in range(len(steps) + 1)]
    (path := tmp_path_factory.mktemp("dates") / "t.csv").write_text(column(spelled(dates, form)))
    try:
        found = lv.read_table(path)
    except lv.InputError as error:
        assert "dates='dmy'" in str(error) and "dates='mdy'" in str(error)
        found = lv.read_table(path, dates="dmy" if form[1] == "d" else "mdy")
    assert found["date"].dt.date.tolist() == dates


def test_a_century_follows_from_the_rows(tmp_path):
    (tmp_path / "t.csv").write_text(column(spelled(YEARS, "%d-%b-%y")))
    assert lv.read_table(tmp_path / "t.csv")["date"].tolist() == YEARS.tolist()


@pytest.mark.parametrize("form", ["%d %b", "%b %d", "%d/%m"])
def test_days_with_no_year_run_on_past_new_year(read, form):
    found = read(column(spelled(WEEKS, form)))
    assert found.counts["n"][0] == days(WEEKS) and "New Year" in found.err


@pytest.mark.parametrize(
    "cells",
    [
        ["2001-02", "2002-03", "2004-05"],
        ["1998/99", "1999/00", "2001/02"],
        ["2011–2012", "2012–2013", "2014–2015"],
        ["2001-2", "2002-3", "2004-5"],
        ["98/99", "99/00", "01/02"],
    ],
)
def test_winters_are_years(read, cells):
    times = read(column(cells, "year")).counts["n"][0]
    assert [time - times[0] for time in times] == [0, 1, 3]


@pytest.mark.parametrize(
    ("heading", "cells", "readings"),
    [
        ("date", ["Jan-21", "Jan-22", "Jan-23"], {"my": [0, 365, 730], "md": [0, 1, 2]}),
        ("date", ["21-Jan", "22-Jan", "23-Jan"], {"ym": [0, 365, 730], "dm": [0, 1, 2]}),
        ("date", ["10-Nov", "20-Dec", "25-Jan"], {"ym": [0, 3683, 5175], "dm": [0, 40, 76]}),
        ("date", ["1/2/2023", "2/2/2023", "3/2/2023"], {"dmy": [0, 1, 2], "mdy": [0, 31, 59]}),
        ("day", [240130, 240131, 240201], {"ymd": [0, 1, 2], "none": [0, 1, 71]}),
    ],
)
def test_two_readings_are_shown_and_the_flag_chooses(read, heading, cells, readings):
    asked = read(column(cells, heading))
    assert not asked.found and all(f"--dates {order}" in asked.err for order in readings)
    for order, expected in readings.items():
        times = read("t.csv", f"--dates {order}").counts["n"][0]
        assert [time - times[0] for time in times] == expected


@pytest.mark.parametrize("cells", [["Jan 21", "Jan 22", "Jan 23"], [240121, 240122, 240123]])
def test_a_much_likelier_reading_is_taken_with_a_warning(read, cells):
    found = read(column(cells))
    assert found.counts["n"][0] == [0, 1, 2] and "The first is taken" in found.err


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1 Mar 2021", "Apr 2021", "3 May 2021"], "line 3.*form of the others"),
        (["13/01/2021", "01/14/2021", "15/01/2021"], "line 3.*form of the others, dmy"),
        (["2021-03-28 01:00 CET", "2021-03-28 03:00 CEST", "2021-03-28 00:00 CET"], "line 3"),
        (["3 Mar", "9 Nov", "1 Jun", "5 Apr", "2 Oct"], "Add the years"),
        (["1-Mar-10", "1-Mar-80", "1-Mar-45", "1-Mar-62", "1-Mar-27"], "years in full"),
        # A spreadsheet has read the days up to the twelfth as months.
        (["2021-11-01", "2021-12-01", "13/01/2021", "14/01/2021"], "swapped"),
    ],
)
def test_rows_are_never_sorted_by_a_guess(read, cells, message):
    asked = read(column(cells))
    assert not asked.found and re.search(message, asked.err)


@pytest.mark.parametrize(
    "cells", [[2024365, 2024366, 2025001], ["15.03", "22.03", "05.04"], [2021.11, 2021.12, 2022.01]]
)
def test_numbers_that_fit_no_date_say_so(read, cells):
    assert "plain numbers" in read(column(cells)).err
    assert not read(column([2021.0, 2021.25, 2021.5])).err


def test_events_with_no_year_are_in_that_of_the_counts(read, tmp_path):
    (tmp_path / "e.csv").write_text("date,factor\n3 Jan,0.1\n")
    for form in ("%d %b", "%F"):
        (event,) = read(column(spelled(WEEKS, form)), "--events e.csv").events
        assert event.time == (pd.Timestamp("2023-01-03") - WEEKS[0]).days


@pytest.mark.parametrize("first", [0, 98_000, 124_000])
def test_a_long_count_of_days_is_parsed_once_and_not_tried_as_dates(read, monkeypatch, first):
    def counting(module, name):
        function, calls = getattr(module, name), []
        monkeypatch.setattr(module, name, lambda *given: calls.append(given) or function(*given))
        return calls

    numbers = counting(decimal_marks, "to_number")
    serials, packed = counting(date_columns, "serial_date"), counting(date_columns, "packed_date")
    cells = range(first, first + 3000)
    times = read(column(cells, "day")).counts["n"][0]
    assert times == [*cells]
    assert len(numbers) == 2 * len(cells)
    assert len(serials) <= 2001 and len(packed) <= 100


def test_a_doubt_about_the_times_is_told_once():
    table = pd.DataFrame({"day": ["0,5", "1,5", "2.5", "3,5"], "n": [3, 4, 7, 12]})
    with pytest.warns(RuntimeWarning, match="are mixed") as told:
        found, _ = arrange(table, StatedRoles(*[None] * 8, pool=False), None)
    assert found.time[0].tolist() == [0.5, 1.5, 2.5, 3.5] and len(told) == 1
