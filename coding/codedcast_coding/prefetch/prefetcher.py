"""Prefetch as desired state: which files each cache protects for it, and which stripes go next."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple, Protocol

from pyroaring import BitMap

from ..codes.arrays import Array
from ..codes.shares import WHOLE, SlotShare
from ..holdings.ranked import File, Ranked
from ..policy.admission import AdmissionPolicy, Kept
from ..scheduler import Dispatch, Urgency
from ..scheduler.wants import MAX_LANE_STRIPES
from ..steps import ArrayStep
from .foresight import Foresight, Offer
from .lanes import Held, compatible, payload

_NOTHING = BitMap()
# A costly step waits this many of the level's bins after the last ride. That is half an hour, once
# a day has been seen.
_PATIENCE = 3
_PLAIN_STEP_BYTES = 2 << 20  # Plain steps are small, because a new reader may wait behind one.


class Contents(NamedTuple):
    """The files of one title, as one site would play it."""

    names: BitMap
    stripes: BitMap
    size: int

    def bytes_in(self, held: BitMap) -> int:
        """Estimate how many of the title's bytes are in `held`."""
        return self.size * self.stripes.intersection_cardinality(held) // (len(self.stripes) or 1)


class Host(Protocol):
    """The server or a replay, as prefetch sees it."""

    def contents(self, site: str, title: str) -> Contents | None:
        """Return a title's files, or None if it is gone or has not been looked up yet."""

    def held(self, site: str) -> Held:
        """Return what a site is known to have stored."""

    def required_bytes(self, site: str) -> int:
        """Return how much of a site's cache is pinned or pushed."""


class Item(NamedTuple):
    """One stripe for one site."""

    site: str
    title: str
    file: File
    number: int
    size: int
    # If this is set, room is made for the stripe. If not, it may use only free room.
    is_spared: bool


class Load(NamedTuple):
    """Stripes for one step, and what they add to its payload."""

    items: list[Item]
    payload: float
    is_coded: bool


@dataclass(eq=False, slots=True)
class _Task:
    """Stripes of one title that one site lacks: either those that it has shares of, or the rest."""

    title: str
    chance: float
    stripes: BitMap
    is_spared: bool
    # This caches the file of the last stripe looked up. It is valid only for the library `ranked`.
    file: File | None = None
    ranked: Ranked | None = None


