"""The cache policy by itself: requests and steps go in, and desired states come out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyroaring import BitMap

from codedcast_coding.codes.arrays import Subset
from codedcast_coding.codes.shares import WHOLE, SlotShare
from codedcast_coding.holdings.desired import DesiredState
from codedcast_coding.holdings.required import FileSet
from codedcast_coding.planning.plan import Plan, Zone
from codedcast_coding.policy.admission import AdmissionPolicy, Refusal
from codedcast_coding.policy.concurrency import Concurrency, coded_price
from codedcast_coding.policy.forecast import Forecast
from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.policy.utility import Utility

from .test_caches import ranked

MIB, ARRAY, SITES = 1 << 20, Subset(4, 1), "abcd"
CODED = Plan("auto", (Zone(8, ARRAY),))


class Group:
    """The group has four sites, and each has room for two of the twelve files."""

    def __init__(self, plan=None, pinned=(), sizes=(MIB,) * 12, **rules):
        self.ranked = ranked(plan or Plan("auto"), list(sizes))
        prior = 1 / np.arange(1, 13) if plan else np.zeros(0)
        pins = FileSet(self.ranked, BitMap(self.ranked.file(rank).name for rank in pinned))
        utility = Utility(Forecast(), self.ranked, prior / prior.sum(), CacheRules(**rules))
        self.policy, self.now = AdmissionPolicy(utility, Concurrency()), 0
        if plan and plan.layouts:
            self.policy.code_with(ARRAY, 4)
        for member, site in enumerate(SITES):
            placed = self.ranked.target_set(2 * MIB, member)[:2] if plan else ({}, BitMap())
            self.policy.add(site, DesiredState(2 * MIB, self.ranked, *placed), member)
            self.policy.require(site, pins.names, pins.stripes)

    def read(self, site, *ranks, pause=100):
        for file in map(self.ranked.file, ranks):
            self.now += pause
            self.policy.on_request(site, file)
            if self.held(site).get(file.rank) != WHOLE:
                plain = file.rank not in self.held(site) or self.policy.goes_plain(site, file)
                passing = [(site, file, number) for number in file.stripes]
                self.policy.admit(passing, SITES, self.now, overheard=plain)

    def held(self, site):
        shares = self.policy.caches[site].desired.inventory.shares
        return {self.ranked.locate(n)[0]: share for share, some in shares.items() for n in some}


@pytest.mark.parametrize(("overhearing", "holders"), [(True, "abcd"), (False, "a")])
def test_what_passes_is_kept_while_there_is_room(overhearing, holders):
    group = Group(overhearing=overhearing)
    group.read("a", 5)
    assert "".join(site for site in SITES if group.held(site) == {5: WHOLE}) == holders


def test_a_small_file_is_overheard_from_its_second_request():
    group = Group(sizes=[500] * 12)
    group.read("a", 5)
    assert not group.held("c")
    group.read("b", 5)
    assert group.held("c") == {5: WHOLE}


def test_a_crawl_evicts_no_favourite_and_each_refusal_has_its_reason():
    group = Group(Plan("auto"))
    group.read("a", *[0, 1] * 20, *range(2, 8))
    assert all(group.held(site) == {0: WHOLE, 1: WHOLE} for site in SITES)
    assert group.policy.refusals == {Refusal.LOW_UTILITY: 6 * 4}


def test_a_new_favourite_displaces_the_least_useful_but_no_pin():
    group = Group(Plan("auto"), pinned=[1])
    for site in SITES * 5:
        group.read(site, 9)
    assert all(group.held(site) == {1: WHOLE, 9: WHOLE} for site in SITES)
    group = Group(Plan("auto"), pinned=[0, 1])
    group.read("a", 9)
    assert set(group.policy.refusals) == {Refusal.NOTHING_TO_EVICT}


def test_a_sites_own_favourite_stays_its_own():
    group = Group(Plan("auto"))
    for _ in range(30):
        group.read("a", 9)
        for site in "bcd":
            group.read(site, 0, 1)
    assert (9 in group.held("a"), 9 in group.held("b")) == (True, False)


@pytest.mark.parametrize(("payback", "whole"), [(1, True), (0, False)])
def test_a_coded_favourite_becomes_whole_at_sites_that_never_asked(payback, whole):
    group = Group(CODED, payback=payback)
    for site in "abc" * 10:
        group.policy.on_request(site, group.ranked.file(3))
    group.read("a", 3)
    assert group.held("d")[3] == (WHOLE if whole else SlotShare(ARRAY, 3))


def test_a_change_that_costs_the_link_waits_until_the_peak_is_over():
    group = Group(CODED)
    policy, file = group.policy, group.ranked.file(3)
    while not policy.goes_plain("a", file):
        policy.on_request("abc"[policy.utility.forecast.counts.clock % 3], file)
    for viewer in range(50):
        policy.on_watching("b", group.ranked.file(0), viewer, 0)
    assert not policy.goes_plain("a", file)


@settings(max_examples=60)
@given(st.lists(st.tuples(st.sampled_from(SITES), st.integers(0, 11)), max_size=60))
def test_a_share_is_held_by_every_site_or_by_none(requests):
    group = Group(CODED)
    for site, rank in requests:
        group.read(site, rank)
        held = [group.held(each) for each in SITES]
        coded = {rank for each in held for rank, share in each.items() if share != WHOLE}
        assert all(coded <= each.keys() for each in held)


@pytest.mark.parametrize("charged", [True, False])
def test_a_site_that_evicts_shares_is_charged_for_the_others_loss(charged):
    group = Group(CODED, group_price=charged)
    for site in SITES:  # A site's loss is weighted by how much the site reads.
        group.policy.on_request(site, group.ranked.file(0))
    evictor, cache = group.policy._evictor, group.policy.caches["a"]
    members, least = list(group.policy.caches.values()), group.policy.coded.least()
    for each in members[1:]:
        each.desired.capacity += 10 * MIB  # The other sites then have no use for more room.
    assert evictor.make_room(cache, 1, 2 * least, -1, members) != charged


def test_the_price_of_a_coded_byte_is_measured():
    concurrency = Concurrency()
    assert concurrency.price(ARRAY, 4, 0) == pytest.approx(0.375)
    concurrency.on_coded(100 * MIB, 60 * MIB)
    assert concurrency.price(ARRAY, 4, 0) == pytest.approx(0.6)


@pytest.mark.parametrize("price", [1, 1.3])
def test_shares_that_are_measured_to_save_nothing_give_way_to_whole_files(price):
    group = Group(CODED)
    group.read("a", 9, 10)
    group.policy.utility.set_price(ARRAY, price)
    group.policy.coded.invalidate()
    group.read("a", *[11] * 10)
    assert group.held("a")[11] == WHOLE
    assert 0 < group.policy.utility.forecast.horizon < np.inf


def test_shares_that_a_viewer_is_using_are_not_evicted():
    group = Group(CODED)
    group.policy.on_watching("b", group.ranked.file(7), "film", 0)
    group.read("a", *[9] * 10, pause=1)
    assert (9 in group.held("a"), 7 in group.held("a"), 6 in group.held("a")) == (True, True, False)


def test_a_share_is_worth_more_than_the_rest_only_when_many_are_busy():
    utility = Group(CODED).policy.utility
    for clients, values in ((1, (1, 1)), (4, (2.5, 0.5))):
        utility.set_price(ARRAY, coded_price(ARRAY, clients))
        assert (utility.as_share, utility.as_rest) == pytest.approx(values)


def test_the_forecast_follows_a_change_of_taste():
    forecast = Forecast()
    forecast.files = 100
    for name in [1] * 200 + [2] * 150:
        forecast.record("a", name, 0.01)
    chances = [forecast.chance("a", name, 0.01) for name in (2, 1, 3)]
    assert chances == sorted(chances, reverse=True)
    assert forecast.chances("a", [2, 1, 3], np.full(3, 0.01)) == pytest.approx(chances)


@settings(max_examples=60)
@given(
    st.sampled_from([None, CODED]),
    st.lists(st.integers(1, 3 * MIB), min_size=12, max_size=12),
    st.lists(st.tuples(st.sampled_from(SITES), st.integers(0, 11)), max_size=40),
)
def test_no_cache_ever_outgrows_its_size(plan, sizes, requests):
    group = Group(plan, sizes=sizes)
    for site, rank in requests:
        group.read(site, rank)
    for cache in group.policy.caches.values():
        shares = cache.desired.inventory.shares.items()
        files = (
            (s, n, group.ranked.file(group.ranked.locate(n)[0])) for s, some in shares for n in some
        )
        assert sum(s.size(file.size_of(n)) for s, n, file in files) == cache.desired.size <= 2 * MIB
