"""A tenant's labs and lab recipes, and access to the containers of a lab that is ready."""

import os
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager

from fumehood._util import tasks
from fumehood.backends.host.resources import temporary_directory
from fumehood.labs import docker, recordings, repository, tarball
from fumehood.labs.project import Project
from fumehood.labs.values import Evidence, LabRecipe
from fumehood.model import checks, text
from fumehood.model.encoding import Fields
from fumehood.model.errors import AccessDenied, InvalidInput, LimitExceeded, NotFound, QuotaExceeded
from fumehood.model.values import checked_name
from fumehood.sandbox import process
from fumehood.sandbox.exec import program
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.process import Process
from fumehood.server.labs import archives
from fumehood.server.labs.lab import Lab, LabMeta
from fumehood.server.labs.machines import LabMachines
from fumehood.server.labs.manager import LabManager, Link
from fumehood.server.metrics import Metrics
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.schemas import LabExecIn, LabIn
from fumehood.server.services.programs import Execution, ProgramService
from fumehood.server.services.uploads import Upload, save_upload
from fumehood.server.tenancy.callers import Caller
from fumehood.storage.store import Store

MAX_LINKS = 256


class LabService:
    def __init__(
        self,
        labs: LabManager,
        machines: LabMachines,
        planner: Planner,
        sandboxes: SandboxManager,
        programs: ProgramService,
        metrics: Metrics,
    ) -> None:
        self._labs, self._machines, self._planner = labs, machines, planner
        self._sandboxes, self._programs, self._metrics = sandboxes, programs, metrics

    def _store(self, caller: Caller) -> Store:
        return self._planner.context_of(caller).store

    async def recipes(self, caller: Caller) -> list[LabRecipe]:
        store = self._store(caller)
        return await tasks.in_thread(lambda: [repository.describe(e) for _, e in repository.visible(store).values()])

    async def add_recipe(self, caller: Caller, name: str, upload: Upload, *, shared: bool) -> LabRecipe:
        caller.require("admin" if shared else "run")
        checked_name(name, "a recipe")
        chunks, is_admin = upload(2 * tarball.MAX_BYTES), "admin" in caller.scopes
        caller.starts_sandbox, context = True, self._planner.context_of(caller)
        async with (
            self._sandboxes.building(caller.tenant, context) as options,
            temporary_directory(context.store) as scratch,
        ):
            with context.store.explaining_errors():
                await save_upload(chunks, scratch / "upload")
                project = await tasks.in_thread(Project, scratch / "upload")
                self._machines.options_for(caller.tenant, project.recipe, is_operator=caller.is_operator)
                entry = await repository.add(context, options, name, project, scratch, shared=shared, builds=is_admin)
        return repository.describe(entry)

    async def remove_recipe(self, caller: Caller, name: str) -> None:
        store, entry = await tasks.in_thread(repository.find, callers_store := self._store(caller), name)
        if store is not callers_store:
            raise AccessDenied(f"the recipe {name} is the operator's", "Only the operator can remove it.")
        await repository.remove(store, entry)

    def all(self, caller: Caller) -> list[Lab]:
        return self._labs.of(caller.tenant)

    def find(self, caller: Caller, reference: str) -> Lab:
        """Return the caller's lab with that id, or the newest with that name. Another tenant's is never found."""
        named = (each for each in reversed(self.all(caller)) if each.meta.name == reference)
        if (lab := self._labs.all.get(reference) or next(named, None)) is None or lab.tenant is not caller.tenant:
            raise NotFound(f"there is no lab {reference!r:.80}", "`fumehood lab ls --all` lists the labs.")
        caller.audit_fields["sandbox"] = lab.id
        return lab

    def describe(self, caller: Caller, lab: Lab) -> Fields:
        return lab.describe(with_secrets="run" in caller.scopes)

    async def create(self, caller: Caller, given: LabIn) -> Lab:
        """Request a lab. A bad request or an exceeded quota raises an error here; any later problem fails the lab."""
        caller.starts_sandbox, tenant, store = True, caller.tenant, self._store(caller)
        blueprint = repository.blueprint_of((await tasks.in_thread(repository.find, store, given.recipe))[1])
        recipe, is_operator = blueprint.recipe, caller.is_operator
        if (lifetime := given.lifetime or recipe.lifetime) > recipe.lifetime:
            raise LimitExceeded(f"this recipe's labs live for at most {recipe.lifetime:g} s", "Ask for less.")
        if (emulated := given.unsafe_emulated) and not is_operator:
            raise AccessDenied("only the server's operator can allow emulation", "Leave out unsafe_emulated.")
        variables = recipe.with_defaults(given.variables)
        options = self._machines.options_for(tenant, recipe, is_operator=is_operator)
        limit = tenant.tenancy.max_stored_bytes
        if limit is not None and await tasks.in_thread(store.charged_bytes) > limit:
            raise QuotaExceeded(f"the quota of {text.format_size(limit)} has no room for evidence", "Purge some labs.")
        meta = LabMeta(blueprint.record, given.name, given.intent, variables, lifetime, is_operator, emulated)
        lab = await self._labs.create(tenant, meta, options)
        caller.audit_fields["sandbox"] = lab.id
        return lab

    async def end(self, caller: Caller, lab: Lab, *, purge: bool) -> None:
        if purge:
            caller.require("store")
            await tasks.uninterrupted(self._labs.purge(lab))
        self._labs.end(lab, "its owner ended it")

    async def reset(self, lab: Lab) -> None:
        await self._labs.reset(lab)

    async def take_evidence(self, lab: Lab) -> Evidence:
        lab.ready_sandbox()
        return archives.describe(await archives.take(lab, self._metrics, is_final=False))

    async def prepare_exec(self, caller: Caller, lab: Lab, given: LabExecIn, stdin: str | bytes | None) -> Execution:
        flags, options = {"user": given.user, "workdir": given.cwd}, {"stdin": stdin, "timeout": given.timeout}
        request = await _docker_exec(lab, given.service, given.command, given.env, flags, options)
        return self._programs.prepare_exec(caller, lab.ready_sandbox(), request)

    @asynccontextmanager
    async def terminal(
        self, lab: Lab, service: str, size: list[int], command: str, user: str | None
    ) -> AsyncIterator[tuple[Process, recordings.Recording | None]]:
        """Start a command with a terminal in a container, and yield it with its recording."""
        env = {"TERM": "xterm-256color", docker.TERMINAL_VARIABLE: (terminal := os.urandom(8).hex())}
        flags = {"tty": True, "user": user}
        request = await _docker_exec(lab, service, command, env, flags, {"max_output_bytes": 0})
        lab.tenant.account.count("programs")
        with lab.store.explaining_errors(), recordings.record(lab.recordings, service, *size) as cast:
            controller, shell = lab.ready_sandbox().controller, None
            try:
                yield (shell := await process.spawn(controller, request, tty=size, outlives_client=False)), cast
            finally:
                if not shell or shell.running:
                    controller.calls.start(_hang_up(controller, terminal))

    async def add_link(
        self, caller: Caller, lab: Lab, expose: str | None, terminal: str | None, expires_in: float
    ) -> tuple[str, Link]:
        """Create a link to an exposed port or to a service's terminal, and return it with its token."""
        lab.ready_sandbox()
        links, expires = self._labs.links, time.time() + expires_in
        if terminal is not None and expose is None:
            link = Link(lab, "terminal", lab.checked_service(terminal), 0, expires, caller.key)
        elif expose is not None and terminal is None:
            service, port, kind = lab.exposure(expose)
            if kind == "tcp":
                raise InvalidInput(f"{expose} is a plain port, which a browser cannot open", "Forward it instead.")
            link = Link(lab, kind, service, port, expires, caller.key)
        else:
            raise InvalidInput("give one of expose and terminal", 'For example: {"terminal": "web"}')
        if sum(each.lab is lab for each in links.values()) >= MAX_LINKS:
            raise LimitExceeded(f"a lab has at most {MAX_LINKS} links at once", "Reuse one, or wait until one expires.")
        return await self._labs.add_link(link), link

    def find_link(self, token: str) -> Link | None:
        return self._labs.links.get(token)


async def _hang_up(controller: Controller, terminal: str) -> None:
    async with controller.use() as guest:
        await docker.hang_up(guest, terminal)


async def _docker_exec(
    lab: Lab, service: str, command: str | Sequence[str], env: Mapping[str, str], flags: Fields, options: Fields
) -> ExecRequest:
    """Build the request that runs a command in a service's container. `flags` are those of `docker exec`."""
    sandbox, argv = lab.ready_sandbox(), program.from_command(command).argv
    lab.tenant.account.check_cpu_time()
    if flags["user"] is not None:
        flags["user"] = checks.checked("user", checks.user, flags["user"])
    async with sandbox.use() as guest:
        container = await lab.containers.running(guest, lab.checked_service(service))
    argv, passed = docker.exec_command(container, argv, env, interactive=True, **flags)
    return sandbox.controller.request(Program(argv), options | {"env": passed})
