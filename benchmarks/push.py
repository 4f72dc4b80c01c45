"""Measure jobs and timetables. The kernel counts the bytes, and a job is timed to its last site."""

import os
import signal
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime, timedelta
from statistics import mean, median

import numpy as np
import trio
from pyroaring import BitMap

from codedcast import zipf
from codedcast_coding.holdings.digests import DigestTable
from codedcast_coding.holdings.ranked import TargetSet
from codedcast_protocol.control import admin, jobs
from tests.testbed import MIB, eventually
from tests.testbed.origin import Origin, Page

from .common import deployment, metered, peak_megabytes, run, show, timed
from .peers import Uftp
from .stand_ins import StandIns
from .viewers import experience, place, set_link, watch_all

TRIALS, MEGABITS = 8, 50
# UFTP sometimes loses a file with twenty sessions at once. Only a try that succeeds is measured.
UFTP_TRIES = 5


def pushed(site, *paths, **more):
    """Push the paths, and meter the link until every site has them all."""
    with metered(site.network.server) as meter:
        name = site.push(*paths, **more).job.name
        assert {each.state for each in site.wait_job(name, 600).sites} == {"complete"}
    return meter


def cancel_all(site):
    for job in site.status().jobs:
        site.call(jobs.Cancel(job.name), admin.Done)


def check(site, wanted):
    before = site.status().payload_bytes
    for name, path in ((name, path) for name, paths in wanted.items() for path in paths):
        assert site.get(name, path).read() == (site.library / path).read_bytes()
    assert site.status().payload_bytes == before


def different_files():
    """Send each of 12 sites four files, drawn by Zipf 0.6, in a round, in a job and with UFTP.

    The library has 400 files of 1 MiB, and each site caches a quarter of it.
    """
    with deployment(12) as site:
        paths, server = site.fill([MIB] * 400), site.network.server
        plan, results = place(site, 100 * MIB).plan, defaultdict(list)
        server.shape(f"{MEGABITS}mbit")
        site.kill("server", signal.SIGTERM)
        site.serve("--rate", f"{MEGABITS}Mbit")
        site.wait_ready()
        site.round(seed=1)  # A daemon's first coded step builds its tables, and is not counted.
        draws = []
        for random in map(np.random.default_rng, range(TRIALS)):
            ranks = [random.choice(400, 4, False, zipf(400, 0.6)) for _ in site.names]
            draws.append(ranks)
            wanted = {n: [paths[r] for r in own] for n, own in zip(site.names, ranks, strict=True)}
            os.sync()
            with metered(server) as meter:
                result = site.request([(name, path) for name in wanted for path in wanted[name]])
            site.check(result)
            results["round"].append((meter.sent, result.seconds))
            os.sync()
            meter = pushed(site, wanted)
            results["push"].append((meter.sent, meter.seconds))
            check(site, wanted)
            cancel_all(site)
            site.place(check=False)
        site.clear()
        with Uftp(site.folder, site.library, site.network, MEGABITS) as peer:
            for ranks in draws:
                misses = defaultdict(list)
                for client, rank in (
                    (c, r) for c, own in enumerate(ranks) for r in own if r >= 100
                ):
                    misses[paths[rank]].append(client)
                for _ in range(UFTP_TRIES):
                    with metered(server) as meter:
                        seconds, failed = peer.round(misses)
                    if not failed:
                        break
                assert not failed
                results["uftp"].append((meter.sent, seconds))
        for tool, trials in results.items():
            sizes, seconds = zip(*trials, strict=True)
            show("different-files", tool=tool, mb=mean(sizes) / 1e6, seconds=mean(seconds))
        show("plan", plan=plan)


def one_folder():
    """Push 40 files of about 1 MiB to 12 sites. Then change half of them while one site is off."""
    with deployment(12) as site:
        sizes = (np.random.default_rng(0).lognormal(0, 0.5, 40) * MIB).astype(int)
        site.write("first", 1)
        site.network.server.sh("ip link set eth0 gso_max_segs 1")
        site.start(12, 200 * MIB, gateways=True)
        for loss in (0.05, 0):
            paths = [site.write(f"term{loss}/{n}", size) for n, size in enumerate(sizes)]
            set_link(site, MEGABITS, loss)
            meter = pushed(site, f"term{loss}")
            show("one-folder", loss=loss, copies=meter.sent / sizes.sum(), seconds=meter.seconds)
            check(site, dict.fromkeys(site.names, paths))
        site.kill("c011")
        for path, size in zip(paths[:20], sizes, strict=False):
            site.write(path, size)
        eventually(lambda: site.states()[-1] == "waiting")
        eventually(lambda: site.states() == ["complete"] * 11 + ["waiting"])
        with metered(site.network.server) as meter:
            site.restart("c011")
            site.wait_job()
        show("catching-up", copies=meter.sent / sizes[:20].sum())
        check(site, {"c011": paths})


