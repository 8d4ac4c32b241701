"""The manual's examples, and the quick mode of every experiment."""

import doctest
import inspect
import json
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
from expected import CHECKS
from guides import GUIDES, difference, steps
from test_api import public

from lvjax.scenarios._scenario import Scenario

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BAYES = ROOT / "docs" / "bayes.md"
SCRIPTS = sorted((ROOT / "experiments").glob("*/[a-z]*.py"))
EXPERIMENTS = [script for script in SCRIPTS if script.parent.name != "benchmarks"]


def blocks(language):
    pattern = rf"^```{language}\n(.*?)^```"
    return [text for page in PAGES for text in re.findall(pattern, page.read_text(), re.S | re.M)]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if ">>>" in p.read_text() and p != BAYES], ids=lambda p: p.name
)
def test_python_examples(page):
    options = {"module_relative": False, "encoding": "utf-8", "optionflags": doctest.ELLIPSIS}
    assert doctest.testfile(str(page), **options).failed == 0


@pytest.mark.parametrize("guide", GUIDES, ids=lambda path: path.stem)
def test_guides(guide, tmp_path, monkeypatch):
    """Each cell prints what the page shows, and draws its picture, as far as a glance can tell."""
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    for step in steps(guide):
        assert step.printed == step.shown, step.code
        for figure, path in zip(step.figures, step.pictures, strict=True):
            assert difference(figure, path) < 0.03, f"{path.name}: run python tests/guides.py"


def test_the_posterior_of_lynx_and_hare(data, launch, tmp_path, optimised):
    """In a process of its own, where NumPyro's sampler is compiled with optimisation too."""
    shutil.copy(data / "lynx_hare" / "hudson-bay-lynx-hare.csv", tmp_path)
    process = launch(f"-m doctest -o ELLIPSIS {shlex.quote(str(BAYES))}")
    assert (process.communicate()[0], process.returncode) == ("", 0)


COMMANDS = re.findall(r"(?:^|bin/)lvjax (.*)", "".join(blocks("sh")), re.M)


@pytest.mark.parametrize("line", list(dict.fromkeys(COMMANDS)))
def test_commands(line, lvjax, request):
    if line.startswith("fit "):
        request.getfixturevalue("optimised")
    assert lvjax(line).code == 0
    for name in re.findall(r"--(?:out|plot) (\S+)", line):
        assert Path(name).stat().st_size > 1000


@pytest.mark.parametrize("text", blocks("toml"), ids=lambda text: text.split('"')[1])
def test_scenarios(text, tmp_path, request):
    for name in re.findall(r'"(ecomod[^"]*)"', text):
        shutil.copy(request.getfixturevalue("data") / "as_saved" / name, tmp_path)
    (tmp_path / "s.toml").write_text(text)
    assert Scenario(str(tmp_path / "s.toml")).sweep(history=True).size >= 1


def test_json_examples(lvjax):
    pattern = r"`lvjax ([^`]*--json)` prints:\n\n```json\n(.*?)```"
    examples = re.findall(pattern, "".join(page.read_text() for page in PAGES), re.S)
    assert len(examples) == len(blocks("json"))
    for line, shown in examples:
        printed = json.loads(lvjax(line).out, parse_float=lambda text: round(float(text), 4))
        assert printed == json.loads(shown), f"the manual shows other JSON for: lvjax {line}"


def test_a_signature_in_the_manual_is_the_real_one():
    """Each argument that is shown exists, and one that must be named is not shown without."""
    things = {}
    for name, thing in public():
        things.setdefault(name.rpartition(".")[2], []).append(thing)
    text = "".join(page.read_text() for page in PAGES)
    calls = re.findall(r"`(?:\w+\.)*(\w+)\(([^`]*)\)`", text)
    calls = [(name, shown) for name, shown in calls if name in things]
    assert len(calls) > 150
    wrong = [call for call in calls if not any(fits(each, call[1]) for each in things[call[0]])]
    assert wrong == []


def fits(thing, shown):
    while re.search(nested := r"\([^()]*\)|\[[^][]*\]|\{[^{}]*\}", shown):
        shown = re.sub(nested, "", shown)
    items = [item.strip() for item in shown.split(",") if item.strip() not in ("", "...", "/")]
    if "*" in items:
        placed = items[: items.index("*")]
    else:
        placed = [item for item in items if "=" not in item and not item.startswith("*")]
    items = [item for item in items if not item.startswith("*")]
    named = {item.partition("=")[0]: None for item in items if item not in placed}
    try:
        inspect.signature(thing).bind_partial(*placed, **named)
    except TypeError:
        return False
    return True


def test_the_architecture_names_what_exists():
    """Each path is a file or a folder, and each other name is defined in the source."""
    source = "".join(path.read_text() for path in (ROOT / "lvjax").rglob("*.py"))
    defined = set(
        re.findall(r"^\s*(?:def |class |(?:\w+, )*\w+ = )?(\w+)(?:\(|:| =)", source, re.M)
    )
    defined |= {path.stem for path in (ROOT / "lvjax").iterdir()}
    borrowed = {"jit", "vmap", "diffeqsolve", "Heun", "Kvaerno5"}
    quoted = set(re.findall(r"`([\w./]+)`", (ROOT / "docs" / "architecture.md").read_text()))
    paths = {each for each in quoted if "/" in each}
    assert [p for p in paths if not ((ROOT / p).exists() or (ROOT / "lvjax" / p).exists())] == []
    names = {part for each in quoted - paths if ".py" not in each for part in each.split(".")}
    assert names - defined - borrowed == set()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.slow
@pytest.mark.parametrize("script", EXPERIMENTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_experiments(script, tmp_path, monkeypatch, capsys, request, optimised):
    """A new experiment needs its check in tests/expected.py."""
    names = re.findall(r'data="(.*?)"', script.read_text())
    paths = [str(next(request.getfixturevalue("data").rglob(name))) for name in names]
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), *paths, "--quick", "--out", str(tmp_path)])
    left = SimpleNamespace(**runpy.run_path(str(script), run_name="__main__"))
    plt.close("all")
    printed = capsys.readouterr().out
    assert (tmp_path / f"{script.parent.name}_{script.stem}.png").exists()
    assert "nan" not in re.findall(r"\w+", printed)
    CHECKS[f"{script.parent.name}/{script.stem}"](printed, left)
