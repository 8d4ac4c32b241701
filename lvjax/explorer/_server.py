"""A Bokeh server in a thread of its own, which answers this machine's browser and nobody else."""

import asyncio
import logging
import socket
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.views.static_handler import StaticHandler
from bokeh.server.views.ws import WSHandler
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.web import ErrorHandler, RequestHandler

from ._explored import ExploredModel
from ._page import Page


class _SameOriginWebSocket(WSHandler):
    """A websocket that accepts only the page that this server gave out."""

    def check_origin(self, origin: str) -> bool:
        """Compare the origin with this server's own address.

        Bokeh's check would use BOKEH_ALLOW_WS_ORIGIN, if that is set for other servers.
        """
        return origin == f"http://{self.request.host}"


class _SameOriginApplication(BokehTornado):
    """A Bokeh application that refuses every request for another host or from another origin."""

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        """Route a request, or answer 403 if it is foreign.

        Bokeh checks only its websocket, so a foreign page could still make it open sessions.
        """
        origin = request.headers.get("Origin", f"http://{request.host}")
        if request.host in self.websocket_origins and origin == f"http://{request.host}":
            return super().find_handler(request, **options)
        return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})

    def get_handler_delegate(
        self,
        request: HTTPServerRequest,
        target_class: type[RequestHandler],
        *args: Any,
        **options: Any,
    ) -> Any:
        """Put `_SameOriginWebSocket` in place of Bokeh's own websocket."""
        handler = _SameOriginWebSocket if target_class is WSHandler else target_class
        return super().get_handler_delegate(request, handler, *args, **options)

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """Have the page load its scripts from this server, whatever BOKEH_RESOURCES says."""
        return Resources("server", root_url="/", path_versioner=StaticHandler.append_version)


class _NoDelayServer(HTTPServer):
    """An HTTP server without Nagle's algorithm, which would hold a redraw back for 40 ms."""

    def handle_stream(self, stream: Any, address: tuple) -> None:
        stream.set_nodelay(True)
        # Tornado would turn the algorithm back on.
        stream.set_nodelay = lambda value: None
        super().handle_stream(stream, address)


def _silence_logs_of_this_thread() -> None:
    """Drop all that the server's libraries log from this thread hereafter.

    Messages that are under way when the server ends get cancelled, which is no fault.
    """
    thread = threading.current_thread()
    for name in [*logging.root.manager.loggerDict]:
        if name.startswith(("asyncio", "tornado.", "bokeh.server.")):
            logging.getLogger(name).addFilter(lambda _: threading.current_thread() is not thread)


async def serve(explored: ExploredModel, listener: socket.socket, stop: Future[None]) -> None:
    """Serve on a listening socket until `stop` is done. Each tab gets a `Page` of its own."""
    port = listener.getsockname()[1]
    with ThreadPoolExecutor(1) as background:

        def open_page(document: Document) -> None:
            Page(explored, background, document)

        application = _SameOriginApplication(
            {"/": Application(FunctionHandler(open_page))},
            extra_websocket_origins=[f"127.0.0.1:{port}", f"localhost:{port}"],
        )
        http = _NoDelayServer(application)
        http.add_sockets([listener])
        server = BaseServer(IOLoop.current(), application, http)
        server.start()
        await asyncio.wrap_future(stop)
        _silence_logs_of_this_thread()
        server.stop()
        await http.close_all_connections()
