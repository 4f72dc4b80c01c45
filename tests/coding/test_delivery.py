"""Test arrays, steps and the scheduler on real bytes."""

import os
from math import comb

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcast_coding.codes.arrays import Grid, Subset
from codedcast_coding.codes.shares import (
    FRACTION_UNIT,
    WHOLE,
    Prefix,
    RandomShare,
    Scatter,
    SlotShare,
)
from codedcast_coding.steps import ArrayStep, PlainStep
from codedcast_coding.steps import array as array_steps
from codedcast_coding.stripes import Stripe, stripe_digest

from .helpers import World

subsets = st.integers(2, 8).flatmap(lambda n: st.builds(Subset, st.just(n), st.integers(1, n - 1)))
arrays = subsets | st.builds(Grid, st.integers(2, 5), st.integers(2, 4))
scatters = st.builds(
    Scatter, st.just(0), st.integers(1, FRACTION_UNIT - 1), st.sampled_from([8, 64])
)
file_sizes = st.lists(st.lists(st.integers(1, 4000), max_size=3), min_size=1, max_size=6)


@settings(max_examples=150)
@given(arrays, st.data())
def test_any_busy_slots_decode_their_lanes(array, data):
    world = World()
    stripes = [world.stripe(size) for size in data.draw(st.lists(st.integers(1, 3000), min_size=1))]
    lane = st.lists(st.sampled_from(stripes), max_size=3).map(tuple)
    step = ArrayStep(array, tuple(data.draw(lane) for _ in range(array.slots)))
    payload = bytes(step.encode(world.library.__getitem__))
    for slot, wanted in enumerate(step.lanes):
        for stripe in stripes:
            world.place(slot, stripe, SlotShare(array, slot))
        if wanted:
            decoded = step.decode(payload, slot, world.cache_of(slot))
            assert list(map(bytes, decoded)) == [world.library[stripe] for stripe in wanted]


@settings(max_examples=300)
@given(arrays | scatters, file_sizes, st.integers(1, 12), st.booleans(), st.data())
def test_every_client_gets_exactly_its_files(layout, sizes, clients, patchy, data):
    """Clients may share slots and repeat requests. If `patchy`, caches hold any share or none."""
    world, wanted = World(), set()
    files = [[world.stripe(size) for size in stripes] for stripes in sizes]
    for number in range(clients):
        client = str(number)
        if isinstance(layout, Scatter):
            own = RandomShare(layout, number)
        else:
            own = SlotShare(layout, data.draw(st.integers(0, layout.slots - 1)))
        odd = [None, WHOLE, Prefix(100), SlotShare(Subset(3, 1), number % 3)] if patchy else []
        for stripe in world.library:
            if share := data.draw(st.sampled_from([own] * 8 + odd)):
                world.place(client, stripe, share)
        for file in data.draw(st.lists(st.integers(0, len(files) - 1), max_size=3)):
            world.want(client, files[file], file)
            wanted |= {(client, stripe) for stripe in files[file]}
    delivered, sent = world.deliver()
    assert len(delivered) == len(wanted)
    assert set(delivered) == wanted
    assert sent <= sum(stripe.size for _, stripe in wanted)


@given(arrays, st.lists(st.integers(1, 50_000), min_size=1, max_size=3), st.integers(1, 30))
def test_a_flash_crowd_costs_at_most_one_file(array, sizes, clients):
    world = World()
    file = [world.stripe(size) for size in sizes]
    for client in range(clients):
        for stripe in file:
            world.place(client, stripe, SlotShare(array, client % array.slots))
        world.want(client, file)
    assert world.deliver()[1] <= sum(sizes)


@given(arrays, st.data())
def test_load_formula_matches_the_tables(array, data):
    widths = np.array([data.draw(st.integers(0, 9)) for _ in range(array.slots)], np.int32)
    exact = array.lengths(widths).sum()
    assert array.load(widths) == pytest.approx(exact, rel=0 if isinstance(array, Subset) else 0.5)


def full_house(array, size, stripes_each=1):
    world = World()
    files = [[world.stripe(size) for _ in range(stripes_each)] for _ in range(array.slots)]
    for slot in range(array.slots):
        for stripe in world.library:
            world.place(slot, stripe, SlotShare(array, slot))
    return world, files


@pytest.mark.parametrize(
    ("array", "load"), [(Subset(12, 3), 2.25), (Grid(4, 3), 3), (Subset(40, 39), 1 / 40)]
)
def test_different_files_cost_the_arrays_own_load(array, load):
    world, files = full_house(array, array.rows * 16)
    for slot, file in enumerate(files):
        world.want(slot, file)
    assert world.deliver()[1] == load * array.rows * 16


def test_narrow_stripes_share_a_step():
    world, files = full_house(Subset(4, 1), 400, stripes_each=20)
    for slot, file in enumerate(files):
        world.want(slot, file)
    assert world.deliver()[1] == 20 * comb(4, 2) * 100
    assert len(world.steps) == 1


def test_a_crowd_that_asks_in_different_orders_is_still_served_plain():
    world, files = full_house(Subset(12, 3), 1 << 20)
    for slot in range(12):
        world.want(slot, [files[(slot + turn) % 3][0] for turn in range(3)])
    assert world.deliver()[1] == 3 << 20
    assert all(isinstance(step, PlainStep) for step in world.steps)


def test_a_late_request_is_not_stuck_behind_a_large_download():
    world = World()
    world.want("a", [world.stripe(1 << 20) for _ in range(10)], "large")
    world.cycle()
    own, other = world.stripe(500), world.stripe(600)
    world.want("a", [own], "small")
    world.want("b", [other])
    assert {("a", own), ("b", other)} <= {pair for _ in range(3) for pair in world.cycle()[0]}


def test_withdrawn_wants_are_not_sent():
    world = World()
    kept, dropped = world.stripe(10), world.stripe(20)
    world.want("a", [kept, dropped])
    world.want("b", [dropped])
    world.scheduler.withdraw("a", [dropped.digest])
    world.scheduler.withdraw("b")
    assert world.deliver() == ([("a", kept)], 10)


def test_a_step_is_coded_alike_where_arrays_are_limited_to_32_bits(monkeypatch):
    content = {Stripe(stripe_digest(d), len(d)): d for d in map(os.urandom, (900, 1001, 57, 1300))}
    step = ArrayStep(Subset(4, 2), tuple((stripe,) for stripe in content))
    payload = bytes(step.encode(content.__getitem__))
    monkeypatch.setattr(array_steps, "_LARGEST_VIEW", 0)
    monkeypatch.setattr(np, "ndarray", None)
    assert bytes(step.encode(content.__getitem__)) == payload
    for role, data in enumerate(content.values()):
        (found,) = step.decode(
            payload, role, lambda stripe, share: share.cut(stripe, content[stripe])
        )
        assert bytes(found) == data
