"""The `round` command: have clients fetch files together, and account for the bytes."""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from itertools import count

import numpy as np
import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.planning.prediction import Demanded, hpf_bytes
from codedcast_host.tasks import Signal
from codedcast_protocol.control import admin
from codedcast_protocol.control.messages import Abort, Fetch, Fetched
from codedcast_protocol.limits import MAX_ROUND_REQUESTS
from codedcast_protocol.repair.outgoing import Tally

from ..caches.group import Caches
from ..library import Entry, Library, UnavailableError
from ..link.sending import Link
from ..link.session import Session
from ..registry import Registry
from .service import Delivery

# Each client has at most this many fetches open, because each needs an open file at the client.
_OPEN_FETCHES = 64
_POLL_SECONDS = 0.25  # A round checks at this interval for clients that connect or disconnect.
# A round waits this long for its lookups, so that a file that was just written can be coded with
# the others.
_BATCHING_SECONDS = 1.5
_TRIES = 5  # A file that changes while it is being sent is tried this many times.


@dataclass(eq=False)
class _Request:
    client: str
    path: str
    entry: Entry | None = None
    error: str | None = None
    tries: int = 0
    looking: bool = False  # Whether the file is being looked up in the library.


@dataclass(eq=False)
class _Job:
    """One client's part of a round."""

    seen_at: float
    queued: deque[_Request] = field(default_factory=deque)
    open: dict[int, _Request] = field(default_factory=dict)
    session: Session | None = None


class Rounds:
    """Runs rounds, and retries a request when its client reconnects or its file changes."""

    def __init__(
        self, library: Library, registry: Registry, caches: Caches, link: Link, delivery: Delivery
    ) -> None:
        self._library, self._registry, self._caches = library, registry, caches
        self._sessions, self._delivery = link.sessions, delivery
        self._numbers = count(1)
        self._jobs: dict[int, _Job] = {}  # The keys are the numbers of open fetches.
        self._changed = Signal()

    async def run(self, command: admin.Round, report: admin.Reporter) -> admin.RoundResult:
        if len(command.requests) > MAX_ROUND_REQUESTS:
            raise InputError(f"a round is limited to {MAX_ROUND_REQUESTS:,} requests")
        started, tally = trio.current_time(), Tally()
        pairs = command.requests or self._random(command.seed)
        requests = {pair: _Request(*pair) for pair in pairs}
        jobs: dict[str, _Job] = defaultdict(lambda: _Job(started))
        for request in requests.values():
            if request.client in self._registry.clients:
                jobs[request.client].queued.append(request)
            else:
                request.error = "no such client has joined"
        try:
            async with trio.open_nursery() as nursery:
                while left := sum(len(job.queued) + len(job.open) for job in jobs.values()):
                    report(admin.Progress("delivering", len(requests) - left, len(requests)))
                    unknown = [
                        r for j in jobs.values() for r in j.queued if not (r.entry or r.error)
                    ]
                    self._look_up(unknown, max(command.wait, _BATCHING_SECONDS), nursery)
                    if not unknown or trio.current_time() > started + _BATCHING_SECONDS:
                        for name, job in jobs.items():
                            self._advance(name, job, tally, command.wait)
                    if any(job.queued or job.open for job in jobs.values()):
                        await self._changed.wait(_POLL_SECONDS)
                nursery.cancel_scope.cancel()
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
            request.entry = None
            job.queued.append(request)
        else:
            request.error = fetched.error
        self._changed.notify()

    def _random(self, seed: int | None) -> tuple[tuple[str, str], ...]:
        """Pick one file for each connected client, by the plan's popularity or else uniformly."""
        if not self._sessions:
            raise CodedcastError("no client is connected")
        paths, weights = self._library.index.listing(), None
        if targets := self._caches.targets:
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

    def _look_up(self, requests: list[_Request], patience: float, nursery: trio.Nursery) -> None:
        """Look up the requests' files in the background, so that a slow file delays no other."""
        by_path: dict[str, list[_Request]] = defaultdict(list)

        def tell(path: str, answer: Entry | UnavailableError | None) -> None:
            for request in by_path[path]:
                request.looking = False
                if isinstance(answer, Entry):
                    request.entry = answer
                    if not request.tries:
                        self._library.requests.record(path)
                else:
                    request.error = str(answer or "no such file in the library")
            self._changed.notify()

        for request in (each for each in requests if not each.looking):
            request.looking = True
            by_path[request.path].append(request)
        if by_path:
            nursery.start_soon(self._library.get_each, by_path, patience, tell)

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
                session.send(Fetch(number, self._caches.manifest(request.entry)))
        job.queued.extend(unsettled)

    def _recall(self, job: _Job) -> None:
        job.queued.extendleft([self._close(job, number) for number in list(job.open)])

    def _close(self, job: _Job, number: int) -> _Request:
        del self._jobs[number]
        self._delivery.finish(number)
        return job.open.pop(number)

    def _result(self, requests: list[_Request], tally: Tally, started: float) -> admin.RoundResult:
        baseline = hpf_bytes(
            Demanded(r.path, r.entry.size, self._caches.start(r.path), client.cache_size)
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
