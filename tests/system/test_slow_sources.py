"""A mount that hangs or lags, or a huge new file, holds up nothing else."""

import os
import signal
import subprocess
from contextlib import contextmanager

import pytest

from ..testbed import MIB, eventually, overriding

IMPATIENT = overriding("codedcast_server.library.folder.mounts", _SLOW_SECONDS=0.5, _HUNG_SECONDS=3)
PATIENT = overriding("codedcast_server.library.folder.mounts", _SLOW_SECONDS=0.5, _HUNG_SECONDS=1e6)
# This patch acts as if 39 unicast clients waited for the same mount, each in one of trio's 40
# threads.
ONE_THREAD = overriding("trio._threads", DEFAULT_LIMIT=1)
# With this patch, a running server logs a traceback if its main thread uses a file by name.
NO_FILES_ON_THE_LOOP = """
import logging, os, sys, threading, traceback, trio
def check(path):
    if threading.current_thread() is threading.main_thread() and trio.lowlevel.in_trio_task():
        stack = "".join(traceback.format_stack(limit=30)) if "/site/" in str(path) else ""
        if stack and "__exit__" not in stack:
            print("Traceback: on the event loop:", path, stack, file=sys.stderr)
events = "open", "os.listdir", "os.scandir", "os.rename", "os.mkdir", "sqlite3.connect"
sys.addaudithook(lambda event, arguments: event in events and check(arguments[0]))
def checked(call):
    return lambda path, *more, **options: (check(path), call(path, *more, **options))[1]
os.stat, os.lstat = checked(os.stat), checked(os.lstat)
"""


@pytest.fixture
def fuse(root, program, site):
    """Yield a function that mounts a folder on itself through a real FUSE daemon.

    That function returns a context manager that freezes the daemon.
    """
    program("bindfs", "--version")
    mounts = []

    def mount(folder):
        folder.rename(behind := site.folder / "behind")
        folder.mkdir()
        options = "-f", "-o", "attr_timeout=0,entry_timeout=0,direct_io"
        mounts.append((daemon := subprocess.Popen(["bindfs", *options, behind, folder]), folder))
        eventually(lambda: os.path.ismount(folder))

        @contextmanager
        def frozen():
            daemon.send_signal(signal.SIGSTOP)
            try:
                yield
            finally:
                daemon.send_signal(signal.SIGCONT)

        return frozen

    yield mount
    for daemon, folder in mounts:
        program("umount", "--lazy", folder)
        daemon.kill()
        daemon.wait()


def served(site, path, name="c000"):
    return site.get(name, path).read() == (site.library / path).read_bytes()


@pytest.mark.parametrize("how", ["mounted", "linked"])
def test_only_a_hung_mounts_files_wait(site, fuse, background, how):
    paths = [site.write(f"nas/{number}", 1000) for number in range(20)]
    contents = [(site.library / path).read_bytes() for path in paths]
    site.write("own", 1000)
    if how == "linked":
        (site.library / "nas").rename(site.folder / "nas")
        (site.library / "nas").symlink_to(site.folder / "nas")
    frozen = fuse((site.library / "nas").resolve())
    site.serve("--follow-links", "--metrics", "127.0.0.1:0", patch=PATIENT)
    site.add_client(0, "--http", "127.0.0.1:0")
    site.wait_ready()
    with frozen():
        delivery = background(site.request, [("c000", paths[0]), ("c000", "own")])
        readers = [site.begin_get("c000", path) for path in paths]
        eventually(lambda: "nas/, hangs" in site.cli("status").stdout)
        page = site.get("server", "/", port="status page").read()
        assert b"files cannot be read" in page
        assert served(site, "own")
        assert served(site, site.write("new", 1000))
        eventually((site.output("c000") / "own").exists)
        assert not delivery.done()
    assert [reader.getresponse().read() for reader in readers] == contents
    site.check(delivery.result())
    assert (site.status().file_troubles, site.status().files) == ((), 22)


def test_a_library_that_hangs_gives_clear_errors_and_costs_no_cache(site, fuse):
    cached, other = site.fill([1000] * 2)
    content, frozen = (site.library / cached).read_bytes(), fuse(site.library)
    site.serve(patch=IMPATIENT)
    site.add_client(1000, "--http", "127.0.0.1:0")
    site.wait_ready()
    sent = site.place().wire_bytes
    with frozen():
        response = site.get("c000", other)
        assert (response.status, b"hangs" in response.read()) == (503, True)
        assert site.get("c000", cached).read() == content
        assert "hangs" in site.status().file_troubles[0]
    eventually(lambda: not site.status().file_troubles)
    site.round({"c000": other})
    assert (site.status().files, site.status().placement_wire_bytes) == (2, sent)


def test_a_mount_that_hangs_in_the_middle_of_coded_steps(site, fuse, background):
    slow, quick = site.write("nas/film", 6 * MIB), site.write("own", 6 * MIB)
    frozen = fuse(site.library / "nas")
    site.serve("--rate", "40Mbit", patch=PATIENT + ONE_THREAD)
    for _ in range(2):
        site.add_client(6 * MIB + 1000)
    site.wait_ready()
    assert "coded" in site.place("uniform").plan
    delivery = background(site.request, {"c000": slow, "c001": quick})
    eventually(lambda: site.status().payload_bytes)
    with frozen():
        eventually((site.output("c001") / quick).exists)
        assert not delivery.done()
    site.check(delivery.result())


def test_a_huge_new_file_holds_up_no_other(site):
    site.write("pages/old", 1000)
    site.start(1, 0, gateways=True)
    with (huge := site.folder / "huge").open("wb") as stream:
        stream.truncate(250 << 30)  # Hashing this file would take minutes.
    huge.rename(site.library / "huge")
    readers = [site.begin_get("c000", "huge") for _ in range(3)]
    assert site.get("c000", "pages/absent").status == 404
    assert served(site, site.write("pages/asked", 20 * MIB))
    site.write("pages/unasked", 1000)
    eventually(lambda: b"unasked" in site.get("c000", "/files/pages/").read())
    assert site.status().files == 3
    (site.library / "huge").unlink()
    assert {reader.getresponse().status for reader in readers} == {404}


def test_no_file_is_touched_on_the_event_loop(site):
    paths = site.fill([300_000] * 3)
    site.serve("--metrics", "127.0.0.1:0", patch=NO_FILES_ON_THE_LOOP)
    site.add_client(600_000, "--http", "127.0.0.1:0")
    site.wait_ready()
    site.place(pin=(paths[0],))
    (site.library / paths[0]).rename(site.library / "moved")
    assert all(served(site, path) for path in ("moved", paths[2], site.write("a/new", 5)))
    assert site.get("c000", "/files/").status == 200
    assert site.get("server", "/healthz", port="status page").status == 200
    assert site.cli("rotate", "admin").returncode == site.cli("remove", "c000").returncode == 0
    assert "on the event loop" not in site.log("server")
