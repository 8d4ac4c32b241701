"""Headers, blocks and metadata; and advice that works when it is followed."""

import re
import types

import pandas as pd
import pytest

import lvjax as lv
from lvjax.fitting._study.frames import arrange
from lvjax.tables import StatedRoles, TableSource, read_densities, read_matrix, read_vector

MATRIX = [[1, -0.5], [0.25, 2]]


@pytest.fixture
def saved(tmp_path):
    def save(content, **options):
        (tmp_path / "t.csv").write_bytes(content.encode())
        return TableSource(tmp_path / "t.csv", options)

    return save


@pytest.mark.parametrize("above", ["", "# Constructed from biom file\n"])
@pytest.mark.parametrize("samples", [["1", "2"], ["S1", "S2"]])
def test_a_header_may_begin_with_a_hash(saved, above, samples):
    text = above + "\t".join(["#OTU ID", *samples]) + "\nalga\t5\t6\nyeast\t7\t8\n"
    expected = {"OTU ID": ["alga", "yeast"], samples[0]: [5, 7], samples[1]: [6, 8]}
    assert lv.read_table(saved(text).path).to_dict("list") == expected


@pytest.mark.parametrize("comment", ["# rates, by eye\n", "#fox,3\n"])
def test_a_remark_or_a_row_commented_out_is_no_header(saved, comment):
    found = read_vector(saved(comment + "hare,1\nlynx,2\n"), "growth")
    assert (found.names, found.values.tolist(), found.used) == (("hare", "lynx"), [1, 2], [])


@pytest.mark.parametrize(
    "content",
    [
        "#species,lynx,hare\nhare,-0.5,1\nlynx,2,0.25\n",
        "#lynx\thare\n2\t0.25\n-0.5\t1\n",
        "lynx,hare,species\n-0.5,1,hare\n2,0.25,lynx\n",
        "lynx,hare\n-0.5,1,hare\n2,0.25,lynx\n",
        "2,0.25,lynx\n-0.5,1,hare\n",
        ",lynx,hare\n,1/d,1/d\nhare,-0.5,1\nlynx,2,0.25\n",
        "species,lynx,hare\nunit,per lynx,per hare\nhare,-0.5,1\nlynx,2,0.25\n",
        "lynx,hare\n(ha),(m2)\n2,0.25\n-0.5,1\n",
        "lynx,hare,name\n-,-,-\n-0.5,1,hare\n2,0.25,lynx\n",
    ],
)
def test_a_matrix_with_names_last_or_with_units(saved, content):
    assert read_matrix(saved(content), "alpha").ordered(["hare", "lynx"]).tolist() == MATRIX


def test_units_under_vectors_and_densities(saved):
    text = "species,growth,capacity\n,1/d,per ha\nlynx,1,20\nhare,2,30\n"
    assert read_vector(saved(text), "capacity").ordered(["hare", "lynx"]).tolist() == [30, 20]
    grid = types.SimpleNamespace(axes=([0, 1],), spacings=(1,), cells=2, walled=False)
    found = read_densities(saved("x,hare,lynx\nm,1/m,1/m\n1,2,4\n0,1,3\n"), "density", grid)
    assert found.ordered(["hare", "lynx"]).tolist() == [[1, 2], [3, 4]]


def test_a_slip_in_the_first_pair_is_not_dropped(saved):
    text = "on,of,x\na,b,(0.5)\nb,a,2\na,a,1\nb,b,1\n"
    with pytest.raises(lv.InputError, match="line 2, column 3"):
        read_matrix(saved(text, fill=0), "interactions")


SETTINGS = "Date:,03/06/2021\nTime:,11:02:40\nWavelength,,,600,nm\nFlashes,,,10\n\n"
ACROSS = "Cycle Nr.,1,2,3\nTime [s],0,900,1800\nTemp. [°C],37,37.1,36.9\nB2,{},{},{}\n"
DOWN = "Time [s],B2\n0,{}\n900,{}\n1800,{}\n"
FIRST, SECOND = [0.1, 0.2, 0.5], [40, 90, 170]


