"""The options of a sandbox, as the fields of a body."""

from collections.abc import Callable
from typing import Any, TypeVar, get_type_hints

from pydantic import Field, create_model

from fumehood.config import SandboxOptions, fields
from fumehood.config.options import OPTIONS
from fumehood.model.result import Isolation
from fumehood.server.schemas.base import Body, Name, Seconds
from fumehood.server.schemas.images import RecipeIn
from fumehood.server.schemas.networks import JoinIn, NetworkIn

B = TypeVar("B", bound=Body)


class MountIn(Body):
    volume: Name
    target: str
    read_only: bool = True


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
