"""The library for asyncio. Cancelling a call destroys its sandbox before the cancellation is raised."""

import importlib
import os
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from fumehood import config
from fumehood._util import platforms
from fumehood.config.options import RunArguments, SandboxArguments
from fumehood.model.checks import check_names
from fumehood.model.languages import Language
from fumehood.model.result import Result
from fumehood.model.values import Command, Source

__all__ = [
    "Files",
    "Interpreter",
    "Lab",
    "Labs",
    "Pool",
    "Process",
    "Registry",
    "Remote",
    "Sandbox",
    "Tunnel",
    "Watch",
    "Workspace",
    "build_image",
    "connect",
    "exec",
    "export_image",
    "gc",
    "import_image",
    "inspect_image",
    "list_images",
    "list_snapshots",
    "list_volumes",
    "pull_image",
    "remove_image",
    "remove_snapshot",
    "remove_volume",
    "run",
]

# `fumehood.testing` answers calls from here. It is no backend, so no setting can choose it.
_stand_ins: list[Callable[..., Awaitable[Result]]] = []


async def run(
    code: Source, *, language: str | Language | None = None, args: Sequence[str] = (), **options: Unpack[RunArguments]
) -> Result:
    """`fumehood.run`, to be awaited. `on_output` may be a coroutine function."""
    settings = _settings(options)
    if _stand_ins:
        return await _stand_ins[-1]("run", code, {"language": language, "args": args, **options}, settings)
    platforms.check()
    from fumehood.sandbox import oneshot
    from fumehood.sandbox.exec import program
    from fumehood.sandbox.exec.request import ExecRequest

    return await oneshot.run(
        ExecRequest(program.from_source(code, language, args, settings.languages), settings, options)
    )


async def exec(command: Command, *, entrypoint: bool = False, **options: Unpack[RunArguments]) -> Result:
    """`fumehood.exec`, to be awaited. `on_output` may be a coroutine function."""
    settings = _settings(options)
    if _stand_ins:
        return await _stand_ins[-1](
            "exec", command, {**options, "entrypoint": True} if entrypoint else options, settings
        )
    platforms.check()
    from fumehood.sandbox import oneshot
    from fumehood.sandbox.exec import program
    from fumehood.sandbox.exec.request import ExecRequest

    return await oneshot.run(ExecRequest(program.from_command(command, entrypoint=entrypoint), settings, options))


def connect(url: str | None = None, *, api_key: str | None = None) -> "Remote":
    """A server, by default that of `FUMEHOOD_URL` and `FUMEHOOD_API_KEY`. Nothing is sent until the first call.

    A `ray://` URL is a Ray cluster, which is asked at once what its nodes have.
    """
    from fumehood.client.remote import Remote
    from fumehood.client.transport import Transport

    url = os.environ.get("FUMEHOOD_URL") if url is None else url
    if isinstance(url, str) and url.strip().startswith("ray://"):
        from fumehood.ray_cluster.remote import Cluster

        return Cluster(url.strip())
    return Remote(Transport(url, os.environ.get("FUMEHOOD_API_KEY") if api_key is None else api_key))


def _settings(given: Mapping[str, Any]) -> config.Settings:
    check_names(given, RunArguments)
    return config.load({name: given[name] for name in given.keys() & SandboxArguments.__optional_keys__})


if TYPE_CHECKING:
    from fumehood.capabilities.registry import Registry
    from fumehood.catalog.images import (
        build_image,
        export_image,
        gc,
        import_image,
        inspect_image,
        list_images,
        pull_image,
        remove_image,
    )
    from fumehood.catalog.saved_data import list_snapshots, list_volumes, remove_snapshot, remove_volume
    from fumehood.client.labs import Lab, Labs
    from fumehood.client.remote import Remote
    from fumehood.sandbox.files import Files
    from fumehood.sandbox.interpreter.interpreter import Interpreter
    from fumehood.sandbox.pool import Pool
    from fumehood.sandbox.process import Process
    from fumehood.sandbox.sandbox import Sandbox
    from fumehood.sandbox.tunnel import Tunnel
    from fumehood.sandbox.watch import Watch
    from fumehood.sandbox.workspace.workspace import Workspace
else:

    def __getattr__(name: str) -> object:
        """These are slow to import."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name in ("Remote", "Lab", "Labs"):
            return getattr(importlib.import_module(f"fumehood.client.{'labs' if 'Lab' in name else 'remote'}"), name)
        if name == "Registry":
            return importlib.import_module("fumehood.capabilities.registry").Registry
        if not name.istitle():
            module = "catalog.images" if "image" in name or name == "gc" else "catalog.saved_data"
        else:
            module = "sandbox" + f".{name.lower()}" * (2 if name in ("Workspace", "Interpreter") else 1)
        return getattr(importlib.import_module(f"fumehood.{module}"), name)
