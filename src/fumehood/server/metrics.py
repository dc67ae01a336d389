"""What Prometheus is told. Only the labels of capabilities name tenants."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from fumehood.capabilities.values import CapabilityUsage

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
_OF_CAPABILITIES = (
    (CounterMetricFamily, "calls", "calls", "Calls that ran."),
    (CounterMetricFamily, "failures", "failures", "Calls that ran and gave no output."),
    (CounterMetricFamily, "refusals", "refusals", "Calls that never ran."),
    (CounterMetricFamily, "cpu_seconds", "cpu_time", "CPU time of calls."),
    (GaugeMetricFamily, "peak_memory_bytes", "peak_memory_bytes", "The most memory that any call has used."),
)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.capabilities: dict[str, list[CapabilityUsage]] = {}  # By owner.
        registry.register(self)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"fumehood_{name}", meaning, labels, registry=registry)

        def seconds(name: str, meaning: str, *labels: str) -> Histogram:
            return Histogram(f"fumehood_{name}_seconds", meaning, labels, registry=registry, buckets=_SECONDS)

        self.sandboxes = Gauge("fumehood_sandboxes", "Sandboxes, by state.", ["state"], registry=registry)
        self.start = seconds("start", "From having room for a sandbox to its being ready.", "backend", "source")
        self.exec = seconds("exec", "How long programs ran.", "backend")
        self.pool = counter("pool_requests", "Starts that suited a pool, by whether it had a sandbox ready.", "outcome")
        self.failures = counter("failures", "Requests that failed, and sandboxes that died, by cause.", "cause")
        self.requests = counter("requests", "Requests that were answered.", "method", "route", "status")
        self.labs = Gauge("fumehood_labs", "Labs, by state.", ["state"], registry=registry)
        self.evidence = counter("lab_evidence", "Archives of evidence, by whether they lack a part.", "outcome")
        for outcome in ("complete", "partial", "failed"):
            self.evidence.labels(outcome)
        self.netd = counter("netd_operations", "Calls of netd.", "operation", "outcome")

    def collect(self) -> Iterator[Metric]:
        for kind, name, field, meaning in _OF_CAPABILITIES:
            family = kind(f"fumehood_capability_{name}", meaning, labels=("owner", "id", "version", "caller"))
            for owner, totals in self.capabilities.items():
                for each in totals:
                    family.add_metric((owner, each.id, each.version, each.caller), getattr(each, field))
            yield family

    def count_netd(self, operation: str, has_worked: bool) -> None:
        self.netd.labels(operation, "ok" if has_worked else "failed").inc()
