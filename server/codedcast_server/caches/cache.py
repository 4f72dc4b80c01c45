"""One client's cache, as the server knows it. It does no I/O: it takes and returns messages.

    JOINING --Ready--> STALE --review--> FILLING --all is stored--> FULL
                         ^------------------'-------------------------'
                          the plan or the library changes, or data is lost

Only `ClientCache` writes this state. When it tells a client to drop or trim a share, that counts as
done at once, so no later step relies on the share. A share that is sent counts only once the client
reports that it is stored.
"""

from collections.abc import Mapping
from enum import Enum
from itertools import islice
from typing import Final

from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE, Share, covers
from codedcast_coding.holdings.desired import Changes, DesiredState, share_sizes
from codedcast_coding.holdings.digests import DigestTable, Inventory, Numbers, as_bitmap, as_numbers
from codedcast_coding.holdings.ranked import Ranked, TargetSet
from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES
from codedcast_host.tasks import Signal
from codedcast_protocol.control import comparing
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.messages import KEY_LENGTH, Differing, Digests, Holdings, Sums, Tidy
from codedcast_protocol.control.objects import Usage
from codedcast_protocol.limits import MAX_HELD_STRIPES, MAX_SHARE_KINDS

from ..plan.targets import Targets, padded
from .changeover import Holding, Retained
from .required import PINS

# This holds the stripes for each kind of share, and the manifests' keys under None.
Contents = dict[comparing.Kind, BitMap]

_FEW = 8  # Up to this many digests are quicker to look up one by one.
_MESSAGE_ITEMS = 2000  # This limit keeps one message from blocking the connection for long.
# Ranking all the missing stripes is expensive, so this many are chosen at a time.
_FRONT_STRIPES = 2048
_STORE_RETRY_SECONDS = 60.0
_NOTHING = Retained()


class Phase(Enum):
    JOINING = "its client is telling what it holds"
    STALE = "it must be compared with what it should hold"
    FILLING = "it lacks shares, or they are on their way"
    FULL = "it holds what it should"


def contents(shares: Mapping[Share, BitMap], catalog: BitMap) -> Contents:
    return dict([(None, catalog), *shares.items()])


