"""Who watches one live channel, and what each site is owed of it. No I/O."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from math import inf
from typing import Generic, TypeVar

from codedcast_protocol.control.live import Edition

from ..library.live import Item, Version

Site = TypeVar("Site")

# A site that has not asked for so many target durations has stopped: the channel, and one track.
_CHANNEL_TARGETS, _TRACK_TARGETS = 4, 3
_EDGE_SECONDS, _EDGE_TARGETS = 30.0, 5  # A viewer further behind is served as one of a film is.
_AHEAD_SEGMENTS = 2
# A player that joins takes the last three segments. So while sites keep joining, all overhear.
_JOINING_SECONDS = 30.0
_HEAD_START_SECONDS = 600.0  # Over the due time of anything that is not live.


@dataclass(eq=False)
class Seat:
    """One site's part in a channel. One that only overhears has a seat too."""

    until: float = -inf  # It watches until then.
    tracks: dict[str, float] = field(default_factory=dict)  # And each of these.
    version: Version | None = None  # Of the playlist, as last sent.
    sent: set[int] = field(default_factory=set)  # Files, by number.
    steps: dict[int, Item | None] = field(default_factory=dict)  # That are on their way to it.
    delay: float | None = None


class Audience(Generic[Site]):
    """`owed` has the files that are to be sent, each with the sites that want it."""

    def __init__(self, version: Version) -> None:
        self.version = version
        self.seats: dict[Site, Seat] = {}
        self.owed: dict[Item, set[Site]] = {}
        self._asked: set[Item] = set()  # Readers wait for these.
        self._joined_at = -inf

    @property
    def patience(self) -> float:
        return _CHANNEL_TARGETS * self.version.target + 1

    def viewers(self, now: float) -> list[Site]:
        return [site for site, seat in self.seats.items() if seat.until > now]

    def on_watch(self, site: Site, item: Item | None, now: float, *, held: bool) -> None:
        """A request for that file, or for the playlist."""
        seat = self.seats.setdefault(site, Seat())
        self._joined_at = self._joined_at if seat.until > now else now
        seat.until = now + self.patience
        # A site that asks while a step is on its way has not had it yet. It reports it after that.
        if not (held or item in seat.steps.values()):
            if item is None:
                seat.version = None
            else:
                self.owed.setdefault(item, set()).add(site)
                self._asked.add(item)
        if item and item.track:
            if self.is_at_edge(item, now):
                seat.tracks[item.track] = now + _TRACK_TARGETS * self.version.target
            for _ in range(_AHEAD_SEGMENTS):
                if item and (item := item.following) and item.number not in seat.sent:
                    self.owed.setdefault(item, set()).add(site)

    def on_version(self, version: Version, now: float) -> list[Item]:
        """Returns its new segments that someone watches."""
        old, self.version, pushed = self.version, version, []
        for item in (version.items[n] for n in sorted(version.items.keys() - old.items.keys())):
            sites = {
                s for s, seat in self.seats.items() if seat.tracks.get(item.track or "", 0) > now
            }
            if sites and self.is_at_edge(item, now) and not item.repeats:
                self.owed.setdefault(item, set()).update(sites)
                pushed.append(item)
        for seat in self.seats.values():
            seat.sent &= version.items.keys()
            seat.tracks = {track: until for track, until in seat.tracks.items() if until > now}
        return pushed

    def on_reset(self, site: Site) -> None:
        """What was on its way to it is lost. It asks again for what its readers wait for."""
        if seat := self.seats.get(site):
            self.seats[site] = Seat(seat.until, seat.tracks)

    def prune(self, present: Collection[Site], now: float) -> None:
        self.seats = {site: seat for site, seat in self.seats.items() if site in present}
        viewers = set(self.viewers(now))
        owed = ((item, sites & viewers) for item, sites in self.owed.items())
        self.owed = {item: sites for item, sites in owed if sites}
        self._asked &= self.owed.keys()

    def has_lost(self, site: Site, item: Item) -> bool:
        """Whether a site that asks for this file has been sent it, in a step that has ended."""
        seat = self.seats.get(site)
        return bool(seat and item.number in seat.sent and item not in seat.steps.values())

    def ready_at(self, item: Item) -> float:
        """The origin is not asked for a file before its time, unless a reader asks for it."""
        return -inf if item in self._asked else item.listed_at

    def is_at_edge(self, item: Item, now: float) -> bool:
        return now - item.listed_at < max(_EDGE_SECONDS, _EDGE_TARGETS * self.version.target)

    def due(self, item: Item | None, now: float) -> float:
        """At the edge the oldest goes first, and before all that is not live."""
        if item is None or item.track is None:
            return now - 2 * _HEAD_START_SECONDS
        return item.listed_at - _HEAD_START_SECONDS if self.is_at_edge(item, now) else now

    def behind(self, sites: Iterable[Site], now: float) -> list[Site]:
        """Those that watch, and lack the playlist's newest version."""
        seats = ((site, self.seats.get(site)) for site in sites)
        return [s for s, it in seats if it and it.until > now and it.version is not self.version]

    def hearers(self, item: Item, reached: Collection[Site], now: float) -> list[Site]:
        """Who gets a step with this file, of the sites that it reaches."""
        hearers = set(self.owed[item])
        if self.is_at_edge(item, now) or not item.track:
            everyone = now < self._joined_at + _JOINING_SECONDS
            hearers.update(reached if everyone else self.viewers(now))
        return [site for site in reached if site in hearers]

    def edition(self, sites: Iterable[Site]) -> Edition | None:
        """The least that brings these up to date."""
        new = self.version
        bases = {self.seats.setdefault(site, Seat()).version for site in sites} - {new}
        if not bases:
            return None
        base = bases.pop() if len(bases) == 1 else None
        known = base.items if base else {}
        appended = base is not None and new.content.startswith(base.content)
        return Edition(
            new.number,
            base.number if base else 0,
            appended,
            new.content[len(base.content) :] if base and appended else new.content,
            new.headers,
            new.target,
            tuple(item.listed for number, item in new.items.items() if number not in known),
            tuple(known.keys() - new.items.keys()),
        )

    def on_send(self, step: int, item: Item | None, sites: Iterable[Site], *, listed: bool) -> None:
        """`listed` if the step has the playlist too."""
        for site in sites:
            seat = self.seats.setdefault(site, Seat())
            seat.steps[step], seat.version = item, self.version if listed else seat.version
            if item:
                seat.sent.add(item.number)
                self.owed.get(item, set()).discard(site)
        if item and not self.owed.get(item, True):
            del self.owed[item]
