"""Choosing an array from the traffic alone, for caches that nobody has placed a coded plan in."""

from dataclasses import replace

import numpy as np

from ..codes.arrays import Array
from ..codes.shares import WHOLE
from ..planning.plan import Plan, Scenario, Zone
from ..planning.search import auto_plan
from ..stripes import CHUNK_BYTES, Ints
from .admission import AdmissionPolicy

# The planner looks again when the number of busy clients has grown by a factor. The first factor
# applies while there is no array, and the second once there is one.
_GROWTH, _CHANGE_GROWTH = 1.3, 2.0
_CLIENTS_GROWTH = 1.5  # It also looks again when the number of clients has grown by this factor.


class SelfPlanner:
    """A trigger that says when to search for an array, since a search takes seconds."""

    def __init__(self) -> None:
        self._busy, self._clients, self._requests = 0.0, 0, 0

    def due(self, policy: AdmissionPolicy, clients: int) -> bool:
        """Return whether to search now. After a yes, the answer is no until something changes."""
        if not (policy.pressed and policy.concurrency.measured and clients > 1):
            return False
        busy, requests = policy.concurrency.busy, policy.utility.forecast.counts.clock
        if busy < policy.rules.least_busy:
            return False
        if policy.utility.array is None:
            due = busy > self._busy * _GROWTH or requests > 2 * self._requests
        elif self._clients:
            due = clients > self._clients * _CLIENTS_GROWTH or busy > self._busy * _CHANGE_GROWTH
        else:  # The array was chosen before a restart.
            self._busy, self._clients, due = busy, clients, False
        if due:
            self._busy, self._clients, self._requests = busy, clients, requests
        return due


def measured_scenario(policy: AdmissionPolicy, caches: Ints, rate: float | None) -> Scenario:
    utility = policy.utility
    files = utility.ranked.files
    priors = np.pad(utility.popularity, (0, len(files.sizes) - len(utility.popularity)))
    chances = utility.forecast.chances(None, files.names.tolist(), priors)
    order = np.argsort(-chances, kind="stable")
    active, batch, viewers = policy.concurrency.setting(len(caches))
    setting = chances[order] / chances.sum(), files.sizes[order], caches, active, batch
    return Scenario(*setting, rate=rate, viewers=viewers)


def with_array(plan: Plan, scenario: Scenario) -> Plan | None:
    """Return `plan` with a better array, or None if there is none.

    The array's zone has no files, so adopting the plan sends nothing.
    """
    # Files stay in stripes of one chunk, so each is padded by itself.
    parts = np.maximum(-(-scenario.sizes // CHUNK_BYTES), 1)
    best = auto_plan(replace(scenario, parts=parts), plan)
    if not best.layouts or best.layouts == plan.layouts:
        return None
    whole = tuple(zone for zone in plan.zones if zone.layout == WHOLE)
    return Plan("auto", (*whole, Zone(0, best.layouts[0])), best.member_cache)


def array_of(plan: Plan) -> Array | None:
    return next((layout for layout in plan.layouts if isinstance(layout, Array)), None)
