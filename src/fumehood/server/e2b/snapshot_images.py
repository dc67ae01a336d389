"""Makes an image of a snapshot's files, so that a template can be built on it."""

import dataclasses
import os
from pathlib import Path

from fumehood._util import progress
from fumehood._util.progress import Gauge
from fumehood.backends.base import IMAGE
from fumehood.backends.context import Context
from fumehood.images import image, importing
from fumehood.images.files import disks, layers
from fumehood.images.files.tree import Content, Tree
from fumehood.images.image import StoredImage
from fumehood.model import text
from fumehood.model.errors import LimitExceeded
from fumehood.sandbox.fs import archives
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.tenancy.tenants import Tenant

_BASE, _LAYER = "base", "changes.tar"


@dataclasses.dataclass(frozen=True)
class Exported:
    """A snapshot's image, and a directory with its changes to that."""

    context: Context
    base: StoredImage
    directory: Path

    async def pack(self) -> StoredImage:
        def read(gauge: Gauge) -> Tree:
            tree, spool = Tree(self.context.host.max_image_bytes), self.directory / "base-spool"
            disks.add(tree, self.base.disk, spool, gauge)
            layers.add(tree, Content.of(self.directory / _LAYER).chunks(), spool, "the snapshot's files")
            return tree

        with self.context.store.explaining_errors():
            tree = await progress.working("Reading the snapshot's files", read)
            record = await importing.pack(tree, self.base.configuration, "the snapshot", self.directory)
        return image.from_record("the snapshot", self.directory / image.DISK, record)


async def export(sandboxes: SandboxManager, tenant: Tenant, context: Context, name: str, directory: Path) -> Exported:
    """Start the snapshot cold to read its files, since the host never looks inside a guest's disk."""
    sandbox, most = await sandboxes.start_hidden(tenant, {}, files_of=name), context.host.max_image_bytes
    too_large = LimitExceeded(f"its files come to more than {text.format_size(most)}", "Raise max_image_bytes.")
    try:
        async with sandbox.use() as guest:
            with context.store.explaining_errors(), archives.writing(directory / _LAYER, most, too_large) as sink:
                os.link(guest.machine.resources.root / IMAGE, directory / _BASE)
                await guest.agent.files().export_upper([], sink, most, kill=True)
        return Exported(context, dataclasses.replace(sandbox.controller.image, disk=directory / _BASE), directory)
    finally:
        await sandboxes.delete(sandbox, force=True)
