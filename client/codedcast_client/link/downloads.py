"""The stripes that this client is waiting for: who is waiting for each, and until when."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_coding.scheduler import Urgency
from codedcast_coding.stripes import Data, Stripe
from codedcast_host.tasks import Signal
from codedcast_protocol.control.messages import FromClient, Gone, Manifest, Retime, Unwant, Want

from ..errors import FileChangedError
from .recent import RecentStripes

# The server is told of a new due time only if it differs from the old one by more than these
# seconds plus this share of the time that is left.
_SLACK_SECONDS, _SLACK_SHARE = 0.5, 0.15
# A sink takes a stripe's index and its verified content.
Sink = Callable[[int, Data], Awaitable[None]]
_TRIES = 6
_MOST_CANCELLED = 4096  # This is more stripes than can be in flight at once.


class Deadline(NamedTuple):
    urgency: Urgency  # This is BULK, AWAITED or HELD.
    due: float = inf

    def differs(self, told: "Deadline", now: float) -> bool:
        """Return whether the change from what the server was `told` is worth a message."""
        if self.urgency != told.urgency or self.due == told.due:
            return self != told
        return abs(self.due - told.due) > _SLACK_SECONDS + _SLACK_SHARE * max(self.due - now, 0)


SOON = Deadline(Urgency.BULK)


def most_urgent(deadlines: Iterable[Deadline]) -> Deadline:
    """Combine readers' deadlines into the earliest, which is not held back if any reader waits."""
    urgencies, dues = zip(*deadlines, strict=True)
    if min(dues) == inf:
        return SOON
    return Deadline(max(min(urgencies), Urgency.AWAITED), min(dues))


@dataclass(eq=False)
class Download:
    """One reader's pending stripes of one file, and the sink that takes them."""

    manifest: Manifest
    sink: Sink
    fetch: int
    pending: dict[int, Deadline] = field(default_factory=dict)  # The key is the stripe's index.
    asked: set[int] = field(default_factory=set)  # These were asked for since the last Reset.
    failures: dict[int, int] = field(default_factory=dict)  # This counts each stripe's failures.
    error: Exception | None = None
    changed: Signal = field(default_factory=Signal)

    def fail(self, error: Exception) -> None:
        self.error = self.error or error
        self.changed.notify()

    async def wait(self, seconds: float | None = None) -> None:
        """Wait for a stripe, or for `seconds`. Raise any error that has ended the download."""
        if self.error is None:
            await self.changed.wait(seconds)
        if self.error is not None:
            raise self.error


