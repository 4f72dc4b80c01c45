"""What the server answers on its --metrics port."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import trio
from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.http import Exchange, allowing, serve_http
from codedcast_protocol.control.admin import Status
from codedcast_protocol.control.history import GetReport
from codedcast_protocol.control.jobs import COMPLETE, FAILED, STATES, JobStatus
from codedcast_protocol.reports import days_of

from ..components import Server
from ..library import AWAY
from ..link.session import MULTICAST
from . import page
from .chart import SAMPLE_SECONDS, LoadHistory, Totals, chart
from .jobs import JobReport
from .markup import View
from .plan_text import plan_text
from .status import status

_POINTS = 120


class ServerMetrics(Collector):
    def __init__(self, server: Server, *, released: bool) -> None:
        """`released` adds the one older metric that is in bits rather than in base units."""
        self._server, self._released = server, released

    def collect(self) -> Iterator[Metric]:
        now = status(self._server, jobs=(jobs := JobReport(self._server).all()))
        coded = self._server.delivery.coded_bytes
        for name, text, count in (
            ("delivery_payload_bytes", "Payload sent for requests", now.payload_bytes),
            ("delivery_coded_bytes", "Payload sent coded", coded),
            ("delivery_plain_bytes", "Payload sent uncoded", max(now.payload_bytes - coded, 0)),
            ("delivery_wire_bytes", "Payload sent, plus headers and repair", now.wire_bytes),
            ("delivery_hpf_bytes", "Payload that ordinary caches would need", now.hpf_bytes),
            ("placement_wire_bytes", "Bytes sent to fill caches", now.placement_wire_bytes),
            ("prefetched_bytes", "Bytes that sites got by prefetch", now.prefetched_bytes),
            ("prefetched_used_bytes", "Prefetched bytes watched", now.prefetched_used_bytes),
            ("prefetch_payload_bytes", "Payload sent for prefetch", now.prefetch_payload_bytes),
            ("refused_connections", "Connections refused or cut off", now.refused_connections),
        ):
            yield CounterMetricFamily(f"codedcast_{name}", text, count)
        for name, text, level in (
            ("library_files", "Files in the library", now.files),
            ("library_bytes", "Size of the library", now.library_bytes),
            ("busy_clients", "Clients that wait for the link at once", now.busy_clients),
            ("fill_hours", "1 if jobs and refills may use the link now", now.may_fill),
            ("rate_bytes_per_second", "Sending rate, configured or measured", now.rate / 8),
        ):
            yield GaugeMetricFamily(f"codedcast_{name}", text, level)
        refusals = CounterMetricFamily(
            "codedcast_cache_refusals",
            "Stripes that a cache was offered and did not keep",
            labels=["reason"],
        )
        desired = self._server.caches.desired
        for reason, count in desired.policy.refusals.items() if desired else ():
            refusals.add_metric([reason.name.lower()], count)
        yield refusals
        channels, delays = now.channels, (each.delay or 0 for each in now.channels)
        for name, text, level in (
            ("channels", "Live channels", len(channels)),
            (
                "viewings",
                "Sites that are watching, summed over all live channels",
                sum(len(c.sites) for c in channels),
            ),
            ("delay_seconds", "Longest delivery time of a new segment", max(delays, default=0)),
        ):
            yield GaugeMetricFamily(f"codedcast_live_{name}", text, level)
        yield from _job_metrics(jobs)
        yield from _origin_metrics(now) if now.origins else ()
        if self._released:
            yield GaugeMetricFamily(
                "codedcast_rate_bits_per_second", "Sending rate in bits per second", now.rate
            )
        for name, text, levels in (
            ("up", "1 if the client is connected", [c.state != "offline" for c in now.clients]),
            ("multicast", "1 if on multicast", [c.transport == MULTICAST for c in now.clients]),
            ("objects", "Small objects in the client's cache", [c.objects for c in now.clients]),
            ("cached_bytes", "Bytes in the client's cache", [c.cached_bytes for c in now.clients]),
            (
                "planned_bytes",
                "Bytes planned for the cache",
                [c.planned_bytes for c in now.clients],
            ),
            ("loss_ratio", "Share of recent datagrams lost", [c.loss for c in now.clients]),
        ):
            family = GaugeMetricFamily(f"codedcast_client_{name}", text, labels=["client"])
            for client, value in zip(now.clients, levels, strict=True):
                family.add_metric([client.name], value)
            yield family


def _job_metrics(jobs: Sequence[JobStatus]) -> Iterator[Metric]:
    """Yield the jobs' metrics.

    Their label is `name`, because Prometheus gives every series its own `job` label.
    """
    states = GaugeMetricFamily(
        "codedcast_job_sites", "Sites by job and state", labels=["name", "state"]
    )
    late = GaugeMetricFamily(
        "codedcast_job_late", "1 if the job is or will be late", labels=["name"]
    )
    complete, failed, held, total = (
        GaugeMetricFamily(f"codedcast_job_site_{name}", text, labels=["name", "client"])
        for name, text in (
            ("complete", "1 if the site has all of the job's files"),
            ("failed", "1 if the job has failed at the site"),
            ("bytes", "Bytes of the job that the site has"),
            ("total_bytes", "Bytes of the job that the site should have"),
        )
    )
    for job in jobs:
        late.add_metric([job.name], job.late)
        for state in STATES:
            states.add_metric([job.name, state], job.count(state))
        for site in job.sites:
            complete.add_metric(labels := [job.name, site.client], site.state == COMPLETE)
            failed.add_metric(labels, site.state == FAILED)
            held.add_metric(labels, site.bytes)
            total.add_metric(labels, site.total_bytes)
    yield from (states, late, complete, failed, held, total)


def _origin_metrics(now: Status) -> Iterator[Metric]:
    yield GaugeMetricFamily("codedcast_spool_objects", "Small objects in the spool", now.objects)
    yield GaugeMetricFamily("codedcast_spool_bytes", "Bytes in the spool", now.spool_bytes)
    yield GaugeMetricFamily("codedcast_spool_size_bytes", "Size limit of the spool", now.spool_size)
    origins = now.origins
    for kind, name, text, values in (
        (
            GaugeMetricFamily,
            "up",
            "1 unless the origin's last request failed",
            [not o.trouble for o in origins],
        ),
        (
            CounterMetricFamily,
            "requests",
            "Requests sent to the origin",
            [o.requests for o in origins],
        ),
        (
            CounterMetricFamily,
            "failures",
            "Requests to the origin that failed",
            [o.failures for o in origins],
        ),
        (
            CounterMetricFamily,
            "received_bytes",
            "Body bytes received from the origin",
            [o.received_bytes for o in origins],
        ),
    ):
        family = kind(f"codedcast_origin_{name}", text, labels=["origin"])
        for origin, value in zip(origins, values, strict=True):
            family.add_metric(["/" + origin.prefix], value)
        yield family


class Monitor:
    """Samples the link's load, and serves the status page, the metrics and the health check."""

    def __init__(self, server: Server) -> None:
        self._server, self._load = server, LoadHistory()
        self._started = trio.current_time()

    async def run(self, listeners: list[trio.SocketListener]) -> None:
        delivery, filling = self._server.delivery, self._server.filling
        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve_http, listeners, allowing((), self._handle))
            while True:
                ordinary = delivery.hpf_bytes * self._server.link.accounts.headers
                totals = delivery.total.wire, filling.total.wire, ordinary
                self._load.add(Totals(trio.current_time(), *totals))
                await trio.sleep(SAMPLE_SECONDS)

    async def _handle(self, exchange: Exchange) -> None:
        present = await self._server.library.indexer.check_presence()
        if exchange.path == "/":
            try:
                await exchange.reply_page(200, await self._page(View(exchange.query)))
            except InputError as error:
                await exchange.reply(400, f"{error}\n")
        elif exchange.path == "/metrics":
            registry = CollectorRegistry()
            registry.register(ServerMetrics(self._server, released="strict" not in exchange.query))
            await exchange.reply_metrics(registry)
        elif exchange.path != "/healthz":
            await exchange.reply(404, "try /, /metrics or /healthz\n")
        elif present:
            await exchange.reply(200, "ok\n")
        else:
            await exchange.reply(503, f"{AWAY}\n")

    async def _page(self, view: View) -> str:
        """Return the status page. Raise InputError if the view's month is not valid."""
        server, month, report = self._server, view.get("month"), None
        request = GetReport(*days_of(month[:7])) if month else GetReport()
        with suppress(CodedcastError):  # If the disk is failing, the rest of the page reports that.
            report = await server.history.report(request)
        now, span = trio.current_time(), view.get("span")
        age = now - self._started
        if span not in page.SPANS:
            span = next((name for name, seconds in page.SPANS.items() if age <= seconds), "24h")
        seconds = min(page.SPANS[span], (age // 60 + 1) * 60)
        load = chart(self._load.rates(now - seconds, _POINTS), now, seconds)
        names, targets = server.settings.show_names, server.caches.targets
        jobs, plan = (
            JobReport(server, names=names).all(),
            plan_text(targets.saved if targets else None),
        )
        state = status(server, names=names, jobs=jobs)
        return page.render(page.Content(state, jobs, report, plan, load, span), view, names=names)
