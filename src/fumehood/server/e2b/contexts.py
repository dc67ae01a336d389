"""The code interpreter's contexts, on the library's interpreters."""

import asyncio
import json
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

from fumehood.model import checks
from fumehood.model.encoding import Fields
from fumehood.model.errors import LimitExceeded, NotFound
from fumehood.model.values import Cell, OnOutput
from fumehood.sandbox.interpreter import interpreter
from fumehood.sandbox.sandbox import Sandbox
from fumehood.server.sandboxes.record import SandboxRecord

_MAX_CONTEXTS = 32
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
}


class Contexts:
    """Their records are with the sandbox's, so that a fork and the next server know them."""

    def __init__(self, hosted: SandboxRecord) -> None:
        self._hosted, self._sandbox = hosted, Sandbox._around(hosted.controller)
        self.records: dict[str, Fields] = hosted.terms.e2b.setdefault("contexts", {})
        self._turns: dict[str, asyncio.Lock] = {}
        self.counts: dict[str, int] = {}

    async def add(self, identity: str | None, language: str, cwd: str) -> Fields:
        """With no `identity`, it is the language's usual one, which may be there already."""
        known = interpreter.language_of(language).name
        language = "bash" if known == "shell" else known
        if (identity := identity or f"default-{language}") not in self.records:
            if len(self.records) >= _MAX_CONTEXTS:
                raise LimitExceeded(f"a sandbox has at most {_MAX_CONTEXTS} contexts", "Remove one.")
            self.records[identity] = {"id": identity, "language": language, "cwd": cwd}
            try:
                async with self._turn(identity):
                    await self._interpreter(identity)
            except BaseException:
                self._forget(identity)
                raise
            await self._hosted.save()
        return self.find(identity)

    def find(self, identity: str) -> Fields:
        if identity not in self.records:
            raise NotFound(f"there is no context {identity!r:.80}", "List the contexts to see those that there are.")
        return self.records[identity]

    def _turn(self, identity: str) -> asyncio.Lock:
        self.find(identity)
        return self._turns.setdefault(identity, asyncio.Lock())

    async def _interpreter(self, identity: str) -> interpreter.Interpreter:
        record = self.find(identity)
        return await self._sandbox.interpreter(record["language"], name=identity, cwd=record["cwd"])

    async def run(self, identity: str, code: str, env: Mapping[str, str], on_output: OnOutput) -> Cell:
        """`env` is for this code alone."""
        env = checks.checked("env_vars", checks.env, env)
        async with self._turn(identity):
            context = await self._interpreter(identity)
            self.counts[identity] = self.counts.get(identity, 0) + 1
            if env:
                await context.run(_setting(context.language, env))
            try:
                return await context.run(code, on_output=on_output)
            finally:
                if env:
                    usual = self._hosted.controller.image.env | dict(self._hosted.controller.settings.env)
                    await context.run(_setting(context.language, {name: usual.get(name) for name in env}))

    async def restart(self, identity: str) -> None:
        await (await self._interpreter(identity)).close()
        self.counts.pop(identity, None)

    async def remove(self, identity: str) -> None:
        await self.restart(identity)
        self._forget(identity)
        await self._hosted.save()

    def _forget(self, identity: str) -> None:
        self._turns.pop(identity, None)
        if record := self.records.pop(identity, None):
            self._sandbox._interpreters.pop((interpreter.language_of(record["language"]).name, identity), None)


def _setting(language: str, env: Mapping[str, str | None]) -> str:
    """Code that sets them, and takes away each that is None."""
    lines = []
    for name, value in env.items():
        if language == "python":
            change = f"pop({name!r}, None)" if value is None else f"update({ {name: value}!r})"
            lines.append(f"__import__('os').environ.{change};")
        elif language == "javascript":
            place = f"process.env[{json.dumps(name)}]"
            lines.append(f"delete {place};" if value is None else f"{place} = {json.dumps(value)};")
        else:
            lines.append(f"unset {shlex.quote(name)}" if value is None else f"export {shlex.quote(f'{name}={value}')}")
    return "\n".join(lines)


def events_of(cell: Cell) -> Iterator[Fields]:
    """What it showed, its value and its error."""
    outputs = list(cell.outputs)
    if cell.text is not None and not any(each.get("text/plain") == cell.text for each in outputs):
        outputs.append({"text/plain": cell.text})
    main = max((at for at, each in enumerate(outputs) if each.get("text/plain") == cell.text), default=None)
    for at, output in enumerate(outputs):
        yield {"type": "result", "is_main_result": at == main and cell.text is not None, **_result(output)}
    if cell.truncated:
        yield {"type": "stderr", "text": "\nfumehood: the output was cut at max_output_bytes\n", "timestamp": 0}
    if cell.error:
        yield {"type": "error", **vars(cell.error)}


def _result(output: Mapping[str, Any]) -> Fields:
    fields = {_FORMATS[kind]: data for kind, data in output.items() if kind in _FORMATS}
    if isinstance(text := fields.get("text"), str) and len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        fields["text"] = text[1:-1]  # As E2B shows a string.
    return fields | {"extra": {kind: data for kind, data in output.items() if kind not in _FORMATS}}
