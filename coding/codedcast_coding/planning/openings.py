"""Openings: the first seconds of titles, which every site holds whole.

A viewer's start cannot wait for others to be coded with, so it costs the link nearly its full size,
and the viewer waits for it. An opening makes the start a cache hit, and gives the next stripes time
to join a step.
"""

from dataclasses import replace

import numpy as np

from ..codes.arrays import Array
from ..stripes import CHUNK_BYTES, Ints
from .plan import Plan, Scenario
from .search import auto_plan

OPENING_SECONDS = 4.0
OPENING_BYTES = 2 * CHUNK_BYTES  # A file does not give its bitrate. This is 4 s at 4 Mbit/s.
MOST_OF_CACHE = 1 / 8
# An opening is at most this fraction of its title. Openings of shorter titles would leave too
# little of the caches for coding.
_MOST_OF_TITLE = 1 / 20
# A byte of an opening is worth this many other bytes of its title. Even viewers who soon leave read
# it, it would be sent uncoded, and somebody would wait for it.
_WORTH = 4.0


def with_openings(
    plan: Plan, scenario: Scenario, lengths: Ints, current: Plan | None = None
) -> tuple[Plan, Ints]:
    """Return a plan for the room that the openings leave, and the bytes of each title's opening.

    `plan` was made without openings. `lengths` are the sizes that the openings would have.
    """
    array, none = next(iter(plan.layouts), None), np.zeros_like(lengths)
    if not isinstance(array, Array):
        return plan, none
    is_file = scenario.parts is None or scenario.parts == 1
    lengths = np.where(is_file, -(-lengths // array.stripe_bytes) * array.stripe_bytes, lengths)
    head, end = plan.zones[0].files, sum(zone.files for zone in plan.zones)
    # An opening must be worth more than the share that it displaces, which is the last title's.
    least = scenario.popularity[end - 1] * array.rows / array.cached * (1 - 1 / array.gain)
    is_worth = (scenario.popularity * _WORTH >= least) & (np.arange(len(lengths)) >= head)
    chosen = lengths * (is_worth & (lengths <= scenario.sizes * _MOST_OF_TITLE))
    chosen[chosen.cumsum() > plan.member_cache * MOST_OF_CACHE] = 0
    if not chosen.any():
        return plan, none
    narrower = auto_plan(beside(scenario, chosen), current, spare_slots=True)
    return (narrower, chosen) if narrower.layouts else (plan, none)


def beside(scenario: Scenario, openings: Ints) -> Scenario:
    """Return what is left to plan, once the caches hold these openings."""
    caches = (scenario.caches - int(openings.sum())).clip(0)
    return replace(scenario, sizes=(scenario.sizes - openings).clip(0), caches=caches)


def opened(plan: Plan, openings: dict[int, int]) -> Plan:
    """Add openings to a plan from `with_openings`. `openings` maps a file's rank to its bytes."""
    if not (openings and plan.layouts):
        return plan
    member_cache = plan.member_cache + sum(openings.values())
    return replace(plan, member_cache=member_cache, openings=tuple(sorted(openings.items())))
