"""Saving a sandbox and starting one from saved state. Snapshots, forks and pauses all use this."""

import asyncio
import dataclasses
import os
import platform
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path

from fumehood._util import platforms, progress
from fumehood.backends.base import IMAGE, RUNTIME, Spec
from fumehood.backends.context import Context
from fumehood.config import SandboxOptions
from fumehood.images import names, runtime
from fumehood.images.image import StoredImage
from fumehood.model import text
from fumehood.model.errors import BootFailed, FumehoodError, InvalidInput, NotFound, SandboxGone, Unsupported
from fumehood.model.policy import is_routed
from fumehood.model.values import Snapshot, snapshot_name
from fumehood.network.interface import NetworkInterface
from fumehood.sandbox.fs import archives
from fumehood.sandbox.lifecycle import launch, services
from fumehood.sandbox.lifecycle.attach import LocalGuest, attach
from fumehood.sandbox.lifecycle.plan import LIVE, Plan, SavedState
from fumehood.storage.store import Entry, Record, Store

KIND, PAUSED = "snapshots", "paused"
SHAPE = ("cpus", "memory_mib", "disk_mib")
# The keys under which a record says whether the machine has a network interface, and what it has mounted.
HAS_NIC, MOUNTS = "card", "fittings"

# What the workload has changed in its image, as a bundle, which any Linux backend can open.
_LAYER = "layer"
_VM_MEMORY = ("memory", "state")
_COLD_HINT = "Its files still open, without its processes, with cold=True."
_COLD_RESUME_HINT = "resume(cold=True) or `fumehood resume --cold` starts it from its files, without its processes."
_NO_FILES_HINT = "Resume it with its memory, on a host like the one that saved it."


async def save(
    guest: LocalGuest,
    plan: Plan,
    into: Path,
    *,
    resume: bool,
    stored: bool,
    tries_files: bool = False,
    with_memory: bool = True,
) -> Record:
    """Save the guest. State that is to be `stored` can also be opened where its memory cannot be restored.

    With `tries_files`, so can any other, unless saving the files fails. Without `with_memory`, only files are kept.
    """
    has_memory, fingerprint = with_memory and "pause" in plan.features, None
    if stored or not has_memory:
        await _save_files(guest, plan, into)
    elif tries_files:
        await _try_to_save_files(guest, plan, into)
    for name in (RUNTIME, IMAGE):
        os.link(guest.machine.resources.root / name, into / name)
    if has_memory:
        fingerprint = await _keep_program(guest, plan, into)
    if stops_machine(plan, with_memory=with_memory):
        await guest.connection.disconnect()
        try:
            await guest.machine.save(into, resume=resume)
        except BaseException:
            resume = True
            raise
        finally:
            if resume:
                await guest.connect(plan.context.host.boot_timeout)
    for name in () if has_memory else _VM_MEMORY:
        (into / name).unlink(missing_ok=True)
    for path in into.iterdir():
        if path.is_file():
            path.chmod(0o444)  # A VMM with a uid of its own must be able to read it.
    return record_of(guest) | {"fingerprint": fingerprint}


def stops_machine(plan: Plan, *, with_memory: bool) -> bool:
    """Return whether saving goes through the backend. That is the only way to get a consistent copy of a VM's disk."""
    return "pause" in plan.features and (with_memory or "kernel" in plan.features)


async def _save_files(guest: LocalGuest, plan: Plan, into: Path) -> None:
    """Save what a cold start needs. A VM's disk is saved with its memory, and only has to be up to date."""
    if "kernel" in plan.features:
        await guest.files(plan.options.user).sync()
    else:
        await archives.save(guest.agent.files(), None, into / _LAYER, guest.spec.disk_mib)


async def _try_to_save_files(guest: LocalGuest, plan: Plan, into: Path) -> None:
    """A workload must not be able to prevent a pause, as it could with a huge sparse file or a frozen disk."""
    try:
        async with asyncio.timeout(plan.context.host.boot_timeout):
            await _save_files(guest, plan, into)
    except SandboxGone:
        raise
    except (FumehoodError, TimeoutError) as error:
        (into / _LAYER).unlink(missing_ok=True)
        cause = error.cause if isinstance(error, FumehoodError) else "that took longer than boot_timeout"
        progress.log.warning("The files of %s were not saved for a cold start: %s", guest.hostname, cause)


async def _keep_program(guest: LocalGuest, plan: Plan, into: Path) -> str:
    """Keep the program that runs the machine for as long as `into` exists, and return the fingerprint to record."""
    fingerprint = guest.machine.fingerprint or plan.backend.fingerprint()
    if not await plan.backend.keep(fingerprint, into):
        # It was replaced while the machine ran. Its successor may well read its state, and nothing else could.
        await plan.backend.keep(fingerprint := plan.backend.fingerprint(), into)
    return fingerprint


def record_of(guest: LocalGuest) -> Record:
    spec = guest.spec
    return {
        "backend": guest.backend.name,
        "isolation": guest.backend.isolation,
        "architecture": platform.machine(),
        "marker": guest.connection.marker.hex(),
        HAS_NIC: bool(spec.nic),
        MOUNTS: guest.mounts,
        "runtime": spec.runtime.disk_id,
        "image": {name: value for name, value in dataclasses.asdict(spec.image).items() if name != "disk"},
        **{name: getattr(spec, name) for name in SHAPE},
    }


def restores_memory(saved: SavedState, options: SandboxOptions) -> bool:
    return saved.record["fingerprint"] is not None and not options.cold


def has_nic(saved: SavedState | None, options: SandboxOptions) -> bool:
    """Return whether the restored machine needs a network interface, even if that is to lead nowhere."""
    return bool(saved and restores_memory(saved, options) and saved.record.get(HAS_NIC))


