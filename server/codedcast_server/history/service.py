"""Moving the link's accounts into the history every second, and making reports from it."""

import logging
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from itertools import groupby
from math import inf
from pathlib import Path

import trio
from cachetools import LRUCache

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_protocol.control.history import GetReport, ReportRow, Served, TrafficReport
from codedcast_protocol.limits import MAX_CLIENTS, check_name

from ..link.sending import Link
from ..registry import Registry
from .table import WHOLE_LINK, Counts, HistoryTable, combined

log = logging.getLogger(__name__)

_TICK_SECONDS = 1.0
# A busy link is saved at every tick, so that a crash loses little. An idle one spares the disk.
_SAVE_BYTES, _SAVE_SECONDS = 64 << 10, 60.0
# A film is read for hours after it was charged, so its charge fades slowly. A charge that follows
# its reading comes within a second or two.
_UNREAD_HALF_LIFE, _UNCHARGED_HALF_LIFE = 7200.0, 10.0
_MOST_REPORTED_BYTES = 1 << 44  # No site serves more in one outage, so a larger claim is ignored.
_NOTHING = Served(0, 0, 0)


@dataclass(slots=True)
class _Balance:
    """Pairs an ordinary cache's charges with bytes that the site's readers have really taken."""

    unread: float = 0
    uncharged: float = 0

    def settle(self, charged: float, read: float, seconds: float) -> float:
        """The last call was so many seconds ago."""
        unread = self.unread * 0.5 ** (seconds / _UNREAD_HALF_LIFE) + charged
        uncharged = self.uncharged * 0.5 ** (seconds / _UNCHARGED_HALF_LIFE) + read
        paired: float = min(unread, uncharged)
        self.unread, self.uncharged = unread - paired, uncharged - paired
        return paired


