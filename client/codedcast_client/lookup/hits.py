"""Reports hits to the server in batches. If the round trip is short, that also checks the files."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf

import trio

from codedcast_host.tasks import Signal
from codedcast_protocol.control.messages import Hits, Manifest, Outdated
from codedcast_protocol.limits import MAX_HITS

from ..errors import OfflineError
from ..link.uplink import Uplink
from .asking import ask, is_short

_REPORT_SECONDS = 0.1  # Hits for which no reader waits are reported at most this often.
# A message costs as much as several hits. So a report waits this long for as many readers as the
# last one had.
_GATHERING_SECONDS = 0.002
_VERSION_BYTES = 12


@dataclass(eq=False)
class _Report:
    responses: Counter[str] = field(default_factory=Counter)
    # This counts the hits on each file, by its path, version and date.
    files: dict[tuple[str, bytes, int], int] = field(default_factory=dict)
    waiters: int = 0
    outdated: tuple[str, ...] = ()
    answered: trio.Event = field(default_factory=trio.Event)

    def __len__(self) -> int:
        return len(self.responses) + len(self.files)


class HitReports:
    def __init__(self, uplink: Uplink) -> None:
        self._uplink, self._report, self._due = uplink, _Report(), Signal()
        self._expected = 0  # This many readers are likely to join the next report.
        self._nursery: trio.Nursery

    def count(self, name: str) -> None:
        """Count a hit on an origin's response."""
        self._open().responses[name] += 1

    async def check(self, file: Manifest, *, counted: bool) -> bool:
        """Count a hit on a leased file. Return False if the server soon says it has changed."""
        report, key = self._open(), (file.path, file.version[:_VERSION_BYTES], file.modified)
        report.files[key] = report.files.get(key, 0) + counted
        if not is_short(self._uplink.round_trip):
            return True
        report.waiters += 1
        if report.waiters in (1, self._expected):
            self._due.notify()
        await report.answered.wait()
        return file.path not in report.outdated

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        sent_at = -inf
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            while True:
                rest = sent_at + _REPORT_SECONDS - trio.current_time()
                if not self._report or (rest > 0 and not self._report.waiters):
                    await self._due.wait(rest if self._report else None)
                    continue
                if 0 < self._report.waiters < self._expected:
                    await self._due.wait(_GATHERING_SECONDS)
                report, sent_at = self._take(), trio.current_time()
                if report.waiters:
                    with trio.move_on_after(_GATHERING_SECONDS):
                        await report.answered.wait()
                    self._expected = report.waiters + self._report.waiters

    def _open(self) -> _Report:
        if len(self._report) >= MAX_HITS:
            self._take()
        if not self._report:
            self._due.notify()
        return self._report

    def _take(self) -> _Report:
        report, self._report = self._report, _Report()
        self._nursery.start_soon(self._send, report)
        return report

    async def _send(self, report: _Report) -> None:
        files = tuple((key[0], count, key[1], key[2]) for key, count in report.files.items())
        hits = Hits(next(self._uplink.numbers), tuple(report.responses.items()), files)
        if files:
            with suppress(OfflineError):
                answer = await ask(self._uplink, hits, leased=True, has_fallback=True)
                report.outdated = answer.paths if isinstance(answer, Outdated) else ()
        else:
            self._uplink.send(hits)
        report.answered.set()
