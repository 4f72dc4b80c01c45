"""Measure bookkeeping at real sizes, and at a tenth of them. The library's files are sparse."""

import signal
import time

import psutil
import trio

from codedcast_coding.codes.arrays import Grid, Subset
from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.planning.plan import Plan, Zone
from codedcast_protocol.control.messages import SHARE, Join
from codedcast_server.plan.saved import SavedPlan
from codedcast_server.registry import Registry
from tests.testbed import MIB, eventually

from .common import deployment, metered, peak_megabytes, run, show, timed
from .stand_ins import READ_UNCHECKED, StandIns, planned, sparse_library

FILE_STRIPES = 500


def plan_for(site, paths, *zones):
    saved = SavedPlan(Plan("auto", zones), "", tuple(paths), (1 / len(paths),) * len(paths), 1, 1)
    saved.save(site.state)
    return saved


def server_with(stripes, clients):
    """Measure a real server with stand-in clients, whose caches all differ in size.

    Each cache holds 1% of the files whole and a tenth of the rest, and has room to spare.
    """
    with deployment() as site:
        paths = sparse_library(site, stripes // FILE_STRIPES, FILE_STRIPES)
        paths.insert(0, whole := site.write("whole", 2 * MIB))
        paths.insert(len(paths) // 2, coded := site.write("coded", 2 * MIB))
        head = len(paths) // 100
        saved = plan_for(site, paths, Zone(head, WHOLE), Zone(len(paths) - head, Grid(10, 5)))
        table, targets = planned(site, saved)
        registry = Registry(site.state)
        for n in range(clients):
            size = int(stripes * MIB * (0.11 + 0.01 * n / clients))
            registry.enrol(Join(f"s{n}", f"s{n}".encode(), size), saved.plan)
        registry.flush()
        start = timed(lambda: site.serve("--rate", "50Mbit", patch=READ_UNCHECKED))
        process = psutil.Process(site.processes["server"].pid)

        async def settle(stand_ins, files, stored):
            while True:
                await trio.sleep(1)
                if stand_ins.stored >= stored:
                    now = await trio.to_thread.run_sync(site.status)
                    if now.files == files and all(c.state == "ready" for c in now.clients):
                        return

        async def cost(stand_ins, path, files, stored):
            """Write a file, and return the processor and wall seconds until the caches are full
            again.

            The processor time is all of the server's, including its routine messages.
            """
            before, began, stored = (
                sum(process.cpu_times()[:2]),
                time.monotonic(),
                stand_ins.stored + stored,
            )
            site.write(path, 2 * MIB)
            await settle(stand_ins, files, stored)
            return [
                round(n, 2)
                for n in (sum(process.cpu_times()[:2]) - before, time.monotonic() - began)
            ]

        async def main():
            async with trio.open_nursery() as nursery:
                stand_ins, before = StandIns(site, table, nursery), sum(process.cpu_times()[:2])
                for client in registry.clients.values():
                    target_set = targets.ranked.target_set(client.cache_size, client.number)
                    await stand_ins.join(client.name, client.cache_size, target_set)
                await settle(stand_ins, len(paths), 0)
                figures = {
                    "joining_processor_seconds": sum(process.cpu_times()[:2]) - before,
                    "change_whole": await cost(stand_ins, whole, len(paths), 2 * clients),
                    "change_coded": await cost(stand_ins, coded, len(paths), 2 * clients),
                    "add": await cost(stand_ins, "new", len(paths) + 1, 2 * clients),
                }
                dry = await trio.to_thread.run_sync(lambda: site.place(dry_run=True))
                sizes = {"stripes": len(targets.ranked.files.stripes), "clients": clients}
                memory = peak_megabytes(site.processes["server"])
                show(
                    "server",
                    **sizes,
                    mb=memory,
                    start_seconds=start,
                    plan_seconds=dry.seconds,
                    **figures,
                )
                nursery.cancel_scope.cancel()

        trio.run(main)


def client_with(shares):
    """Measure a real client's restarts. Its shares are sparse 256 KiB files that nothing reads."""
    with deployment(1) as site:
        paths = sparse_library(site, shares // FILE_STRIPES, FILE_STRIPES)
        table, targets = planned(site, plan_for(site, paths, Zone(len(paths), Subset(4, 1))))
        size = shares * MIB // 4
        target_set = targets.ranked.target_set(size, 0).shares
        (pieces := site.store("c000") / "pieces").mkdir(parents=True)
        names = [
            f"{table.digest(number).hex()}.{SHARE.dumps(share).hex()}.{bytes(16).hex()}"
            for share, numbers in target_set.items()
            for number in numbers
        ]
        for name in names:
            with open(f"{pieces}/{name}", "wb") as stream:
                stream.truncate(MIB // 4)
        site.serve(patch=READ_UNCHECKED)
        site.add_client(size)
        site.wait_ready()

        def restart(name, event):
            joined = site.log("c000").count("connected to")
            with metered(site.host("c000")) as meter:
                site.restart(name)
                eventually(lambda: site.log("c000").count("connected to") > joined, 300)
                site.wait_ready()
            traffic = {"sent": meter.sent, "received": meter.received}
            placed = site.status().placement_wire_bytes / (MIB / 4)
            memory = peak_megabytes(site.processes["c000"])
            show(
                event,
                shares=len(names),
                seconds=meter.seconds,
                **traffic,
                shares_placed=placed,
                client_mb=memory,
            )

        site.kill("c000")
        restart("c000", "client restart")
        site.kill("server", signal.SIGTERM)
        restart("server", "server restart")
        site.kill("c000")
        for name in (deleted := names[:: len(names) // 100]):
            (pieces / name).unlink()
        restart("c000", "100 shares deleted")
        fresh = {path.name[:64] for path in pieces.iterdir() if not path.name.endswith("0" * 32)}
        show("sent again", just_those=fresh == {name[:64] for name in deleted})


def server():
    server_with(200_000, 30)
    server_with(2_000_000, 300)


def client():
    client_with(50_000)
    client_with(500_000)


if __name__ == "__main__":
    run(__doc__, server, client)
