"""The options of a sandbox. To add one, declare it here and run `make generate`."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self, get_args

from fumehood.config.fields import Flag, Scope, declared, option
from fumehood.model import checks, image_spec, membership
from fumehood.model.errors import InvalidInput
from fumehood.model.image_spec import Image
from fumehood.model.membership import Membership
from fumehood.model.policy import Network
from fumehood.model.result import Isolation
from fumehood.model.text import MIB
from fumehood.model.values import Mount

DOCKER = "@docker"
DOCKER_DEFAULTS: dict[str, Any] = {"memory_mib": 1024, "disk_mib": 4096, "max_processes": 4096}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SandboxOptions:
    backend: str = option(
        "auto",
        checks.string,
        "The backend to use: auto, firecracker, qemu, gvisor, process, wasm, or a plugin's name.",
        Flag("sandbox", "NAME"),
        scope="machine",
    )
    isolation: tuple[Isolation, ...] = option(
        get_args(Isolation),
        checks.isolation,
        "The kinds of boundary to accept. `vm` means hardware virtualization.",
        Flag("sandbox", "KIND[,KIND]"),
        default_text="any",
        accepts="Isolation | Sequence[Isolation]",
        scope="machine",
    )
    image: str | Image | None = option(
        None,
        image_spec.name_or_spec,
        "The image, such as `@node` or `python:3.13-slim`. The library also takes an `Image` to build.",
        Flag("sandbox", "NAME"),
        default_text="the language's, or @python",
    )
    cpus: int = option(1, checks.cpus, "The number of CPUs, from 1 to 32.", Flag("sandbox", "N"), scope="machine")
    memory_mib: int = option(
        256,
        checks.memory_mib,
        "The memory in MiB, at least 128.",
        Flag("sandbox", "SIZE", ("-m", "--memory")),
        scope="machine",
    )
    disk_mib: int = option(
        1024,
        checks.disk_mib,
        "The room in MiB for everything that the sandbox writes, at least 16.",
        Flag("sandbox", "SIZE", ("--disk",)),
        scope="machine",
    )
    max_processes: int = option(
        512, checks.process_count, "The limit on processes and threads.", Flag("sandbox", "N"), scope="machine"
    )
    cold: bool = option(False, checks.boolean, "Boot the sandbox instead of cloning a template.", Flag("sandbox"))
    fuel: int | None = option(
        None,
        checks.integer(1, (1 << 63) - 1),
        "Roughly how many instructions a WebAssembly module may run.",
        Flag("run", "N"),
        default_text="no limit",
        in_config=False,
    )
    max_output_bytes: int = option(
        10 * MIB,
        checks.byte_count,
        "How much of each output stream is kept. The program runs on, and the rest is dropped.",
        Flag("run", "SIZE", ("--max-output",)),
        default_text="10 MiB",
        scope="call",
    )
    max_collect_bytes: int = option(
        100 * MIB,
        checks.byte_count,
        "The limit on the total size of the collected files.",
        Flag("run", "SIZE", ("--max-collect",)),
        default_text="100 MiB",
        scope="call",
    )
    max_collect_files: int = option(
        10_000,
        checks.file_count,
        "The limit on the number of collected files, and on the directories that they are in.",
        Flag("run", "N"),
        scope="call",
    )
    env: Mapping[str, str] = option(
        dict,
        checks.env,
        "Environment variables to add. With the arguments, they may take 128 KiB each and 1.5 MiB in all.",
        scope="call",
        in_config=False,
    )
    user: str | None = option(
        None,
        checks.user,
        "The user that runs commands, as `USER` or `USER:GROUP`, each a name or a number.",
        Flag("user", "USER[:GROUP]", ("-u", "--user")),
        default_text="the image's, or root",
        accepts="str | int",
        scope="call",
    )
    workspace: Path | None = option(
        None,
        checks.host_path,
        "A host directory to copy into the working directory, without the files that git would ignore.",
        Flag("workspace", "DIR"),
        accepts="str | os.PathLike[str]",
        in_config=False,
        in_http=False,  # A client copies its workspace over the wire.
    )
    sync: bool = option(
        False,
        checks.boolean,
        "Keep the workspace and the host's directory in step, in both directions.",
        Flag("workspace"),
        in_config=False,
        in_http=False,
    )
    ignore: tuple[str, ...] = option(
        (),
        checks.patterns,
        "More patterns to leave out of the workspace, written as in `.gitignore`.",
        accepts="Sequence[str]",
        in_config=False,
        in_http=False,
    )
    mounts: tuple[Mount, ...] = option(
        (), checks.mounts, "Host directories and volumes to mount.", accepts="Sequence[Mount]", in_config=False
    )
    network: Network | None = option(None, checks.network, "What the sandbox may connect to.", in_config=False)
    join: tuple[Membership, ...] = option(
        (),
        membership.memberships,
        "The `PrivateNetwork` to be a member of, or a list of them.",
        accepts="Joinable | Membership | Sequence[Joinable | Membership]",
        in_config=False,
    )
    hostname: str | None = option(
        None,
        membership.hostname,
        "The host name, by which the other members of its private networks reach it.",
        default_text="the sandbox's id",
        in_config=False,
    )
    lifetime: float | None = option(
        None,
        checks.seconds,
        "Seconds until the sandbox expires, whatever it is doing.",
        Flag("live", "TIME"),
        scope="live",
        in_config=False,
    )
    idle_timeout: float | None = option(
        None,
        checks.seconds,
        "Seconds with no call in progress until the sandbox expires. A spawned process counts as a call only while "
        "something waits for it or reads its output.",
        Flag("live", "TIME"),
        scope="live",
        in_config=False,
    )
    on_expiry: Literal["close", "pause"] = option(
        "close",
        checks.on_expiry,
        "Whether to `close` or `pause` a sandbox that expires. Both limits start again when it is resumed.",
        Flag("live", "ACTION"),
        scope="live",
        in_config=False,
    )

    # The options that were set anywhere. A backend that cannot enforce one of these must refuse it.
    explicit: frozenset[str] = frozenset()
    # Those of them that the call itself set, rather than a variable or the config file.
    from_call: frozenset[str] = frozenset()

    def replace(self, **values: Any) -> Self:
        """Return a copy with other values, which are not checked."""
        return dataclasses.replace(self, **values)

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        """Check a call's arguments and put them over these options. An argument of None counts as absent."""
        values = checked(arguments)
        options = self.replace(**values, explicit=self.explicit.union(values), from_call=frozenset(values))
        if options.sync and not options.workspace:
            raise InvalidInput("sync needs a workspace", "Name the host's directory as the workspace.")
        if not options.runs_docker:
            return options
        return options.replace(**{name: DOCKER_DEFAULTS[name] for name in DOCKER_DEFAULTS.keys() - options.explicit})

    @property
    def runs_docker(self) -> bool:
        return (self.image._base if isinstance(self.image, Image) else self.image) == DOCKER


OPTIONS = declared(SandboxOptions)


def names(*scopes: Scope) -> list[str]:
    """Return the names of the options that have one of these scopes."""
    return [name for name, each in OPTIONS.items() if each.scope in scopes]


def checked(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the sandbox options among `arguments` in their canonical form, without those that are None."""
    given = ((name, value) for name, value in arguments.items() if name in OPTIONS and value is not None)
    return {name: checks.checked(name, OPTIONS[name].check, value) for name, value in given}
