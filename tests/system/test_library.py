"""Test libraries as they really are: half copied, oddly dated, renamed, linked, on bad mounts."""

import os
import shutil
import signal
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from ..testbed import MIB, Deployment, eventually, overriding
from ..testbed.faults import SHORT_READS, flaky_mount, steer
from .test_upkeep import WITHOUT_INOTIFY

WITHOUT_LEASES = overriding(
    "codedcast_server.library.folder.watching", _has_writer="lambda file: None"
)
CONTENT = os.urandom(1_000_000)


def copy_slowly(path, *, reopening):
    """Write a file in small pieces. If the file stays open between them, make one long pause."""
    for start in range(0, len(CONTENT), 50_000):
        if reopening or not start:
            stream = path.open("ab" if start else "wb", buffering=0)
        stream.write(CONTENT[start : start + 50_000])
        if reopening:
            stream.close()
        time.sleep(2.5 if start == 200_000 and not reopening else 0.1)
    stream.close()


@pytest.mark.parametrize(
    ("patch", "reopening"),
    [("", False), ("", True), (WITHOUT_LEASES, False), (WITHOUT_INOTIFY, False)],
    ids=["open", "reopened", "no leases", "no inotify"],
)
def test_a_file_that_is_being_copied_in_is_waited_for(site, background, patch, reopening):
    site.write("other", 1000)
    site.serve(patch=patch)
    site.add_client(0, "--http", "127.0.0.1:0")
    site.wait_ready()
    site.gateway("c000")
    copying = background(copy_slowly, site.library / "film", reopening=reopening)
    eventually((site.library / "film").exists)
    delivery = background(site.request, [("c000", "film"), ("c000", "other")])
    assert site.get("c000", "film").read() == CONTENT
    copying.result()
    site.check(delivery.result())


def test_a_copy_that_hangs_fails_clearly_and_holds_up_nothing_else(site):
    site.write("other", 1000)
    with (site.library / "film").open("wb", buffering=0) as stream:
        stream.write(CONTENT)
        site.start(1, MIB).place()
        done = site.cli("round", "c000=film", "c000=other", "--wait", 0)
        assert (done.returncode, site.status().files) == (1, 1)
        assert "still being written" in done.stdout + done.stderr
        assert site.identical("c000", "other")
    eventually(lambda: site.status().files == 2)


def test_what_is_moved_in_whole_is_served_at_once(site):
    site.write("other", 5)
    site.serve(patch=overriding("codedcast_server.library.folder.watching", _QUIET_SECONDS=1e6))
    site.add_client(0)
    site.wait_ready()
    (site.folder / "new").mkdir()
    for name in ("new/file", "single"):
        (site.folder / name).write_bytes(CONTENT)
    for name in ("new", "single"):
        (site.folder / name).rename(site.library / name)
    site.round([("c000", "new/file"), ("c000", "single")])


def test_no_date_stops_the_server():
    with TemporaryDirectory(dir="/dev/shm") as folder, Deployment(Path(folder)) as site:
        dates = {"1601": -11_644_473_600, "1969": -1, "30828": 910_692_730_085}
        for name, seconds in dates.items():
            os.utime(site.library / site.write(name, 500), (seconds, seconds))
        site.start(1, MIB, gateways=True).place()
        site.kill("server", signal.SIGTERM)
        site.restart("server")
        assert ", 0 of them hashed" in site.log("server")
        site.wait_ready()
        for name in dates:
            assert site.get("c000", name).read() == (site.library / name).read_bytes()
        assert site.get("c000", "/files/").status == 200
        assert not site.tracebacks()


@pytest.mark.parametrize("how", ["watched", "scanned", "while down", "copied"])
def test_renamed_content_keeps_its_rank_its_counts_and_its_pin(site, how):
    paths = [site.write(path, 300_000) for path in ("a/rare", "b/top", "c/pinned")]
    site.serve(patch=WITHOUT_INOTIFY * (how == "scanned"))
    site.add_client(600_000, "--http", "127.0.0.1:0")
    site.wait_ready()
    for path in (paths[0], *[paths[1]] * 3):
        site.round({"c000": path})
    site.place("learned", pin=("c",))
    if how == "while down":
        site.kill("server", signal.SIGTERM)
    before = 0 if how == "while down" else site.status().placement_wire_bytes
    for old, new in ("by", "cz"):
        if how == "copied":
            shutil.copytree(site.library / old, site.library / new)
            eventually(lambda: site.status().files == 4)
            shutil.rmtree(site.library / old)
            eventually(lambda: site.status().files == 3)
        else:
            (site.library / old).rename(site.library / new)
    if how == "while down":
        site.restart("server")
    else:
        assert site.get("c000", "b/top").status in (200, 404)
    eventually(lambda: "z" in site.status().pins)
    site.wait_ready()
    assert site.round([("c000", "y/top"), ("c000", "z/pinned")]).payload_bytes == 0
    assert site.status().placement_wire_bytes == before
    site.round({"c000": paths[0]})
    site.kill("server", signal.SIGTERM)
    site.restart("server")
    site.wait_ready()
    site.place("learned")
    assert site.status().placement_wire_bytes == 0


