"""`fumehood capability`, with the server that `FUMEHOOD_URL` names, or else with this host's store."""

import argparse
import json
import os
import shlex
import sys
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

from fumehood import config
from fumehood._util.portal import Call
from fumehood.capabilities import checker, dsse, keys, payloads, receipts, scaffold
from fumehood.capabilities.registry import Registry, on_this_host
from fumehood.capabilities.values import Capability
from fumehood.cli import render
from fumehood.model import text
from fumehood.model.errors import CapabilityFailed, CapabilityTimedOut, Conflict, InvalidInput, Unsupported
from fumehood.sandbox.fs import inputs

T = TypeVar("T")

_FAILED, _TIMED_OUT = 1, 124


def _with(arguments: argparse.Namespace, work: Callable[[Registry], Awaitable[T]], *, is_local: bool = False) -> T:
    if os.environ.get("FUMEHOOD_URL") and not is_local:
        from fumehood.cli.connection import with_server

        for flag in ("secret", "backend", "isolation"):
            if getattr(arguments, flag, None):
                raise Unsupported(f"--{flag} does not apply on a server", "Leave it out, or unset FUMEHOOD_URL.")
        return with_server(arguments, lambda server: work(server.Registry()))
    names = getattr(arguments, "secret", ())
    if not all(name in os.environ for name in names):  # It is not repeated, since `--secret $KEY` gives the value.
        raise InvalidInput("--secret: the host has no such variable", "Export it, and name it with no $.")
    secrets = {name: os.environ[name] for name in names}

    async def whole() -> T:
        return await work(Registry(_registrar=on_this_host(config.from_flags(vars(arguments)), secrets)))

    return Call().wait(whole())


def _tell(arguments: argparse.Namespace, capability: Capability) -> int:
    if arguments.json:
        render.print_json(capability)
    else:
        print(f"{capability.id}@{capability.version}", capability.digest, sep="  ")
        print(*(f"signed by {each}\n" for each in capability.signers), sep="", end="")
    return 0


def _file_or_id(spelling: str) -> Path | str:
    return Path(spelling) if os.path.exists(spelling) or {"/", os.sep} & set(spelling) else spelling


def _json_from(spelling: str | None, flag: str) -> bytes:
    """From the text itself, the file that it names, or standard input."""
    if spelling is None and (not sys.stdin or sys.stdin.isatty()):
        spelling = ""
    if spelling not in (None, "-"):
        assert spelling is not None
        with suppress(ValueError):
            checker.parse(spelling or "{}")
            return payloads.as_utf8(inputs.encode(spelling, flag))
        if spelling.lstrip().startswith(("{", "[", '"', "'")) and not os.path.exists(spelling):
            return inputs.encode(spelling, flag)  # It is told what is wrong with it.
    is_stdin = spelling in (None, "-")
    with nullcontext(sys.stdin.buffer) if is_stdin else inputs.open_host_file(Path(str(spelling))) as file:
        return payloads.as_utf8(file.read(2 * payloads.MAX_BYTES + 8))


def init(arguments: argparse.Namespace) -> int:
    path = scaffold.write(Path(os.path.abspath(arguments.directory)), arguments.runtime)
    print(f"Wrote {path}. Next: fumehood capability add {shlex.quote(arguments.directory)}")
    return 0


def add(arguments: argparse.Namespace) -> int:
    more = {"directory": arguments.directory, "signature": arguments.signature}
    return _tell(arguments, _with(arguments, lambda registry: registry.add(arguments.manifest, **more)))


def ls(arguments: argparse.Namespace) -> int:
    def row(each: Capability) -> tuple[str, ...]:
        name, signed = each.reference.partition("@")[0], "yes" if each.signers else "no"
        return name, each.version, each.runtime, each.digest[:19], signed, each.description[:60]

    found = _with(arguments, lambda registry: registry.list(shared=arguments.shared))
    heading = ("ID", "VERSION", "RUNTIME", "DIGEST", "SIGNED", "DESCRIPTION")
    return render.print_listing(arguments, {"capabilities": found}, heading, map(row, found))


def show(arguments: argparse.Namespace) -> int:
    return _tell(arguments, _with(arguments, lambda registry: registry.show(arguments.capability)))


def rm(arguments: argparse.Namespace) -> int:
    async def work(registry: Registry) -> None:
        for name in arguments.names:
            await registry.remove(name)

    _with(arguments, work)
    return 0


