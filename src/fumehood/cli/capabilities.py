"""`fumehood capability`, with the server that `FUMEHOOD_URL` names, or else with this host's store."""

import argparse
import json
import os
import shlex
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from fumehood import config
from fumehood._sync.capabilities import Registry
from fumehood._util.portal import Call
from fumehood.capabilities import checker, dsse, keys, payloads, receipts, registry, scaffold
from fumehood.capabilities.values import Capability, CapabilityUsage
from fumehood.cli import render
from fumehood.cli.flags import TIMED_OUT
from fumehood.model import text
from fumehood.model.errors import CapabilityFailed, CapabilityTimedOut, Conflict, InvalidInput, Unsupported
from fumehood.sandbox.fs import inputs

_FAILED = 1


def _registry(arguments: argparse.Namespace, *, is_local: bool = False) -> Registry:
    if os.environ.get("FUMEHOOD_URL") and not is_local:
        from fumehood._sync.remote import Remote  # Slow to import.
        from fumehood.cli.connection import connect

        for flag in ("secret", "backend", "isolation"):
            if getattr(arguments, flag, None):
                raise Unsupported(f"--{flag} does not apply on a server", "Leave it out, or unset FUMEHOOD_URL.")
        return Remote._wrap(connect(arguments))._close_at_exit().Registry()
    names = getattr(arguments, "secret", ())
    if not all(name in os.environ for name in names):  # The error omits it, as `--secret $KEY` gives the value.
        raise InvalidInput("--secret: the host has no such variable", "Export it, and name it with no $.")
    registrar = registry.local_registrar(config.from_flags(vars(arguments)), {name: os.environ[name] for name in names})
    return Registry._wrap(registry.Registry(_registrar=registrar))


def _print_capability(arguments: argparse.Namespace, capability: Capability) -> None:
    lines = [f"{capability.id}@{capability.version}  {capability.digest}"]
    render.print_result(arguments, capability, "\n".join(lines + [f"signed by {each}" for each in capability.signers]))


def _file_or_id(value: str) -> Path | str:
    return Path(value) if os.path.exists(value) or {"/", os.sep} & set(value) else value


def _read_json(value: str | None, flag: str) -> bytes:
    """Return the JSON in a flag's value, in the file that it names, or on standard input."""
    max_bytes = 2 * payloads.MAX_BYTES + 8  # It may be UTF-16, and must still be over the limit if it is truncated.
    if value == "-" or (value is None and sys.stdin and not sys.stdin.isatty()):
        return payloads.as_utf8(sys.stdin.buffer.read(max_bytes))
    value = value or "{}"
    with suppress(ValueError):
        checker.parse(value)
        return payloads.as_utf8(inputs.encode(value, flag))
    if value.lstrip().startswith(("{", "[", '"', "'")) and not os.path.exists(value):
        return inputs.encode(value, flag)  # It is invalid JSON, and whoever parses it reports why.
    with inputs.open_host_file(Path(value)) as file:
        return payloads.as_utf8(file.read(max_bytes))


def init(arguments: argparse.Namespace) -> None:
    path = scaffold.write(Path(os.path.abspath(arguments.directory)), arguments.runtime)
    print(f"Wrote {path}. Next: fumehood capability add {shlex.quote(arguments.directory)}")


def add(arguments: argparse.Namespace) -> None:
    added = _registry(arguments).add(arguments.manifest, directory=arguments.directory, signature=arguments.signature)
    _print_capability(arguments, added)


def ls(arguments: argparse.Namespace) -> None:
    def row(each: Capability) -> tuple[str, ...]:
        name, signed = each.reference.partition("@")[0], "yes" if each.signers else "no"
        return name, each.version, each.runtime, each.digest[:19], signed, each.description[:60]

    found = _registry(arguments).list(shared=arguments.shared)
    heading = ("ID", "VERSION", "RUNTIME", "DIGEST", "SIGNED", "DESCRIPTION")
    render.print_listing(arguments, {"capabilities": found}, heading, map(row, found))


def show(arguments: argparse.Namespace) -> None:
    _print_capability(arguments, _registry(arguments).show(arguments.capability))


