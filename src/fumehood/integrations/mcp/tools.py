"""The MCP tools. None of them takes sandbox options, so a model cannot change what its sandbox may reach."""

import base64
import mimetypes
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from mcp import types
from pydantic import BaseModel, ConfigDict, Field

from fumehood.capabilities.values import Capability
from fumehood.model import languages, text, validation
from fumehood.model.errors import InvalidInput
from fumehood.model.result import Result
from fumehood.sandbox.sandbox import Sandbox

MAX_CHARACTERS = 16_000

_MAX_IMAGES, _MAX_IMAGE_BYTES, _MAX_FILE_BYTES = 8, 3 << 20, 16 << 20
_MAX_OUTPUT_BYTES = 1 << 20
_IMAGES = ("image/png", "image/jpeg", "image/gif", "image/webp")

_Path = Annotated[str, Field(description="In the sandbox. A relative path starts at the working directory.")]
_Timeout = Annotated[float, Field(gt=0, le=3600, description="Seconds, after which it is stopped.")]
_Name = Annotated[str, Field(pattern=validation.SHORT_NAME)]


class ToolContext(ABC):
    """Provides the sandbox and the capabilities that the tools use. Each transport has its own."""

    @abstractmethod
    async def sandbox(self) -> Sandbox:
        """Return the same sandbox on every call, until that sandbox has closed."""

    @abstractmethod
    def snapshot_name(self, name: str, *, is_new: bool) -> str:
        """Return the name to store a snapshot under, which keeps the model's snapshots apart from others."""

    @abstractmethod
    async def capabilities(self) -> list[Capability]: ...

    @abstractmethod
    async def call(self, reference: str, value: Any) -> Any:
        """Call a capability, and return its output."""


def truncate(full: str) -> str:
    if (over := len(full) - MAX_CHARACTERS) <= 0:
        return full
    note = f"[{over} characters are left out here. To see them, write the output to a file and read that in parts.]"
    return f"{full[: MAX_CHARACTERS // 2]}\n{note}\n{full[-MAX_CHARACTERS // 2 :]}"


def text_result(message: str, *images: types.ImageContent, is_error: bool = False) -> types.CallToolResult:
    valid = message.encode(errors="replace").decode()
    return types.CallToolResult(content=[types.TextContent(text=valid), *images], is_error=is_error)


def _sections(stdout: str, others: Mapping[str, str | None]) -> str:
    parts = [stdout.rstrip("\n"), *(f"[{name}]\n{message.rstrip()}" for name, message in others.items() if message)]
    return "\n".join(map(truncate, filter(None, parts))) or "(no output)"


def _notes(timeout: float, *, timed_out: bool, truncated: bool) -> str:
    notes = [f"It was stopped after {timeout:g} s."] * timed_out
    return " ".join(notes + ["It wrote more than is kept, so the true end is missing."] * truncated)


def _program_result(result: Result, timeout: float) -> types.CallToolResult:
    notes = [_notes(timeout, timed_out=result.timed_out, truncated=result.truncated)]
    notes += ["It ran out of memory."] * result.out_of_memory
    notes += [f"The network policy refused {each.host}." for each in result.connections if each.reason][:3]
    sections = {"stderr": result.stderr, "exit code": str(result.exit_code or ""), "note": " ".join(notes).strip()}
    return text_result(_sections(result.stdout, sections), is_error=not result.ok)


class Tool(BaseModel, ABC):
    """A tool. Its fields are its arguments, and its docstring is the description that the model reads."""

    model_config = ConfigDict(extra="forbid")
    only_reads: ClassVar[bool] = False

    @abstractmethod
    async def run(self, context: ToolContext) -> types.CallToolResult: ...


class RunCode(Tool):
    """Run code in an isolated Linux sandbox, as in a notebook: variables, imports and files last from call to call.
    Returns what it printed, the value of its last expression, and any matplotlib figures as images.
    Code in c, cpp, go, rust or java is a whole program. Only its files last, and the image must have its compiler."""

    code: str
    language: Literal["python", "javascript", "shell", "c", "cpp", "go", "rust", "java"] = "python"
    timeout: _Timeout = 60

    async def run(self, context: ToolContext) -> types.CallToolResult:
        sandbox = await context.sandbox()
        if any(each.name == self.language for each in languages.COMPILED):
            result = await sandbox.run(
                self.code, language=self.language, timeout=self.timeout, max_output_bytes=_MAX_OUTPUT_BYTES
            )
            return _program_result(result, self.timeout)
        interpreter = await sandbox.interpreter(self.language, name="mcp")
        cell = await interpreter.run(self.code, timeout=self.timeout)
        images = [image for output in cell.outputs if (image := _image_in(output))]
        others = [str(each.get("text/plain")) for each in cell.outputs if not _image_in(each)]
        notes = _notes(self.timeout, timed_out=cell.timed_out, truncated=cell.truncated)
        notes += f" Only the first {_MAX_IMAGES} images are shown." * (len(images) > _MAX_IMAGES)
        sections = {"stderr": cell.stderr, "displayed": "\n".join(each for each in others if each != cell.text)}
        rest = {"value": cell.text, "error": cell.error.traceback if cell.error else None, "note": notes.strip()}
        return text_result(_sections(cell.stdout, sections | rest), *images[:_MAX_IMAGES], is_error=not cell.ok)


