"""What prefetch has learned, as the state folder's file `prefetch`.

All of it is a guess that requests correct. So a damaged file is simply ignored.
"""

import logging
from dataclasses import dataclass
from pathlib import Path

from codedcast_coding.prefetch.foresight import Foresight
from codedcast_coding.prefetch.trails import Kind, Trail, Trial
from codedcast_host.text import describe
from codedcast_protocol.control.codec import Codec, ProtocolError

from ..plan.saved import read_checked, write_checked

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Trail:
    title: str
    at: float
    steps: tuple[float, ...]
    run: int
    age: int
    trials: tuple[tuple[Kind, float, int], ...]


@dataclass(frozen=True)
class Learned:
    """What prefetch has learned. The fields are a stored format."""

    now: float  # Prefetch's clock runs only while the server does.
    habits: tuple[tuple[Kind, tuple[float, ...]], ...]
    seen: tuple[str, ...]
    links: tuple[tuple[str, str], ...]
    votes: tuple[tuple[str, tuple[tuple[str, float], ...]], ...]
    sites: tuple[tuple[str, tuple[_Trail, ...], tuple[tuple[str, int], ...]], ...]
    level: tuple[tuple[float, ...], float]
    totals: tuple[int, int, int]
    account: float

    def save(self, state: Path) -> None:
        try:
            write_checked(state / "prefetch", _CODEC.dumps(self))
        except OSError as error:
            log.warning("cannot save what prefetch has learned: %s", describe(error))

    def restore(self, foresight: Foresight) -> None:
        order = foresight.order
        foresight.habits.counts.update((kind, list(counts)) for kind, counts in self.habits)
        for title in self.seen:
            order.see(title)
        order.links.update(self.links)
        order.votes.update((title, dict(votes)) for title, votes in self.votes)
        for name, trails, sent in self.sites:
            site = foresight.site(name)
            site.trails.trails[:0], site.sent = map(_restored, trails), dict(sent)
        foresight.level.resume(list(self.level[0]), self.level[1], self.now)
        foresight.sent_bytes, foresight.used_bytes, foresight.link_bytes = self.totals
        foresight.account = self.account


_CODEC: Codec[Learned] = Codec(Learned)


def take(foresight: Foresight, now: float) -> Learned:
    order, sites = foresight.order, foresight.sites.items()
    return Learned(
        now,
        tuple((kind, tuple(counts)) for kind, counts in foresight.habits.counts.items()),
        tuple(order.seen),
        tuple(order.links.items()),
        tuple((title, tuple(votes.items())) for title, votes in order.votes.items()),
        tuple((n, tuple(map(_saved, s.trails.trails)), tuple(s.sent.items())) for n, s in sites),
        (tuple(foresight.level.bins), foresight.level.width),
        (foresight.sent_bytes, foresight.used_bytes, foresight.link_bytes),
        foresight.account,
    )


def load(state: Path) -> Learned | None:
    try:
        return _CODEC.loads(read_checked(state / "prefetch"))
    except FileNotFoundError:
        return None
    except (OSError, ProtocolError):
        log.warning("what prefetch has learned cannot be read; it is learned again")
        return None


def _saved(trail: Trail) -> _Trail:
    trials = tuple((each.kind, each.until, each.depth) for each in trail.trials)
    return _Trail(trail.title, trail.at, tuple(trail.steps), trail.run, trail.age, trials)


def _restored(saved: _Trail) -> Trail:
    trials = [Trial(*each) for each in saved.trials]
    return Trail(saved.title, saved.at, list(saved.steps), saved.run, age=saved.age, trials=trials)
