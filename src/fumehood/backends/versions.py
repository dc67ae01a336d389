"""A backend that restores memory with the version of its program that saved it, even after an upgrade."""

import functools
import os
from abc import abstractmethod
from contextlib import suppress
from pathlib import Path

from fumehood._util import progress
from fumehood.backends.base import Machine, MachineBackend, Spec
from fumehood.backends.context import Context
from fumehood.model.errors import BackendUnavailable, StoreError
from fumehood.storage import programs
from fumehood.storage.store import Record


class VersionedBackend(MachineBackend):
    """Its fingerprint is the program's identity followed by the host's. Snapshots store it, so neither may change."""

    _context: Context
    _program: Path
    _kind: str | None = None  # The kind of entry under which `setup` installs its program, if it does.

    @abstractmethod
    def _find(self) -> Path:
        """Look for the installed program."""

    @abstractmethod
    def _identity(self, program: Path) -> str:
        """Tell this build from others. One word must be the file's size: see `programs.sweep`."""

    @abstractmethod
    def _host(self) -> str:
        """Describe all else that a restore depends on."""

    @abstractmethod
    def _copy(self, program: Path, directory: Path) -> Record:
        """Copy the program with all that it needs, as `programs.keep` expects."""

    def _current(self) -> Path:
        if not self._program.exists():  # A pool may outlive the release that it started with.
            self._program = self._find()
        return self._program

    def _installed(self) -> list[Path]:
        """Return the current program, and then the releases that `setup` has installed."""
        if not (kind := self._kind):
            return [self._current()]
        return [self._current(), *(entry.path / kind for entry in programs.installed(self._context.store, kind))]

    def fingerprint(self) -> str:
        return f"{self._identity(self._current())} {self._host()}"

    def _program_for(self, fingerprint: str) -> Path | None:
        if fingerprint == self.fingerprint():
            return self._current()
        if (identity := fingerprint.removesuffix(f" {self._host()}")) == fingerprint:
            return None
        if kept := programs.find(self._context.store, self.name, identity):
            return kept
        return next((each for each in self._installed() if self._identity(each) == identity), None)

    def can_restore(self, fingerprint: str) -> bool:
        return self._program_for(fingerprint) is not None

    async def keep(self, fingerprint: str, holder: Path) -> bool:
        if not (program := self._program_for(fingerprint)):
            return False
        identity, copy = fingerprint.removesuffix(f" {self._host()}"), functools.partial(self._copy, program)
        await programs.keep(self._context.store, self.name, identity, copy, holder)
        return True

    def _choose(self, spec: Spec) -> tuple[Path, str]:
        """Return the program to start a machine with, and the fingerprint of what that will save."""
        fingerprint = spec.fingerprint or self.fingerprint()
        if not (program := self._program_for(fingerprint)):
            raise StoreError(f"the version of {self.name} that saved this has just been removed", "Try again.")
        if program != self._current():
            progress.log.warning("Memory is restored with the version of %s that saved it, %s", self.name, program)
        return program, fingerprint

    async def _hold(self, program: Path, fingerprint: str, holder: Path) -> None:
        """Keep a running machine's program. A server's sandbox may first be saved long after that was replaced."""
        if self._context.tenancy or program != self._current():
            with self._context.store.explaining_errors():
                await self.keep(fingerprint, holder)

    def _recall_fingerprint(self, machine: Machine, record: Record) -> None:
        """Set an adopted machine's fingerprint. Earlier releases recorded none, so look at what it runs."""
        machine.fingerprint = record.get("fingerprint")
        if not machine.fingerprint:
            with suppress(OSError, BackendUnavailable):
                size = os.stat(f"/proc/{machine.resources.pid}/exe").st_size
                for program in (each for each in reversed(self._installed()) if each.stat().st_size == size):
                    machine.fingerprint = f"{self._identity(program)} {self._host()}"
