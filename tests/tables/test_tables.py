import openpyxl
import pandas as pd
import pytest

import lvjax as lv
from lvjax.tables import TableSource, read_colonists, read_matrix, read_vector

CLEAN = ",hare,lynx\nhare,1,-0.5\nlynx,1250.25,1\n"
MATRIX = [[1, -0.5], [1250.25, 1]]


@pytest.fixture
def saved(tmp_path):
    def save(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return TableSource(path, options)

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r").strip(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , ").replace("-", "−"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        'Table 1,,\n# 5" of rain\n,,\n' + CLEAN.replace("\n", ",,\n\n"),
        'species,hare,lynx\nhare,1,-5E-1\nlynx,"1,250.25",1.\n',
        '"hare" "lynx"\n"hare" 1 -0.5\n"lynx"  1250.25   1\n',
        ",Lynx,HARE\nlynx,1,1250.25\nhare,-0.5,1\n",
        ",lynx,hare\nhare,-0.5,1\nlynx,1,1250.25\n",
        "hare,lynx\n1,-0.5\n1250.25,1\n",
        "hare,1,-0.5\nlynx,1250.25,1\n",
        "1,-0.5\n1250.25,1\n",
        ",0,1\n0,1,-0.5\n1,1250.25,1\n",
        '"","V1","V2"\n"1",1,-0.5\n"2",1250.25,1\n',
        "on,of,alpha\nlynx,hare,1250.25\nhare,lynx,-0.5\n",
        "Neighbour;Focal;Effect\nhare;lynx;1250,25\nlynx;HARE;-0,5\nhare;hare;1\n",
        "Effects\nhare,1,-0.5\nlynx,1250.25,1\n,hare,lynx\n",
        ",hare,lynx,growth\nhare,1,-0.5,3\nlynx,1250.25,1,4\n",
    ],
)
def test_a_matrix_as_people_save_it(saved, content):
    assert read_matrix(saved(content), "alpha").ordered(["hare", "lynx"]).tolist() == MATRIX


@pytest.mark.parametrize(
    "content", [",2,1\n1,-0.5,1\n2,1,1250.25\n", "species,1,2\n2,1250.25,1\n1,1,-0.5\n"]
)
def test_numbers_as_names_are_matched_too(saved, content):
    assert read_matrix(saved(content), "alpha").ordered(["1", "2"]).tolist() == MATRIX


@pytest.mark.parametrize(
    "content",
    [
        "Growth\r0.5\r2.25",
        "0.5\n2.25\n",
        "0,5\n2,25\n",
        "rate per day\n0,5\n2,25\n",
        "0.5,2.25",
        "growth\n０．５\n2.25",
        "lynx,hare\n2.25,0.5\n",
        "lynx;2,25\nhare;0,5\n",
        "Rates\n\nname,capacity,Growth\nlynx,9,2.25\nhare,8,0.5\n",
        ",lynx,hare\ncapacity,9,8\ngrowth,2.25,0.5\n",
        '"","x"\n"1",0.5\n"2",2.25\n',
    ],
)
def test_a_vector_as_people_save_it(saved, content):
    assert read_vector(saved(content), "growth").ordered(["hare", "lynx"]).tolist() == [0.5, 2.25]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("Alpha")
    for row in (
        [],
        [None, None, "hare", "lynx"],
        [None, "hare", 1, -0.5],
        [None, "lynx", 1250.25, 1],
    ):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert read_matrix(TableSource(tmp_path / "t.xlsx"), "alpha").values.tolist() == MATRIX
    with pytest.raises(lv.InputError, match="several sheets: Sheet, Alpha"):
        read_matrix(TableSource(tmp_path / "t.xlsx"), "interactions")


def test_a_legacy_code_page_is_read_with_a_warning(saved):
    with pytest.warns(RuntimeWarning, match="Windows-1252"):
        table = read_vector(saved("lièvre;1\nlynx;2".encode("cp1252")), "growth")
    assert table.names == ("lièvre", "lynx")


