"""The library's options, as the server takes them."""

import dataclasses
import os

from fumehood.config.options import OPTIONS, SandboxOptions
from fumehood.model import encoding
from fumehood.model.errors import Unsupported
from fumehood.model.image_spec import Image
from fumehood.model.policy import Answer, ConnectionRequest, Network, Secret
from fumehood.model.values import Volume


@dataclasses.dataclass(frozen=True)
class StoredSecret(Secret):
    """A secret that the server stores under `name`."""

    name: str = ""


def ask_on_server(request: ConnectionRequest) -> Answer:
    """The `ask` that makes a server hold a connection for an answer over HTTP. Anywhere else, it refuses."""
    return "deny"


def network_fields(network: Network | None) -> encoding.Fields | None:
    if network and network.ask and network.ask is not ask_on_server:
        hint = "Allow the hosts by name, or use `fumehood create --ask`, and answer in the server's console."
        raise Unsupported("a server cannot ask its client about a connection", hint)
    if network and (fields := encoding.network_fields(network, with_values=True)):
        pairs = zip(network.secrets, fields["secrets"], strict=True)
        fields |= {"ask": True} if network.ask else {}  # An older server does not know this field.
        return fields | {
            "secrets": [each.name if isinstance(each, StoredSecret) else encoded for each, encoded in pairs]
        }
    return None


def recipe_fields(recipe: Image) -> encoding.Fields:
    return encoding.recipe_fields(recipe) | {"network": network_fields(recipe._network)}


def option_fields(options: SandboxOptions) -> encoding.Fields:
    """Encode only the options that were set, so that the server's defaults apply to the rest."""
    fields = {name: getattr(options, name) for name in options.explicit if OPTIONS[name].in_http}
    fields["image"] = recipe_fields(options.image) if isinstance(options.image, Image) else options.image
    fields["network"], fields["mounts"] = network_fields(options.network), []
    fields["join"] = list(map(dataclasses.asdict, options.join))
    for each in options.mounts:
        if not isinstance(each.source, Volume):
            hint = "Use a workspace, files.upload() or a Volume."
            raise Unsupported(f"a server cannot mount {os.fspath(each.source)}, or any other directory of a host", hint)
        fields["mounts"].append({"volume": each.source.name, "target": each.target, "read_only": each.read_only})
    return {name: value for name, value in fields.items() if value not in (None, [])}