@pytest.mark.parametrize("block", [ACROSS, DOWN])
@pytest.mark.parametrize(
    "sheet", [SETTINGS + "Label: OD\n{}\nLabel: RFP\n{}", "{}\n{}", "OD\n{}RFP\n{}"]
)
def test_blocks_are_listed_and_each_can_be_picked(read, block, sheet):
    asked = read(sheet.format(block.format(*FIRST), block.format(*SECOND)))
    first, second = re.findall(r"([A-Z]+\d+:[A-Z]+\d+) \(", asked.err)
    for cells, counts in [(first, FIRST), (second, SECOND)]:
        found = read("t.csv", asked.advice.replace(first, cells))
        assert found.counts == {"B2": ([0, 900, 1800], counts)}


def test_blocks_side_by_side_and_in_a_scenario(saved):
    text = "wet,,,,dry\n,a,b,,,a,b\na,1,2,,a,5,6\nb,3,4,,b,7,8\n"
    with pytest.raises(lv.InputError, match=r"A2:C4 \('wet'\), E2:G4"):
        read_matrix(saved(text), "alpha")
    assert read_matrix(saved(text, cells="E2:G4"), "alpha").values.tolist() == [[5, 6], [7, 8]]
    with pytest.raises(lv.InputError, match="line 3, column 5 must"):
        read_vector(saved("\n\n,,,a,NA\n,,,b,1\n,,,c,2\n", cells="d3:e5"), "r")


def test_one_block_among_settings_needs_no_range(read):
    asked = read(SETTINGS + ACROSS.format(*FIRST) + "\nEnd Time,03/06/2021 12:00\n")
    assert read("t.csv", asked.advice).counts == {"B2": ([0, 900, 1800], FIRST)}


@pytest.mark.parametrize("between", ["\n", "day,n\n", "\nday,n\n"])
def test_a_table_that_goes_on_is_one_block(read, between):
    assert read(f"day,n\n0,1\n1,3\n{between}2,8\n3,9\n").counts == {
        "n": ([0, 1, 2, 3], [1, 3, 8, 9])
    }


@pytest.mark.parametrize("cells", ["A1", "C9:A1", "A0:B2", ":"])
def test_a_range_is_checked(read, cells):
    assert "such as A20:M40" in read("day,n\n0,1\n", f"--cells {cells}").err


READS = '"",m1-am,m1-pm,m2-am,m2-pm\nalga,10,20,30,45\nyeast,5,6,7,9\n'
SAMPLES = "id,subject,day,dose\nm2-pm,m2,3,0\nm1-am,m1,0,1\nm2-am,m2,0,0\nm1-pm,m1,0.5,0\n"
JOINED = {"alga": ([0, 0.5, 0, 3], [10, 20, 30, 45]), "yeast": ([0, 0.5, 0, 3], [5, 6, 7, 9])}


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (READS, ""),
        (READS, "--transpose"),
        (READS.replace("-", "."), ""),
        (
            "#OTU ID,m1-am,m1-pm,m2-am,m2-pm,taxonomy\nalga,10,20,30,45,k__A\nyeast,5,6,7,9,k__F\n",
            "",
        ),
        ("sample,alga,yeast\nm1-am,10,5\nm1-pm,20,6\nm2-am,30,7\nm2-pm,45,9\n", ""),
    ],
)
def test_metadata_gives_samples_their_times(read, tmp_path, content, flags):
    asked = read(content, flags)
    assert "--metadata" in asked.err and "--missing" not in asked.err
    (tmp_path / "m.csv").write_text(SAMPLES)
    found = read("t.csv", f"{flags} --metadata m.csv --dose dose")
    assert found.counts == JOINED and found.found.series == ("m1", "m2")
    assert found.found.dose[:, 0, 0].tolist() == [1, 0]


def test_metadata_in_python_and_in_two_tables(saved):
    samples = pd.read_csv(saved(SAMPLES).path).drop(columns="dose")
    subjects = {"subject": ["m2", "m1"], "dose": [0, 2], "weight": [20.5, 22.1]}
    roles = StatedRoles(
        **dict.fromkeys(StatedRoles._fields) | {"dose": "dose", "metadata": [samples, subjects]}
    )
    path = saved(READS).path
    for frame in (
        lv.read_table(path),
        pd.read_csv(path, index_col=0),
        pd.read_csv(path, index_col=0).T,
    ):
        found = arrange(frame, roles, None)[0]
        assert found.species == ("alga", "yeast") and found.dose[:, 0, 0].tolist() == [2, 0]
        assert found.count.tolist() == [10, 5, 20, 6, 30, 7, 45, 9]


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (SAMPLES.replace("m2,3", "m2,late"), r"m.csv, line 2, column 3 \('day'\) must be"),
        (SAMPLES + "m1-am,m1,7,1\n", "'m1-am' twice, in lines 3 and 6"),
        (SAMPLES.replace("-", "x"), "No column of m.csv names the samples"),
        (SAMPLES.replace("m2-pm", "other"), "not in m.csv are left out: m2-pm"),
    ],
)
def test_faults_of_metadata_are_named(read, tmp_path, samples, message):
    (tmp_path / "m.csv").write_text(samples)
    assert re.search(message, read(READS, "--metadata m.csv").err)


