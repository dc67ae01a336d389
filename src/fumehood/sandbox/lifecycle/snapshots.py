"""A saved sandbox: a directory and a record. Snapshots keep one in the store; a pause and a fork, in a cell."""

import dataclasses
import os
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from fumehood import backends
from fumehood.backends import Choice
from fumehood.backends.base import IMAGE, RUNTIME, MachineBackend, Spec
from fumehood.backends.host.resources import allocate
from fumehood.config import Settings
from fumehood.images import names, runtime
from fumehood.images.image import StoredImage
from fumehood.images.mounts import MountDisk
from fumehood.model import text
from fumehood.model.errors import BootFailed, InvalidInput, NotFound, Unsupported
from fumehood.model.policy import is_routed
from fumehood.model.values import Snapshot, checked_name
from fumehood.network.interface import NetworkInterface
from fumehood.sandbox.fs import archives
from fumehood.sandbox.fs.trees import Mover
from fumehood.sandbox.lifecycle import launch, services
from fumehood.sandbox.lifecycle.attach import Guest, attach, greet
from fumehood.storage.store import Entry, Record, Store

KIND = "snapshots"

# What the workload has changed in its image, as a bundle, which any Linux backend can open.
_LAYER = "layer"
SHAPE = ("cpus", "memory_mib", "disk_mib")
_COLD_HINT = "Its files still open, without its processes, with cold=True."


class Saved(NamedTuple):
    path: Path
    record: Record


@asynccontextmanager
async def temporary_directory(settings: Settings) -> AsyncIterator[Path]:
    """One that goes when its process does."""
    async with allocate(Store.of(settings), own_uid=False, keep_logs=False) as resources:
        yield resources.path


async def save(guest: Guest, choice: Choice, settings: Settings, into: Path, *, go_on: bool, stored: bool) -> Record:
    """What is `stored` can also be opened where its memory cannot be restored."""
    backend, features, spec = choice.backend, choice.declaration.features, guest.spec
    assert isinstance(backend, MachineBackend)
    has_memory, has_disk, mover = "pause" in features, "kernel" in features, Mover(guest, settings)
    if has_disk and stored:
        await mover.ask({"op": "sync"})
    elif stored or not has_memory:
        await archives.receive(mover, {"op": "layer", "user": "0", "cwd": "/"}, into / _LAYER, spec)
    for name in (RUNTIME, IMAGE):
        os.link(guest.machine.resources.root / name, into / name)
    if has_memory:
        await guest.connection.unplug()
        try:
            await guest.machine.save(into, go_on=go_on)
        except BaseException:
            go_on = True
            raise
        finally:
            if go_on:
                await greet(guest.machine, guest.connection, settings)
    for path in into.iterdir():
        if path.is_file():
            path.chmod(0o444)  # For a VMM with a uid of its own.
    return record_of(guest, choice) | {
        "fingerprint": (guest.machine.fingerprint or backend.fingerprint()) if has_memory else None
    }


def record_of(guest: Guest, choice: Choice) -> Record:
    spec = guest.spec
    image = {name: value for name, value in dataclasses.asdict(spec.image).items() if name != "disk"}
    return {
        "backend": choice.declaration.name,
        "isolation": choice.declaration.isolation,
        "marker": guest.connection.marker.hex(),
        "card": bool(spec.nic),
        "runtime": spec.runtime.disk_id,
        "image": image,
        **{name: getattr(spec, name) for name in SHAPE},
    }


def restores_memory(saved: Saved, settings: Settings) -> bool:
    return saved.record["fingerprint"] is not None and not settings.cold


def has_nic(saved: Saved, settings: Settings) -> bool:
    """Whether its machine needs a network card, even if that is to lead nowhere."""
    return restores_memory(saved, settings) and bool(saved.record.get("card"))


