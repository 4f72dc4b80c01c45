"""Readers at a gateway, as the server sees them: which stripes they want, and when.

A replay of terabytes is a scale model, with sizes and times divided by one factor. A viewing's
start would then count that many times over. So its first seconds are cut into pieces that are
smaller by the same factor.
"""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from codedcast_client.reading.pace import AHEAD_SECONDS
from codedcast_coding.stripes import Stripe

from .player import KEEP_SECONDS, Player

_OPENING_SECONDS = KEEP_SECONDS + 2  # Taken before the gateway has seen the reader's pace.
_OPENING_BYTES, _MOST_AHEAD_BYTES = 8 << 20, 32 << 20
_JOINING_SECONDS = 12.0  # In a scale model, the time that a viewer has to fall into step.


class Piece(NamedTuple):
    stripe: Stripe
    at: float  # Seconds into the film.
    until: float


def digest(number: int, part: int = 0) -> bytes:
    return (number | part << 32).to_bytes(32, "little")


def number_of(digest: bytes) -> int:
    return int.from_bytes(digest[:4], "little")


@dataclass(eq=False)
class Reader:
    """One request's way through its file: a download, or a viewing with read-ahead."""

    site: str
    file: int
    opened_at: float
    pieces: list[Piece]
    player: Player | None
    opening: int  # How many pieces are asked for at once.
    ahead: float
    asked: int = 0
    loaded: int = 0
    arrived: set[int] = field(default_factory=set)
    sleeping: bool = False

    def due(self, index: int) -> float:
        """When the player will ask for a piece."""
        assert self.player is not None
        return self.player.origin + self.pieces[index].at - KEEP_SECONDS

    def asks_at(self) -> float:
        """When the gateway next reads ahead. Never, until the player has moved on."""
        if self.asked == len(self.pieces) or self.player is None or self.player.start_up is None:
            return inf
        stuck = self.pieces[self.asked].at > self.pieces[self.loaded].at + self.ahead
        return inf if stuck else self.due(self.asked) - self.ahead

    def on_arrival(self, index: int, now: float) -> None:
        self.arrived.add(index)
        while self.loaded in self.arrived:
            self.arrived.remove(self.loaded)
            if self.player:
                piece = self.pieces[self.loaded]
                self.player.on_loaded(piece.until - piece.at, now)
            self.loaded += 1


def reader(
    site: str, file: int, stripes: list[tuple[int, int]], seconds: float, scale: int, now: float
) -> Reader:
    """`stripes` are numbers and sizes. They, `seconds` and `now` are to scale."""
    if not seconds:
        pieces = [Piece(Stripe(digest(number), size), 0, 0) for number, size in stripes]
        return Reader(site, file, now, pieces, None, -(-_OPENING_BYTES // stripes[0][1]), 0)
    pace, pieces, at = sum(size for _, size in stripes) / seconds, [], 0.0
    if scale > 1:
        (first, left), small = stripes[0], -(-stripes[0][1] // scale)
        while left > small and at < _OPENING_SECONDS:
            stripe = Stripe(digest(first, len(pieces) + 1), small)
            pieces.append(Piece(stripe, at, at := at + small * scale / pace))
            left -= small
        stripes = [(first, left), *stripes[1:]]
        if pieces:
            pieces[-1] = pieces[-1]._replace(until=(at := at + _JOINING_SECONDS * (1 - 1 / scale)))
    speed = sum(size for _, size in stripes) / max(seconds - at, seconds / 2)
    for number, size in stripes:
        pieces.append(Piece(Stripe(digest(number), size), at, at := at + size / speed))
    opening = sum(piece.at < _OPENING_SECONDS for piece in pieces)
    ahead = min(AHEAD_SECONDS, _MOST_AHEAD_BYTES / pace)
    return Reader(site, file, now, pieces, Player(at * (1 - 1e-9), now), opening, ahead)
