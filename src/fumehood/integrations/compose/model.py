"""The keys of a Compose file that fumehood honours. Any other is kept as an extra, to be refused by name."""

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    model_config = ConfigDict(extra="allow")

    @property
    def extras(self) -> dict[str, Any]:
        return self.model_extra or {}

    def unknown_keys(self, prefix: str = "") -> Iterator[str]:
        """Yield the path of each key that asks for something, and that this section and those in it do not have."""
        for key, value in sorted(self.extras.items()):
            is_off = value in (None, [], {}) or (key in _OFF_BY_DEFAULT and str(value).lower() in _FALSE)
            if not (key.startswith("x-") or is_off):
                yield prefix + key
        for key in type(self).model_fields:
            if isinstance(section := getattr(self, key), Section):
                yield from section.unknown_keys(f"{prefix}{key}.")


_OFF_BY_DEFAULT = ("privileged", "read_only", "no_cache", "pull")
_FALSE = ("false", "no", "off", "n")
_Values = list[str] | dict[str, str | None] | None


class Build(Section):
    context: str | None = None
    dockerfile: str | None = None
    args: _Values = None
    target: str | None = None


class Healthcheck(Section):
    test: list[str] | str | None = None
    interval: str | None = None
    timeout: str | None = None
    start_period: str | None = None
    start_interval: str | None = None
    retries: int | None = None
    disable: bool = False


class Amounts(Section):
    cpus: str | None = None
    memory: str | None = None


class Resources(Section):
    limits: Amounts | None = None
    reservations: Amounts | None = None


class Deploy(Section):
    resources: Resources | None = None


class Definition(Section):
    """A service, as the file gives it."""

    image: str | None = None
    build: Build | str | None = None
    pull_policy: str | None = None
    platform: str | None = None
    command: list[str] | str | None = None
    entrypoint: list[str] | str | None = None
    restart: str | None = None
    tty: bool | None = None
    stdin_open: bool | None = None
    environment: _Values = None
    env_file: list[str] | str | None = None
    working_dir: str | None = None
    user: str | None = None
    hostname: str | None = None
    mem_limit: str | None = None
    cpus: str | None = None
    pids_limit: str | None = None
    deploy: Deploy | None = None
    network_mode: str | None = None
    networks: list[str] | dict[str, Any] | None = None
    depends_on: list[str] | dict[str, Any] | None = None
    healthcheck: Healthcheck | None = None
    x_default: bool | None = Field(default=None, alias="x-default")
    # Every sandbox has an init, every port is open to members, nothing is stopped gently, and memory is not shared.
    init: Any = None
    expose: Any = None
    stop_grace_period: Any = None
    mem_reservation: Any = None
    labels: Any = None


class Document(Section):
    services: dict[str, Definition]
    networks: dict[str, Any] | None = None
    # These change nothing that runs. A service that uses a volume is refused.
    version: Any = None
    name: Any = None
    volumes: Any = None
