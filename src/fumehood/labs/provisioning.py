"""Bringing a project up in a guest, and making a copy of it one learner's own."""

import asyncio
import json
import os
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from pathlib import Path

from fumehood._util import progress, tasks
from fumehood.agent_client.calls import transfer_timeout
from fumehood.agent_client.sinks import Tail
from fumehood.images import exporting
from fumehood.images.files import archives
from fumehood.images.files.tree import Tree, walk
from fumehood.images.image import StoredImage
from fumehood.labs import compose, docker, recipe, repository
from fumehood.labs.docker import ContainerCache
from fumehood.labs.recipe import Step
from fumehood.labs.repository import Blueprint
from fumehood.model import text
from fumehood.model.errors import Conflict, LabFailed
from fumehood.sandbox.guest import Guest
from fumehood.storage.store import Entry, remove_tree

_PINS = "/run/fumehood-images.json"
_INTERVAL = 0.5
_CHECK_PATIENCE = 60.0


async def bring_up(guest: Guest, entry: Entry, variables: Mapping[str, str], scratch: Path) -> None:
    """Returns once it is ready. `variables` are those for Compose."""
    blueprint = repository.blueprint_of(entry)
    own, files = blueprint.recipe, blueprint.compose_files
    await docker.put_project(guest, entry.path / repository.ARCHIVE)
    if variables != blueprint.for_compose(own.variables):
        blueprint.check_unchanged(await compose.read_services(guest, files, variables))
    for each in repository.images_of(entry):
        await _load(guest, each, scratch / "image")
    pins = {"services": {name: {"image": tag, "pull_policy": "never"} for name, tag in blueprint.tags.items()}}
    script = f'printf %s "$0" >{_PINS} && exec "$@"'
    argv = ["sh", "-c", script, json.dumps(pins), *docker.compose([*files, _PINS], "up", "--detach", "--no-build")]
    awaited = ["Compose"]
    try:
        async with asyncio.timeout(own.ready_timeout):
            await docker.ask(guest, "Starting the containers", argv, env=variables, timeout=None)
            with progress.step("Waiting for the services") as detail:
                while problem := await _first_problem(guest, own):
                    if problem != awaited[-1]:
                        awaited[-1] = problem
                        detail(problem)
                    await asyncio.sleep(_INTERVAL)
    except TimeoutError:
        cause = f"the lab was not ready in {own.ready_timeout:g} s, waiting for {awaited[-1]}"
        raise LabFailed(cause, "See its logs, or raise ready_timeout.") from None


async def _load(guest: Guest, image: StoredImage, scratch: Path) -> None:
    """It is not compressed, which would only cost the guest time."""
    scratch.mkdir()
    archive = Tree(1 << 62)

    async def chunks() -> AsyncIterator[bytes]:
        pieces = archives.chunks(list(walk(archive.root))[1:])
        while (piece := await tasks.in_thread(next, pieces, None)) is not None:
            if piece:
                yield piece

    try:
        await progress.working(
            f"Unpacking {image.name}",
            lambda gauge: exporting.add_image(archive, image, scratch, gauge, is_compressed=False),
        )
        patience = 300 + transfer_timeout(sum(node.size for _, node in walk(archive.root)), 0)
        await docker.ask(guest, f"Loading {image.name}", ["docker", "load"], stdin=chunks(), timeout=patience)
    finally:
        await tasks.in_thread(remove_tree, scratch)


async def _first_problem(guest: Guest, own: recipe.Recipe) -> str | None:
    """What is still awaited. A container that has failed for good is not waited for."""
    known = await (containers := ContainerCache()).refresh(guest)
    for each in known:
        if re.match(r"Exited \((?!0\))|Dead|.*\(unhealthy\)", each.status):
            raise LabFailed(f"the service {each.service} failed: {each.status}", "See its logs.")
    for each in known:
        if each.state not in ("running", "exited") or "starting" in each.status:
            return f"{each.service}, which is {each.status.lower()}"
    for check in (*(Step(each.service, None, each.port, None) for each in own.expose.values()), *own.ready):
        try:
            if problem := await _failure_of(guest, containers, check):
                return problem
        except Conflict as error:
            raise LabFailed(error.cause, "See its logs.") from None
    return None


async def _failure_of(guest: Guest, containers: ContainerCache, check: Step) -> str | None:
    if check.port:
        with suppress(ConnectionRefusedError, TimeoutError):
            async with asyncio.timeout(_CHECK_PATIENCE), containers.connect(guest, check.service, check.port):
                return None
        return f"port {check.port} of {check.service}"
    assert check.command is not None
    argv, _ = docker.exec_command(await containers.running(guest, check.service), check.command, {}, user=check.user)
    tail = Tail()
    status = (await docker.run(guest, argv, tail.add, timeout=_CHECK_PATIENCE)).status
    return f"a check in {check.service}, which exits with {status}{tail}" if status else None


async def personalize(
    guest: Guest, containers: ContainerCache, blueprint: Blueprint, lab: str, variables: Mapping[str, str]
) -> dict[str, str]:
    """Returns what the steps print as NAME=VALUE. Each step gets what those before it have printed."""
    own, outputs = blueprint.recipe, dict[str, str]()
    fresh = {"LAB_ID": lab, "LAB_SEED": os.urandom(32).hex()}
    for step in own.personalize:
        assert step.command is not None
        container = await containers.running(guest, step.service)
        argv, env = docker.exec_command(container, step.command, {**variables, **outputs, **fresh}, user=step.user)
        said = await docker.ask(guest, f"Personalizing {step.service}", argv, env=env, timeout=own.ready_timeout)
        lines = text.printable(said.decode(errors="replace"))
        outputs |= dict(re.findall(r"(?m)^([A-Za-z_]\w{0,127})=(.*)$", lines, re.ASCII))
        if len(outputs) > recipe.MAX_LISTED or any(len(value) > recipe.MAX_VALUE for value in outputs.values()):
            cause = f"a lab has at most {recipe.MAX_LISTED} outputs, of {recipe.MAX_VALUE} characters each"
            raise LabFailed(cause, "Have its personalize steps print less.")
    return outputs
