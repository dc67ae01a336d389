"""Runs a test on each backend that declares the features which the test needs."""

import pytest

from fumehood.backends import selection

# By name. `qemu` is tested on whichever of KVM and emulation the host has.
DECLARATIONS = {
    each.name: each for each in (*selection.BUILT_IN, *map(selection.load_plugin, selection.plugin_names()))
}


def cases(*features, booted=False, firecracker=True, exhausting=False):
    """Return a pytest parameter with the options for each backend that declares all of `features`.

    In the conformance suite and the live tests, two of them are also reached through a server.
    `booted` adds a cold start of each VM. Without `firecracker` that backend is left out, for work
    that would take the rig too long. `exhausting` work goes to the rig unless the sandbox is a VM itself.
    """
    found = []
    for name, declaration in DECLARATIONS.items():
        if not declaration.features >= set(features) or (name == "firecracker" and not firecracker):
            continue
        marks = [pytest.mark.kvm] if name == "firecracker" else []
        if exhausting and not is_vm({"backend": name}):
            marks.append(pytest.mark.contained)
        found.append(pytest.param({"backend": name}, id=name, marks=marks))
        if name in ("gvisor", "wasm") and not marks:
            found.append(
                pytest.param({"backend": name}, id=f"{name}-connect", marks=[pytest.mark.connect, pytest.mark.slow])
            )
        if booted and is_vm({"backend": name}) and not marks:
            marks = [pytest.mark.slow, pytest.mark.thorough]
            found.append(pytest.param({"backend": name, "cold": True}, id=f"{name}-booted", marks=marks))
    return found


def on(*features, **choices):
    """Parametrize a test's `backend_options`, such as `{"backend": "gvisor"}`, with `cases`."""
    return pytest.mark.parametrize("backend_options", cases(*features, **choices))


def as_default(*features):
    """Run a test once for each backend that runs commands and has `features`, with that backend as the default."""
    return lambda test: on("commands", *features, firecracker=False)(pytest.mark.usefixtures("default_backend")(test))


each_as_default = as_default()


def declares(backend_options, feature):
    return feature in DECLARATIONS[backend_options["backend"]].features


def is_vm(backend_options):
    return declares(backend_options, "kernel")


def time_to_start(backend_options):
    """Return a timeout by which a program has begun its work, even on a busy host."""
    return 10 if is_vm(backend_options) else 3


def some_thorough(values, *costly):
    """Return `values` for `parametrize`, with the `costly` ones marked `thorough`."""
    return [pytest.param(each, marks=[pytest.mark.thorough] * (each in costly)) for each in values]
