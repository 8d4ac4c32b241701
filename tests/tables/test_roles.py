"""A column gets a role only on evidence."""

import re

import numpy as np
import pandas as pd
import pytest

import lvjax as lv
from lvjax.fitting._study.frames import arrange
from lvjax.tables import StatedRoles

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
    timed = table("day,hare,vole", range(len(HARE)), HARE, VOLE)
    assert "given another role" in read(timed, "--where day=0 --where day=1").err
    assert read(timed, "--where day=0 --where day=1 --time day").found.species == ("hare", "vole")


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
    frame, roles = lv.read_table("t.csv"), StatedRoles(**dict.fromkeys(StatedRoles._fields))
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


@pytest.mark.parametrize("name", ["Col", "Sd", "Se", "Min", "sd", "ROW", "Ph"])
@pytest.mark.parametrize("first", [True, False])
def test_a_short_heading_does_not_cost_a_species(read, name, first):
    columns = [(name, HARE), ("Tet", VOLE)][:: 1 if first else -1]
    found = read(table(f"day,{columns[0][0]},{columns[1][0]}", DAYS, *dict(columns).values()))
    assert found.counts == {name: BOTH["hare"], "Tet": BOTH["vole"]} and not found.err


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("Col", [1, 2, 3, 1, 2, 3]),
        ("Min", [1440 * day + 5 for day in DAYS]),
        ("Sum", np.add(HARE, VOLE)),
        ("vole_sd", [0.8, 1.1, 2.5, 2.1, 1.7, 3.2]),
        ("temperature", [20.1, 20.4, 19.8, 21.0, 20.2, 20.6]),
        ("pH", [7.1, 7.0, 6.8, 6.4, 6.1, 5.9]),
    ],
)
def test_numbers_that_bear_a_heading_out_need_no_warning(read, heading, values):
    found = read(table(f"day,hare,vole,{heading}", DAYS, HARE, VOLE, values))
    assert found.counts == BOTH and not found.err


@pytest.mark.parametrize(
    ("heading", "values", "taken"),
    [
        ("SD", [0.8, 1.1, 2.5, 2.1, 1.7, 3.2], False),
        ("rainfall", [3.5, 0.2, 18.1, 7.7, 0.9, 4.4], False),
        ("Col", [2, 5, 11, 30, 41, 44], True),
    ],
)
def test_a_column_with_two_readings_gets_a_warning(read, heading, values, taken):
    found = read(table(f"day,hare,vole,{heading}", DAYS, HARE, VOLE, values))
    assert (heading in found.counts) == taken and f": {heading}. To choose" in found.err
    assert list(read("t.csv", f"--species {heading}").counts) == [heading]


@pytest.mark.parametrize(
    ("header", "base"),
    [
        ("log10 CFU {}", 10),
        ("ln_{}", np.e),
        ("{} (log2)", 2),
        ("Log{}", 10),
        ("{} [lg CFU/mL]", 10),
    ],
)
def test_logarithms_get_a_warning_whose_flag_undoes_them(read, header, base):
    logs = (np.log(each) / np.log(base) for each in (HARE, VOLE))
    warned = read(table(f"day,{header.format('A')},{header.format('B')}", DAYS, *logs))
    found = read("t.csv", re.search(r"--logarithm \w+", warned.err)[0])
    assert [n for _, n in found.counts.values()] == [pytest.approx(HARE), pytest.approx(VOLE)]
    assert not found.err


def test_logarithms_are_noticed_in_units_and_in_a_long_table(read):
    assert "--logarithm" in read(table("day,A,B\nd,log10/mL,log10/mL", DAYS, HARE, VOLE)).err
    assert "--logarithm" in read(table("day,species,logN", DAYS, "ababab", HARE)).err
    assert not read(table("day,loggerhead,Biolog A", DAYS, HARE, VOLE)).err


@pytest.mark.parametrize("form", ["{} rep{}", "{}_{}", "Rep {1} {0}", "{}.R{}", "{} (flask {})"])
def test_numbered_replicates_get_a_warning_whose_flag_makes_them_series(read, form):
    header = ",".join(form.format(name, i) for name in BOTH for i in (1, 2))
    assert "--replicates" in read(table(f"day,{header}", DAYS, HARE, VOLE, VOLE, HARE)).err
    found = read("t.csv", "--replicates")
    assert found.counts == {"hare": (DAYS * 2, HARE + VOLE), "vole": (DAYS * 2, VOLE + HARE)}
    assert found.found.series == ("1", "2")


def test_numbered_species_are_no_replicates(read):
    assert not read(table("day,Species 1,Species 2", DAYS, HARE, VOLE)).err
    assert "--replicates" in read(table("day,rep 1,rep 2", DAYS, HARE, VOLE)).err


@pytest.mark.parametrize("second", [DAYS, [0, 1.5, 2.5, 4, 6, 9]])
@pytest.mark.parametrize("step", [1, -1])
def test_a_time_that_starts_again_begins_a_series(read, second, step):
    columns = DAYS + second, HARE + VOLE, VOLE + HARE
    found = read(table("day,hare,vole", *(each[::step] for each in columns)))
    assert found.found.series == ("1", "2") and "--pool" in found.err
    expected = (DAYS + second, HARE + VOLE) if step == 1 else (second + DAYS, VOLE + HARE)
    assert found.counts["hare"] == expected
    assert len(read("t.csv", "--pool").found.series) == 1


@pytest.mark.parametrize(
    "content",
    [
        table("day,hare", DAYS + LATER, HARE + VOLE),
        table("day,hare", [350, 357, 364, 6, 13, 20], HARE),
        table("month,hare", [9, 10, 11, 12, 1, 2, 3, 4, 5, 6, 7, 8], HARE + VOLE),
        table("day,species,n", DAYS * 4, "a" * 12 + "b" * 12, HARE + VOLE + VOLE + HARE),
    ],
)
def test_a_time_that_goes_back_is_asked_about(read, content):
    asked = read(content)
    assert "--series" in asked.err and len(read("t.csv", asked.advice).found.series) == 1


@pytest.mark.parametrize("order", [sorted(range(14), key=str), [3, 0, 5, 1, 4, 2]])
def test_rows_may_be_shuffled_or_sorted_as_text(read, order):
    found = read(table("day,n", order, [2.5 + day**2 for day in order]))
    assert found.counts["n"][0] == sorted(order) and not found.err


def test_events_with_a_name_a_start_an_end_and_a_subject(read, tmp_path):
    (tmp_path / "e.csv").write_text("name,start,end,subject\nvancomycin,1,3,b\n")
    counts = table("mouse,day,hare", "a" * 6 + "b" * 6, DAYS * 2, HARE + VOLE)
    (event,) = read(counts, "--series mouse --events e.csv").events
    assert (event.dose, event.time, event.end, event.series) == ("vancomycin", 1, 3, "b")


def test_a_dose_keeps_its_first_spelling(read, tmp_path):
    (tmp_path / "e.csv").write_text("dose,time,end\nAmp,0,1\namp.,2,3\n")
    found = read(table("day,hare", DAYS, HARE), "--events e.csv")
    assert [event.dose for event in found.events] == ["Amp", "Amp"]
