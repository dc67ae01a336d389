"""What Prometheus is told. No label names a tenant."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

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
        self.netd = counter("netd_operations", "Calls of netd.", "operation", "outcome")

    def count_netd(self, operation: str, has_worked: bool) -> None:
        self.netd.labels(operation, "ok" if has_worked else "failed").inc()
