"""The JSON bodies of requests. A model has only the fields that are honoured, and any other that is set is refused."""

import functools
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic.alias_generators import to_pascal

from fumehood.model import validation
from fumehood.model.encoding import Fields
from fumehood.model.errors import InvalidInput
from fumehood.server.docker.errors import refused

B = TypeVar("B", bound="Body")

Words = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
Keys = Annotated[dict[str, Any], BeforeValidator(lambda value: {key: {} for key in value})]
Labels = dict[str, Annotated[str, BeforeValidator(lambda value: "" if value is None else value)]]
Count = Annotated[int, Field(ge=0, lt=1 << 63)]
Size = Annotated[list[Annotated[int, Field(ge=0, lt=1 << 16)]], Field(min_length=2, max_length=2)]

_NO_HOST = "A container shares nothing with the host or with another container."
# The flags that set the fields which are refused most often, and what to do instead.
_HINTS = {
    "Privileged": ("--privileged", "For Docker in a sandbox, use the image @docker or a lab."),
    "Devices": ("--device", _NO_HOST),
    "DeviceRequests": ("--gpus", _NO_HOST),
    "PidMode": ("--pid", _NO_HOST),
    "UTSMode": ("--uts", _NO_HOST),
    "UsernsMode": ("--userns", _NO_HOST),
    "CapDrop": ("--cap-drop", "Run the container as another user than root."),
    "SecurityOpt": ("--security-opt", "The sandbox is the boundary, so leave it out."),
    "ReadonlyRootfs": ("--read-only", "Run the container as another user than root."),
    "Links": ("--link", "Put the containers in one network."),
    "CpuShares": ("--cpu-shares", "Use --cpus."),
    "CpusetCpus": ("--cpuset-cpus", "Use --cpus."),
    "Ulimits": ("--ulimit", "Call ulimit in the container's command."),
    "Sysctls": ("--sysctl", ""),
    "Dns": ("--dns", "The server resolves every name."),
    "MacAddress": ("--mac-address", ""),
    "EnableIPv6": ("--ipv6", "A private network carries only IPv4."),
    "Config": ("--subnet", "All private networks share one block of addresses."),
    "IPAMConfig": ("--ip", "Use a name or an alias."),
}


class Body(BaseModel):
    """As in Go, a name's case does not matter, and null stands for the default."""

    model_config = ConfigDict(alias_generator=to_pascal, serialize_by_alias=True)
    # Fields that only a client reads, or that ask for nothing that a sandbox lacks.
    without_effect: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        known, values = _names(cls), {}
        for name, value in given.items():
            if name.lower() not in known and _is_set(value):
                flag, hint = _HINTS.get(name, ("", ""))
                raise refused(f"{name[:80]} ({flag})" if flag else name[:80], hint)
            if value is not None and (alias := known.get(name.lower())):
                values[alias] = value
        return values

    def fields(self) -> Fields:
        return self.model_dump()


@functools.cache
def _names(model: type[Body]) -> dict[str, str | None]:
    aliases = (each.alias or name for name, each in model.model_fields.items())
    return dict.fromkeys(map(str.lower, model.without_effect)) | {each.lower(): each for each in aliases}


def _is_set(value: object) -> bool:
    """Go's clients send a structure whose fields are all zero for one that is absent."""
    return any(each != {} and bool(each) for each in value.values()) if isinstance(value, dict) else bool(value)


def parse(model: type[B], value: object) -> B:
    try:
        return model.model_validate({} if value is None else value)
    except ValidationError as error:  # Its own text would quote the input, which may have a secret.
        raise InvalidInput(validation.first_problem(error.errors()).cause("the body")) from None
    except TypeError:
        raise InvalidInput("ExposedPorts and Volumes must be objects") from None


class Healthcheck(Body):
    """Its times are in nanoseconds, and 0 stands for the image's value or else the default."""

    test: list[str] = []
    interval: Count = 0
    timeout: Count = 0
    retries: Count = 0
    start_period: Count = 0
    start_interval: Count = 0


class Config(Body):
    without_effect = ("ArgsEscaped", "OnBuild", "Shell", "Name", "Runtime")

    hostname: str = ""
    user: str = ""
    attach_stdin: bool = False
    attach_stdout: bool = False
    attach_stderr: bool = False
    exposed_ports: Keys = {}
    tty: bool = False
    open_stdin: bool = False
    stdin_once: bool = False
    env: list[str] = []
    cmd: Words = []
    healthcheck: Healthcheck | None = None
    image: str = ""
    volumes: Keys = {}
    working_dir: str = ""
    entrypoint: Words | None = None
    network_disabled: bool = False
    labels: Labels = {}
    stop_signal: str = ""
    stop_timeout: int | None = None


