"""The blocking library, a shell over `fumehood.aio`."""

from collections.abc import Sequence
from typing import Any, Unpack

from fumehood import aio
from fumehood._util.portal import Call
from fumehood.config.options import RunArguments
from fumehood.model.languages import Language
from fumehood.model.result import Result
from fumehood.model.values import Command, Source


def run(
    code: Source, *, language: str | Language | None = None, args: Sequence[str] = (), **options: Unpack[RunArguments]
) -> Result:
    """Run source code in a fresh sandbox, and destroy the sandbox.

    `code` is the source itself, or a `Path` to a script or a native binary on the host. Its language is
    `language`, else the file's extension, else its `#!` line, else Python.

    A program that fails, times out or runs out of memory gives a `Result`. Only fumehood's own failures
    raise, all as a `FumehoodError`. `docs/library.md` lists the options.
    """
    call = relaying(options)
    return call.wait(aio.run(code, language=language, args=args, **options))


def exec(command: Command, *, entrypoint: bool = False, **options: Unpack[RunArguments]) -> Result:
    """Run a command in a fresh sandbox, as `run` does. A list is argv; a string goes to `sh -c`.

    With `entrypoint`, as in `docker run`, the image's `ENTRYPOINT` goes first and its `CMD` stands for an empty list.
    """
    call = relaying(options)
    return call.wait(aio.exec(command, entrypoint=entrypoint, **options))


def relaying(options: Any) -> Call:
    """A call whose `on_output`, if `options` has one, runs in the caller's thread."""
    call = Call()
    if callable(listener := options.get("on_output")):
        options["on_output"] = call.in_this_thread(listener)
    return call
