"""Measure prefetch, in replays of people who follow series and in short days with real daemons.

$TRACES is a folder with series-weeks.csv.gz, series-titles.csv, make_series_weeks.py, and the
traces that `python -m benchmarks.demand --help` names.
"""

import gc
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from tempfile import TemporaryDirectory

import numpy as np

from codedcast.inputs import load_trace
from codedcast.replay.comparison import compare
from codedcast.replay.prefetching import Prefetch
from codedcast.replay.workload import prepare
from codedcast_coding.formats.popularity import Counts
from codedcast_coding.prefetch.rules import PrefetchRules
from codedcast_host.timetable import Weekly, parse_hours
from tests.testbed import MIB, overriding
from tests.traces import as_trace, replay, series

from .common import deployment, run, show
from .demand import replayed, traces
from .viewers import PACE, experience, set_link, watch_all

PREFETCH = "--prefetch", "--fill-hours", "01:00-17:00"
# A day lasts `DAY` seconds, and its fill hours are the seconds in `OPEN`.
DAY, DAYS, OPEN = 96, 4, range(4, 56)


def command():
    """Time the whole `replay` command, with all its policies."""
    setting = "--popularity", traces("series-titles.csv"), "--warm-up", "7d", *PREFETCH
    replayed("series-weeks.csv.gz", 40, 359_924_250_000, *setting)


def _replay(seed, sites, tenths, prefetch):
    """Compare HPF and codedcast in a trace's second week. Seed 0 generates series-weeks.csv.gz."""
    with TemporaryDirectory() as folder:
        making = sys.executable, traces("make_series_weeks.py"), folder, str(seed)
        tenth = int(subprocess.check_output(making, text=True).split()[-1])
        tables = [f"{folder}/series-titles.csv"]
        trace, given = load_trace(f"{folder}/series-weeks.csv", None, tables)
    work = prepare(trace, np.full(sites, tenths * tenth), given)
    gc.set_threshold(100_000)
    settings = Prefetch(parse_hours(PREFETCH[-1])) if prefetch else None
    only = {"policies": ["hpf", "codedcast"], "prefetch": settings}
    outcomes = compare(work, 7 * 86_400, None, lambda progress: None, **only).items()
    figures = {f"{name}_gb": each.size / 1e9 for name, each in outcomes}
    figures |= {f"{name}_peak": each.peak / 1e6 for name, each in outcomes}
    about = {"seed": seed, "clients": sites, "tenths": tenths, "prefetch": prefetch}
    show("series", **about, scale=work.scale, **figures)


def weeks():
    """Repeat the replay with other cache sizes, seeds and numbers of sites."""
    runs = [(0, 200, 1, True), (0, 12, 1, True)]
    settings = (1, False), (1, True), (2, True)
    runs += [(seed, 40, *each) for seed in range(4) for each in settings]
    runs.remove((0, 40, 1, True))  # `command` already measures this setting.
    with ProcessPoolExecutor() as pool:
        for each in [pool.submit(_replay, *arguments) for arguments in runs]:
            each.result()


def nothing_to_foresee():
    for setting in (
        ("news-clicks.csv.gz", 12, "100MB", "--warm-up", "7d"),
        ("cran-downloads.csv.gz", 12, "1GB", "--warm-up", "7d"),
        ("video-day.csv", 40, "346665MB", "--popularity", traces("video-titles.csv")),
    ):
        for options in ((), PREFETCH):
            replayed(*setting, *options, prefetch=bool(options))


def short_days():
    """Twelve people at six sites follow series for four days of 96 s. Each night has a film."""
    rows, sizes, next_bytes = series(12, 16, DAYS, DAY, 4 * MIB, 8)
    rows = [(at, f"c{int(who[1:]) % 6:03}", *rest) for at, who, *rest in rows]
    sizes |= (films := {f"films/{name}.mp4": 20 * MIB for name in "wxyz"})
    rows += [(day * DAY + 6, f"c{day:03}", *film, 40) for day, film in enumerate(films.items())]
    rows.sort()
    cache, table = sum(sizes.values()) // 4, Counts(dict.fromkeys(sizes, 1), sizes)
    edges = {day * DAY + s: s == OPEN.start for day in range(DAYS) for s in (OPEN.start, OPEN.stop)}
    settings = Prefetch(Weekly.of(edges), PrefetchRules(day=DAY))
    only = {"policies": ["codedcast"], "prefetch": settings}
    ours = replay(rows, 6, cache, table, rate=50e6 / 8, **only)["codedcast"]
    busy = prepare(as_trace(rows), np.full(6, cache), table).concurrency(50e6 / 8, 0.3)
    with deployment(6) as site:
        for path, size in sizes.items():
            site.write(path, size)
        (config := site.folder / "server.toml").write_text("prefetch = true\n")
        short = overriding("codedcast_server.prefetch.service", _RULES=f"patched.{settings.rules}")
        site.start(6, cache, "--config", config, gateways=True, patch=short)
        placed = site.place(
            "uniform", active=busy.active, batch=busy.batch, viewers=round(busy.viewers)
        )
        set_link(site, 50)
        began = int(time.time()) + 4
        clock = [time.strftime("%H:%M:%S", time.localtime(began + edge)) for edge in edges]
        hours = " ".join(map("-".join, zip(clock[::2], clock[1::2], strict=True)))
        config.write_text(f'prefetch = true\nfill-hours = "{hours}"\n')
        assert not site.cli("reload").returncode

        def watch(at, client, path, _size, _seconds):
            time.sleep(began + at - time.time())
            return site.watch(client, path, PACE)

        players = watch_all(watch, rows, 0)
        now = site.status()
        show(
            "short-days",
            mb=now.payload_bytes / 1e6,
            replay_mb=ours.size / 1e6,
            prefetched_mb=now.prefetched_bytes / 1e6,
            replay_prefetched_mb=ours.prefetched[0] / 1e6,
            next_episodes_hit=now.prefetched_used_bytes / next_bytes,
            replay_next_episodes_hit=ours.prefetched[1] / next_bytes,
            **experience([p for p, row in zip(players, rows, strict=True) if row[2] in films]),
            same_plan=placed.plan == ours.plan,
        )


if __name__ == "__main__":
    run(__doc__, command, weeks, nothing_to_foresee, short_days)
