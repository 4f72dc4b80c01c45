"""Receipts: which site has all of which job, checked and on its disk.

A client checks each stripe before it stores it, and reports what it has stored and lost. Once it
has all of a job, the server asks it to sync its store, and records a receipt when it answers. The
receipt is withdrawn as soon as the client reports a loss, or the job's files change.
"""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import trio

from codedcast_host.tasks import Signal
from codedcast_protocol.control.messages import Sync, Synced
from codedcast_protocol.limits import RECEIPTS_LEVEL

from ..caches.cache import ClientCache, Phase
from ..caches.group import Caches
from ..caches.required import Assignment
from ..link.session import Session
from .book import Jobs
from .job import Job
from .saved import Receipt, Receipts

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
_SAVE_SECONDS, _SAVING_SHARE = 0.5, 0.1  # Saving takes at most this share of the time.
_COUNTING_SECONDS = 10.0  # The bytes of unfinished jobs are counted this often, to be saved.


@dataclass
class _Watch:
    """What is known of one connection."""

    checked: tuple[int, int] | None = None  # These are the revisions of its cache and its sets.
    counted: tuple[int, int] | None = None
    syncing: dict[Job, int] | None = None  # The answer to `Sync` will confirm these contents.


class ReceiptKeeper:
    """Gives, withdraws and saves the jobs' receipts."""

    def __init__(self, jobs: Jobs, caches: Caches) -> None:
        self._jobs, self._caches = jobs, caches
        self._watches = WeakKeyDictionary[Session, _Watch]()
        self._is_saved, self.changed = True, Signal()

    async def run(self) -> None:
        saved_at = counted_at = trio.current_time()
        while True:
            await trio.sleep(_TICK_SECONDS)
            if counting := (now := trio.current_time()) > counted_at + _COUNTING_SECONDS:
                counted_at = now
            for session in list(self._caches.connected) if len(self._jobs) else ():
                self.count(session) if counting else self.check(session)
            if not self._is_saved and now > saved_at + _SAVE_SECONDS:
                receipts, self._is_saved = self._all(), True
                try:
                    await trio.to_thread.run_sync(self._jobs.files.save_receipts, receipts)
                except OSError:  # At worst, a restart forgets what absent sites have.
                    self._is_saved = False
                saved_at = now + (trio.current_time() - now) / _SAVING_SHARE

    def close(self) -> None:
        if not self._is_saved:
            with suppress(OSError):
                self._jobs.files.save_receipts(self._all())

    def check(self, session: Session) -> None:
        """Give or withdraw a connected site's receipts."""
        cache, targets = self._caches.connected[session], self._caches.targets
        watch = self._watches.setdefault(session, _Watch())
        if not (targets and len(self._jobs)) or cache.phase == Phase.JOINING:
            return
        if not self._caches.is_enrolled(session):
            return
        if watch.checked == (revisions := (cache.revision, self._caches.requirements.revision)):
            return
        watch.checked, unconfirmed = revisions, {}
        given = {each.name: each for each in self._caches.sets(session).jobs}
        for job in (job for job in self._jobs if job.is_for(session.name)):
            content = job.content(session.name, targets.ranked)
            if job.name not in given or not self._is_whole(cache, given[job.name]):
                (watch.syncing or {}).pop(job, None)
                self._record(job, session.name, content=None)
            elif job.receipts.get(session.name, Receipt()).content != content:
                unconfirmed[job] = content
        if not cache.writable(trio.current_time()):
            watch.checked = None
        elif unconfirmed and watch.syncing is None:
            watch.syncing = unconfirmed
            if session.level >= RECEIPTS_LEVEL:
                session.send(Sync())
            else:
                self.on_synced(session, Synced())

    def count(self, session: Session) -> None:
        """Check a site's receipts, and also update their counts of bytes."""
        self.check(session)
        watch, targets = self._watches[session], self._caches.targets
        if (
            targets
            and self._caches.is_enrolled(session)
            and watch.checked
            and watch.counted != watch.checked
        ):
            watch.counted, whole = watch.checked, self._caches.connected[session].whole
            for job in (job for job in self._jobs if job.is_for(session.name)):
                files = job.assignment(session.name, targets.ranked).files
                held = files.file_bytes * files.bytes_in(whole) // (files.size or 1)
                self._record(job, session.name, bytes=held)

    def on_synced(self, session: Session, answer: Synced) -> None:
        watch = self._watches.setdefault(session, _Watch())
        confirmed, watch.syncing, watch.checked = watch.syncing or {}, None, None
        if answer.error:
            self._caches.connected[session].on_trouble(answer.error, trio.current_time())
            return
        for job, content in confirmed.items() if self._caches.is_enrolled(session) else ():
            self._record(job, session.name, content=content, completed_at=time.time())
            log.info("%s has all of the job %s", session.name, job.name)
            if job.saved.now:
                self._caches.requirements.invalidate(session.name)
        self.check(session)

    def forget(self, site: str) -> None:
        for job in self._jobs:
            self._is_saved &= job.receipts.pop(site, None) is None

    def _is_whole(self, cache: ClientCache, job: Assignment) -> bool:
        if not job.files.stripes <= cache.whole:
            return False
        unlisted = job.files.keys - cache.catalog
        # If a file's content arrived as part of another file, only a review adds it to the catalog.
        is_orphaned = self._caches.targets and self._caches.targets.orphaned
        if unlisted - cache.retained.withheld and not (cache.phase == Phase.STALE or is_orphaned):
            cache.invalidate()
        return not unlisted

    def _record(self, job: Job, site: str, **fields: float | None) -> None:
        old = job.receipts.get(site, Receipt())
        if (new := replace(old, **fields)) != old:  # type: ignore[arg-type]
            job.receipts[site], self._is_saved = new, False
            if new.content != old.content:
                self.changed.notify()

    def _all(self) -> Receipts:
        return {job.saved.serial: dict(job.receipts) for job in self._jobs}
