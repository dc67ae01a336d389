"""One call: the capability is verified, its rights and input are checked, it is run, and all that is accounted for."""

import dataclasses
import functools
import time
from typing import Any, NamedTuple

from fumehood._util import tasks
from fumehood.backends import features
from fumehood.capabilities import dsse, failures, payloads, permissions, receipts, statement
from fumehood.capabilities.accounts import Account
from fumehood.capabilities.convention import Callee, Limits
from fumehood.capabilities.host import Host
from fumehood.capabilities.repository import Stored
from fumehood.model.errors import FumehoodError, InputRejected, OutputRejected
from fumehood.model.result import Result, Usage
from fumehood.sandbox import audit_events
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.sandbox.lifecycle.plan import Plan, Preparation
from fumehood.storage.store import Record

# A snapshot is made for this start of a day. If that fails, it is tried again each time that the count has doubled.
_OFTEN = 4
_QUICK_BYTES = 1 << 20


class Answer(NamedTuple):
    """The `output` as JSON, and the other fields of a `CallResult`."""

    output: bytes
    fields: dict[str, Any]


class Call:
    def __init__(self, host: Host, stored: Stored, caller: str, *, wants_receipt: bool) -> None:
        self._host, self._stored, self._manifest, self._caller = host, stored, stored.manifest, caller
        self._wants_receipt = wants_receipt
        self._account = Account(host.store, stored.manifest, caller)
        self._started: float | None = None
        self._result: Result | None = None
        self._sandbox: str | None = None
        self._prepared: Record | None = None
        self._measured: Usage | None = None  # By the host, which has 0 for what it could not see.

    async def run(self, data: bytes) -> Answer:
        outcome = "left"
        try:
            answer = await self._run(data)
            outcome = "ok"
            return answer
        except FumehoodError as error:
            outcome, self._result = type(error).__name__, self._result or error.result
            error.result = self._result and failures.trimmed(self._result)
            raise
        finally:
            self._account_for(outcome)

    async def _run(self, data: bytes) -> Answer:
        host, manifest = self._host, self._manifest
        content = await self._stored.verify(host.trusted_keys())
        is_quick = sum(map(len, content.files.values())) <= _QUICK_BYTES
        callee = (
            Callee(content, host.context.host.languages)
            if is_quick
            else await tasks.in_thread(Callee, content, host.context.host.languages)
        )
        permissions.check_image(manifest, statement.image_of(manifest, callee.language), host.policy)
        options, limits = host.authorize(manifest), permissions.limits(manifest, host.policy, host.options, len(data))
        host_files = permissions.host_files(manifest, host.policy)
        network = options.network
        network = network and dataclasses.replace(network, secrets=permissions.secrets(manifest, host.secrets))
        # The one cap is for both streams, and the extra byte shows that there was more.
        room = max(limits["max_output_bytes"] + 1, failures.LOG_BYTES)
        options = options.replace(network=network, max_output_bytes=room, memory_mib=limits["memory_mib"])

        given = await self._checked("input", data, manifest.input_schema, limits["max_input_bytes"])
        needs = callee.needs | ({"files"} if host_files else set())
        plan = host.plan(options, needs)
        where = Limits(plan.options, limits["timeout"])
        with self._account.admitted():
            if root := self._stored.image:
                async with host.sandbox(
                    plan.replace(image=root, preparation=self._preparation(callee, where))
                ) as guest:
                    result = await self._execute(plan, guest, callee.request(guest, where, data, host_files))
            else:
                result = await self._execute(plan, None, callee.module_request(where, data, host_files))
        if not result.ok:
            raise failures.of(manifest, result, has_network=bool(network) or callee.is_module)
        made = await self._checked("output", result.stdout_bytes, manifest.output_schema, limits["max_output_bytes"])

        fields = {
            name: getattr(result, name) for name in ("backend", "isolation", "unenforced", "usage", "connections")
        }
        fields |= {"id": manifest.id, "version": manifest.version, "digest": self._stored.digest}
        fields["log"] = result.stderr_bytes[-failures.LOG_BYTES :].decode(errors="replace")
        fields["from_snapshot"] = bool(self._prepared)
        fields["receipt"] = self._receipt(where, result, given, made) if self._wants_receipt else None
        return Answer(result.stdout_bytes, fields)

    async def _checked(self, which: str, data: bytes, schema: Any, most: int) -> str:
        """Its digest, if there is to be a receipt."""
        kind, name = InputRejected if which == "input" else OutputRejected, f"the {which} of {self._manifest.id}"
        if len(data) > most:
            raise permissions.too_large(kind, self._manifest, which, most)
        try:
            return await self._host.validate_json(data, schema, wants_digest=self._wants_receipt)
        except payloads.Fault as fault:
            hints = {
                "input": f"`fumehood capability show {self._manifest.id}` has its schema.",
                "output": "It must write one JSON value that fits output_schema to stdout, and all else to stderr.",
            }
            raise fault.as_error(kind, name, hints[which]) from None

    def _preparation(self, callee: Callee, where: Limits) -> Preparation | None:
        def is_due() -> bool:
            count = self._account.count_a_start(str(self._host.context.store.path_of("templates")))
            return count >= _OFTEN and count.bit_count() == 1

        if not self._manifest.preload:
            return None
        key = self._stored.digest, callee.snapshot_key
        return Preparation(self._stored.name, key, is_due, functools.partial(callee.prepare, where))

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

    def _receipt(self, where: Limits, result: Result, given: str, made: str) -> dsse.Envelope:
        stored, manifest, network = self._stored, self._manifest, where.options.network
        limits = {name: getattr(where.options, name) for name in features.LIMITS} | {"timeout": where.timeout}
        saw: Record = {
            "capability": {"id": manifest.id, "version": manifest.version, "digest": stored.digest},
            "image": stored.image_digest,
            "signers": list(stored.signatures),
            "caller": self._caller,
            "input": given,
            "output": made,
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
        return receipts.issue(self._host.store, {"time": time.time(), "host_saw": saw, "guest_reported": reported})

    def _account_for(self, outcome: str) -> None:
        usage = self._result.usage if self._result else None
        if usage is None and self._started is not None:  # Or to leave just before the end would be free.
            usage = Usage(wall_time=(seconds := time.monotonic() - self._started), cpu_time=seconds)
        self._account.settle(usage, has_failed=outcome != "ok")
        if log := self._host.context.audit_log:
            fields = {"capability": self._stored.name, "digest": self._stored.digest, "owner": self._host.owner}
            fields |= {"caller": self._caller, "sandbox": self._sandbox, "outcome": outcome}
            audit_events.try_add(log, "capability.called", {**fields, "usage": usage and vars(usage)})
