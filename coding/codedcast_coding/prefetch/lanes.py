"""Putting stripes that nobody waits for into the idle lanes of a coded step."""

from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
from pyroaring import BitMap

from ..codes.arrays import Array
from ..codes.shares import WHOLE, Share, SlotShare
from ..scheduler import LinkState

Held = Mapping[Share, BitMap]
_NOTHING = BitMap()
_MARGIN_SECONDS = 1.0  # A step that is due sooner shows that the link is busy.


def lacking(held: Held, share: SlotShare, stripes: BitMap) -> BitMap:
    """Return the stripes that a site could not cancel from a step."""
    return (stripes - held.get(share, _NOTHING)) - held.get(WHOLE, _NOTHING)


def compatible(
    members: Iterable[tuple[Held, SlotShare]],
    stripes: BitMap,
    offered: list[tuple[Held, SlotShare, BitMap]],
) -> list[int]:
    """Return the indices of the offers that can all join a step. Earlier offers take priority.

    Every receiver of a step must hold its share of every stripe in it.
    """
    everything, barred = stripes.union(*(numbers for *_, numbers in offered)), BitMap()
    for held, share in members:
        barred |= lacking(held, share, everything)
    joined, places = stripes.copy(), []
    for place, (held, share, numbers) in enumerate(offered):
        lacks = lacking(held, share, everything)
        if not (numbers.intersect(barred) or lacks.intersect(joined) or lacks.intersect(numbers)):
            places.append(place)
            joined |= numbers
            barred |= lacks
    return places


def spare_bytes(due: float, link: LinkState) -> float:
    """Return how large a step may become and still arrive in good time."""
    return (due - link.now - _MARGIN_SECONDS) * link.rate


def payload(array: Array, widths: Iterable[int]) -> float:
    return _payload(array, tuple(widths))


@lru_cache(maxsize=16)
def _payload(array: Array, widths: tuple[int, ...]) -> float:
    return float(array.load(np.array(widths)))
