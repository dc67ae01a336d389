"""Asks a policy's `ask` callback about the connections that no rule covers."""

import asyncio
import functools
import inspect
import time
from abc import ABC, abstractmethod
from contextlib import nullcontext

from fumehood._util import progress, tasks
from fumehood.model.policy import Answer, Ask, ConnectionRequest

TIMEOUT = 60.0

_MAX_WAITING = 8
_REMEMBER_REFUSAL = 30.0  # A program that tries again at once must not bring the same question back.


class SharedAsk(ABC):
    """A server's `ask`. Forks share it, so it is told which sandbox asks, and it takes many questions at once."""

    @abstractmethod
    async def __call__(self, request: ConnectionRequest, sandbox: str = "") -> Answer: ...

    @abstractmethod
    def may_grant(self, rule: str) -> bool:
        """Return whether the operator lets an answer grant this rule."""

    @abstractmethod
    def withdraw(self, sandbox: str) -> None:
        """Refuse the sandbox's open questions."""


class Approvals:
    """A caller's `ask` has one question open at a time. Connections to the same host and port share its answer."""

    def __init__(self, ask: Ask, sandbox: str = "") -> None:
        self._shared, self._sandbox = ask if isinstance(ask, SharedAsk) else None, sandbox
        self._ask = functools.partial(self._shared.__call__, sandbox=sandbox) if self._shared else ask
        self._turn = nullcontext() if self._shared else asyncio.Lock()
        self._waiting: dict[tuple[str, int], asyncio.Future[Answer]] = {}
        self._refused_at: dict[tuple[str, int], float] = {}

    def may_grant(self, rule: str) -> bool:
        return not self._shared or self._shared.may_grant(rule)

    def withdraw(self) -> None:
        if self._shared:
            self._shared.withdraw(self._sandbox)

    async def decide(self, request: ConnectionRequest) -> Answer:
        key, now = (request.host, request.port), time.monotonic()
        self._refused_at = {each: at for each, at in self._refused_at.items() if now - at < _REMEMBER_REFUSAL}
        if key in self._waiting:
            return await asyncio.shield(self._waiting[key])
        if key in self._refused_at or len(self._waiting) >= _MAX_WAITING:
            return "deny"
        self._waiting[key] = shared = asyncio.get_running_loop().create_future()
        answer: Answer = "deny"
        try:
            async with self._turn:
                answer = await self._call(request)
            if answer == "deny":
                self._refused_at[key] = time.monotonic()
            return answer
        finally:
            del self._waiting[key]
            shared.set_result(answer)

    async def _call(self, request: ConnectionRequest) -> Answer:
        try:
            async with asyncio.timeout(TIMEOUT):
                is_async = inspect.iscoroutinefunction(self._ask)
                given = self._ask(request) if is_async else await tasks.in_daemon_thread(self._ask, request)
                answer = await given if inspect.isawaitable(given) else given
        except TimeoutError:
            return "deny"
        except Exception:
            progress.log.exception("The network's ask callback failed, so the connection is refused")
            return "deny"
        # Any other value refuses, so that an answer of "no" cannot count as true.
        return "once" if answer is True or answer == "once" else "always" if answer == "always" else "deny"
