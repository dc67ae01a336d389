"""Request and response bodies of the native API. They check types; the library then checks the ranges."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeVar, get_type_hints

from pydantic import BaseModel, ConfigDict, Field, create_model

from fumehood.config import SandboxOptions, fields
from fumehood.config.options import OPTIONS
from fumehood.model.grading import CaseReport, Verdict
from fumehood.model.result import ConnectionInfo, Isolation, Usage
from fumehood.model.values import SandboxInfo
from fumehood.server.tenancy.admission import Quotas
from fumehood.server.tenancy.tenants import DEFAULT_SCOPES, Scope

B = TypeVar("B", bound="Body")
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$")]
Label = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_./-]{0,62}$")]
Seconds = Annotated[float, Field(gt=0, le=10 * 365 * 86400)]
Base64 = Annotated[str, Field(json_schema_extra={"contentEncoding": "base64"})]
Pattern = Annotated[str, Field(max_length=256)]
Count = Annotated[int, Field(ge=0, le=1 << 62)]
Size = Annotated[list[Annotated[int, Field(ge=1, le=65535)]], Field(min_length=2, max_length=2)]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    def given(self, model: "type[Body] | None" = None) -> dict[str, Any]:
        """Return the fields of `model` that the client sent with a value other than null."""
        names = self.model_fields_set & (model or type(self)).model_fields.keys()
        return {name: value for name in names if (value := getattr(self, name)) is not None}


class SecretIn(Body):
    env: str
    value: str
    hosts: list[str]


class NetworkIn(Body):
    allow: list[str] = []
    deny: list[str] = []
    secrets: list[SecretIn | str] = Field(default=[], description="Each is a secret, or the name of a stored one.")
    mode: Literal["gateway", "routed"] = "gateway"
    max_connections: int = 128
    max_bytes_per_second: int | None = None


class RecipeIn(Body):
    base: str = "@python"
    steps: list[dict[str, Any]] = Field(default=[], max_length=100, examples=[[{"pip": ["numpy"]}, {"run": "make"}]])
    network: NetworkIn | None = None


class MountIn(Body):
    volume: Name
    target: str
    read_only: bool = True


class AliasesIn(Body):
    aliases: list[str] = Field(default=[], description="The sandbox's further names in this network.")


class JoinIn(AliasesIn):
    network: Name = Field(description="The private network's id or name.")


class PrivateNetworkIn(Body):
    name: Name | None = None
    labels: dict[Label, Annotated[str, Field(max_length=256)]] = Field(default={}, max_length=32)


class MemberOut(BaseModel):
    sandbox: str
    address: str
    names: list[str]


class PrivateNetworkOut(BaseModel):
    id: str
    name: str | None
    labels: dict[str, str]
    created: float
    members: list[MemberOut]


# The options whose form in JSON differs from the type of their field in `SandboxOptions`.
_JSON_TYPES = {
    "isolation": Isolation | list[Isolation],
    "image": str | RecipeIn,
    "env": dict[str, str],
    "user": str | int,
    "mounts": list[MountIn],
    "network": NetworkIn,
    "join": list[JoinIn],
    "lifetime": Seconds,
    "idle_timeout": Seconds,
}


def _with_options(scope: fields.Scope) -> Callable[[type[B]], type[B]]:
    """Return a class decorator that adds an optional field for each sandbox option of that scope."""
    types: dict[str, Any] = get_type_hints(SandboxOptions) | _JSON_TYPES
    added: dict[str, Any] = {
        name: (types[name] | None, Field(default=None, description=each.doc))
        for name, each in OPTIONS.items()
        if each.scope == scope and each.in_http
    }
    return lambda model: create_model(model.__name__, __base__=model, **added)


@_with_options("machine")
class ShapeIn(Body):
    """The options that define a pool's sandboxes."""


@_with_options("call")
class CallOptionsIn(Body):
    """The options that one command may override."""


@_with_options("sandbox")
class OptionsIn(ShapeIn, CallOptionsIn):
    """The options of a one-shot run."""


@_with_options("live")
class LiveOptionsIn(OptionsIn):
    """The options of a long-lived sandbox."""


