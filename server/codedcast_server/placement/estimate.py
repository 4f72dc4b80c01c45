"""What it takes to get from the present caches to a plan, and whether that is repaid."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pyroaring import BitMap

from codedcast_coding.codes.arrays import Array
from codedcast_coding.codes.shares import Share, SlotShare, covers
from codedcast_coding.holdings.desired import share_sizes
from codedcast_coding.holdings.inventory import as_numbers
from codedcast_coding.holdings.ranked import Ranked
from codedcast_coding.planning.plan import HPF
from codedcast_coding.planning.schemes import PAPER_SCHEMES
from codedcast_host.units import format_size

from ..plan.targets import Targets

Shares = Mapping[Share, BitMap]

_SAMPLED_CLIENTS = 12
_LEAST_SAVING = 0.02  # Of the bytes asked for.
_HORIZON = 3  # Times the demand that is remembered: with the default half-life, about a month.


class Holder(NamedTuple):
    cache_size: int
    member: int | None
    held: Shares


class Estimate(NamedTuple):
    size: int
    warning: str


def estimate(
    targets: Targets, holders: Sequence[Holder], price: Callable[[Array], float], asked: float
) -> Estimate:
    """`price` is that of a coded byte, at the expected concurrency. `asked` is recent demand."""
    ranked, present = targets.ranked, [holder.held for holder in holders]
    wanted = [targets.target_set(holder.cache_size, holder.member).shares for holder in holders]
    size = _transfer(ranked, present, wanted)
    if not size or targets.plan.scheme in PAPER_SCHEMES:
        return Estimate(size, "")
    ordinary = Ranked(HPF, ranked.files)
    plain = [ordinary.target_set(holder.cache_size, None).shares for holder in holders]
    now, planned, hpf = (_saved(targets, each, price) for each in (present, wanted, plain))
    sends = f"Placement sends {format_size(size)}"
    if planned - now < _LEAST_SAVING * (1 - now) and not targets.saved.pins:
        why = "the present caches are predicted to do about as well or better"
        return Estimate(size, f"{sends}, which would not be repaid: {why}.")
    plain_size = _transfer(ranked, present, plain)
    if planned - hpf < _LEAST_SAVING * (1 - hpf) and size > plain_size * (1 + _LEAST_SAVING):
        why = f"--scheme hpf sends {format_size(plain_size)} and does as well with so few readers"
        return Estimate(size, f"{sends}, which would not be repaid: {why}.")
    needed = size / max(planned - now, _LEAST_SAVING)
    if 0 < asked * _HORIZON < needed and not targets.saved.pins:
        why = (
            f"it takes {format_size(needed)} of reading, and lately there was {format_size(asked)}"
        )
        return Estimate(size, f"{sends}, which would not be repaid at the present demand: {why}.")
    return Estimate(size, "")


def _transfer(ranked: Ranked, present: Sequence[Shares], wanted: Sequence[Shares]) -> int:
    """Each stripe goes once, or its shares do if they are less."""
    lacking: dict[Share, BitMap] = defaultdict(BitMap)
    for held, target_set in zip(present, wanted, strict=True):
        for share, numbers in target_set.items():
            enough = (each for kind, each in held.items() if covers(kind, share))
            lacking[share] |= numbers - BitMap().union(*enough)
    sent = as_numbers(BitMap().union(*lacking.values()))
    sizes, shares = ranked.measure(sent)[1], np.zeros(len(sent), np.int64)
    for share, some in lacking.items():
        places = sent.searchsorted(as_numbers(some))
        shares[places] += share_sizes(share, sizes[places])
    return int(np.minimum(sizes, shares).sum())


def _saved(targets: Targets, caches: Sequence[Shares], price: Callable[[Array], float]) -> float:
    """The share of the bytes asked for that these caches keep off the link."""
    ranked, given = targets.ranked, np.array(targets.saved.popularity)
    chances = np.pad(given, (0, len(ranked.files.sizes) - len(given)))
    sample, saved = caches[:: -(-len(caches) // _SAMPLED_CLIENTS)], 0.0
    for share, numbers in (item for cache in sample for item in cache.items()):
        ranks, sizes = ranked.measure(as_numbers(numbers & ranked.stripes))
        if isinstance(share, SlotShare):
            saved += float(chances[ranks] @ sizes) * (1 - price(share.layout))
        else:
            saved += float(chances[ranks] @ share_sizes(share, sizes))
    return saved / len(sample) / (float(chances @ ranked.files.sizes) or 1)
