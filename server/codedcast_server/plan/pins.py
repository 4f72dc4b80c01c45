"""Pins, which every cache holds whole ahead of any plan; and how pins and ranks follow renames."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.errors import InputError
from codedcast_coding.planning.plan import Plan, Zone
from codedcast_protocol.limits import check_path, folders_of

from ..library import Moves
from .saved import SavedPlan


def is_pinned(path: str, pins: Collection[str]) -> bool:
    """The empty pin is the whole library."""
    while pins and path not in pins:
        if not path:
            return False
        path = path.rpartition("/")[0]
    return bool(pins)


def changed_pins(
    pins: Sequence[str], add: Sequence[str], remove: Sequence[str], paths: Collection[str]
) -> tuple[str, ...]:
    added, removed = list(map(_plain, add)), list(map(_plain, remove))
    for pin in added:
        if not any(is_pinned(path, (pin,)) for path in paths):
            raise InputError(f"cannot pin {pin}: the library has no such file or folder")
    for pin in removed:
        if pin not in pins:
            raise InputError(f"{pin} is not pinned; the pins are: {', '.join(pins) or 'none'}")
    return tuple(sorted({*pins}.difference(removed).union(added)))


def with_pins(
    plan: Plan, paths: Sequence[str], pinned: Collection[str], size: int
) -> tuple[Plan, list[int]]:
    """A plan that was made for the room beside the pins, and the new order of its `paths`."""
    order = sorted(range(len(paths)), key=lambda rank: paths[rank] not in pinned)
    if not (pinned and plan.zones):
        return plan, order
    zones, start = [Zone(len(pinned), WHOLE)], 0
    for zone in plan.zones:
        files = sum(path not in pinned for path in paths[start : start + zone.files])
        zones.append(Zone(files, zone.layout))
        start += zone.files
    return Plan(plan.scheme, tuple(zones), plan.member_cache + size), order


def without_pins(saved: SavedPlan, size: int) -> tuple[Plan, Sequence[str]]:
    plan = saved.plan
    if saved.pinned and plan.zones[:1] == (Zone(saved.pinned, WHOLE),):
        plan = replace(plan, zones=plan.zones[1:], member_cache=max(plan.member_cache - size, 0))
    return plan, saved.paths[saved.pinned :]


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
    pins = _moved_pins(saved.pins, moves, paths[: saved.pinned], exists)
    return replace(saved, paths=tuple(paths), pins=pins)


def _moved_pins(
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


def _plain(pin: str) -> str:
    pin = pin.removeprefix("./").strip("/")
    return "" if pin in ("", ".") else check_path(pin)