def _image_in(output: Mapping[str, Any]) -> types.ImageContent | None:
    for kind in _IMAGES:
        try:
            if 0 < len(data := base64.b64decode(output.get(kind, ""))) <= _MAX_IMAGE_BYTES:
                return _image(data, kind)
        except (TypeError, ValueError):  # The sandbox's code can put anything there.
            continue
    return None


def _image(data: bytes, kind: str) -> types.ImageContent:
    return types.ImageContent(data=base64.b64encode(data).decode(), mime_type=kind)


class RunCommand(Tool):
    """Run a shell command in the sandbox, and wait for it. Each call has a new shell and no input.
    To leave a server running, end the command with `>log 2>&1 &`."""

    command: str
    cwd: _Path = "."
    timeout: _Timeout = 60

    async def run(self, context: ToolContext) -> types.CallToolResult:
        sandbox = await context.sandbox()
        result = await sandbox.exec(
            self.command, cwd=self.cwd, timeout=self.timeout, max_output_bytes=_MAX_OUTPUT_BYTES
        )
        return _program_result(result, self.timeout)


class ReadFile(Tool):
    """Read a text file or an image from the sandbox, or list a directory. A long text comes in parts."""

    only_reads = True
    path: _Path
    offset: int = Field(default=0, ge=0, description="The character to start at.")

    async def run(self, context: ToolContext) -> types.CallToolResult:
        files = (await context.sandbox()).files
        if (await files.stat(self.path, follow_links=True)).kind == "directory":
            listed = await files.list(self.path, max_files=10_000)
            full = "".join(each.path + ("/\n" if each.kind == "directory" else "\n") for each in listed)
        else:
            data, kind = await files.read(self.path, max_bytes=_MAX_FILE_BYTES), mimetypes.guess_type(self.path)[0]
            if kind in _IMAGES and 0 < len(data) <= _MAX_IMAGE_BYTES:
                return text_result(self.path, _image(data, str(kind)))
            full = data.decode(text.marked_encoding(data) or "utf-8", errors="replace")
            if "\0" in full:
                raise InvalidInput(f"{self.path} is {text.format_size(len(data))}, and not text", "Read it with code.")
        end = self.offset + MAX_CHARACTERS
        more = f"\n[It has {len(full)} characters. Read on with offset={end}.]" if end < len(full) else ""
        return text_result(full[self.offset : end] + more or "(empty)")


class WriteFile(Tool):
    """Write a text file in the sandbox, in place of any that is there. The directories above it are made."""

    path: _Path
    content: str

    async def run(self, context: ToolContext) -> types.CallToolResult:
        await (await context.sandbox()).files.write(self.path, self.content)
        return text_result(f"Wrote {len(self.content)} characters to {self.path}.")


class Snapshot(Tool):
    """Save the sandbox as it is now, with its files, variables and processes, before trying something risky.
    It replaces an older snapshot of that name."""

    name: _Name = "latest"

    async def run(self, context: ToolContext) -> types.CallToolResult:
        saved = await (await context.sandbox()).snapshot(context.snapshot_name(self.name, is_new=True))
        return text_result(f"Saved as {self.name}." + " It holds only files." * (not saved.has_memory))


class Rollback(Tool):
    """Put the sandbox back as it was at a snapshot. All that has changed since is lost."""

    name: _Name = "latest"

    async def run(self, context: ToolContext) -> types.CallToolResult:
        await (await context.sandbox()).rollback(context.snapshot_name(self.name, is_new=False))
        return text_result(f"Rolled back to {self.name}.")


TOOLS: dict[str, type[Tool]] = {
    "run_code": RunCode,
    "run_command": RunCommand,
    "read_file": ReadFile,
    "write_file": WriteFile,
    "snapshot": Snapshot,
    "rollback": Rollback,
}
