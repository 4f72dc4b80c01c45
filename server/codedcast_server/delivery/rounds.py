"""The `round` command: have clients fetch files together, and account for the bytes."""

from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count

import numpy as np
import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.planning.baseline import Demanded, hpf_bytes
from codedcast_host.tasks import Signal
from codedcast_protocol.control import admin
from codedcast_protocol.control.messages import Abort, Fetch, Fetched
from codedcast_protocol.limits import MAX_ROUND_REQUESTS
from codedcast_protocol.repair.outgoing import Tally

from ..caches.coordinator import Placement
from ..library import Entry, Library, UnavailableError, UnsettledError
from ..library.requests import RequestCounts
from ..link.session import Session
from ..registry import Registry
from .service import Delivery

_OPEN_FETCHES = 64  # For each client; each is an open file there.
_POLL_SECONDS = 0.25  # For clients that come and go.
_GATHERING_SECONDS, _SETTLING_POLL_SECONDS = 1.5, 0.05  # A file that was just written joins in.
_TRIES = 5  # For a file that changes while it is being sent.


@dataclass(eq=False)
class _Request:
    client: str
    path: str
    entry: Entry | None = None
    error: str | None = None
    tries: int = 0
    asked_at: float = field(default_factory=trio.current_time)  # For this version of the file.


@dataclass(eq=False)
class _Job:
    """One client's part of a round."""

    seen_at: float
    queued: deque[_Request] = field(default_factory=deque)
    open: dict[int, _Request] = field(default_factory=dict)
    session: Session | None = None


