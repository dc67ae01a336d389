"""Templates: a booted machine, with its Python already started, saved once and cloned for every sandbox."""

import asyncio
import dataclasses
import functools
import hashlib
from contextlib import suppress
from pathlib import Path

from fumehood import backends, languages, progress
from fumehood.backends.base import Backend, Spec
from fumehood.config import Settings, is_a_tenants
from fumehood.errors import BootFailed, InvalidInput, NotFound
from fumehood.images import initramfs
from fumehood.options import Options
from fumehood.sandbox import jobs, program, services
from fumehood.sandbox.attach import Guest, attach
from fumehood.store import Entry, Record, Store

# Clones share an address layout and Python's hash secret, so no template is used for ever.
MAX_AGE = 7 * 24 * 3600
# Each shape has its own, and no quota is charged for them.
_MOST_FOR_A_TENANT = 8
# Time for the guest's kernel to finish its deferred work, which every clone would otherwise repeat.
_SETTLE = 0.3
# The name that the waiting Python was given for its script.
SCRIPT = "main.py"


async def ensure(store: Store, backend: Backend, spec: Spec, settings: Settings) -> Entry:
    depends_on = (
        *(_code_digest(), backend.name, backend.fingerprint()),
        *(spec.runtime.id, spec.image.id, spec.cpus, spec.memory_mib, spec.disk_mib, bool(spec.card)),
    )
    key = hashlib.sha256(repr(depends_on).encode()).hexdigest()[:24]

    async def build(directory: Path) -> Record:
        for newer, other in enumerate(sorted(store.entries("templates"), key=lambda each: each.age), 1):
            if other.age > MAX_AGE or (newer >= _MOST_FOR_A_TENANT and is_a_tenants(settings)):
                store.discard(other)
        with progress.step(f"Booting a template on {backend.name}"):
            # Every later call shares this template, so this call's own limit must not shape it.
            neutral = dataclasses.replace(settings, max_processes=Options.max_processes)
            booting = backend.boot(
                dataclasses.replace(spec, max_processes=Options.max_processes, mounts=None), template=True
            )
            async with attach(booting, backend, spec, neutral) as guest:
                await services.start(guest)
                try:
                    async with asyncio.timeout(settings.boot_timeout):
                        await warm(guest)
                        await asyncio.sleep(_SETTLE)
                        await guest.machine.save(directory, go_on=False)
                except TimeoutError:
                    raise BootFailed("the template was not ready in time", "Raise boot_timeout.") from None
        shape = {"cpus": spec.cpus, "memory_mib": spec.memory_mib, "disk_mib": spec.disk_mib}
        return {"backend": backend.name, "disks": [spec.runtime.disk_id, spec.image.disk_id], **shape}

    entry = await store.ensure("templates", key, build)
    if entry.age > MAX_AGE:
        store.discard(entry)
        entry = await store.ensure("templates", key, build)
    return entry


async def warm(guest: Guest) -> None:
    """A rehearsal brings what a run needs into the page cache and an emulator's, and leaves a Python waiting."""
    defaults, image = Options(), guest.image
    context = jobs.identity(image, defaults)
    context["env"] = jobs.environment(guest, defaults)

    async def perform(what: program.Program, **fields: object) -> int:
        return (await jobs.perform(guest.connection, jobs.command(what) | context | fields, timeout=None)).status

    language = next((each for each in languages.BUILT_IN if each.image == image.name), languages.PYTHON)
    rehearsal = program.from_source("print(1)" if language is languages.PYTHON else "", language, [])
    if rehearsal.argv[0] in image.mains:
        return
    # Only root may rewrite its own arguments, and the hook cannot put back a variable that was empty.
    may_wait = language is languages.PYTHON and context["user"] in ("0", "0:0", "root:root")
    may_wait &= all(image.env.get(name) != "" for name in ("PYTHONPATH", "PYTHONUNBUFFERED"))
    with suppress(InvalidInput, NotFound):  # The image has no such interpreter, or no such user.
        if may_wait:
            await perform(rehearsal, op="standby", script=None)
        await perform(rehearsal, standby=True)
        if await perform(program.from_command(["sh", "-c", 'rm "$0"', *rehearsal.argv])):
            await perform(rehearsal, op="remove", user="0", path=rehearsal.argv[0], recursive=False)
        if may_wait:
            await perform(rehearsal, op="standby", script=None)


@functools.cache
def _code_digest() -> str:
    """Of the agent, and of the code that describes its machine."""
    sources = sorted(Path(backends.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + initramfs.agent_digest().encode()).hexdigest()
