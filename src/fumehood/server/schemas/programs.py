"""Bodies for running programs and controlling processes."""

from typing import Annotated

from pydantic import BaseModel, Field

from fumehood.model.result import ConnectionInfo, Isolation, Usage
from fumehood.server.schemas.base import Base64, Body, Pattern, Seconds, Size
from fumehood.server.schemas.options import CallOptionsIn, OptionsIn


class ExecIn(CallOptionsIn):
    """Give one of `code`, `code_base64` and `command`."""

    code: str | None = Field(default=None, examples=["print(6 * 7)"])
    code_base64: Base64 | None = Field(default=None, description="A native program, a WebAssembly module, or source.")
    language: str | None = None
    args: list[str] = []
    command: str | list[str] | None = Field(default=None, description="A list is argv; a string goes to `sh -c`.")
    entrypoint: bool = False
    stdin: str | None = None
    stdin_base64: Base64 | None = None
    files: dict[str, str] = {}
    files_base64: dict[str, Base64] = {}
    collect: Pattern | Annotated[list[Pattern], Field(max_length=32)] | None = None
    cwd: str | None = None
    timeout: Seconds | None = Field(
        default=None, description="Null means no limit. The default is 30 for /run, and no limit in a sandbox."
    )
    stream: bool = Field(default=False, description="Stream JSON lines: the output, then the result.")


class RunIn(ExecIn, OptionsIn):
    """Give one of `code`, `code_base64` and `command`."""


class ResultOut(BaseModel):
    ok: bool
    stdout: str
    stderr: str
    stdout_bytes: Base64
    stderr_bytes: Base64
    exit_code: int
    signal: int | None
    timed_out: bool
    out_of_memory: bool
    out_of_fuel: bool
    truncated: bool
    backend: str
    isolation: Isolation
    unenforced: list[str]
    files: dict[str, Base64]
    usage: Usage
    connections: list[ConnectionInfo]


class SpawnIn(Body):
    command: str | list[str]
    entrypoint: bool = False
    tty: bool = False
    size: Size = Field(default=[24, 80], description="Rows and columns.")
    cwd: str | None = None
    user: str | int | None = None
    env: dict[str, str] | None = None
    timeout: Seconds | None = None


class SignalIn(Body):
    signal: int | str = 9


class ResizeIn(Body):
    size: Size
