"""Templates. A template is a booted machine with its Python already started, saved once and cloned for each sandbox."""

import asyncio
import dataclasses
import functools
import hashlib
import math
from contextlib import suppress
from pathlib import Path

from fumehood import backends
from fumehood._util import progress, tasks
from fumehood.agent_client.messages import Standby
from fumehood.backends.base import MachineBackend, Spec
from fumehood.config import SandboxOptions
from fumehood.images import initramfs
from fumehood.model import languages
from fumehood.model.errors import BootFailed, FumehoodError, InvalidInput, NotFound
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle import services
from fumehood.sandbox.lifecycle.attach import attach
from fumehood.sandbox.lifecycle.plan import Plan, Preparation
from fumehood.storage.store import Entry, Record, Store

# Clones share an address layout and Python's hash secret, so no template is used for ever.
MAX_AGE = 7 * 24 * 3600
# Each shape of machine has its own template.
_MAX_PER_TENANT, _MAX_PREPARED = 8, 32
# Time for the guest's kernel to finish its deferred work, which every clone would otherwise repeat.
_SETTLE_TIME = 0.3


async def best(plan: Plan, spec: Spec) -> Entry:
    """Return the template of the plan's preparation if that can be had, and otherwise the image's own."""
    if preparation := plan.preparation:
        found = plan.context.store.find("templates", _key(plan.backend, spec, preparation))
        if found and found.age <= MAX_AGE:
            return found
        try:
            if preparation.is_due():
                return await ensure(plan, spec, preparation)
        except FumehoodError as error:
            progress.log.info("There is no template of %s: %s", preparation.name, error.cause)
    return await ensure(plan, spec)


def _key(backend: MachineBackend, spec: Spec, preparation: Preparation | None) -> str:
    if preparation:
        return key_for(backend, spec, bool(spec.nic), preparation.key, spec.max_processes)
    return key_for(backend, spec, bool(spec.nic), *{_process_limit(spec)} - {SandboxOptions.max_processes})


def _process_limit(spec: Spec) -> int:
    """Return the limit to boot with. A clone can lower that of a template's processes, but on gVisor not raise it."""
    return max(spec.max_processes, SandboxOptions.max_processes)


def key_for(backend: MachineBackend, spec: Spec, *more: object) -> str:
    depends_on = (
        *(_code_digest(), backend.name, backend.fingerprint()),
        *(spec.runtime.id, spec.image.id, spec.cpus, spec.memory_mib, spec.disk_mib, *more),
    )
    return hashlib.sha256(repr(depends_on).encode()).hexdigest()[:24]


async def ensure(plan: Plan, spec: Spec, preparation: Preparation | None = None) -> Entry:
    store, backend = plan.context.store, plan.backend

    async def build(directory: Path) -> Record:
        await tasks.in_thread(lambda: make_room(store, is_prepared=bool(preparation)))
        record: Record = {"cpus": spec.cpus, "memory_mib": spec.memory_mib, "disk_mib": spec.disk_mib}
        with progress.step(f"Booting a template {f'of {preparation.name} ' if preparation else ''}on {backend.name}"):
            # Every later call shares an image's template, so this call's own limit must not shape it.
            most = spec.max_processes if preparation else _process_limit(spec)
            booting = backend.boot(dataclasses.replace(spec, max_processes=most, mounts=None), template=True)
            neutral = plan.options.replace(max_processes=most, network=None if preparation else plan.options.network)
            async with attach(booting, plan.replace(options=neutral), spec) as guest:
                await services.start(guest)
                try:
                    async with asyncio.timeout(plan.context.host.boot_timeout):
                        if preparation:
                            record |= {"prepared": await preparation.perform(guest), "name": preparation.name}
                        else:
                            await warm_up(guest)
                        await asyncio.sleep(_SETTLE_TIME)
                        await guest.machine.save(directory, resume=False)
                except TimeoutError:
                    raise BootFailed("the template was not ready in time", "Raise boot_timeout.") from None
        return {"backend": backend.name, "disks": [spec.runtime.disk_id, spec.image.disk_id], **record}

    entry = await store.ensure("templates", key := _key(backend, spec, preparation), build)
    if entry.age > MAX_AGE:
        await tasks.in_thread(store.discard, entry)
        entry = await store.ensure("templates", key, build)
    return entry


def make_room(store: Store, *, is_prepared: bool) -> None:
    """Remove old templates. Prepared ones are counted apart from the others, so that neither kind evicts the other."""
    most = _MAX_PER_TENANT if store.is_untrusted else _MAX_PREPARED if is_prepared else math.inf
    kept = 1
    for other in sorted(store.entries("templates"), key=lambda each: each.age):
        kept += (is_alike := ("prepared" in other.record) == is_prepared)
        if other.age > MAX_AGE or (is_alike and kept > most):
            store.discard(other)


def forget(store: Store, name: str) -> None:
    """Remove the templates that were prepared under that name."""
    for entry in store.entries("templates"):
        if entry.record.get("name") == name:
            store.discard(entry)


async def warm_up(guest: Guest) -> None:
    """Run a trivial program, which fills the guest's and an emulator's caches, and leave a Python waiting."""
    image, env, user = guest.image, guest.environment(), guest.user()
    language = next((each for each in languages.INTERPRETED if each.image == image.name), languages.PYTHON)
    trivial = program.from_source("print(1)" if language is languages.PYTHON else "", language, [])
    if trivial.argv[0] in image.mains:
        return
    command = runner.command_for(trivial, env, user, image.workdir)
    command.standby = True
    standby = Standby(argv=command.argv, env=env, user=user, cwd=image.workdir, interpreters=command.interpreters)
    removal = program.from_command(["sh", "-c", 'rm "$0"', *trivial.argv])  # This warms up the shell too.
    # Only root may rewrite its own arguments, and the hook cannot put back a variable that was empty.
    may_wait = language is languages.PYTHON and user in ("0", "0:0", "root:root")
    may_wait &= all(image.env.get(name) != "" for name in ("PYTHONPATH", "PYTHONUNBUFFERED"))
    try:
        if "templates" in guest.backend.features:  # Otherwise the kernel is the host's, whose caches are warm.
            if may_wait:
                await guest.agent.run(standby)
            await guest.agent.run(command)
            if (await guest.agent.run(runner.command_for(removal, env, user, image.workdir))).status:
                await guest.files("0").remove(trivial.argv[0])
        if may_wait:
            await guest.agent.run(standby)
    except (InvalidInput, NotFound):  # The image has no such interpreter, or no such user.
        with suppress(InvalidInput, NotFound):  # The script is written before the interpreter is looked for.
            await guest.files("0").remove(trivial.argv[0])


@functools.cache
def _code_digest() -> str:
    """Hash the agent, and the code that describes its machine."""
    sources = sorted(Path(backends.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + initramfs.agent_digest().encode()).hexdigest()
