"""No mix of decimal marks changes a number by a factor of a thousand."""

import pandas as pd
import pytest

import lvjax as lv
from lvjax.fitting._study.frames import arrange
from lvjax.tables import StatedRoles, TableSource, read_matrix

HARE = [3, 6.125, 12.75, 24.5, 41.25, 55.875, 62.5, 66.125]
VOLE = [7.5, 14.25, 22.125, 30.5, 35.75, 33.125, 31.5, 30.25]
DAYS = list(range(8))


def table(separator, **slips):
    """Three decimals throughout, but for cells such as hare4."""
    rows = [["day", "hare", "vole"]]
    for day, hare, vole in zip(DAYS, HARE, VOLE, strict=True):
        cells = {"day": str(day), "hare": f"{hare:.3f}", "vole": f"{vole:.3f}"}
        rows.append([f'"{slips.get(f"{name}{day}", text)}"' for name, text in cells.items()])
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "slips",
    [
        {"hare4": "41,25"},
        {"hare0": "3,0", "vole7": "30,25"},
        {"hare2": "12,75", "hare3": "24,5", "hare6": "62,5"},
    ],
)
def test_a_stray_comma_is_read_as_its_column_has_it(read, separator, slips):
    found = read(table(separator, **slips))
    assert found.counts == {"hare": (DAYS, HARE), "vole": (DAYS, VOLE)}
    assert all(repr(text) in found.err for text in slips.values())
    assert read("t.csv", "--species vole").counts == {"vole": (DAYS, VOLE)}


def test_a_stray_comma_with_three_decimals(read):
    found = read(table(",", hare4="41,250"))
    assert found.counts["hare"][1] == HARE and "'41,250' in line 6 is read as 41.25" in found.err


def test_a_stray_comma_among_the_times_says_nothing_of_the_counts(read):
    assert read(table(",", day1="1,0")).counts["hare"][1] == HARE
    assert "'3.000' in line 2 could be 3 or 3000" in read(table(";", day1="1,0")).err
    assert read("t.csv", "--decimal .").counts["hare"] == (DAYS, HARE)


@pytest.mark.parametrize(
    ("cells", "separator", "mark", "right"),
    [
        ("90 700 1.300 4.200", "\t", '","', [90, 700, 1300, 4200]),
        ("12 1.500 31 24.000", ",", '","', [12, 1500, 31, 24000]),
        ("700 1,300 2,100 38,5 4,200 4,400", "\t", ".", [700, 1300, 2100, 38.5, 4200, 4400]),
        ("10 2,000 3.5 4.5", "\t", ".", [10, 2000, 3.5, 4.5]),
    ],
)
def test_split_evidence_is_refused_and_the_option_settles_it(read, cells, separator, mark, right):
    rows = "".join(f"{day}{separator}{text}\n" for day, text in enumerate(cells.split()))
    assert f"--decimal {mark} for" in read(f"day{separator}n\n{rows}").err
    assert read("t.csv", f"--decimal {mark}").counts["n"][1] == right


def test_thousands_that_fit_their_column_need_no_word(read):
    found = read("day;a;b\n0;90;0,5\n1;700;1,5\n2;1.300;2,25\n3;4.200;4\n")
    assert found.counts["a"][1] == [90, 700, 1300, 4200] and not found.err


def test_an_exponent_rules_out_thousands(read):
    assert read("day;a\n0;1,250E+02\n1;2,500E+02\n").counts["a"][1] == [125, 250]


def test_a_matrix_with_both_marks(tmp_path):
    (tmp_path / "a.csv").write_text("1;0,5\n0.25;1\n")
    with pytest.warns(RuntimeWarning, match="marks .* are mixed"):
        found = read_matrix(TableSource(tmp_path / "a.csv"), "alpha")
    assert found.values.tolist() == [[1, 0.5], [0.25, 1]]


def test_a_frame_keeps_its_numbers_and_its_files_mark(tmp_path):
    roles = StatedRoles(**dict.fromkeys(StatedRoles._fields))
    frame = pd.DataFrame({"day": [0, 1, 2], "n": [1.125, "2,5", 4.375]})
    with pytest.warns(RuntimeWarning, match="'2,5'"):
        assert arrange(frame, roles, None)[0].count.tolist() == [1.125, 2.5, 4.375]
    (tmp_path / "t.csv").write_text("day;n\n0;1.250\n1;2.500\n2;spilt\n")
    frame = lv.read_table(tmp_path / "t.csv", decimal=",").query("day < 2")
    assert arrange(frame, roles, None)[0].count.tolist() == [1250, 2500]
