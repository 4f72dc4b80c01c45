"""Test processes that die, freeze or never come, and disks and libraries that change under them."""

import os
import shutil
import signal
import subprocess

from ..testbed import MIB, eventually


def delivered(site):
    return site.status().payload_bytes


def test_a_client_killed_in_placement_fetches_only_the_rest(site, background):
    site.fill([MIB] * 24)
    site.start(1, "24MiB", "--rate", "40Mbit")
    placing = background(site.place)
    eventually(lambda: site.client("c000").cached_bytes >= 14 * MIB)
    site.kill("c000")
    site.restart("c000")
    assert placing.result().payload_bytes < 33 * MIB
    assert site.round([("c000", path) for path in site.paths]).payload_bytes == 0


def test_a_client_killed_in_a_round_fetches_only_the_rest(site, background):
    path = site.write("long", 24 * MIB)
    site.start(1, 0, "--rate", "40Mbit")
    fetching = background(site.round, {"c000": path})
    eventually(lambda: any(p.stat().st_size > 14 * MIB for p in site.output("c000").iterdir()))
    site.kill("c000")
    assert not (site.output("c000") / path).exists()
    site.restart("c000")
    assert fetching.result().payload_bytes < 33 * MIB


def test_a_frozen_client_is_left_behind_and_catches_up(site, background):
    path = site.write("long", 64 * MIB)
    site.start(3, 0, "--rate", "300Mbit")
    fetching = background(site.round, dict.fromkeys(site.names, path))
    eventually(lambda: delivered(site))
    site.kill("c000", signal.SIGSTOP)
    eventually(lambda: all((site.output(name) / path).exists() for name in site.names[1:]))
    assert site.client("c000").note == "not answering"
    site.kill("c000", signal.SIGCONT)
    assert fetching.result().delivered == 3


def test_clients_and_files_that_are_not_there_are_named(site):
    path = site.write("file", 1000)
    site.start(2, 0).kill("c001")
    done = site.cli(
        "round", f"c000={path}", f"c001={path}", f"ghost={path}", "c000=nope", "--wait", 1
    )
    assert done.returncode == 1
    assert site.identical("c000", path)
    for cause in (
        "c001=file: the client did not connect",
        "ghost=file: no such client",
        "nope: no such file",
    ):
        assert cause in done.stderr


def test_one_name_or_one_store_cannot_be_taken_twice(site):
    path = site.write("file", 1000)
    site.start(1, 0)
    copy = shutil.copytree(site.store("c000"), site.folder / "copy")

    def second(name, store):
        done = site.cli(
            "client", "--name", name, "--cache-size", 0, "--store", store, token="client"
        )
        assert done.returncode == 1
        return done.stderr

    assert "is taken by a client with another store" in second("c000", site.folder / "other")
    assert "is connected already" in second("c000", copy)
    assert "in use by another daemon" in second("twin", site.store("c000"))
    assert (
        "in use by another daemon" in site.cli("serve", site.library, "--state", site.state).stderr
    )
    site.round({"c000": path})
    site.kill("c000")
    assert "is taken" in second("c000", site.folder / "other")


def test_the_server_is_killed_and_restarts(site, background):
    paths = site.fill([2 * MIB] * 6)
    site.start(3, "4100KiB", "--rate", "80Mbit").place("uniform")
    requests = dict(zip(site.names, paths, strict=False))
    expected, slots = site.round(requests).payload_bytes, [c.slot for c in site.status().clients]
    doomed = background(site.request, [(name, path) for name in site.names for path in paths])
    eventually(lambda: delivered(site) > expected)
    site.kill("server")
    assert doomed.exception()
    site.restart("server")
    site.wait_ready()
    assert ", 0 of them hashed" in site.log("server")
    assert [client.slot for client in site.status().clients] == slots
    assert site.round(dict(zip(site.names, paths[3:], strict=True))).payload_bytes <= expected
    assert site.status().placement_wire_bytes == 0


