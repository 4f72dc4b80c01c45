"""Pins: files and folders that every cache holds whole, ahead of any plan."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.errors import InputError
from codedcast_coding.planning.plan import Plan, Zone
from codedcast_protocol.limits import check_path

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


def _plain(pin: str) -> str:
    pin = pin.removeprefix("./").strip("/")
    return "" if pin in ("", ".") else check_path(pin)
