"""The plan as it is kept in the state folder, with its pins; and how it follows renames."""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.errors import InputError
from codedcast_coding.planning.plan import Plan, Zone
from codedcast_coding.stripes import DIGEST_BYTES, checksum
from codedcast_host.files import write_atomically
from codedcast_protocol.control.codec import Codec, ProtocolError
from codedcast_protocol.limits import check_path, folders_of

from ..library import Moves

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SavedPlan:
    """A plan, with the ranking and conditions it was made for. The fields are a stored format."""

    plan: Plan
    description: str
    paths: tuple[str, ...]  # The most popular comes first.
    popularity: tuple[float, ...]
    active: float
    batch: int
    measured: bool | None = None  # This says whether `active` was left to the server to measure.
    placed: bool = True  # This is false while traffic alone has filled the caches.
    pins: tuple[str, ...] = ()  # A pin is a file or a folder.
    pinned: int = 0  # This many of `paths`, at the start, were pinned when the plan was made.

    @property
    def follows_concurrency(self) -> bool:
        return self.active == 1 if self.measured is None else self.measured

    def askers(self, clients: int) -> int:
        """Return how many of these clients the plan expects to ask at once."""
        return max(round(self.active * clients), 1)

    def save(self, state: Path) -> None:
        write_checked(state / "plan", _SAVED_PLAN.dumps(self))


UNPLACED = SavedPlan(Plan("auto"), "Caches fill from traffic.", (), (), 1, 1, True, placed=False)
_SAVED_PLAN: Codec[SavedPlan] = Codec(SavedPlan)


def load_plan(state: Path) -> SavedPlan | None:
    try:
        return _SAVED_PLAN.loads(read_checked(state / "plan"))
    except FileNotFoundError:
        return UNPLACED
    except ProtocolError:
        log.warning("the saved plan is damaged; caches stay as they are until the next `place`")
        return None


def write_checked(path: Path, body: bytes) -> None:
    write_atomically(path, checksum(body) + body)


def read_checked(path: Path) -> bytes:
    data = path.read_bytes()
    if checksum(body := data[DIGEST_BYTES:]) != data[:DIGEST_BYTES]:
        raise ProtocolError("wrong checksum")
    return body


def is_pinned(path: str, pins: Collection[str]) -> bool:
    """Return whether a pin covers this path. The empty pin covers the whole library."""
    while pins and path not in pins:
        if not path:
            return False
        path = path.rpartition("/")[0]
    return bool(pins)


def changed_pins(
    pins: Sequence[str], add: Sequence[str], remove: Sequence[str], paths: Collection[str]
) -> tuple[str, ...]:
    added, removed = list(map(plain_path, add)), list(map(plain_path, remove))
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
    """Add the pinned files to a plan that was made for the room that they leave.

    Return the new plan, and the new order of its `paths`.
    """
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
    """Apply renames to a plan. A file moved onto another gets the better of their two ranks."""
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
    """Return the pins after these renames.

    A pin follows most of the files that were `placed` for it, once nothing `exists` under it. Its
    old name stays pinned, for files that may appear there. If the files move back to the old name,
    the new name is unpinned.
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


def plain_path(pin: str) -> str:
    """Spell a file or a folder as pins and jobs do. The whole library is the empty path."""
    pin = pin.removeprefix("./").strip("/")
    return "" if pin in ("", ".") else check_path(pin)
