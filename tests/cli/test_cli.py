import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from lvjax.scenarios import example_names, example_text
from lvjax.scenarios._scenario import Scenario

PAIR = example_text("coexistence")
SMALL_NICHE = "niche --set initial.founders=20 --set run.time=3000 --set run.max_species=32"


def finals(outcome):
    return [run["abundance"] for run in outcome.json["runs"]]


def test_the_answer_in_words(lvjax):
    outcome = lvjax("run coexistence --set alpha.2.1=1.5")
    assert outcome.code == 0
    assert "1 of 2 species remain" in outcome.out
    assert [line.split()[-1] for line in outcome.out.splitlines()[3:5]] == ["100", "lost"]


def test_a_sweep_runs_every_combination_in_order(lvjax):
    sweep = '[sweep]\nalpha.1.2 = { from = 0, to = 0.3, count = 3 }\n"alpha.2.1" = [0.5, 0.1]'
    Path("s.toml").write_text(PAIR + sweep)
    runs = lvjax("run s.toml --set run.runs=2 --json").json["runs"]
    cases = [(a, b, k) for a in (0, 0.15, 0.3) for b in (0.5, 0.1) for k in (0, 1)]
    assert len(runs) == len(cases)
    for number, (run, (a, b, k)) in enumerate(zip(runs, cases, strict=True)):
        assert (run["run"], run["replicate"], run["status"]) == (number, k, "ok")
        assert run["at"] == {"alpha.1.2": a, "alpha.2.1": b}
        assert_allclose(run["abundance"], np.array([100 - 80 * a, 80 - 100 * b]) / (1 - a * b))


def test_cases_may_be_lists_tables_or_settings(lvjax):
    Path("k.csv").write_text("species,capacity\n2,7\n1,9\n")
    sweep = """--set 'sweep.capacity=[[1, 2], "k.csv", 3]' --set sweep.run.time=[0,200]"""
    outcome = lvjax(f"run coexistence --set alpha=0 {sweep} --json")
    assert_allclose(finals(outcome), [[10, 10], [1, 2], [10, 10], [9, 7], [10, 10], [3, 3]])
    assert outcome.json["runs"][2]["at"] == {"capacity": "k.csv", "run.time": 0}


def test_set_replaces_a_sweep_or_a_schedule(lvjax):
    outcome = lvjax("run regimes --set alpha=0 --json")
    assert_allclose(finals(outcome), [[100, 80]])
    assert_allclose(finals(lvjax("run pollution --set capacity=30 --json")), [[150 / 7, 120 / 7]])


def test_a_schedule_and_disturbances_match_scipy(lvjax):
    more = """
[schedule]
capacity.1 = { time = [0, 200], value = [100, 20] }
[[disturbance]]
time = 195
factor.2 = 0.5
[[disturbance]]
time = [195]
addition = [3, 0]
"""
    Path("s.toml").write_text(PAIR + more)

    def slope(t, n):
        return n * [1, 0.8] * (1 - (n + n[::-1] * [0.5, 0.6]) / [100 - 0.4 * t, 80])

    before = solve_ivp(slope, (0, 195), [10, 10], rtol=1e-10, atol=1e-30).y[:, -1]
    after = solve_ivp(slope, (195, 200), before * [1, 0.5] + [3, 0], rtol=1e-10).y[:, -1]
    assert_allclose(finals(lvjax("run s.toml --json")), [after], rtol=1e-5)


def test_noise_follows_the_seed_whatever_is_saved(lvjax):
    line = "run storms --set run.runs=1 --json"
    by_seed = finals(lvjax(f"{line} --set sweep.run.seed=[3,4]"))
    assert by_seed[0] != by_seed[1]
    assert finals(lvjax(f"{line} --set run.seed=4 --out a.csv")) == by_seed[1:]


@pytest.mark.parametrize("key", ['capacity."C. difficile"', "capacity.C. difficile"])
def test_a_name_with_a_dot(lvjax, key):
    names = """--set 'species=["C. difficile", "b"]' --set alpha=0"""
    outcome = lvjax(f"run coexistence {names} --set 'sweep.{key}=[5]' --set capacity.b=2 --json")
    assert outcome.json["runs"][0]["at"] == {'capacity."C. difficile"': 5}
    assert_allclose(finals(outcome), [[5, 2]])


@pytest.mark.parametrize(
    ("interactions", "growth"),
    [
        ("as_saved/ecomod-ints.csv", "as_saved/ecomod-Growth.csv"),
        ("stein2013/interactions.csv", "stein2013/growth_susceptibility.csv"),
    ],
)
def test_the_published_gut_community(lvjax, data, interactions, growth):
    Path("in").mkdir()
    folder = os.path.relpath(data, "in")
    Path("in/gut.toml").write_text(
        f'model = "community"\n[parameters]\ninteractions = "{folder}/{interactions}"\n'
        f'growth = "{folder}/{growth}"\n[initial]\nabundance = 0.1\n[run]\ntime = 1000'
    )
    document = lvjax("run in/gut.toml --json").json
    final = dict(zip(document["species"], document["runs"][0]["abundance"], strict=True))
    assert final["Clostridium_difficile"] == pytest.approx(2.26514, abs=1e-5)
    assert final["Blautia"] == pytest.approx(1.88204, abs=1e-5)
    assert "7 of 11 species remain" in lvjax("run in/gut.toml").out


