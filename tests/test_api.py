"""The public surface is what docs/api.md says, no more and no less."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import lvjax as lv

ROWS = re.findall(
    r"^\| `([\w.]+)(\(.*?\))?` \|(.*)",
    (Path(__file__).parent.parent / "docs" / "api.md").read_text(),
    re.M,
)


def public(module=lv, prefix=""):
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from public(thing, f"{name}.")
        else:
            yield prefix + name, thing


def signature(thing):
    given = inspect.signature(thing)
    bare = [each.replace(annotation=each.empty) for each in given.parameters.values()]
    return str(inspect.Signature(bare)).replace("'", '"')


def attributes(cls):
    ours = [each for each in cls.__mro__ if each.__module__.startswith("lvjax")]
    names = {name for each in ours for name in (*vars(each), *inspect.get_annotations(each))}
    return {name for name in names if not name.startswith("_")}


def test_the_reference_lists_every_name_with_its_arguments_or_attributes():
    things = dict(public())
    assert sorted(name for name, *_ in ROWS) == sorted(things)
    for name, arguments, rest in ROWS:
        assert things[name].__doc__, name
        if arguments:
            assert arguments == signature(things[name]), name
        else:
            assert set(re.findall(r"`(\w+)[`(]", rest)) == attributes(things[name]), name


def test_verbs_take_their_arguments_in_one_order():
    for name, verb in public():
        if inspect.isfunction(verb):
            given = inspect.signature(verb).parameters
            placed = [n for n, each in given.items() if each.kind == each.POSITIONAL_OR_KEYWORD]
            assert not {"time", "at_time", "seed", "species", "ring", "ax"} & {*placed}, name
            if "." not in name and name not in ("read_table", "ridge", "setup"):
                assert placed[0] in ("model", "family"), name
                assert "initial" not in placed or placed[1] == "initial", name


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import lvjax.cli", "jax numpy"),
        ("import lvjax.tables as t; [getattr(t, name) for name in t.__all__]", "jax"),
        ("import lvjax.ensembles._worker", "jax"),
        ("import lvjax.cli._run, lvjax.cli._analyze", "pandas xarray matplotlib bokeh"),
        ("import lvjax.explorer._server", "matplotlib scipy.special lvjax.fitting"),
        ("import lvjax; lvjax.Competition", "diffrax"),
    ],
)
def test_nothing_is_loaded_before_it_is_needed(code, absent):
    check = f"import sys; {code}; assert not {set(absent.split())} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_only_three_rooms_lean_on_the_internals_of_jax():
    inner = r"jax\.(extend|_src|experimental)|equinox\.internal|jaxpr|xla_|compiler_options"
    leaning = (p for p in Path(lv.__file__).parent.rglob("*.py") if re.search(inner, p.read_text()))
    assert {path.parent.name for path in leaning} == {"programs", "compiling", "hints"}
