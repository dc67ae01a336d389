"""The keyword arguments of the library's calls. `make generate` writes the marked parts from `options.py`."""

import os
from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from fumehood.model.grading import GradingArguments
from fumehood.model.image_spec import Image
from fumehood.model.membership import Joinable, Membership
from fumehood.model.policy import Network
from fumehood.model.result import Isolation
from fumehood.model.values import InputFiles, Mount, OnOutput, Stdin


class _Overridable(TypedDict, total=False):
    # generated: call
    max_output_bytes: int | None
    max_collect_bytes: int | None
    max_collect_files: int | None
    env: Mapping[str, str] | None
    user: str | int | None
    # end generated


class SandboxArguments(_Overridable, total=False):
    """The options of any sandbox. One that is missing or None comes from the configuration."""

    # generated: machine sandbox
    backend: str | None
    isolation: Isolation | Sequence[Isolation] | None
    image: str | Image | None
    cpus: int | None
    memory_mib: int | None
    disk_mib: int | None
    max_processes: int | None
    cold: bool | None
    fuel: int | None
    workspace: str | os.PathLike[str] | None
    sync: bool | None
    ignore: Sequence[str] | None
    mounts: Sequence[Mount] | None
    network: Network | None
    join: Joinable | Membership | Sequence[Joinable | Membership] | None
    hostname: str | None
    # end generated


class LiveArguments(SandboxArguments, total=False):
    """The keyword arguments of `Sandbox` and `Pool`."""

    # generated: live
    lifetime: float | None
    idle_timeout: float | None
    on_expiry: Literal["close", "pause"] | None
    # end generated


class CallArguments(_Overridable, total=False):
    """The keyword arguments of `run` and `exec` on a `Sandbox` or a `Pool`. A `timeout` of None means no limit."""

    stdin: Stdin | None
    files: InputFiles | None
    collect: str | Sequence[str] | None
    cwd: str | None
    timeout: float | None
    on_output: OnOutput | None


class JudgeArguments(GradingArguments, total=False):
    """The keyword arguments of `fumehood.judge`. Its `memory_mib` is each case's, and the sandbox is sized from it."""

    backend: str | None
    isolation: Isolation | Sequence[Isolation] | None
    image: str | Image | None
    cpus: int | None
    disk_mib: int | None
    max_processes: int | None
    env: Mapping[str, str] | None
    mounts: Sequence[Mount] | None


class RunArguments(SandboxArguments, CallArguments, total=False):
    """The keyword arguments of `fumehood.run` and `fumehood.exec`."""
