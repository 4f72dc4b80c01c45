"""What the server has learned from traffic, saved so that a restart does not begin from nothing.

All of it is a guess that the clients and their requests correct. So it is seldom saved, and a
damaged file is simply ignored. Stripes and files are identified by their numbers in the digest
table. The next run numbers them anew, so the first bytes of each digest (`heads`) are saved too.
"""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyroaring import BitMap

from codedcast_coding.codes.shares import Share
from codedcast_coding.holdings.digests import DigestTable, as_bitmap, as_numbers
from codedcast_coding.policy.concurrency import Concurrency
from codedcast_coding.policy.forecast import Forecast, Site
from codedcast_coding.stripes import Ints
from codedcast_host.text import describe
from codedcast_protocol.control.codec import Codec, ProtocolError

from ..plan.saved import read_checked, write_checked
from .cache import Contents

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Counts:
    site: str  # This is empty for the counts of all sites together.
    weights: tuple[float, ...]
    clock: int
    names: bytes
    counts: bytes
    stamps: bytes


@dataclass(frozen=True)
class Checkpoint:
    """The contents of the file `traffic` in the state folder. The fields are a stored format."""

    heads: bytes
    counts: tuple[_Counts, ...]
    horizon: float
    concurrency: tuple[tuple[tuple[int, int], ...], float, float, int]
    caches: tuple[tuple[str, tuple[tuple[Share | None, bytes], ...]], ...]
    # These are `Concurrency`'s later fields.
    sums: tuple[float, float, float, float] = (0, 0, 0, 0)

    def save(self, state: Path) -> None:
        try:
            write_checked(state / "traffic", _CODEC.dumps(self))
        except OSError as error:
            log.warning("cannot save what was learned from traffic: %s", describe(error))


_CODEC: Codec[Checkpoint] = Codec(Checkpoint)


def take_checkpoint(
    table: DigestTable, forecast: Forecast, concurrency: Concurrency, caches: Mapping[str, Contents]
) -> Checkpoint:
    everyone: dict[str, Forecast | Site] = {"": forecast, **forecast.sites}
    return Checkpoint(
        table.heads(np.arange(table.limit, dtype=np.uint32)).astype("<u8").tobytes(),
        tuple(_pack(name, each) for name, each in everyone.items()),
        forecast.horizon,
        (
            tuple(concurrency.by_clients.items()),
            concurrency.streams,
            concurrency.asked,
            concurrency.deliveries,
        ),
        tuple(
            (name, tuple((kind, _compact(numbers)) for kind, numbers in held.items()))
            for name, held in caches.items()
        ),
        (concurrency.viewers, concurrency.squares, concurrency.coded, concurrency.payload),
    )


class Restored:
    """The last checkpoint, with this run's digest numbers. The constructor blocks on the disk."""

    def __init__(self, state: Path, table: DigestTable) -> None:
        self.forecast, self.concurrency = Forecast(), Concurrency()
        self._caches: dict[str, tuple[tuple[Share | None, bytes], ...]] = {}
        self._numbers: Ints = np.zeros(0, np.int64)
        try:
            checkpoint = _CODEC.loads(read_checked(state / "traffic"))
        except FileNotFoundError:
            return
        except (OSError, ProtocolError):
            log.warning("what was learned from traffic cannot be read; it is learned again")
            return
        self._numbers = table.with_heads(np.frombuffer(checkpoint.heads, "<u8"))
        self._caches, self.forecast.horizon = dict(checkpoint.caches), checkpoint.horizon
        by_clients, streams, asked, deliveries = checkpoint.concurrency
        counts = streams, asked, deliveries, *checkpoint.sums
        self.concurrency = Concurrency(Counter(dict(by_clients)), *counts)
        for saved in checkpoint.counts:
            site = self.forecast.sites.setdefault(saved.site, Site()) if saved.site else None
            self._unpack(saved, site or self.forecast)

    @property
    def absent(self) -> list[str]:
        return list(self._caches)

    def take_contents(self, name: str) -> Contents | None:
        if name not in self._caches:
            return None
        saved = self._caches.pop(name)
        found = {k: self._numbers[as_numbers(BitMap.deserialize(data))] for k, data in saved}
        return {k: as_bitmap(each[each >= 0].astype(np.uint32)) for k, each in found.items()}

    def _unpack(self, saved: _Counts, owner: Forecast | Site) -> None:
        names = self._numbers[np.frombuffer(saved.names, "<u4")]
        columns = len(owner.counts.totals)
        counts = np.frombuffer(saved.counts, "<f4").reshape(
            len(names), -1 if len(names) else columns
        )
        # An earlier release saved no guesses by recency. Each is 1 at a file's latest request.
        counts = np.pad(counts, ((0, 0), (0, columns - counts.shape[1])), constant_values=1)
        stamps, known = np.frombuffer(saved.stamps, "<i8"), names >= 0
        owner.counts.replace(names[known].tolist(), counts[known].astype(float), stamps[known])
        owner.counts.set_clock(saved.clock)
        owner.weights[: len(saved.weights)] = saved.weights
        owner.weights /= owner.weights.sum()


def _pack(site: str, owner: Forecast | Site) -> _Counts:
    counts = owner.counts
    rows = list(counts.rows.values())
    return _Counts(
        site,
        tuple(owner.weights.tolist()),
        counts.clock,
        np.array(list(counts.rows), "<u4").tobytes(),
        counts.counts[rows].astype("<f4").tobytes(),
        counts.stamps[rows].astype("<i8").tobytes(),
    )


def _compact(numbers: BitMap) -> bytes:
    numbers.run_optimize()
    return numbers.serialize()
