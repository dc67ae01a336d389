"""Health checks and metrics for the operator."""

import dataclasses
from collections import Counter
from contextlib import suppress

import prometheus_client

from fumehood._util import tasks
from fumehood.backends.context import Declaration
from fumehood.capabilities import accounts
from fumehood.diagnostics import doctor, smoke
from fumehood.labs.values import TRANSITIONS
from fumehood.model.encoding import Fields
from fumehood.model.errors import ServerBusy
from fumehood.network.netd import client
from fumehood.server.labs.manager import LabManager
from fumehood.server.metrics import Metrics
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner, on_backend
from fumehood.server.sandboxes.pools import PoolManager
from fumehood.server.tenancy.admission import Admission
from fumehood.server.tenancy.tenants import Tenants
from fumehood.storage.store import Store


class DiagnosticsService:
    def __init__(
        self,
        tenants: Tenants,
        planner: Planner,
        admission: Admission,
        sandboxes: SandboxManager,
        pools: PoolManager,
        labs: LabManager,
        metrics: Metrics,
    ) -> None:
        self._config, self._tenants, self._planner, self._admission = planner.config, tenants, planner, admission
        self._sandboxes, self._pools, self._labs, self._metrics = sandboxes, pools, labs, metrics

    async def check_host(self) -> None:
        """Choose the backends to offer, and check that each of them works. The server does this as it starts."""
        self._planner.choose_backends()
        self._planner.check_isolation(len(self._tenants.by_id))
        if "netd_socket" in self._config.explicit:
            await client.call(self._config.host.netd_socket, "ping")
        for each in self._planner.offered:
            if "live" in each.features:
                with suppress(ServerBusy):  # An earlier server's sandboxes may fill the cluster.
                    await self.smoke_test(each)

    async def examine(self) -> Fields:
        report = await tasks.in_thread(doctor.examine, self._config)
        return {"ok": report.ok, **dataclasses.asdict(report)}

    async def smoke_test(self, backend: Declaration | None = None) -> smoke.Report:
        """Try a backend, by default the first that is offered. The audit log does not record it."""
        context, options = self._planner.operator, self._planner.defaults
        if backend := backend or next(iter(self._planner.offered), None):
            options = on_backend(options, backend)
        return await smoke.run(
            dataclasses.replace(context, host=dataclasses.replace(context.host, audit=False)), options
        )

    async def export_metrics(self) -> bytes:
        counts = Counter(each.status for each in self._sandboxes.all.values() if not each.is_deleted)
        counts["pooled"] = sum(len(each.ready) for each in self._pools.all.values())
        counts["starting"], counts["queued"] = self._sandboxes.starting, self._admission.waiting
        for state in ("queued", "starting", "pooled", "running", "paused", "closed"):
            self._metrics.sandboxes.labels(state).set(counts[state])
        labs = Counter(each.state for each in self._labs.all.values())
        for state in TRANSITIONS:
            self._metrics.labs.labels(state).set(labs[state])
        stores = {each.name: Store(self._config.host.home, each.tenancy) for each in self._tenants.by_id.values()}
        self._metrics.capabilities = await tasks.in_thread(lambda: {n: accounts.totals(s) for n, s in stores.items()})
        return prometheus_client.generate_latest(self._metrics.registry)