class SandboxIn(LiveOptionsIn):
    name: Name | None = None
    labels: dict[Label, Annotated[str, Field(max_length=256)]] = Field(default={}, max_length=32)
    snapshot: Name | None = None
    wake: bool = Field(default=False, description="Resume the sandbox when it is used while paused.")
    lease: Seconds | None = Field(default=None, description="Close it after this many seconds with no client.")
    durable: bool = Field(default=True, description="If false, it closes when its client or the server does.")
    i386: bool = Field(default=False, description="Require support for 32-bit programs.")


class EnsureIn(SandboxIn):
    name: Name


class ExecIn(CallOptionsIn):
    """Give one of `code`, `code_base64` and `command`."""

    code: str | None = Field(default=None, examples=["print(6 * 7)"])
    code_base64: Base64 | None = Field(default=None, description="A native program, a WebAssembly module, or source.")
    language: str | None = None
    args: list[str] = []
    command: str | list[str] | None = Field(default=None, description="A list is argv; a string goes to `sh -c`.")
    entrypoint: bool = False
    stdin: str | None = None
    stdin_base64: Base64 | None = None
    files: dict[str, str] = {}
    files_base64: dict[str, Base64] = {}
    collect: Pattern | Annotated[list[Pattern], Field(max_length=32)] | None = None
    cwd: str | None = None
    timeout: Seconds | None = Field(
        default=None, description="Null means no limit. The default is 30 for /run, and no limit in a sandbox."
    )
    stream: bool = Field(default=False, description="Stream JSON lines: the output, then the result.")


class RunIn(ExecIn, OptionsIn):
    """Give one of `code`, `code_base64` and `command`."""


class CaseIn(Body):
    stdin: str = ""
    expected: str | None = None
    name: str | None = Field(default=None, max_length=256)


class CheckerIn(Body):
    code: str
    language: str | None = None
    files: dict[str, str] = {}
    protocol: Literal["testlib", "kattis"] = "testlib"
    args: list[str] = []
    cpu_time: Seconds | None = None
    memory_mib: int | None = None


class JudgeIn(Body):
    """Give at most one of `compare`, `tolerance` and `checker`."""

    code: str = Field(examples=["print(sum(map(int, input().split())))"])
    cases: list[CaseIn] = Field(examples=[[{"stdin": "1 2", "expected": "3"}]])
    language: str | None = None
    files: dict[str, str] = {}
    compare: Literal["tokens", "lines", "exact"] | None = None
    tolerance: float | None = None
    checker: CheckerIn | None = None
    cpu_time: Seconds | None = None
    wall_time: Seconds | None = None
    compile_cpu_time: Seconds | None = None
    memory_mib: int | None = Field(default=None, description="Each case's limit. The sandbox is larger.")
    output_limit: int | None = None
    max_output_bytes: int | None = Field(default=None, description="How much of each case's output the report keeps.")
    stop_on_failure: bool | None = None
    backend: str | None = None
    isolation: Isolation | list[Isolation] | None = None
    image: str | RecipeIn | None = None
    cpus: int | None = None
    disk_mib: int | None = None
    max_processes: int | None = None
    env: dict[str, str] | None = None
    mounts: list[MountIn] | None = None


class SpawnIn(Body):
    command: str | list[str]
    entrypoint: bool = False
    tty: bool = False
    size: Size = Field(default=[24, 80], description="Rows and columns.")
    cwd: str | None = None
    user: str | int | None = None
    env: dict[str, str] | None = None
    timeout: Seconds | None = None


class SignalIn(Body):
    signal: int | str = 9


class ResizeIn(Body):
    size: Size


class ExtendIn(Body):
    lifetime: Seconds = Field(description="Seconds from now.")


class SnapshotIn(Body):
    name: Name | None = None


class ResumeIn(Body):
    cold: bool = False


class RollbackIn(Body):
    snapshot: Name


class ForkIn(Body):
    count: int = Field(default=1, ge=1, le=1024)


class SetNetworkIn(Body):
    network: NetworkIn | None


class PortIn(Body):
    port: int = Field(ge=1, le=65535)


class LabIn(Body):
    recipe: Name
    name: Name | None = None
    variables: dict[str, str] = Field(default={}, max_length=64, description="Values for the recipe's variables.")
    intent: str = Field(default="", max_length=2000, description="The lab's purpose, which is kept with the evidence.")
    lifetime: Seconds | None = Field(default=None, description="Seconds from when it is ready, up to the recipe's.")
    unsafe_emulated: bool = Field(default=False, description="Allow an emulator. Only over the server's Unix socket.")


