import builtins
import itertools
import sys
import types

from lvjax import _progress


def test_a_notebook_without_widgets_gets_lines_and_no_warning(monkeypatch, capsys, recwarn):
    shell = type("ZMQInteractiveShell", (), {})
    monkeypatch.setattr(builtins, "get_ipython", shell, raising=False)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    clock = itertools.count(0, 20)
    monkeypatch.setattr(_progress, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    with _progress.progress_bar(4, None) as count:
        count(1)
        count(1)
    with _progress.status_line(None) as say:
        say("fitting")
    assert capsys.readouterr().err.splitlines() == ["2/4 runs, 0:00:40 left", "20 s: fitting"]
    assert not recwarn
