"""Test deploys, repositories that are published again, and disks that come and go."""

import os
import shutil
import signal
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from codedcast_server.library.index import Index

from ..testbed import MIB, eventually, overriding
from .test_library import WITHOUT_LEASES
from .test_site import PORTS, SLOW_PATH, get, links, start


def served(site, path):
    return get(site, "/" + path).read() == (site.library / path).read_bytes()


def restart_client(site):
    site.kill("c000")
    starts = site.log("c000").count("site at")
    site.restart("c000")
    eventually(lambda: site.log("c000").count("site at") > starts, 20)


@pytest.fixture
def mount(root, program):
    """Yield a function that runs `mount`. Its last argument is unmounted after the test."""
    points = []

    def run(*arguments):
        assert program("mount", *arguments).returncode == 0
        points.append(arguments[-1])

    yield run
    for point in points:
        program("umount", "--lazy", point)


@pytest.mark.parametrize("when", ["running", "stopped", "without inodes"])
def test_two_files_of_one_size_and_one_instant_are_told_apart(site, when):
    """Both files are written in one tick of the clock, and the library's link is then swapped."""
    one_tick = overriding("codedcast_server.library.folder.tree", _storable="lambda time: 5")
    if when == "without inodes":
        one_tick += overriding("codedcast_server.library.folder.mounts", _KEEPING_INODES=())
    for release in ("r1", "r2"):
        site.library = site.folder / release
        site.write("page", 100)
    site.library = site.folder / "current"
    site.library.symlink_to("r1")
    site.serve(patch=one_tick)
    site.add_client(MIB, *PORTS)
    site.wait_ready()
    assert served(site, "page")
    if when == "stopped":
        site.kill("server", signal.SIGTERM)
    (site.folder / "next").symlink_to("r2")
    (site.folder / "next").replace(site.library)
    if when == "stopped":
        site.restart("server")
    assert (site.folder / "r1/page").read_bytes() != (site.library / "page").read_bytes()
    eventually(lambda: served(site, "page"), 20)


def test_an_index_without_identities_gains_them_and_hashes_nothing(site, release):
    site.write("page", 100)
    site.serve(patch=release)
    site.kill("server", signal.SIGTERM)
    no_hashing = overriding("codedcast_server.library.hashing", _chunk_digests=None)
    site.serve(patch=no_hashing)
    assert site.status().files == 1
    site.kill("server", signal.SIGTERM)
    (entry,) = Index(site.state, None).entries.values()
    assert entry.stamp.identity == (site.library / "page").stat().st_ino + 1


@pytest.mark.parametrize("how", ["link", "parent"])
def test_a_release_that_takes_the_librarys_place_is_served(site, how):
    for release in ("one", "two"):
        site.library = site.folder / release / "public"
        site.write("page", 100), site.write(release, 100)
    current, site.library = site.folder / "current", site.folder / "current/public"
    current.symlink_to("one") if how == "link" else (site.folder / "one").rename(current)
    start(site, cache=MIB, patch=SLOW_PATH)
    site.place(pin=("",))
    site.wait_whole("c000", "")
    if how == "link":
        (site.folder / "next").symlink_to("two")
        (site.folder / "next").replace(current)
    else:
        current.rename(site.folder / "old"), (site.folder / "two").rename(current)
    assert served(site, "two")
    eventually(lambda: served(site, "page") and get(site, "/one").status == 404, 20)
    site.write("later", 5)
    eventually(lambda: links(get(site, "/")) == ["later", "page", "two"], 20)


def test_a_file_that_is_copied_into_a_pinned_folder_is_waited_for(site):
    site.write("docs/old", 5)
    start(site, cache=MIB, patch=SLOW_PATH)
    site.place(pin=("docs",))
    site.wait_whole("c000", "docs/")
    with (site.library / "docs/new").open("wb", 0) as copy:
        copy.write(b"first")
        time.sleep(1)  # Wait until the site has its lease again.
        asking = site.begin_get("c000", "docs/new")
        time.sleep(0.2)
        copy.write(b" and last")
    assert asking.getresponse().read() == b"first and last"
    assert served(site, site.write("docs/newer", 50_000))
    assert get(site, "/docs/none").status == 404


@pytest.mark.parametrize("full", [False, True])
def test_a_site_keeps_its_old_pinned_files_until_it_has_all_the_new(site, full):
    def publish():
        for path, size in (("repo/Packages", 3 * MIB), ("repo/Release", 500)):
            (site.library / site.write("repo.new", size)).replace(site.library / path)
        return [(site.library / "repo" / name).read_bytes() for name in ("Packages", "Release")]

    def offline():
        return [get(site, f"/repo/{name}").read() for name in ("Packages", "Release")]

    site.write("repo/pool/a.deb", 1000)
    site.fill([MIB] * 6 * full)
    old = publish()
    site.serve("--rate", "8Mbit")
    site.add_client(7 * MIB, *PORTS)
    site.wait_ready()
    site.place(pin=("repo",))
    site.wait_whole("c000", "repo/")
    before, new = site.status().placement_wire_bytes, publish()
    eventually(lambda: site.status().placement_wire_bytes > before)
    assert get(site, "/repo/Release").read() == new[1]
    site.kill("server")
    assert offline() == old
    restart_client(site)
    assert offline() == old
    site.restart("server")
    site.wait_whole("c000", "repo/")
    assert site.client("c000").cached_bytes <= 7 * MIB
    site.kill("server")
    assert offline() == new


