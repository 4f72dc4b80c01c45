"""Choosing a plan for the library and the clients. This blocks, and runs in a thread."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.planning.plan import HPF, Plan, Scenario
from codedcast_coding.planning.prediction import placement_bytes, predict
from codedcast_coding.planning.schemes import PAPER_SCHEMES, explain, make_plan
from codedcast_coding.planning.titles import Ranking, Titles
from codedcast_host.text import abridged
from codedcast_host.units import format_size
from codedcast_protocol.control.admin import Place, PlaceResult

from ..library import Library
from ..plan.pins import changed_pins, is_pinned, with_pins, without_pins
from ..plan.saved import SavedPlan


@dataclass(frozen=True)
class Situation:
    """What a plan is made for, copied so that a thread can read it."""

    caches: Mapping[str, int]
    concurrency: tuple[float, int] | None  # `active` and `batch`, if they have been measured.
    rate: float | None
    current: SavedPlan | None
    orphaned: bool


def decide(request: Place, situation: Situation, library: Library) -> tuple[SavedPlan, PlaceResult]:
    """The result has the predictions, but nothing measured yet."""

    def read(path: str) -> bytes:
        return trio.from_thread.run(library.content, entries[path]) or b""

    entries, current = dict(library.entries), situation.current
    sizes = {path: entry.size for path, entry in entries.items()}
    if not (sizes and library.present):
        raise CodedcastError("the library has no files")
    if not situation.caches:
        raise CodedcastError("no client has joined yet, so there is nothing to plan for")
    pins = changed_pins(current.pins if current else (), request.pin, request.unpin, sizes)
    pinned = {path for path in sizes if is_pinned(path, pins)}
    taken = sum(sizes[path] for path in pinned)
    if small := [name for name, size in sorted(situation.caches.items()) if size < taken]:
        raise InputError(too_many_pins(small, taken))
    ranking, unmatched = _rank(request, Titles(sizes, read), sizes, library)
    ranking = replace(ranking, sizes=sizes | dict.fromkeys(pinned, 0))
    caches = np.array([size for _, size in sorted(situation.caches.items())], np.int64)
    measured = request.measure and request.scheme not in PAPER_SCHEMES and situation.concurrency
    active, batch = measured or (request.active, request.batch)
    batch = max(batch, request.batch)
    setting = caches - taken, active, batch
    units = replace(ranking.by_unit(*setting), rate=situation.rate)
    plan, rate = make_plan(request.scheme, units, current=current.plan if current else None)
    hpf_rate, kept = predict(HPF, units) / units.file_bytes, False
    if current and request.min_gain > 0 and _comparable(situation, plan, pins):
        old_ranking, old_plan = ranking.fold(*without_pins(current, taken))
        old_rate = predict(old_plan, old_ranking.by_unit(*setting)) / units.file_bytes
        if rate >= old_rate * (1 - request.min_gain):
            plan, rate, ranking, kept = old_plan, old_rate, old_ranking, True

    paths, chances = ranking.paths, ranking.by_file(*setting).popularity
    plan, order = with_pins(ranking.unfold(plan), paths, pinned, taken)
    paths = [paths[rank] for rank in order]
    ranked_sizes = np.array([sizes.get(path, 0) for path in paths], np.int64)
    scenario = Scenario(chances[order], ranked_sizes, caches, active, batch)
    text, weights = explain(plan, scenario), tuple(scenario.popularity.tolist())
    result = PlaceResult(
        scheme=plan.scheme,
        plan=text,
        kept=kept,
        predicted_rate=rate,
        predicted_hpf_rate=hpf_rate,
        predicted_placement_bytes=placement_bytes(plan, scenario),
        unmatched=len(unmatched),
        unmatched_names=tuple(unmatched[:20]),
        active=active,
        batch=batch,
        measured=bool(measured),
        pinned_files=len(pinned),
    )
    conditions = active, request.batch, request.measure, True, pins, len(pinned)
    return SavedPlan(plan, text, tuple(paths), weights, *conditions), result


def too_many_pins(clients: list[str], size: int) -> str:
    return (
        f"the pinned files, {format_size(size)} in all, do not fit in the cache of "
        f"{abridged(clients, 1)}; nothing was changed"
    )


def _rank(
    request: Place, titles: Titles, sizes: Mapping[str, int], library: Library
) -> tuple[Ranking, list[str]]:
    if request.counts is not None:
        return titles.by_counts(dict(request.counts))
    if request.popularity != "learned":
        return titles.by_law(request.popularity), []
    counts = {path: count for path, count in library.requests.counts().items() if path in sizes}
    if not counts:
        raise CodedcastError("no requests have been counted yet, so no popularity is learned")
    return titles.by_counts(counts)


def _comparable(situation: Situation, new: Plan, pins: tuple[str, ...]) -> bool:
    current = situation.current
    if current is None or situation.orphaned or not current.placed or current.pins != pins:
        return False
    return current.plan.scheme == new.scheme and new.scheme not in PAPER_SCHEMES
