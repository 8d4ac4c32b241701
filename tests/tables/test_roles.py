"""A column gets a role only on evidence."""

import numpy as np
import pandas as pd
import pytest

import lvjax as lv
from lvjax.fitting._frames import arrange
from lvjax.tables import Roles

DAYS = [0, 1, 2, 3, 4, 5]
LATER = [0.5, 1.5, 2.5, 3.5, 4.5, 5.5]
HARE = [2.5, 6.1, 13.4, 25.2, 40.9, 51.3]
VOLE = [8.2, 14.7, 21.5, 24.8, 23.1, 20.6]
BOTH = {"hare": (DAYS, HARE), "vole": (DAYS, VOLE)}


def table(header, *columns):
    return header + "\n" + "".join(",".join(map(str, r)) + "\n" for r in zip(*columns, strict=True))


@pytest.mark.parametrize(
    "heading",
    [
        *["Day number", "days since start", "DOY", "elapsed (min)", "Passage no.", "transfer"],
        *["T (°C)", "Temp_C", "temp. [C]", "plate row", "Column", "well", "Cycle Nr.", "pH"],
    ],
)
def test_what_describes_a_sample_is_no_species(read, heading):
    found = read(table(f"time,{heading},hare,vole", DAYS, [3, 9, 4, 7, 5, 12], HARE, VOLE))
    assert found.counts == BOTH and found.usage.columns["unused"] == [heading]


@pytest.mark.parametrize("name", ["day gecko", "T", "T4", "Col-0", "Predator (y)", "Hare (H)"])
def test_a_species_may_be_named_like_something_else(read, name):
    found = read(table(f"day,vole,{name},stoat", DAYS, VOLE, HARE, VOLE))
    assert found.counts == {"vole": BOTH["vole"], name: BOTH["hare"], "stoat": BOTH["vole"]}


def test_numbers_give_away_a_clock_or_a_passage_under_any_heading(read):
    found = read(table("day,godziny,hare,vole", DAYS, [24 * day for day in DAYS], HARE, VOLE))
    assert found.counts == BOTH and "only keep time" in found.err
    found = read(table("day,round,hare,vole", DAYS, [1, 1, 2, 2, 3, 3], HARE, VOLE))
    assert read("t.csv", found.advice).counts == BOTH


def test_columns_that_lack_the_others_measure_are_left_out(read):
    found = read(table("day,hare_OD,vole_OD,acetate", DAYS, HARE, VOLE, HARE))
    assert list(found.counts) == ["hare_OD", "vole_OD"] and "acetate" in found.err


@pytest.mark.parametrize("heading", ["Population", "Sample", "culture", "x", ""])
def test_a_samples_number_is_no_time(read, heading):
    found = read(table(f"{heading},hare,vole", DAYS, HARE, VOLE))
    assert "times are missing" in found.err and "--metadata" in found.err
    assert read("t.csv", f"--time '{heading or 'column 1'}'").counts == BOTH


def test_a_rising_species_is_no_time(read):
    assert "times are missing" in read(table("hare,vole", HARE, VOLE)).err


@pytest.mark.parametrize(
    ("header", "columns", "times"),
    [
        (
            "Date,Time",
            (["2024-05-01"] * 2 + ["2024-05-02"], ["6:00", "18:00", "12:00"]),
            [0, 0.5, 1.25],
        ),
        ("Date,Day", (["2024-05-01", "2024-05-02", "2024-05-04"], [1, 2, 4]), [0, 1, 3]),
        ("year,month,day", ([2023, 2024, 2024], [12, 1, 3], [31, 1, 1]), [0, 1, 61]),
        ("h", ([0, 6, 30],), [0, 6, 30]),
        ("time", ([0, "12:30", "1.02:00:00"],), [0, 12.5, 26]),
    ],
)
def test_times_in_parts_and_other_forms(read, header, columns, times):
    assert read(table(f"{header},n", *columns, HARE[:3])).counts == {"n": (times, HARE[:3])}
    frame, roles = lv.read_table("t.csv"), Roles(**dict.fromkeys(Roles._fields))
    assert arrange(frame, roles, None)[0].time[0, :3].tolist() == times


