"""Tracks which sites watch one live channel, and what each must still be sent. It does no I/O."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from math import inf
from typing import Generic, TypeVar

from codedcast_protocol.control.live import Edition

from ..library.live import Item, Version

Site = TypeVar("Site")

# A site has stopped watching once it has made no request for this many target durations. The first
# number applies to the whole channel, and the second to one track.
_CHANNEL_TARGETS, _TRACK_TARGETS = 4, 3
# A segment is at the live edge until it is older than both of these: a time in seconds, and a
# number of target durations. A viewer who is further behind is served like a viewer of a film.
_EDGE_SECONDS, _EDGE_TARGETS = 30.0, 5
_AHEAD_SEGMENTS = 2
# A player that joins fetches the last three segments. For this long after any site has joined, all
# sites therefore overhear the segments.
_JOINING_SECONDS = 30.0
# Live steps are due this much earlier, so that they go before anything that is not live.
_HEAD_START_SECONDS = 600.0


@dataclass(eq=False)
class Seat:
    """One site's subscription to a channel. A site that only overhears also has one."""

    until: float = -inf  # The site counts as a viewer until this time.
    # The site watches each track until its time.
    tracks: dict[str, float] = field(default_factory=dict)
    version: Version | None = None  # This version of the playlist was last sent to the site.
    # These are the numbers of the files that were sent to the site.
    sent: set[int] = field(default_factory=set)
    # This maps each step in flight to the site to its file, or to None for the playlist alone.
    steps: dict[int, Item | None] = field(default_factory=dict)
    delay: float | None = None


class Audience(Generic[Site]):
    """The sites that watch one channel.

    `owed` maps each file that must still be sent to the sites that want it.
    """

    def __init__(self, version: Version) -> None:
        self.version = version
        self.seats: dict[Site, Seat] = {}
        self.owed: dict[Item, set[Site]] = {}
        self._asked: set[Item] = set()  # Readers are waiting for these files.
        self._joined_at = -inf

    @property
    def patience(self) -> float:
        return _CHANNEL_TARGETS * self.version.target + 1

    def viewers(self, now: float) -> list[Site]:
        return [site for site, seat in self.seats.items() if seat.until > now]

    def on_watch(self, site: Site, item: Item | None, now: float, *, held: bool) -> None:
        """Record a site's request for a file, or for the playlist if `item` is None."""
        seat = self.seats.setdefault(site, Seat())
        self._joined_at = self._joined_at if seat.until > now else now
        seat.until = now + self.patience
        # If a step with the file is in flight, the site asked before the step arrived, so the file
        # is not sent again. A site that has received the step reports that before it asks again.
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
        """Adopt a new playlist version, and return its new segments that somebody watches."""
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
        """Forget what was sent to a site, because its steps in flight are lost.

        The site asks again for the files that its readers are waiting for.
        """
        if seat := self.seats.get(site):
            self.seats[site] = Seat(seat.until, seat.tracks)

    def prune(self, present: Collection[Site], now: float) -> None:
        self.seats = {site: seat for site, seat in self.seats.items() if site in present}
        viewers = set(self.viewers(now))
        owed = ((item, sites & viewers) for item, sites in self.owed.items())
        self.owed = {item: sites for item, sites in owed if sites}
        self._asked &= self.owed.keys()

    def has_lost(self, site: Site, item: Item) -> bool:
        """Return whether a site that asks for this file was already sent it in a finished step."""
        seat = self.seats.get(site)
        return bool(seat and item.number in seat.sent and item not in seat.steps.values())

    def ready_at(self, item: Item) -> float:
        """Return the time from which a file may be read.

        The origin is not asked for a file before that file is due, unless a reader asks for it.
        """
        return -inf if item in self._asked else item.listed_at

    def is_at_edge(self, item: Item, now: float) -> bool:
        return now - item.listed_at < max(_EDGE_SECONDS, _EDGE_TARGETS * self.version.target)

    def due(self, item: Item | None, now: float) -> float:
        """Return the due time of a step with this file, or with the playlist if `item` is None.

        Playlists, keys and initialisation sections go first. Segments at the live edge follow,
        oldest first, ahead of anything that is not live.
        """
        if item is None or item.track is None:
            return now - 2 * _HEAD_START_SECONDS
        return item.listed_at - _HEAD_START_SECONDS if self.is_at_edge(item, now) else now

    def behind(self, sites: Iterable[Site], now: float) -> list[Site]:
        """Return the sites that watch the channel and lack the playlist's newest version."""
        seats = ((site, self.seats.get(site)) for site in sites)
        return [s for s, it in seats if it and it.until > now and it.version is not self.version]

    def hearers(self, item: Item, reached: Collection[Site], now: float) -> list[Site]:
        """Return the sites in `reached` that should receive a step with this file."""
        hearers = set(self.owed[item])
        if self.is_at_edge(item, now) or not item.track:
            everyone = now < self._joined_at + _JOINING_SECONDS
            hearers.update(reached if everyone else self.viewers(now))
        return [site for site in reached if site in hearers]

    def edition(self, sites: Iterable[Site]) -> Edition | None:
        """Return the smallest playlist update that brings these sites up to date, or None."""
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
        """Record a step that is sent to these sites.

        `listed` means that it has the playlist too.
        """
        for site in sites:
            seat = self.seats.setdefault(site, Seat())
            seat.steps[step], seat.version = item, self.version if listed else seat.version
            if item:
                seat.sent.add(item.number)
                self.owed.get(item, set()).discard(site)
        if item and not self.owed.get(item, True):
            del self.owed[item]