class Downloads:
    """Asks the server once for each stripe, and hands it to everyone who waits for it."""

    def __init__(self, send: Callable[[FromClient], None]) -> None:
        self._send = send
        self._waiting: dict[bytes, set[tuple[Download, int]]] = {}
        # These are the deadlines that the server was last sent.
        self._told: dict[bytes, Deadline] = {}
        self.recent = RecentStripes()
        # The gateway's readers have recently cancelled these stripes, which may still arrive.
        self._cancelled: dict[bytes, None] = {}
        # These stripes are on their way, so they must not be requested again.
        self._announced: set[bytes] = set()

    @contextmanager
    def open(self, manifest: Manifest, sink: Sink, fetch: int = 0) -> Iterator[Download]:
        download = Download(manifest, sink, fetch)
        try:
            yield download
        finally:
            self.cancel(download, list(download.pending))

    def wants(self, stripe: Stripe) -> bool:
        return stripe.digest in self._waiting

    def expects(self, stripe: Stripe) -> bool:
        """Return whether to decode a stripe. A reader that has cancelled it may soon be back."""
        return stripe.digest in self._waiting or stripe.digest in self._cancelled

    def on_announced(self, stripes: Iterable[Stripe]) -> None:
        self._announced.update(digests := [stripe.digest for stripe in stripes])
        # A stripe that was cancelled too late and then requested again is queued a second time at
        # the server, so cancel that second request.
        if twice := tuple(d for d in digests if d in self._cancelled and d in self._waiting):
            self._send(Unwant(twice))

    def on_landed(self, stripes: Iterable[Stripe] | None = None) -> None:
        """Record that these announced stripes, or all if None, are no longer on their way."""
        self._announced -= self._announced if stripes is None else {s.digest for s in stripes}

    def ask(self, download: Download, indices: Iterable[int]) -> None:
        """Ask for stripes without a deadline.

        A round waits for this message, so send it even if there are no stripes.
        """
        if asked := dict.fromkeys(indices, SOON):
            self.need(download, asked)
        else:
            file = download.manifest
            self._send(Want(file.path, file.version, file.stripe_bytes, (), download.fetch))

    def need(
        self, download: Download, needs: Mapping[int, Deadline], undated: Urgency = Urgency.BULK
    ) -> None:
        """Ask for stripes, or change the deadlines of those that are asked for already."""
        stripes, now = download.manifest.stripes, trio.current_time()
        fresh = [index for index in needs if index not in download.pending]
        for index in fresh:
            self._waiting.setdefault(stripes[index].digest, set()).add((download, index))
        download.pending.update(needs)
        # A stripe that another reader has asked for may be on its way, and must not come twice.
        new = [n for n in fresh if download.fetch or not self._asked_for(stripes[n], download)]
        self._want(download, new, undated)
        changed: dict[Urgency, dict[bytes, Deadline]] = defaultdict(dict)
        for digest in (stripes[index].digest for index in needs):
            deadline = self._deadline(digest)
            if deadline.differs(self._told.setdefault(digest, deadline), now):
                changed[deadline.urgency][digest] = self._told[digest] = deadline
        for urgency, group in changed.items():
            self._send(Retime(tuple(group), *_on_the_wire(urgency, group.values())))

    def cancel(self, download: Download, indices: Iterable[int]) -> None:
        digests = {self._stop_waiting(download, index) for index in indices}
        if unwanted := tuple(digests - self._waiting.keys()):
            self._send(Unwant(unwanted))
            self._cancelled.update(dict.fromkeys(() if download.fetch else unwanted))
        while len(self._cancelled) > _MOST_CANCELLED:
            del self._cancelled[next(iter(self._cancelled))]

    def on_reset(self) -> None:
        """Record that the server has forgotten all requests so far. It will answer later ones."""
        for download in self._unfinished():
            download.asked.clear()

    def ask_again(self) -> None:
        """Repeat the requests that the server has forgotten."""
        for download in self._unfinished():
            if download.error is None:
                self._want(download, sorted(download.pending.keys() - download.asked))

    async def deliver(self, stripe: Stripe, data: Data) -> None:
        if stripe.digest in self._cancelled:
            del self._cancelled[stripe.digest]
            self.recent.put(stripe.digest, data)
        # A reader may join while a sink runs, and relies on this delivery; so look again each time.
        while waiters := [w for w in self._waiting.get(stripe.digest, ()) if w[0].error is None]:
            download, index = min(waiters, key=lambda waiter: waiter[1])
            try:
                await download.sink(index, data)
            except OSError as error:
                download.fail(error)
            else:
                self._stop_waiting(download, index)
                download.changed.notify()

    def retry_plain(self, stripes: Iterable[Stripe]) -> None:
        """Ask again, uncoded, for stripes that could not be decoded."""
        again: dict[Download, list[int]] = defaultdict(list)
        for stripe in stripes:
            for download, index in self._waiting.get(stripe.digest, ()):
                download.failures[index] = download.failures.get(index, 0) + 1
                if download.failures[index] < _TRIES:
                    again[download].append(index)
                else:
                    download.fail(CodedcastError("a stripe keeps arriving with the wrong content"))
        for download, indices in again.items():
            self._want(download, indices, plain=True)

    def on_gone(self, gone: Gone) -> None:
        dropped = set(gone.dropped)
        for download in self._unfinished():
            if (download.manifest.path, download.manifest.version) == (gone.path, gone.version):
                download.fail((FileChangedError if gone.changed else CodedcastError)(gone.reason))
                dropped.update(download.manifest.stripes[n].digest for n in download.pending)
        # Another file may have the same stripes, and have relied on this one's request.
        for digest in dropped:
            for download, index in self._waiting.get(digest, ()):
                if download.error is None:
                    self._want(download, [index])

    def _want(
        self,
        download: Download,
        indices: Iterable[int],
        undated: Urgency = Urgency.BULK,
        *,
        plain: bool = False,
    ) -> None:
        file = download.manifest
        groups: dict[Urgency, dict[int, Deadline]] = defaultdict(dict)
        for index in indices:
            digest = file.stripes[index].digest
            deadline = self._told[digest] = self._deadline(digest)
            groups[deadline.urgency][index] = deadline
            download.asked.add(index)
        for urgency, group in sorted(groups.items()):
            head = file.path, file.version, file.stripe_bytes, tuple(group), download.fetch
            due, awaited = _on_the_wire(urgency, group.values())
            awaited |= undated == Urgency.BUFFERING and not due
            self._send(Want(*head, undated < Urgency.BULK, plain, due, awaited))

    def _asked_for(self, stripe: Stripe, newcomer: Download) -> bool:
        others = (download for download, _ in self._waiting[stripe.digest] if download != newcomer)
        return stripe.digest in self._announced or any(each.error is None for each in others)

    def _deadline(self, digest: bytes) -> Deadline:
        return most_urgent(download.pending[index] for download, index in self._waiting[digest])

    def _unfinished(self) -> list[Download]:
        waiters = (download for each in self._waiting.values() for download, _ in each)
        return list(dict.fromkeys(waiters))

    def _stop_waiting(self, download: Download, index: int) -> bytes:
        digest = download.manifest.stripes[index].digest
        download.pending.pop(index, None)
        download.asked.discard(index)
        waiters = self._waiting.get(digest, set())
        waiters.discard((download, index))
        if not waiters:
            self._waiting.pop(digest, None)
            self._told.pop(digest, None)
        return digest


def _on_the_wire(urgency: Urgency, deadlines: Iterable[Deadline]) -> tuple[tuple[float, ...], bool]:
    now = trio.current_time()
    due = () if urgency == Urgency.BULK else tuple(each.due - now for each in deadlines)
    return due, urgency == Urgency.AWAITED