def test_a_niche_run_replays_from_tables(lvjax):
    # Too far apart to compete, each rests at 1 / strength; the last comes after the end.
    Path("f.csv").write_text("position,abundance,strength\n0.7,2,0.2\n0.1,3,0.5\n0.9,0.5,0.1\n")
    Path("a.csv").write_text("time,position\n5000,0.2\n2500,0.4\n")
    tables = "--set initial.founders=f.csv --set immigration.arrivals=a.csv"
    (run,) = lvjax(f"run {SMALL_NICHE} --set range=0.01 {tables} --json").json["runs"]
    assert run["position"] == [0.1, 0.4, 0.7]
    assert_allclose(run["abundance"], [2, 10, 5], rtol=1e-4)


def test_a_failed_member_is_null_and_the_rest_is_written(lvjax):
    outcome = lvjax("run coexistence --set sweep.alpha=[0,-2] --json --out r.nc --plot r.png")
    good, bad = outcome.json["runs"]
    assert outcome.code == 1
    assert_allclose(good["abundance"], [100, 80])
    assert bad["abundance"] is None
    assert bad["status"].startswith("unbounded: species")
    assert "1 of 2 runs failed" in outcome.err
    assert sorted(os.listdir()) == ["r.nc", "r.png"]
    assert "run 1: unbounded" in lvjax("run coexistence --set sweep.alpha=[0,-2]").out


@pytest.mark.parametrize("name", example_names())
def test_an_example_can_be_printed_and_read_back(lvjax, name):
    assert f"\n{name} " in "\n" + lvjax("examples").out
    Path("copy.toml").write_text(lvjax(f"examples {name}").out)
    assert Scenario("copy.toml").origin == Scenario(name).origin
    assert Scenario("copy.toml").sweep(history=True).size >= 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scenario_saved_on_windows(lvjax, encoding):
    Path("t").mkdir()
    Path("t/k.csv").write_text("100\n80\n")
    text = PAIR.replace("[100, 80]", r"'t\k.csv'").replace("\n", "\r\n")
    Path("s.toml").write_bytes(text.encode(encoding))
    assert_allclose(finals(lvjax("run s.toml --json")), [[600 / 7, 200 / 7]])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nich", "Did you mean 'niche'"),
        ("missing.toml", "Cannot read missing.toml: no such file"),
        ("..", "is a directory"),
        ("coexistence --set capcity=1", "Did you mean 'capacity'"),
        ("coexistence --set time=1", "Did you mean 'run.time'"),
        ("coexistence --set model=competiton", "Did you mean 'competition'"),
        ("coexistence --set capacity", "KEY=VALUE"),
        ("coexistence --set capacity=[1,2", "not valid TOML"),
        ("coexistence --set capacity=[1,2,3]", "capacity is a list of 3, but there are 2 species"),
        ("coexistence --set capacity=nan", "finite"),
        ("coexistence --set capacity=true", "must be numeric"),
        ("coexistence --set capacity=[true,2]", "must be numeric"),
        ("coexistence --set capacity=k.csv", "there is no file k.csv"),
        ("coexistence --set capacity.3=1", "Unknown species"),
        ("coexistence --set alpha.1.1=2", "diagonal"),
        ("coexistence --set initial.abundance.2=-1", "zero or positive"),
        ("coexistence --set run.time.1=5", "takes no species"),
        ("coexistence --set run.solver=Tsit", "Did you mean 'Tsit5'"),
        ("coexistence --set run.runs=1e12", "past the limit"),
        ("coexistence --set format_version=2", "reads only 1"),
        ("coexistence --set sweep.growth=1", "must be a list"),
        ("coexistence --set 'sweep.growth={from=0,to=1}'", "lacks count"),
        ("coexistence --set 'sweep.growth={from=0,to=1,count=1e11}'", "past the limit"),
        ("coexistence --set sweep.capacity.1=[1,nan]", "finite"),
        ("coexistence --set sweep.model=[1]", "cannot be swept"),
        ("coexistence --set 'schedule.growth={time=[0,1],value=[1]}'", "one value for each time"),
        ("coexistence --set disturbance.factor=0.5", "needs a time"),
        ("coexistence --out r.txt", ".nc or .csv"),
        ("coexistence --out no/r.nc", "Cannot write no/r.nc"),
        ("coexistence --plot r.bmp", "--plot takes"),
        ("pollution --set sweep.capacity.sensitive=[1,2]", "schedule"),
        ("regimes --set species=['a']", "species"),
        ("""coexistence --set 'species=["h\udce4se", "b"]' --out r.nc""", "not UTF-8"),
        ("niche --set range=-0.1", "range must be positive"),
        ("niche --set kernel=tophat", "Did you mean 'top-hat'"),
        ("niche --set initial.founders=1e7", "past the limit"),
        ("niche --set immigration.rate=1e6", "past the limit"),
        ("niche --set 'schedule.range={time=[0],value=[1]}'", "takes no [schedule]"),
    ],
)
def test_bad_input_gets_one_message(lvjax, line, message):
    code, out, err = lvjax(f"run {line} --json")
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert message in err
    assert not os.listdir()


def test_a_terminal_shows_a_bar_with_the_time_left():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "lvjax", "run", "coexistence", "--json"]
    environment = os.environ | {"TERM": "xterm"}
    done = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment)
    os.close(theirs)
    shown = b""
    with pytest.raises(OSError):  # the terminal closes
        while chunk := os.read(ours, 4096):
            shown += chunk
        raise OSError
    assert b"left" in shown
    assert done.communicate()[0].startswith(b'{"model"')
