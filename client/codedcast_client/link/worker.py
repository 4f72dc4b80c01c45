"""Using the payloads that arrive, one at a time and in a thread: decode them, or store them."""

import logging
from collections.abc import Callable
from functools import partial

import trio

from codedcast_coding.codes.shares import WHOLE, MissingPiecesError, Share, covers
from codedcast_coding.steps import PlainStep, Step
from codedcast_coding.stripes import Data, Stripe, checksum
from codedcast_host.text import describe
from codedcast_protocol.compression import decompress
from codedcast_protocol.control.messages import Announce, Fill, Keep, Synced, Tidy, Trouble

from ..store import Store
from .downloads import Downloads
from .keeping import Keeps
from .uplink import Uplink

log = logging.getLogger(__name__)


class Worker:
    """Decodes steps and applies the server's changes to the store, in order of arrival."""

    def __init__(self, store: Store, downloads: Downloads, uplink: Uplink) -> None:
        self._store, self._downloads, self._uplink = store, downloads, uplink
        self._writing, self._delivering = False, trio.Lock()
        # This is true once a catalog update has failed. No lease is then valid until the next
        # connection.
        self.catalog_stale = False

    async def use(self, announce: Announce, payload: Data, keeps: Keeps) -> None:
        step = announce.step
        assert isinstance(step, Step | Fill)
        if isinstance(step, Fill):
            await self._write(lambda: self._fill(step, _plain(announce, step, payload), keeps))
            return
        stripes = step.stripes(announce.role)
        if not (keeps or any(map(self._downloads.expects, stripes))):
            self._downloads.on_landed(stripes)
            return
        decoded = await trio.to_thread.run_sync(
            lambda: self._decode(step, announce.role, _plain(announce, step, payload))
        )
        if keeps:  # Store the shares first, so that the reader's next request finds them.
            await self._write(lambda: self._keep(keeps, decoded))
        self.report_holdings()  # The server must first stop coding with what was damaged.
        self._downloads.on_landed(stripes)
        self._downloads.retry_plain(stripe for stripe in stripes if stripe not in decoded)
        await self._deliver(decoded)

    async def overtake(self, announce: Announce, payload: Data) -> None:
        """Give readers a short plain step out of turn.

        The caller must still pass the step to `use`, which stores it.
        """
        step = announce.step
        assert isinstance(step, PlainStep)
        await self._deliver(self._decode(step, 0, _plain(announce, step, payload)))

    async def _deliver(self, decoded: dict[Stripe, Data]) -> None:
        async with self._delivering:
            for stripe, data in decoded.items():
                await self._downloads.deliver(stripe, data)

    async def keep(self, order: Keep) -> None:
        """Store the ordered shares of stripes that are still in memory."""
        recent, keeps = self._downloads.recent, dict(order.shares)
        at_hand: dict[Stripe, Data] = {s: data for s in keeps if (data := recent.get(s.digest))}
        await self._write(lambda: self._keep(keeps, at_hand))

    async def evict(self, order: Tidy, received_at: float = 0) -> None:
        """Evict and trim shares, and update the catalog."""
        await self._write(lambda: self._evict(order, received_at))

    async def confirm(self, nursery: trio.Nursery) -> None:
        """Answer a Sync. The disk may take long, so later steps do not wait for it."""
        sync, error = self._store.take_unsynced(), "its catalog could not be written; restart it"

        async def answer() -> None:
            try:
                await trio.to_thread.run_sync(sync)
            except OSError as caught:
                self._uplink.send(Synced(f"cannot sync its store: {describe(caught)}"))
            else:
                self.report_holdings()
                self._uplink.send(Synced(error if self.catalog_stale else None))

        nursery.start_soon(answer)

    def report_holdings(self, *, always: bool = False) -> None:
        # In the middle of a write, the shares that it replaces would be reported as lost.
        if self._uplink.online and not self._writing and (always or self._store.has_changes):
            for holdings in self._store.take_changes():
                self._uplink.send(holdings)

    async def _write(self, work: Callable[[], None]) -> None:
        self._writing = True
        try:
            await trio.to_thread.run_sync(work)
        except OSError as error:
            reason = f"cannot write to the store {self._store.folder}: {describe(error)}"
            log.error("%s", reason)
            self._uplink.send(Trouble(reason))
        finally:
            self._writing = False
        self.report_holdings(always=True)

    def _decode(self, step: Step, role: int, payload: Data) -> dict[Stripe, Data]:
        """Decode a step, and return only the stripes that match their digests."""
        good: dict[Stripe, Data] = {}
        if step.size() != len(payload):
            return good
        # The second try also verifies the cached shares, which finds and drops a damaged one.
        for verify in (False, True):
            try:
                decoded = step.decode(payload, role, partial(self._store.read, verify=verify))
            except MissingPiecesError as error:
                log.info("cannot decode a step (%s); requesting its stripes uncoded", error)
                return good
            pairs = zip(step.stripes(role), decoded, strict=True)
            good = {stripe: data for stripe, data in pairs if stripe.matches(data)}
            if good.keys() >= set(step.stripes(role)):
                return good
        log.warning("a decoded stripe does not match its digest; requesting it uncoded")
        return good

    def _keep(self, keeps: Keeps, decoded: dict[Stripe, Data]) -> None:
        self._store.drop(stripe.digest for stripe in keeps)  # What is not stored counts as lost.
        self._store.put((s, k, k.cut(s, decoded[s])) for s, k in keeps.items() if s in decoded)

    def _fill(self, fill: Fill, payload: Data, keeps: Keeps) -> None:
        rest = memoryview(payload)
        shares: list[tuple[Stripe, Share, Data]] = []
        for item in fill.items:
            stripe, size = item.stripe, item.sent.size(item.stripe.size)
            data, rest = rest[:size], rest[size:]
            sound = stripe.matches(data) if item.sent == WHOLE else checksum(data) == item.checksum
            if sound and (keep := keeps.get(stripe)) is not None and covers(item.sent, keep):
                shares.append((stripe, keep, data if item.sent == keep else keep.cut(stripe, data)))
        # Whatever is not stored after this counts as lost, and is sent again.
        self._store.drop(stripe.digest for stripe in keeps)
        self._store.put(shares)

    def _evict(self, order: Tidy, received_at: float) -> None:
        self._store.drop(order.drop, report=False)
        failure = None
        for stripe, share in order.trim:
            try:
                self._store.put([(stripe, share, self._store.read(stripe, share))])
            except MissingPiecesError:
                self._store.drop([stripe.digest])
            except OSError as error:
                failure = error
        catalog_stale, self.catalog_stale = self.catalog_stale, True
        thinned = self._store.catalog.update(order.forget, order.learn)
        self._store.metadata.put(order.metadata, received_at)
        self.catalog_stale = catalog_stale
        self._store.folders.prune(thinned)
        if failure:
            raise failure


def _plain(announce: Announce, step: Step | Fill, payload: Data) -> Data:
    """Decompress a payload if necessary, to no more than the size that its step announces."""
    if not announce.coding:
        return payload
    size = (
        sum(i.sent.size(i.stripe.size) for i in step.items)
        if isinstance(step, Fill)
        else step.size()
    )
    return decompress(payload, announce.coding, size)