def rm(arguments: argparse.Namespace) -> None:
    capabilities = _registry(arguments)
    for name in arguments.names:
        capabilities.remove(name)


def call(arguments: argparse.Namespace) -> int:
    data, receipt = _read_json(arguments.input, "--input"), arguments.receipt and Path(arguments.receipt)
    if receipt and (receipt.is_dir() or not os.access(receipt if receipt.exists() else receipt.parent, os.W_OK)):
        raise InvalidInput(f"cannot write {receipt}", "Give --receipt another file.")
    try:
        calling = _registry(arguments)._inner._call(arguments.capability, data, arguments.caller, bool(receipt))
        result = Call().wait(calling)
    except CapabilityFailed as error:
        render.print_error(error, as_json=arguments.json)
        return TIMED_OUT if isinstance(error, CapabilityTimedOut) else _FAILED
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


def usage(arguments: argparse.Namespace) -> None:
    def row(each: CapabilityUsage) -> tuple[str, ...]:
        counts, memory = map(str, (each.calls, each.failures, each.refusals)), text.format_size(each.peak_memory_bytes)
        return each.id, each.version, each.caller, *counts, f"{each.cpu_time:.1f}", memory

    found = _registry(arguments).usage(arguments.capability)
    heading = ("ID", "VERSION", "CALLER", "CALLS", "FAILURES", "REFUSALS", "CPU SECONDS", "PEAK MEMORY")
    render.print_listing(arguments, {"usage": found}, heading, map(row, found))


def share(arguments: argparse.Namespace) -> None:
    _registry(arguments).share(arguments.capability, arguments.tenant)


def unshare(arguments: argparse.Namespace) -> None:
    _registry(arguments).unshare(arguments.capability, arguments.tenant)


def keygen(arguments: argparse.Namespace) -> None:
    path, public = Path(arguments.path), Path(f"{arguments.path}.pub")
    for each in (path, public):
        if os.path.lexists(each):
            raise Conflict(f"there is a file {each} already", "Choose another name.")
    try:
        public.write_text(line := f"{keys.to_openssh(keys.generate(path))}\n")
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}", "Check the path and its permissions.") from None
    print(line, end="")


def host_key(arguments: argparse.Namespace) -> None:
    print(_registry(arguments).receipt_key())


def sign(arguments: argparse.Namespace) -> None:
    options = {"password": os.environ.get("FUMEHOOD_KEY_PASSWORD"), "directory": arguments.directory}
    subject = _file_or_id(arguments.capability)
    envelope = _registry(arguments).sign(subject, Path(arguments.key), **options)
    capability_id = json.loads(dsse.payload_of(envelope))["manifest"]["id"]
    where = "" if isinstance(subject, str) else ", in a .sig file beside its manifest"
    render.print_result(arguments, envelope, f"Signed {capability_id}{where}.")


def verify(arguments: argparse.Namespace) -> None:
    if bool(arguments.receipt) == bool(arguments.capability):
        raise InvalidInput("give one thing to verify", "Name a manifest, a capability or a --receipt.")
    if arguments.receipt:
        _verify_receipt(arguments)
        return
    if arguments.input or arguments.output:
        raise InvalidInput("--input and --output go with --receipt", "Leave them out.")
    options = {"directory": arguments.directory, "signature": arguments.signature}
    subject = _file_or_id(arguments.capability)
    capability = _registry(arguments, is_local=isinstance(subject, Path)).verify(subject, arguments.key, **options)
    if not capability.signers:
        render.warn("it is unchanged since it was added, but nobody has signed it")
    _print_capability(arguments, capability)


def _verify_receipt(arguments: argparse.Namespace) -> None:
    if not arguments.key:
        raise InvalidInput("a receipt is verified with its host's key", "Give --key what `capability host-key` prints.")
    given: dict[str, Any] = {}
    for name in ("input", "output"):
        try:
            if (value := getattr(arguments, name)) is not None:
                given[name] = checker.parse(_read_json(value, f"--{name}").decode())
        except ValueError as error:
            raise InvalidInput(f"--{name} is not JSON: {error}", "Give the value, or a file that has it.") from None
    render.print_json(receipts.verify_receipt(arguments.receipt, arguments.key, **given))
