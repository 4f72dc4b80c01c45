"""Drive the server's record of a client's cache through its phases, by messages alone."""

import pytest
from pyroaring import BitMap

from codedcast_coding.codes.arrays import Subset
from codedcast_coding.codes.shares import WHOLE, SlotShare
from codedcast_coding.holdings.desired import DesiredState
from codedcast_coding.holdings.digests import DigestTable
from codedcast_coding.planning.plan import Plan, Zone
from codedcast_coding.stripes import checksum
from codedcast_protocol.control.messages import Holdings
from codedcast_server.caches.cache import ClientCache, Phase
from codedcast_server.library import Entry
from codedcast_server.library.source import Stamp
from codedcast_server.plan.saved import SavedPlan
from codedcast_server.plan.targets import Targets

SIZE, ARRAY = 200_000, Subset(2, 1)
SHARE = SlotShare(ARRAY, 0)


class Site:
    """This site's plan holds file a whole, files b and c coded, and nothing of file d."""

    async def join(self, whole=""):
        plan, self.table = Plan("auto", (Zone(1, WHOLE), Zone(2, ARRAY))), DigestTable()
        self.targets = Targets(SavedPlan(plan, "", tuple("abcd"), (0.25,) * 4, 1, 1), self.table)
        self.entries = {p: Entry(p, Stamp(SIZE, 0, 0), checksum(p.encode()), b"v") for p in "abcd"}
        await self.targets.build(dict(self.entries))
        self.cache = ClientCache(self.table, {})
        self.store(WHOLE, whole)
        assert (self.cache.phase, self.cache.reviewable) == (Phase.JOINING, False)
        self.cache.on_ready(())
        return self

    def digests(self, paths):
        return tuple(self.entries[path].locate(0, 1 << 20).stripe.digest for path in paths)

    def numbers(self, paths):
        return BitMap(map(self.table.find, self.digests(paths)))

    def store(self, share, paths):
        self.cache.on_holdings(Holdings(((share, self.digests(paths)),)))

    def review(self, skipped=""):
        assert self.cache.reviewable
        return self.cache.review(
            self.targets.target_set(2 * SIZE, 0), self.targets, self.numbers(skipped)
        )

    def fill(self):
        while self.review():
            pass
        self.cache.begin_fill(self.cache.missing.numbers())
        self.store(WHOLE, "a")
        self.store(SHARE, "bc")


@pytest.fixture
async def site():
    return await Site().join()


async def test_it_is_full_only_once_all_is_reported_stored(site):
    assert [manifest.path for manifest in site.review().learn] == ["a"]
    assert (site.cache.phase, site.review(), site.cache.phase) == (Phase.STALE, None, Phase.FILLING)
    assert site.cache.most_wanted(site.targets, 2) == list(site.numbers("ab"))
    site.cache.begin_fill(site.numbers("abc"))
    site.store(WHOLE, "a")
    assert (site.cache.phase, site.cache.share_of(*site.digests("b"))) == (Phase.FILLING, None)
    site.store(SHARE, "bc")
    assert (site.cache.phase, site.cache.share_of(*site.digests("b"))) == (Phase.FULL, SHARE)


async def test_what_it_drops_or_trims_counts_as_done_and_lands_before_the_next_review():
    site = await Site().join(whole="abd")
    tidy = site.review()
    assert (tidy.drop, [share for _, share in tidy.trim], tidy.learn) == (
        site.digests("d"),
        [SHARE],
        (),
    )
    assert list(map(site.cache.share_of, site.digests("abd"))) == [WHOLE, SHARE, None]
    assert not site.cache.reviewable
    site.store(SHARE, "b")
    assert site.review().learn
    assert (site.review(), site.cache.missing.numbers()) == (None, site.numbers("c"))


@pytest.mark.parametrize("event", ["lost", "stray", "plan"])
async def test_a_full_cache_turns_stale(site, event):
    site.fill()
    site.cache.on_reset()
    assert (site.cache.phase, site.cache.admits(0)) == (Phase.FULL, True)
    {
        "lost": lambda: site.cache.on_holdings(Holdings(lost=site.digests("b"))),
        "stray": lambda: site.store(WHOLE, "d"),
        "plan": site.cache.invalidate,
    }[event]()
    assert (site.cache.phase, site.cache.admits(0)) == (Phase.STALE, False)


async def test_a_reset_brings_back_what_was_on_its_way_but_for_skipped_files(site):
    site.review(), site.review()
    site.cache.begin_fill(site.numbers("ab"))
    site.cache.on_reset()
    assert (site.review(skipped="c"), site.cache.missing.numbers()) == (None, site.numbers("ab"))


async def test_what_traffic_brings_leaves_it_full(site):
    site.fill()
    cache, ranked = site.cache, site.targets.ranked
    desired = DesiredState(2 * SIZE, ranked, cache.shares, cache.catalog)
    desired.evict(ranked.file(0), WHOLE, None, SIZE)
    desired.keep(ranked.file(3), site.numbers("d"), WHOLE)
    tidy = cache.admit(site.numbers("d"), desired, site.targets)
    assert (tidy.drop, len(tidy.forget), tidy.learn[0].path) == (site.digests("a"), 1, "d")
    assert (cache.phase, cache.share_of(*site.digests("d"))) == (Phase.FULL, None)
    site.store(WHOLE, "d")
    assert (cache.phase, cache.share_of(*site.digests("d"))) == (Phase.FULL, WHOLE)


async def test_a_store_in_trouble_is_left_alone_for_a_while(site):
    site.fill()
    site.cache.on_trouble("no space", 100)
    assert [site.cache.admits(now) for now in (101, 161)] == [False, True]
    site.cache.retry_store(audit=True)
    assert (site.cache.trouble, site.cache.admits(101), site.cache.auditing) == (None, True, True)
