"""Test openings: the first seconds of titles, which every site holds whole."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pyroaring import BitMap

from codedcast import zipf
from codedcast_coding.codes.arrays import Subset
from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.holdings.desired import DesiredState
from codedcast_coding.planning.openings import OPENING_BYTES, with_openings
from codedcast_coding.planning.plan import Plan, Scenario, Zone
from codedcast_coding.planning.search import auto_plan

from .test_policy import MIB, ranked


def planned(size, cache):
    scenario = Scenario(zipf(24, 0.6), np.full(24, size), np.full(12, cache))
    return with_openings(auto_plan(scenario), scenario, np.full(24, OPENING_BYTES))


def test_films_get_openings_and_stay_coded_but_short_files_get_none():
    plan, openings = planned(80 * MIB, 488 * MIB)
    assert openings.tolist() == [2 * MIB] * 24 and sum(zone.files for zone in plan.zones) == 24
    assert not planned(8 * MIB, 49 * MIB)[1].any()


@given(st.lists(st.integers(0, 30 * MIB), min_size=4, max_size=9), st.integers(16, 60))
def test_a_cache_with_openings_keeps_to_its_size(sizes, megabytes):
    zones, cache = (Zone(1, WHOLE), Zone(len(sizes) - 2, Subset(4, 1))), megabytes * MIB
    library = ranked(Plan("auto", zones, cache, ((1, MIB + 1), (3, 5))), sizes)
    wanted = library.target_set(cache, 2)
    first = BitMap([*library.file(1).stripes[:2], *library.file(3).stripes[:1]])
    assert first == library.openings(cache) <= wanted.shares.get(WHOLE, BitMap())
    desired = DesiredState(cache, library, wanted.shares, wanted.catalog)
    assert sum(map(len, wanted.shares.values())) == len(desired.inventory)
    assert desired.size == wanted.size <= cache
    assert not library.openings(cache - 1)


def test_only_required_files_displace_an_opening():
    plan = Plan("auto", (Zone(0, WHOLE), Zone(3, Subset(4, 1))), 20 * MIB)
    library = ranked(replace(plan, openings=((1, MIB),)), [20 * MIB] * 3)
    wanted, file = library.target_set(20 * MIB, 0), library.file(1)
    desired = DesiredState(20 * MIB, library, wanted.shares, wanted.catalog)
    assert file.name not in desired.names[WHOLE]
    desired.evict(file, WHOLE, None, 20 * MIB)
    assert desired.inventory.share_of(file.stripes[0]) == WHOLE
    desired.release(library)
    assert file.name in desired.names[WHOLE]
    desired.evict(file, WHOLE, None, 20 * MIB)
    assert desired.inventory.share_of(file.stripes[0]) is None
