"""What the server answers on its --metrics port."""

import trio
from prometheus_client import CollectorRegistry

from codedcast_host.http import Exchange, allowing, serve_http

from ..components import Server
from . import page
from .chart import chart
from .history import SAMPLE_SECONDS, LoadHistory, Totals
from .metrics import ServerMetrics
from .status import status

_POINTS = 120
_HEADERS = 1.05  # Ordinary caches' payload needs them too.


class Monitor:
    """Samples the link's load, and serves the status page, the metrics and the health check."""

    def __init__(self, server: Server, *, names: bool) -> None:
        self._server, self._names, self._history = server, names, LoadHistory()
        self._started = trio.current_time()

    async def run(self, listeners: list[trio.SocketListener]) -> None:
        delivery, filling = self._server.delivery, self._server.filling
        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve_http, listeners, allowing((), self._handle))
            while True:
                totals = delivery.total.wire, filling.total.wire, delivery.hpf_bytes * _HEADERS
                self._history.add(Totals(trio.current_time(), *totals))
                await trio.sleep(SAMPLE_SECONDS)

    async def _handle(self, exchange: Exchange) -> None:
        present = await self._server.library.check_presence()
        if exchange.path == "/":
            await exchange.reply_page(200, self._page(exchange.query.get("span", "")))
        elif exchange.path == "/metrics":
            registry = CollectorRegistry()
            registry.register(ServerMetrics(self._server, released="strict" not in exchange.query))
            await exchange.reply_metrics(registry)
        elif exchange.path != "/healthz":
            await exchange.reply(404, "try /, /metrics or /healthz\n")
        elif present:
            await exchange.reply(200, "ok\n")
        else:
            await exchange.reply(503, "the library is empty or unmounted\n")

    def _page(self, span: str) -> str:
        now = trio.current_time()
        age = now - self._started
        if span not in page.SPANS:
            span = next((name for name, seconds in page.SPANS.items() if age <= seconds), "24h")
        seconds = min(page.SPANS[span], (age // 60 + 1) * 60)
        load = chart(self._history.rates(now - seconds, _POINTS), now, seconds)
        return page.render(status(self._server, names=self._names), load, span, names=self._names)
