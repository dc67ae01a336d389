"""Building blocks for the command's parser."""

import argparse
import dataclasses
import os
from collections.abc import Iterable
from typing import Any, Literal, NoReturn, get_args, get_origin

from fumehood.config import HostConfig, SandboxOptions, ServerConfig, fields

OWN_FAILURE, TIMED_OUT = 125, 124  # Exit codes, as timeout(1) has them.


class Parser(argparse.ArgumentParser):
    """A command. Its `handler` default names the module of this package, and the function there, that runs it."""

    _commands: Any = None

    def error(self, message: str) -> NoReturn:
        self.exit(OWN_FAILURE, f"fumehood: {message}\nSee `{self.prog} --help`.\n")

    def parse_known_args(self, *arguments: Any, **more: Any) -> Any:
        """Refuse a mistyped flag in the subcommand itself, which knows the flags to suggest."""
        parsed, unknown = super().parse_known_args(*arguments, **more)
        if (
            flag := next((word.partition("=")[0] for word in unknown if word.startswith("--")), None)
        ) and not self._commands:
            self.error(f"unrecognized arguments: {' '.join(unknown)}{_closest(flag, self._option_string_actions)}")
        return parsed, unknown

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices and value not in action.choices and (suggestion := _closest(str(value), action.choices)):
            self.error(f"invalid choice: {value!r}{suggestion}")
        super()._check_value(action, value)

    def add_command(self, name: str, summary: str, module: str = "", function: str = "") -> "Parser":
        """Add a subcommand. By default it is handled in its parent's module, by the function of the same name."""
        parent = self.get_default("handler")
        if not self._commands:
            options: dict[str, Any] = {"required": True} if parent else {"dest": "subcommand"}
            self._commands = self.add_subparsers(title="commands", metavar="COMMAND", **options)
        description = f"{summary[0].upper()}{summary[1:]}."
        command: Parser = self._commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        command.add_argument("--config", metavar="FILE", default=argparse.SUPPRESS, help="read settings from FILE")
        command.add_target_flags(argparse.SUPPRESS)
        command.set_defaults(handler=(module or parent[0], function or name.replace("-", "_")))
        return command

    def add_target_flags(self, default: object) -> None:
        options: dict[str, Any] = {"dest": "remote", "default": default}
        self.add_argument("--remote", action="store_true", help="act on the server at FUMEHOOD_URL", **options)
        self.add_argument("--local", action="store_false", help="act on this host", **options)


def _closest(word: str, choices: Iterable[str]) -> str:
    import difflib

    return "".join(f"\nDid you mean {each}?" for each in difflib.get_close_matches(word, list(choices), 1, 0.7))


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


def export_config(arguments: argparse.Namespace) -> None:
    """Pass `--config` to the code that loads its own settings, and to a private server."""
    if arguments.config:
        os.environ["FUMEHOOD_CONFIG"] = os.path.abspath(arguments.config)


def _help(doc: str) -> str:
    sentence = doc.partition(". ")[0].removesuffix(".").replace("`", "")
    return sentence[0].lower() + sentence[1:]
