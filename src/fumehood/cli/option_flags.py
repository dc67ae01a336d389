"""Adds the flags that `fumehood.config` declares to a command."""

import dataclasses
from typing import Any, Literal, get_args, get_origin

from fumehood.config import HostConfig, SandboxOptions, ServerConfig, fields


def add(parser: Any, *wanted: str) -> None:
    """Add every flag whose group, or whose setting's name, is one of `wanted`."""
    for kind in (ServerConfig, SandboxOptions, HostConfig):
        for field in dataclasses.fields(kind):
            each = fields.declared(kind).get(field.name)
            if each and each.flag and (each.flag.group in wanted or field.name in wanted):
                details: dict[str, Any] = {"action": "store_true", "default": None, "help": _help(each.doc)}
                if each.flag.metavar:
                    default = f" (default: {fields.default_text(kind, field.name)})"
                    choices = get_args(field.type) if get_origin(field.type) is Literal else None
                    details = {"metavar": each.flag.metavar, "choices": choices, "help": _help(each.doc) + default}
                parser.add_argument(*fields.flag_names(kind, field.name), dest=field.name, **details)


def _help(doc: str) -> str:
    sentence = doc.partition(". ")[0].removesuffix(".").replace("`", "")
    return sentence[0].lower() + sentence[1:]
