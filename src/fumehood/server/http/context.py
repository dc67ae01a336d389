"""One request, from its first byte to its last: whose it is, and what it holds."""

import asyncio
import dataclasses
import json
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from starlette.types import Message, Receive

from fumehood._util import tasks
from fumehood.config import Settings
from fumehood.model import text
from fumehood.model.errors import FumehoodError, InvalidInput, LimitExceeded, QuotaExceeded, later
from fumehood.server.tenancy.tenants import Caller, Key, Tenant

if TYPE_CHECKING:
    from fumehood.server.service import Service

MAX_VISITS = 1024
MAX_BUFFERED_BYTES = 256 << 20
MAX_VALUES = 20_000

_BODY_PATIENCE = 60
_MARKS = (b",", b"[", b"{")


class ClientLeft(FumehoodError):
    pass


class RequestContext:
    caller: Caller

    def __init__(self, service: "Service", identity: str, receive: Receive, declared: int) -> None:
        self.service, self.id, self._receive = service, identity, receive
        self.tenant: Tenant | None = None
        self.key: Key | None = None
        self.about: dict[str, str] = {}  # For the logs.
        self.stack = AsyncExitStack()
        self.failure: FumehoodError | None = None
        self.ended = asyncio.Event()
        self.is_running_code = self.is_starting = self.is_answered = False
        self.only_reads = False  # Though it is a POST.
        self.declared_bytes, self._received, self._has_whole_body = declared, 0, False
        self._most_bytes: int | None = service.settings.max_request_bytes
        self._is_buffered, self._spent, self._has_left = True, 0, False
        self._pieces: list[bytes] = []
        self._task = asyncio.current_task()

    def admit(self, caller: Caller) -> None:
        self.caller, self.tenant, self.key = caller, caller.tenant, caller.key
        if caller.tenant.visits >= MAX_VISITS:
            raise later(QuotaExceeded(f"a tenant has at most {MAX_VISITS} requests open", "Send fewer at once."), 1)
        caller.tenant.account.admit_request()
        caller.tenant.visits += 1
        self.stack.callback(self._leave)

    def _leave(self) -> None:
        self.caller.tenant.visits -= 1
        self.caller.tenant.buffered_bytes -= self._spent
        self._has_left = True

    @property
    def settings(self) -> Settings:
        return self.service.plans.base(self.caller.tenant, is_operator=self.key is None)

    def abort(self, error: FumehoodError) -> None:
        """The request is cancelled, and answered with `error` if it is not too late."""
        if self._task is asyncio.current_task():
            raise error
        if self._task and not self.failure:
            self.failure = error
            self._task.cancel()

    def outlive_its_key(self) -> None:
        """For the request that revokes it."""
        self.key = self.key and dataclasses.replace(self.key)

    def spend(self, size: int) -> None:
        """That many more bytes are held in memory for it."""
        if self._has_left:
            return
        self._spent += size
        self.caller.tenant.buffered_bytes += size
        if self.caller.tenant.buffered_bytes > MAX_BUFFERED_BYTES:
            cause = f"a tenant's open requests hold at most {text.format_size(MAX_BUFFERED_BYTES)} in all"
            self.abort(later(QuotaExceeded(cause, "Send fewer at once, or stream what is large."), 1))

    def refund(self, size: int) -> None:
        if not self._has_left:
            self._spent -= size
            self.caller.tenant.buffered_bytes -= size

    def stream_the_body(self, most_bytes: int | None) -> None:
        """It will not be held whole."""
        self._most_bytes, self._is_buffered = most_bytes, False
        self._check_size()

    def _check_size(self) -> None:
        if self._most_bytes is not None and max(self.declared_bytes, self._received) > self._most_bytes:
            hint = "Write large files with PUT .../files, or the library." if self._is_buffered else "Send less."
            raise LimitExceeded(f"the request is over the limit of {text.format_size(self._most_bytes)}", hint)

    def _count_values(self, data: bytes) -> None:
        """Each costs far more to parse and check than its few bytes to send. Those inside strings do not count."""
        self._pieces.append(data)
        if self._has_whole_body:
            whole, self._pieces = b"".join(self._pieces), []
            if sum(map(whole.count, _MARKS)) > MAX_VALUES and _has_too_many_values(whole):
                raise LimitExceeded(f"the body has more than {MAX_VALUES} values", "Send an archive as one file.")

    async def receive(self) -> Message:
        """Of an HTTP request."""
        if self._has_whole_body:
            return await self._receive()
        self._check_size()
        try:
            async with asyncio.timeout(_BODY_PATIENCE):
                message = await self._receive()
        except TimeoutError:
            raise InvalidInput(f"no more of the request came in {_BODY_PATIENCE} s", "Send it again.") from None
        if message["type"] == "http.disconnect":
            raise ClientLeft("the client has gone")
        self._has_whole_body = not message.get("more_body")
        self._received += (size := len(message.get("body", b"")))
        self._check_size()
        if self._is_buffered and self.tenant:
            self.spend(size)
            self._count_values(message.get("body", b""))
        return message

    def end_with_its_client(self) -> None:
        """Call this once the body is read."""

        async def watch() -> None:
            while (await self._receive())["type"] != "http.disconnect":
                pass
            if not self.is_answered:
                self.abort(ClientLeft("the client has gone"))

        self.stack.push_async_callback(tasks.end, asyncio.create_task(watch()))


def _has_too_many_values(body: bytes) -> bool:
    plain = body.decode(json.detect_encoding(body), "replace").replace("\\\\", "").replace('\\"', "")
    parts = plain.split('"', 4 * MAX_VALUES + 1)
    return len(parts) > 4 * MAX_VALUES or sum(map("".join(parts[::2]).count, ",[{")) > MAX_VALUES
