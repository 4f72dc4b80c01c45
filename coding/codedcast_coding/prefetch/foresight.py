"""What prefetch has learned, and which titles each site should therefore hold."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from .level import Level
from .order import Listing, Order
from .rules import PrefetchRules
from .trails import Habits, Trails

# These times are in bins of the level, which last ten minutes once a day has been seen.
_SOONEST = 1.0  # A viewing changes its site's choice within this many bins.
_REFRESH = 6  # New titles are looked at this often.
_LATEST = 24  # Even a quiet site's choice is updated this often with all that has been learned.
_MOST_SENT = 5000  # Each site remembers this many titles that were sent but not yet watched.


class Offer(NamedTuple):
    """A title, as one site would get it."""

    size: int
    price: float  # A reader's miss costs the link this much for each byte.


class Choice(NamedTuple):
    title: str
    chance: float
    # If this is set, the title is within prefetch's room. If not, it may use only free room.
    is_spared: bool


@dataclass(eq=False)
class Site:
    trails: Trails
    chances: dict[str, float] = field(default_factory=dict)  # These date from the last choice.
    # This has the bytes that were sent of each title that has not been watched yet.
    sent: dict[str, int] = field(default_factory=dict)
    chosen_at: float = -inf
    learned_at: float = -inf
    has_changed: bool = True


class Foresight:
    """Foresight learns from the titles that sites ask for, and chooses what they should hold."""

    def __init__(self, listing: Listing, rules: PrefetchRules) -> None:
        self.rules, self.order, self.habits = rules, Order(listing), Habits()
        self.level = Level(rules.day, rules.level)
        self.sites: dict[str, Site] = {}
        # `sent_bytes` and `used_bytes` count a byte once for each site that got it. `link_bytes` is
        # what the link carried.
        self.sent_bytes = self.used_bytes = self.link_bytes = 0
        # This says whether a site has all of a title.
        self.is_whole: Callable[[str, str], bool] = lambda site, title: False
        # This is the number of titles that viewings have paid for, less those that were sent.
        self.account = 0.0
        self._refreshed_at = self._faded_at = -inf

    @property
    def pays(self) -> bool:
        """Return whether enough of the prefetched titles were watched for prefetch to go on."""
        return self.account + self.rules.granted_titles * len(self.sites) > 0

    def site(self, name: str) -> Site:
        def is_held(title: str) -> bool:
            return title not in self.sites[name].sent and self.is_whole(name, title)

        if name not in self.sites:
            self.sites[name] = Site(Trails(self.order, self.habits, is_held))
        return self.sites[name]

    def on_request(self, name: str, title: str, now: float) -> None:
        site = self.site(name)
        if site.trails.on_request(title, now / self.rules.day):
            site.has_changed = True
            if used := site.sent.pop(title, 0):
                self.used_bytes += used
                self.account += self.rules.titles_per_use

    def on_sent(self, name: str, title: str, size: int) -> None:
        sent = self.site(name).sent
        self.account -= title not in sent
        sent[title] = sent.get(title, 0) + size
        self.sent_bytes += size
        if len(sent) > _MOST_SENT:
            del sent[next(iter(sent))]

    def on_payload(self, size: float) -> None:
        self.link_bytes += round(size)
        self.level.on_prefetched(size)

    def look_again(self, name: str | None) -> None:
        """Make a site choose again, because more is now known about the titles that it wants."""
        if site := self.sites.get(name or ""):
            site.learned_at = -inf

    def due(self, now: float) -> list[str]:
        """Return the sites for which it is time to choose again."""
        if self._faded_at > -inf:
            self.account *= 0.5 ** (
                (now - self._faded_at) / self.rules.account_days / self.rules.day
            )
        self._faded_at, soonest = now, _SOONEST if self.pays else _LATEST
        soonest, latest = (now - bins * self.level.width for bins in (soonest, _LATEST))
        if self.order.has_changed and self._refreshed_at <= now - _REFRESH * self.level.width:
            self._refreshed_at = now
            self.order.refresh()
            for site in self.sites.values():
                site.learned_at = -inf
        return [
            name
            for name, site in self.sites.items()
            if site.learned_at <= latest or (site.has_changed and site.chosen_at <= soonest)
        ]

    def choose(
        self, name: str, offer: Callable[[str], Offer | None], capacity: int, free: int, now: float
    ) -> list[Choice]:
        """Return the titles that a site should hold, the most valuable first.

        `offer` returns None for a title that is unavailable, or that the site holds anyway.
        """
        site, rules = self.site(name), self.rules
        afresh = site.learned_at <= now - _LATEST * self.level.width
        site.chosen_at, site.has_changed = now, False
        site.learned_at = now if afresh else site.learned_at
        site.chances = site.trails.chances(now / rules.day, afresh=afresh)
        ranked = []
        for title, chance in site.chances.items():
            if (chance >= rules.least_chance or title in site.sent) and (found := offer(title)):
                worth = chance * found.price * (rules.holding_margin if title in site.sent else 1)
                ranked.append((-worth, title, chance, found.size))
        room, chosen = capacity * rules.room, list[Choice]()
        for _, title, chance, size in sorted(ranked):
            lacking = max(size - site.sent.get(title, 0), 0)
            is_spared = size <= (room if chosen else capacity * rules.lone_room)
            if is_spared or lacking <= free:
                chosen.append(Choice(title, chance, is_spared))
                room, free = room - size * is_spared, max(free - lacking, 0)
        return chosen
