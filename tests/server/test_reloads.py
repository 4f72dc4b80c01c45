"""Test when the server reloads a live playlist, on a virtual clock."""

import random
from bisect import bisect_right
from itertools import accumulate

import pytest

from codedcast_server.library.live.reloads import Reloads


def follow(appearances, lengths, start):
    """Return the times of the reloads, and each segment's delay."""
    reloads, now, known, times, delays = Reloads(), start, 0, [], []
    while now < appearances[-1]:
        times.append(now)
        if (count := bisect_right(appearances, now)) > known:
            delays += [now - at for at in appearances[known:count]] * bool(known)
            reloads.on_advance(now, lengths[: (known := count)])
        else:
            reloads.on_unchanged(now)
        now = reloads.due() + 0.002
    return times, delays


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", ["steady", "jitter", "hiccups", "uneven", "fast"])
def test_a_segment_is_found_soon_with_few_reloads(kind, seed):
    pick = random.Random(seed)
    lengths = [pick.choice([4, 6, 6, 8]) if kind == "uneven" else 6 for _ in range(200)]
    lateness = {
        "jitter": lambda: pick.uniform(0, 1),
        "hiccups": lambda: pick.uniform(0, 5) * (pick.random() < 0.1),
    }.get(kind, int)
    speed = 1.02 if kind == "fast" else 1
    appearances = [end / speed + lateness() for end in accumulate(lengths)]
    times, delays = follow(appearances, lengths, 30 + pick.uniform(0, 6))
    assert sum(delay > 3 for delay in delays) <= (4 if kind in ("hiccups", "uneven") else 0)
    assert sum(delays) / len(delays) < 1
    assert len(times) < (2.5 if kind == "uneven" else 1.8) * len(lengths)
    if kind == "steady":
        assert max(delays) <= 2.01
        assert bisect_right(times, times[0] + 24) <= 9


def test_a_playlist_that_stands_still_is_reloaded_each_half_segment():
    times, _ = follow([6, 12, 200], [6] * 3, 13)
    assert times[-1] - times[-2] == pytest.approx(3, abs=0.01)


def test_errors_slow_the_reloads_and_the_origin_may_name_the_pause():
    (reloads := Reloads()).on_advance(0, [6])
    pauses = []
    for now in range(10, 50, 10):
        reloads.on_error(now)
        pauses.append(reloads.due() - now)
    assert pauses == [2, 4, 6, 6]
    reloads.on_error(100, 30)
    assert reloads.due() == reloads.due(blocking=True) == reloads.after(6) == 130
