"""The built-in backends, the plugins, and the choice among them."""

from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from typing import Any, get_args

from fumehood import plugins
from fumehood.backends import features
from fumehood.backends.context import Choice, Context, Declaration
from fumehood.backends.host import probe
from fumehood.config import SandboxOptions
from fumehood.model import text
from fumehood.model.errors import BackendUnavailable, FumehoodError, InvalidInput, Unsupported
from fumehood.model.policy import is_routed
from fumehood.model.result import Isolation

ENTRY_POINTS = "fumehood.backends"


def _lazy_import(module: str, name: str, **more: object) -> Callable[[Context, SandboxOptions], Any]:
    return lambda *arguments: getattr(import_module(f"fumehood.backends.{module}"), name)(*arguments, **more)


# These two look for KVM first, which spares a host without it their slow imports.
def _firecracker(context: Context, options: SandboxOptions) -> Any:
    if not context.host.netd_jailer:
        probe.check_kvm()
    return _lazy_import("firecracker", "Firecracker")(context, options)


def _qemu_on_kvm(context: Context, options: SandboxOptions) -> Any:
    probe.check_kvm()
    return _lazy_import("qemu", "Qemu", kvm=True)(context, options)


# In the order that `auto` tries them.
BUILT_IN = (
    Declaration("firecracker", "vm", features.VM, _firecracker),
    Declaration("qemu", "vm", features.VM, _qemu_on_kvm),
    Declaration("gvisor", "gvisor", features.GVISOR, _lazy_import("gvisor", "Gvisor")),
    Declaration("qemu", "emulated", features.VM, _lazy_import("qemu", "Qemu", kvm=False)),
    Declaration("wasm", "wasm", features.WASM, _lazy_import("wasm", "Wasm")),
    Declaration("process", "process", features.LINUX, _lazy_import("process", "Process"), automatic=False),
)


def choose(context: Context, options: SandboxOptions, needs: frozenset[str] = frozenset({"commands"})) -> Choice:
    """Return the strongest backend that the options accept, that has what the call needs, and that works here."""
    needs |= options.explicit & features.FOR_PLUGINS
    if options.network or options.join or options.hostname:
        needs |= {"network", "routed"} if is_routed(options.network) else {"network"}
    if "wasm" in needs:  # A default image or user from the configuration is meant for other programs.
        needs -= {"image", "user"} - options.from_call
    if "commands" in needs and (options.runs_docker or (context.host.kernel and options.backend == "auto")):
        needs |= {"kernel"}
    failures: list[tuple[Declaration, FumehoodError]] = []
    for declaration in _accepted(options, _with_features(context.backends or named(options.backend), needs)):
        try:
            choice = Choice(declaration, context.create_backend(declaration, options))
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
        f"{last.hint} Run `fumehood doctor` for details.",
    )


def _with_features(candidates: Sequence[Declaration], needs: frozenset[str]) -> list[Declaration]:
    if capable := [each for each in candidates if needs <= each.features]:
        return capable
    closest = min(
        candidates, key=lambda each: (not needs & each.features & {"commands", "wasm"}, len(needs - each.features))
    )
    others = dict.fromkeys(each.name for each in BUILT_IN if needs <= each.features)
    raise Unsupported(
        f"the {closest.name} backend does not support {features.in_words(needs - closest.features)}",
        f"Use one that does: {', '.join(others)}."
        if others
        else "No backend supports all of these options together, so leave one out.",
    )


def _accepted(options: SandboxOptions, capable: list[Declaration]) -> list[Declaration]:
    if accepted := [each for each in capable if each.isolation in options.isolation]:
        return accepted
    only_named = ' `process` runs only as backend="process".' if "process" in options.isolation else ""
    raise BackendUnavailable(
        f"backend {options.backend!r} cannot give this call isolation {' or '.join(map(repr, options.isolation))}",
        f"It offers {', '.join(map(str, capable))}.{only_named}",
    )


def named(name: str) -> list[Declaration]:
    if found := [each for each in BUILT_IN if each.name == name or (name == "auto" and each.automatic)]:
        return found
    if name in (installed := set(plugin_names())):
        return [load_plugin(name)]
    known = {"auto", *(each.name for each in BUILT_IN), *installed}
    raise InvalidInput(f"there is no backend named {name!r}", text.suggest(name, known))


def plugin_names() -> Iterator[str]:
    """List the installed plugins. None can take the name of a built-in backend."""
    from importlib.metadata import entry_points  # Slow to import, and the built-in backends do not need it.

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

    def create(*_: object) -> Any:
        try:
            return kind()
        except FumehoodError:
            raise
        except Exception as error:
            raise BackendUnavailable(f"the backend {name!r} does not start: {error!r}", hint) from error

    return Declaration(name, kind.isolation, frozenset(kind.features), create, automatic=False)