def test_published_reads_are_joined_to_their_mice(data, read):
    folder = data / "bucci2016"
    found = read(folder / "counts.txt", f"--metadata {folder}/metadata.txt --time measurementid")
    counts = pd.read_csv(folder / "counts.txt", sep="\t", index_col=0)
    days = pd.read_csv(folder / "metadata.txt", sep="\t")["measurementid"].tolist()
    name = "Clostridium-difficile"
    assert found.counts[name] == (days, counts.loc[name].tolist())


def test_one_message_lists_the_bad_cells_and_its_advice_works(read):
    asked = read("day,a,b\n0,1,not done\n1,<5,4\n2,7,-999\n3,9,8\n4,11,12\n")
    assert all(f"line {line} is" in asked.err for line in (2, 3, 4))
    assert "'" not in asked.advice and '--missing "<5"' in asked.advice
    expected = {"a": ([0, 2, 3, 4], [1, 7, 9, 11]), "b": ([1, 3, 4], [4, 8, 12])}
    assert read("t.csv", asked.advice).counts == expected


def test_slips_and_times_are_not_to_be_called_missing(read):
    message = read("day,a\n0,1\none,2\n2,3..5\n3,-2.5\n4,6\n").err
    assert all(text in message for text in ("'one'", "'3..5'", "'-2.5'"))
    assert "--missing" not in message
    message = read("day,a\n" + "".join(f"{i},{i}{'x' * (i % 3 == 0)}\n" for i in range(90))).err
    assert "30 cells" in message and message.count("line ") == 12


def test_a_selection_is_advised_in_valid_toml(lvjax, tmp_path):
    rows = "".join(
        f"{site},{a},{b},{n}\n"
        for site, n in [("wet bank", 0.5), ("dry", 0.1)]
        for a, b in ("12", "21")
    )
    (tmp_path / "p.csv").write_text("field site,on,of,alpha\n" + rows)
    advice = re.search(r"\{.*\}", lvjax("analyze coexistence --set alpha=p.csv").err)[0]
    assert advice == '{ file = …, where = { "field site" = "wet bank" } }'


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('growth = "0.5"', "without quotes"),
        ('growth = ["1", "0,8"]', "without quotes"),
        ('growth = 1\n[run]\nseed = "3"', "without quotes"),
        ("growth =\xa01 # C:\\data", "no-break space"),
        ("growth = 1\xa0000", "no-break space"),
        ("growth = “rates.csv”", "straight quote"),
        ("growth = 0,5", "decimal point"),
    ],
)
def test_slips_in_toml_get_their_true_cause(lvjax, tmp_path, line, cause):
    text = 'model = "competition"\nspecies = ["a", "b"]\n[parameters]\ncapacity = 1\nalpha = 0.5\n'
    (tmp_path / "s.toml").write_bytes(f"{text}{line}\n".encode())
    message = lvjax("analyze s.toml").err
    assert cause in message and "backslash" not in message and "no file" not in message


def test_rows_of_words_that_describe_samples_stay(read):
    text = "name,a,b,c,d\nsite,p,p,q,q\nseries,x,x,y,y\nday,0,1,0,1\nn,1,2,3,5\n"
    found = read(text + "light,day,night,day,night\nm,4,6,7,9\nk,2,3,8,9\n", "--transpose")
    assert found.found.series == ("x", "y") and list(found.counts) == ["n", "m", "k"]
    assert "A1:E5" in read(f"{text}\nsecond\n{text}").err


def test_headings_that_end_in_a_colon_are_no_settings(read):
    assert read("Day:,Hare:\n0,1\n1,4\n").counts == {"Hare:": ([0, 1], [1, 4])}
