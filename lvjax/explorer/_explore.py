"""The verb `explore`, and the handle on its server."""

import asyncio
import contextlib
import socket
import sys
import threading
import webbrowser
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Self

import jax

from .._checks import as_integer
from .._errors import InputError
from .._extras import requires_extra
from .._files import os_error_text
from .._jax_settings import with_current_settings
from .._types import Initial, PerSpecies, Scalar, Vector
from ..models import Model


class Explorer:
    """The handle on a running explorer, as `explore` returns it.

    In a notebook it shows as the page itself. In a `with` statement, it stops the server on exit.

    Attributes:
        url: The address of the page, on 127.0.0.1.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> explorer = lv.explore(model, browser=False, block=False)
        >>> explorer.stop()
        >>> explorer.url
        'http://127.0.0.1:.../'
    """

    url: str

    def __init__(self, url: str, thread: threading.Thread, stop: Future[None]) -> None:
        self.url = url
        self._thread = thread
        self._stop = stop

    def stop(self) -> None:
        """End the server, and wait until its port is free. A second call does nothing."""
        if not self._stop.done():
            self._stop.set_result(None)
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"Explorer({self.url})"

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 720px; border: 0; background: white"
        return f'<iframe src="{self.url}" title="lvjax explorer" style="{style}"></iframe>'


def explore(
    model: Model,
    initial: Initial | None = None,
    *,
    time: Scalar | None = None,
    ranges: Mapping[str, Vector] | None = None,
    extent: PerSpecies | None = None,
    at_time: Scalar | None = None,
    port: int = 0,
    browser: bool | None = None,
    block: bool | None = None,
) -> Explorer:
    """Serve an interactive phase plane of two species, with a slider for each parameter.

    The page shows the flow, nullclines, equilibria and trajectories, a time series, and a map of
    the outcome over two parameters. A click in the plane starts a trajectory. The server listens
    on 127.0.0.1 only, and starts once the model is compiled, which takes some seconds.

    It needs the extra `explorer`, and computes in 64-bit floats whatever JAX is set to.

    Args:
        model: Any `Model` of two species, without space.
        initial: The start of the first trajectory: of shape (2,), one number for both, or a dict by
            species name. By default it is a tenth of the range that holds the equilibria.
        time: The length of a run, which a slider can then change. By default it is chosen from the
            rates at the equilibria.
        ranges: The ends of some sliders, as a dict from a KEY to (low, high), such as
            `{"capacity": (1, 5)}`. By default a slider goes up to about twice its value.
        extent: The largest abundance to show of each species: of shape (2,), or one number for
            both. By default the axes follow the model.
        at_time: For a model that changes in time, the time at which to hold it still. By default 0.
        port: The port on 127.0.0.1. By default 0, which takes any that is free.
        browser: Whether to open a tab. By default yes, except in a notebook.
        block: Whether to wait for Ctrl-C, and then stop the server. By default yes in a script, and
            no at a prompt or in a notebook.

    Returns:
        An `Explorer`, which has the page's `url`, and `stop()` to end the server.

    Examples:
        For everyday use, `lv.explore(model)` is enough. This opens no tab, and stops at once.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> with lv.explore(model, ranges={"alpha": (0, 3)}, browser=False, block=False) as page:
        ...     print(page.url)
        http://127.0.0.1:.../
    """
    with requires_extra("explorer", "The explorer"):
        from ._explored import ExploredModel
        from ._server import serve

    with contextlib.ExitStack() as cleanup, jax.enable_x64(True):
        listener = cleanup.enter_context(_listening_socket(port))
        explored = ExploredModel(model, initial, time, ranges, extent, at_time)
        stop: Future[None] = Future()
        serving = serve(explored, listener, stop)
        thread = threading.Thread(
            target=with_current_settings(asyncio.run), args=[serving], daemon=True
        )
        explorer = Explorer(f"http://127.0.0.1:{listener.getsockname()[1]}/", thread, stop)
        thread.start()
        # All went well, so the socket stays open: the server owns it.
        cleanup.pop_all()

    in_notebook = "ipykernel" in sys.modules
    at_prompt = hasattr(sys, "ps1")
    if browser is None:
        browser = not in_notebook
    if block is None:
        block = not (in_notebook or at_prompt)
    if browser:
        # A browser that runs in the terminal would not return.
        threading.Thread(target=webbrowser.open, args=[explorer.url], daemon=True).start()
    if block:
        with explorer, contextlib.suppress(KeyboardInterrupt):
            print(f"The explorer is at {explorer.url}  Press Ctrl-C to end it.", flush=True)
            while thread.is_alive():
                threading.Event().wait(0.5)
    return explorer


def _listening_socket(port: int) -> socket.socket:
    """Return a non-blocking socket that listens on this port of 127.0.0.1."""
    port = as_integer(port, "port")
    if port > 65535:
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