class Prefetcher:
    """The prefetcher picks the stripes to send.

    The caller runs `review` for the sites that are due. It then sends the loads that `ride` and
    `fill` return, and passes each to `admit`.
    """

    def __init__(self, foresight: Foresight, policy: AdmissionPolicy, host: Host) -> None:
        self.foresight, self.policy, self._host = foresight, policy, host
        self._rules, foresight.is_whole = foresight.rules, self._is_whole
        self._coded: dict[str, list[_Task]] = {}  # Each site's likeliest task is last.
        self._plain: dict[str, dict[str, _Task]] = {}
        self._plain_order: list[tuple[float, str]] | None = None
        self._rode_at = -inf
        for site in foresight.sites.values():
            site.has_changed = True

    def has_work(self, site: str) -> bool:
        return bool(self._coded.get(site) or self._plain.get(site))

    def is_sending(self, site: str, title: str) -> bool:
        tasks = *self._coded.get(site, ()), *self._plain.get(site, {}).values()
        return any(task.title == title and task.stripes for task in tasks)

    def review(self, name: str, now: float) -> list[str]:
        """Choose a site's titles, and protect them from eviction. They get room as they arrive.

        Return the titles that could not be considered, because the host does not know their
        contents.
        """
        site, cache = self.foresight.site(name), self.policy.caches[name]
        desired, price, found = cache.desired, self._price(), dict[str, Contents]()
        whole = self._whole(name)
        shares = desired.inventory.shares.get(cache.share, _NOTHING) if cache.share else _NOTHING
        codable, unknown = self.policy.utility.codable, list[str]()

        def offer(title: str) -> Offer | None:
            if (contents := self._host.contents(name, title)) is None:
                unknown.append(title)
                return None
            if title not in site.sent:
                if contents.stripes <= whole:
                    return None
            elif contents.stripes & whole <= desired.openings:
                del site.sent[title]
            found[title] = contents
            is_coded = cache.share and contents.names.intersect(codable)
            return Offer(contents.size, price if is_coded else 1)

        capacity = desired.capacity - desired.reserved - self._host.required_bytes(name)
        chosen = self.foresight.choose(name, offer, capacity, max(-desired.lacks(0), 0), now)
        spared = [found[each.title].names for each in chosen if each.is_spared]
        # A protected title stays protected while it is being watched.
        for trail in site.trails.trails:
            if trail.is_playing and (playing := self._host.contents(name, trail.title)):
                spared.append(playing.names & desired.foreseen)
        self.policy.foresee(name, BitMap().union(*spared))
        coded, plain = list[_Task](), dict[str, _Task]()
        for title, chance, is_spared in sorted(chosen, key=lambda each: each.chance):
            if chance >= self._rules.least_chance and (lacking := found[title].stripes - whole):
                if some := lacking & shares:
                    coded.append(_Task(title, chance, some, is_spared))
                if rest := lacking - some:
                    plain[title] = _Task(title, chance, rest, is_spared)
        self._coded[name], self._plain[name], self._plain_order = coded, plain, None
        return unknown

    def on_request(self, name: str, title: str, now: float) -> None:
        site, contents = self.foresight.site(name), self._host.contents(name, title)
        if title in site.sent:  # Bytes that were evicted after being sent do not count as used.
            held = contents.bytes_in(self._whole(name)) if contents else 0
            site.sent[title] = min(site.sent[title], held)
        self.foresight.on_request(name, title, now)

    def forget(self, site: str) -> None:
        """Send a site nothing until its next review."""
        self._coded.pop(site, None)
        self._plain.pop(site, None)
        self._plain_order = None

    def ride(
        self,
        dispatch: Dispatch[Any],
        stripes: BitMap,
        spare: float,
        able: Collection[str],
        now: float,
        *,
        may_fill: bool,
    ) -> Load | None:
        """Return a load that can ride in the idle lanes of a step for readers, or None.

        `stripes` are the step's own stripes. With the load, the step stays within `spare` bytes.
        """
        step, wants = dispatch.step, dispatch.wants
        if not isinstance(step, ArrayStep) or any(w.urgency < Urgency.BULK for w in wants):
            return None
        if not self.foresight.pays:
            return None
        array, widths = step.array, step.widths()
        before, full = (payload(array, each) for each in (widths, [max(widths)] * array.slots))
        # Only held wants can wait for a longer step without anyone noticing.
        is_free = may_fill and all(want.urgency == Urgency.HELD for want in wants)
        is_free = is_free and not self.foresight.level.is_exceeded(now)
        if full > min(spare, inf if is_free else before * self._rules.cheap_lanes):
            return None
        readers = {want.client: want.share for want in wants if isinstance(want.share, SlotShare)}
        load, worth = self._coded_load(array, widths, max(widths), readers, stripes, able)
        if worth < self._rules.least_chance:
            return None
        self._rode_at = now
        return self._take(load)

    def fill(self, able: Collection[str], now: float) -> Load | None:
        """Return the load for a step of prefetch's own that saves most peak traffic per byte."""
        if not self.foresight.pays:
            return None
        array, coded, worth = self.policy.utility.array, None, 0.0
        if array:
            room = array.width(array.stripe_bytes)
            coded, worth = self._coded_load(array, [0] * array.slots, room, {}, BitMap(), able)
            # A step with few lanes is costly, so its stripes wait as long as they can ride.
            is_dear = coded.payload > self._price() * sum(item.size for item in coded.items)
            worth *= not (is_dear and now < self._rode_at + _PATIENCE * self.foresight.level.width)
        plain, plain_worth = self._plain_load(able)
        if max(worth, plain_worth) < self._rules.least_chance:
            return None
        return self._take(coded if coded and worth > plain_worth else plain)

    def admit(self, load: Load, items: Sequence[Item], able: Collection[str], now: float) -> Kept:
        """Make room for the `items` of a load that are being sent, and count them."""
        passing = [(item.site, item.file, item.number, item.is_spared) for item in items]
        kept = self.policy.admit_foreseen(passing, able, now)
        self.foresight.on_payload(load.payload)
        # Shares make these bytes cheaper too, so the bytes count towards the coded price.
        if load.is_coded:
            self.policy.concurrency.on_coded(sum(item.size for item in items), load.payload)
        for item in items:
            if item.number in kept.get(item.site, ()):
                self.foresight.on_sent(item.site, item.title, item.size)
            else:
                self.forget(item.site)
        return kept

    def _is_whole(self, site: str, title: str) -> bool:
        contents = self._host.contents(site, title)
        return contents is not None and contents.stripes <= self._whole(site)

    def _whole(self, site: str) -> BitMap:
        cache = self.policy.caches.get(site)
        return cache.desired.inventory.shares.get(WHOLE, _NOTHING) if cache else _NOTHING

    def _price(self) -> float:
        utility = self.policy.utility
        array = utility.array
        return min(utility.as_rest * (1 - array.cached / array.rows), 1) if array else 1

    def _next(self, site: str, task: _Task, room: float, rows: int) -> list[Item]:
        """Return as many of a task's first stripes as fit. Drop those that the site already has."""
        whole, ranked, items = self._whole(site), self.policy.utility.ranked, list[Item]()
        while room > 0 and len(items) < min(len(task.stripes), MAX_LANE_STRIPES):
            number, file = task.stripes[len(items)], task.file
            if not (file and task.ranked is ranked and number in file.stripes):
                place = ranked.locate(number)
                file = task.file = ranked.file(place[0]) if place else None
                task.ranked = ranked
            if file is None or number in whole:
                task.stripes.remove(number)
                continue
            size = file.size_of(number)
            if (room := room - -(-size // rows)) >= 0 or (rows == 1 and not items):
                items.append(Item(site, task.title, file, number, size, task.is_spared))
        return items

    def _coded_load(
        self,
        array: Array,
        widths: Sequence[int],
        room: int,
        readers: Mapping[str, SlotShare],
        stripes: BitMap,
        able: Collection[str],
    ) -> tuple[Load, float]:
        """Return a load that fills lanes up to `room`, and what it saves for each byte it adds."""
        offers: list[tuple[float, SlotShare, list[Item]]] = []
        free = {slot for slot, width in enumerate(widths) if width < room}
        likeliest = sorted((-t[-1].chance, s) for s, t in self._coded.items() if t and s in able)
        for _, site in likeliest:
            share, tasks = self.policy.caches[site].share, self._coded[site]
            if isinstance(share, SlotShare) and share.layout == array and share.slot in free:
                while tasks and not tasks[-1].stripes:
                    tasks.pop()
                left = room - widths[share.slot]
                if items := tasks and self._next(site, tasks[-1], left, array.rows):
                    offers.append((tasks[-1].chance, share, items))
                    free.remove(share.slot)
        held = self._host.held
        members = [(held(site), share) for site, share in readers.items()] if offers else []
        numbered = [(held(i[0].site), s, BitMap(each.number for each in i)) for _, s, i in offers]
        wider, saved, taken = list(widths), 0.0, list[Item]()
        for place in compatible(members, stripes, numbered):
            chance, share, items = offers[place]
            if items[0].site in readers and numbered[place][2].intersect(stripes):
                continue  # The site may be getting that stripe for a reader.
            wider[share.slot] += sum(array.width(item.size) for item in items)
            saved += chance * sum(item.size for item in items)
            taken += items
        added = payload(array, wider) - payload(array, widths) if taken else 0
        if not readers:  # A step goes plain if that is cheaper.
            added = min(added, sum({item.number: item.size for item in taken}.values()))
        return Load(taken, added, True), saved * self._price() / max(added, 1)

    def _plain_load(self, able: Collection[str]) -> tuple[Load, float]:
        """Return a plain load and what it saves per byte.

        It serves all sites that want its title.
        """
        if self._plain_order is None:
            worths: dict[str, float] = {}
            for tasks in self._plain.values():
                for title, task in tasks.items():
                    worths[title] = worths.get(title, 0) + task.chance
            self._plain_order = sorted((worth, title) for title, worth in worths.items())
        for place in reversed(range(len(self._plain_order))):
            title = self._plain_order[place][1]
            wanting = {site: t[title] for site, t in self._plain.items() if title in t}
            for site, task in wanting.items():
                if site in able and (first := self._next(site, task, _PLAIN_STEP_BYTES, 1)):
                    others = {s: t for s, t in wanting.items() if s in able}
                    items = [
                        item._replace(site=each, is_spared=its.is_spared)
                        for each, its in others.items()
                        for item in first
                        if item.number in its.stripes
                    ]
                    size = sum(item.size for item in first)
                    saved = sum(others[item.site].chance * item.size for item in items)
                    return Load(items, size, False), saved / size
                if not task.stripes:
                    del self._plain[site][title]
            if not any(task.stripes for task in wanting.values()):
                del self._plain_order[place]
        return Load([], 0, False), 0

    def _take(self, load: Load) -> Load:
        for site, title, _, number, *_ in load.items:
            task = self._coded[site][-1] if load.is_coded else self._plain[site][title]
            task.stripes.discard(number)
        return load
