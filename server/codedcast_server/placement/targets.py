"""The plan in force, applied to the library as it is now."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from codedcast_coding.plan import Plan, allot, coded_share, prefix_share
from codedcast_coding.shares import WHOLE, Layout, Share
from codedcast_coding.stripes import checksum
from codedcast_host.files import write_atomically
from codedcast_protocol.control import bookkeeping
from codedcast_protocol.control.codec import Codec, ProtocolError
from codedcast_protocol.control.messages import Manifest

from ..library.index import Entry, Library, Source

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SavedPlan:
    plan: Plan
    description: str
    paths: tuple[str, ...]  # Most popular first.
    popularity: tuple[float, ...]
    active: float
    batch: int

    def order(self, library: Iterable[str]) -> list[str]:
        """The plan's files, and then those that it does not know, as the least popular."""
        return [*self.paths, *sorted(set(library) - set(self.paths))]

    def save(self, state: Path) -> None:
        body = _SAVED_PLAN.dumps(self)
        write_atomically(state / "plan", checksum(body) + body)


_SAVED_PLAN: Codec[SavedPlan] = Codec(SavedPlan)


def load_plan(state: Path) -> SavedPlan | None:
    try:
        data = (state / "plan").read_bytes()
        if checksum(data[32:]) != data[:32]:
            raise ProtocolError("wrong checksum")
        return _SAVED_PLAN.loads(data[32:])
    except FileNotFoundError:
        return None
    except ProtocolError:
        log.warning("the saved plan is damaged; caches stay as they are until the next `place`")
        return None


ORPHANED = "Most of the plan's files are gone from the library; caches stay until the next `place`."


class Wish(NamedTuple):
    """A share that a client should hold."""

    source: Source
    share: Share


class Wishes(NamedTuple):
    shares: dict[bytes, Wish]  # By digest, most popular first.
    catalog: dict[bytes, Manifest]  # The wholly cached files, by key.


class Targets:
    """Files that the plan does not know are its least popular; those that are gone are empty."""

    def __init__(self, saved: SavedPlan, library: Library) -> None:
        self.saved, self.plan = saved, saved.plan
        self.generation = library.generation
        entries = dict(library.entries)
        paths = saved.order(entries)
        self.entries = [entries.get(path) for path in paths]
        self.sizes = np.array([entry.size if entry else 0 for entry in self.entries], np.int64)
        # This is more likely a wrong folder than a wish to empty every cache.
        self.orphaned = 2 * sum(path in entries for path in saved.paths) < len(saved.paths)
        self._ranks = {path: rank for rank, path in enumerate(paths)}
        self._starts = self.sizes.cumsum() - self.sizes
        self._sources = cache(lambda entry: entry.sources(self.stripe_bytes(entry.path)))
        self._keyed_manifest = cache(self._make_manifest)

    def stripe_bytes(self, path: str) -> int:
        return self.plan.stripe_bytes(self._ranks.get(path, len(self.entries)))

    def start(self, path: str, offset: int) -> int | None:
        """Where a byte of a file comes, with the library laid out by rank."""
        rank = self._ranks.get(path)
        return None if rank is None else int(self._starts[rank]) + offset

    def wishes(self, cache_size: int, number: int | None) -> Wishes:
        prefix, coded = allot(self.plan, self.sizes, cache_size)
        shares = {layout: coded_share(layout, number or 0) for layout in self.plan.layouts}
        wishes = Wishes({}, {})
        # Very small files can run out of bookkeeping space before they fill the cache.
        room = cache_size + bookkeeping.allowance(cache_size)
        for rank in np.flatnonzero((prefix > 0) | (coded >= 0) | (self.sizes == 0)).tolist():
            if (entry := self.entries[rank]) is None:
                continue
            layout, held = self.plan.layout_of(rank), int(prefix[rank])
            fixed = shares[layout] if coded[rank] >= 0 and isinstance(layout, Layout) else None
            for source in self._sources(entry):
                stripe = source.stripe
                share = fixed or prefix_share(held, source.offset, stripe.size)
                if share is None or stripe.digest in wishes.shares:
                    continue
                size = share.size(stripe.size)
                room -= size + bookkeeping.share_overhead(size)
                if room < 0:
                    return wishes
                wishes.shares[stripe.digest] = Wish(source, share)
            if held == entry.size:
                room -= self._catalog(entry, wishes, room)
        return wishes

    def _catalog(self, entry: Entry, wishes: Wishes, room: int) -> int:
        sources = self._sources(entry)
        cost = bookkeeping.manifest_overhead(entry.path, len(sources))
        if cost > room or any(wishes.shares[s.stripe.digest].share != WHOLE for s in sources):
            return 0
        key, manifest = self._keyed_manifest(entry)
        wishes.catalog[key] = manifest
        return cost

    def _make_manifest(self, entry: Entry) -> tuple[bytes, Manifest]:
        manifest = entry.manifest(self.stripe_bytes(entry.path))
        return manifest.key, manifest
