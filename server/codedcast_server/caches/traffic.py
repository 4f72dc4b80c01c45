"""Gateway traffic, as the cache policy meets it: requests to count, and steps to keep from."""

from collections import OrderedDict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import trio
from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE, Share
from codedcast_coding.holdings.desired import DesiredState
from codedcast_coding.holdings.ranked import File
from codedcast_coding.scheduler import QueuedWant
from codedcast_coding.steps import PlainStep, Step
from codedcast_coding.stripes import CHUNK_BYTES, Stripe
from codedcast_protocol.control import messages
from codedcast_protocol.limits import KEEPING_LEVEL

from ..library import Entry, Location
from ..link.multicast import Link
from ..link.route import MULTICAST
from ..link.session import Session
from .coordinator import Placement
from .desired import Shelves
from .tidying import as_tidy

Keeps = dict[Session, tuple[tuple[int, Share], ...]]

_READING_SECONDS = 120.0  # Wants for a file that come within this of each other are one reading.
_MOST_READINGS = 100_000
_SEGMENT_BYTES = 16 * CHUNK_BYTES  # A viewer of smaller files is taken to watch their folder.
_OVERHEARING_LOSS = 0.05  # A client that loses more would cost the link too much repair.
_OPENING_STRIPES = 300_000  # Shelves are made for this many at a time, so that no step waits long.


class Keeping:
    def __init__(self, placement: Placement, link: Link, sessions: Mapping[str, Session]) -> None:
        self._placement, self._link, self._sessions = placement, link, sessions
        # When each was last heard of, and whether it was counted ahead of its request.
        self._readings: OrderedDict[tuple[str, int], tuple[float, bool]] = OrderedDict()

    def on_request(self, session: Session, entry: Entry) -> int:
        """Returns how much of the file is whole in a cache that traffic has changed."""
        shelves = self._placement.shelves
        if not (shelves and (file := shelves.targets.file(entry))):
            return 0
        # With no plan to rank by, an ordinary cache is taken to have all that it was sent.
        own = shelves.policy.utility.forecast.sites.get(session.name)
        ordinary = not shelves.targets.saved.placed and own and file.name in own.counts.rows
        if not self._reading(session, file)[1]:
            shelves.policy.on_request(session.name, file)
        self._note(session, file, ahead=False)
        if ordinary or shelves.of(session.name) is None:
            return 0
        held = self._placement.caches[session].held.shares.get(WHOLE, BitMap())
        return min(file.stripes.intersection_cardinality(held) * file.stride, entry.size)

    def on_want(self, session: Session, entry: Entry, want: messages.Want) -> bool:
        """Returns whether it should go plain, for the others to overhear."""
        shelves = self._placement.shelves
        if not (shelves and (file := shelves.targets.file(entry))):
            return False
        # Reading ahead comes before its request, and a range from the middle has none.
        known, ahead = self._reading(session, file)
        if not known:
            shelves.policy.on_request(session.name, file)
        self._note(session, file, ahead=ahead or not known)
        if want.due:
            stream = entry.path if entry.size > _SEGMENT_BYTES else entry.path.rpartition("/")[0]
            shelves.policy.on_watching(session.name, file, stream, trio.current_time())
        follows = shelves.targets.plan.scheme == "auto" and session.route.transport == MULTICAST
        return follows and shelves.policy.goes_plain(session.name, file)

    def on_step(
        self,
        step: Step,
        roles: Mapping[str, int],
        wants: Sequence[tuple[QueuedWant[Any], Location]],
        waiting: Collection[str],
        *,
        group: bool,
    ) -> Keeps:
        """Decide who keeps what of a step for gateways' `wants`, and have them make room."""
        shelves, now = self._placement.shelves, trio.current_time()
        if shelves is None:
            return {}
        shelves.policy.on_delivery([want for want, _ in wants], waiting, now)
        if shelves.targets.plan.scheme != "auto" or shelves.targets.orphaned:
            return {}
        heard = group and isinstance(step, PlainStep) and not any(p.skip for p in step.parts)
        others = self._bystanders() if heard else []
        able = self._able(shelves, [*(self._sessions[want.client] for want, _ in wants), *others])
        numbers: dict[Stripe, int] = {}
        passing = []
        for want, source in wants:
            file, number = (
                shelves.targets.file(source.entry),
                self._placement.table.find(want.stripe.digest),
            )
            if file and number is not None and number in file.stripes:
                numbers[want.stripe] = number
                passing.append((want.client, file, number))
        keeps: Keeps = {}
        for name, kept in shelves.policy.admit(passing, able, now, overheard=heard).items():
            session, desired = self._sessions[name], shelves.policy.caches[name].desired
            stripes = enumerate(step.stripes(roles.get(name, 0)))
            if each := self._make_room(session, desired, kept):
                places = {numbers.get(stripe): place for place, stripe in stripes}
                keeps[session] = tuple((places[number], share) for number, share in each.items())
        return keeps

    def _make_room(
        self, session: Session, desired: DesiredState, kept: dict[int, Share]
    ) -> dict[int, Share]:
        """Returns what is still kept: one stripe of a step may have displaced another."""
        cache, changes, targets = (
            self._placement.caches[session],
            desired.take_changes(),
            self._placement.targets,
        )
        assert targets is not None
        shares = {number: share for number in kept if (share := desired.inventory.share_of(number))}
        changes.trim = {n: share for n, share in changes.trim.items() if n not in shares}
        if tidy := as_tidy(changes, cache, targets):
            session.send(tidy)
        cache.filling.update(shares)
        cache.passing.update(shares, changes.trim)
        cache.planned_bytes = desired.size
        return shares

    def _bystanders(self) -> list[Session]:
        quiet = self._link.quiet()
        return [
            each
            for each in self._sessions.values()
            if each.route.transport == MULTICAST
            and not (each.route.stalled or each.name in quiet)
            and (each.route.peer and each.route.peer.loss < _OVERHEARING_LOSS)
        ]

    def _able(self, shelves: Shelves, sessions: list[Session]) -> dict[str, None]:
        """Those whose caches can be changed now. Placement goes first."""
        able: dict[str, None] = {}
        now, new, budget = trio.current_time(), [], _OPENING_STRIPES
        for each in dict.fromkeys(sessions):
            cache = self._placement.caches[each]
            busy = cache.stale or cache.missing or now < cache.store_retry_at
            if busy or each.level < KEEPING_LEVEL or not each.client.cache_size:
                continue
            if shelves.of(each.name) is None:
                if cache.filling or budget < 0:
                    continue
                budget -= len(cache.held)
                new.append((each.client, cache))
                if not cache.held.numbers() <= shelves.targets.ranked.stripes:
                    cache.outdate()  # It must first drop what the library no longer has.
                    continue
            able[each.name] = None
        shelves.open(new)
        return able

    def _reading(self, session: Session, file: File) -> tuple[bool, bool]:
        at, ahead = self._readings.get((session.name, file.name), (None, False))
        known = at is not None and trio.current_time() < at + _READING_SECONDS
        return known, known and ahead

    def _note(self, session: Session, file: File, *, ahead: bool) -> None:
        self._readings[key := (session.name, file.name)] = trio.current_time(), ahead
        self._readings.move_to_end(key)
        if len(self._readings) > _MOST_READINGS:
            self._readings.popitem(last=False)
