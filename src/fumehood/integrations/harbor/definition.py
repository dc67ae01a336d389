"""A task's environment as Compose services, put together as Harbor does for Docker."""

import dataclasses
import ipaddress
from collections.abc import Callable, Mapping
from pathlib import Path

from harbor.constants import MAIN_SERVICE_NAME as MAIN
from harbor.environments.definition import COMPOSE_FILE_NAME, DOCKERFILE_NAME
from harbor.environments.docker.compose_env import ComposeInfraEnvVars
from harbor.models.task.config import NetworkMode, NetworkPolicy

from fumehood import Network, config
from fumehood.integrations.compose import reading
from fumehood.integrations.compose.model import Definition
from fumehood.integrations.compose.services import Service, translate

# Docker has no limit where a task names none, and the library's defaults are too small to stand in for that.
_DEFAULTS = {"memory_mib": 2048, "disk_mib": 10240, "max_processes": 4096}
_ALONE = f"services: {{{MAIN}: {{network_mode: bridge}}}}"


@dataclasses.dataclass(frozen=True)
class Task:
    directory: Path
    prebuilt_image: str | None
    cpus: float | None  # Harbor has refused a fraction.
    memory_mib: int | None
    disk_mib: int | None
    env: Mapping[str, str]


def services_of(task: Task, warn: Callable[[str], None]) -> list[Service]:
    """Return the services, with the main one first. Each has only the limits that the task states."""
    path, directory = task.directory / COMPOSE_FILE_NAME, task.directory.resolve()
    of_harbor = ComposeInfraEnvVars(
        main_image_name="hb__main",
        context_dir=str(directory),
        prebuilt_image_name=task.prebuilt_image,
        cpus=task.cpus,
        memory=f"{task.memory_mib}M" if task.memory_mib else None,
    )
    text = reading.text_of(str(path)) if path.exists() else _ALONE
    file = reading.parse(text, directory, {**task.env, **of_harbor.to_env_dict()}, warn)
    _complete(file.config.services.setdefault(MAIN, Definition()), task)
    services = translate(file, MAIN, warn)
    services[0].options["env"].update(task.env)
    if task.disk_mib:
        services[0].options["disk_mib"] = task.disk_mib
    return services


def _complete(main: Definition, task: Task) -> None:
    """Fill in what the task's own Compose file leaves out."""
    if task.prebuilt_image and main.image in (None, task.prebuilt_image):
        main.image, main.build = task.prebuilt_image, None
    elif not (main.build or task.prebuilt_image) and (task.directory / DOCKERFILE_NAME).exists():
        main.build = "."
    if main.command is None:
        main.command = ["sh", "-c", "sleep infinity"]
    limits = main.deploy.resources.limits if main.deploy and main.deploy.resources else None
    if task.cpus and not (main.cpus or (limits and limits.cpus)):
        main.cpus = str(task.cpus)
    if task.memory_mib and not (main.mem_limit or (limits and limits.memory)):
        main.mem_limit = f"{task.memory_mib}m"


def to_start(service: Service, policy: NetworkPolicy, warn: Callable[[str], None]) -> Service:
    """Add the default limits, unless the user has configured others, and the task's network policy."""
    configured = config.load().options
    defaults = {name: value for name, value in _DEFAULTS.items() if name not in configured.explicit}
    if unstated := [name for name in ("cpus", "memory_mib", "disk_mib") if name not in service.options]:
        sizes = ", ".join(
            f"FUMEHOOD_{name.upper()}={defaults.get(name, getattr(configured, name))}" for name in unstated
        )
        warn(f"A task leaves out limits for its service {service.name}. Docker would set none, but it gets {sizes}.")
    return dataclasses.replace(service, options=defaults | service.options | {"network": network_of(service, policy)})


def network_of(service: Service, policy: NetworkPolicy) -> Network | None:
    """A service that its Compose file cuts off from the Internet stays so under every policy."""
    of_file: Network | None = service.options["network"]
    if of_file is None or policy.network_mode == NetworkMode.PUBLIC:
        return of_file
    return Network(list(map(_rule, policy.allowed_hosts)), of_file.deny) if policy.allowed_hosts else None


def _rule(host: str) -> str:
    """Harbor's entries cover every port. So do our addresses and blocks, but not our names."""
    try:
        ipaddress.ip_network(host)
    except ValueError:
        return f"{host}:*"
    return host
