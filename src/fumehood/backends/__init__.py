"""The backends, and the choice among them."""

from collections.abc import Callable
from typing import NamedTuple

from fumehood import text
from fumehood.backends import host
from fumehood.backends.base import Backend
from fumehood.config import Settings
from fumehood.errors import BackendUnavailable, InvalidInput
from fumehood.result import Isolation


class Candidate(NamedTuple):
    name: str
    isolation: Isolation
    create: Callable[[Settings], Backend]

    def __str__(self) -> str:
        return f"{self.name} ({self.isolation})"


def _firecracker(settings: Settings) -> Backend:
    host.check_kvm()
    from fumehood.backends.firecracker import Firecracker

    return Firecracker(settings)


def _qemu(settings: Settings, *, kvm: bool) -> Backend:
    from fumehood.backends.qemu import Qemu

    return Qemu(settings, kvm=kvm)


# Strongest first.
CANDIDATES = (
    Candidate("firecracker", "vm", _firecracker),
    Candidate("qemu", "vm", lambda settings: _qemu(settings, kvm=True)),
    Candidate("qemu", "emulated", lambda settings: _qemu(settings, kvm=False)),
)


def choose(settings: Settings) -> Backend:
    """The strongest backend that the settings accept and that works here."""
    names = {"auto", *(candidate.name for candidate in CANDIDATES)}
    if settings.backend not in names:
        raise InvalidInput(f"there is no backend named {settings.backend!r}", text.suggest(settings.backend, names))
    named = [candidate for candidate in CANDIDATES if settings.backend in ("auto", candidate.name)]
    failures: list[tuple[Candidate, BackendUnavailable]] = []
    for candidate in named:
        if candidate.isolation in settings.isolation:
            try:
                return candidate.create(settings)
            except BackendUnavailable as error:
                failures.append((candidate, error))
    if not failures:
        raise BackendUnavailable(
            f"backend {settings.backend!r} cannot give isolation {' or '.join(map(repr, settings.isolation))}",
            f"It offers {', '.join(map(str, named))}.",
        )
    raise BackendUnavailable(
        "no accepted backend works here:" + "".join(f"\n  {name}: {error.cause}" for name, error in failures),
        f"{failures[-1][1].hint} `fumehood doctor` says more.",
    )