def test_a_clock_that_passes_midnight_is_refused(read):
    assert "midnight" in read(table("time,n", ["20:00", "23:00", "2:00"], HARE[:3])).err


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ("hare_time,hare,vole_time,vole", ""),
        ("hare_time,hare,vole_time,vole", "--time hare_time"),
        ("t_hare,hare,t_vole,vole", ""),
        ("day,hare,day,vole", ""),
        ("time,hare,time.1,vole", ""),
        ("time,hare,vole time,vole", ""),
        ("p,hare,q,vole", "--time p --time q"),
    ],
)
def test_a_species_keeps_its_own_times(read, header, flags):
    found = read(table(header, DAYS, HARE, LATER, VOLE), flags)
    assert found.counts == {"hare": (DAYS, HARE), "vole": (LATER, VOLE)}
    assert found.usage.columns["time"] == header.split(",")[::2]


def test_own_times_go_by_name_and_share_a_first_date(read):
    dates = ["2024-05-03", "2024-05-05", ""], ["2024-05-01", "2024-05-02", "2024-05-09"]
    found = read(table("vole_date,hare_date,hare,vole", *dates, [1, 2, 4], [7, 9, ""]))
    assert found.counts == {"hare": ([0, 1, 8], [1, 2, 4]), "vole": ([2, 4], [7, 9])}
    assert "different units" in read(table("a_day,a,b_hour,b", DAYS, HARE, LATER, VOLE)).err


PAIRS = [0, 2] * 3, ["K12"] * 4 + ["88"] * 2, ["88", "88", "7", "7", "7", "7"], HARE, VOLE
BY_STRAIN = {
    "7": {*VOLE[2:]},
    "88": {*VOLE[:2], *HARE[4:]},
    "K12": {*HARE[:4]},
}


@pytest.mark.parametrize(
    "header",
    [
        "day,Strain_1,Strain_2,CFU_Strain_1,CFU_Strain_2",
        "day,speciesA,speciesB,countA,countB",
        "day,sp1,sp2,N1,N2",
    ],
)
def test_pairs_whose_strains_are_named_in_columns(read, header):
    found = read(table(header, *PAIRS))
    assert {name: set(counts) for name, (_, counts) in found.counts.items()} == BY_STRAIN
    assert sorted(found.found.series) == ["88 + 7", "K12 + 7", "K12 + 88"]
    # A strain's counts beside a third are not those of a monoculture.
    assert read("t.csv", "--species 88 --species 7").found.series == ("88 + 7",)


def test_unclear_pairs_ask_and_a_missing_partner_is_a_monoculture(read):
    asked = read("day,strain 1,strain 2,x,y\n0,a,b,1,2\n1,a,b,3,4\n0,b,,5,\n1,b,,7,\n")
    found = read("t.csv", asked.advice)
    assert found.found.series == ("a + b", "b")
    assert found.counts == {"a": ([0, 1], [1, 3]), "b": ([0, 1] * 2, [2, 4, 5, 7])}


def test_a_fit_with_own_times_finds_logistic_growth(lvjax):
    def logistic(time, growth, capacity):
        return capacity / (1 + (capacity / 2 - 1) * np.exp(-growth * time))

    early, late = np.arange(8.0), np.arange(8.0) + 0.7
    columns = {"a_time": early, "a": logistic(early, 1, 90)}
    columns |= {"b_time": late, "b": logistic(late, 0.6, 40)}
    pd.DataFrame(columns).to_csv("t.csv", index=False)
    line = "fit t.csv --model competition --fix alpha=0 --fix initial.abundance=2 --starts 2"
    found = lvjax(f"{line} --resamples 0 --json").json
    assert found["columns"]["time"] == ["a_time", "b_time"]
    assert found["parameters"]["growth"] == pytest.approx([1, 0.6], rel=1e-4)
