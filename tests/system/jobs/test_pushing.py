"""Test what jobs send, and what the sites then hold."""

import shutil
import signal
import sqlite3
from contextlib import closing

import pytest

from codedcast.sample import generate_title
from codedcast_protocol.control import admin, jobs

from ...conftest import installed
from ...testbed import MIB, RELEASES, eventually
from ...testbed.faults import flaky_mount, steer
from ...testbed.origin import Page, Published
from ..origins.helpers import HOUR, LARGE, content, front, read
from ..test_changeover import publish
from ..test_site import PORTS
from .helpers import folder, sent, serves, start


def test_a_folder_goes_once_to_its_sites_and_serves_through_an_outage(site):
    paths = folder(site, "term", [3 * MIB + 5, 0, 700, MIB])
    shutil.copy(site.library / paths[0], site.library / "term/twin")
    site.write("other", MIB)
    start(site, [8 * MIB] * 3)
    site.push("term/", to=["c00[01]"])
    job = site.wait_job()
    assert [(s.client, s.state, s.bytes) for s in job.sites] == [
        (name, "complete", 7 * MIB + 710) for name in site.names[:2]
    ]
    assert 4 * MIB < sent(site) < 4.3 * MIB
    assert (site.status().scheme, site.client("c002").cached_bytes) == (None, 0)
    assert "job-1" in site.call(admin.Explain(paths[0]), admin.Explanation).sites[0].reason
    site.wait_whole("c001", "term/")
    site.kill("server")
    assert serves(site, "c000", [*paths, "term/twin"]) and serves(site, "c001", paths)
    assert site.get("c001", "term/none").status == 404


