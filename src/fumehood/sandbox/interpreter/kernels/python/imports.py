"""Import hooks: adapt a library once a cell has imported it, and find packages that were installed meanwhile."""

from __future__ import annotations

import contextlib
import importlib
import site
import sys
from collections.abc import Callable
from os import listdir, stat  # By name, since a cell may mock those of `os`.
from typing import Any


class ImportHooks:
    """A finder for `sys.meta_path`. Each of `hooks` is called with the module of its name, once that has loaded."""

    def __init__(self, hooks: dict[str, Callable[[Any], object]]) -> None:
        self._hooks, self._is_refreshing = hooks, False
        self._sites = [*site.getsitepackages(), *([site.getusersitepackages()] if site.ENABLE_USER_SITE else [])]
        self._times = self._modification_times()
        self._pth_files = self._find_pth_files()

    def install(self) -> None:
        sys.meta_path.insert(0, self)
        for name in self._hooks.keys() & sys.modules.keys():
            self._run_hook(sys.modules[name])

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        has_changed = path is None and self._refresh()
        if not has_changed and name not in self._hooks:
            return None
        # Some finders ask all the others in turn, so this one steps aside meanwhile.
        hook = self._hooks.pop(name, None)
        try:
            finders = [each for each in sys.meta_path if hasattr(each, "find_spec")]
            spec = next((spec for each in finders if (spec := each.find_spec(name, path, target))), None)
        finally:
            self._hooks.update({name: hook} if hook else {})
        # Each of these libraries is a package, so a lone pandas.py is the user's own.
        is_library = spec and spec.origin and ("." in name or spec.submodule_search_locations)
        if hook and spec and is_library and hasattr(spec.loader, "exec_module"):
            self._run_hook_after_loading(spec.loader, name)
        return spec

    def _run_hook_after_loading(self, loader: Any, name: str) -> None:
        def exec_module(module: Any) -> None:
            original(module)
            if module.__name__ == name:  # A loader may serve other modules too.
                loader.exec_module = original
                self._run_hook(module)

        original, loader.exec_module = loader.exec_module, exec_module

    def _run_hook(self, module: Any) -> None:
        try:
            if hook := self._hooks.pop(module.__name__, None):
                hook(module)
        except Exception as error:  # An unfamiliar version must still import.
            sys.stderr.write(f"fumehood: the interpreter could not set up {module.__name__}: {error!r}\n")

    def _modification_times(self) -> dict[str, int]:
        times = {}
        for directory in self._sites:
            with contextlib.suppress(OSError):
                times[directory] = stat(directory).st_mtime_ns
        return times

    def _find_pth_files(self) -> set[tuple[str, str]]:
        return {(each, name) for each in self._times for name in listdir(each) if name.endswith(".pth")}

    def _refresh(self) -> bool:
        """Do what `site` does at the start of Python for what is new since, and return whether anything is."""
        if self._is_refreshing or (times := self._modification_times()) == self._times:
            return False
        self._times, known, self._is_refreshing = times, self._pth_files, True
        try:
            for directory in times.keys() - set(sys.path):
                later = [sys.path.index(each) for each in self._sites if each in sys.path]
                is_preferred = later and directory == site.USER_SITE
                sys.path.insert(min(later) if is_preferred else len(sys.path), directory)
            importlib.invalidate_caches()
            with contextlib.suppress(OSError):
                self._pth_files = self._find_pth_files()
            for directory, name in sorted(self._pth_files - known):
                site.addpackage(directory, name, None)
        finally:
            self._is_refreshing = False
        return True