@pytest.mark.parametrize(
    "content",
    [
        "position,time\n0.25,10\n0.5,2\n",
        "Run 3\nTime (d);POSITION\n10;0,25\n\n2;0,5\n",
        "# time position\n1.0e+01 2.5e-01\n2.0e+00 5.0e-01\n",
        ",time,position\n0,10,0.25\n1,2,0.5\n",
    ],
)
def test_arrivals_as_people_save_them(saved, content):
    expected = {"position": [0.25, 0.5], "time": [10, 2]}
    assert read_colonists(saved(content), "arrivals", "time") == expected


def test_founders_in_a_plane_and_a_column_left_out(saved):
    path = saved("position_2,position_1,abundance,strenght\n0.2,0.1,3,0.5\n")
    with pytest.warns(RuntimeWarning, match="not used: strenght"):
        table = read_colonists(path, "founders", "abundance")
    assert table == {"position": [[0.1, 0.2]], "abundance": [3]}


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_matrix, "", "is empty"),
        (read_matrix, b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (read_matrix, b"PK\x03\x04 torn", "xlsx"),
        (read_matrix, CLEAN.replace("-0.5", "NA"), "line 2, column 3 must be a finite number"),
        (read_matrix, CLEAN.replace("-0.5", ""), "line 2, column 3 .* empty"),
        (read_matrix, CLEAN.replace("\nlynx", "\nfox"), "lacks fox, and it also has lynx"),
        (read_matrix, CLEAN.replace("\nlynx", "\nhare"), "'hare' twice"),
        (read_matrix, "1,2,3\n4,5,6\n", "2 × 3 numbers"),
        (read_matrix, "on,of,x\na,b,1\nb,a,2\n", "lacks 2 of 4 pairs.*fill = 0"),
        (read_matrix, "on,of,x,year\na,b,1,1\na,b,2,2\n", "more than once.*year = 1"),
        (read_matrix, "on,of,x\na,a,c. 1\nb,a,2\na,b,1\nb,b,3\n", "line 2, column 3"),
        (read_matrix, "1.000;0,5\n0,6;1.000\n", "could be 1 or 1000.*decimal comma"),
        (read_vector, 'a,"1,250"\nb,3\n', "could be 1250 or 1.25"),
        (read_vector, "a,1,2\nb,3,4\n", "2 columns of numbers"),
        (read_vector, "growth\nabout 1\n0.5\n", "line 2"),
        (read_vector, "growth\n1\n10²\n", "line 3"),
        (read_vector, "growth\nNA\n0.5\n", "line 2"),
        (read_vector, "species,growth\nfox,\nhare,1\nlynx,2\n", "line 2"),
        (read_vector, "growth\n1\n#DIV/0!\n2\n", "line 3"),
    ],
)
def test_what_is_unclear_is_named(saved, read, content, message):
    with pytest.raises(lv.InputError, match=message):
        read(saved(content), "growth")


def test_tables_in_different_orders_are_matched_by_name(lvjax, tmp_path):
    (tmp_path / "a.csv").write_text(",hare,lynx\nhare,1,0.5\nlynx,0,1\n")
    (tmp_path / "k.csv").write_text("lynx,4\nhare,10\n")
    line = "run coexistence --set alpha=a.csv --set capacity=k.csv --json"
    assert "order of growth is ambiguous" in lvjax(line).err
    document = lvjax(f"{line} --set growth=1 --set initial.abundance=1").json
    assert document["species"] == ["hare", "lynx"]
    assert document["runs"][0]["abundance"] == pytest.approx([8, 4])