class TrafficHistory:
    """Making it reads the state folder, and so blocks."""

    def __init__(self, state: Path, link: Link, registry: Registry) -> None:
        self._link, self._registry = link, registry
        self._table = HistoryTable(state / "history.sqlite")
        # A site that is removed may come back and report the same totals again.
        self._totals: LRUCache[str, Served] = LRUCache(2 * MAX_CLIENTS)
        with suppress(OSError):  # The first save warns of this.
            self._totals.update({site: it for site, (_, it) in self._table.sites().items()})
        self._unsaved: defaultdict[str, Counts] = defaultdict(Counts)
        self._seen: dict[str, int] = {}
        self._read: defaultdict[str, float] = defaultdict(float)
        self._balances: dict[str, _Balance] = {}
        self._counted, self._saved_at, self._saving = 0, -inf, trio.Lock()
        self._gathered_at, self._failure = time.monotonic(), ""

    @property
    def trouble(self) -> str:
        damage = "the history was damaged; its old file is now damaged-history.sqlite"
        return self._failure or damage * self._table.was_damaged

    def close(self) -> None:
        self._gather()
        with suppress(OSError):
            self._table.add(time.time(), *self._take())
        self._table.close()

    def on_served(self, site: str, totals: Served) -> None:
        last, self._totals[site] = self._totals.get(site, _NOTHING), totals
        last = last if last.run == totals.run else _NOTHING
        served, hit = totals.served_bytes - last.served_bytes, totals.hit_bytes - last.hit_bytes
        if 0 <= served < _MOST_REPORTED_BYTES and 0 <= hit < _MOST_REPORTED_BYTES:
            # An ordinary cache would not have fetched what the site has read before and still has.
            reread = min(max(totals.reread_bytes - last.reread_bytes, 0), hit, served)
            self._read[site] += (served - reread) * self._link.accounts.headers
            self._seen[site] = int(time.time())
            for counts in (self._unsaved[site], self._unsaved[WHOLE_LINK]):
                counts.served, counts.hit = counts.served + served, counts.hit + hit

    async def run(self) -> None:
        while True:
            await trio.sleep(_TICK_SECONDS)
            self._gather()
            unsaved = self._unsaved[WHOLE_LINK]
            is_old = trio.current_time() > self._saved_at + _SAVE_SECONDS
            if is_old or max(unsaved.sent, unsaved.served, unsaved.ordinary) > _SAVE_BYTES:
                await self._save()

    async def report(self, request: GetReport) -> TrafficReport:
        since, until = _period(request)
        site = request.site and check_name(request.site)
        self._gather()
        await self._save()
        table, in_thread = self._table, trio.to_thread.run_sync
        try:
            days = await in_thread(table.by_day, since, until, site)
            sites = {row.name: row for row in await in_thread(table.by_site, since, until)}
            seen = {name: at for name, (at, _) in (await in_thread(table.sites)).items()}
        except OSError as error:
            raise CodedcastError(f"the server cannot read its history: {error}") from None
        if site and site not in seen and site not in self._registry.clients:
            raise InputError(f"the history has no site called {site!r}")
        names = [site] if site else sorted(sites.keys() | self._registry.clients.keys())
        rows = (self._with_presence(sites.get(n, ReportRow(n)), seen.get(n)) for n in names)
        months = (combined(month, list(each)) for month, each in groupby(days, _month_of))
        parts = tuple(days), tuple(months), tuple(rows)
        return TrafficReport(since, until, site, combined("total", days), *parts)

    def _with_presence(self, row: ReportRow, seen: int | None) -> ReportRow:
        when = datetime.fromtimestamp(seen).astimezone().isoformat() if seen else ""
        return replace(row, last_seen=when, online=row.name in self._link.sessions)

    def _gather(self) -> None:
        link, whole = self._link, self._unsaved[WHOLE_LINK]
        earlier, self._counted = self._counted, link.sender.sent_bytes + link.count_connections()
        whole.sent += self._counted - earlier
        seconds, self._gathered_at = time.monotonic() - self._gathered_at, time.monotonic()
        accounts, read, self._read = link.accounts.take(), self._read, defaultdict(float)
        for site in accounts.keys() | read.keys() | self._balances.keys():
            balance, account = self._balances.setdefault(site, _Balance()), accounts.get(site)
            charged = account.ordinary_if_read if account else 0
            ordinary = balance.settle(charged, read[site], seconds)
            if account:
                self._unsaved[site].sent += account.sent
                self._seen.setdefault(site, int(time.time()))
                ordinary += account.ordinary
            if ordinary:
                self._unsaved[site].ordinary += ordinary
                whole.ordinary += ordinary
            if balance.unread + balance.uncharged < 1 or site not in self._registry.clients:
                del self._balances[site]
        for site, session in link.sessions.items():
            self._seen[site] = int(time.time() - (trio.current_time() - session.heard_at))

    def _take(self) -> tuple[dict[str, Counts], dict[str, tuple[int, Served]]]:
        sites = {site: (at, self._totals.get(site, _NOTHING)) for site, at in self._seen.items()}
        counts, self._unsaved, self._seen = self._unsaved, defaultdict(Counts), {}
        return counts, sites

    async def _save(self) -> None:
        """Counts that cannot be written wait in memory, and go to the day when they can be."""
        async with self._saving:
            self._saved_at, (counts, sites) = trio.current_time(), self._take()
            try:
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(self._table.add, time.time(), counts, sites)
                self._failure = ""
            except OSError as error:
                if not self._failure:
                    log.warning("cannot save the history: %s", error)
                self._failure = f"the history cannot be saved: {error}"
                self._seen = {site: at for site, (at, _) in sites.items()} | self._seen
                for site, old in counts.items():
                    self._unsaved[site].add(old)


def _month_of(day: ReportRow) -> str:
    return day.name[:7]


def _period(request: GetReport) -> tuple[str, str]:
    try:
        until = date.fromisoformat(request.until) if request.until else date.today()
        since = date.fromisoformat(request.since) if request.since else until.replace(day=1)
    except ValueError:
        raise InputError("a report's first and last day are dates like 2026-03-01") from None
    if since > until:
        raise InputError(f"the report would begin on {since}, after its end on {until}")
    return since.isoformat(), until.isoformat()
