"""Completion for bash, zsh and fish. The shell runs the command with `_ARGCOMPLETE` set, and gets the words back."""

import argparse

import argcomplete

from fumehood.cli import parser


def completion(arguments: argparse.Namespace) -> None:
    print(argcomplete.shellcode(["fumehood"], shell=arguments.shell))


def complete() -> None:
    """Print the completions and exit."""
    argcomplete.autocomplete(parser.build()[0], always_complete_options=False)
