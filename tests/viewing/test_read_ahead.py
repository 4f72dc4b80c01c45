"""Check that random readers stay within the bound on read-ahead that docs/gateway.md states."""

import random
from collections import defaultdict
from itertools import pairwise

import pytest
import trio

from .evening import MIB, PACE, Evening

SIZE = 4000 * MIB  # The file is so large that two runs hardly ever meet.


class LeavingError(Exception):
    pass


class Run:
    """A run tracks what one reader takes in sequence, and how far the gateway may read ahead."""

    def __init__(self, evening, path, pick, share):
        self._evening, self._path, self._pick = evening, path, pick
        self.start = self.position = self.reach = pick.randrange(SIZE - 100 * MIB)
        self._pace = pick.choice([None, PACE / 4, PACE, 4 * PACE])
        # Any reader that keeps the gateway waiting may pass for a player.
        self._share, self._in_flight = share, evening.rate * (2 * evening.round_trip + 0.15)

    async def request(self):
        pick = self._pick
        size = int(2 ** pick.uniform(0, 23.5))
        kind = pick.choice(["range", "range", "aborted", "open-ended"])
        stop = self.position + size
        asked = {"range": stop, "aborted": stop + 30 * MIB, "open-ended": SIZE}[kind]

        def allow():
            taken = self.position - self.start
            busy = min(self._in_flight, taken if kind == "open-ended" else asked - self.position)
            self.reach = max(self.reach, self.position + max(self._share * taken, busy))

        async def write(data):
            if self.position >= stop:
                raise LeavingError
            pause = pick.uniform(1, 25) * (pick.random() < 0.02)
            await trio.sleep(len(data) / (self._pace or 1e9) + pause)
            self.position += len(data)
            allow()

        allow()
        span = range(self.position, asked)
        with pytest.raises(LeavingError) if kind != "range" else trio.fail_after(1000):
            await self._evening.get(0, self._path, write, span, open_ended=kind == "open-ended")


@pytest.mark.parametrize("seed", range(24))
def test_whatever_a_reader_does_the_waste_is_bounded(seed):
    pick, coded = random.Random(seed), bool(seed % 2)
    evening = Evening(pick.choice([4, 50, 400]), pick.choice([0.002, 0.6]))
    path, runs = evening.add_file("file", SIZE, cached=coded), []

    async def reader():
        places = []
        for _ in range(10):
            # The reader jumps to a new place, but it may come back to the earlier ones.
            if not places or pick.random() < 0.3:
                runs.append(Run(evening, path, pick, 1 if coded else 1 / 4))
                places = [*places[-2:], runs[-1]]
            await pick.choice(places).request()
            await trio.sleep(pick.choice([0, 0, 0, 1, 40]))

    evening.run((0, reader), (pick.uniform(0, 5), reader))
    runs = [run for run in runs if run.position > run.start]
    numbers = {stripe: n for n, stripe in enumerate(evening.files[path].stripes)}
    times = defaultdict(list)
    for time, _, stripe in evening.arrivals:
        times[numbers[stripe]].append(time)
    read = {n for run in runs for n in range(run.start // MIB, (run.position - 1) // MIB + 1)}
    allowed = {n for run in runs for n in range(run.start // MIB, int(run.reach) // MIB + 1)}
    assert read <= times.keys() <= allowed
    assert all(later > earlier + 30 for each in times.values() for earlier, later in pairwise(each))
