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
        responses = CounterMetricFamily(
            "codedcast_http_replies", "HTTP responses, by status code", labels=["code"]
        )
        for status, count in sorted(self.responses.items()):
            responses.add_metric([str(status)], count)
        levels = (
            ("connected", "1 if the client is connected to the server", self._client.uplink.online),
            ("cache_bytes", "Bytes in the cache", store.used + objects.used),
            ("cache_objects", "Small objects in the cache", objects.count),
            ("cache_size_bytes", "The most bytes that the cache may hold", store.capacity),
        )
        counts = (
            ("damaged_shares", "Cached shares found damaged", store.damaged),
            ("datagrams", "Genuine datagrams received", counters.datagrams),
            ("dropped_datagrams", "Invalid or repeated datagrams", counters.dropped_datagrams),
            ("served_bytes", "Bytes sent by the gateway", counters.served_bytes),
            ("hit_bytes", "Bytes served wholly from the cache", counters.hit_bytes),
            ("coded_bytes", "Requested bytes that arrived coded", counters.coded_bytes),
            ("plain_bytes", "Requested bytes that arrived uncoded", counters.plain_bytes),
            ("wait_seconds", "Time that readers waited for stripes", counters.waited_seconds),
        )
        return [
            *(GaugeMetricFamily(f"codedcast_{name}", text, n) for name, text, n in levels),
            *(CounterMetricFamily(f"codedcast_{name}", text, n) for name, text, n in counts),
            responses,
        ]
