"""Starts fumehood's Python kernel, whose modules arrive on standard input."""

import importlib.machinery
import json
import os
import sys
from types import ModuleType


class Importer:
    def __init__(self, sources: "dict[str, str]") -> None:
        self.sources = sources

    def find_spec(self, name: str, *_: object) -> "importlib.machinery.ModuleSpec | None":
        if name not in self.sources:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package="." not in name)  # type: ignore[arg-type]

    def create_module(self, spec: object) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        exec(compile(self.sources[module.__name__], f"<{module.__name__}>", "exec"), vars(module))


def main(size: int) -> None:
    data = b""
    while len(data) < size:
        data += os.read(0, size - len(data)) or sys.exit()
    setup = json.loads(data)
    sys.meta_path.insert(0, Importer(setup["modules"]))
    importlib.import_module("_fumehood_kernel.kernel").Kernel(setup["room"]).serve()


if __name__ == "__main__":
    main(int(sys.argv.pop()))
