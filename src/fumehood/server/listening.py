"""Running the server: its sockets, its logs, and its stopping."""

import asyncio
import contextvars
import functools
import json
import logging
import os
import signal
import socket
import ssl
import time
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
from fumehood.config import Settings
from fumehood.model.errors import InvalidInput, ServerUnreachable
from fumehood.model.policy import addresses
from fumehood.server import app
from fumehood.server.http import middleware, port_proxy
from fumehood.server.service import Service, opened

# A private server with nothing to do for this long ends.
_IDLE = 30.0
_GRACE = 3.0

OnReady = Callable[[str | None, str | None, Service], None]


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {"time": when, "level": record.levelname.lower(), "message": record.getMessage()}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        return json.dumps(fields | getattr(record, "fields", {}))


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


async def serve(settings: Settings, on_ready: OnReady, *, is_private: bool) -> None:
    """Until a signal. `on_ready` gets the URL, and the first key if that has just been made.

    The process must then end at once, since closing the loop would destroy the sandboxes that are to outlive it.
    """
    stop, directory = asyncio.Event(), server_paths.directory_in(settings.home)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    allow_many_open_files()
    tls = {} if is_private else _tls(settings)
    with server_paths.taken(directory, is_private=is_private), ExitStack() as stack:
        public = None if is_private else stack.enter_context(_bound(settings))
        async with opened(settings, directory, stop, is_private=is_private) as service:
            application = app.build(service)
            (path := directory / server_paths.SOCKET).unlink(missing_ok=True)
            stack.callback(path.unlink, missing_ok=True)
            servers = [(_server(_for_the_owner(application)), stack.enter_context(sockets.listen(path)))]
            url = key = None
            if public:
                service.port = public.getsockname()[1]
                url = f"http{'s' * bool(tls)}://{addresses.with_port(settings.listen_host, service.port)}"
                key = await service.tenants.first_key(os.environ.get("FUMEHOOD_ADMIN_KEY"))
                public.listen(2048)
                servers.append((_server(application, **tls), public))
            serving = [asyncio.create_task(server.serve([listener])) for server, listener in servers]

            @functools.cache
            def listen_for_links() -> int:
                listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
                servers.append((server := _server(middleware.for_links_alone(service)), listener))
                serving.append(asyncio.create_task(server.serve([listener]), context=contextvars.Context()))
                return int(listener.getsockname()[1])

            service.listen_for_links = listen_for_links
            on_ready(url, key, service)
            await tasks.until_one_ends(_until_idle(service) if is_private else _until_one_fails(serving), stop.wait())
            for server, _ in servers:
                server.should_exit = True
            await asyncio.wait(serving, timeout=_GRACE)
            for visit in service.visits:
                visit.abort(ServerUnreachable("the server is stopping", "Try again once it is back."))
            await asyncio.gather(*(each.ended.wait() for each in list(service.visits)))


async def _until_one_fails(serving: list[asyncio.Task[None]]) -> None:
    done, _ = await asyncio.wait(serving, return_when=asyncio.FIRST_COMPLETED)
    done.pop().result()


async def _until_idle(service: Service) -> None:
    """Or until its store has been removed."""
    while time.monotonic() - service.last_busy < _IDLE and service.settings.home.exists():
        await asyncio.sleep(1)


def _server(application: ASGIApp, **tls: Any) -> _Server:
    options: dict[str, Any] = {"lifespan": "off", "log_config": None, "access_log": False, "server_header": False}
    options |= {"proxy_headers": False, "timeout_keep_alive": 75, "backlog": 2048, "interface": "asgi3"}
    options |= {"ws_max_size": port_proxy.MAX_MESSAGE_BYTES, "ws_per_message_deflate": False, "ws_ping_timeout": 60}
    return _Server(uvicorn.Config(application, ws="websockets-sansio", **options, **tls))


def _for_the_owner(application: ASGIApp) -> ASGIApp:
    async def marked(scope: Scope, receive: Receive, send: Send) -> None:
        scope[middleware.OWNERS] = True
        await application(scope, receive, send)

    return marked


def _tls(settings: Settings) -> dict[str, Any]:
    certificate, key = settings.tls_certificate, settings.tls_key
    if not certificate and not key:
        if not ip_address(settings.listen_host).is_loopback and not settings.insecure_http:
            hint = "Give --tls-certificate and --tls-key or, behind a proxy that ends TLS, --insecure-http."
            raise InvalidInput(f"keys would cross the network in the clear at {settings.listen_host}", hint)
        return {}
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate or "", key, lambda: b"")
    except OSError as error:
        hint = "Give tls_certificate and tls_key as PEM files that belong together, with no passphrase."
        raise InvalidInput(f"the certificate or its key does not load: {error}", hint) from None
    return {"ssl_certfile": str(certificate), "ssl_keyfile": key and str(key)}


def _bound(settings: Settings) -> socket.socket:
    """It does not listen yet."""
    listener = socket.socket(
        socket.AF_INET6 if ":" in settings.listen_host else socket.AF_INET, proto=socket.IPPROTO_TCP
    )
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((settings.listen_host, settings.listen_port))
    except OSError as error:
        listener.close()
        cause = f"cannot listen on {addresses.with_port(settings.listen_host, settings.listen_port)}: {error.strerror}"
        raise InvalidInput(cause, "Choose another with --port or --host.") from None
    return listener
