"""Choosing a plan, and estimating whether placing it pays off. This blocks, so use a thread."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import trio
from pyroaring import BitMap

from codedcast_coding.codes.arrays import Array
from codedcast_coding.codes.shares import Share, SlotShare, covers
from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.holdings.desired import share_sizes
from codedcast_coding.holdings.digests import as_numbers
from codedcast_coding.holdings.ranked import Ranked
from codedcast_coding.planning.openings import beside, opened, with_openings
from codedcast_coding.planning.plan import HPF, Plan, Scenario
from codedcast_coding.planning.prediction import placement_bytes, predict
from codedcast_coding.planning.schemes import PAPER_SCHEMES, explain, make_plan
from codedcast_coding.planning.titles import Ranking, Titles
from codedcast_coding.policy.concurrency import Busy
from codedcast_coding.policy.concurrency import setting as busy_setting
from codedcast_host.text import abridged
from codedcast_host.units import format_size
from codedcast_protocol.control.admin import Place, PlaceResult

from ..library import Entry, Library
from ..plan.saved import SavedPlan, changed_pins, is_pinned, with_pins, without_pins
from ..plan.targets import Targets

Shares = Mapping[Share, BitMap]

_SAMPLED_CLIENTS = 12
_LEAST_SAVING = 0.02  # A plan must save at least this share of the bytes that would cross the link.
# A placement must pay off within this multiple of the remembered demand. With the default
# half-life, that is about a month.
_HORIZON = 3


@dataclass(frozen=True)
class Situation:
    """What a plan is made for, copied so that a thread can read it."""

    caches: Mapping[str, int]
    concurrency: Busy | None  # This is None until it has been measured.
    rate: float | None
    current: SavedPlan | None
    orphaned: bool


def decide(
    request: Place, situation: Situation, library: Library, entries: Mapping[str, Entry]
) -> tuple[SavedPlan, PlaceResult]:
    """Choose a plan. The result has the predictions, but no measurements yet."""

    def read(path: str) -> bytes:
        return trio.from_thread.run(library.content, entries[path]) or b""

    current = situation.current
    sizes = {path: entry.size for path, entry in entries.items()}
    if not (sizes and library.indexer.present):
        hint = "; name an origin's files with --popularity or --pin" * bool(library.origins.routes)
        raise CodedcastError(f"the library has no files{hint}")
    if not situation.caches:
        raise CodedcastError("no client has joined yet, so there is nothing to plan for")
    pins = changed_pins(current.pins if current else (), request.pin, request.unpin, sizes)
    pinned = {path for path in sizes if is_pinned(path, pins)}
    taken = sum(sizes[path] for path in pinned)
    if small := [name for name, size in sorted(situation.caches.items()) if size < taken]:
        raise InputError(too_many_pins(small, taken))
    ranking, unmatched = _rank(request, titles := Titles(sizes, read), sizes, library)
    ranking = replace(ranking, sizes=sizes | dict.fromkeys(pinned, 0))
    caches = np.array([size for _, size in sorted(situation.caches.items())], np.int64)
    measured = request.measure and request.scheme not in PAPER_SCHEMES and situation.concurrency
    active, batch, viewers = measured or (request.active, request.batch, 0)
    batch, viewers = max(batch, request.batch), request.viewers or viewers
    if request.viewers and request.measure:
        clients = len(caches)  # Viewers are at random sites, so not all sites are busy.
        active, batch, _ = busy_setting(
            clients * (1 - (1 - 1 / clients) ** viewers), viewers, 0, clients
        )
    setting = caches - taken, active, batch
    units = replace(
        ranking.by_unit(*setting),
        rate=situation.rate,
        viewers=viewers * (request.scheme not in PAPER_SCHEMES),
    )
    plan, rate = make_plan(request.scheme, units, current=current.plan if current else None)
    openings: dict[str, int] = {}
    if plan.scheme == "auto" and plan.layouts:
        plan, openings = _with_openings(plan, units, ranking, titles, current)
        rest = beside(units, ranking.per_unit(openings))
        rate = predict(plan, rest) / units.file_bytes if openings else rate
    hpf_rate, kept = predict(HPF, units) / units.file_bytes, False
    if current and request.min_gain > 0 and _comparable(situation, plan, pins):
        old_ranking, old_plan = ranking.fold(*without_pins(current, taken))
        old_openings = {current.paths[rank]: length for rank, length in current.plan.openings}
        member_cache = max(old_plan.member_cache - sum(old_openings.values()), 0)
        old_plan = replace(old_plan, member_cache=member_cache, openings=())
        old_units = replace(old_ranking.by_unit(*setting), viewers=units.viewers)
        old_rest = beside(old_units, old_ranking.per_unit(old_openings))
        old_rate = predict(old_plan, old_rest) / units.file_bytes
        if rate >= old_rate * (1 - request.min_gain):
            plan, rate, ranking, openings, kept = (
                old_plan,
                old_rate,
                old_ranking,
                old_openings,
                True,
            )

    paths, chances = ranking.paths, ranking.by_file(*setting).popularity
    plan, order = with_pins(ranking.unfold(plan), paths, pinned, taken)
    paths = [paths[rank] for rank in order]
    plan = opened(plan, {rank: openings[p] for rank, p in enumerate(paths) if p in openings})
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
        measured=bool(measured) and not request.viewers,
        viewers=units.viewers,
        pinned_files=len(pinned),
    )
    conditions = active, request.batch, request.measure, True, pins, len(pinned)
    return SavedPlan(plan, text, tuple(paths), weights, *conditions), result


def _with_openings(
    plan: Plan, units: Scenario, ranking: Ranking, titles: Titles, current: SavedPlan | None
) -> tuple[Plan, dict[str, int]]:
    """Return a plan for the room that the openings leave, and the openings' lengths by path."""
    lengths = titles.openings()
    in_force, openings = current.plan if current else None, dict[str, int]()
    plan, chosen = with_openings(plan, units, ranking.per_unit(lengths), in_force)
    for place in chosen.nonzero()[0].tolist():
        unit = ranking.units[place]
        own = {unit[0]: int(chosen[place])} if len(unit) == 1 else lengths
        openings |= {p: min(own[p], ranking.sizes.get(p, 0)) for p in unit if p in own}
    return plan, {path: length for path, length in openings.items() if length}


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
    """Estimate the bytes that a placement sends, and warn if it would not pay off.

    `price` gives the cost of a coded byte at the expected concurrency. `asked` is the recent demand
    in bytes.
    """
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
    """Return the bytes to send. Each stripe goes once: whole, or as shares if that is less."""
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
    """Return the share of the requested bytes that these caches keep off the link."""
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
