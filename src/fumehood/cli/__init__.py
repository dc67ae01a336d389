"""The `fumehood` command: the only code that prints or exits. Nothing heavy is imported before a command runs."""

import argparse
import gc
import importlib
import os
import signal
import sys

from fumehood._util import platforms
from fumehood.model.errors import FumehoodError, InvalidInput

# These modules can talk to a server, so they also run on hosts that cannot run sandboxes.
_PORTABLE_COMMANDS = (
    *("sandboxes", "tenants", "audit", "capabilities", "labs", "mcp"),
    *("workspace", "stored", "ports", "ssh", "completion"),
)
# These act on this host unless they are told otherwise.
_LOCAL_BY_DEFAULT = ("run", "shell", "judge", "image")


class Terminated(BaseException):
    """SIGTERM or SIGHUP arrived. Like Ctrl-C, it unwinds the stack, which destroys the sandbox."""


def _terminate(number: int, _frame: object) -> None:
    raise Terminated(number)


def main() -> int:
    # Imports create no garbage, but scanning their objects, here and at exit, takes a tenth of a short run.
    gc.disable()
    from fumehood.cli import parser

    if "_ARGCOMPLETE" in os.environ:
        from fumehood.cli import completion

        completion.complete()
    arguments = parser.parse(sys.argv[1:])
    for number in (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)):
        if signal.getsignal(number) == signal.SIG_DFL:  # Leave a signal alone if it is ignored, as under nohup.
            signal.signal(number, _terminate)
    try:
        return _dispatch(arguments)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except Terminated as stop:
        return 128 + int(stop.args[0])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Otherwise Python reports an error when it flushes at exit.
        return 128 + getattr(signal, "SIGPIPE", 13)
    except FumehoodError as error:
        from fumehood.cli import render

        render.print_error(error, as_json=getattr(arguments, "json", False))
        return parser.OWN_FAILURE
    except OSError as error:
        print(f"fumehood: {error}", file=sys.stderr)
        return parser.OWN_FAILURE


def _dispatch(arguments: argparse.Namespace) -> int:
    """Call the subcommand's handler, which returns an exit code, or None for success."""
    from fumehood.cli import target

    target.apply_flags(arguments)
    is_portable = arguments.handler[0] in _PORTABLE_COMMANDS
    if not is_portable and not (arguments.subcommand in _LOCAL_BY_DEFAULT and target.is_remote(arguments)):
        if arguments.remote:
            raise InvalidInput(f"{arguments.subcommand} acts only on this host", "Run it on the server's host.")
        platforms.check()
    from fumehood._util import progress
    from fumehood.cli import steps

    module, function = arguments.handler
    if sys.stderr and sys.stderr.isatty():
        progress.display.set(steps.Spinners())
    elif sys.stderr and module == "setup":  # Elsewhere, a script may be reading a program's standard error.
        progress.display.set(steps.lines)
    handler = getattr(importlib.import_module(f"fumehood.cli.{module}"), function)
    gc.freeze()
    gc.enable()
    return handler(arguments) or 0
