"""Seeded traces of several kinds of demand, and their replay. A row is time, client, name, size."""

import numpy as np

from codedcast import zipf
from codedcast.replay.comparison import compare
from codedcast.replay.workload import DAY, prepare
from codedcast_coding.formats.popularity import Counts, Trace

DAYS = 6


class Demand:
    def __init__(self, requests, files, sites, seed=0, alpha=0.9, size=300_000):
        self.random, self.sites, self.files = np.random.default_rng(seed), sites, files
        self.sizes = (size * self.random.lognormal(-0.5, 1, files)).astype(int) + 1
        self.chances = zipf(files, alpha)
        self.times = np.sort(self.random.uniform(0, DAYS * DAY, requests))
        self.clients = np.arange(requests) % sites
        self.random.shuffle(self.clients[sites:])
        self.ranks = self.random.choice(files, requests, p=self.chances)

    def rows(self, files, times=None, clients=None):
        columns = (
            self.times if times is None else times,
            self.clients if clients is None else clients,
        )
        return [
            (t, f"u{c}", f"f{n}", self.sizes[n]) for t, c, n in zip(*columns, files, strict=True)
        ]

    def table(self):
        names = [f"f{n}" for n in range(self.files)]
        counts = dict(zip(names, (self.chances * 1e6).tolist(), strict=True))
        return Counts(counts, dict(zip(names, self.sizes.tolist(), strict=True)))

    def lone(self):
        """One popularity that never changes, and one request at a time."""
        return self.rows(self.ranks)

    def own_favourites(self):
        orders = np.array([self.random.permutation(self.files) for _ in range(self.sites)])
        return self.rows(orders[self.clients, self.ranks])

    def own_bursts(self):
        """Each site goes back to what it has read lately, which is the demand that LRU is for."""
        stacks = [self.random.permutation(self.files).tolist() for _ in range(self.sites)]
        files = []
        for site, depth in zip(self.clients, self.ranks, strict=True):
            files.append(stacks[site].pop(depth))
            stacks[site].insert(0, files[-1])
        return self.rows(files)

    def crawl(self):
        """On the fourth day, one site reads the whole library in two hours."""
        times = 3.5 * DAY + np.linspace(0, 7200, self.files)
        crawl = self.rows(self.random.permutation(self.files), times, [0] * self.files)
        return sorted(self.lone() + crawl)

    def news(self):
        """Yesterday's favourites are not today's."""
        newest = (self.times / (DAYS * DAY) * self.files / 2).astype(int)
        return self.rows((newest - self.ranks // 8) % self.files)


def series(viewers, shows, days, day=DAY, size=40_000_000, seconds=320, seed=0):
    """People who watch up to three episodes on most evenings, and now and then change series.

    Return the rows, the library's sizes, and the bytes of the viewings that went on in order.
    """

    def name(show, episode):
        return f"shows/{'x' * (show + 1)}/E{episode}.mp4"

    random, episodes, rows, in_order = np.random.default_rng(seed), 12, [], 0
    for viewer in range(viewers):
        show, episode = random.integers(shows), 1
        for evening in (n for n in range(days) if random.random() < 0.8):
            at = (evening + random.uniform(0.6, 0.72)) * day
            for _ in range(random.integers(1, 4)):
                rows.append((at, f"u{viewer}", name(show, episode), size, seconds))
                at, in_order, episode = (
                    at + 1.1 * seconds,
                    in_order + size * (episode > 1),
                    episode + 1,
                )
                if episode > episodes or random.random() < 0.08:
                    show, episode = random.integers(shows), 1
    names = (name(show, episode + 1) for show in range(shows) for episode in range(episodes))
    return sorted(rows), dict.fromkeys(names, size), in_order


def as_trace(rows):
    trace = Trace()
    for time, client, name, size, *seconds in rows:
        trace.add(time, client, name, int(size), *seconds)
    return trace


def replay(rows, sites, cache_size, table=None, warm_up=0, rate=None, **rules):
    """`rules` are `cache_rules` and the scheduler's `rules`."""
    work = prepare(as_trace(rows), np.full(sites, int(cache_size)), table)
    return compare(work, warm_up, rate, lambda progress: None, **rules)


def write_trace(path, rows):
    header = "time,client,name,size" + ",seconds" * (len(rows[0]) > 4)
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path
