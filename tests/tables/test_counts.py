"""Tables of counts, as people save them, up to the point where a fit would start."""

import io

import numpy as np
import pandas as pd
import pytest

import lvjax as lv
from lvjax import _limits
from lvjax.fitting._study.frames import arrange
from lvjax.tables import ReadOptions, StatedRoles, columns_of, read_rows

CLEAN = "day,hare,vole\n0,1.5,2\n1,3.25,NA\n3,1200.5,0\n"
TRIPLES = {(0, "hare", 1.5), (0, "vole", 2), (1, "hare", 3.25), (3, "hare", 1200.5), (3, "vole", 0)}
LONG = "Species,Day,Count\n" + "".join(f"{s},{t},{n}\n" for t, s, n in sorted(TRIPLES)[::-1])


def arranged(table, **roles):
    return arrange(table, StatedRoles(**dict.fromkeys(StatedRoles._fields) | roles), None)


def triples(table, **roles):
    found = arranged(table, **roles)[0]
    series, row, species = found.cell_index
    names = [found.species[i].lower() for i in species]
    return set(zip(found.time[series, row].tolist(), names, found.count.tolist(), strict=True))


def dated(*dates):
    rows = [line.partition(",")[2] for line in CLEAN.splitlines()]
    return "".join(f"{date},{row}\n" for date, row in zip(("Date", *dates), rows, strict=True))


@pytest.fixture
def saved(tmp_path):
    def save(content, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return columns_of(read_rows(path, "", ReadOptions(**options, caller="shell")))

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        LONG,
        LONG.replace("vole,0", "Vole. ,0"),
        LONG.replace("Count\n", "Count\n-,-,-\n"),
        CLEAN.upper().replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200").replace("\n", "\r"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("1200.5", '"1,200.5"'),
        "Plot 3, spring 2019\n\n# counted twice\n" + CLEAN.replace("\n", "\n,,\n"),
        CLEAN.replace("vole\n", "vole\nd,per ha,per ha\n") + "Total,1205.25,2\n",
        "# " + CLEAN,
        "vole,Time (d),hare,observer\n0,3,1200.5,AB\n2,0,1.5,AB\n,1,3.25,CD\n",
        ",day,hare,vole\n0,0,1.5,2\n1,1,3.25,\n2,3,1200.5,0\n",
        *(CLEAN.replace("NA", word) for word in ("", "n/a", "NaN", "-", "#N/A", "null", "?", ".")),
        dated("2024-02-28", "2024-02-29", "2024-03-02"),
        dated("28.02.2024", "29.02.2024", "02.03.2024"),
        dated("2/28/2024", "2/29/2024", "3/2/2024"),
        dated("28 Feb 2024", "29 Feb 2024", "2 Mar 2024"),
        dated("20240228", "20240229", "20240302"),
    ],
)
def test_counts_as_people_save_them(saved, content):
    assert triples(saved(content)) == TRIPLES


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (dated("01/02/2024", "02/02/2024", "04/02/2024"), "--dates dmy", {"dates": "dmy"}),
        (CLEAN.replace("NA", "-999"), "line 3, column 3.*--missing -999", {"missing": ("-999",)}),
        (CLEAN.replace("NA", "lost"), "line 3, column 3.*--missing lost", {"missing": ("lost",)}),
        ("day,0,1,3\nhare,1.5,3.25,1200.5\nvole,2,NA,0\n", "--transpose", {"transpose": True}),
    ],
)
def test_the_option_that_a_message_names_settles_it(saved, content, message, options):
    with pytest.raises(lv.InputError, match=message):
        triples(saved(content))
    assert triples(saved(content, **options)) == TRIPLES


