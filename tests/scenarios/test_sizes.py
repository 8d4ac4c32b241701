"""Scenarios that are past a limit, or that Windows has had a hand in."""

from pathlib import Path

import numpy as np
import pytest

from lvjax import _limits

HEAD = """model = "competition"
[initial]
abundance = 1
[run]
time = 1
[parameters]
growth = 0
capacity = 1
"""


@pytest.mark.parametrize(
    "line",
    [
        ".".join("a" * 2000) + " = 1",
        "[" + ".".join(['"a b"'] * 2000) + "]",
        "alpha = { b = 1, " + ".".join("a" * 2000) + " = 1 }",
        "alpha = " + "[" * 200 + "]" * 200,
    ],
    ids=["key", "table", "inline", "lists"],
)
def test_what_is_too_deep_is_refused(lvjax, line):
    Path("s.toml").write_text(HEAD + line)
    assert "levels of keys and lists in s.toml is past" in lvjax("run s.toml").err
    assert "levels of keys" in lvjax(f"run coexistence --set {'.'.join('a' * 2000)}=1").err


def test_a_matrix_is_measured_before_it_is_parsed(lvjax, monkeypatch):
    monkeypatch.setattr(_limits, "SPECIES", 2)
    Path("s.toml").write_text(HEAD + "alpha = [ # by hand\n  [1, 0, 0,], not TOML")
    assert "3 species in alpha is past the limit of 2" in lvjax("run s.toml").err
    Path("s.toml").write_text(HEAD + "# alpha = [[1, 0, 0]]\nalpha = [[1, # a, b\n 0,], [0, 1]]")
    assert lvjax("analyze s.toml --set growth=1").code == 0


def test_each_disturbance_has_its_own_table(lvjax):
    tables = "".join(f"[[disturbance]]\ntime = 0.{i}\nfactor.2 = {i}\n" for i in (2, 3, 4))
    Path("s.toml").write_text(f"{HEAD}alpha = [[1, 0], [0, 1]]\n{tables}")
    assert lvjax("run s.toml --json").json["runs"][0]["abundance"] == pytest.approx(
        np.array([1, 24])
    )


@pytest.mark.parametrize("path", [r"data\temp\new.csv", r"C:\Users\a.csv"])
def test_a_backslash_that_toml_took_for_an_escape_gets_a_hint(lvjax, path):
    Path("s.toml").write_text(f'{HEAD}alpha = "{path}"')
    message = lvjax("run s.toml").err
    assert "backslash" in message and message.count("\n") == 1
