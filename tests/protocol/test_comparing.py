import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcast_coding.codes.arrays import Subset
from codedcast_coding.codes.shares import WHOLE, SlotShare
from codedcast_coding.holdings.digests import DigestTable, as_bitmap
from codedcast_protocol.control.comparing import Comparison
from codedcast_protocol.control.messages import FROM_CLIENT, Sums
from codedcast_server.caches.cache import ClientCache

KINDS = None, WHOLE, SlotShare(Subset(4, 1), 0), SlotShare(Subset(4, 1), 1)


def reconcile(count, wrong, seed):
    """Correct the server's guess of a client's cache. Return the bytes that the client sent."""
    random, table = np.random.default_rng(seed), DigestTable()
    numbers = table.add(random.bytes(32 * count))
    # The highest value means that the stripe is absent.
    truth = random.integers(0, len(KINDS) + 1, count)
    guess = np.where(np.arange(count) < wrong, random.integers(0, len(KINDS) + 1, count), truth)
    cache = ClientCache(
        table, guess={k: as_bitmap(numbers[guess == n]) for n, k in enumerate(KINDS)}
    )
    held = {kind: numbers[truth == n] for n, kind in enumerate(KINDS)}
    comparison, sent = Comparison({kind: table.heads(each) for kind, each in held.items()}), 0
    while question := comparison.question():
        sent += len(frame := FROM_CLIENT.dumps(question))
        comparison.on_answer(cache.on_sums(FROM_CLIENT.loads(frame)))
    for kind, each in held.items():
        known = each[~comparison.unknown[kind]]
        assert cache.contents().get(kind, as_bitmap(each[:0])) == as_bitmap(known)
        sent += 34 * (len(each) - len(known))
    return sent


@settings(max_examples=40)
@given(st.integers(0, 20_000), st.sampled_from([0, 1, 30, 3000, 20_000]), st.integers(0, 99))
def test_the_server_ends_up_with_just_what_the_client_holds(count, wrong, seed):
    assert reconcile(count, wrong, seed) < 45 * count + 100


def test_the_cost_follows_the_difference():
    assert reconcile(200_000, 0, 0) < 30
    assert reconcile(200_000, 100, 0) < 60_000


@pytest.mark.parametrize("fields", [(21, (0,)), (2, (4,)), (2, (1, 1)), (2, (2, 1)), (0, ())])
def test_impossible_ranges_are_refused(fields):
    with pytest.raises(ValueError, match="range"):
        Sums(*fields, bytes(8 * len(fields[1])))
