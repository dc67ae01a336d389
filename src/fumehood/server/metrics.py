"""Prometheus metrics. Only the capability metrics have tenant names in their labels."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from fumehood.capabilities.values import CapabilityUsage
from fumehood.model.errors import PUBLIC, FumehoodError

_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
_CAPABILITY_METRICS = (
    (CounterMetricFamily, "calls", "calls", "Calls that ran."),
    (CounterMetricFamily, "failures", "failures", "Calls that ran and gave no output."),
    (CounterMetricFamily, "refusals", "refusals", "Calls that were refused."),
    (CounterMetricFamily, "cpu_seconds", "cpu_time", "CPU time of calls."),
    (GaugeMetricFamily, "peak_memory_bytes", "peak_memory_bytes", "The most memory that any call has used."),
)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.capabilities: dict[str, list[CapabilityUsage]] = {}  # By owner.
        registry.register(self)

        def counter(name: str, description: str, *labels: str) -> Counter:
            return Counter(f"fumehood_{name}", description, labels, registry=registry)

        def seconds(name: str, description: str, *labels: str) -> Histogram:
            return Histogram(f"fumehood_{name}_seconds", description, labels, registry=registry, buckets=_BUCKETS)

        self.sandboxes = Gauge("fumehood_sandboxes", "Sandboxes, by state.", ["state"], registry=registry)
        self.start = seconds("start", "Time from admitting a sandbox until it is ready.", "backend", "source")
        self.exec = seconds("exec", "How long programs ran.", "backend")
        self.pool = counter(
            "pool_requests", "Starts that matched a pool, by whether it had a sandbox ready.", "outcome"
        )
        self.failures = counter("failures", "Requests that failed, and sandboxes that died, by cause.", "cause")
        self.requests = counter("requests", "Requests that were answered.", "method", "route", "status")
        self.labs = Gauge("fumehood_labs", "Labs, by state.", ["state"], registry=registry)
        self.evidence = counter("lab_evidence", "Evidence archives, by completeness.", "outcome")
        for outcome in ("complete", "partial", "failed"):
            self.evidence.labels(outcome)
        self.netd = counter("netd_operations", "Calls to netd.", "operation", "outcome")

    def collect(self) -> Iterator[Metric]:
        for kind, name, field, description in _CAPABILITY_METRICS:
            family = kind(f"fumehood_capability_{name}", description, labels=("owner", "id", "version", "caller"))
            for owner, totals in self.capabilities.items():
                for each in totals:
                    family.add_metric((owner, each.id, each.version, each.caller), getattr(each, field))
            yield family

    def count_netd(self, operation: str, succeeded: bool) -> None:
        self.netd.labels(operation, "ok" if succeeded else "failed").inc()


def error_type(error: FumehoodError) -> str:
    """Return the name of the error's nearest public class."""
    return next(kind.__name__ for kind in type(error).__mro__ if kind in PUBLIC.values())