def test_every_saved_form_of_steins_coefficients_agrees(data):
    folder = data / "stein2013"
    clean = pd.read_csv(folder / "interactions.csv", index_col=0)
    rates = pd.read_csv(folder / "growth_susceptibility.csv", index_col=0)
    sheet = TableSource(folder / "Dataset_S1.xlsx", {"sheet": "MmuE"})
    for source in (sheet, TableSource(data / "as_saved" / "ecomod-ints.csv")):
        assert read_matrix(source, "interactions").values == pytest.approx(clean.to_numpy())
    for name in ("growth", "susceptibility"):
        assert read_vector(sheet, name).values == pytest.approx(rates[name].to_numpy())
    growth = read_vector(TableSource(data / "as_saved" / "ecomod-Growth.csv"), "growth")
    assert growth.values == pytest.approx(rates["growth"].to_numpy())


def test_a_published_list_of_pairs_is_selected_and_filled(data, lvjax, tmp_path):
    pairs = data / "as_saved" / "alpha_heterogeneous_time_plot1.csv"
    rates = data / "as_saved" / "lambda_heterogeneous_time.csv"
    frame = pd.read_csv(pairs, sep=";", decimal=",").query("year == 2017")
    expected = frame.pivot(index="focal", columns="neighbour", values="magnitude").fillna(0)
    found = read_matrix(TableSource(pairs, {"where": {"year": 2017}, "fill": 0}), "interactions")
    assert found.ordered(list(expected.index)) == pytest.approx(expected.to_numpy())
    (tmp_path / "s.toml").write_bytes(
        f"""model = "community"
        [parameters]
        interactions = {{ file = "{pairs}", where = {{ year = 2017 }}, fill = 0 }}
        growth = {{ file = "{rates}", where = {{ year = 2017, plot = 1 }}, fill = 0 }}
        [initial]
        abundance = 1
        [run]
        time = 1e-9
        """.replace("\n", "\r\n").encode("utf-16")
    )
    document = lvjax("run s.toml --json").json
    growth = pd.read_csv(rates, sep=";", decimal=",").query("year == 2017 and plot == 1")
    slope = growth.set_index("sp")["lambda"].fillna(0) + expected.sum(axis=1)
    change = [(value - 1) / 1e-9 for value in document["runs"][0]["abundance"]]
    assert change == pytest.approx(slope[document["species"]].tolist(), rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("corner", ["from\\to", "TableSource / target", "from → to"])
def test_a_corner_that_says_from_to_agrees_with_pairs(saved, corner):
    pairs = "from,to,x\na,a,-1\na,b,-0.2\nb,a,-0.5\nb,b,-2\n"
    expected = read_matrix(saved(pairs), "interactions").values.tolist()
    square = f"{corner},a,b\na,-1,-0.2\nb,-0.5,-2\n"
    for source in saved(square), saved(square, transpose=True):
        assert read_matrix(source, "interactions").values.tolist() == expected
    with pytest.warns(RuntimeWarning, match="transpose = true"):
        read_matrix(saved(square.replace(corner, "from")), "interactions")
    assert read_matrix(saved(square.replace(corner, "to\\from")), "x").values[0, 1] == -0.2


def test_a_last_species_may_be_called_se(saved):
    assert read_vector(saved("Pa,1\nSd,2\nSe,3\n"), "growth").names == ("Pa", "Sd", "Se")
    assert read_vector(saved("Pa,1\nPc,3\nMean,2\nSE,1\n"), "growth").names == ("Pa", "Pc")
    assert read_matrix(saved(",Pa,Se\nPa,1,2\nSe,3,4\n"), "alpha").names == ("Pa", "Se")


@pytest.mark.parametrize("space", [" ", "\xa0"])
def test_a_no_break_space_is_a_space(lvjax, tmp_path, space):
    (tmp_path / "k.csv").write_text("red\xa0alga,4\ngreen\u202falga,10\n", "utf-8")
    line = f"--set capacity=k.csv --set growth=1 --set alpha=0 --set 'capacity.red{space}alga=7'"
    found = lvjax(f"analyze coexistence {line} --set initial.abundance=1 --json").json
    assert found["species"] == ["red alga", "green alga"]
    assert found["equilibria"][-1]["abundance"] == pytest.approx([7, 10])
