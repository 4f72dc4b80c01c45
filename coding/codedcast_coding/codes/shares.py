"""Shares: the part of one stripe that one client caches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from ..stripes import MAX_STRIPE_BYTES, Data, Stripe, as_data, as_matrix
from .arrays import Array, tables

FRACTION_UNIT = 1 << 24


@dataclass(frozen=True)
class Whole:
    """All of a stripe."""

    def __hash__(self) -> int:
        return -2  # No slot has this hash, and a constant is quicker than a dataclass's hash.

    def size(self, stripe_size: int) -> int:
        return stripe_size

    def cut(self, stripe: Stripe, data: Data) -> Data:
        return data


@dataclass(frozen=True)
class Prefix:
    """The first bytes of a stripe. A cache holds a prefix when its last file fits only in part."""

    length: int

    def __post_init__(self) -> None:
        if not 0 < self.length < MAX_STRIPE_BYTES:
            raise ValueError("a prefix is shorter than a stripe and not empty")

    def size(self, stripe_size: int) -> int:
        return min(self.length, stripe_size)

    def cut(self, stripe: Stripe, data: Data) -> Data:
        return memoryview(data)[: self.length]


@dataclass(frozen=True)
class SlotShare:
    """The rows that an array gives to one slot."""

    layout: Array
    slot: int

    def __post_init__(self) -> None:
        if not 0 <= self.slot < self.layout.slots:
            raise ValueError(f"{self.layout} has no slot {self.slot}")

    def __hash__(self) -> int:
        return self.slot  # Shares are keys in the hottest loops, and few arrays are in use at once.

    def size(self, stripe_size: int) -> int:
        return self.layout.cached * self.layout.width(stripe_size)

    def cut(self, stripe: Stripe, data: Data) -> Data:
        pieces = as_matrix(data, self.layout.rows, self.layout.width(stripe.size))
        return as_data(pieces.take(tables(self.layout).cached_rows(self.slot), axis=0))


@dataclass(frozen=True)
class Scatter:
    """Algorithm 1's placement for one group: each client caches a random share of the pieces."""

    group: int
    fraction: int  # The fraction is in units of 1 / FRACTION_UNIT.
    width: int

    def __post_init__(self) -> None:
        if not (0 < self.fraction < FRACTION_UNIT and self.width in (8, 16, 32, 64)):
            raise ValueError("a random placement caches a proper share of 8- to 64-byte pieces")

    def __str__(self) -> str:
        return f"random {self.fraction / FRACTION_UNIT:.1%}"

    @property
    def stripe_bytes(self) -> int:
        return MAX_STRIPE_BYTES  # Pieces find partners only within a step, so longer is better.

    def pieces(self, stripe_size: int) -> int:
        return -(-stripe_size // self.width)

    def kept(self, stripe_size: int) -> int:
        return self.pieces(stripe_size) * self.fraction // FRACTION_UNIT


@dataclass(frozen=True)
class RandomShare:
    """The pieces that a client's seed picks under a random placement."""

    layout: Scatter
    seed: int

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 1 << 32:
            raise ValueError("a seed has 32 bits")

    def size(self, stripe_size: int) -> int:
        return self.layout.kept(stripe_size) * self.layout.width

    def mask(self, stripe: Stripe) -> NDArray[np.bool_]:
        """Return which pieces are cached. BLAKE3 picks them, so every release picks the same."""
        pieces, kept = self.layout.pieces(stripe.size), self.layout.kept(stripe.size)
        stream = blake3(stripe.digest + self.seed.to_bytes(4, "big")).digest(4 * pieces)
        draws = np.frombuffer(stream, "<u4")
        limit = np.partition(draws, kept)[kept]
        held: NDArray[np.bool_] = draws < limit
        if short := kept - np.count_nonzero(held):
            held[np.flatnonzero(draws == limit)[:short]] = True
        return held

    def cut(self, stripe: Stripe, data: Data) -> Data:
        pieces = as_matrix(data, self.layout.pieces(stripe.size), self.layout.width)
        return as_data(pieces.compress(self.mask(stripe), axis=0))


WHOLE = Whole()
Layout = Array | Scatter
Share = Whole | Prefix | SlotShare | RandomShare


class MissingPiecesError(Exception):
    """A step cannot be decoded from what this cache holds."""


# A `Cache` reads one client's share of a stripe, or raises MissingPiecesError.
Cache = Callable[[Stripe, Share], Data]


def covers(held: Share | None, needed: Share) -> bool:
    """Return whether the share `needed` can be cut from the share `held`."""
    if held is needed or held == needed or isinstance(held, Whole):
        return True
    return isinstance(held, Prefix) and isinstance(needed, Prefix) and held.length >= needed.length
