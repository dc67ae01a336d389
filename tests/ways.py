"""The ways of starting a sandbox, worked out from what the backends declare."""

import pytest

from fumehood import backends

# By name. `qemu` is tested on whichever of KVM and emulation the host has.
DECLARATIONS = {each.name: each for each in (*backends.BUILT_IN, *map(backends.load_plugin, backends.plugin_names()))}


def having(*features, booted=False, firecracker=True, exhausting=False):
    """Options for each backend that declares all of `features`.

    In the conformance suite and the live tests, two of them are also reached through a server.
    `booted` adds a cold start of each VM. Without `firecracker` that backend is left out, for work
    that would take the rig too long. `exhausting` work goes to the rig unless the sandbox is a VM itself.
    """
    ways = []
    for name, declaration in DECLARATIONS.items():
        if not declaration.features >= set(features) or (name == "firecracker" and not firecracker):
            continue
        marks = [pytest.mark.kvm] if name == "firecracker" else []
        if exhausting and not is_vm({"backend": name}):
            marks.append(pytest.mark.contained)
        ways.append(pytest.param({"backend": name}, id=name, marks=marks))
        if name in ("gvisor", "wasm") and not marks:
            ways.append(
                pytest.param({"backend": name}, id=f"{name}-connect", marks=[pytest.mark.connect, pytest.mark.slow])
            )
        if booted and is_vm({"backend": name}) and not marks:
            marks = [pytest.mark.slow, pytest.mark.thorough]
            ways.append(pytest.param({"backend": name, "cold": True}, id=f"{name}-booted", marks=marks))
    return ways


def on(*features, **choices):
    """Gives a test the argument `way`."""
    return pytest.mark.parametrize("way", having(*features, **choices))


def each_by_default(test):
    """Makes each backend with commands in turn the one that the test's calls get."""
    return on("commands", firecracker=False)(pytest.mark.usefixtures("default_backend")(test))


def declares(way, feature):
    return feature in DECLARATIONS[way["backend"]].features


def is_vm(way):
    return declares(way, "kernel")


def time_to_start(way):
    """A timeout that a program has begun its work by, even on a busy host."""
    return 10 if is_vm(way) else 3


def some_thorough(values, *costly):
    """For `parametrize`: only `make test-all` tries the `costly` ones."""
    return [pytest.param(each, marks=[pytest.mark.thorough] * (each in costly)) for each in values]
