"""Reads through the whole cache, to find damage before a reader does."""

import logging
import random
from collections.abc import Callable, Iterator
from itertools import chain

import trio

from codedcast_host.tasks import Signal

from .shares import Store

log = logging.getLogger(__name__)

_PASS_SECONDS = 30 * 86400.0  # At this pace, a terabyte is read at 0.4 MB a second.
_BATCH_BYTES = 8 << 20
_SHARE_BYTES = 20_000  # Opening a share costs as much as reading this many bytes.
_LONGEST_REST = 600.0
# Damage seldom comes alone. After any is found, the scrubber reads at full speed until this many
# bytes in a row are sound.
_ALARM_BYTES = 1 << 30


class Scrubber:
    """Verifies the cache slowly in the background, and at full speed on damage or an audit."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._left: Iterator[bytes] = iter(())  # The slow pass has yet to check these digests.
        self._damage_seen = store.damaged
        self._audits, self._asked = 0, Signal()

    def ask(self) -> None:
        """Start an audit, which checks the whole cache at full speed."""
        self._audits += 1
        self._asked.notify()

    async def run(self, report: Callable[[int], None]) -> None:
        """Scrub for ever. After each check, call `report` with the number of audits it answers."""
        store, self._audits = self._store, 0
        while True:
            rest = min(_PASS_SECONDS * _BATCH_BYTES / max(store.used, 1), _LONGEST_REST)
            with trio.move_on_after(rest):
                while not self._audits and store.damaged == self._damage_seen:
                    await self._asked.wait(1)
            asked, self._audits = self._audits, 0
            if asked or store.damaged > self._damage_seen:
                await self._hurry(whole=asked > 0)
            elif not await self._batch(self._left):
                await trio.to_thread.run_sync(store.check_records)
                self._left = self._pass()
            report(asked)

    async def _hurry(self, *, whole: bool) -> None:
        store, digests, clean = self._store, self._pass(), 0
        await trio.to_thread.run_sync(store.check_records)
        while whole or clean < _ALARM_BYTES:
            before = store.damaged
            if not (size := await self._batch(digests)):
                break
            clean = clean + size if store.damaged == before else 0
        await trio.to_thread.run_sync(store.check_records)
        if store.damaged > self._damage_seen:
            log.warning("dropped %d damaged or missing shares", store.damaged - self._damage_seen)
        self._damage_seen = store.damaged

    def _pass(self) -> Iterator[bytes]:
        """Return every digest from a random start, so that frequent restarts still cover all."""
        digests = list(self._store.digests())
        start = random.randrange(len(digests) + 1)
        return chain(digests[start:], digests[:start])

    async def _batch(self, digests: Iterator[bytes]) -> int:
        def read() -> int:
            size = 0
            while size < _BATCH_BYTES and (digest := next(digests, None)):
                size += self._store.check(digest) + _SHARE_BYTES
            return size

        return await trio.to_thread.run_sync(read)
