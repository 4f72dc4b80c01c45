"""Check the digest table and the bitmaps of desired content against plain, slow versions."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pyroaring import BitMap

from codedcast_coding.codes.arrays import Grid, Subset
from codedcast_coding.codes.shares import WHOLE, Scatter
from codedcast_coding.holdings import bookkeeping
from codedcast_coding.holdings.digests import DigestTable
from codedcast_coding.holdings.ranked import FileTable, Ranked
from codedcast_coding.planning.plan import Plan, Zone, allot, coded_share, prefix_share
from codedcast_coding.stripes import CHUNK_BYTES, stripe_sizes


def test_a_digest_keeps_its_number_and_freed_numbers_are_given_again():
    random, table, known = np.random.default_rng(0), DigestTable(), {}
    for turn in range(12):
        fresh = [random.bytes(32) for _ in range(3000)]
        twins = [digest[:8] + random.bytes(24) for digest in fresh[:5]]
        digests = [*fresh, *twins, *fresh[:9], *list(known)[::7], bytes(32)]
        for digest, number in zip(digests, table.add(b"".join(digests)).tolist(), strict=True):
            assert known.setdefault(digest, number) == number
        assert len(set(known.values())) == len(known) == len(table)
        if turn % 4 == 3:
            gone = list(known)[::2]
            assert all(table.find(digest) == known.pop(digest) for digest in gone)
            table.retain(BitMap(known.values()))
            assert all(table.find(digest) is None for digest in gone)
    assert all((table.find(d), table.digest(n)) == (n, d) for d, n in known.items())
    assert table.limit < 25_000


def ranked(plan, sizes):
    sizes = np.array(sizes, np.int64)
    strides = np.array([plan.stripe_bytes(rank) for rank in range(len(sizes))])
    count = int((-(-sizes // strides)).sum())
    keys, stripes = np.split(np.arange(len(sizes) + count, dtype=np.uint32), [len(sizes)])
    return Ranked(
        plan, FileTable(sizes, strides, np.full(len(sizes), 9), keys, stripes, keys + len(keys))
    )


LAYOUTS = [WHOLE, None, Subset(4, 1), Grid(10, 6), Scatter(0, 1 << 22, 64)]


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from([0, 5, CHUNK_BYTES]) | st.integers(0, 5 << 20), min_size=1, max_size=9
    ),
    st.lists(st.builds(Zone, st.integers(0, 4), st.sampled_from(LAYOUTS)), max_size=3),
    st.sampled_from(["auto", "grouped"]),
    st.integers(0, 20 << 20),
)
def test_wishes_are_what_the_plan_allots(sizes, zones, scheme, cache):
    plan = Plan(scheme, tuple(zones), 1 << 20)
    library = ranked(plan, sizes)
    prefix, coded = allot(plan, library.files.sizes, cache)
    expected, size, numbers = {}, 0, iter(library.files.stripes.tolist())
    for rank, stride in enumerate(library.files.strides.tolist()):
        for index, length in enumerate(stripe_sizes(sizes[rank], stride)):
            number = next(numbers)
            assert library.locate(number) == (rank, index)
            share = prefix_share(int(prefix[rank]), index * stride, length)
            if share := coded_share(plan.layout_of(rank), 2) if coded[rank] >= 0 else share:
                expected.setdefault(share, BitMap()).add(number)
                size += share.size(length)
    target_set = library.target_set(cache, 2)
    assert {share: each for share, each in target_set.shares.items() if each} == expected
    assert list(target_set.catalog) == np.flatnonzero(prefix == sizes).tolist()
    assert target_set.size == size <= cache


def test_small_shares_stop_where_their_bookkeeping_would_overflow():
    plan, cache = Plan("auto", (Zone(1, Subset(100, 1)),)), 100 << 20
    target_set = ranked(plan, [9000 << 20]).target_set(cache, 0)
    share = coded_share(Subset(100, 1), 0).size(CHUNK_BYTES)
    on_disk = share + bookkeeping.share_overhead(share)
    assert sum(map(len, target_set.shares.values())) * on_disk <= cache + bookkeeping.allowance(
        cache
    )
    tight = ranked(plan, [9900 << 20]).target_set(cache, 0)
    assert tight.size == (cache + bookkeeping.allowance(cache)) // on_disk * share < 9900 * share


def test_equal_content_goes_by_its_most_popular_file():
    plan = Plan("auto", (Zone(1, WHOLE), Zone(2, Subset(2, 1))))
    files = ranked(plan, [100] * 3).files
    files.stripes[1] = files.stripes[0]
    assert [list(each) for each in Ranked(plan, files).target_set(200, 0).shares.values()] == [
        [3],
        [5],
    ]
