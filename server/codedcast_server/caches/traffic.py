"""The cache policy's view of traffic: requests to count, and steps whose stripes may be kept."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import trio
from cachetools import LRUCache
from pyroaring import BitMap

from codedcast_coding.codes.shares import Share
from codedcast_coding.holdings.ranked import File
from codedcast_coding.policy.admission import Kept
from codedcast_coding.scheduler import QueuedWant
from codedcast_coding.steps import PlainStep, Step
from codedcast_coding.stripes import CHUNK_BYTES, Stripe
from codedcast_protocol.control.messages import Keep, Want
from codedcast_protocol.control.objects import Usage
from codedcast_protocol.limits import KEEPING_LEVEL, MAX_CLIENTS

from ..library import Entry, Location
from ..link.channels import Channel
from ..link.session import MULTICAST, Session
from .desired import DesiredStates
from .group import Caches

Keeps = dict[Session, tuple[tuple[int, Share], ...]]

_READING_SECONDS = 120.0  # Wants for a file within this time of each other count as one reading.
_MOST_READINGS = 100_000
_SEGMENT_BYTES = 16 * CHUNK_BYTES  # A viewer of smaller files is assumed to watch their folder.
_OVERHEARING_LOSS = 0.05  # A client that loses more would cost the link too much repair.
# Desired states are made for this many stripes at a time, so that no step waits long.
_OPENING_STRIPES = 300_000


class Present(NamedTuple):
    """The bytes of a requested file that a site's cache has whole."""

    kept: int = 0  # Traffic has put these there.
    unasked: int = 0  # These came without any request or job for the file at that site.


@dataclass(slots=True)
class Reading:
    """One site's request for a file, and the wants that go with it."""

    heard_at: float
    is_repeat: bool  # The site has read the file before.
    is_ahead: bool = True  # Only wants have come so far, and no request.
    charged: BitMap = field(default_factory=BitMap)  # An ordinary cache has paid for these stripes.