def test_a_passing_error_evicts_nothing(site):
    cached, other = site.fill([300_000] * 2)
    site.serve(patch=flaky_mount(orders := site.folder / "orders") + WITHOUT_INOTIFY)
    site.add_client(300_000, "--http", "127.0.0.1:0")
    site.wait_ready()
    sent = site.place().wire_bytes
    steer(orders, f"stat {cached}")
    assert site.get("c000", cached).read() == (site.library / cached).read_bytes()
    assert site.place().wire_bytes == 0
    assert site.log("server").count(f"cannot read {cached}: Input/output error") == 1
    for call in ("stat", "read"):
        steer(orders, f"{call} {other}")
        assert site.get("c000", other).status == 503
        assert "Input/output error" in site.request({"c000": other}).requests[0].error
    orders.unlink()
    site.round({"c000": other})
    assert (site.status().files, site.status().placement_wire_bytes) == (2, sent)


def test_placement_goes_on_without_a_file_that_cannot_be_read(site):
    bad, *others = site.fill([300_000] * 3)
    site.serve(patch=flaky_mount(orders := site.folder / "orders"))
    site.add_client(MIB)
    site.wait_ready()
    steer(orders, f"read {bad}")
    placed = site.cli("place")
    assert placed.returncode == 1
    assert f"{bad} is not placed: the library cannot read the file" in placed.stderr
    assert site.round([("c000", path) for path in others]).payload_bytes == 0
    orders.unlink()
    eventually(lambda: site.client("c000").cached_bytes == 900_000)
    assert not site.status().file_troubles


def test_reads_that_give_less_than_was_asked(site):
    paths = site.fill([MIB + 70_000] * 3)
    site.start(3, "1200KiB", patch=SHORT_READS).place("uniform")
    assert site.round(dict(zip(site.names, paths, strict=True))).payload_bytes < 2 * MIB
    assert site.place("uniform").payload_bytes == 0


def test_links_to_folders_are_named_or_followed(site):
    (disk := site.folder / "disk").mkdir()
    (disk / "film").write_bytes(CONTENT)
    site.write("own", 5)
    links = {"films": disk, "loop": site.folder, "keys": site.state, "films/back": site.library}
    for name, target in links.items():
        (site.library / name).symlink_to(target)
    site.start(1, 0)
    assert "skipping films: it is a link to a folder; --follow-links" in site.log("server")
    assert site.request({"c000": "films/film"}).failed
    site.kill("server")
    site.serve("--follow-links")
    site.wait_ready()
    site.round({"c000": "films/film"})
    barred = ["keys/admin.token", "loop/state/admin.token", "loop/library/own", "films/back/own"]
    assert site.request([("c000", path) for path in barred]).failed == len(barred)
    disk.rename(site.folder / "unmounted")
    site.place(dry_run=True)
    assert "leads nowhere" in site.request({"c000": "films/film"}).requests[0].error
    assert site.status().files == 2


def test_without_leases_an_open_file_is_followed_and_a_linked_one_is_served(site):
    site.write("other", 5)
    site.serve(patch=WITHOUT_LEASES)
    site.add_client(0)
    site.wait_ready()
    (site.library / "new").mkdir()
    time.sleep(0.5)  # Wait until the server watches the new folder.
    with (site.library / "new/part").open("wb", buffering=0) as stream:
        stream.write(CONTENT)
        (site.library / "new/part").rename(site.library / "new/film")
        (site.library / "new").rename(site.library / "films")
        time.sleep(0.5)
        assert "being written" in site.request({"c000": "films/film"}, wait=0).requests[0].error
    (outside := site.folder / "outside").write_bytes(CONTENT)
    (site.library / "linked").hardlink_to(outside)
    outside.unlink()
    site.round([("c000", "films/film"), ("c000", "linked")])


def test_a_backup_or_a_shared_file_takes_neither_rank_nor_pin(site):
    for path in ("a/own", "c/top", "d/rare"):
        site.write(path, 300_000)
    for folder in "ab":
        (site.library / folder).mkdir(exist_ok=True)
        (site.library / folder / "LICENSE").write_text("the same")
    site.start(1, 610_000).place(counts=(("c/top", 9), ("d/rare", 5)), pin=("a", "c/top"))
    (site.library / "c/top").rename(site.library / "c/top.bak")
    eventually(lambda: "c/top.bak" in site.status().pins)
    site.write("c/top", 300_000)
    shutil.rmtree(site.library / "a")
    eventually(lambda: site.status().pins == ("a", "c/top") and site.status().files == 4)
    eventually(lambda: site.round({"c000": "c/top"}).payload_bytes == 0)
    assert site.status().pins == ("a", "c/top")


def test_a_passing_error_on_a_followed_link_evicts_nothing(site):
    (disk := site.folder / "disk").mkdir()
    (disk / "film").write_bytes(CONTENT)
    (site.library / "nas").symlink_to(disk)
    site.write("own", 5)
    site.serve("--follow-links", patch=flaky_mount(orders := site.folder / "orders"))
    site.add_client(MIB)
    site.wait_ready()
    site.place()
    for name in ("nas", "disk"):
        steer(orders, f"stat {name}")
        assert (site.place().wire_bytes, site.status().files) == (0, 2)
