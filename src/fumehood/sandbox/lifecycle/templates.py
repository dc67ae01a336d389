"""Templates: a booted machine, with its Python already started, saved once and cloned for every sandbox."""

import asyncio
import dataclasses
import functools
import hashlib
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fumehood import backends
from fumehood._util import progress
from fumehood.agent_client import jobs
from fumehood.backends.base import MachineBackend, Spec
from fumehood.config import Settings, is_a_tenants
from fumehood.config.options import Options
from fumehood.images import initramfs
from fumehood.model import languages
from fumehood.model.errors import BootFailed, FumehoodError, InvalidInput, NotFound
from fumehood.sandbox.exec import program
from fumehood.sandbox.lifecycle import services
from fumehood.sandbox.lifecycle.attach import Guest, attach
from fumehood.storage.store import Entry, Record, Store

# Clones share an address layout and Python's hash secret, so no template is used for ever.
MAX_AGE = 7 * 24 * 3600
# Each shape has its own, and no quota is charged for them.
_MOST_FOR_A_TENANT, _MOST_PREPARED = 8, 32
# Time for the guest's kernel to finish its deferred work, which every clone would otherwise repeat.
_SETTLE = 0.3
# The name that the waiting Python was given for its script.
SCRIPT = "main.py"


class Preparation(NamedTuple):
    """What a template is to have done already, in place of the rehearsal. `is_due` says whether to make one now."""

    name: str
    key: object
    is_due: Callable[[], bool]
    perform: Callable[[Guest], Awaitable[Record]]


async def best(
    store: Store, backend: MachineBackend, spec: Spec, settings: Settings, wish: Preparation | None
) -> Entry:
    """A prepared one if it can be had, and otherwise the image's own."""
    if wish:
        found = store.find("templates", _key(backend, spec, wish))
        if found and found.age <= MAX_AGE:
            return found
        try:
            if wish.is_due():
                return await ensure(store, backend, spec, settings, wish)
        except FumehoodError as error:
            progress.log.info("There is no template of %s: %s", wish.name, error.cause)
    return await ensure(store, backend, spec, settings)


def _key(backend: MachineBackend, spec: Spec, wish: Preparation | None) -> str:
    return key_for(backend, spec, bool(spec.nic), *([wish.key, spec.max_processes] if wish else []))


def key_for(backend: MachineBackend, spec: Spec, *more: object) -> str:
    depends_on = (
        *(_code_digest(), backend.name, backend.fingerprint()),
        *(spec.runtime.id, spec.image.id, spec.cpus, spec.memory_mib, spec.disk_mib, *more),
    )
    return hashlib.sha256(repr(depends_on).encode()).hexdigest()[:24]


async def ensure(
    store: Store, backend: MachineBackend, spec: Spec, settings: Settings, wish: Preparation | None = None
) -> Entry:
    async def build(directory: Path) -> Record:
        make_room(store, settings, is_prepared=bool(wish))
        record: Record = {"cpus": spec.cpus, "memory_mib": spec.memory_mib, "disk_mib": spec.disk_mib}
        with progress.step(f"Booting a template {f'of {wish.name} ' if wish else ''}on {backend.name}"):
            # Every later call shares an image's template, so this call's own limit must not shape it.
            most = spec.max_processes if wish else Options.max_processes
            booting = backend.boot(dataclasses.replace(spec, max_processes=most, mounts=None), template=True)
            neutral = dataclasses.replace(settings, max_processes=most, network=None if wish else settings.network)
            async with attach(booting, backend, spec, neutral) as guest:
                await services.start(guest)
                try:
                    async with asyncio.timeout(settings.boot_timeout):
                        if wish:
                            record |= {"prepared": await wish.perform(guest), "name": wish.name}
                        else:
                            await warm(guest)
                        await asyncio.sleep(_SETTLE)
                        await guest.machine.save(directory, go_on=False)
                except TimeoutError:
                    raise BootFailed("the template was not ready in time", "Raise boot_timeout.") from None
        return {"backend": backend.name, "disks": [spec.runtime.disk_id, spec.image.disk_id], **record}

    entry = await store.ensure("templates", key := _key(backend, spec, wish), build)
    if entry.age > MAX_AGE:
        store.discard(entry)
        entry = await store.ensure("templates", key, build)
    return entry


def make_room(store: Store, settings: Settings, *, is_prepared: bool) -> None:
    """The two kinds are counted apart, so that neither drives the other out."""
    most = _MOST_FOR_A_TENANT if is_a_tenants(settings) else _MOST_PREPARED if is_prepared else math.inf
    kept = 1
    for other in sorted(store.entries("templates"), key=lambda each: each.age):
        kept += (is_alike := ("prepared" in other.record) == is_prepared)
        if other.age > MAX_AGE or (is_alike and kept > most):
            store.discard(other)


def forget(store: Store, name: str) -> None:
    """Those that were prepared under that name."""
    for entry in store.entries("templates"):
        if entry.record.get("name") == name:
            store.discard(entry)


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