def beside_readers():
    """Measure the waits of viewers and of readers of 20 kB pages, while a long job runs.

    The viewers play at 4 Mbit/s each, and together they use about half of the link.
    """
    for megabits in (MEGABITS, 20, 10):
        with deployment(12) as site:
            pace, viewers = MIB / 2, max(megabits // 8, 1)
            films = [site.write(f"films/{n}", int(30 * pace)) for n in range(viewers)]
            pages = iter([site.write(f"pages/{n}", 20_000) for n in range(100)])
            for number in range(megabits * 10):
                site.write(f"term/{number}", MIB)
            site.network.server.sh("ip link set eth0 gso_max_segs 1")
            site.start(12, "1GiB", gateways=True)
            os.sync()
            set_link(site, megabits)

            def read_pages(site=site, pages=pages):
                times = []
                for name in site.names * 3:
                    time.sleep(0.3)
                    times.append(timed(lambda name=name: site.get(name, next(pages)).read()))
                return times

            idle = read_pages()
            site.push("term")
            time.sleep(3)
            with metered(site.network.server) as meter:
                busy = read_pages()
                viewings = [(c, film, pace) for c, film in zip(site.names, films, strict=False)]
                players = watch_all(site.watch, viewings)
            assert not site.job().has_ended
            pages = {"idle_page": median(idle), "page": median(busy), "longest_page": max(busy)}
            used = meter.sent * 8e-6 / meter.seconds / megabits
            show(
                "beside-readers",
                megabits=megabits,
                viewers=viewers,
                used=used,
                **pages,
                **experience(players),
            )


@contextmanager
def private_download(site):
    def download():
        while not done.is_set():
            with site.get("c000", "web/own") as reply:
                while not done.is_set() and reply.read(1 << 14):
                    pass

    with ThreadPoolExecutor() as pool:
        done = threading.Event()
        task = pool.submit(download)
        try:
            yield
        finally:
            done.set()
        task.result()


def timetable():
    """Check that the server keeps to a timetable of rates, on a link that is not shaped.

    Each rate holds for 25 s, and is metered from 5 s after its start.
    """
    with deployment(3) as site, site.on("server"), Origin() as origin:
        origin.pages["/own"] = Page(os.urandom(200 * MIB), {"Cache-Control": "private"})
        for number in range(500):
            site.write(f"term/{number}", MIB)
        site.network.server.sh("ip link set eth0 gso_max_segs 1")
        (config := site.folder / "server.toml").write_text("")
        site.start(3, "1GiB", "--origin", f"web={origin.url}", "--config", config, gateways=True)

        def follow(traffic, rates, hours="always"):
            times = [
                datetime.now().replace(microsecond=0) + timedelta(seconds=25 * n)
                for n in range(len(rates) + 1)
            ]
            entries = " ".join(
                f"{at:%H:%M:%S},{r}Mbit" for at, r in zip(times, rates, strict=False)
            )
            config.write_text(f'rate = "{entries}"\nfill-hours = "{hours}"')
            site.call(admin.Reload(), admin.Done)
            for at, rate in zip(times, rates, strict=False):
                time.sleep(at.timestamp() + 5 - time.time())
                with metered(site.network.server) as meter:
                    time.sleep(19.5)
                megabits = meter.sent * 8e-6 / meter.seconds
                show(
                    "timetable",
                    traffic=traffic,
                    ceiling=rate,
                    megabits=megabits,
                    share=megabits / rate,
                )

        with private_download(site):
            follow("private", [2, 20])
        config.write_text('rate = "00:00,2Mbit"')
        site.call(admin.Reload(), admin.Done)
        site.push("term")
        follow("job", [2, 20, 5])
        with private_download(site):
            follow("both", [20, 2, 40])
        later = datetime.now() + timedelta(hours=2)
        follow("outside", [20], f"{later:%H:%M}-{later + timedelta(hours=1):%H:%M}")
        assert not site.job().has_ended


def large_job():
    """Push 100,000 files of 2 kB to 300 stand-ins, which speak the protocol and store nothing."""
    with deployment() as site:
        paths = [site.write(f"term/{n // 1000}/{n:06}.html", 2000) for n in range(100_000)]
        names = [f"school-{number:03}" for number in range(300)]
        rows = (f"{names[n % 300]},{path}" for n, path in enumerate(paths))
        (site.folder / "table").write_text("\n".join(["site,path", *rows]))
        (site.folder / "lines").write_text("\n".join(paths))
        site.serve("--rate", "20Mbit")

        def command(*arguments):
            done = site.cli(*arguments)
            assert done.returncode == 0, done.stderr

        def measure():
            eventually(lambda: all(c.state == "ready" for c in site.status().clients), 300)
            for form, arguments in (
                ("folder", ["term"]),
                ("lines", ["--list", site.folder / "lines"]),
                ("table", ["--list", site.folder / "table"]),
            ):
                accepted = timed(lambda arguments=arguments: command("push", *arguments))
                answers = [
                    time.sleep(1) or timed(lambda: command("jobs", "--json")) for _ in range(15)
                ]
                held = sum(each.bytes for each in site.job().sites)
                assert held, "nothing was being sent meanwhile"
                figures = {
                    "accept_seconds": accepted,
                    "jobs_seconds": median(answers),
                    "longest_jobs_seconds": max(answers),
                }
                show(
                    "large-job",
                    form=form,
                    **figures,
                    held_mb=held / 1e6,
                    server_mb=peak_megabytes(site.processes["server"]),
                )
                cancel_all(site)

        async def main():
            async with trio.open_nursery() as nursery:
                stand_ins = StandIns(site, DigestTable(), nursery)
                for name in names:
                    await stand_ins.join(name, 1 << 30, TargetSet({}, BitMap(), 0))
                await trio.to_thread.run_sync(measure)
                nursery.cancel_scope.cancel()

        trio.run(main)


if __name__ == "__main__":
    run(__doc__, different_files, one_folder, beside_readers, timetable, large_job)
