"""The server's state, for the `status` command and for Prometheus."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from codedcast_coding.shares import Scatter
from codedcast_host.http import Exchange, Handler
from codedcast_protocol.control.admin import ClientStatus, Status

from .components import Components
from .placement.targets import ORPHANED
from .registry import Enrolment
from .route import MULTICAST


def status(server: Components) -> Status:
    targets, delivery = server.placement.targets, server.delivery
    warning = ORPHANED if targets and targets.orphaned else ""
    if not server.library.folder.present():
        warning = "The library is empty or unmounted."
    placed, crowd = targets and targets.saved.placed, server.placement.crowd
    plan = targets.saved.description if targets else ""
    return Status(
        added_files=server.placement.added_files,
        busy_clients=crowd.busy if crowd.measured else 0,
        pins=targets.saved.pins if targets else (),
        warning=warning,
        library=str(server.library.folder.root),
        files=len(server.library.entries),
        library_bytes=server.library.total_bytes,
        scheme=targets.plan.scheme if targets and placed else None,
        plan=plan if placed else f"Nothing is placed yet. {plan}".strip(),
        clients=tuple(
            _client(server, client) for _, client in sorted(server.registry.clients.items())
        ),
        rate=server.link.sender.pacer.rate * 8,
        payload_bytes=delivery.total.payload,
        wire_bytes=delivery.total.wire,
        hpf_bytes=delivery.hpf_bytes,
        placement_wire_bytes=server.placement.total.wire,
        refused_connections=server.refused_connections,
    )


def _client(server: Components, client: Enrolment) -> ClientStatus:
    targets, slot = server.placement.targets, None
    for layout in targets.plan.layouts if targets else ():
        if client.number is not None and not isinstance(layout, Scatter):
            slot = client.number % layout.slots
    session = server.sessions.get(client.name)
    if session is None:
        return ClientStatus(client.name, "offline", slot, client.cache_size)
    cache = server.placement.caches[session]
    state = "ready" if cache.full or not targets else "placing"
    notes = (server.link.explain(session), cache.store_trouble)
    return ClientStatus(
        name=client.name,
        state=state if session.route.transport else "joining",
        slot=slot,
        cache_size=client.cache_size,
        transport=session.route.transport,
        note="; ".join(filter(None, notes)),
        cached_bytes=cache.cached_bytes,
        planned_bytes=cache.goal_bytes,
        loss=session.route.peer.loss if session.route.peer else 0.0,
        dropped_datagrams=session.route.dropped_datagrams,
    )


def monitor(server: Components) -> Handler:
    """Answers /metrics and /healthz."""
    registry = CollectorRegistry()
    registry.register(_Metrics(server))

    async def handle(exchange: Exchange) -> None:
        if exchange.path == "/metrics":
            await exchange.reply_metrics(registry)
        elif exchange.path != "/healthz":
            await exchange.reply(404, "try /metrics or /healthz\n")
        elif server.library.folder.present():
            await exchange.reply(200, "ok\n")
        else:
            await exchange.reply(503, "the library is empty or unmounted\n")

    return handle


class _Metrics(Collector):
    def __init__(self, server: Components) -> None:
        self._server = server

    def collect(self) -> Iterator[Metric]:
        now = status(self._server)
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