def settings_for(saved: Saved, settings: Settings) -> tuple[Settings, Choice]:
    """The snapshot decides the shape and the image, and for its memory the backend."""
    record = saved.record
    fixed = {name: record[name] for name in SHAPE} | {"image": record["image"]["name"]}
    for name in settings.passed & fixed.keys():
        given = getattr(settings, name)
        if given != fixed[name] and not (isinstance(given, str) and names.canonical(given) == fixed[name]):
            raise InvalidInput(f"the snapshot has {name}={fixed[name]!r}, which cannot change", "Leave that out.")
    settings = dataclasses.replace(settings, **fixed)
    needs = {"commands", "live", *(() if (saved.path / _LAYER).exists() else ("kernel",))}
    if restores_memory(saved, settings):
        if settings.backend not in ("auto", record["backend"]) or record["isolation"] not in settings.isolation:
            raise Unsupported(f"the snapshot's memory is for {record['backend']} ({record['isolation']})", _COLD_HINT)
        if is_routed(settings.network) and not has_nic(saved, settings):
            raise Unsupported("the snapshot's machine has no network card, which routed mode needs", _COLD_HINT)
        settings = dataclasses.replace(settings, backend=record["backend"], isolation=(record["isolation"],))
    return settings, backends.choose(settings, frozenset(needs))


@asynccontextmanager
async def start(
    saved: Saved,
    choice: Choice,
    settings: Settings,
    mounts: MountDisk | None,
    nic: NetworkInterface | None,
    name: str,
    resuming: Guest | None = None,
) -> AsyncIterator[Guest]:
    backend, record = choice.backend, saved.record
    assert isinstance(backend, MachineBackend)
    current = await runtime.ensure(Store.of(settings), settings)
    image = StoredImage(disk=saved.path / IMAGE, **record["image"])
    spec = Spec(current, image, *(record[each] for each in SHAPE), settings.max_processes, mounts)  # type: ignore[call-arg]
    spec = dataclasses.replace(spec, nic=nic)
    starting: AbstractAsyncContextManager[Guest]
    if has_memory := restores_memory(saved, settings):
        if not backend.can_restore(record["fingerprint"]):
            cause = f"the snapshot's memory was saved on another processor, host kernel or version of {backend.name}"
            raise Unsupported(cause, _COLD_HINT)
        pinned = dataclasses.replace(current, disk=saved.path / RUNTIME, disk_id=record["runtime"])
        spec, marker = (
            dataclasses.replace(spec, runtime=pinned, fingerprint=record["fingerprint"]),
            bytes.fromhex(record["marker"]),
        )
        restoring = backend.restore(spec, saved.path)
        starting = attach(restoring, backend, spec, settings, name, previous_marker=marker, resuming=resuming)
    elif (saved.path / _LAYER).exists():
        starting = launch.launch(choice, settings, spec, name, with_service=False)
    else:
        booting = backend.boot(dataclasses.replace(spec, scratch=saved.path / "scratch"))
        starting = attach(booting, backend, spec, settings, name)
    try:
        async with starting as guest:
            if not has_memory and (saved.path / _LAYER).exists():
                await archives.send(Mover(guest, settings), {"user": "0", "cwd": "/"}, saved.path / _LAYER)
            if not has_memory:
                await services.start(guest)
            yield guest
    except BootFailed as error:
        raise BootFailed(error.cause, _COLD_HINT if has_memory and not resuming else error.hint) from None


def find(settings: Settings, snapshot: object) -> Entry:
    name = checked_name(snapshot.name if isinstance(snapshot, Snapshot) else snapshot, "a snapshot")
    store = Store.of(settings)
    with store.explaining_errors():
        if entry := store.find(KIND, name):
            return entry
        if (place := store.place(KIND, name)).exists():
            raise NotFound(f"the snapshot {name!r} has lost a file", f"Put back {place}.")
        known = [entry.path.name for entry in store.entries(KIND)]
    raise NotFound(f"there is no snapshot named {name!r}", text.suggest(name, known) if known else "There is none.")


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