class ClientCache:
    """Tracks what one connected client holds, lacks and is being sent. Others only read it."""

    def __init__(self, table: DigestTable, guess: Contents) -> None:
        """`guess` is what the client probably holds, so that it need list only the differences."""
        self._table, self._guess, self._joining = table, dict(guess), True
        self._held: Final = Inventory()
        self.shares: Final[Mapping[Share, BitMap]] = self._held.shares
        self.catalog: Final = BitMap()
        self.missing: Final = Inventory()
        self._stale = True
        self.retained, self._switching = _NOTHING, False  # See `changeover.py`.
        self.any_hour = False  # Its placement was asked for by hand, so it ignores the fill hours.
        self.revision = 0  # This rises whenever what the cache holds may have changed.
        self._front = BitMap()  # These are the most popular of the missing stripes.
        self.in_flight: Final = BitMap()  # These stripes are on their way, or are being trimmed.
        self._admitted = BitMap()  # These in-flight stripes come from traffic, not from placement.
        self._used = self._planned = self._audits = 0
        self._trouble: str | None = None
        self._retry_at, self._last_trouble = 0.0, ""
        self.usage = Usage()  # The client manages its objects itself, and reports their usage.
        self.changed = Signal()

    @property
    def phase(self) -> Phase:
        if self._stale:
            return Phase.JOINING if self._joining else Phase.STALE
        filling = self.missing or PINS in self.retained.sets or self.in_flight - self._admitted
        return Phase.FILLING if filling else Phase.FULL

    @property
    def trouble(self) -> str | None:
        """The reason why the client's store cannot be written, if there is one."""
        return self._trouble

    @property
    def whole(self) -> BitMap:
        return self.shares.get(WHOLE, BitMap())

    @property
    def auditing(self) -> bool:
        return self._audits > 0

    def contents(self) -> Contents:
        return contents(self._held.shares, self.catalog)

    def numbers(self) -> BitMap:
        """Return all the numbers in the digest table that this cache refers to."""
        return self.in_flight.union(*self.contents().values(), *self._guess.values())

    def progress(self) -> tuple[int, int]:
        """Return the bytes that the cache holds, and the bytes that it should hold.

        A plan counts equal content twice and a cache only once, so a full cache may hold less than
        was planned.
        """
        full = self.phase == Phase.FULL
        return self._used, min(self._planned, self._used) if full else self._planned

    def share_of(self, digest: bytes) -> Share | None:
        number = self._table.find(digest)
        return None if number is None else self._held.share_of(number)

    def writable(self, now: float) -> bool:
        return now >= self._retry_at

    def obstacle(self, now: float) -> str:
        """Return why nothing is sent to the store just now, or an empty string."""
        return "" if self.writable(now) else self._last_trouble

    def admits(self, now: float, *, placing: bool = True) -> bool:
        """Return whether passing traffic may change the cache now.

        Placement comes first, unless it has to wait (`placing` is false).
        """
        is_filling = self.missing and (placing or self.in_flight - self._admitted)
        return not (self._stale or is_filling) and self.writable(now)

    def on_sums(self, sums: Sums) -> Differing:
        numbers = {kind: as_numbers(each) for kind, each in self._guess.items()}
        heads = {kind: self._table.heads(each) for kind, each in numbers.items()}
        same, answer = comparing.judge(heads, sums)
        for kind, guessed in self._guess.items():
            if not sums.bits:
                right, open_ = (guessed.copy(), BitMap()) if same else (BitMap(), guessed)
            else:
                masks = (comparing.within(heads[kind], sums.bits, r) for r in (same, answer.ranges))
                right, open_ = (as_bitmap(numbers[kind][mask]) for mask in masks)
            self._guess[kind] = open_
            if kind is None:
                self.catalog.update(right)
            else:
                self._held.put(kind, right)
        return answer

    def on_ready(self, keys: Digests) -> None:
        self.catalog.update(self._number(tuple(map(padded, keys))))
        self._guess, self._joining = {}, False

    def on_holdings(self, news: Holdings) -> None:
        if lost := self._number(news.lost):
            self._held.remove(lost)
            self.in_flight.difference_update(lost)
            self._stale = True
        for share, digests in news.stored:
            self._held.put(share, stored := self._number(digests))
            self._stale |= not stored <= self.in_flight
            self.in_flight.difference_update(stored)
            if len(self._held.shares) > MAX_SHARE_KINDS:
                raise ProtocolError(f"a cache has over {MAX_SHARE_KINDS:,} kinds of share")
        if len(self._held) > MAX_HELD_STRIPES:
            raise ProtocolError(f"a cache is over the limit of {MAX_HELD_STRIPES:,} stripes")
        self._used, self.revision = news.used, self.revision + 1
        self._admitted &= self.in_flight
        if self.phase == Phase.FULL:
            self._trouble, self.any_hour = None, False
        if self._stale:
            self.changed.notify()

    def on_trouble(self, reason: str, now: float) -> None:
        self._trouble = self._last_trouble = reason
        self._retry_at = now + _STORE_RETRY_SECONDS

    def retry_store(self, *, audit: bool) -> None:
        """Let the store be written again.

        `audit` means that the client is being asked to read and check all that it holds.
        """
        self._trouble, self._retry_at, self._audits = None, 0, self._audits + audit

    def on_audited(self) -> None:
        self._audits = max(self._audits - 1, 0)

    def on_reset(self) -> None:
        """Forget the stripes in flight, since they may never arrive after a reset."""
        self._stale |= bool(self.in_flight)
        self.in_flight.clear()
        self.changed.notify()

    def invalidate(self, unsent: BitMap | None = None) -> None:
        """Mark the cache for review, since what it should hold may have changed.

        The `unsent` stripes are no longer in flight.
        """
        self._stale = True
        self.missing.shares.clear()
        self.in_flight.difference_update(unsent or BitMap())
        self.changed.notify()

    @property
    def reviewable(self) -> bool:
        """Whether a review is due and can run.

        Data in flight may belong to an older plan, so it must arrive first.
        """
        return self.phase == Phase.STALE and not self.in_flight

    def leave_as_is(self) -> None:
        """Skip the review, when there is no target to compare the cache with."""
        self._stale, self.any_hour, self.retained = False, False, _NOTHING
        self.missing.shares.clear()

    def is_current(self, targets: Targets, *, has_sets: bool) -> bool:
        """Return whether the catalog matches the library, so that the client may get a lease."""
        return not self._keeps_old(has_sets) and self.catalog <= targets.ranked.keys

    def holding(self, ranked: Ranked, *, measured: bool) -> Holding:
        listed = ((s, each & ranked.stripes) for s, each in self.shares.items() if measured)
        size = sum(int(share_sizes(s, ranked.measure(as_numbers(n))[1]).sum()) for s, n in listed)
        return Holding(self.whole, self.catalog, max(self._used - size, 0))

    def review(
        self, wanted: TargetSet, targets: Targets, skipped: BitMap, retained: Retained = _NOTHING
    ) -> Tidy | None:
        """Return the next changes that need no new data, or None once there are no more.

        At that point, all that the cache still lacks is recorded as missing, except for `skipped`.
        """
        self.missing.shares.clear()
        self._switching |= not self.retained.sets <= retained.sets
        self.retained = retained
        if retained.sets:
            whole = wanted.shares.get(WHOLE, BitMap()) | retained.stripes
            catalog = (wanted.catalog - retained.withheld) | retained.keys
            wanted = TargetSet(wanted.shares | {WHOLE: whole}, catalog, wanted.size + retained.size)
        forget = _first(self.catalog - wanted.catalog)
        changes = Changes(forget=forget) if self._switching else self._surplus(wanted, forget)
        # The store must have made room before it learns manifests, but a changeover is one step.
        if self._switching or not changes:
            changes.learn = self._unlearned(wanted, targets)
        if self._switching and not changes:
            self._switching = False
            changes = self._surplus(wanted, forget)
        if tidy := self._apply(changes, targets):
            return tidy
        present = self._held.numbers() | skipped
        for share, each in wanted.shares.items():
            self.missing.put(share, each - present)
        self._stale, self._planned = False, wanted.size
        if not self.missing:
            self._trouble, self.any_hour = None, False
        return None

    def lacks_any(self, stripes: BitMap) -> bool:
        """Return whether placement has yet to send the cache any of these stripes whole."""
        return WHOLE in self.missing.shares and self.missing.shares[WHOLE].intersect(stripes)

    def most_wanted(self, targets: Targets, count: int, pinned: BitMap | None = None) -> list[int]:
        """Return the missing stripes to send next: pinned ones first, in the plan's order."""

        def first(numbers: BitMap, count: int) -> Numbers:
            places = targets.ranked.places(listed := as_numbers(numbers))
            chosen = places.argpartition(min(count, len(places) - 1))[:count]
            return listed[chosen[places[chosen].argsort()]]

        missing = self.missing.numbers()
        missing = (pinned and missing & pinned) or missing
        self._front = self._front & missing or as_bitmap(first(missing, _FRONT_STRIPES))
        return list(first(self._front, count).tolist())

    def begin_fill(self, numbers: BitMap) -> None:
        self.missing.remove(numbers)
        self.in_flight.update(numbers)

    def admit(self, kept: BitMap, desired: DesiredState, targets: Targets) -> Tidy | None:
        """Record that the cache keeps these stripes of a step, and make room as `desired` has."""
        changes = desired.take_changes()
        changes.trim = {n: share for n, share in changes.trim.items() if n not in kept}
        changes.learn = {k: r for k, r in changes.learn.items() if k not in self.retained.withheld}
        if self.missing:  # A stripe that is not placed yet needs no trimming, only a smaller share.
            self.missing.remove(kept | changes.drop)
            for number in [n for n in changes.trim if self.missing.share_of(n)]:
                self.missing.put(changes.trim.pop(number), BitMap([number]))
        tidy = self._apply(changes, targets)
        self.in_flight.update(kept)
        self._admitted.update(kept, changes.trim)
        self._planned = desired.size + desired.retained
        return tidy

    def forget_outdated(self, targets: Targets, *, has_sets: bool) -> Tidy | None:
        """Forget the next batch of manifests whose versions the library no longer has."""
        if self._keeps_old(has_sets):
            return None
        return self._apply(Changes(forget=_first(self.catalog - targets.ranked.keys)), targets)

    def _keeps_old(self, has_sets: bool) -> bool:
        """Return whether outdated manifests must stay, because of a changeover.

        A stale cache with pinned or pushed files may be about to begin one.
        """
        return bool(self.retained.sets) or (self._stale and has_sets)

    def _surplus(self, wanted: TargetSet, forget: BitMap) -> Changes:
        changes = Changes(forget=forget)
        for held, numbers in self._held.shares.items():
            wrong = _first(numbers - wanted.shares.get(held, BitMap()))
            for share, some in wanted.shares.items() if wrong else ():
                if covers(held, share):
                    changes.trim.update(dict.fromkeys(wrong & some, share))
                    wrong -= some
            changes.drop |= wrong
        return changes

    def _unlearned(self, wanted: TargetSet, targets: Targets) -> dict[int, int]:
        keys, learn, size = _first(wanted.catalog - self.catalog), {}, 0
        ranks = targets.ranked.places(as_numbers(keys)).tolist() if keys else []
        for key, rank in zip(keys, ranks, strict=True):
            learn[key] = rank
            size += targets.ranked.file(rank).manifest_bytes
            if size >= CHUNK_BYTES:
                break
        return learn

    def _apply(self, changes: Changes, targets: Targets) -> Tidy | None:
        if not changes:
            return None
        self.revision += 1
        self._held.remove(changes.drop)
        for number, share in changes.trim.items():
            self._held.put(share, BitMap([number]))
        self.in_flight.difference_update(changes.drop)
        self.in_flight.update(changes.trim)
        self.catalog.difference_update(changes.forget)
        self.catalog.update(changes.learn)
        return Tidy(
            tuple(map(self._table.digest, changes.drop)),
            tuple((targets.location(n).stripe, share) for n, share in changes.trim.items()),
            tuple(self._table.digest(number)[:KEY_LENGTH] for number in changes.forget),
            tuple(map(targets.manifest, changes.learn.values())),
        )

    def _number(self, digests: Digests) -> BitMap:
        if any(len(digest) != DIGEST_BYTES for digest in digests):
            raise ProtocolError(f"a digest has {DIGEST_BYTES} bytes")
        if len(digests) <= _FEW:
            found = [number for d in digests if (number := self._table.find(d)) is not None]
            if len(found) == len(digests):
                return BitMap(found)
        return as_bitmap(self._table.add(b"".join(digests)))


def _first(numbers: BitMap) -> BitMap:
    return BitMap(islice(numbers, _MESSAGE_ITEMS))
