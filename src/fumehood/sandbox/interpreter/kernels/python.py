"""The Python kernel. It runs on the image's own Python, 3.8 or later. `../interpreter.py` describes the protocol."""

from __future__ import annotations

import ast
import base64
import builtins
import contextlib
import inspect
import io
import json
import linecache
import os
import signal
import sys
import traceback
import types
import warnings
from typing import Any

METHODS = {
    "text/html": "_repr_html_",
    "text/markdown": "_repr_markdown_",
    "text/latex": "_repr_latex_",
    "image/svg+xml": "_repr_svg_",
    "image/png": "_repr_png_",
    "image/jpeg": "_repr_jpeg_",
    "application/pdf": "_repr_pdf_",
    "application/json": "_repr_json_",
    "application/javascript": "_repr_javascript_",
}


class Kernel:
    def __init__(self) -> None:
        self.requests = open(os.dup(0), "rb")  # noqa: SIM115
        self.streams = [open(os.dup(fd), "wb") for fd in (1, 2)]  # noqa: SIM115
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        self.token, self.count, self.is_running = "", 0, False
        self.loop: Any = None
        self.shown: set[int] = set()
        self.own_module, self.main = sys.modules["__main__"], types.ModuleType("__main__")
        sys.modules["__main__"] = self.main
        vars(builtins)["display"] = self.display
        signal.signal(signal.SIGINT, self.interrupt)
        warnings.filterwarnings("ignore", ".*(is non-interactive|non-GUI backend)")

    def interrupt(self, *_: object) -> None:
        if self.is_running:
            raise KeyboardInterrupt

    def send(self, message: dict[str, Any], stream: int = 0) -> None:
        for file in (sys.stdout, sys.stderr):
            with contextlib.suppress(Exception):
                file.flush()
        self.streams[stream].write(f"\0fumehood {self.token} {json.dumps(message, default=repr)}\n".encode())
        self.streams[stream].flush()

    def display(self, *values: object) -> None:
        for value in values:
            self.send({"output": {"text/plain": repr(value), **self.rich(value)}})

    def rich(self, value: Any) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if isinstance(value, type):
            return found
        for kind, method in (*METHODS.items(), ("", "_repr_mimebundle_")):
            if hasattr(type(value), method):
                with contextlib.suppress(Exception):
                    data = getattr(value, method)()
                    data = data[0] if isinstance(data, tuple) else data
                    found.update({kind: data} if kind else data)
        if any(kind.__module__ == "matplotlib.figure" and kind.__name__ == "Figure" for kind in type(value).__mro__):
            value.savefig(image := io.BytesIO(), format="png", bbox_inches="tight")
            found["image/png"] = image.getvalue()
            self.shown.add(id(value))
        return {
            str(kind): base64.b64encode(data).decode() if isinstance(data, bytes) else data
            for kind, data in found.items()
            if data is not None
        }

    def show_figures(self) -> None:
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            try:
                self.display(*(each for each in map(pyplot.figure, pyplot.get_fignums()) if id(each) not in self.shown))
            finally:
                pyplot.close("all")
        self.shown.clear()

    def evaluate(self, tree: Any, name: str, mode: str) -> object:
        code = compile(tree, name, mode, ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
        value = eval(code, vars(self.main))
        if not code.co_flags & inspect.CO_COROUTINE:
            return value
        self.loop = self.loop or __import__("asyncio").new_event_loop()
        task = self.loop.create_task(value)
        try:
            return self.loop.run_until_complete(task)
        finally:
            task.cancel()

    def run(self, source: str) -> dict[str, Any]:
        self.count += 1
        name = f"<cell {self.count}>"
        linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
        tree = parse(source, name)
        assert isinstance(tree, ast.Module)
        last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
        self.evaluate(tree, name, "exec")
        value = self.evaluate(ast.Expression(last.value), name, "eval") if isinstance(last, ast.Expr) else None
        if value is None or source.rstrip().endswith(";"):
            return {}
        vars(builtins)["_"], text = value, repr(value)
        if rich := self.rich(value):
            self.send({"output": {"text/plain": text, **rich}})
        return {"text": text}

    def serve(self) -> None:
        own_pid = os.getpid()
        for line in self.requests:
            self.token, source = json.loads(line)
            try:
                try:
                    self.is_running = True
                    ending = self.run(source)
                    self.show_figures()
                finally:
                    self.is_running = False
            except BaseException as error:
                ending = {"error": describe(error)}
            if os.getpid() != own_pid:  # The cell forked, and only the parent may answer.
                os._exit(0)
            self.send({"end": {}}, 1)
            self.send({"end": ending})


def parse(source: str, name: str) -> Any:
    """Parse a cell, which may have a notebook's `!COMMAND`, `%pip ...` or `%matplotlib ...` lines."""
    lines = source.split("\n")
    while True:
        try:
            flags = ast.PyCF_ONLY_AST | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
            return compile("\n".join(lines), name, "exec", flags, dont_inherit=True)
        except SyntaxError as error:
            line = lines[error.lineno - 1] if error.lineno and error.lineno <= len(lines) else ""
            indent, rest = line[: len(line) - len(line.lstrip())], line.strip()
            if not error.lineno or not rest.startswith(("!", "%pip ", "%matplotlib")):
                raise
            shell = f"__import__('sys').stdout.flush(); __import__('os').system({rest[1:]!r}); pass"
            lines[error.lineno - 1] = indent + ("pass" if rest.startswith("%m") else shell)


def describe(error: BaseException) -> dict[str, str]:
    summary = traceback.TracebackException.from_exception(error)
    first = next(
        (at for at, frame in enumerate(summary.stack) if frame.filename.startswith("<cell ")), len(summary.stack)
    )
    summary.stack[:] = [
        frame for frame in summary.stack[first:] if frame.name != "interrupt" or frame.filename != "<string>"
    ]
    return {"name": type(error).__name__, "value": str(summary), "traceback": "".join(summary.format())}


if __name__ == "__main__":
    Kernel().serve()
