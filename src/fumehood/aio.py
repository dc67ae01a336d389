"""The library for asyncio. Cancelling a call destroys its sandbox before the cancellation is raised."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, Unpack

from fumehood import config, platforms, text
from fumehood.errors import InvalidInput
from fumehood.languages import Language
from fumehood.options import Command, RunArguments, SandboxArguments, Source
from fumehood.result import Result

__all__ = ["exec", "run"]

# `fumehood.testing` answers calls from here. It is no backend, so no setting can choose it.
_stand_ins: list[Callable[..., Awaitable[Result]]] = []


async def run(
    code: Source, *, language: str | Language | None = None, args: Sequence[str] = (), **options: Unpack[RunArguments]
) -> Result:
    """`fumehood.run`, to be awaited. `on_output` may be a coroutine function."""
    settings = _settings(options)
    if _stand_ins:
        return await _stand_ins[-1]("run", code, {"language": language, "args": args, **options}, settings)
    platforms.check()  # Before anything that only Linux can import.
    from fumehood.sandbox import oneshot, program
    from fumehood.sandbox.order import Order

    return await oneshot.run(Order(program.from_source(code, language, args, settings.languages), settings, options))


async def exec(command: Command, **options: Unpack[RunArguments]) -> Result:
    """`fumehood.exec`, to be awaited. `on_output` may be a coroutine function."""
    settings = _settings(options)
    if _stand_ins:
        return await _stand_ins[-1]("exec", command, options, settings)
    platforms.check()
    from fumehood.sandbox import oneshot, program
    from fumehood.sandbox.order import Order

    return await oneshot.run(Order(program.from_command(command), settings, options))


def _settings(options: Mapping[str, Any]) -> config.Settings:
    for name in options.keys() - RunArguments.__optional_keys__:
        raise InvalidInput(f"there is no option named {name!r}", text.suggest(name, RunArguments.__optional_keys__))
    return config.load({name: options[name] for name in options.keys() & SandboxArguments.__optional_keys__})
