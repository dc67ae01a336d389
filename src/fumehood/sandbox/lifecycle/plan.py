"""What to start, and where."""

import dataclasses
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

from fumehood.backends import selection
from fumehood.backends.base import MachineBackend
from fumehood.backends.context import Choice, Context
from fumehood.config import SandboxOptions
from fumehood.images.image import DEFAULT, StoredImage
from fumehood.images.runtime import Runtime
from fumehood.sandbox.guest import Guest
from fumehood.storage.store import Record

LIVE = frozenset({"commands", "live"})


class SavedState(NamedTuple):
    """A saved sandbox. A snapshot keeps one in the store, and a pause or a fork in a temporary directory."""

    path: Path
    record: Record


class Preparation(NamedTuple):
    """Work that a template is to have done already, in place of warming up. `is_due` says whether to make one now."""

    name: str
    key: object
    is_due: Callable[[], bool]
    perform: Callable[[Guest], Awaitable[Record]]


@dataclasses.dataclass(frozen=True)
class Plan:
    """A sandbox starts from `origin` if there is one, else from `image`, else from the image that the options name."""

    context: Context
    options: SandboxOptions
    choice: Choice
    origin: SavedState | None = None
    image: StoredImage | None = None
    preparation: Preparation | None = None
    runtime: Runtime | None = None  # In place of the store's own. A worker on a cluster uses its caller's.

    @classmethod
    def choose(cls, context: Context, options: SandboxOptions, needs: frozenset[str] = LIVE, **more: Any) -> Self:
        """Plan a sandbox on the strongest backend that has these features."""
        return cls(context, options, selection.choose(context, options, needs), **more)

    def replace(self, **values: Any) -> Self:
        return dataclasses.replace(self, **values)

    @property
    def backend(self) -> MachineBackend:
        assert isinstance(self.choice.backend, MachineBackend)
        return self.choice.backend

    @property
    def shape(self) -> tuple[object, ...]:
        """Plans of equal shape start the same machine, if they have no origin, network, workspace or mounts."""
        options = self.options
        limits = options.cpus, options.memory_mib, options.disk_mib, options.max_processes
        return self.context, self.choice.info, options.image or DEFAULT, limits

    @property
    def features(self) -> frozenset[str]:
        return self.choice.declaration.features
