"""Generate and replay seeded traces of several kinds of demand.

Each row holds a time, a client, a file's name and its size.
"""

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
        """Return requests that come one at a time, with a popularity that never changes."""
        return self.rows(self.ranks)

    def own_favourites(self):
        orders = np.array([self.random.permutation(self.files) for _ in range(self.sites)])
        return self.rows(orders[self.clients, self.ranks])

    def own_bursts(self):
        """Return requests in which each site goes back to what it read lately, which suits LRU."""
        stacks = [self.random.permutation(self.files).tolist() for _ in range(self.sites)]
        files = []
        for site, depth in zip(self.clients, self.ranks, strict=True):
            files.append(stacks[site].pop(depth))
            stacks[site].insert(0, files[-1])
        return self.rows(files)

    def crawl(self):
        """Return the `lone` requests, plus one site that reads every file in two hours on day 4."""
        times = 3.5 * DAY + np.linspace(0, 7200, self.files)
        crawl = self.rows(self.random.permutation(self.files), times, [0] * self.files)
        return sorted(self.lone() + crawl)

    def news(self):
        """Return requests whose favourites keep moving on to newer files."""
        newest = (self.times / (DAYS * DAY) * self.files / 2).astype(int)
        return self.rows((newest - self.ranks // 8) % self.files)


def series(viewers, shows, days, day=DAY, size=40_000_000, seconds=320, seed=0):
    """Simulate people who watch up to three episodes most evenings, and sometimes change series.

    Return the rows, the library's sizes, and the bytes of the viewings that followed the previous
    episode.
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
    """Replay the rows under each policy. `rules` are passed on to `compare`."""
    work = prepare(as_trace(rows), np.full(sites, int(cache_size)), table)
    return compare(work, warm_up, rate, lambda progress: None, **rules)


def write_trace(path, rows):
    header = "time,client,name,size" + ",seconds" * (len(rows[0]) > 4)
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path
