"""Caches and the server's record of them must stay right, with work in proportion to change."""

import shutil
import signal
import sqlite3
from contextlib import closing
from datetime import datetime, timedelta

from ..testbed import MIB, eventually, overriding


def scanning_every(seconds):
    return overriding("codedcast_server.library.indexer", _SCAN_SECONDS=seconds)


WITHOUT_INOTIFY = 'def refuse(**options): raise OSError(24, "Too many open files")'
WITHOUT_INOTIFY += overriding("codedcast_server.library.folder.watching", INotify="refuse")
WITHOUT_INOTIFY = "\n" + WITHOUT_INOTIFY + scanning_every(0.5)


def test_a_reconnection_lists_only_what_differs(wired):
    wired.fill([100] * 4000)
    wired.start(1, "100MB").place()
    host = wired.host("c000")

    def reconnect(name, meanwhile=lambda: None):
        wired.kill(name)
        meanwhile()
        before = host.counters()
        wired.restart(name)
        eventually(lambda: wired.log("c000").count("connected to") > len(costs) + 1)
        wired.wait_ready()
        costs.append(max(b - a for a, b in zip(before, host.counters(), strict=True)))

    def delete():
        with closing(sqlite3.connect(wired.store("c000") / "small.sqlite")) as store, store:
            store.execute("DELETE FROM shares WHERE rowid % 400 = 0")

    costs = []
    reconnect("c000")
    reconnect("server")
    assert wired.status().placement_wire_bytes == 0
    reconnect("c000", delete)
    assert max(costs) < 25_000  # Listing everything would take 190,000 bytes.
    assert 1000 < wired.status().placement_wire_bytes < 3000
    assert wired.round([("c000", path) for path in wired.paths[::-200]]).payload_bytes == 0
    assert wired.client("c000").cached_bytes == 400_000


def follows_the_library(site):
    def cached():
        status = site.status()
        return status.library_bytes, status.clients[0].cached_bytes

    def settles_at(size):
        eventually(lambda: cached() == (size, size), 20)

    site.fill([1000] * 4)
    site.add_client(MIB)
    site.wait_ready()
    site.place()
    site.write("a/b/new", 500)
    settles_at(4500)
    (site.library / "a").rename(site.library / "z")
    site.write("z/b/later", 30)
    settles_at(4530)
    site.write("z/b/later", 70)
    site.write("f0001", 2000)
    settles_at(5570)
    shutil.rmtree(site.library / "z")
    (site.library / "f0000").unlink()
    settles_at(4000)


def test_changes_are_noticed_through_inotify(site):
    site.serve(patch=scanning_every(1e6))
    follows_the_library(site)
    assert "scanned" not in site.log("server")


def test_changes_are_noticed_by_scanning_where_inotify_fails(site):
    site.serve(patch=WITHOUT_INOTIFY)
    follows_the_library(site)
    assert "scanned for changes, since inotify fails" in site.log("server")


def test_a_library_folder_that_is_swapped_is_watched_again(site):
    site.write("old", 5)
    site.serve(patch=scanning_every(0.5))
    site.library.rename(site.folder / "away")
    site.write("new", 7)
    eventually(lambda: site.status().library_bytes == 7, 20)
    site.write("newer", 1)
    eventually(lambda: site.status().library_bytes == 8, 20)


def damage(site):
    with next((site.store("c000") / "pieces").iterdir()).open("r+b") as stream:
        stream.write(b"damage")


def test_only_a_place_that_checks_reads_the_caches(site):
    paths = site.fill([200_000] * 2)
    site.start(1, 400_000).place()
    site.round({"c000": paths[0]})
    damage(site)
    assert "sent 0 B" in site.cli("place", "--no-check").stdout
    site.kill("server", signal.SIGTERM)
    site.serve("--replace-at", (datetime.now() + timedelta(seconds=8)).strftime("%H:%M:%S"))
    eventually(lambda: "daily placement" in site.log("server"))
    assert "damaged" not in site.log("c000")
    site.wait_ready()
    assert site.place().payload_bytes == 200_000


def test_scrubbing_finds_damage_that_nobody_reads(site):
    site.fill([200_000] * 2)
    site.serve()
    site.add_client(
        400_000, patch=overriding("codedcast_client.store.scrubbing", _LONGEST_REST=0.2)
    )
    site.wait_ready()
    sent = site.place().wire_bytes
    damage(site)
    eventually(lambda: site.status().placement_wire_bytes > sent + 200_000)
    # The refill can overtake the end of the check, which writes this line.
    eventually(lambda: "dropped 1 damaged" in site.log("c000"))


def test_lost_manifests_come_back(site):
    (path,) = site.fill([200_000])
    site.start(1, 200_000, gateways=True).place()
    (site.store("c000") / "small.sqlite").unlink()
    assert site.place().payload_bytes == 0
    site.wait_ready()
    site.place()
    site.kill("server")
    assert site.get("c000", path).read() == (site.library / path).read_bytes()