class Traffic:
    """Tells the cache policy about requests and steps, and tells the caches what it admits."""

    def __init__(self, caches: Caches) -> None:
        self._caches = caches
        self._readings: LRUCache[tuple[str, int], Reading] = LRUCache(_MOST_READINGS)
        self._unasked: LRUCache[str, BitMap] = LRUCache(MAX_CLIENTS)

    def on_request(self, session: Session, entry: Entry) -> Present:
        """Count a request, and return what traffic has brought of the file to the site's cache."""
        states = self._caches.desired
        if not (states and (file := states.targets.file(entry))):
            return Present()
        earlier = self._reading(session, file)
        reading = earlier if earlier and earlier.is_ahead else self._begin(states, session, file)
        reading.heard_at, reading.is_ahead = trio.current_time(), False
        # With no plan to rank by, an ordinary cache is assumed to have all that it was sent.
        was_sent = (reading.is_repeat or reading is earlier) and not states.targets.saved.placed
        if was_sent or (desired := states.of(session.name)) is None:
            return Present()
        cache = self._caches.connected[session]
        held, unasked = file.stripes & cache.whole, BitMap()
        if not reading.is_repeat:
            present = held | (file.stripes & cache.in_flight)
            unasked = (present & self.unasked(session)) - desired.required - reading.charged
            reading.charged |= unasked
        self.unasked(session).difference_update(file.stripes)
        return Present(*(min(len(each) * file.stride, entry.size) for each in (held, unasked)))

    def unasked(self, session: Session) -> BitMap:
        """Return the stripes that a site has overheard or prefetched, and has not asked for yet.

        The caller may change the set. A restart loses it, which only understates the saving.
        """
        if session.name not in self._unasked:
            self._unasked[session.name] = BitMap()
        return self._unasked[session.name]

    def reading(self, session: Session, entry: Entry) -> Reading | None:
        file = self._caches.targets.file(entry) if self._caches.targets else None
        return self._reading(session, file) if file else None

    def on_want(self, session: Session, entry: Entry, want: Want) -> bool:
        """Count a want, and return whether to send it plain so that other sites can overhear it."""
        states = self._caches.desired
        if not (states and (file := states.targets.file(entry))):
            return False
        # A want from read-ahead comes before its request, and a range from the middle of a file has
        # no request.
        reading = self._reading(session, file) or self._begin(states, session, file)
        reading.heard_at = trio.current_time()
        if want.due:
            stream = entry.path if entry.size > _SEGMENT_BYTES else entry.path.rpartition("/")[0]
            states.policy.on_watching(session.name, file, stream, trio.current_time())
        follows = states.targets.plan.scheme == "auto" and session.route.transport == MULTICAST
        return follows and states.policy.goes_plain(session.name, file)

    def on_step(
        self,
        channel: Channel,
        step: Step,
        roles: Mapping[str, int],
        wants: Sequence[tuple[QueuedWant[Any], Location]],
        waiting: Collection[str],
        payload: float,
    ) -> Keeps:
        """Decide who keeps what of a step for gateways' `wants`, and have them make room.

        `payload` is what those wants have cost.
        """
        if (states := self._caches.desired) is None:
            return {}
        now = trio.current_time()
        states.policy.on_delivery([want for want, _ in wants], waiting, payload, now)
        heard = (
            channel.shared and isinstance(step, PlainStep) and not any(p.skip for p in step.parts)
        )
        passing = [(want.client, location) for want, location in wants]
        return _by_place(self._admit(channel, passing, overheard=heard), step, roles)

    def on_push(
        self,
        channel: Channel,
        step: Step,
        roles: Mapping[str, int],
        stripes: Sequence[tuple[str, Location]],
    ) -> Keeps:
        """Have each site keep the stripes of a step that it still requires, and make room."""
        if (states := self._caches.desired) is None:
            return {}
        (numbered, by_number), now = self._numbered(states, stripes), trio.current_time()
        caches = {site: self._caches.connected[channel.link.sessions[site]] for site, _ in stripes}
        able = {s: states.of(s) for s, cache in caches.items() if cache.admits(now, placing=False)}
        passing = [
            (site, file, number)
            for site, file, number in numbered
            if (desired := able.get(site)) and number in desired.required
            if not (number in caches[site].whole or number in caches[site].in_flight)
        ]
        admitted = states.policy.admit_required(passing, now)
        for site, _, number in passing:
            if number not in admitted.setdefault(site, {}):
                caches[site].on_trouble("its cache has no room left", now)
        return self.keeps(channel, admitted, by_number, step, roles)

    def able(self, sessions: list[Session]) -> Collection[str]:
        """Return the names of the sites whose caches can be changed now."""
        return self._able(self._caches.desired, sessions) if self._caches.desired else ()

    def lacked(self, session: Session, location: Location, number: int) -> File | None:
        """Return the file of a stripe, if that is still in the library and the site lacks it."""
        targets, cache = self._caches.targets, self._caches.connected[session]
        file = targets.file(location.entry) if targets else None
        is_there = number in cache.whole or number in cache.in_flight
        return file if file and number in file.stripes and not is_there else None

    def keeps(
        self,
        channel: Channel,
        admitted: Kept,
        by_number: dict[int, Stripe],
        step: Step,
        roles: Mapping[str, int],
    ) -> Keeps:
        """Have the caches make room for what was admitted of a step."""
        assert self._caches.desired is not None
        return _by_place(
            self._apply(channel, self._caches.desired, admitted, by_number), step, roles
        )

    def on_offer(self, channel: Channel, session: Session, offered: Sequence[Location]) -> None:
        """Run admission for this site only."""
        passing = [(session.name, location) for location in offered]
        if kept := self._admit(channel, passing, overheard=False).get(session):
            session.send(Keep(tuple(kept.items())))

    def on_usage(self, channel: Channel, session: Session, usage: Usage) -> None:
        """Make as much room for a client's objects as they are worth."""
        states, self._caches.connected[session].usage = self._caches.desired, usage
        if states is None or states.targets.plan.scheme != "auto" or states.targets.orphaned:
            return
        if not (usage.wanted or ((desired := states.of(session.name)) and desired.reserved)):
            return
        others = bystanders(channel) if states.policy.utility.array else []
        if session.name in (able := self._able(states, [session, *others])):
            states.policy.reserve(session.name, usage.wanted, usage.reuse, usage.stay, able)
            for name in able:
                each, desired = channel.link.sessions[name], states.policy.caches[name].desired
                if tidy := self._caches.connected[each].admit(BitMap(), desired, states.targets):
                    self._caches.tell(each, tidy)

    def _admit(
        self, channel: Channel, stripes: Sequence[tuple[str, Location]], *, overheard: bool
    ) -> dict[Session, dict[Stripe, Share]]:
        """Decide who keeps what of these stripes, and have them make room at once.

        Each stripe is paired with the site that asked for it.
        """
        states, now, sessions = self._caches.desired, trio.current_time(), channel.link.sessions
        if states is None or states.targets.plan.scheme != "auto" or states.targets.orphaned:
            return {}
        # Bystanders matter for a coded step too: a share that one site evicts is evicted at all
        # sites.
        others = bystanders(channel) if overheard or states.policy.utility.array else []
        able = self._able(states, [*(sessions[reader] for reader, _ in stripes), *others])
        passing, by_number = self._numbered(states, stripes)
        admitted = states.policy.admit(passing, able, now, overheard=overheard)
        # A cache whose refill waits for the fill hours keeps the missing stripes that pass.
        for reader, _, number in passing:
            missing = self._caches.connected[sessions[reader]].missing
            if reader in able and (share := missing.share_of(number)):
                admitted.setdefault(reader, {}).setdefault(number, share)
        return self._apply(channel, states, admitted, by_number)

    def _apply(
        self, channel: Channel, states: DesiredStates, admitted: Kept, by_number: dict[int, Stripe]
    ) -> dict[Session, dict[Stripe, Share]]:
        keeps, sessions = {}, channel.link.sessions
        for name, offered in admitted.items():
            session, desired = sessions[name], states.policy.caches[name].desired
            # One stripe of a step may have displaced another.
            kept = {n: share for n in offered if (share := desired.inventory.share_of(n))}
            if tidy := self._caches.connected[session].admit(BitMap(kept), desired, states.targets):
                self._caches.tell(session, tidy)
            if kept:
                keeps[session] = {by_number[number]: share for number, share in kept.items()}
        return keeps

    def _numbered(
        self, states: DesiredStates, stripes: Sequence[tuple[str, Location]]
    ) -> tuple[list[tuple[str, File, int]], dict[int, Stripe]]:
        """Number the stripes, and leave out those of versions that the targets do not have."""
        passing, by_number = [], {}
        for reader, location in stripes:
            file = states.targets.file(location.entry)
            number = self._caches.table.find(location.stripe.digest)
            if file and number is not None and number in file.stripes:
                by_number[number] = location.stripe
                passing.append((reader, file, number))
        return passing, by_number

    def _able(self, states: DesiredStates, sessions: list[Session]) -> dict[str, None]:
        """Return the sites whose caches can be changed now, and give each a desired state."""
        able: dict[str, None] = {}
        now, budget = trio.current_time(), _OPENING_STRIPES
        for each in dict.fromkeys(sessions):
            cache = self._caches.connected[each]
            admits = cache.admits(now, placing=self._caches.may_fill(cache))
            if not (admits and each.level >= KEEPING_LEVEL and each.client.cache_size):
                continue
            if not self._caches.is_enrolled(each):
                continue
            if states.of(each.name) is None:
                if cache.in_flight or budget < 0:
                    continue
                budget -= len(held := BitMap().union(*cache.shares.values()))
                states.open(each.client, cache, self._caches.sets(each).required)
                if not held <= states.targets.ranked.stripes:
                    cache.invalidate()  # It must first drop what the library no longer has.
                    continue
            able[each.name] = None
        return able

    def _reading(self, session: Session, file: File) -> Reading | None:
        it = self._readings.get((session.name, file.name))
        return it if it and trio.current_time() < it.heard_at + _READING_SECONDS else None

    def _begin(self, states: DesiredStates, session: Session, file: File) -> Reading:
        own = states.policy.utility.forecast.sites.get(session.name)
        is_repeat = own is not None and file.name in own.counts.rows
        states.policy.on_request(session.name, file)
        self._readings[session.name, file.name] = reading = Reading(trio.current_time(), is_repeat)
        return reading


def _by_place(
    kept: Mapping[Session, Mapping[Stripe, Share]], step: Step, roles: Mapping[str, int]
) -> Keeps:
    keeps: Keeps = {}
    for session, shares in kept.items():
        places = {s: n for n, s in enumerate(step.stripes(roles.get(session.name, 0)))}
        keeps[session] = tuple((places[stripe], share) for stripe, share in shares.items())
    return keeps


def bystanders(channel: Channel) -> list[Session]:
    """Return the clients that can overhear a step at little cost to the link."""
    quiet = channel.link.quiet()
    heard = (s for s in channel.receivers() if not (s.route.stalled or s.name in quiet))
    return [each for each in heard if each.route.peer and each.route.peer.loss < _OVERHEARING_LOSS]
