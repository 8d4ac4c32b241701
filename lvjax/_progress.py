"""Progress, with the time left, on standard error."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

_SECONDS_BETWEEN_LINES = 10


def _display(wanted: bool | None) -> tuple[Console, bool, bool]:
    """Return the console, whether it can redraw a line, and whether to show progress.

    If `wanted` is None, progress is shown only in a terminal or a notebook.
    """
    console = Console(stderr=True)
    watched = console.is_terminal or console.is_jupyter
    # In a notebook, rich draws in a widget, and without that package it only warns.
    redraws = find_spec("ipywidgets") is not None if console.is_jupyter else watched
    return console, redraws, watched if wanted is None else wanted


@contextlib.contextmanager
def progress_bar(
    total: int, wanted: bool | None, unit: str = "runs", done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each number of finished runs.

    A terminal shows a bar. A log file gets a line now and then.
    """
    console, redraws, shown = _display(wanted)
    if not shown:
        yield lambda count: None
    elif not redraws:
        yield _ProgressLog(total, unit, done)
    else:
        columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn()
        left = TimeRemainingColumn(), TextColumn("left")
        with Progress(
            *columns, *left, console=console, transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task("compiling", total=total, completed=done)
            yield lambda count: bar.update(task, advance=count, description="running")


@contextlib.contextmanager
def status_line(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that says what work of unknown length is doing. Short work says nothing."""
    console, redraws, shown = _display(wanted)
    if not shown:
        yield lambda text: None
    elif redraws:
        columns = SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as line:
            task = line.add_task("compiling", total=None)
            yield lambda text: line.update(task, description=text)
    else:
        began = time.monotonic()
        due = began + _SECONDS_BETWEEN_LINES / 2

        def say(text: str) -> None:
            nonlocal due
            now = time.monotonic()
            if now >= due:
                # The lines come less often as the work goes on, but at least once a minute.
                due = now + _SECONDS_BETWEEN_LINES / 2 + min((now - began) / 10, 55)
                print(f"{now - began:.0f} s: {text}", file=sys.stderr, flush=True)

        yield say


class _ProgressLog:
    """Prints the count and the time left, for output that cannot be redrawn."""

    def __init__(self, total: int, unit: str, done: int) -> None:
        self._total, self._done, self._unit = total, done, unit
        self._first: tuple[float, int] | None = None
        self._printed = 0.0

    def __call__(self, count: int) -> None:
        self._done += count
        now = time.monotonic()
        if self._first is None:
            # The clock starts after the first chunk, which includes the compilation.
            self._first, self._printed = (now, self._done), now - _SECONDS_BETWEEN_LINES + 1
        elif now - self._printed >= _SECONDS_BETWEEN_LINES and self._done < self._total:
            pace = (now - self._first[0]) / (self._done - self._first[1])
            left = datetime.timedelta(seconds=round(pace * (self._total - self._done)))
            line = f"{self._done}/{self._total} {self._unit}, {left} left"
            print(line, file=sys.stderr, flush=True)
            self._printed = now