def plan_for(
    context: Context, options: SandboxOptions, snapshot: Snapshot | str | None, needs: frozenset[str] = frozenset()
) -> Plan:
    """Plan a long-lived sandbox, from a stored snapshot or else from its image."""
    if snapshot is None:
        return Plan.choose(context, options, LIVE | needs | ({"pause"} if options.on_expiry == "pause" else set()))
    return plan_restore(context, options, saved_state(find(context.store, snapshot)))


def plan_restore(context: Context, options: SandboxOptions, saved: SavedState) -> Plan:
    """Saved state decides the machine's shape and image. If its memory is restored, it decides the backend too."""
    _check_architecture(record := saved.record)
    fixed = {name: record[name] for name in SHAPE} | {"image": record["image"]["name"]}
    for name in options.from_call & fixed.keys():
        given = getattr(options, name)
        if given != fixed[name] and not (isinstance(given, str) and names.canonical(given) == fixed[name]):
            raise InvalidInput(f"the snapshot has {name}={fixed[name]!r}, which cannot change", "Leave that out.")
    if restores_memory(saved, options):
        if options.backend not in ("auto", record["backend"]) or record["isolation"] not in options.isolation:
            raise Unsupported(f"the snapshot's memory is for {record['backend']} ({record['isolation']})", _COLD_HINT)
        if is_routed(options.network) and not has_nic(saved, options):
            raise Unsupported("the snapshot's machine has no network interface, which routed mode needs", _COLD_HINT)
        fixed |= {"backend": record["backend"], "isolation": (record["isolation"],)}
    needs = LIVE if (saved.path / _LAYER).exists() else LIVE | {"kernel"}
    return Plan.choose(context, options.replace(**fixed), needs, origin=saved)


def _check_architecture(record: Record) -> None:
    platforms.require(platforms.of_record(record), "the snapshot", "Open it on a host like the one that saved it.")


async def spec_for(plan: Plan, disks: Path, record: Record, *, has_memory: bool) -> Spec:
    """Describe the machine of a record. Restored memory needs the very runtime that it was saved with."""
    current = await runtime.ensure(plan.context.store, plan.context.host)
    used = dataclasses.replace(current, disk=disks / RUNTIME, disk_id=record["runtime"]) if has_memory else current
    shape = record["cpus"], record["memory_mib"], record["disk_mib"], plan.options.max_processes
    return Spec(used, StoredImage(disk=disks / IMAGE, **record["image"]), *shape)


@asynccontextmanager
async def restore(
    saved: SavedState,
    plan: Plan,
    add_mounts: Callable[[Spec, Record | None], Spec],
    nic: NetworkInterface | None,
    hostname: str,
    resuming: LocalGuest | None = None,
) -> AsyncIterator[LocalGuest]:
    backend, record, layer = plan.backend, saved.record, saved.path / _LAYER
    _check_architecture(record)
    is_paused, has_files = saved.path.parent.name == PAUSED, layer.exists() or (saved.path / "scratch").exists()
    hint = (_COLD_RESUME_HINT if is_paused else _COLD_HINT) if has_files else _NO_FILES_HINT
    has_memory = restores_memory(saved, plan.options)
    spec = dataclasses.replace(await spec_for(plan, saved.path, record, has_memory=has_memory), nic=nic)
    spec = add_mounts(spec, record[MOUNTS] if has_memory else None)
    starting: AbstractAsyncContextManager[LocalGuest]
    if has_memory:
        if not backend.can_restore(record["fingerprint"]):
            cause = f"its memory was saved on another processor, host kernel or version of {backend.name}"
            raise Unsupported(f"the {'sandbox' if is_paused else 'snapshot'} cannot be restored: {cause}", hint)
        spec, marker = dataclasses.replace(spec, fingerprint=record["fingerprint"]), bytes.fromhex(record["marker"])
        starting = attach(
            backend.restore(spec, saved.path), plan, spec, hostname, previous_marker=marker, resuming=resuming
        )
    elif layer.exists():
        starting = launch.launch(plan.replace(preparation=None), spec, hostname, with_service=False)
    elif not has_files:
        raise Unsupported("the sandbox's files were saved only as part of its memory", _NO_FILES_HINT)
    else:
        starting = attach(backend.boot(dataclasses.replace(spec, scratch=saved.path / "scratch")), plan, spec, hostname)
    try:
        async with starting as guest:
            if not has_memory:
                if layer.exists():
                    await archives.load(guest.agent.files(), layer)
                await services.start(guest)
            yield guest
    except BootFailed as error:
        may_open_cold = has_memory and has_files and (is_paused or not resuming)
        raise BootFailed(error.cause, hint if may_open_cold else error.hint) from None


def find(store: Store, snapshot: object) -> Entry:
    name = snapshot_name(snapshot)
    with store.explaining_errors():
        if entry := store.find(KIND, name):
            return entry
        if (path := store.path_of(KIND, name)).exists():
            raise NotFound(f"the snapshot {name!r} has lost a file", f"Put back {path}.")
        known = [entry.path.name for entry in store.entries(KIND)]
    raise NotFound(f"there is no snapshot named {name!r}", text.suggest(name, known) if known else "There is none.")


def saved_state(entry: Entry) -> SavedState:
    return SavedState(entry.path, entry.record)


def describe(entry: Entry) -> Snapshot:
    own = (entry.path / name for name in entry.record["sizes"] if name not in (RUNTIME, IMAGE))
    return Snapshot(
        name=entry.path.name,
        backend=entry.record["backend"],
        image=entry.record["image"]["name"],
        has_memory=entry.record["fingerprint"] is not None,
        created=entry.record["created"],
        size_bytes=sum(path.stat().st_blocks * 512 for path in own),
    )
