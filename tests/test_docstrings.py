"""Every public docstring stands alone, and its example runs."""

import doctest
import inspect
import re
from pathlib import Path

import griffe
import matplotlib.pyplot as plt
import pytest
from test_api import ROWS, attributes, public

import lvjax as lv
from lvjax._types import AXES

CALLED = {name for name, arguments, _ in ROWS if arguments}


def with_methods():
    for name, thing in public():
        yield name, thing
        for member in sorted(attributes(thing)) if isinstance(thing, type) else ():
            if inspect.isfunction(vars(thing).get(member)) and name not in CALLED:
                yield f"{name}.{member}", getattr(thing, member)


DOCUMENTED = dict(with_methods())


def sections(thing):
    """The entries under each heading. `fit` has several lists of arguments."""
    found = {}
    for section in griffe.Docstring(inspect.getdoc(thing)).parse("google", warnings=False):
        found.setdefault(section.kind.value, []).extend(section.value)
    return found


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_gives_arguments_result_and_example(name):
    thing = DOCUMENTED[name]
    parts = sections(thing)
    if name in dict(public()):
        assert "examples" in parts
    if inspect.isfunction(thing) or name in CALLED:
        arguments = set(inspect.signature(thing).parameters) - {"self"}
        listed = [each.name.lstrip("*") for each in parts.get("parameters", ())]
        assert sorted(listed) == sorted(arguments)
    if inspect.isfunction(thing):
        assert ("returns" in parts) == (thing.__annotations__["return"] is not None)
    elif name not in CALLED:
        listed = {each.name for each in parts.get("attributes", ())}
        for member in attributes(thing) - listed:
            own = inspect.getattr_static(thing, member, None)
            assert (callable(own) or hasattr(own, "__get__")) and own.__doc__, member


@pytest.mark.slow
@pytest.mark.example
@pytest.mark.parametrize("name", [n for n, each in DOCUMENTED.items() if ">>>" in each.__doc__])
def test_examples(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(DOCUMENTED[name])
    if "lv.fit(" in text:
        request.getfixturevalue("optimised")
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0
    plt.close("all")


def test_axes_have_one_set_of_names():
    source = "".join(path.read_text() for path in Path(lv.__file__).parent.rglob("*.py"))
    shapes = re.findall(r'\b(?:Float|Real|Int|Bool|Complex|Shaped|Key)\[[\w.]+, "(.*?)"\]', source)
    assert set(re.findall(r"\b[a-z]\w*", " ".join(shapes))) == set(AXES)
