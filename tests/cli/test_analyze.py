from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from user_models import may_leonard, pair

import lvjax as lv

BARE = """
model = "competition"
species = ["C. difficile", "$x$"]
[parameters]
capacity = [100, 80]
alpha = [[1, 1.5], [1.2, 1]]
"""


def test_words_for_a_scenario_with_no_start_and_no_run(lvjax):
    Path("s.toml").write_text(BARE)
    done = lvjax("""analyze s.toml --vary 'capacity."C. difficile"' 0 200 --plot d.svg""")
    assert done.code == 0
    for words in (
        "Founder control",
        "K₁ = 100 < α₁₂ K₂ = 120",
        "from 0 to 66.6667: $x$ lives alone",
        "the start decides: either C. difficile lives alone, or $x$ lives alone",
        "at 120 (transcritical), C. difficile can invade $x$ above this value",
    ):
        assert words in done.out
    assert "$x$" in Path("d.svg").read_text()
    assert "There is no threshold" in lvjax("analyze s.toml --vary 'capacity.$x$' 70 100").out


def test_json_of_holling_tanner(lvjax):
    document = lvjax("analyze holling-tanner --vary predator_growth 0.01 1 --json").json
    assert "regime" not in document
    assert not document["complete"]
    assert [each["type"] for each in document["equilibria"]] == [
        "singular",
        "saddle",
        "unstable-spiral",
    ]
    assert document["equilibria"][0]["eigenvalues"] == [[1, 0]]
    (hopf,) = document["bifurcations"]
    assert (hopf["kind"], hopf["changes_outcome"]) == ("hopf", True)
    assert_allclose(hopf["value"], 0.2828109, atol=1e-7)


def test_json_is_ascii_and_keeps_every_name(lvjax):
    Path("s.toml").write_text(BARE.replace("$x$", "Lépus 🐇"), encoding="utf-8")
    done = lvjax("analyze s.toml --json")
    assert done.out.isascii()
    assert done.json["species"] == ["C. difficile", "Lépus 🐇"]


def test_a_schedule_and_a_negative_range(lvjax):
    (lost,) = lvjax("analyze pollution --vary time -50 300 --json").json["bifurcations"]
    assert (lost["species"], lost["invades_above"]) == ("sensitive", False)
    assert_allclose(lost["value"], 150)
    assert "held as at t = 0" in lvjax("analyze pollution").err


def test_the_gut_community_has_the_state_that_runs_reach(lvjax, data):
    tables = [data / "as_saved" / f"ecomod-{name}.csv" for name in ("ints", "Growth")]
    text = "model = 'community'\n[parameters]\ninteractions = '{}'\ngrowth = '{}'\n"
    Path("gut.toml").write_text(text.format(*tables))
    document = lvjax("analyze gut.toml --json").json
    difficile = document["species"].index("Clostridium_difficile")
    stable = [each["abundance"][difficile] for each in document["equilibria"] if each["stable"]]
    assert_allclose(stable, [0, 2.26514], atol=1e-4)
    assert document["complete"]


def test_past_the_limit(lvjax):
    Path("s.toml").write_text(
        f"model = 'competition'\n[parameters]\nalpha = 0.5\ngrowth = {[1] * 20}"
    )
    assert "Give initial.abundance" in lvjax("analyze s.toml").err
    done = lvjax("analyze s.toml --set initial.abundance=0.1 --set initial.abundance.7=0")
    assert "all but species 7 coexist" in done.out
    assert "can be invaded by species 7" in done.out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("coexistence --vary capacty.1 1 2", "Did you mean 'capacity'?"),
        ("coexistence --vary capacity.3 1 2", "Unknown species"),
        ("coexistence --vary run.time 1 2", "Only a parameter"),
        ("coexistence --vary capacity.1 2 2", "is empty"),
        ("coexistence --vary capacity.1 2 1", "is reversed"),
        ("coexistence --vary capacity.1 a 1", "two numbers"),
        ("coexistence --vary capacity.1 nan 1", "finite"),
        ("coexistence --vary capacity.1 -5 1", "capacity must be positive"),
        ("coexistence --vary alpha.1.1 0 2", "must be 1 on its diagonal"),
        ("coexistence --vary time 0 2", "has none"),
        ("niche", "use lvjax run"),
    ],
)
def test_bad_input(lvjax, line, message):
    done = lvjax(f"analyze {line}")
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err


def test_the_phase_plane_marks_what_is_there():
    ax = lv.plots.phase_plane(pair(1.5, 1.2), [10, 20])
    marks = {
        line.get_fillstyle(): line.get_xydata() for line in ax.lines if line.get_mfc() == "black"
    }
    assert_allclose(marks["full"], [[100, 0], [0, 80]])
    assert_allclose(marks["left"], [[25, 50]])
    first, second = (each.get_paths()[0].vertices for each in ax.collections[-2:])
    assert_allclose(first @ np.array([1, 1.5]), 100)
    assert_allclose(second @ np.array([1.2, 1]), 80)
    with pytest.raises(lv.InputError, match="needs two species, but this model has 3"):
        lv.plots.phase_plane(may_leonard(1, 1))
    plt.close("all")


def test_a_time_series_marks_the_capacity_under_harvest():
    model = pair(harvest=[0.25, 0])
    ax = lv.plots.time_series(lv.simulate(model, 10, time=20), model)
    levels = [line.get_ydata() for line in ax.lines if line.get_linestyle() == ":"]
    assert_allclose(np.unique(levels), [75, 80])
    plt.close("all")
