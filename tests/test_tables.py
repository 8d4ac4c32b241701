import openpyxl
import pytest

import lvjax as lv
from lvjax.io._layouts import read_colonists, read_matrix, read_vector

CLEAN = ",hare,lynx\nhare,1,-0.5\nlynx,1250.25,1\n"
MATRIX = [[1, -0.5], [1250.25, 1]]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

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
    assert read_matrix(tmp_path / "t.xlsx", "alpha").values.tolist() == MATRIX
    with pytest.raises(lv.InputError, match="several sheets: Sheet, Alpha"):
        read_matrix(tmp_path / "t.xlsx", "interactions")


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
        (read_matrix, "1;0,5\n0.5;1\n", "mixes a decimal point"),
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
