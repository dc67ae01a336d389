"""Bodies for labs."""

from pydantic import Field

from fumehood.server.schemas.base import Base64, Body, Name, Seconds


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
