"""Serving the explorer to this computer and no other."""

import asyncio
import os
import socket
from collections.abc import Callable
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop

from seirjax.errors import InputError
from seirjax.explorer.page import Page

_LOOPBACK = "127.0.0.1"


def listen(port: int) -> socket.socket:
    """A socket on loopback. Port 0 is any free one."""
    try:
        return socket.create_server((_LOOPBACK, port))
    except OSError as error:
        raise InputError(
            f"Cannot use port {port}: {os.strerror(error.errno or 0)}. Choose another, or leave "
            "out --port."
        ) from None


async def serve(explorer: Any, listener: socket.socket, ready: Callable[[str], object]) -> None:
    """Serve until cancelled. `ready` is given the page's address."""
    listener.setblocking(False)
    port = listener.getsockname()[1]
    # Bokeh's own variables could send the browser to a CDN, or let other sites' pages connect.
    origins = [f"{_LOOPBACK}:{port}", f"localhost:{port}"]
    settings.resources.set_value("server")
    settings.allowed_ws_origin.set_value(origins)

    def open_page(document: Any) -> None:
        Page(explorer, document)

    application = BokehTornado(
        Application(FunctionHandler(open_page)), extra_websocket_origins=origins
    )
    http = HTTPServer(application)
    http.add_socket(listener)
    server = BaseServer(IOLoop.current(), application, http)
    server.start()
    try:
        ready(f"http://{_LOOPBACK}:{port}/")
        await asyncio.Event().wait()
    finally:
        server.stop()
