"""Bodies for pulling and building images."""

from typing import Annotated, Any

from pydantic import Field

from fumehood.server.schemas.base import Body
from fumehood.server.schemas.networks import NetworkIn


class RecipeIn(Body):
    base: str = "@python"
    steps: list[dict[str, Any]] = Field(default=[], max_length=100, examples=[[{"pip": ["numpy"]}, {"run": "make"}]])
    network: NetworkIn | None = None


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
