"""The library's options, as the server takes them."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from fumehood import config
from fumehood.config import Settings
from fumehood.config.options import LiveArguments
from fumehood.model import encoding
from fumehood.model.errors import Unsupported
from fumehood.model.image_spec import Image
from fumehood.model.policy import Network, Secret
from fumehood.model.values import Volume

# A workspace is copied over the wire, so the server never hears of it.
_SENT = LiveArguments.__optional_keys__ - {"workspace", "ignore"}


@dataclasses.dataclass(frozen=True)
class StoredSecret(Secret):
    """One that the server has, under `name`."""

    name: str = ""


def settings_of(given: Mapping[str, Any]) -> Settings:
    """The server keeps the audit log."""
    return dataclasses.replace(config.load(given), audit=False)


def network_fields(network: Network | None) -> encoding.Fields | None:
    if network and (fields := encoding.network_fields(network, with_values=True)):
        pairs = zip(network.secrets, fields["secrets"], strict=True)
        return fields | {"secrets": [each.name if isinstance(each, StoredSecret) else told for each, told in pairs]}
    return None


def recipe_fields(recipe: Image) -> encoding.Fields:
    return encoding.recipe_fields(recipe) | {"network": network_fields(recipe._network)}


def option_fields(settings: Settings) -> encoding.Fields:
    """Only those that were set, so that the server's defaults apply to the rest."""
    fields = {name: getattr(settings, name) for name in settings.asked & _SENT}
    fields["image"] = recipe_fields(settings.image) if isinstance(settings.image, Image) else settings.image
    fields["network"], fields["mounts"] = network_fields(settings.network), []
    for each in settings.mounts:
        if not isinstance(each.source, Volume):
            hint = "Use a workspace, files.upload() or a Volume."
            raise Unsupported(f"a server cannot mount {os.fspath(each.source)}, or any other directory of a host", hint)
        fields["mounts"].append({"volume": each.source.name, "target": each.target, "read_only": each.read_only})
    return {name: value for name, value in fields.items() if value not in (None, [])}