@pytest.mark.parametrize("restarted", [False, True])
def test_a_disk_inside_the_library_may_go_and_come_back(site, mount, program, restarted):
    site.write("own", 5)
    paths = [site.write(f"disk/{name}", 50_000) for name in ("pinned/a", "other")]
    point, content = site.library / "disk", (site.library / paths[0]).read_bytes()
    point.rename(disk := site.folder / "disk")
    point.mkdir()
    mount("--bind", disk, point)
    start(site, cache=60_000)
    site.place(pin=("disk/pinned",))
    site.wait_whole("c000", "disk/pinned/")
    if restarted:
        site.kill("server", signal.SIGTERM)
    assert program("umount", point).returncode == 0
    if restarted:
        site.restart("server")
        site.wait_ready()
    assert get(site, "/disk/other").status == 503
    eventually(lambda: "no disk is mounted at disk/" in site.cli("status").stdout, 20)
    eventually(lambda: get(site, "/disk/").status == 503, 20)
    assert (get(site, "/" + paths[0]).read(), links(get(site, "/"))) == (content, ["disk/", "own"])
    (disk / "new").write_text("new")
    mount("--bind", disk, point)
    eventually(lambda: site.status().files == 4, 20)
    assert all(served(site, path) for path in paths)
    assert program("umount", point).returncode == 0
    point.rmdir()
    eventually(lambda: site.status().files == 1, 20)


def test_a_file_whose_date_alone_is_set_is_served_on(site, program):
    path = site.write("file", 1000)
    site.serve(patch=WITHOUT_LEASES)
    site.add_client(0, *PORTS)
    site.wait_ready()
    assert program("touch", "-c", "-m", site.library / path).returncode == 0
    time.sleep(0.5)  # Wait until the server has seen the event.
    assert served(site, path)


def test_nothing_stays_of_folders_and_files_that_are_gone(site):
    def watches():
        files = Path(f"/proc/{site.processes['server'].pid}/fdinfo").iterdir()
        return sum(path.read_text().count("inotify wd:") for path in files if path.exists())

    site.write("kept", 5)
    for number in range(30):
        site.write(f"leaving/{number}/deep/x", 5)
    paths = [site.write(f"read/{number}", 5) for number in range(30)]
    start(site)
    assert all(served(site, path) for path in ("kept", *paths))
    assert watches() == 63
    for number in range(30):
        (site.library / f"leaving/{number}").rename(site.library / f"leaving/moved{number}")
        (site.library / f"leaving/moved{number}").rename(site.folder / f"out{number}")
    shutil.rmtree(site.library / "read")
    eventually(lambda: site.status().files == 1 and watches() == 2, 20)
    time.sleep(1)  # A deletion is final only once it is too late to be half of a rename.
    site.kill("server", signal.SIGTERM)
    for name, table in (("demand", "demand"), ("index", "files")):
        with closing(sqlite3.connect(site.state / f"{name}.sqlite")) as database:
            assert database.execute(f"SELECT path FROM {table}").fetchall() == [(b"kept",)]


@pytest.mark.parametrize("journal", [False, True])
def test_a_client_whose_card_has_turned_read_only_starts_warns_and_serves(site, mount, journal):
    paths = site.fill([MIB, 1000])
    (site.folder / "c000").mkdir()
    start(site, "--access-log", site.folder / "c000/access.log", cache=5 * MIB)
    site.place()
    site.kill("c000")
    if journal:  # The card failed in the middle of a write.
        with closing(sqlite3.connect(site.store("c000") / "small.sqlite")) as database:
            database.execute("PRAGMA synchronous = OFF")
            database.execute("INSERT INTO folders VALUES ('x', 1)")
            shutil.copy(hot := site.store("c000") / "small.sqlite-journal", site.folder / "hot")
        os.replace(site.folder / "hot", hot)
    mount("--bind", "-o", "ro", site.folder / "c000", site.folder / "c000")
    restart_client(site)
    assert "read-only" in site.log("c000").lower()
    eventually(lambda: site.client("c000").state != "offline")
    site.write("new", 2 * MIB)
    eventually(lambda: served(site, "new"), 20)  # A site that is still joining answers by itself.
    assert all(served(site, path) for path in (*paths, "new"))
    site.write(paths[0], MIB)
    eventually(lambda: served(site, paths[0]), 20)
    site.kill("server")
    assert served(site, paths[1])


def test_a_rewrite_of_the_same_size_is_not_taken_for_a_new_date(site):
    (site.library / "file").write_bytes(b"a" * 2000)
    site.serve(patch=WITHOUT_LEASES)
    site.add_client(0, *PORTS)
    site.wait_ready()
    with (site.library / "file").open("r+b", buffering=0) as file:
        file.write(b"b" * 1000)
        time.sleep(0.5)
        asking = site.begin_get("c000", "/file", port="site")
        time.sleep(3.5)
        file.write(b"b" * 1000)
    assert asking.getresponse().read() == b"b" * 2000


def test_a_link_whose_target_is_replaced_loses_its_lease(site):
    site.write("real", 1000)
    (site.library / "latest").symlink_to("real")
    start(site, patch=SLOW_PATH)
    time.sleep(1.5)  # Wait until the site has a lease.
    assert served(site, "latest")
    (site.library / site.write("new", 1000)).replace(site.library / "real")
    # Wait for the change event, since an earlier request would itself reveal the change.
    time.sleep(2)
    assert served(site, "latest")
