"""The server's state, for the `status` command and for Prometheus."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from codedcast_coding.shares import Scatter
from codedcast_protocol.admin import ClientStatus, Status
from codedcast_protocol.http import Exchange, Handler

from .blueprint import ORPHANED
from .core import Core
from .registry import Enrolment
from .session import MULTICAST


def status(core: Core) -> Status:
    blueprint, delivery = core.placement.blueprint, core.delivery
    warning = ORPHANED if blueprint and blueprint.orphaned else ""
    if not core.library.folder.present():
        warning = "The library is empty or unmounted."
    return Status(
        warning=warning,
        library=str(core.library.folder.root),
        files=len(core.library.paths),
        library_bytes=core.library.total_bytes,
        scheme=blueprint.plan.scheme if blueprint else None,
        plan=blueprint.saved.description if blueprint else "Nothing is placed yet.",
        clients=tuple(_client(core, client) for _, client in sorted(core.registry.clients.items())),
        rate=core.link.sender.pacer.rate * 8,
        payload_bytes=delivery.total.payload,
        wire_bytes=delivery.total.wire,
        hpf_bytes=delivery.hpf_bytes,
        placement_wire_bytes=core.placement.total.wire,
        refused_connections=core.refused_connections,
    )


def _client(core: Core, client: Enrolment) -> ClientStatus:
    blueprint, slot = core.placement.blueprint, None
    for layout in blueprint.plan.layouts if blueprint else ():
        if client.number is not None and not isinstance(layout, Scatter):
            slot = client.number % layout.slots
    session = core.sessions.get(client.name)
    if session is None:
        return ClientStatus(client.name, "offline", slot, client.cache_size)
    state = "ready" if session.full or not blueprint else "placing"
    notes = (core.link.explain(session), session.store_trouble)
    return ClientStatus(
        name=client.name,
        state=state if session.transport else "joining",
        slot=slot,
        cache_size=client.cache_size,
        transport=session.transport,
        note="; ".join(filter(None, notes)),
        cached_bytes=session.cached_bytes,
        planned_bytes=session.planned_bytes,
        loss=session.peer.loss if session.peer else 0.0,
        dropped_datagrams=session.dropped_datagrams,
    )


def monitor(core: Core) -> Handler:
    """Answers /metrics and /healthz."""
    registry = CollectorRegistry()
    registry.register(_Metrics(core))

    async def handle(exchange: Exchange) -> None:
        if exchange.path == "/metrics":
            await exchange.reply_metrics(registry)
        elif exchange.path != "/healthz":
            await exchange.reply(404, "try /metrics or /healthz\n")
        elif core.library.folder.present():
            await exchange.reply(200, "ok\n")
        else:
            await exchange.reply(503, "the library is empty or unmounted\n")

    return handle


class _Metrics(Collector):
    def __init__(self, core: Core) -> None:
        self._core = core

    def collect(self) -> Iterator[Metric]:
        now = status(self._core)
        for name, text, count in (
            ("delivery_payload_bytes", "Payload sent for requests", now.payload_bytes),
            ("delivery_wire_bytes", "The same with headers and repair", now.wire_bytes),
            ("delivery_hpf_bytes", "Payload that HPF caches would have needed", now.hpf_bytes),
            ("placement_wire_bytes", "Bytes sent to fill caches", now.placement_wire_bytes),
            ("refused_connections", "Connections refused or cut off", now.refused_connections),
        ):
            yield CounterMetricFamily(f"codedcast_{name}", text, count)
        for name, text, level in (
            ("library_files", "Files in the library", now.files),
            ("library_bytes", "Size of the library", now.library_bytes),
            ("rate_bits_per_second", "The sending rate, fixed or found", now.rate),
        ):
            yield GaugeMetricFamily(f"codedcast_{name}", text, level)
        for name, text, levels in (
            ("up", "Connected", [c.state != "offline" for c in now.clients]),
            ("multicast", "Served by multicast", [c.transport == MULTICAST for c in now.clients]),
            ("cached_bytes", "Bytes in its cache", [c.cached_bytes for c in now.clients]),
            ("planned_bytes", "Bytes that it should hold", [c.planned_bytes for c in now.clients]),
            ("loss_ratio", "Recent share of datagrams lost", [c.loss for c in now.clients]),
        ):
            family = GaugeMetricFamily(f"codedcast_client_{name}", text, labels=["client"])
            for client, value in zip(now.clients, levels, strict=True):
                family.add_metric([client.name], value)
            yield family