class PortBinding(Body):
    host_ip: str = ""
    host_port: str = ""


class RestartPolicy(Body):
    name: Literal["", "no", "always", "unless-stopped", "on-failure"] = "no"
    maximum_retry_count: Count = 0


class LogConfig(Body):
    type: str = ""
    config: dict[str, str] = {}


class BindOptions(Body):
    without_effect = ("NonRecursive", "ReadOnlyNonRecursive", "ReadOnlyForceRecursive")

    propagation: str = ""
    create_mountpoint: bool = False


class VolumeOptions(Body):
    no_copy: bool = False
    labels: Labels = {}


class TmpfsOptions(Body):
    size_bytes: Count = 0
    mode: Count = 0


class Mount(Body):
    without_effect = ("Consistency",)

    type: str = ""
    source: str = ""
    target: str = ""
    read_only: bool = False
    bind_options: BindOptions | None = None
    volume_options: VolumeOptions | None = None
    tmpfs_options: TmpfsOptions | None = None


class Resources(Body):
    """A sandbox has no swap and all of its memory is reserved, so any limit on either holds."""

    memory: Count = 0
    memory_reservation: Count = 0
    memory_swap: int = 0
    memory_swappiness: int | None = None
    nano_cpus: Count = 0
    cpu_period: Count = 0
    cpu_quota: Annotated[int, Field(ge=-1, lt=1 << 63)] = 0
    pids_limit: int | None = None
    restart_policy: RestartPolicy = RestartPolicy()


class HostConfig(Resources):
    without_effect = ("ContainerIDFile",)

    binds: list[str] = []
    mounts: list[Mount] = []
    tmpfs: dict[str, str] = {}
    volumes_from: list[str] = []
    volume_driver: str = ""
    network_mode: str = ""
    port_bindings: dict[str, Annotated[list[PortBinding], BeforeValidator(lambda value: value or [])]] = {}
    publish_all_ports: bool = False
    extra_hosts: list[str] = []
    auto_remove: bool = False
    log_config: LogConfig = LogConfig()
    console_size: Size = [0, 0]
    cap_add: list[str] = []
    group_add: list[str] = []
    cgroupns_mode: str = ""
    ipc_mode: str = ""
    isolation: str = ""
    runtime: str = ""
    storage_opt: dict[str, str] = {}
    shm_size: Count = 0
    init: bool | None = None  # A sandbox always has one.
    annotations: dict[str, str] = {}


class Endpoint(Body):
    without_effect = ("NetworkID", "EndpointID", "DNSNames", "Gateway", "IPPrefixLen", "GwPriority")

    aliases: list[str] = []


class NetworkingConfig(Body):
    endpoints_config: dict[str, Annotated[Endpoint, BeforeValidator(lambda value: value or {})]] = {}


class ContainerCreate(Config):
    host_config: HostConfig = HostConfig()
    networking_config: NetworkingConfig = NetworkingConfig()


class ExecCreate(Body):
    without_effect = ("Container", "Detach")

    cmd: Words = []
    env: list[str] = []
    user: str = ""
    working_dir: str = ""
    tty: bool = False
    attach_stdin: bool = False
    attach_stdout: bool = False
    attach_stderr: bool = False
    detach_keys: str = ""
    console_size: Size = [0, 0]


class ExecStart(Body):
    model_config = ConfigDict(extra="ignore")
    # Older clients send all of `ExecCreate` again.
    without_effect = (*(to_pascal(name) for name in ExecCreate.model_fields), "Container")

    detach: bool = False
    tty: bool = False
    console_size: Size = [0, 0]


class VolumeCreate(Body):
    name: str = ""
    driver: str = ""
    labels: Labels = {}


class Ipam(Body):
    driver: str = ""


class NetworkCreate(Body):
    without_effect = ("CheckDuplicate", "EnableIPv4")

    name: str = ""
    driver: str = ""
    scope: str = ""
    internal: bool = False
    attachable: bool = False
    labels: Labels = {}
    ipam: Ipam = Field(default=Ipam(), alias="IPAM")


class NetworkConnect(Body):
    without_effect = ("Force",)

    container: str = ""
    endpoint_config: Endpoint = Endpoint()
