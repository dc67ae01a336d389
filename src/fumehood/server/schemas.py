"""The bodies of requests and replies. These give the types; the library's own checks then give the ranges."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from fumehood.model.result import ConnectionInfo, Isolation, Usage
from fumehood.model.values import SandboxInfo
from fumehood.server.tenancy.admission import Quotas
from fumehood.server.tenancy.tenants import USUAL_SCOPES, Scope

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
        """Those of the model's fields that were sent, and not as null."""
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


class ShapeIn(Body):
    backend: str | None = None
    isolation: Isolation | list[Isolation] | None = None
    cpus: int | None = None
    memory_mib: int | None = None
    disk_mib: int | None = None
    max_processes: int | None = None


class CallOptionsIn(Body):
    env: dict[str, str] | None = None
    user: str | int | None = None
    max_output_bytes: int | None = None
    max_collect_bytes: int | None = None
    max_collect_files: int | None = None


class OptionsIn(ShapeIn, CallOptionsIn):
    image: str | RecipeIn | None = None
    fuel: int | None = None
    cold: bool | None = None
    mounts: list[MountIn] | None = None
    network: NetworkIn | None = None


class LiveOptionsIn(OptionsIn):
    lifetime: Seconds | None = None
    idle_timeout: Seconds | None = None
    on_expiry: Literal["close", "pause"] | None = None


class SandboxIn(LiveOptionsIn):
    name: Name | None = None
    labels: dict[Label, Annotated[str, Field(max_length=256)]] = Field(default={}, max_length=32)
    snapshot: Name | None = None
    wake: bool = Field(default=False, description="Resume it whenever it is used while paused.")
    lease: Seconds | None = Field(
        default=None, description="Close it once no wire has been open for this many seconds."
    )
    durable: bool = Field(default=True, description="Without this it ends with its wire, or with the server.")
    i386: bool = Field(default=False, description="It must be able to run 32-bit programs.")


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
        default=None, description="Null is none. Left out, it is 30 for /run, and none in a sandbox."
    )
    stream: bool = Field(
        default=False, description="Answer with lines of JSON: each piece of output, and last the result."
    )


class RunIn(ExecIn, OptionsIn):
    """Give one of `code`, `code_base64` and `command`."""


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
    lifetime: Seconds = Field(description="From now.")


class SnapshotIn(Body):
    name: Name | None = None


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
    variables: dict[str, str] = Field(default={}, max_length=64, description="Of those that the recipe declares.")
    intent: str = Field(default="", max_length=2000, description="Why it is wanted. It is kept with the evidence.")
    lifetime: Seconds | None = Field(default=None, description="From when it is ready. At most the recipe's.")
    unsafe_emulated: bool = Field(default=False, description="Only by the server's Unix socket.")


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
    terminal: str | None = Field(default=None, description="A service.")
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


class PoolIn(ShapeIn):
    size: int = Field(ge=1, le=4096)


class KeyIn(Body):
    name: Name = "key"
    scopes: list[Scope] = Field(default=list(USUAL_SCOPES), min_length=1)
    expires_in: Seconds | None = None


class QuotasIn(Body):
    """One that is left out stays as it is. Null is no limit."""

    sandboxes: Count | None = None
    cpus: Count | None = None
    memory_mib: Count | None = None
    stored_bytes: Count | None = None
    cpu_seconds_per_day: Count | None = None
    requests_per_minute: Count | None = None


class TenantIn(Body):
    name: Name
    quotas: QuotasIn = QuotasIn()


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
    """If the program had run, its result's fields are here too."""

    ok: Literal[False]
    error: Fault


class PageOut(BaseModel):
    sandboxes: list[SandboxInfo]
    next: str | None = Field(description="Give it as `after`, for the next page.")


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
    key: str = Field(description="It is shown only this once.")


class TenantOut(BaseModel):
    name: str
    created: float
    quotas: Quotas
