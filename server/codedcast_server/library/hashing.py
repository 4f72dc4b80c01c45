"""Hashing new and changed files, so that no file waits for a larger one or for another volume."""

from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count

import trio

from codedcast_coding.stripes import CHUNK_BYTES, checksum
from codedcast_host.tasks import Signal

from .entry import Entry
from .index import Index
from .source import Content, Result, Source, Span, Stamp, UnavailableError, UnsettledError

# Another file can overtake a large one after each slice. Larger slices would cost more memory.
_SLICE_BYTES = 4 * CHUNK_BYTES
_SLICE_FILES = 200  # Small files are read together, since each call costs a switch to a thread.


@dataclass(eq=False, slots=True)
class HashJob:
    """One version of one file that is not in the index yet."""

    path: str
    stamp: Stamp
    asked: bool  # This is true if a reader waits for the file.
    done: int = 0  # This many bytes have been hashed.
    chunks: bytearray = field(default_factory=bytearray)
    error: UnavailableError | None = None
    # If this is set, any other version means that the file is still being written.
    expected: bytes | None = None


class Hasher:
    """Hashes files in two queues per volume: one for files that readers await, one for the rest.

    In each queue, the file with the fewest bytes left goes first.
    """

    def __init__(self, source: Source, index: Index) -> None:
        self._source, self._index = source, index
        self.jobs: dict[str, HashJob] = {}
        self.failed: list[HashJob] = []  # The indexer takes these jobs and retries them.
        self.hashed_bytes = 0
        self.progressed = Signal()
        self._queues: dict[tuple[str, bool], list[tuple[int, str, int, HashJob]]] = {}
        self._serials = count()
        # These files did not have the expected content when they had these stamps.
        self._rewritten: dict[str, Stamp] = {}

    def add(self, path: str, stamp: Stamp, nursery: trio.Nursery, *, asked: bool) -> HashJob:
        """Queue a file for hashing. A version that is already being hashed keeps its progress."""
        if (job := self.jobs.get(path)) is None or job.stamp != stamp:
            self.cancel(path)
            job = self.jobs[path] = HashJob(path, stamp, asked)
        elif job.asked or not asked:
            return job
        job.asked, key = asked, (self._source.volume(path), asked)
        if key not in self._queues:
            self._queues[key] = []
            nursery.start_soon(self._work, key)
        self._queue(key, job)
        return job

    def confirm(
        self, entry: Entry, stamp: Stamp, nursery: trio.Nursery, *, asked: bool
    ) -> HashJob | None:
        """Hash a file again, and give its entry the new stamp if the content is unchanged.

        Return None if the content is already known to differ.
        """
        if self._rewritten.get(entry.path) == stamp:
            return None
        job = self.add(entry.path, stamp, nursery, asked=asked)
        job.expected = entry.version
        return job

    def cancel(self, path: str) -> None:
        self._rewritten.pop(path, None)
        if job := self.jobs.pop(path, None):
            job.error = UnsettledError()
            self.progressed.notify()

    def is_open(self, job: HashJob) -> bool:
        return self.jobs.get(job.path) is job

    def _queue(self, key: tuple[str, bool], job: HashJob) -> None:
        slices = (job.stamp.size - job.done) // _SLICE_BYTES
        heappush(self._queues[key], (slices, job.path, next(self._serials), job))

    async def _work(self, key: tuple[str, bool]) -> None:
        while queue := self._queues[key]:
            spans, size = dict[HashJob, Span](), 0
            while queue and size < _SLICE_BYTES and len(spans) < _SLICE_FILES:
                if self.is_open(job := heappop(queue)[-1]) and job.asked == key[1]:
                    length = min(job.stamp.size - job.done, _SLICE_BYTES)
                    spans[job], size = Span(job.path, job.done, length), size + length
            answers = await self._source.read(list(spans.values()))
            parts = [answer[0] if isinstance(answer, tuple) else b"" for answer in answers]
            digests = await trio.to_thread.run_sync(list[bytes], map(_chunk_digests, parts))
            for (job, span), answer, chunks in zip(spans.items(), answers, digests, strict=True):
                # A job that a reader has asked for meanwhile goes on in the other queue.
                if self.is_open(job) and job.asked == key[1]:
                    job.error = _fault(job.stamp, span, answer)
                    self._advance(key, job, span.size, chunks)
            self.progressed.notify()
        del self._queues[key]

    def _advance(self, key: tuple[str, bool], job: HashJob, size: int, chunks: bytes) -> None:
        if not job.error:
            job.chunks += chunks
            job.done, self.hashed_bytes = job.done + size, self.hashed_bytes + size
        if job.done == job.stamp.size and job.expected and job.expected != checksum(job.chunks):
            job.error, self._rewritten[job.path] = UnsettledError(), job.stamp
        if job.error:
            self.failed.append(self.jobs.pop(job.path))
        elif job.done < job.stamp.size:
            self._queue(key, job)
        else:
            chunks = bytes(self.jobs.pop(job.path).chunks)
            self._index.put(job.path, Entry(job.path, job.stamp, chunks, checksum(chunks)))


def _fault(stamp: Stamp, span: Span, answer: Result[Content]) -> UnavailableError | None:
    if isinstance(answer, UnavailableError):
        return answer
    if answer is None or answer[1] != stamp:
        return UnsettledError()
    short = f"the library cannot read the file: it gives less than its {stamp.size:,} bytes"
    return None if len(answer[0]) == span.size else UnavailableError(short)


def _chunk_digests(data: bytes) -> bytes:
    view = memoryview(data)
    return b"".join(checksum(view[n : n + CHUNK_BYTES]) for n in range(0, len(view), CHUNK_BYTES))
