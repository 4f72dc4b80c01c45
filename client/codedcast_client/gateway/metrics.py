"""The client's metrics, for Prometheus."""

from collections import Counter

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from ..components import Client


class ClientMetrics(Collector):
    def __init__(self, client: Client) -> None:
        self._client = client
        self.responses: Counter[int] = Counter()
        self.registry = CollectorRegistry()
        self.registry.register(self)

    def collect(self) -> list[Metric]:
        store, counters = self._client.store, self._client.counters
        objects = self._client.objects.cache
        responses = CounterMetricFamily("codedcast_http_replies", "By status", labels=["code"])
        for status, count in sorted(self.responses.items()):
            responses.add_metric([str(status)], count)
        levels = (
            ("connected", "Connected to the server", self._client.uplink.online),
            ("cache_bytes", "Bytes in the cache", store.used + objects.used),
            ("cache_objects", "Small objects in the cache", objects.count),
            ("cache_size_bytes", "The cache's limit", store.capacity),
        )
        counts = (
            ("damaged_shares", "Cached shares found damaged", store.damaged),
            ("datagrams", "Genuine datagrams received", counters.datagrams),
            ("dropped_datagrams", "Other datagrams", counters.dropped_datagrams),
            ("served_bytes", "Bytes sent by the gateway", counters.served_bytes),
            ("hit_bytes", "Those that came whole from the cache", counters.hit_bytes),
            ("coded_bytes", "Wanted bytes that came in coded steps", counters.coded_bytes),
            ("plain_bytes", "Wanted bytes that came plain", counters.plain_bytes),
            ("wait_seconds", "Time that readers waited for stripes", counters.waited_seconds),
        )
        return [
            *(GaugeMetricFamily(f"codedcast_{name}", text, n) for name, text, n in levels),
            *(CounterMetricFamily(f"codedcast_{name}", text, n) for name, text, n in counts),
            responses,
        ]