class LabExecIn(Body):
    service: str
    command: str | list[str] = Field(description="A list is argv; a string goes to `sh -c`.")
    stdin: str | None = None
    stdin_base64: Base64 | None = None
    user: str | int | None = None
    cwd: str | None = None
    env: dict[str, str] = Field(default={}, max_length=256)
    timeout: Seconds | None = None
    stream: bool = False


class LinkIn(Body):
    """Give one of `expose` and `terminal`."""

    expose: str | None = Field(default=None, description="A name under the recipe's [expose].")
    terminal: str | None = Field(default=None, description="The name of a service.")
    expires_in: float = Field(default=900, gt=0, le=86400)


class PathIn(Body):
    path: str


class MoveIn(PathIn):
    target: str


class PullIn(Body):
    name: str


class BuildIn(RecipeIn):
    name: str
    cache: bool = True


class DockerfileIn(Body):
    """The options of a Dockerfile's build. `dockerfile` is a path in the context, unless `dockerfile_base64` has it."""

    name: Annotated[str, Field(max_length=1024)] | None = None
    dockerfile: Annotated[str, Field(max_length=1024)] | None = None
    dockerfile_base64: Annotated[str, Field(max_length=1_400_000)] | None = None
    args: dict[str, str] = {}
    target: Annotated[str, Field(max_length=1024)] | None = None
    secrets_base64: dict[str, str] = Field(default={}, max_length=100, repr=False)
    steps: list[dict[str, Any]] = Field(default=[], max_length=100)
    network: NetworkIn | None = None
    cache: bool = True


class PoolIn(ShapeIn):
    size: int = Field(ge=1, le=4096)


class KeyIn(Body):
    name: Name = "key"
    scopes: list[Scope] = Field(default=list(DEFAULT_SCOPES), min_length=1)
    expires_in: Seconds | None = None


class QuotasIn(Body):
    """A quota that is left out does not change. Null means no limit."""

    sandboxes: Count | None = None
    cpus: Count | None = None
    memory_mib: Count | None = None
    disk_mib: Count | None = None
    stored_bytes: Count | None = None
    cpu_seconds_per_day: Count | None = None
    requests_per_minute: Count | None = None


class TenantIn(Body):
    name: Name
    quotas: QuotasIn = QuotasIn()


class ReportOut(BaseModel):
    ok: bool
    verdict: Verdict
    backend: str
    isolation: Isolation
    cases: list[CaseReport]
    compile_output: str
    times_comparable: bool
    unenforced: list[str]


class ResultOut(BaseModel):
    ok: bool
    stdout: str
    stderr: str
    stdout_bytes: Base64
    stderr_bytes: Base64
    exit_code: int
    signal: int | None
    timed_out: bool
    out_of_memory: bool
    out_of_fuel: bool
    truncated: bool
    backend: str
    isolation: Isolation
    unenforced: list[str]
    files: dict[str, Base64]
    usage: Usage
    connections: list[ConnectionInfo]


class Fault(BaseModel):
    type: str = Field(description="The name of the library's exception.")
    cause: str
    hint: str
    retry_after: float | None = None


class ErrorOut(BaseModel):
    """An error. If the program had already run, the fields of its result are included too."""

    ok: Literal[False]
    error: Fault


class PageOut(BaseModel):
    sandboxes: list[SandboxInfo]
    next: str | None = Field(description="Pass this as `after` to get the next page.")


class PortOut(BaseModel):
    port: int
    url: str


class SecretOut(BaseModel):
    name: str
    env: str
    hosts: list[str]


class VerifyIn(Body):
    keys: list[Annotated[str, Field(max_length=1000)]] = Field(default=[], max_length=100)


class ReceiptKeyOut(BaseModel):
    key: str


class PoolOut(BaseModel):
    image: str
    size: int
    ready: int
    cpus: int
    memory_mib: int
    disk_mib: int


class KeyOut(BaseModel):
    id: str
    name: str
    scopes: list[Scope]
    created: float
    expires: float | None
    revoked: float | None


class NewKeyOut(KeyOut):
    key: str = Field(description="The secret, which is shown only once.")


class TenantOut(BaseModel):
    name: str
    created: float
    quotas: Quotas
