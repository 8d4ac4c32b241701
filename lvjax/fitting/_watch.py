"""Telling the user how a fit is going, and hearing a Ctrl-C."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from .._progress import status_line


class Watch:
    """Every loop of a fit asks it whether to go on, so a fit that is stopped keeps its best."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self.stage, self.stopped = say, "fitting", False

    def going(self) -> bool:
        self._say(self.stage)
        return not self.stopped


@contextlib.contextmanager
def watching(progress: bool | None) -> Iterator[Watch]:
    """The first Ctrl-C stops the search. A second one interrupts as usual."""
    with status_line(progress) as say:
        watch, usual = Watch(say), signal.getsignal(signal.SIGINT)
        main = threading.current_thread() is threading.main_thread()
        if not main or usual is not signal.default_int_handler:
            yield watch
            return

        def stop(*_: object) -> None:
            watch.stopped = True
            signal.signal(signal.SIGINT, usual)

        signal.signal(signal.SIGINT, stop)
        try:
            yield watch
        finally:
            signal.signal(signal.SIGINT, usual)
