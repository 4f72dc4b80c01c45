"""Test that a Tidy which overtakes a step's payload still decides what the step stores."""

import random

import pytest

from codedcast_client.link.keeping import PendingKeeps
from codedcast_coding.codes.shares import WHOLE, Prefix
from codedcast_coding.stripes import Stripe
from codedcast_protocol.control.messages import Announce, Fill, FillItem, Tidy
from codedcast_protocol.repair.blocks import Extent

STRIPES = [Stripe(bytes([number]) * 32, 1000) for number in range(6)]
PART = Prefix(100)


def announce(number, stripes):
    fill = Fill(tuple(FillItem(stripe, WHOLE, WHOLE, b"") for stripe in stripes))
    return Announce(Extent(number, 1000 * len(stripes), 1024), fill)


@pytest.mark.parametrize("seed", range(30))
def test_the_store_ends_as_the_server_ordered_whenever_the_payloads_arrive(seed):
    pick, pending, on_the_way, ordered, store = random.Random(seed), PendingKeeps(), [], {}, {}
    for number in range(60):
        stripe = pick.choice(STRIPES)
        if stripe not in ordered:
            ordered[stripe] = WHOLE
            on_the_way.append(step := announce(number, [stripe]))
            pending.on_announce(step)
        elif ordered[stripe] == WHOLE and pick.random() < 0.5:
            ordered[stripe] = PART
            for each, share in pending.on_tidy(Tidy(trim=((stripe, PART),))).trim:
                assert store[each] == WHOLE
                store[each] = share
        else:
            del ordered[stripe]
            assert pending.on_tidy(Tidy(drop=(stripe.digest,))).drop == (stripe.digest,)
            store.pop(stripe, None)
        if on_the_way and pick.random() < 0.3:
            store |= pending.take(on_the_way.pop(pick.randrange(len(on_the_way))))
        assert store.items() <= ordered.items()
    for step in on_the_way:
        store |= pending.take(step)
    assert store == ordered


def test_a_reset_gives_back_the_trims_that_waited_for_a_payload():
    pending, (trimmed, dropped, untouched) = PendingKeeps(), STRIPES[:3]
    pending.on_announce(step := announce(1, [trimmed, dropped, untouched]))
    assert pending.on_tidy(Tidy(trim=((trimmed, PART), (dropped, PART)))) == Tidy()
    pending.on_tidy(Tidy(drop=(dropped.digest,)))
    assert pending.on_reset() == Tidy(trim=((trimmed, PART),))
    assert pending.take(step) == {}
