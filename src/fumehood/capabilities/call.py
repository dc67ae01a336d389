"""Run one call: verify the capability, check its permissions and input, run it, and record its usage."""

import dataclasses
import functools
import time
from typing import Any, NamedTuple

from fumehood._util import tasks
from fumehood.backends import features
from fumehood.capabilities import dsse, failures, payloads, permissions, statement
from fumehood.capabilities.accounts import Account
from fumehood.capabilities.convention import Callee, Limits
from fumehood.capabilities.host import Host
from fumehood.capabilities.repository import StoredCapability
from fumehood.model.errors import FumehoodError, InputRejected, OutputRejected
from fumehood.model.result import Result, Usage
from fumehood.sandbox import audit_events
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.sandbox.lifecycle.plan import Plan, Preparation
from fumehood.storage.store import Record

# A snapshot is made after this many starts in a day. If that fails, it is retried each time that the count doubles.
_SNAPSHOT_AFTER = 4
_MAX_INLINE_BYTES = 1 << 20
_COPIED_FROM_RESULT = ("backend", "isolation", "unenforced", "usage", "connections")


class RawResult(NamedTuple):
    """The `output` as JSON, and the other fields of a `CallResult`."""

    output: bytes
    fields: dict[str, Any]


class Call:
    def __init__(self, host: Host, stored: StoredCapability, caller: str, *, wants_receipt: bool) -> None:
        self._host, self._stored, self._manifest, self._caller = host, stored, stored.manifest, caller
        self._wants_receipt = wants_receipt
        self._account = Account(host.store, stored.manifest, caller)
        self._started: float | None = None
        self._result: Result | None = None
        self._sandbox: str | None = None
        self._prepared: Record | None = None
        self._measured: Usage | None = None  # What the host measured, with 0 for what it could not.

    async def run(self, data: bytes) -> RawResult:
        outcome = "left"
        try:
            raw = await self._run(data)
            outcome = "ok"
            return raw
        except FumehoodError as error:
            outcome, self._result = type(error).__name__, self._result or error.result
            error.result = self._result and failures.truncate(self._result)
            raise
        finally:
            self._record(outcome)

    async def _run(self, data: bytes) -> RawResult:
        host, manifest = self._host, self._manifest
        content = await self._stored.verify(host.trusted_keys())
        load = functools.partial(Callee, content, host.context.host.languages)
        callee = load() if sum(map(len, content.files.values())) <= _MAX_INLINE_BYTES else await tasks.in_thread(load)
        permissions.check_image(manifest, statement.image_of(manifest, callee.language), host.policy)
        options = host.authorize(manifest)
        limits = permissions.limits(manifest, host.policy, host.options, len(data))
        host_files = permissions.host_files(manifest, host.policy)
        network = options.network
        network = network and dataclasses.replace(network, secrets=permissions.secrets(manifest, host.secrets))
        # One cap applies to both streams. The extra byte reveals an output that is over its limit.
        room = max(limits["max_output_bytes"] + 1, failures.LOG_BYTES)
        options = options.replace(network=network, max_output_bytes=room, memory_mib=limits["memory_mib"])

        input_digest = await self._validate("input", data, manifest.input_schema, limits["max_input_bytes"])
        plan = host.plan(options, callee.needs | ({"files"} if host_files else set()))
        call_limits = Limits(plan.options, limits["timeout"])
        with self._account.admitted():
            if root := self._stored.image:
                preparation = self._preparation(callee, call_limits)
                async with host.sandbox(plan.replace(image=root, preparation=preparation)) as guest:
                    result = await self._execute(plan, guest, callee.request(guest, call_limits, data, host_files))
            else:
                result = await self._execute(plan, None, callee.module_request(call_limits, data, host_files))
        if not result.ok:
            raise failures.error_for(manifest, result, has_network=bool(network) or callee.is_module)
        output = result.stdout_bytes
        output_digest = await self._validate("output", output, manifest.output_schema, limits["max_output_bytes"])

        fields = {name: getattr(result, name) for name in _COPIED_FROM_RESULT}
        fields |= {"id": manifest.id, "version": manifest.version, "digest": self._stored.digest}
        fields["log"] = result.stderr_bytes[-failures.LOG_BYTES :].decode(errors="replace")
        fields["from_snapshot"] = bool(self._prepared)
        receipt = self._receipt(call_limits, result, input_digest, output_digest) if self._wants_receipt else None
        return RawResult(output, fields | {"receipt": receipt})

    async def _validate(self, which: str, data: bytes, schema: Any, limit: int) -> str:
        """Validate the input or the output. Return its digest if the call needs a receipt."""
        kind, name = InputRejected if which == "input" else OutputRejected, f"the {which} of {self._manifest.id}"
        if len(data) > limit:
            raise permissions.too_large(kind, self._manifest, which, limit)
        try:
            return await self._host.validate_json(data, schema, wants_digest=self._wants_receipt)
        except payloads.InvalidJson as error:
            hints = {
                "input": f"`fumehood capability show {self._manifest.id}` has its schema.",
                "output": "It must write one JSON value that fits output_schema to stdout, and all else to stderr.",
            }
            raise error.as_error(kind, name, hints[which]) from None

    def _preparation(self, callee: Callee, call_limits: Limits) -> Preparation | None:
        def is_due() -> bool:
            count = self._account.count_start(str(self._host.context.store.path_of("templates")))
            return count >= _SNAPSHOT_AFTER and count.bit_count() == 1

        if not self._manifest.preload:
            return None
        key = self._stored.digest, callee.snapshot_key
        return Preparation(self._stored.name, key, is_due, functools.partial(callee.prepare, call_limits))

    async def _execute(self, plan: Plan, guest: LocalGuest | None, request: ExecRequest) -> Result:
        self._started = time.monotonic()
        if guest:
            self._sandbox, self._prepared = guest.hostname, guest.prepared
        result = await self._host.run(plan, guest, request)
        if self._prepared and self._prepared["log"]:
            result = dataclasses.replace(result, stderr_bytes=self._prepared["log"].encode() + result.stderr_bytes)
        if self._wants_receipt:
            self._measured = guest.machine.usage() if guest else result.usage
        self._result = result
        return result

    def _receipt(self, call_limits: Limits, result: Result, input_digest: str, output_digest: str) -> dsse.Envelope:
        stored, manifest, network = self._stored, self._manifest, call_limits.options.network
        limits = {name: getattr(call_limits.options, name) for name in features.LIMITS} | {
            "timeout": call_limits.timeout
        }
        saw: Record = {
            "capability": {"id": manifest.id, "version": manifest.version, "digest": stored.digest},
            "image": stored.image_digest,
            "signers": list(stored.signatures),
            "caller": self._caller,
            "input": input_digest,
            "output": output_digest,
            "limits": limits,
            "network": network and {"allow": network.allow, "deny": network.deny},
            "secrets": [each.env for each in manifest.secrets],
            "host_files": manifest.host_files,
            "from_snapshot": bool(self._prepared),
            "wall_time": result.usage.wall_time,
            **{name: getattr(result, name) for name in ("backend", "isolation", "unenforced")},
        }
        reported: Record = {}
        (reported if self._sandbox else saw)["exit_code"] = result.exit_code
        for name in ("cpu_time", "peak_memory_bytes"):
            (saw if getattr(self._measured, name) else reported)[name] = getattr(result.usage, name)
        record = {"time": time.time(), "host_saw": saw, "guest_reported": reported}
        return dsse.sign_record(dsse.RECEIPT, record, self._host.store)

    def _record(self, outcome: str) -> None:
        usage = self._result.usage if self._result else None
        if usage is None and self._started is not None:  # Otherwise a call cancelled just before its end is free.
            usage = Usage(wall_time=(seconds := time.monotonic() - self._started), cpu_time=seconds)
        self._account.record_call(usage, has_failed=outcome != "ok")
        if log := self._host.context.audit_log:
            fields = {"capability": self._stored.name, "digest": self._stored.digest, "owner": self._host.owner}
            fields |= {"caller": self._caller, "sandbox": self._sandbox, "outcome": outcome}
            audit_events.try_add(log, "capability.called", {**fields, "usage": usage and vars(usage)})
