"""Test how deadlines decide which request the scheduler serves next, and which ones wait."""

from hypothesis import given, settings
from hypothesis import strategies as st

from codedcast_coding.codes.arrays import Subset
from codedcast_coding.codes.shares import SlotShare
from codedcast_coding.scheduler import (
    BatchingWindow,
    LinkState,
    QueuedWant,
    SchedulerRules,
    Urgency,
)

from .helpers import World

ARRAY = Subset(4, 1)


def dated(world, client, due, urgency=Urgency.HELD, *, size=400, coded=True):
    stripe = world.stripe(size)
    for slot in range(ARRAY.slots if coded else 0):
        world.place(slot, stripe, SlotShare(ARRAY, slot))
    world.scheduler.add(QueuedWant(str(client), stripe, client, None, False, urgency, due))
    return str(client), stripe


def at(now, **more):
    return LinkState(now, rate=1e7, **more)


def test_wants_are_held_until_the_earliest_nears_and_then_go_together():
    world = World()
    wanted = [dated(world, slot, 20 + 3 * slot) for slot in range(4)]
    far = dated(world, 0, 500)
    assert world.cycle(at(10)) == ([], 0)
    assert world.cycle(at(19)) == (wanted, 600)
    assert world.cycle(at(400)) == ([], 0)
    assert world.cycle(at(499))[0] == [far]


def test_a_sweep_begins_with_full_steps_and_ends_with_the_busiest_lane():
    world, sizes, viewers = World(), [], {0: 1, 1: 1, 2: 1, 3: 4}
    # Each viewer needs a stripe every 20 s, at its own offset, and its gateway reads 100 s ahead.
    dues = [
        (n * 20 + 5 * v + site, site)
        for site, count in viewers.items()
        for v in range(count)
        for n in range(1, 11)
    ]
    for now in range(201):
        for due, site in dues:
            if max(due - 100, 0) == now:
                dated(world, site, due, size=1 << 20)
        while pairs := world.cycle(at(now))[0]:
            sizes.append(len({client for client, _ in pairs}))
    assert sizes[:4] == [4] * 4
    assert sum(size in (1, 4) for size in sizes) > 0.85 * len(sizes)


def test_under_overload_the_earliest_goes_first():
    world = World()
    dues = [5, 1, 4, 2, 3]
    wanted = {due: dated(world, due, due, size=1 << 20, coded=False) for due in dues}
    assert [world.cycle(at(10))[0] for _ in dues] == [[wanted[due]] for due in sorted(dues)]


def test_bulk_keeps_its_lane_until_a_viewer_in_it_is_due():
    world = World()
    bulk = [dated(world, 0, float("inf"), Urgency.BULK, size=1 << 20) for _ in range(3)]
    viewer = dated(world, 0, 20, size=1 << 20)
    assert [world.cycle(at(now))[0] for now in (0, 20, 20)] == [[bulk[0]], [viewer], [bulk[1]]]


def test_a_retimed_want_moves_and_a_sent_one_stays_sent():
    world = World()
    client, stripe = dated(world, 0, 1)
    world.scheduler.retime(client, stripe.digest, Urgency.HELD, 100)
    assert world.cycle(at(1)) == ([], 0)
    world.scheduler.retime(client, stripe.digest, Urgency.AWAITED, 100)
    assert world.cycle(at(1))[0] == [(client, stripe)]
    world.scheduler.retime(client, stripe.digest, Urgency.AWAITED, 1)
    assert not world.scheduler.waiting


def test_only_coded_stripes_of_some_size_wait_for_partners():
    world, never = World(), float("inf")
    coded = dated(world, 0, never, Urgency.OPENING)
    tiny = dated(world, 0, never, Urgency.TINY)
    plain = dated(world, 1, never, Urgency.OPENING, coded=False)
    assert [world.cycle(at(0), batching=True)[0] for _ in range(3)] == [[tiny], [plain], []]
    assert world.cycle(at(0))[0] == [coded]


def test_the_window_is_waited_for_once_and_only_for_those_who_may_come():
    batching = BatchingWindow(SchedulerRules(window=0.3))
    batching.on_ask("a", 0, "bc", opens=True)
    assert (batching.holds(0.29, "ab"), batching.holds(0.3, "ab")) == (True, False)
    batching.on_ask("a", 0.4, "bc", opens=True)
    assert (batching.holds(0.4, "a"), batching.holds(0.41, "ab")) == (True, False)
    batching.on_ask("a", 2.3, "bc", opens=True)
    batching.holds(2.6, "a")
    batching.on_ask("a", 2.7, "bc", opens=True)
    assert not batching.holds(2.7, "a")


terms = st.tuples(st.integers(0, 5), st.sampled_from(Urgency), st.integers(0, 60), st.booleans())


@settings(max_examples=150)
@given(st.lists(terms, max_size=25), st.integers(1, 3000))
def test_every_want_is_served_once_and_no_dated_one_late_on_a_fast_link(wants, size):
    world, dues = World(), {}
    for client, urgency, due, coded in wants:
        due = due if urgency >= Urgency.AWAITED else float("inf")
        dues[dated(world, client % 4, due, urgency, size=size + client + 8, coded=coded)] = due
    for now in range(61):
        while pairs := world.cycle(at(now))[0]:
            assert all(now <= dues.pop(pair) for pair in pairs)
    assert not dues
