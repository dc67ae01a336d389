"""Building blocks for the command's parser."""

import argparse
import dataclasses
from typing import Any, Literal, NoReturn, get_args, get_origin

from fumehood.config import HostConfig, SandboxOptions, ServerConfig, fields

OWN_FAILURE = 125


class Parser(argparse.ArgumentParser):
    """A command. Its `handler` default names the module of this package, and the function there, that runs it."""

    _commands: Any = None

    def error(self, message: str) -> NoReturn:
        self.exit(OWN_FAILURE, f"fumehood: {message}\nSee `{self.prog} --help`.\n")

    def add_command(self, name: str, summary: str, module: str = "", function: str = "") -> "Parser":
        """Add a subcommand. By default it is handled in its parent's module, by the function of the same name."""
        parent = self.get_default("handler")
        if not self._commands:
            options: dict[str, Any] = {"required": True} if parent else {"dest": "subcommand"}
            self._commands = self.add_subparsers(title="commands", metavar="COMMAND", **options)
        description = f"{summary[0].upper()}{summary[1:]}."
        command: Parser = self._commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        command.add_argument("--config", metavar="FILE", default=argparse.SUPPRESS, help="read settings from FILE")
        command.set_defaults(handler=(module or parent[0], function or name.replace("-", "_")))
        return command


def add_repeated(parser: Any, *names: str, **details: Any) -> None:
    parser.add_argument(*names, action="append", default=[], **details)


def add_json(*parsers: Parser) -> None:
    for parser in parsers:
        parser.add_argument("--json", action="store_true", help="print one JSON object instead")


def add_settings(parser: Any, *wanted: str) -> None:
    """Add the flags that `fumehood.config` declares, if their group or their setting's name is one of `wanted`."""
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
