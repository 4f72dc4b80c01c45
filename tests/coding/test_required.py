"""Test the sets of files that a cache must hold, and how the cache makes room for them."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.holdings.digests import as_numbers
from codedcast_coding.holdings.required import FileSet, Required, whole_files
from codedcast_coding.planning.plan import Plan

from .test_policy import CODED, MIB, SITES, Group, ranked

SIZES = [0, 5, MIB, 3 * MIB + 1, 0, 2 * MIB, 77, MIB + 9]
RANKS = st.sets(st.integers(0, len(SIZES) - 1))


def files_of(library, ranks):
    return FileSet(library, BitMap(library.file(rank).name for rank in ranks))


@given(RANKS, RANKS, st.randoms())
def test_sets_count_their_bytes_and_their_whole_files(first, second, random):
    library = ranked(Plan("auto"), SIZES)
    one, other = files_of(library, first), files_of(library, second)
    assert Required().adding(one).adding(other).size == sum(SIZES[r] for r in first | second)
    held = BitMap(number for number in library.stripes if random.random() < 0.7)
    assert one.bytes_in(held) == np.sum(library.measure(as_numbers(one.stripes & held))[1])
    whole = (file.key for file in map(library.file, first) if file.stripes <= held)
    assert whole_files(library, one.keys, held) == BitMap(whole)


def push(group, site, *ranks):
    files = files_of(group.ranked, ranks)
    group.policy.require(site, files.names, files.stripes)
    before = group.held(site)
    passing = [(site, file, file.last) for file in map(group.ranked.file, ranks)]
    assert len(group.policy.admit_required(passing, group.now)[site]) == len(ranks)
    return before


def test_room_comes_late_from_the_least_useful_shares_of_that_site_alone():
    group = Group(CODED)
    group.policy.on_pushing(files_of(group.ranked, [6]).names)
    assert sorted(push(group, "a", 11)) == list(range(8))
    assert sorted(group.held("a")) == [0, 1, 2, 6, 11]
    assert sorted(group.held("b")) == list(range(8))


def test_a_required_file_outlasts_any_favourite_until_it_is_released():
    group = Group(Plan("auto"))
    push(group, "a", 10, 11)
    for site in SITES * 5:
        group.read(site, 0, 1)
    assert group.held("a") == {10: WHOLE, 11: WHOLE}
    group.policy.require("a", BitMap(), BitMap())
    group.read("a", 0, 1)
    assert group.held("a") == {0: WHOLE, 1: WHOLE}