@pytest.mark.parametrize(
    ("content", "roles", "message"),
    [
        (CLEAN.replace("3.25", "3 dead"), {}, r"line 3, column 2 \('hare'\) must be a finite"),
        (CLEAN.replace("3.25", "3,25"), {}, "line 3 has 4 cells"),
        (CLEAN.replace("\n1,", "\n,"), {}, "line 3, column 1 .* is missing"),
        (CLEAN.replace("vole", "hare"), {}, "two columns headed 'hare'"),
        (CLEAN.replace("vole", "hour"), {}, "could be the time: day, hour"),
        (CLEAN, {"species": ["hares"]}, "Did you mean 'hare'"),
        (CLEAN, {"where": {"day": 7}}, "selection is empty"),
        ("day,hare\n", {}, "no rows"),
        ("day,hare\n1,0\n2,0\n", {}, "No count is above 0"),
        ("day,hare,site\n0,1,a\n1,2,a\n0,3,b\n1,4,b\n", {}, "lines 2 and 4.*--series site"),
        ('day,hare\n0,"1,250"\n1,"2,500"\n', {}, "could be 1250 or 1.25.*--decimal"),
    ],
)
def test_what_is_wrong_is_named(saved, content, roles, message):
    with pytest.raises(lv.InputError, match=message):
        triples(saved(content), **roles)


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(_limits.FILE_BYTES + 1)
    with pytest.raises(lv.InputError, match="bytes in"):
        lv.read_table(tmp_path / "big.csv")


def test_frames_arrays_and_workbooks_are_alike(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    days = pd.Timestamp("2024-02-28") + pd.to_timedelta(frame["day"], "D")
    frame.assign(day=days).to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    for table in (
        frame,
        frame.convert_dtypes(),
        frame.to_dict("list"),
        frame[["hare", "vole"]].set_index(days.to_numpy()),
        frame.melt("day", var_name="species"),
        lv.read_table(tmp_path / "t.xlsx"),
    ):
        assert triples(table) == TRIPLES
    array = frame[["hare", "vole"]].to_numpy()
    for given in (array, np.ma.masked_invalid(array), array[None]):
        assert triples(given, time=[0, 1, 3], species=["hare", "vole"]) == TRIPLES


def test_it_says_what_it_used_and_left_out(saved):
    text = "plot,day,hare,vole,note\nb,0,1,0,\nb,1,2,0,wet\na,0,1,2,\na,1,NA,0,\n"
    found, usage = arranged(saved(text), series="plot")
    assert found.series == ("a", "b")
    assert found.present.tolist() == [[True, True], [True, False]]
    usage = usage.usage
    assert (usage.missing, usage.absent_zeros) == (1, 2)
    assert usage.notes[:2] == [
        "Columns used: day as time; hare, vole as species; plot as series.",
        "Columns left out: note.",
    ]


@pytest.mark.parametrize(
    ("name", "roles", "column", "series"),
    [
        ("1934_book_f22", {"series": "Treatment"}, ["Volume_Species1", "Volume_Species2"], 3),
        ("1934_book_f32", {}, ["Individuals_Prey", "Individuals_Predator"], 1),
        ("1934_book_app_t03", {"series": "Treatment"}, ["Individuals"], 3),
        ("1932_QR_t05", {"series": ["Experiment", "Treatment"]}, ["Volume"], None),
        (
            "1934_book_app_t01",
            {"series": ["Experiment", "Treatment"], "value": "Volume_Species"},
            ["Volume_Species"],
            6,
        ),
        (
            "1934_book_app_t04",
            {
                "series": "Treatment",
                "value": ["Individuals", "Individuals_Mixture"],
                "alone": "Individuals",
            },
            ["Individuals", "Individuals_Mixture"],
            6,
        ),
    ],
)
def test_gauses_tables_are_read_whole(data, name, roles, column, series):
    path = data / "gause" / f"gause_{name}.csv"
    found, frame = arranged(lv.read_table(path), **roles, pool=True)[0], pd.read_csv(path)
    assert found.count.sum() == pytest.approx(frame[column].sum().sum())
    assert len(found.series) == (series or frame.groupby(roles["series"]).ngroups)
