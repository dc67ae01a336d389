"""Runs the server: its sockets, TLS, log format and shutdown."""

import asyncio
import contextvars
import functools
import json
import logging
import os
import signal
import socket
import ssl
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from ipaddress import ip_address
from typing import Any

import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send

from fumehood._util import tasks
from fumehood.backends.host import sockets
from fumehood.backends.host.probe import allow_many_open_files
from fumehood.client import server_paths
from fumehood.config import Config, ServerConfig
from fumehood.model.errors import InvalidInput, ServerUnreachable
from fumehood.model.policy import addresses
from fumehood.server import app, middleware
from fumehood.server.composition import Services, open_services
from fumehood.server.disconnects import WebSocketProtocol
from fumehood.server.docker import listening as docker_socket
from fumehood.server.docker.middleware import DockerApi
from fumehood.server.http import port_proxy
from fumehood.server.http.urls import UrlBuilder
from fumehood.server.stalled_clients import HttpProtocol
from fumehood.server.tenancy.callers import Callers

# A private server exits after it has been idle for this long.
_IDLE = 30.0
_GRACE = 3.0

OnReady = Callable[[str | None, str | None, Services], None]


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        timestamp = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {"time": timestamp, "level": record.levelname.lower(), "message": record.getMessage()}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        return json.dumps(fields | getattr(record, "fields", {}))


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


async def serve(config: Config, mcp: app.McpHandler, on_ready: OnReady, *, is_private: bool) -> None:
    """Serve until a signal arrives. `on_ready` is given the URL, and the first admin key if it was just created.

    The process must exit right afterwards, since closing the event loop would destroy the durable sandboxes.
    """
    stop, directory, settings = asyncio.Event(), server_paths.directory_in(config.host.home), config.server
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    allow_many_open_files()
    tls = {} if is_private else _tls(settings)
    with server_paths.lock(directory, is_private=is_private), ExitStack() as stack:
        public = None if is_private else stack.enter_context(_bind(settings))
        docker = (
            None if is_private or not settings.docker_socket else docker_socket.listen(settings.docker_socket, stack)
        )
        async with open_services(config, directory, stop, is_private=is_private) as services, tasks.group() as group:
            servers: dict[_Server, asyncio.Task[None]] = {}

            def start(server: _Server, listener: socket.socket) -> None:
                servers[server] = group.create_task(server.serve([listener]), context=contextvars.Context())

            @functools.cache
            def listen_for_links() -> int:
                start(_server(app.build_for_links(services)), listener := socket.create_server(("127.0.0.1", 0)))
                return int(stack.enter_context(listener).getsockname()[1])

            port = public.getsockname()[1] if public else None
            application = app.build(services, UrlBuilder(settings, port, listen_for_links), mcp)
            (path := directory / server_paths.SOCKET).unlink(missing_ok=True)
            stack.callback(path.unlink, missing_ok=True)
            unix, url, key = stack.enter_context(sockets.listen(path)), None, None
            if public and port:
                url = f"http{'s' * bool(tls)}://{addresses.with_port(settings.listen_host, port)}"
                key = await services.tenant_store.first_key(os.environ.get("FUMEHOOD_ADMIN_KEY"))
                public.listen(2048)
                start(_server(application, **tls), public)
            start(_server(_as_operator(application)), unix)
            api = DockerApi(settings, services.docker, services.callers, services.requests, services.redact)
            serving_docker = docker and group.create_task(
                docker_socket.serve(docker, api), context=contextvars.Context()
            )
            try:
                on_ready(url, key, services)
                await (tasks.until_one_ends(_until_idle(services), stop.wait()) if is_private else stop.wait())
            finally:
                api.is_stopping = True
                await _stop(servers, services.callers)
                if serving_docker:
                    serving_docker.cancel()


async def _stop(servers: dict[_Server, asyncio.Task[None]], callers: Callers) -> None:
    """Stop accepting connections, and abort the requests that do not finish within the grace period."""
    for server in servers:
        server.should_exit = True
    await asyncio.wait(servers.values(), timeout=_GRACE)
    for caller in callers.open:
        caller.abort(ServerUnreachable("the server is stopping", "Try again once it is back."))
    await callers.wait()
    for task in servers.values():
        task.cancel()


async def _until_idle(services: Services) -> None:
    """Wait until the server has been idle for a while, or its store has been removed."""
    while services.monitor.idle_seconds < _IDLE and services.config.host.home.exists():
        await asyncio.sleep(1)


def _server(application: ASGIApp, **tls: Any) -> _Server:
    options: dict[str, Any] = {"lifespan": "off", "log_config": None, "access_log": False, "server_header": False}
    options |= {"proxy_headers": False, "timeout_keep_alive": 75, "backlog": 2048, "interface": "asgi3"}
    options |= {"ws_max_size": port_proxy.MAX_MESSAGE_BYTES, "ws_per_message_deflate": False, "ws_ping_timeout": 60}
    return _Server(uvicorn.Config(application, http=HttpProtocol, ws=WebSocketProtocol, **options, **tls))


def _as_operator(application: ASGIApp) -> ASGIApp:
    async def marked(scope: Scope, receive: Receive, send: Send) -> None:
        scope[middleware.OPERATOR] = True
        await application(scope, receive, send)

    return marked


def _tls(settings: ServerConfig) -> dict[str, Any]:
    certificate, key = settings.tls_certificate, settings.tls_key
    if not certificate and not key:
        if not ip_address(settings.listen_host).is_loopback and not settings.insecure_http:
            hint = "Give --tls-certificate and --tls-key or, behind a proxy that terminates TLS, --insecure-http."
            raise InvalidInput(f"keys would cross the network in the clear at {settings.listen_host}", hint)
        return {}
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate or "", key, lambda: b"")
    except OSError as error:
        hint = "Give tls_certificate and tls_key as PEM files that belong together, with no passphrase."
        raise InvalidInput(f"the certificate or its key does not load: {error}", hint) from None
    return {"ssl_certfile": str(certificate), "ssl_keyfile": key and str(key)}


def _bind(settings: ServerConfig) -> socket.socket:
    """Bind the public socket. It does not listen until the server is ready."""
    family = socket.AF_INET6 if ":" in settings.listen_host else socket.AF_INET
    listener = socket.socket(family, proto=socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((settings.listen_host, settings.listen_port))
    except OSError as error:
        listener.close()
        cause = f"cannot listen on {addresses.with_port(settings.listen_host, settings.listen_port)}: {error.strerror}"
        raise InvalidInput(cause, "Choose another with --port or --host.") from None
    return listener