def call(arguments: argparse.Namespace) -> int:
    data, receipt = _json_from(arguments.input, "--input"), arguments.receipt and Path(arguments.receipt)
    if receipt and (receipt.is_dir() or not os.access(receipt if receipt.exists() else receipt.parent, os.W_OK)):
        raise InvalidInput(f"cannot write {receipt}", "Give --receipt another file.")
    try:
        name, caller = arguments.capability, arguments.caller
        result = _with(arguments, lambda registry: registry._call(name, data, caller, wants_receipt=bool(receipt)))
    except CapabilityFailed as error:
        render.print_error(error, as_json=arguments.json)
        return _TIMED_OUT if isinstance(error, CapabilityTimedOut) else _FAILED
    if arguments.json:
        render.print_json(result)
    else:
        print(text.printable(result.log), end="", file=sys.stderr, flush=True)
        output = payloads.encode(result.output)
        sys.stdout.buffer.write((text.printable(output.decode()).encode() if sys.stdout.isatty() else output) + b"\n")
        sys.stdout.flush()
    if result.receipt:
        dsse.save(result.receipt, receipt)
    return 0


def usage(arguments: argparse.Namespace) -> int:
    found = _with(arguments, lambda registry: registry.usage(arguments.capability))
    rows = (
        (
            *(each.id, each.version, each.caller, *map(str, (each.calls, each.failures, each.refusals))),
            *(f"{each.cpu_time:.1f}", text.format_size(each.peak_memory_bytes)),
        )
        for each in found
    )
    heading = ("ID", "VERSION", "CALLER", "CALLS", "FAILURES", "REFUSALS", "CPU SECONDS", "PEAK MEMORY")
    return render.print_listing(arguments, {"usage": found}, heading, rows)


def share(arguments: argparse.Namespace) -> int:
    _with(arguments, lambda registry: registry.share(arguments.capability, arguments.tenant))
    return 0


def unshare(arguments: argparse.Namespace) -> int:
    _with(arguments, lambda registry: registry.unshare(arguments.capability, arguments.tenant))
    return 0


def keygen(arguments: argparse.Namespace) -> int:
    path, public = Path(arguments.path), Path(f"{arguments.path}.pub")
    for each in (path, public):
        if os.path.lexists(each):
            raise Conflict(f"there is a file {each} already", "Choose another name.")
    try:
        public.write_text(spelling := f"{keys.to_openssh(keys.generate(path))}\n")
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}", "Check the path and its permissions.") from None
    print(spelling, end="")
    return 0


def host_key(arguments: argparse.Namespace) -> int:
    print(_with(arguments, Registry.receipt_key))
    return 0


def sign(arguments: argparse.Namespace) -> int:
    more = {"password": os.environ.get("FUMEHOOD_KEY_PASSWORD"), "directory": arguments.directory}
    subject = _file_or_id(arguments.capability)
    envelope = _with(arguments, lambda registry: registry.sign(subject, Path(arguments.key), **more))
    if arguments.json:
        render.print_json(envelope)
    else:
        fields = json.loads(dsse.payload_of(envelope))["manifest"]
        print(f"Signed {fields['id']}{'' if isinstance(subject, str) else ', in a .sig file beside its manifest'}.")
    return 0


def verify(arguments: argparse.Namespace) -> int:
    if bool(arguments.receipt) == bool(arguments.capability):
        raise InvalidInput("give one thing to verify", "Name a manifest, a capability or a --receipt.")
    if arguments.receipt:
        return _verify_a_receipt(arguments)
    if arguments.input or arguments.output:
        raise InvalidInput("--input and --output go with --receipt", "Leave them out.")
    more = {"directory": arguments.directory, "signature": arguments.signature}
    subject = _file_or_id(arguments.capability)
    is_a_file = isinstance(subject, Path)
    capability = _with(arguments, lambda registry: registry.verify(subject, arguments.key, **more), is_local=is_a_file)
    if not capability.signers:
        print("fumehood: it is as it was added, but nobody has signed it", file=sys.stderr)
    return _tell(arguments, capability)


def _verify_a_receipt(arguments: argparse.Namespace) -> int:
    if not arguments.key:
        raise InvalidInput("a receipt is verified with its host's key", "Give --key what `capability host-key` prints.")
    given: dict[str, Any] = {}
    for name in ("input", "output"):
        try:
            if (spelling := getattr(arguments, name)) is not None:
                given[name] = checker.parse(_json_from(spelling, f"--{name}").decode())
        except ValueError as error:
            raise InvalidInput(f"--{name} is not JSON: {error}", "Give the value, or a file that has it.") from None
    render.print_json(receipts.verify_receipt(arguments.receipt, arguments.key, **given))
    return 0