class Rounds:
    def __init__(
        self,
        library: Library,
        registry: Registry,
        demand: RequestCounts,
        placement: Placement,
        delivery: Delivery,
        sessions: Mapping[str, Session],
    ) -> None:
        self._library, self._registry, self._demand = library, registry, demand
        self._placement, self._delivery, self._sessions = placement, delivery, sessions
        self._numbers = count(1)
        self._jobs: dict[int, _Job] = {}  # By the number of an open fetch.
        self._changed = Signal()

    async def run(self, command: admin.Round, report: admin.Reporter) -> admin.RoundResult:
        if len(command.requests) > MAX_ROUND_REQUESTS:
            raise InputError(f"a round is limited to {MAX_ROUND_REQUESTS:,} requests")
        started, tally = trio.current_time(), Tally()
        pairs = command.requests or self._random(command.seed)
        requests = {pair: _Request(*pair) for pair in pairs}
        patience = max(command.wait, _GATHERING_SECONDS)
        while waiting := [r for r in requests.values() if not (r.entry or r.error)]:
            await self._resolve(waiting, patience)
            if (
                all(r.entry or r.error for r in waiting)
                or trio.current_time() > started + _GATHERING_SECONDS
            ):
                break
            await trio.sleep(_SETTLING_POLL_SECONDS)
        jobs: dict[str, _Job] = defaultdict(lambda: _Job(started))
        for request in requests.values():
            if request.error is None:
                jobs[request.client].queued.append(request)
                self._demand.record(request.path)
        try:
            while left := sum(len(e.queued) + len(e.open) for e in jobs.values()):
                report(admin.Progress("delivering", len(requests) - left, len(requests)))
                waiting = [r for e in jobs.values() for r in e.queued if not r.entry]
                await self._resolve(waiting, patience)
                for name, job in jobs.items():
                    self._advance(name, job, tally, command.wait)
                if any(job.queued or job.open for job in jobs.values()):
                    await self._changed.wait(_POLL_SECONDS)
        finally:
            for job in jobs.values():
                if job.session and job.open:
                    job.session.send(Abort(tuple(job.open)))
                self._recall(job)
        return self._result([requests[pair] for pair in pairs], tally, started)

    def on_fetched(self, session: Session, fetched: Fetched) -> None:
        job = self._jobs.get(fetched.number)
        if job is None or job.session is not session:
            return
        request = self._close(job, fetched.number)
        request.tries += 1
        if fetched.changed and request.tries < _TRIES:
            request.entry, request.asked_at = None, trio.current_time()
            job.queued.append(request)
        else:
            request.error = fetched.error
        self._changed.notify()

    def _random(self, seed: int | None) -> tuple[tuple[str, str], ...]:
        """One file for each connected client, by the plan's popularity or else uniformly."""
        if not self._sessions:
            raise CodedcastError("no client is connected")
        paths, weights = self._library.listing(), None
        if targets := self._placement.targets:
            known = zip(targets.saved.paths, targets.saved.popularity, strict=True)
            if present := {p: w for p, w in known if w > 0 and p in self._library.entries}:
                paths, weights = list(present), np.array(list(present.values()))
                weights /= weights.sum()
        if not paths:
            raise CodedcastError("the library has no files")
        picks = np.random.default_rng(seed).choice(len(paths), len(self._sessions), p=weights)
        return tuple(
            (name, paths[n]) for name, n in zip(sorted(self._sessions), picks, strict=True)
        )

    async def _resolve(self, requests: list[_Request], patience: float) -> None:
        """One whose file is still being written stays without an entry, for `patience` seconds."""
        if not (paths := {request.path for request in requests if request.error is None}):
            return
        found = await trio.to_thread.run_sync(
            lambda: {path: self._look_up(path) for path in paths}, abandon_on_cancel=True
        )
        for request in (each for each in requests if each.error is None):
            result = found[request.path]
            if request.client not in self._registry.clients:
                request.error = "no such client has joined"
            elif isinstance(result, Entry):
                request.entry = result
            elif (
                not isinstance(result, UnsettledError)
                or trio.current_time() > request.asked_at + patience
            ):
                request.error = str(result or "no such file in the library")

    def _look_up(self, path: str) -> Entry | UnavailableError | None:
        try:
            return self._library.refresh(path)
        except UnavailableError as error:
            return error

    def _advance(self, name: str, job: _Job, tally: Tally, wait: float) -> None:
        session, now = self._sessions.get(name), trio.current_time()
        if session is not job.session:
            self._recall(job)
            job.session = session
        if session is None:
            if now - job.seen_at > wait or name not in self._registry.clients:
                while job.queued:
                    job.queued.pop().error = f"the client did not connect within {wait:g} s"
            return
        job.seen_at = now
        unsettled = []
        while session.route.transport and job.queued and len(job.open) < _OPEN_FETCHES:
            request = job.queued.popleft()
            if request.error is None and request.entry is None:
                unsettled.append(request)
            elif request.error is None and request.entry:
                number = next(self._numbers)
                job.open[number], self._jobs[number] = request, job
                self._delivery.expect(number, tally, session)
                session.send(Fetch(number, self._placement.manifest(request.entry)))
        job.queued.extend(unsettled)

    def _recall(self, job: _Job) -> None:
        job.queued.extendleft([self._close(job, number) for number in list(job.open)])

    def _close(self, job: _Job, number: int) -> _Request:
        del self._jobs[number]
        self._delivery.finish(number)
        return job.open.pop(number)

    def _result(self, requests: list[_Request], tally: Tally, started: float) -> admin.RoundResult:
        baseline = hpf_bytes(
            Demanded(r.path, r.entry.size, self._placement.start(r.path), client.cache_size)
            for r in requests
            if (client := self._registry.clients.get(r.client)) and r.entry and r.error is None
        )
        failed = sum(request.error is not None for request in requests)
        return admin.RoundResult(
            delivered=len(requests) - failed,
            failed=failed,
            payload_bytes=tally.payload,
            wire_bytes=tally.wire,
            hpf_bytes=baseline,
            seconds=trio.current_time() - started,
            requests=tuple(
                admin.RequestResult(r.client, r.path, r.entry.size if r.entry else 0, r.error)
                for r in requests
            ),
        )