@pytest.mark.parametrize("scheme", ["auto", "decentralized", "hpf"])
def test_different_files_for_different_sites_cost_what_a_round_does(site, scheme):
    paths = site.fill([MIB // 2] * 48)
    start(site, [6 * MIB] * 4, "--window", 10)
    plan = site.place("uniform", scheme).plan
    wanted = {name: paths[20 + 2 * n :][:2] for n, name in enumerate(site.names)}
    cost = site.round([(name, path) for name in wanted for path in wanted[name]]).wire_bytes
    before, predicted = sent(site), site.push(wanted, dry_run=True)
    assert [each.bytes > MIB / 2 for each in predicted.evictions] == [True] * 4
    site.push(wanted)
    assert {each.state for each in site.wait_job().sites} == {"complete"}
    assert sent(site) - before < 1.1 * cost < 4.8 * MIB
    if scheme != "decentralized":
        assert sent(site) - before == pytest.approx(predicted.predicted_bytes, rel=0.1)
    assert site.status().plan == plan
    site.place("zipf:1", scheme)
    assert site.states() == ["complete"] * 4
    site.kill("server")
    assert all(serves(site, name, own) for name, own in wanted.items())


def test_pushed_files_are_evicted_only_once_their_job_has_ended(site):
    folder(site, "term", [MIB] * 2)
    (favourite,) = site.fill([MIB])
    start(site, [2 * MIB + 1000])

    def is_kept():
        assert serves(site, "c000", [favourite])
        return site.call(admin.Explain(favourite), admin.Explanation).sites[0].form == "whole"

    for end in (
        lambda: site.call(jobs.Cancel("term"), admin.Done),
        lambda: site.push("term", name="term", keep="1s"),
    ):
        site.push("term", name="term")
        site.wait_job()
        assert not any(is_kept() for _ in range(5))
        assert site.states() == ["complete"]
        end()
        eventually(is_kept)
        assert not site.status().jobs


def test_a_site_without_room_fails_alone_and_older_jobs_keep_theirs(site):
    folder(site, "a", [2 * MIB]), folder(site, "b", [MIB] * 2)
    start(site, [3 * MIB, 5 * MIB])
    site.push("a", name="a")
    site.push("b", name="b", by="1h")
    small, large = site.wait_job("b").sites
    assert (small.state, small.bytes, large.state) == ("failed", 0, "complete")
    assert "lacks 1.0 MiB (1,048,576 bytes)" in small.reason
    assert {each.state for each in site.wait_job("a").sites} == {"complete"}
    site.call(jobs.Cancel("a"), admin.Done)
    eventually(lambda: site.states("b") == ["complete"] * 2)


@pytest.mark.parametrize("victim", ["server", "c000"])
def test_a_job_survives_a_kill_and_sends_only_what_is_lacking(site, victim):
    paths = folder(site, "term", [MIB] * 10)
    start(site, [12 * MIB], "--rate", "32Mbit")
    site.push("term")
    held = eventually(lambda: (size := site.job().sites[0].bytes) >= 3 * MIB and size)
    site.kill(victim)
    eventually(lambda: victim == "server" or site.client("c000").state == "offline")
    before = 0 if victim == "server" else sent(site)
    site.restart(victim)
    assert site.wait_job().sites[0].state == "complete"
    assert sent(site) - before < 1.1 * (10 * MIB - held)
    site.kill("server")
    assert serves(site, "c000", paths)


def test_receipts_of_absent_sites_outlast_a_restart_but_no_change(site):
    folder(site, "term", [MIB] * 2)
    start(site, [4 * MIB] * 3)
    site.kill("c002")
    site.push("term")
    eventually(lambda: site.states() == ["complete", "complete", "waiting"])
    site.kill("c001")
    site.kill("server", signal.SIGTERM)
    site.restart("server")
    assert site.states() == ["complete", "complete", "waiting"]
    site.write("term/new", MIB)
    eventually(lambda: [s.bytes // MIB for s in site.job().sites] == [3, 2, 0])
    eventually(lambda: site.states() == ["complete", "waiting", "waiting"])
    before = sent(site)
    site.restart("c001")
    eventually(lambda: site.states()[1] == "complete")
    assert sent(site) - before < 1.1 * MIB


@pytest.mark.parametrize("finder", ["check", "reader"])
def test_damage_withdraws_the_receipt_and_is_mended(site, finder):
    paths = folder(site, "term", [MIB] * 3)
    start(site, [4 * MIB], "--rate", "8Mbit")
    site.push("term")
    site.wait_job()
    for piece in sorted(site.store("c000").glob("pieces/*.*"))[: 2 + (finder == "reader")]:
        piece.write_bytes(bytes(MIB))
    if finder == "reader":
        assert serves(site, "c000", paths[:1])
    eventually(lambda: site.job(check=finder == "check").sites[0].state != "complete", 20)
    assert site.wait_job().sites[0].state == "complete"
    site.kill("server")
    assert serves(site, "c000", paths)


def test_a_pushed_folder_changes_as_a_set_and_follows_its_rename(site):
    old = publish(site)
    start(site, [12 * MIB], "--rate", "32Mbit")
    site.push("repo")
    site.wait_job()
    before, new = sent(site), publish(site)
    eventually(lambda: sent(site) > before + 2 * MIB)
    site.kill("server")
    assert all(site.get("c000", path).read() == body for path, body in old.items())
    site.restart("server")
    eventually(lambda: site.client("c000").transport and site.states() == ["complete"])
    (site.library / "repo").rename(site.library / "moved")
    eventually(lambda: "pushed by" in site.cli("explain", "moved/Release").stdout)
    assert (site.wait_job().files, site.job().warnings) == (2, ())
    site.kill("server")
    assert all(site.get("c000", p.replace("repo", "moved")).read() == new[p] for p in new)


def test_a_title_has_its_segments_and_follows_its_playlist(site):
    generate_title(site.library / "film", 12, 50_000, 0)
    site.write("film/poster", 5)
    start(site, [4 * MIB])
    assert site.push("film/index.m3u8").job.files == 4
    site.wait_job()
    generate_title(site.library / "film", 20, 50_000, 1)
    eventually(lambda: (job := site.job()).files == 6 and job.has_ended)
    site.kill("server")
    assert serves(site, "c000", ["film/index.m3u8", *(f"film/{n:04}.ts" for n in range(5))])


def test_an_origins_urls_are_pushed_though_nobody_has_read_them(site, origin):
    generate_title(site.folder / "www/film", 8, 50_000, 0)
    origin.pages = Published(site.folder / "www", HOUR)
    bodies = {"big.iso": content(LARGE), "a%20b?v=1": b"small", "dir/": b"index"}
    origin.pages.update({"/" + path: Page(body, HOUR) for path, body in bodies.items()})
    origin.pages["/own"] = Page(b"mine", {"Cache-Control": "private"})
    front(site, origin, cache=32 * MIB)
    for path, cause in (("own", "private"), ("none", "no such file")):
        assert cause in site.cli("push", origin.url + path).stderr
    result = site.push(*(origin.url + path for path in bodies), "web/film/index.m3u8")
    assert (result.job.files, "cannot be listed" in result.job.warnings[0]) == (6, True)
    assert site.wait_job().sites[0].state == "complete"
    site.kill("server")
    bodies["film/0001.ts"] = (site.folder / "www/film/0001.ts").read_bytes()
    assert {path: read(site, path) for path in bodies} == bodies


def test_a_file_that_cannot_be_read_holds_up_no_other(site):
    folder(site, "term", [MIB] * 3)
    start(site, [4 * MIB], patch=flaky_mount(orders := site.folder / "orders"))
    steer(orders, "read 000")
    site.push("term")
    eventually(lambda: (s := site.job().sites[0]).bytes == 2 * MIB and "cannot be read" in s.reason)
    orders.unlink()
    assert site.wait_job().sites[0].state == "complete"


def test_released_clients_are_served_or_named_as_too_old(site):
    paths = folder(site, "term", [MIB, 500])
    site.serve()
    for commit in RELEASES:
        site.add_client(4 * MIB, *PORTS[2:], patch=installed(commit))
    site.wait_ready()
    site.push("term")
    first, *later = site.wait_job().sites
    assert (first.state, "too old" in first.reason) == ("failed", True)
    assert [each.state for each in later] == ["complete"] * 2
    site.kill("server")
    assert all(serves(site, each.client, paths) for each in later)


SLOW_DISK = """
import os, time
from codedcast_client.store.disk import Disk
write = Disk.write_file
def held_up(*arguments):
    open({0!r}, "a").close()
    while os.path.exists({0!r}):
        time.sleep(0.02)
    write(*arguments)
Disk.write_file = held_up
"""


def test_a_page_does_not_wait_while_the_disk_takes_a_pushed_file(site):
    folder(site, "term", [MIB])
    page, writing = site.write("page", 20_000), site.folder / "writing"
    site.serve()
    site.add_client(4 * MIB, *PORTS, patch=SLOW_DISK.format(str(writing)))
    site.wait_ready()
    site.push("term")
    eventually(writing.exists)
    assert serves(site, "c000", [page]) and site.states() == ["filling"]
    writing.unlink()
    assert site.wait_job().sites[0].state == "complete"


def test_a_purged_response_serves_through_an_outage_again_and_risks_are_named(site, origin):
    rules = {
        "kept": HOUR,
        "strict": {"Cache-Control": "no-cache"},
        "lingual": HOUR | {"Vary": "Accept-Language"},
    }
    origin.pages.update({"/" + name: Page(name.encode(), each) for name, each in rules.items()})
    front(site, origin, cache=MIB)
    strict, lingual = sorted(
        site.push(*(origin.url + name for name in rules)).job.warnings, reverse=True
    )
    assert "web/strict" in strict and "lifetimes" in strict and "accept-language" in lingual
    site.wait_job()
    origin.down = True
    site.call(admin.Purge("web/kept"), admin.Done)
    assert "a purge has voided" in str(site.job().warnings)
    origin.down = False
    site.call(admin.Purge("web/kept"), admin.Done)

    def is_valid_at_the_site():
        with closing(sqlite3.connect(site.store("c000") / "small.sqlite")) as store:
            return not store.execute("SELECT 1 FROM heads WHERE purged").fetchall()

    eventually(lambda: len(site.job().warnings) == 2 and is_valid_at_the_site())
    site.kill("server")
    assert read(site, "kept") == b"kept"


def test_a_title_has_its_key_and_one_that_cannot_be_followed_is_named(site):
    head = '#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXT-X-KEY:METHOD=AES-128,URI="k"\n#EXTINF:4,\n'
    for name, segment in (("own", "a.ts"), ("foreign", "http://ads.example/a.ts")):
        (site.library / f"{name}.m3u8").write_text(f"{head}{segment}\n#EXT-X-ENDLIST\n")
    site.write("k", 16), site.write("a.ts", 100)
    start(site, [MIB])
    assert site.push("own.m3u8").job.files == 3
    assert "outside the library" in site.push("foreign.m3u8").job.warnings[0]
