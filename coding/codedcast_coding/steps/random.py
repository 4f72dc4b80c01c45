"""Algorithm 1 of the paper: the two delivery procedures over a random placement.

The first sends, for each set S of clients, the XOR over k in S of V(k, S - k): the pieces that k
wants and exactly the others in S hold, padded with zeros to a common length. The second sends,
for each stripe, enough linear combinations for every client that wants it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..codes import erasure
from ..codes.shares import Cache, MissingPiecesError, RandomShare, Scatter
from ..stripes import Bytes, Data, Ints, Reader, Stripe, as_data, as_matrix, checksum

_SPARE_COMBINATIONS = 2  # With two spare symbols RaptorQ fails about once in a million.


@dataclass(frozen=True)
class Request:
    seed: int
    stripe: Stripe


class _Schedule(NamedTuple):
    """The first procedure's layout: where each piece that a request lacks goes in the payload."""

    length: int
    # Each request has a position for each piece, or -1 if its client holds that piece.
    positions: list[Ints]


class _Run(NamedTuple):
    """The second procedure's symbols for one run of pieces, which serve all who want the run."""

    stripe: Stripe
    pieces: slice
    symbols: int
    # This is set if there is only one receiver, who is then sent just these pieces.
    lacking: NDArray[np.bool_] | None


