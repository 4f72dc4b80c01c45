"""The stripes that this client is waiting for, and who is waiting for each."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from codedcast_coding.errors import CodedcastError
from codedcast_coding.stripes import Data, Stripe
from codedcast_host.tasks import Signal
from codedcast_protocol.control.messages import FromClient, Gone, Manifest, Unwant, Want

Sink = Callable[[int, Data], Awaitable[None]]  # Takes a stripe's index and its checked content.
_TRIES = 6


class FileChangedError(CodedcastError):
    """The server no longer has the version of the file that was being fetched."""


@dataclass(eq=False)
class Download:
    manifest: Manifest
    sink: Sink
    fetch: int
    pending: set[int] = field(default_factory=set)
    failures: dict[int, int] = field(default_factory=dict)  # By index.
    error: Exception | None = None
    changed: Signal = field(default_factory=Signal)

    def fail(self, error: Exception) -> None:
        self.error = self.error or error
        self.changed.notify()

    async def wait(self, seconds: float | None = None) -> None:
        """Until a stripe arrives. Raises whatever has ended the download."""
        if self.error is None:
            await self.changed.wait(seconds)
        if self.error is not None:
            raise self.error


class Downloads:
    def __init__(self, send: Callable[[FromClient], None]) -> None:
        self._send = send
        self._open: set[Download] = set()
        self._waiting: dict[bytes, set[tuple[Download, int]]] = {}

    @contextmanager
    def open(self, manifest: Manifest, sink: Sink, fetch: int = 0) -> Iterator[Download]:
        download = Download(manifest, sink, fetch)
        self._open.add(download)
        try:
            yield download
        finally:
            self._open.remove(download)
            digests = {self._settle(download, index) for index in list(download.pending)}
            if unwanted := tuple(digests - self._waiting.keys()):
                self._send(Unwant(unwanted))

    def wants(self, stripe: Stripe) -> bool:
        return stripe.digest in self._waiting

    def ask(self, download: Download, indices: Iterable[int], *, first: bool = False) -> None:
        asked = tuple(indices)
        for index in asked:
            digest = download.manifest.stripes[index].digest
            self._waiting.setdefault(digest, set()).add((download, index))
        download.pending.update(asked)
        self._want(download, asked, first=first)

    def ask_again(self) -> None:
        """The server has forgotten what we want."""
        for download in self._open:
            if download.pending and download.error is None:
                self._want(download, sorted(download.pending))

    async def deliver(self, stripe: Stripe, data: Data) -> None:
        for download, index in sorted(self._waiting.get(stripe.digest, ()), key=lambda w: w[1]):
            if index in download.pending and download.error is None:
                try:
                    await download.sink(index, data)
                except OSError as error:
                    download.fail(error)
                else:
                    self._settle(download, index)
                    download.changed.notify()

    def retry_plain(self, stripes: Iterable[Stripe]) -> None:
        """These could not be decoded."""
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
        for download in self._open:
            if (download.manifest.path, download.manifest.version) == (gone.path, gone.version):
                download.fail((FileChangedError if gone.changed else CodedcastError)(gone.reason))
        for digest in gone.dropped:
            for download, index in self._waiting.get(digest, ()):
                if download.error is None:
                    self._want(download, [index])

    def _want(
        self,
        download: Download,
        indices: Iterable[int],
        *,
        first: bool = False,
        plain: bool = False,
    ) -> None:
        file = download.manifest
        head = file.path, file.version, file.stripe_bytes
        self._send(Want(*head, tuple(indices), download.fetch, first, plain))

    def _settle(self, download: Download, index: int) -> bytes:
        digest = download.manifest.stripes[index].digest
        download.pending.discard(index)
        waiters = self._waiting.get(digest, set())
        waiters.discard((download, index))
        if not waiters:
            self._waiting.pop(digest, None)
        return digest
