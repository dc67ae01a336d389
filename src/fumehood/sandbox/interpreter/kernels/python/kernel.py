"""Runs cells. `../../interpreter.py` describes the protocol."""

from __future__ import annotations

import ast
import builtins
import contextlib
import importlib
import linecache
import os
import re
import signal
import sys
import traceback
import types
from typing import Any

from . import libraries
from .channel import Channel
from .display import Display
from .imports import ImportHooks

_CO_COROUTINE = 0x80  # `inspect`, which names this, is slow to import.
_HIDDEN_FILES = (f"<{__package__}", "<frozen importlib._bootstrap")  # An import hook keeps Python from hiding those.
_MAY_HAVE_MAGICS = r"(?m)^[ \t]*(?:[\w., \t]+=[ \t]*)?[!%]|^[ \t]*[\w.]+\?\??$"


class Kernel:
    def __init__(self, room: int) -> None:
        """`room` is how many bytes of messages the host keeps for each cell."""
        is_e2b = bool(os.environ.pop("FUMEHOOD_E2B_CONTEXT", ""))
        self.channel = Channel()
        self.display = vars(builtins)["display"] = Display(self.channel, room, is_e2b=is_e2b)
        self.bootstrap, self.main = sys.modules["__main__"], types.ModuleType("__main__")
        sys.modules["__main__"] = self.main
        self.count, self.is_running, self.is_running_tasks = 0, False, False
        self.loop: Any = None
        self.ipython: Any = None
        self.magics: Any = None
        hooks = {"asyncio": self.start_loop, "IPython": self.start_ipython}
        ImportHooks({**libraries.hooks(self.display, is_e2b=is_e2b), **hooks}).install()
        signal.signal(signal.SIGINT, self.interrupt)

    def start_loop(self, _: object) -> None:
        self.loop = _load("event_loop").EventLoop()

    def start_ipython(self, _: object) -> None:
        self.ipython = _load("ipython").start(self.main, self.display)

    def interrupt(self, *_: object) -> None:
        """Stop the cell, or a background task that keeps a cell from starting."""
        if self.is_running or (self.is_running_tasks and self.channel.has_request()):
            raise KeyboardInterrupt

    def serve(self) -> None:
        own_pid = os.getpid()
        while (source := self.channel.receive()) is not None:
            try:
                try:
                    self.is_running = True
                    ending = self.run_cell(source)
                finally:
                    self.is_running = False
            except BaseException as error:
                ending = {"error": _describe(error)}
            if os.getpid() != own_pid:  # The cell forked, and only the parent may answer.
                os._exit(0)
            self.channel.end(ending)
            if self.loop:
                self.run_tasks()

    def run_tasks(self) -> None:
        with contextlib.suppress(BaseException):
            try:
                self.is_running_tasks = True
                self.loop.run_until_request(self.channel)
            finally:
                self.is_running_tasks = False

    def run_cell(self, source: str) -> dict[str, Any]:
        self.count += 1
        if self.loop and self.loop.has_tasks():  # A server such as uvicorn takes the signal that stops a cell.
            signal.signal(signal.SIGINT, self.interrupt)
        if self.ipython:
            self.ipython.before_cell(source)
        try:
            value = self.execute(source, f"<cell {self.count}>")
            ending = {} if value is None or source.rstrip().endswith(";") else {"text": self.show_value(value)}
        except BaseException:
            with contextlib.suppress(Exception):  # The cell's own error matters more.
                self.display.end_cell()
            raise
        if self.ipython:
            self.ipython.after_cell()
        self.display.end_cell()
        return ending

    def show_value(self, value: object) -> str:
        vars(builtins)["_"], formats = value, self.display.formats(value)
        if len(formats) > 1:
            self.display.publish(formats, is_main=True)
        elif self.display.has_figures():  # The value comes before them, as in Jupyter.
            self.channel.send({"value": formats})
        return str(formats.get("text/plain", ""))

    def execute(self, source: str, name: str = "<cell magic>") -> object:
        """Run code, and return the value of its last statement if that is an expression."""
        tree = self.parse(source, name)
        last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
        self.evaluate(tree, name, "exec")
        return self.evaluate(ast.Expression(last.value), name, "eval") if last else None

    def parse(self, source: str, name: str) -> Any:
        """Parse a cell. What only a notebook allows is looked for once Python has refused it."""
        try:
            return _parse(source, name)
        except SyntaxError:
            if _dedent(source) == source and not re.search(_MAY_HAVE_MAGICS, source):
                raise
        source = _dedent(source)
        with contextlib.suppress(SyntaxError):
            return _parse(source, name)
        if re.search(_MAY_HAVE_MAGICS, source):
            source = self.magic_shell().transform_cell(source)
        return _parse(source, name)

    def magic_shell(self) -> Any:
        if "IPython" not in sys.modules:
            with contextlib.suppress(Exception):
                importlib.import_module("IPython")
        if not self.ipython and not self.magics:
            self.magics = _load("magics").Magics(vars(self.main), self.execute, _parse)
        return self.ipython or self.magics

    def evaluate(self, tree: Any, name: str, mode: str) -> object:
        code = compile(tree, name, mode, ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
        value = eval(code, vars(self.main))
        if not code.co_flags & _CO_COROUTINE:
            return value
        importlib.import_module("asyncio")
        return self.loop.run(value)


def _load(module: str) -> Any:
    return importlib.import_module(f".{module}", __package__)


def _parse(source: str, name: str = "<cell magic>") -> Any:
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    return compile(source, name, "exec", ast.PyCF_ONLY_AST | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)


def _dedent(source: str) -> str:
    """Remove the indentation of the first line of code from every line that has it."""
    first = re.search(r"(?m)^([ \t]*)[^\s#]", source)
    return re.sub(f"(?m)^{first[1]}", "", source) if first else source


def _describe(error: BaseException) -> dict[str, str]:
    summary = traceback.TracebackException.from_exception(error)
    first = next(
        (at for at, frame in enumerate(summary.stack) if frame.filename.startswith("<cell ")), len(summary.stack)
    )
    del summary.stack[:first]
    pending: list[Any] = [summary]
    while pending:
        if each := pending.pop():
            each.stack[:] = [frame for frame in each.stack if not frame.filename.startswith(_HIDDEN_FILES)]
            pending += [each.__cause__, each.__context__, *(getattr(each, "exceptions", None) or ())]
    return {"name": type(error).__name__, "value": str(summary), "traceback": "".join(summary.format())}