@dataclass(frozen=True)
class RandomStep:
    """A step that codes one stripe for each request, over a random placement."""

    layout: Scatter
    requests: tuple[Request, ...]
    linear: bool = False

    def size(self) -> int:
        if self.linear:
            return sum(run.symbols for run in self._runs()) * self.layout.width
        return _schedule(self.layout, self.requests).length * self.layout.width

    def stripes(self, role: int | None = None) -> list[Stripe]:
        if role is not None:
            return [self.requests[role].stripe]
        return list(dict.fromkeys(request.stripe for request in self.requests))

    def encode(self, read: Reader) -> Data:
        if self.linear:
            return self._encode_linear(read)
        length, positions = _schedule(self.layout, self.requests)
        payload = np.zeros((length, self.layout.width), np.uint8)
        for request, places in zip(self.requests, positions, strict=True):
            lacking = places >= 0
            pieces = self._pieces(read(request.stripe), len(places))
            payload[places[lacking]] ^= pieces.compress(lacking, axis=0)
        return as_data(payload)

    def decode(self, payload: Data, role: int, cache: Cache) -> list[Data]:
        stripe, share = self.requests[role].stripe, self._share(self.requests[role])
        held = share.mask(stripe)
        pieces = np.zeros((len(held), self.layout.width), np.uint8)
        pieces[held] = self._cached(stripe, share, cache)
        symbols = self._pieces(payload, len(payload) // self.layout.width)
        if self.linear:
            self._solve(stripe, pieces, held, symbols)
        else:
            pieces[~held] = self._cancel(role, symbols, cache)
        return [as_data(pieces)[: stripe.size]]

    def _cancel(self, role: int, symbols: Bytes, cache: Cache) -> Bytes:
        share = self._share(self.requests[role])
        positions = _schedule(self.layout, self.requests).positions
        own = positions[role][positions[role] >= 0]
        mixed = symbols.take(own, axis=0)
        # The extra entry makes a lookup of position -1 give -1.
        index = np.full(len(symbols) + 1, -1, np.int32)
        index[own] = np.arange(len(own))
        for other, (request, places) in enumerate(zip(self.requests, positions, strict=True)):
            if other != role:
                targets = index[places[share.mask(request.stripe)]]
                shared = targets >= 0
                if shared.any():
                    mixed[targets[shared]] ^= self._cached(request.stripe, share, cache)[shared]
        return mixed

    def _runs(self) -> Iterator[_Run]:
        for stripe in self.stripes():
            shares = [self._share(each) for each in self.requests if each.stripe == stripe]
            lacking = np.array([~share.mask(stripe) for share in shares])
            if len(shares) == 1:
                yield _Run(stripe, slice(None), int(lacking.sum()), lacking[0])
                continue
            for start in range(0, lacking.shape[1], erasure.MAX_SYMBOLS):
                run = slice(start, start + erasure.MAX_SYMBOLS)
                most = int(lacking[:, run].sum(axis=1).max())
                yield _Run(stripe, run, most + _SPARE_COMBINATIONS, None)

    def _encode_linear(self, read: Reader) -> bytes:
        matrix = lru_cache(maxsize=1)(lambda s: self._pieces(read(s), self.layout.pieces(s.size)))
        symbols: list[Data] = []
        for run in self._runs():
            pieces = matrix(run.stripe)[run.pieces]
            if run.lacking is None:
                symbols += erasure.repair_symbols(as_data(pieces), self.layout.width, run.symbols)
            else:
                symbols.append(as_data(pieces[run.lacking]))
        return b"".join(symbols)

    def _solve(self, stripe: Stripe, pieces: Bytes, held: NDArray[np.bool_], sent: Bytes) -> None:
        for run in self._runs():
            symbols, sent = sent[: run.symbols], sent[run.symbols :]
            if run.stripe != stripe:
                continue
            if run.lacking is not None:
                pieces[run.lacking] = symbols
                continue
            if not erasure.AVAILABLE:
                raise MissingPiecesError("linear combinations need raptorq")
            block = pieces[run.pieces]
            # Cached pieces count as symbols already received.
            known = [(int(n), block[n].tobytes()) for n in np.flatnonzero(held[run.pieces])]
            known += [(len(block) + n, symbol.tobytes()) for n, symbol in enumerate(symbols)]
            solved = erasure.recover(known, len(block), self.layout.width)
            if solved is None:
                raise MissingPiecesError("the linear combinations are dependent")
            block[:] = self._pieces(solved, len(block))

    def _share(self, request: Request) -> RandomShare:
        return RandomShare(self.layout, request.seed)

    def _cached(self, stripe: Stripe, share: RandomShare, cache: Cache) -> Bytes:
        return self._pieces(cache(stripe, share), self.layout.kept(stripe.size))

    def _pieces(self, data: Data, count: int) -> Bytes:
        return as_matrix(data, count, self.layout.width)


def _token(place: int) -> np.uint64:
    """Return a client's token. The XOR of their tokens names a set of clients.

    Names are unique for up to 64 clients. Beyond that, two sets share a name once in 2^64, and the
    stripe's digest would catch the error.
    """
    if place < 64:
        return np.uint64(1 << place)
    return np.uint64(int.from_bytes(checksum(place.to_bytes(4, "big"))[:8], "big"))


@lru_cache(maxsize=1)
def _schedule(layout: Scatter, requests: tuple[Request, ...]) -> _Schedule:
    """Sort the wanted pieces by the set of clients that they serve, never listing all 2^K."""
    shares = [RandomShare(layout, request.seed) for request in requests]
    lacking, names = [], []
    for place, request in enumerate(requests):
        name = np.full(layout.pieces(request.stripe.size), _token(place))
        for other, share in enumerate(shares):
            if other != place:
                name[np.flatnonzero(share.mask(request.stripe))] ^= _token(other)
        wanted = np.flatnonzero(~shares[place].mask(request.stripe))
        order = np.argsort(name[wanted], kind="stable")
        lacking.append(wanted[order])
        names.append(name[wanted[order]])

    sets, numbers = np.unique(np.concatenate(names), return_inverse=True)
    members = np.split(numbers, np.cumsum([len(name) for name in names])[:-1])
    ranks = [np.arange(len(name)) - np.searchsorted(name, name) for name in names]
    lengths = np.zeros(len(sets), np.int64)
    np.maximum.at(lengths, numbers, np.concatenate(ranks) + 1)
    starts = lengths.cumsum() - lengths

    positions = [np.full(layout.pieces(each.stripe.size), -1, np.int64) for each in requests]
    for places, wanted, member, rank in zip(positions, lacking, members, ranks, strict=True):
        places[wanted] = starts[member] + rank
    return _Schedule(int(lengths.sum()), positions)
