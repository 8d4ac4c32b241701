"""The verb `explore`, and the handle on its server."""

import asyncio
import contextlib
import socket
import sys
import threading
import webbrowser
from concurrent.futures import Future
from typing import Any, Self

import jax

from .._checks import as_integer
from .._errors import InputError
from .._extras import requires_extra
from .._files import os_error_text
from .._jax_settings import with_current_settings
from ..models import Model


class Explorer:
    """A running explorer. In a notebook it shows as the page itself."""

    url: str

    def __init__(self, url: str, thread: threading.Thread, stop: Future) -> None:
        self.url = url
        self._thread, self._stop = thread, stop

    def stop(self) -> None:
        """End the server, and free its port."""
        if not self._stop.done():
            self._stop.set_result(None)
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"Explorer({self.url})"

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 720px; border: 0; background: white"
        return f'<iframe src="{self.url}" title="lvjax explorer" style="{style}"></iframe>'


def explore(
    model: Model,
    initial: Any = None,
    *,
    time: Any = None,
    ranges: Any = None,
    extent: Any = None,
    at_time: Any = None,
    port: int = 0,
    browser: bool | None = None,
    block: bool | None = None,
) -> Explorer:
    """Serve the phase plane of two species, with a slider for each parameter.

    It needs the extra `explorer`, and computes in 64-bit floats whatever JAX is set to.

    Args:
        model: Any `Model` of two species.
        initial: The start of the first trajectory.
        time: The length of a run, at first.
        ranges: The ends of some sliders: a dict from a KEY to (low, high).
        extent: The largest abundance to show of each species. By default it follows the model.
        at_time: For a model that changes in time, when to hold it still.
        port: On 127.0.0.1. By default, any that is free.
        browser: Whether to open a tab. By default yes, except in a notebook.
        block: Whether to wait for Ctrl-C. By default yes in a script, and no at a prompt.
    """
    with requires_extra("explorer", "The explorer"):
        from ._explored import Explored
        from ._server import serve

    with contextlib.ExitStack() as undo, jax.enable_x64(True):
        listener, stop = undo.enter_context(_listener(port)), Future()
        serving = serve(Explored(model, initial, time, ranges, extent, at_time), listener, stop)
        thread = threading.Thread(
            target=with_current_settings(asyncio.run), args=[serving], daemon=True
        )
        explorer = Explorer(f"http://127.0.0.1:{listener.getsockname()[1]}/", thread, stop)
        thread.start()
        undo.pop_all()
    notebook = "ipykernel" in sys.modules
    if not notebook if browser is None else browser:
        # A browser that runs in the terminal would not return.
        threading.Thread(target=webbrowser.open, args=[explorer.url], daemon=True).start()
    if not (notebook or hasattr(sys, "ps1")) if block is None else block:
        with explorer, contextlib.suppress(KeyboardInterrupt):
            print(f"The explorer is at {explorer.url}  Press Ctrl-C to end it.", flush=True)
            while thread.is_alive():
                threading.Event().wait(0.5)
    return explorer


def _listener(port: Any) -> socket.socket:
    if (port := as_integer(port, "port")) > 65535:
        raise InputError(f"port must be at most 65535, but is {port}.")
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InputError(
            f"Cannot use port {port}: {os_error_text(error).partition(' (')[0]}. "
            "Choose another, or leave it out to get a free one."
        ) from None
    listener.setblocking(False)
    return listener
