"""Whatever is done to a scenario or a table, a command ends in a result or in one clear message."""

import os
import random
import re
import shutil
from pathlib import Path

import pytest

from lvjax.scenarios import example_counts

FILES = Path(__file__).parents[1] / "released" / "1"
# For a longer hunt, set MANGLED_CASES.
CASES = int(os.environ.get("MANGLED_CASES", 40))
VALUES = [
    *["0", "-1", "2", "0.5", "1e400", "nan", "-inf", "1" * 30, "true", "2020-01-01", "12:30:00"],
    *['""', '"x"', '"1"', '"."', '"alpha.csv"', '"pair.toml"', '"pair.nc"', '"\\u0000"'],
    *["[]", "[[]]", "[1]", "[1, 2, 3]", "[[1], [1, 2]]", '[1, "x"]', '["a", "a"]', "[{}]"],
    *["{}", "{ x = 1 }", "{ from = 1 }", "{ time = [], value = [] }", "{ name = 1 }"],
]
CELLS = ["", "NA", "-1", "0", "inf", "1e999", "x", "1,5", '"', "=A1", "5 %", "1.2.3", "1/2/2020"]
FOUNDERS = "position,abundance\n" + "".join(f"{n / 20},2\n" for n in range(20))
QUICKLY = "--method regression --penalties 1 1 1 --resamples 0"
SIGNS = [*(bytes([byte]) for byte in b"\0\xff\n\r\t\"',;.=[]{}#- "), b"\xef\xbb\xbf"]


def damaged(text, rng, pieces, pattern):
    """One or two slips: of a value, of a line, or of a byte."""
    data = text.encode()
    for _ in range(rng.choice([1, 1, 2])):
        lines, place = data.splitlines(keepends=True) or [b""], rng.randrange(len(data) + 1)
        line, slip = rng.randrange(len(lines)), rng.randrange(10)
        if slip < 5 and (spots := list(re.finditer(pattern, data))):
            start, end = rng.choice(spots).span()
            data = data[:start] + rng.choice(pieces).encode() + data[end:]
        elif slip < 7:
            taken = lines.pop(line) if slip == 5 else lines[line]
            lines.insert(rng.randrange(len(lines) + 1), rng.choice([taken, b""]))
            data = b"".join(lines)
        elif slip < 9:
            data = data[:place] + rng.choice(SIGNS) + data[place + rng.randrange(2) :]
        else:
            data = data[:place]
    return data


def check(lvjax, line, name, versions):
    codes = set()
    for data in versions:
        Path(name).write_bytes(data)
        try:
            outcome = lvjax(f"{line} --json")
            if outcome.code == 2:
                *warnings, message = outcome.err.splitlines()
                assert all(each.startswith("warning: ") for each in warnings)
                assert re.fullmatch(r"error: .{15,600}", message) and not outcome.out
            else:
                assert outcome.json["model"]
        except Exception as error:
            error.add_note(f"{name} held {data!r}")
            raise
        codes.add(outcome.code)
    assert {0, 2} <= codes


@pytest.mark.parametrize(
    ("command", "name"),
    [("run", "pair"), ("analyze", "pair"), ("run", "niche"), ("run", "field")],
)
def test_scenarios(lvjax, command, name):
    shutil.copytree(FILES, ".", dirs_exist_ok=True)
    text, rng = Path(f"{name}.toml").read_text(), random.Random(command + name)
    versions = [damaged(text, rng, VALUES, rb"(?<== )[^\n]*|[\d.]+") for _ in range(CASES)]
    check(lvjax, f"{command} mangled.toml", "mangled.toml", versions)


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("run coexistence --set alpha=t.csv", ",1,2\n1,1,0.5\n2,0.6,1\n"),
        ("run niche.toml --set initial.founders=t.csv", FOUNDERS),
        (f"fit t.csv --model community {QUICKLY}", example_counts().read_text()),
    ],
    ids=["matrix", "founders", "counts"],
)
def test_tables(lvjax, line, text):
    shutil.copy(FILES / "niche.toml", ".")
    rng = random.Random(line)
    versions = [damaged(text, rng, CELLS, rb"[^,\n]+") for _ in range(CASES)]
    check(lvjax, line, "t.csv", versions)