def test_damaged_and_deleted_cache_data_heals(site):
    paths = site.fill([MIB] * 6)
    site.start(3, "2100KiB").place("uniform")
    requests = dict(zip(site.names, paths, strict=False))
    expected = site.round(requests).payload_bytes
    for piece in (site.store("c000") / "pieces").iterdir():
        with piece.open("r+b") as stream:
            stream.write(b"damage")
    shutil.rmtree(site.store("c001"))
    assert site.round(requests).payload_bytes > expected
    eventually(lambda: site.status().placement_wire_bytes > 10 * MIB)
    site.wait_ready()
    assert site.round(requests).payload_bytes == expected

    next((site.store("c002") / "pieces").iterdir()).write_bytes(b"")
    assert 0 < site.place("uniform").payload_bytes < MIB / 2


def test_the_clients_disk_fills(root, site):
    paths = site.fill([MIB] * 8)
    disk = site.folder / "c000"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=3m", "none", disk], check=True)
    try:
        site.start(2, "8MiB")
        placed = site.cli("place")
        assert placed.returncode == 1
        assert "c000: cannot write to the store" in placed.stderr
        assert "No space left on device" in placed.stderr
        result = site.request(dict.fromkeys(site.names, paths[7]))
        assert "No space left on device" in result.requests[0].error
        assert site.identical("c001", paths[7])
        assert not list(site.output("c000").iterdir())

        subprocess.run(["mount", "-o", "remount,size=30m", disk], check=True)
        assert site.place().payload_bytes < 7 * MIB
        assert site.round([("c000", path) for path in paths]).payload_bytes == 0
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_files_are_added_removed_and_rewritten_after_placement(site):
    paths = site.fill([MIB] * 6)
    site.start(3, "3MiB").place()
    times = (site.library / paths[0]).stat()
    site.write(paths[0], MIB)
    os.utime(site.library / paths[0], ns=(times.st_atime_ns, times.st_mtime_ns))
    site.write(paths[1], 2 * MIB + 1)
    site.round(dict(zip(site.names, [*paths[:2], site.write("new/file", 5000)], strict=True)))
    (site.library / paths[2]).unlink()
    assert "no such file" in site.request({"c000": paths[2]}).requests[0].error
    assert site.status().files == 6


def test_a_file_is_rewritten_during_a_round(site, background):
    path = site.write("long", 16 * MIB)
    site.start(2, 0, "--rate", "40Mbit")
    fetching = background(site.request, dict.fromkeys(site.names, path))
    eventually(lambda: delivered(site) > 3 * MIB)
    with (site.library / path).open("r+b") as stream:
        for offset in (0, 15 * MIB):
            stream.seek(offset)
            stream.write(b"new edition")
    site.check(fetching.result())


def test_an_unmounted_library_or_a_wrong_one_costs_no_cache(site):
    paths = site.fill([200_000] * 2)
    site.start(1, 400_000).place()
    site.kill("server")
    away = site.library.rename(site.folder / "away")
    site.library.mkdir()
    site.restart("server")
    site.wait_ready()
    assert "no files" in site.cli("place").stderr
    assert site.request({"c000": paths[0]}).failed
    site.write("stray", 5)
    site.round({"c000": "stray"})
    site.kill("server")
    site.restart("server")
    site.wait_ready()
    assert "gone from the library" in site.cli("status").stdout
    (site.library / "stray").unlink()
    away.replace(site.library)
    assert site.round({"c000": paths[0]}).payload_bytes == 0


def test_a_slow_disk_is_filled_once(site):
    site.fill([200_000] * 3)
    site.serve()
    slow = (
        "import time; from codedcast_client.store.disk import Disk; write = Disk.write_file\n"
        "Disk.write_file = lambda *arguments: (time.sleep(0.4), write(*arguments))"
    )
    site.add_client(600_000, patch=slow)
    site.wait_ready()
    assert site.place().payload_bytes == 600_000
