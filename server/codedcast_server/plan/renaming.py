"""Carrying ranks, pins and recent requests over to the new names of files."""

from collections.abc import Callable, Collection
from dataclasses import replace

from codedcast_coding.holdings.digests import DigestTable
from codedcast_protocol.limits import folders_of

from ..library.journal import Moves
from .pins import is_pinned
from .saved import SavedPlan
from .targets import name_digest


def renamed(saved: SavedPlan, moves: Moves, exists: Callable[[str], bool]) -> SavedPlan:
    """A file that is moved onto another leaves it the better of their ranks."""
    touched = {path for move in moves for path in move}
    ranks = {path: rank for rank, path in enumerate(saved.paths) if path in touched}
    paths = list(saved.paths)
    for old, new in moves:
        if old in ranks and ranks[old] < ranks.get(new, len(paths)):
            rank = ranks.pop(old)
            if new in ranks:
                paths[ranks.setdefault(old, ranks[new])] = old
            paths[rank], ranks[new] = new, rank
    pins = _pins(saved.pins, moves, paths[: saved.pinned], exists)
    return replace(saved, paths=tuple(paths), pins=pins)


def _pins(
    before: Collection[str], moves: Moves, placed: list[str], exists: Callable[[str], bool]
) -> tuple[str, ...]:
    """A pin follows most of the files that were `placed` for it, once nothing `exists` under it.

    Its old name stays pinned, for what may come there. If they go back there, the new one does not.
    """
    pins, candidates = set(before), dict[tuple[str, str], None]()
    for old, new in moves if pins else ():
        for pin in pins.intersection((old, *(folder[:-1] for folder in folders_of(old)))):
            if pin and new.endswith(rest := old[len(pin) :]):
                candidates[pin, new.removesuffix(rest)] = None
    for old, new in candidates:
        left, gone = (sum(is_pinned(path, (pin,)) for path in placed) for pin in (old, new))
        if gone > left and new in before:
            pins.discard(old)
        elif gone > left and not (exists(old) or is_pinned(new, pins)):
            pins.add(new)
    return tuple(sorted(pins))


def numbered(moves: Moves, table: DigestTable) -> list[tuple[int, int]]:
    numbers = table.add(b"".join(name_digest(path) for move in moves for path in move)).tolist()
    return list(zip(numbers[::2], numbers[1::2], strict=True))
