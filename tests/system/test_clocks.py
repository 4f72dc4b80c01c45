"""Test hosts whose wall clocks jump."""

import signal
import time
from datetime import datetime, timedelta
from datetime import time as time_of_day

import pytest

from codedcast_server.server import Daily

from ..testbed import eventually
from ..testbed.faults import steer, wrong_clock

YEAR = 365 * 86_400


@pytest.mark.parametrize("jump", [YEAR, -YEAR])
def test_counts_survive_a_jump_of_the_clock(site, jump):
    rare, favourite = site.fill([1000] * 2)
    site.start(1, 1000, patch=wrong_clock(offset := site.folder / "offset"))
    for _ in range(10):
        site.round({"c000": favourite})
    steer(offset, jump)
    site.round({"c000": favourite})
    site.kill("server", signal.SIGTERM)
    site.restart("server")
    site.wait_ready()
    steer(offset, 0)
    for path in (favourite, *[rare] * 3):
        site.round({"c000": path})
    site.place("learned")
    assert site.round({"c000": favourite}).payload_bytes == 0


def test_the_nightly_placement_comes_after_the_clock_is_set_back(site):
    site.fill([1000])
    at = datetime.now() + timedelta(hours=6)
    site.start(1, 1000, "--replace-at", f"{at:%H:%M:%S}", patch=wrong_clock(site.folder / "offset"))
    steer(site.folder / "offset", (at - timedelta(days=364, minutes=-1)).timestamp() - time.time())
    eventually(lambda: "daily placement" in site.log("server"), 30)


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        ([(3.4, 0), (3.6, 0.2), (3.7, 0.3), (12, 9), (27.6, 24)], [3.6, 27.6]),
        ([(3.4, 0), (4.4, 0.1)], [4.4]),  # The change to summer time skips 03:30.
        ([(3.4, 0), (3.6, 0.2), (2.7, 0.3), (3.6, 1.2)], [3.6]),  # The change back repeats it.
        ([(20, 0), (20 + 24 * 365, 0.1), (20.2, 0.2), (27.6, 7.6)], [27.6]),
        ([(3.6, 0), (3.7, 0.1)], []),
    ],
)
def test_it_comes_once_a_night_and_never_by_day(readings, expected):
    def wall(hours):
        return datetime(2026, 3, 3) + timedelta(hours=hours)

    daily = Daily(time_of_day(3, 30), wall(readings[0][0]))
    assert [at for at, steady in readings if daily.has_come(wall(at), steady * 3600)] == expected
