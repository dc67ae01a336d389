"""The backends, what each declares, and the choice among them."""

from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any, NamedTuple, Protocol, get_args

from fumehood import plugins
from fumehood.backends import features
from fumehood.backends.base import MachineBackend
from fumehood.config import Settings, runs_docker
from fumehood.config.server import Tenancy
from fumehood.model import text
from fumehood.model.errors import BackendUnavailable, FumehoodError, InvalidInput, Unsupported
from fumehood.model.policy import is_routed
from fumehood.model.result import Isolation

ENTRY_POINTS = "fumehood.backends"


class Declaration(NamedTuple):
    name: str
    isolation: Isolation
    features: frozenset[str]
    create: Callable[[Settings], MachineBackend | plugins.Backend]
    automatic: bool = True

    def __str__(self) -> str:
        return f"{self.name} ({self.isolation})"

    @property
    def kind_of_program(self) -> frozenset[str]:
        """What to try it with."""
        return frozenset({"commands" if "commands" in self.features else "wasm"})


class Placer(Protocol):
    def backend(self, declaration: Declaration, settings: Settings) -> MachineBackend:
        """As `declaration.create`, for machines on other hosts."""

    async def forget(self, tenancy: Tenancy | None) -> None:
        """Remove what those hosts keep for that tenant."""


class Choice(NamedTuple):
    declaration: Declaration
    backend: MachineBackend | plugins.Backend

    @property
    def unenforced(self) -> tuple[str, ...]:
        undeclared = set(features.DEFAULT_LIMITS) - self.declaration.features
        return tuple(sorted(undeclared | self.backend.unenforced))


def _lazily(module: str, name: str, **arguments: object) -> Callable[[Settings], Any]:
    return lambda settings: getattr(import_module(f"{__name__}.{module}"), name)(settings, **arguments)


# In the order that `auto` tries them.
BUILT_IN = (
    Declaration("firecracker", "vm", features.VM, _lazily("firecracker", "Firecracker")),
    Declaration("qemu", "vm", features.VM, _lazily("qemu", "Qemu", kvm=True)),
    Declaration("gvisor", "gvisor", features.LINUX | features.SAVES_MEMORY, _lazily("gvisor", "Gvisor")),
    Declaration("qemu", "emulated", features.VM, _lazily("qemu", "Qemu", kvm=False)),
    Declaration("wasm", "wasm", features.WASM, _lazily("wasm", "Wasm")),
    Declaration("process", "process", features.LINUX, _lazily("process", "Process"), automatic=False),
)


def choose(settings: Settings, needs: frozenset[str] = frozenset({"commands"})) -> Choice:
    """The strongest backend that the settings accept, that has what the call needs, and that works here."""
    needs |= settings.asked & features.FOR_PLUGINS
    if settings.network:
        needs |= {"network", "routed"} if is_routed(settings.network) else {"network"}
    if "wasm" in needs:  # A usual image or user is for other programs.
        needs -= {"image", "user"} - settings.passed
    if "commands" in needs and (runs_docker(settings) or (settings.kernel and settings.backend == "auto")):
        needs |= {"kernel"}
    failures: list[tuple[Declaration, FumehoodError]] = []
    for declaration in _accepted(settings, _able(settings, needs)):
        try:
            placer = settings.placer if "live" in declaration.features else None
            choice = Choice(
                declaration, placer.backend(declaration, settings) if placer else declaration.create(settings)
            )
        except BackendUnavailable as error:
            failures.append((declaration, error))
            continue
        if not (lost := needs & choice.backend.unenforced):
            return choice
        cause = f"{declaration.name} cannot enforce {features.in_words(lost)} for this user"
        failures.append((declaration, Unsupported(cause, "Leave it out, or use another backend.")))
    last = failures[-1][1]
    raise type(last)(
        "no accepted backend works here:" + "".join(f"\n  {name}: {error.cause}" for name, error in failures),
        f"{last.hint} `fumehood doctor` says more.",
    )


def _able(settings: Settings, needs: frozenset[str]) -> list[Declaration]:
    candidates = named(settings.backend)
    if able := [each for each in candidates if needs <= each.features]:
        return able
    closest = min(
        candidates, key=lambda each: (not needs & each.features & {"commands", "wasm"}, len(needs - each.features))
    )
    others = dict.fromkeys(each.name for each in BUILT_IN if needs <= each.features)
    raise Unsupported(
        f"the {closest.name} backend does not support {features.in_words(needs - closest.features)}",
        f"Use one that does: {', '.join(others)}." if others else "Leave that out: no backend has all that is asked.",
    )


def _accepted(settings: Settings, able: list[Declaration]) -> list[Declaration]:
    if accepted := [each for each in able if each.isolation in settings.isolation]:
        return accepted
    only_named = ' `process` runs only as backend="process".' if "process" in settings.isolation else ""
    raise BackendUnavailable(
        f"backend {settings.backend!r} cannot give this call isolation {' or '.join(map(repr, settings.isolation))}",
        f"It offers {', '.join(map(str, able))}.{only_named}",
    )


def named(name: str) -> list[Declaration]:
    if found := [each for each in BUILT_IN if each.name == name or (name == "auto" and each.automatic)]:
        return found
    if name in (installed := set(plugin_names())):
        return [load_plugin(name)]
    known = {"auto", *(each.name for each in BUILT_IN), *installed}
    raise InvalidInput(f"there is no backend named {name!r}", text.suggest(name, known))


def plugin_names() -> Iterator[str]:
    """No package can take a built-in backend's name."""
    from importlib.metadata import entry_points  # Slow, so only a name that is not built in comes here.

    yield from sorted(entry_points(group=ENTRY_POINTS).names - {"auto", *(each.name for each in BUILT_IN)})


def load_plugin(name: str) -> Declaration:
    from importlib.metadata import entry_points

    entry, hint = entry_points(group=ENTRY_POINTS)[name], "Upgrade or remove the package that provides it."
    try:
        kind = entry.load()
        if not issubclass(kind, plugins.Backend):
            raise TypeError("it is not a subclass of fumehood.plugins.Backend")
        if kind.isolation not in get_args(Isolation):
            raise ValueError(f"its isolation is not one of {', '.join(get_args(Isolation))}")
        if unknown := set(kind.features) - features.FOR_PLUGINS:
            raise ValueError(f"it cannot declare {', '.join(sorted(unknown))}")
    except Exception as error:
        raise BackendUnavailable(f"the backend {name!r} ({entry.value}) does not load: {error}", hint) from error

    def create(_: Settings) -> Any:
        try:
            return kind()
        except FumehoodError:
            raise
        except Exception as error:
            raise BackendUnavailable(f"the backend {name!r} does not start: {error!r}", hint) from error

    return Declaration(name, kind.isolation, frozenset(kind.features), create, automatic=False)
