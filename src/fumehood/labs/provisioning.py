"""Start a project in a guest, and personalize a copy of it for one learner."""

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
from fumehood.labs import compose, docker, repository
from fumehood.labs.docker import ContainerCache
from fumehood.labs.recipe import MAX_LISTED, MAX_VALUE, Recipe, Step
from fumehood.labs.repository import Blueprint
from fumehood.model import text
from fumehood.model.errors import Conflict, LabFailed
from fumehood.sandbox.guest import Guest
from fumehood.storage.store import Entry, remove_tree

_IMAGE_OVERRIDES = "/run/fumehood-images.json"
_POLL_INTERVAL = 0.5
_CHECK_TIMEOUT = 60.0


async def bring_up(guest: Guest, entry: Entry, variables: Mapping[str, str], scratch: Path) -> None:
    """Start the containers, and wait until they are ready. `variables` are passed to Compose."""
    blueprint = repository.blueprint_of(entry)
    recipe, files = blueprint.recipe, blueprint.compose_files
    await docker.copy_project(guest, entry.path / repository.ARCHIVE)
    if variables != blueprint.for_compose(recipe.variables):
        blueprint.check_unchanged(await compose.read_services(guest, files, variables))
    for each in repository.images_of(entry):
        await _load_image(guest, each, scratch / "image")
    overrides = {"services": {name: {"image": tag, "pull_policy": "never"} for name, tag in blueprint.tags.items()}}
    script = f'printf %s "$0" >{_IMAGE_OVERRIDES} && exec "$@"'
    up = docker.compose_command([*files, _IMAGE_OVERRIDES], "up", "--detach", "--no-build")
    argv, awaited = ["sh", "-c", script, json.dumps(overrides), *up], "Compose"
    try:
        async with asyncio.timeout(recipe.ready_timeout):
            await docker.check_output(guest, "Starting the containers", argv, env=variables, timeout=None)
            with progress.step("Waiting for the services") as detail:
                while problem := await _first_problem(guest, recipe):
                    if problem != awaited:
                        detail(awaited := problem)
                    await asyncio.sleep(_POLL_INTERVAL)
    except TimeoutError:
        cause = f"the lab was not ready in {recipe.ready_timeout:g} s, waiting for {awaited}"
        raise LabFailed(cause, "See its logs, or raise ready_timeout.") from None


async def _load_image(guest: Guest, image: StoredImage, scratch: Path) -> None:
    """Stream an image to `docker load`. It is not compressed, because that would only cost the guest time."""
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
        timeout = 300 + transfer_timeout(sum(node.size for _, node in walk(archive.root)), 0)
        await docker.check_output(guest, f"Loading {image.name}", ["docker", "load"], stdin=chunks(), timeout=timeout)
    finally:
        await tasks.in_thread(remove_tree, scratch)


async def _first_problem(guest: Guest, recipe: Recipe) -> str | None:
    """Return what is not ready yet, or None. Raise `LabFailed` for a container that has failed permanently."""
    listed = await (containers := ContainerCache()).refresh(guest)
    for each in listed:
        if re.match(r"Exited \((?!0\))|Dead|.*\(unhealthy\)", each.status):
            raise LabFailed(f"the service {each.service} failed: {each.status}", "See its logs.")
    for each in listed:
        if each.state not in ("running", "exited") or "starting" in each.status:
            return f"{each.service}, which is {each.status.lower()}"
    for check in (*(Step(each.service, None, each.port, None) for each in recipe.expose.values()), *recipe.ready):
        try:
            if problem := await _run_check(guest, containers, check):
                return problem
        except Conflict as error:
            raise LabFailed(error.cause, "See its logs.") from None
    return None


async def _run_check(guest: Guest, containers: ContainerCache, check: Step) -> str | None:
    if check.port:
        with suppress(ConnectionRefusedError, TimeoutError):
            async with asyncio.timeout(_CHECK_TIMEOUT), containers.connect(guest, check.service, check.port):
                return None
        return f"port {check.port} of {check.service}"
    assert check.command is not None
    argv, _ = docker.exec_command(await containers.running(guest, check.service), check.command, {}, user=check.user)
    tail = Tail()
    status = (await docker.run(guest, argv, tail.add, timeout=_CHECK_TIMEOUT)).status
    return f"a check in {check.service}, which exits with {status}{tail}" if status else None


async def personalize(
    guest: Guest, containers: ContainerCache, blueprint: Blueprint, lab: str, variables: Mapping[str, str]
) -> dict[str, str]:
    """Run the `personalize` steps, and return what they print as NAME=VALUE. Each step gets the earlier outputs."""
    recipe, outputs = blueprint.recipe, dict[str, str]()
    unique = {"LAB_ID": lab, "LAB_SEED": os.urandom(32).hex()}
    for step in recipe.personalize:
        assert step.command is not None
        container = await containers.running(guest, step.service)
        argv, env = docker.exec_command(container, step.command, {**variables, **outputs, **unique}, user=step.user)
        title = f"Personalizing {step.service}"
        output = await docker.check_output(guest, title, argv, env=env, timeout=recipe.ready_timeout)
        lines = text.printable(output.decode(errors="replace"))
        outputs |= dict(re.findall(r"(?m)^([A-Za-z_]\w{0,127})=(.*)$", lines, re.ASCII))
        if len(outputs) > MAX_LISTED or any(len(value) > MAX_VALUE for value in outputs.values()):
            cause = f"a lab has at most {MAX_LISTED} outputs, of {MAX_VALUE} characters each"
            raise LabFailed(cause, "Have its personalize steps print less.")
    return outputs
