"""Show the user how a fit is going, and turn a Ctrl-C into a request to stop."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from .._progress import status_line


class Monitor:
    """The progress of a fit. Every loop asks it whether to go on, so a stopped fit keeps its best.

    Attributes:
        stage: What the fit is doing, in words for the status line.
        stopped: Whether the user has pressed Ctrl-C.
    """

    def __init__(self, show: Callable[[str], None]) -> None:
        self._show = show
        self.stage = "fitting"
        self.stopped = False

    def tick(self) -> bool:
        """Show the stage, and return whether the fit should go on."""
        self._show(self.stage)
        return not self.stopped


@contextlib.contextmanager
def monitoring(progress: bool | None) -> Iterator[Monitor]:
    """Yield a `Monitor`. The first Ctrl-C stops the search, and a second interrupts as usual."""
    with status_line(progress) as show:
        monitor = Monitor(show)
        old_handler = signal.getsignal(signal.SIGINT)
        # Only the main thread can set a handler, and one of the user's own is left alone.
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or old_handler is not signal.default_int_handler:
            yield monitor
            return

        def stop(*_: object) -> None:
            monitor.stopped = True
            signal.signal(signal.SIGINT, old_handler)

        signal.signal(signal.SIGINT, stop)
        try:
            yield monitor
        finally:
            signal.signal(signal.SIGINT, old_handler)
