"""The options of a sandbox, and the check that each must pass wherever it was written."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypedDict, get_args

from fumehood.model import checks
from fumehood.model.checks import Check
from fumehood.model.image_spec import Image
from fumehood.model.policy import Network
from fumehood.model.result import Isolation
from fumehood.model.text import MIB
from fumehood.model.values import InputFiles, Mount, OnOutput, Stdin


class SandboxArguments(TypedDict, total=False):
    """`Options` as keyword arguments. One that is missing or None comes from the settings."""

    backend: str | None
    isolation: Isolation | Sequence[Isolation] | None
    image: "str | Image | None"
    cpus: int | None
    memory_mib: int | None
    disk_mib: int | None
    max_processes: int | None
    fuel: int | None
    max_output_bytes: int | None
    max_collect_bytes: int | None
    max_collect_files: int | None
    env: Mapping[str, str] | None
    user: str | int | None
    cold: bool | None
    workspace: str | os.PathLike[str] | None
    ignore: Sequence[str] | None
    mounts: Sequence[Mount] | None
    network: Network | None


class LiveArguments(SandboxArguments, total=False):
    """The keyword arguments of `Sandbox` and `Pool`."""

    lifetime: float | None
    idle_timeout: float | None
    on_expiry: Literal["close", "pause"] | None


class _ProgramArguments(TypedDict, total=False):
    """A `timeout` of None means that there is none."""

    stdin: Stdin | None
    files: InputFiles | None
    collect: str | Sequence[str] | None
    cwd: str | None
    timeout: float | None
    on_output: OnOutput | None


class RunArguments(SandboxArguments, _ProgramArguments, total=False):
    """The keyword arguments of `run` and `exec`."""


class CallArguments(_ProgramArguments, total=False):
    """Those of a `Sandbox`'s or a `Pool`'s `run` and `exec`."""

    env: Mapping[str, str] | None
    user: str | int | None
    max_output_bytes: int | None
    max_collect_bytes: int | None
    max_collect_files: int | None


@dataclass(frozen=True, kw_only=True)
class Options:
    backend: str = "auto"
    isolation: tuple[Isolation, ...] = get_args(Isolation)
    image: "str | Image | None" = None
    cpus: int = 1
    memory_mib: int = 256
    disk_mib: int = 1024
    max_processes: int = 512
    fuel: int | None = None
    max_output_bytes: int = 10 * MIB
    max_collect_bytes: int = 100 * MIB
    max_collect_files: int = 10_000
    env: Mapping[str, str] = field(default_factory=dict)
    user: str | None = None
    cold: bool = False
    workspace: Path | None = None
    ignore: tuple[str, ...] = ()
    mounts: tuple[Mount, ...] = ()
    network: Network | None = None
    lifetime: float | None = None
    idle_timeout: float | None = None
    on_expiry: str = "close"


CHECKS: dict[str, Check] = {
    "backend": checks.word,
    "isolation": checks.isolation,
    "cpus": checks.whole_number(1, 32),
    "memory_mib": checks.size(128 * MIB, 1 << 40, MIB),
    "disk_mib": checks.size(16 * MIB, 1 << 40, MIB),
    "max_processes": checks.whole_number(1, 1 << 22),
    "fuel": checks.whole_number(1, (1 << 63) - 1),
    "max_output_bytes": checks.size(0, 1 << 40),
    "max_collect_bytes": checks.size(0, 1 << 40),
    "max_collect_files": checks.whole_number(0, 1 << 30),
    "env": checks.env,
    "user": checks.user,
    "cold": checks.switch,
    "workspace": checks.host_path,
    "ignore": checks.patterns,
    "mounts": checks.mounts,
    "network": checks.network,
    "lifetime": checks.seconds,
    "idle_timeout": checks.seconds,
    "on_expiry": checks.on_expiry,
}
