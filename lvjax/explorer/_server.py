"""A Bokeh server in a thread of its own, which answers this machine's browser and nobody else."""

import asyncio
import logging
import socket
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.views.static_handler import StaticHandler
from bokeh.server.views.ws import WSHandler
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.web import ErrorHandler

from ._explored import Explored
from ._page import Page


class _Socket(WSHandler):
    def check_origin(self, origin: str) -> bool:
        """Bokeh would put BOKEH_ALLOW_WS_ORIGIN, set for other servers, in place of our list."""
        return origin == f"http://{self.request.host}"


class _OwnOriginOnly(BokehTornado):
    def find_handler(self, request: Any, **options: Any) -> Any:
        """Bokeh checks only its websocket. A foreign page could still make it open sessions."""
        origin = request.headers.get("Origin", f"http://{request.host}")
        if request.host in self.websocket_origins and origin == f"http://{request.host}":
            return super().find_handler(request, **options)
        return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})

    def get_handler_delegate(
        self, request: Any, target_class: Any, *args: Any, **options: Any
    ) -> Any:
        handler = _Socket if target_class is WSHandler else target_class
        return super().get_handler_delegate(request, handler, *args, **options)

    def resources(self, absolute_url: Any = None) -> Resources:
        """The page's scripts come from this server, whatever BOKEH_RESOURCES says."""
        return Resources("server", root_url="/", path_versioner=StaticHandler.append_version)


class _Prompt(HTTPServer):
    def handle_stream(self, stream: Any, address: Any) -> None:
        """Tornado would turn Nagle's algorithm back on, which holds a redraw back for 40 ms."""
        stream.set_nodelay(True)
        stream.set_nodelay = lambda value: None
        super().handle_stream(stream, address)


def _hush_this_thread() -> None:
    """Messages that are on their way when the server ends get cancelled, which is no fault."""
    ending = threading.current_thread()
    for name in [*logging.root.manager.loggerDict]:
        if name.startswith(("asyncio", "tornado.", "bokeh.server.")):
            logging.getLogger(name).addFilter(lambda _: threading.current_thread() is not ending)


async def serve(explored: Explored, listener: socket.socket, stop: Future) -> None:
    """Give each tab a page of its own, until `stop` is done."""
    port = listener.getsockname()[1]
    with ThreadPoolExecutor(1) as background:

        def open_page(document: Any) -> None:
            Page(explored, background, document)

        application = _OwnOriginOnly(
            {"/": Application(FunctionHandler(open_page))},
            extra_websocket_origins=[f"127.0.0.1:{port}", f"localhost:{port}"],
        )
        http = _Prompt(application)
        http.add_sockets([listener])
        server = BaseServer(IOLoop.current(), application, http)
        server.start()
        await asyncio.wrap_future(stop)
        _hush_this_thread()
        server.stop()
        await http.close_all_connections()
