"""The contexts of E2B's code interpreter, which are the library's interpreters."""

import asyncio
import json
import shlex
import time
from collections.abc import Iterator, Mapping
from typing import Any

from fumehood.model.encoding import Fields
from fumehood.model.errors import LimitExceeded, NotFound
from fumehood.model.result import Output
from fumehood.model.values import Cell
from fumehood.sandbox.interpreter import kernels
from fumehood.sandbox.interpreter.events import Displayed, EventQueue, Listener
from fumehood.sandbox.interpreter.interpreter import Interpreter
from fumehood.sandbox.sandbox import Sandbox
from fumehood.server.sandboxes.record import SandboxRecord

_MAX_CONTEXTS = 32
_DEFAULTS = ("python", "javascript")  # E2B starts these with the sandbox. Here they start when they are first used.
_LINGER = 0.2  # Python's `print` writes a line in parts, and E2B's clients expect it whole.
_FORMATS = {
    "text/plain": "text",
    "text/html": "html",
    "text/markdown": "markdown",
    "text/latex": "latex",
    "image/svg+xml": "svg",
    "image/png": "png",
    "image/jpeg": "jpeg",
    "application/pdf": "pdf",
    "application/json": "json",
    "application/javascript": "javascript",
    "e2b/chart": "chart",
    "e2b/data": "data",
}


class Contexts:
    """One sandbox's contexts. They are stored in its metadata, so they survive a fork and a restart of the server."""

    def __init__(self, sandbox: SandboxRecord) -> None:
        self._record, self._sandbox = sandbox, Sandbox(_controller=sandbox.controller)
        self.records: dict[str, Fields] = sandbox.meta.e2b.setdefault("contexts", {})
        self._locks: dict[str, asyncio.Lock] = {}
        self.counts: dict[str, int] = {}

    async def add(self, context_id: str | None, language: str, cwd: str) -> Fields:
        """Create a context. Without an id, return the language's default context, creating it if necessary."""
        name = kernels.named(language).name
        language = "bash" if name == "shell" else name
        if (context_id := context_id or f"default-{language}") not in self.records:
            if len(self.records) >= _MAX_CONTEXTS:
                raise LimitExceeded(f"a sandbox has at most {_MAX_CONTEXTS} contexts", "Remove one.")
            self.records[context_id] = {"id": context_id, "language": language, "cwd": cwd}
            try:
                async with self._lock(context_id):
                    await self._interpreter(context_id)
            except BaseException:
                self._forget(context_id)
                raise
            await self._record.save()
        return self.find(context_id)

    async def listed(self, cwd: str) -> list[Fields]:
        missing = {f"default-{name}": name for name in _DEFAULTS if f"default-{name}" not in self.records}
        if missing:
            self.records |= {key: {"id": key, "language": name, "cwd": cwd} for key, name in missing.items()}
            await self._record.save()
        return sorted(self.records.values(), key=lambda record: not record["id"].startswith("default-"))

    def find(self, context_id: str) -> Fields:
        if context_id not in self.records:
            raise NotFound(f"there is no context {context_id!r:.80}", "List the contexts to see which exist.")
        return self.records[context_id]

    def _lock(self, context_id: str) -> asyncio.Lock:
        self.find(context_id)
        return self._locks.setdefault(context_id, asyncio.Lock())

    async def _interpreter(self, context_id: str) -> Interpreter:
        record = self.find(context_id)
        return await self._sandbox.interpreter(
            record["language"], name=context_id, cwd=record["cwd"], env={kernels.E2B_VARIABLE: "1"}
        )

    async def run(self, context_id: str, code: str, env: Mapping[str, str], listener: Listener) -> Cell:
        """Run code in a context. The variables in `env` are set only while this code runs."""
        async with self._lock(context_id):
            context = await self._interpreter(context_id)
            self.counts[context_id] = self.counts.get(context_id, 0) + 1
            if env:
                await context.run(_set_env_code(context.language, env))
            try:
                return await context._run(code, None, EventQueue(listener, _LINGER))
            finally:
                if env:
                    defaults = self._record.controller.image.env | dict(self._record.controller.options.env)
                    await context.run(_set_env_code(context.language, {name: defaults.get(name) for name in env}))

    async def restart(self, context_id: str) -> None:
        await (await self._interpreter(context_id)).close()
        self.counts.pop(context_id, None)

    async def remove(self, context_id: str) -> None:
        await self.restart(context_id)
        self._forget(context_id)
        await self._record.save()

    def _forget(self, context_id: str) -> None:
        self._locks.pop(context_id, None)
        if record := self.records.pop(context_id, None):
            self._sandbox._interpreters.pop((kernels.named(record["language"]).name, context_id), None)


def _set_env_code(language: str, env: Mapping[str, str | None]) -> str:
    """Return code that sets environment variables, and unsets those whose value is None."""
    lines = []
    for name, value in env.items():
        if language == "python":
            change = f"pop({name!r}, None)" if value is None else f"update({ {name: value}!r})"
            lines.append(f"__import__('os').environ.{change};")
        elif language == "r":
            change = f"unsetenv({_r_text(name)})" if value is None else f"setenv({_r_text(name)} = {_r_text(value)})"
            lines.append(f"Sys.{change}")
        elif language == "java":  # A JVM cannot change its environment, so E2B sets properties.
            arguments = ", ".join(json.dumps(each) for each in (name, value) if each is not None)
            lines.append(f"System.{'clear' if value is None else 'set'}Property({arguments});")
        elif language in ("javascript", "typescript"):
            variable = f"process.env[{json.dumps(name)}]"
            lines.append(f"delete {variable};" if value is None else f"{variable} = {json.dumps(value)};")
        else:
            lines.append(f"unset {shlex.quote(name)}" if value is None else f"export {shlex.quote(f'{name}={value}')}")
    return "\n".join(lines)


def _r_text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # R would not join an escaped surrogate pair.


def event_of(event: Output | Displayed) -> Fields:
    if isinstance(event, Output):
        return {"type": event.stream, "text": event.text, "timestamp": time.time_ns()}
    return {"type": "result", "is_main_result": event.is_main, **_result(event.data)}


def last_events(cell: Cell) -> Iterator[Fields]:
    if cell.truncated:
        yield {"type": "stderr", "text": "\nfumehood: the output was cut at max_output_bytes\n", "timestamp": 0}
    if cell.error:
        yield {"type": "error", **vars(cell.error)}


def _result(output: Mapping[str, Any]) -> Fields:
    fields = {_FORMATS[kind]: data for kind, data in output.items() if kind in _FORMATS}
    if isinstance(text := fields.get("text"), str) and len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        fields["text"] = text[1:-1]  # E2B shows a string without its quotes.
    return fields | {"extra": {kind: data for kind, data in output.items() if kind not in _FORMATS}}
