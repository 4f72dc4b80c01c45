"""What the server knows of one client's cache. Only this package changes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pyroaring import BitMap

from codedcast_coding.codes.shares import Share
from codedcast_coding.holdings.digests import DigestTable
from codedcast_coding.holdings.inventory import Inventory, as_bitmap, as_numbers
from codedcast_coding.stripes import DIGEST_BYTES
from codedcast_host.tasks import Signal
from codedcast_protocol.control import comparing
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.messages import Differing, Digests, Holdings, Sums
from codedcast_protocol.limits import MAX_HELD_STRIPES, MAX_SHARE_KINDS

Contents = dict[comparing.Kind, BitMap]
_FEW = 8  # Digests that are found sooner one by one.


def contents(shares: Mapping[Share, BitMap], catalog: BitMap) -> Contents:
    return dict([(None, catalog), *shares.items()])


@dataclass(eq=False)
class Cache:
    table: DigestTable
    held: Inventory = field(default_factory=Inventory)
    catalog: BitMap = field(default_factory=BitMap)
    guess: Contents = field(default_factory=dict)  # What it may hold, until it is ready.
    cached_bytes: int = 0
    planned_bytes: int = 0
    stale: bool = True  # `missing` must be worked out again.
    missing: Inventory = field(default_factory=Inventory)
    front: BitMap = field(default_factory=BitMap)  # The most popular of those.
    filling: BitMap = field(default_factory=BitMap)  # On their way, or being cut down.
    passing: BitMap = field(default_factory=BitMap)  # Those of them that traffic is changing.
    audits: int = 0
    store_trouble: str | None = None
    store_retry_at: float = 0.0
    changed: Signal = field(default_factory=Signal)

    @property
    def full(self) -> bool:
        return not (self.stale or self.missing or self.filling - self.passing)

    @property
    def goal_bytes(self) -> int:
        """The plan counts equal content each time, and a cache holds it once."""
        return min(self.planned_bytes, self.cached_bytes) if self.full else self.planned_bytes

    @property
    def contents(self) -> Contents:
        return contents(self.held.shares, self.catalog)

    def outdate(self) -> None:
        self.stale = True
        self.changed.notify()

    def number(self, digests: Digests) -> BitMap:
        if any(len(digest) != DIGEST_BYTES for digest in digests):
            raise ProtocolError(f"a digest has {DIGEST_BYTES} bytes")
        if len(digests) <= _FEW:
            found = [number for d in digests if (number := self.table.find(d)) is not None]
            if len(found) == len(digests):
                return BitMap(found)
        return as_bitmap(self.table.add(b"".join(digests)))

    def on_sums(self, sums: Sums) -> Differing:
        numbers = {kind: as_numbers(each) for kind, each in self.guess.items()}
        heads = {kind: self.table.heads(each) for kind, each in numbers.items()}
        same, answer = comparing.judge(heads, sums)
        for kind, guessed in self.guess.items():
            if not sums.bits:
                right, open_ = (guessed.copy(), BitMap()) if same else (BitMap(), guessed)
            else:
                masks = (comparing.within(heads[kind], sums.bits, r) for r in (same, answer.ranges))
                right, open_ = (as_bitmap(numbers[kind][mask]) for mask in masks)
            self.guess[kind] = open_
            if kind is None:
                self.catalog |= right
            else:
                self.held.put(kind, right)
        return answer

    def on_holdings(self, news: Holdings) -> None:
        if lost := self.number(news.lost):
            self.held.remove(lost)
            self.filling -= lost
            self.stale = True
        for share, digests in news.stored:
            self.held.put(share, stored := self.number(digests))
            self.stale |= not stored <= self.filling
            self.filling -= stored
            if len(self.held.shares) > MAX_SHARE_KINDS:
                raise ProtocolError(f"a cache has over {MAX_SHARE_KINDS:,} kinds of share")
        if len(self.held) > MAX_HELD_STRIPES:
            raise ProtocolError(f"a cache is over the limit of {MAX_HELD_STRIPES:,} stripes")
        self.cached_bytes = news.used
        self.passing &= self.filling
        if self.full:
            self.store_trouble = None
        if self.stale:
            self.changed.notify()
