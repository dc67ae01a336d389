"""Bodies for network policies, secrets and private networks."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from fumehood.server.schemas.base import Body, Label, Name


class SecretIn(Body):
    env: str
    value: str
    hosts: list[str]


class SecretInUse(BaseModel):
    env: str
    hosts: list[str]


class SecretOut(SecretInUse):
    name: str


class NetworkOut(BaseModel):
    allow: list[str]
    deny: list[str]
    secrets: list[SecretInUse]
    mode: Literal["gateway", "routed"]
    max_connections: int
    max_bytes_per_second: int | None


class NetworkIn(Body):
    allow: list[str] = []
    deny: list[str] = []
    secrets: list[SecretIn | str] = Field(default=[], description="Each is a secret, or the name of a stored one.")
    mode: Literal["gateway", "routed"] = "gateway"
    max_connections: int = 128
    max_bytes_per_second: int | None = None
    ask: bool = Field(default=False, description="A connection that no rule covers waits in /connection-requests.")


class ConnectionRequestOut(BaseModel):
    id: str
    sandbox: str
    sandbox_name: str | None
    host: str
    port: int
    time: float
    expires: float


class AnswerIn(Body):
    answer: Literal["once", "always", "deny"]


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
