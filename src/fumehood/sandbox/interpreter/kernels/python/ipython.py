"""An IPython shell for magics and `IPython.display`. The kernel still runs the cells, so plain ones stay fast."""

from __future__ import annotations

import builtins
import contextlib
import importlib
import shlex
import sys
import tempfile
from types import ModuleType, SimpleNamespace
from typing import Any

from . import magics
from .display import Display

_InteractiveShell: Any = importlib.import_module("IPython.core.interactiveshell").InteractiveShell
# IPython's own values for these names would hide the kernel's or Python's.
_NOT_WANTED = ("_", "__", "___", "exit", "quit", "open")


class Shell(_InteractiveShell):  # type: ignore[misc]
    def enable_gui(self, gui: object = None) -> None:
        """There is no window."""

    def enable_matplotlib(self, gui: object = None) -> tuple[object, str]:
        return gui, "inline"

    def system(self, command: str) -> None:
        """Unlike IPython's own, this uses no terminal, so lines end as usual and stderr stays apart."""
        self.user_ns["_exit_code"] = magics.system(self.var_expand(command, depth=1))

    def showtraceback(self, *_: object, **__: object) -> None:
        """Let an error in a magic be the cell's error."""
        if error := sys.exc_info()[1]:
            raise error

    def before_cell(self, source: str) -> None:
        """Extensions such as autoreload depend on these events."""
        with contextlib.suppress(Exception):
            self.events.trigger("pre_execute")
            self.events.trigger("pre_run_cell", SimpleNamespace(raw_cell=source, transformed_cell=source))

    def after_cell(self) -> None:
        with contextlib.suppress(Exception):
            self.events.trigger("post_execute")


def _pip(arguments: str) -> None:
    """Run pip. IPython's own magic would advise a restart, which is not needed here."""
    magics.system(f"{shlex.quote(sys.executable)} -m pip {arguments}")


def start(main: ModuleType, display: Display) -> Shell:
    config = importlib.import_module("traitlets.config").Config()
    config.HistoryManager.enabled, config.InteractiveShell.display_page = False, True
    variables = dict(vars(main))
    shell: Shell = Shell.instance(user_module=main, config=config, ipython_dir=tempfile.mkdtemp(prefix="ipython-"))
    for name in _NOT_WANTED:
        vars(main).pop(name, None)
    vars(main).update(variables)
    vars(builtins)["get_ipython"] = shell.get_ipython
    shell.register_magic_function(_pip, magic_name="pip")
    shell.db = {}  # Without the package pickleshare, `%cd` would warn that it cannot save its history.
    shell.display_formatter.format = lambda value, **_: (display.formats(value), {})
    shell.display_pub.publish = lambda data, *_, **__: display.publish(data)
    shell.display_pub.clear_output = lambda wait=False: None
    return shell
