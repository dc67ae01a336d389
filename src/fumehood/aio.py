"""The library for asyncio. Cancelling a call destroys its sandbox before the cancellation is raised."""

import importlib
from typing import TYPE_CHECKING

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
    from fumehood.client.remote import Remote, connect
    from fumehood.sandbox.files import Files
    from fumehood.sandbox.interpreter.interpreter import Interpreter
    from fumehood.sandbox.local_provider import exec, judge, run
    from fumehood.sandbox.pool import Pool
    from fumehood.sandbox.private_network import PrivateNetwork
    from fumehood.sandbox.process import Process
    from fumehood.sandbox.sandbox import Sandbox
    from fumehood.sandbox.tunnel import Tunnel
    from fumehood.sandbox.watch import Watch
    from fumehood.sandbox.workspace.workspace import Workspace
else:
    # A name is looked for in each of these in turn, so that the slow ones are imported only when they are needed.
    _MODULES = ("sandbox.local_provider", "sandbox.sandbox", "sandbox.pool", "sandbox.watch", "catalog.saved_data")
    _MODULES += ("catalog.images", "client.remote", "client.labs", "capabilities.registry", "sandbox.private_network")

    def __getattr__(name: str) -> object:
        for module in _MODULES if name in __all__ else ():
            if value := getattr(importlib.import_module(f"fumehood.{module}"), name, None):
                globals()[name] = value
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "Files",
    "Interpreter",
    "Lab",
    "Labs",
    "Pool",
    "PrivateNetwork",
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
    "judge",
    "list_images",
    "list_snapshots",
    "list_volumes",
    "pull_image",
    "remove_image",
    "remove_snapshot",
    "remove_volume",
    "run",
]
