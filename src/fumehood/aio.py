"""The library for asyncio. Cancelling a call destroys its sandbox before the cancellation is raised."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from fumehood import config, platforms, text
from fumehood.errors import InvalidInput
from fumehood.options import Command, RunArguments, SandboxArguments, Source
from fumehood.result import Result

__all__ = ["exec", "run"]


async def run(
    code: Source, *, language: str | None = None, args: Sequence[str] = (), **options: Unpack[RunArguments]
) -> Result:
    """`fumehood.run`, to be awaited. `on_output` may be a coroutine function."""
    settings = _settings(options)
    from fumehood.sandbox import oneshot, program

    return await oneshot.Run(program.from_source(code, language, args), settings, options).result()


async def exec(command: Command, **options: Unpack[RunArguments]) -> Result:
    """`fumehood.exec`, to be awaited. `on_output` may be a coroutine function."""
    settings = _settings(options)
    from fumehood.sandbox import oneshot, program

    return await oneshot.Run(program.from_command(command), settings, options).result()


def _settings(options: Mapping[str, Any]) -> config.Settings:
    platforms.check()  # Before anything that only Linux can import.
    for name in options.keys() - RunArguments.__optional_keys__:
        raise InvalidInput(f"there is no option named {name!r}", text.suggest(name, RunArguments.__optional_keys__))
    return config.load({name: options[name] for name in options.keys() & SandboxArguments.__optional_keys__})
