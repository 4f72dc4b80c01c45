"""Test today's code with what the releases stored, and with their daemons and commands."""

import json
import signal

import pytest

from ..conftest import installed
from ..testbed import MIB, eventually
from ..testbed.origin import Page
from .origins.helpers import HOUR, LARGE, content, front, read


def stored(site):
    return {path: path.stat().st_mtime_ns for path in site.folder.glob("c*/store/pieces/*")}


def restart_as_today(site):
    for name in site.processes:
        site.kill(name, signal.SIGTERM)
    for name in site.processes:
        site.restart(name, patch="")
    site.wait_ready()


def test_the_patch_really_runs_the_release(site, release):
    done = site.cli(
        "--version", patch=f"{release}; import codedcast_server as s; print(s.__file__)"
    )
    assert "/releases/" in done.stdout


@pytest.mark.parametrize("scheme", ["auto", "hpf", "grouped"])
def test_its_stores_and_state_open_whole(site, release, scheme):
    paths = site.fill([MIB] * 6 + [2 * MIB + 7] * 2 + [3000] * 300 + [0])
    counts = tuple((path, 50 if number < 8 else 0.1) for number, path in enumerate(paths))
    site.start(4, "4MB", gateways=True, patch=release).place(scheme=scheme, counts=counts)
    requests = dict(zip(site.names, paths[2:], strict=False))
    before, files, cost = site.status(), stored(site), site.round(requests).payload_bytes
    restart_as_today(site)

    after = site.status()
    assert ", 0 of them hashed" in site.log("server")
    assert (after.plan, after.placement_wire_bytes, stored(site)) == (before.plan, 0, files)
    assert [(c.slot, c.cached_bytes) for c in after.clients] == [
        (c.slot, c.cached_bytes) for c in before.clients
    ]
    assert site.round(requests).payload_bytes == cost
    assert site.place("learned", dry_run=True).plan
    if scheme == "hpf":
        site.kill("server")
        assert site.get("c000", paths[0]).read() == (site.library / paths[0]).read_bytes()


def test_caches_that_traffic_has_changed_open_whole_with_their_pins(site):
    paths = site.fill([MIB] * 16)
    pinned, new = site.write("repo/a", 300_000), paths[-1]
    site.start(4, 4 * MIB, gateways=True, patch=installed("a572421"))
    assert "coded" in site.place("zipf:0.3", pin=("repo",)).plan
    placed = stored(site)
    for name, path in zip(site.names * 5, [*paths[:8], *[new] * 12], strict=True):
        site.get(name, path).read()
    eventually(lambda: site.round(dict.fromkeys(site.names, new)).payload_bytes == 0)
    site.wait_ready()
    before, files, learned = site.status(), stored(site), site.place("learned", dry_run=True)
    assert files != placed
    restart_as_today(site)

    after = site.status()
    assert (after.plan, after.pins, after.placement_wire_bytes) == (before.plan, ("repo",), 0)
    assert (after.busy_clients, stored(site)) == (before.busy_clients, files)
    assert after.busy_clients > 0
    assert site.place("learned", dry_run=True).plan == learned.plan
    site.kill("server")
    for path in (pinned, new):
        assert site.get("c003", path).read() == (site.library / path).read_bytes()


def test_a_client_that_keeps_what_passes_does_so_under_todays_server(site):
    paths = site.fill([MIB // 2] * 4)
    site.serve()
    for patch in (installed("a572421"), ""):
        site.add_client(MIB, "--http", "127.0.0.1:0", patch=patch)
    site.wait_ready()
    for name in reversed(site.names * 2):
        assert site.get(name, paths[0]).read() == (site.library / paths[0]).read_bytes()
        eventually(lambda: all(client.cached_bytes for client in site.status().clients))
    assert site.status().payload_bytes == MIB // 2
    site.write(paths[0], 7)
    eventually(lambda: len(site.get("c000", paths[0]).read()) == 7)


def test_its_client_and_commands_work_beside_new_ones(site, release, background):
    paths = site.fill([MIB] * 8)
    site.serve("--window", 15)
    for patch in (release, "", release, ""):
        site.add_client("2MiB", "--http", "127.0.0.1:0", patch=patch)

    def old(*arguments):
        done = site.cli(*arguments, "--json", patch=release)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    assert len(old("status", "--wait-clients", 4)["clients"]) == 4
    assert "subset(4,1)" in old("place")["plan"]
    requests = [f"{name}={path}" for name, path in zip(site.names, paths, strict=False)]
    assert old("round", *requests)["payload_bytes"] == 1.5 * MIB
    assert all(site.identical(*request.split("=")) for request in requests)

    pairs = list(zip(site.names, paths[4:], strict=True))
    readers = [background(lambda pair=pair: site.get(*pair).read()) for pair in pairs]
    assert [each.result() for each in readers] == [
        (site.library / p).read_bytes() for _, p in pairs
    ]
    assert old("status")["payload_bytes"] == 3 * MIB

    site.write(paths[0], MIB)
    site.kill("c000")
    site.restart("c000")
    site.wait_ready()
    assert old("place", "--scheme", "hpf", "--popularity", "zipf:1")["errors"] == []
    assert site.round(dict.fromkeys(site.names, paths[0])).payload_bytes == 0


ORIGINS_PAGES = {
    "small": Page(content(5000), HOUR),
    "large": Page(content(LARGE), HOUR),
    "dir/?a=b/c": Page(b"query", HOUR),
    "g%2B%2B_1~2.deb": Page(b"package", HOUR),
    "varies": Page(b"variant", {"Vary": "Accept", **HOUR}),
    "pinned": Page(content(9 * MIB, 1), HOUR),
}


def reads_all(site, name):
    found = {path: read(site, path, {"Accept": "a/b"}, name) for path in ORIGINS_PAGES}
    return [path for path, page in ORIGINS_PAGES.items() if found[path] != page.body] == []


def test_origins_content_opens_without_a_refill(site, origin):
    origin.pages = {f"/{path}": page for path, page in ORIGINS_PAGES.items()}
    front(site, origin, clients=2, cache=40 * MIB, patch=(old := installed("a71b580")))
    for name in site.names:
        site.kill(name)
        site.restart(name, patch=old)
    site.wait_ready()
    site.place(pin=("web/pinned",))
    assert all(reads_all(site, name) for name in site.names * 2)
    total = sum(len(page.body) for page in ORIGINS_PAGES.values())
    eventually(lambda: [client.cached_bytes for client in site.status().clients] == [total] * 2)
    before, files, sent = site.status(), stored(site), origin.sent
    for name in site.processes:
        site.kill(name, signal.SIGTERM)
    site.restart("c000", patch="")
    eventually(lambda: site.log("c000").count("site at") == 3)
    assert reads_all(site, "c000")  # The link is still down.
    site.restart("server", patch="")
    site.restart("c001")
    site.wait_ready()
    assert all(reads_all(site, name) for name in site.names)
    after = site.status()
    assert (after.files, after.pins, stored(site)) == (before.files, before.pins, files)
    assert (after.payload_bytes, after.placement_wire_bytes, origin.sent) == (0, 0, sent)


def test_todays_client_works_with_the_last_releases_server(site, origin):
    origin.pages = {f"/{path}": page for path, page in ORIGINS_PAGES.items()}
    own = (site.library / site.write("own", 3000)).read_bytes()
    front(
        site, origin, "", "--origin", origin.url, cache=MIB, folder=True, patch=installed("a71b580")
    )
    assert reads_all(site, "c000")
    assert [site.get("c000", path).read() for path in ("own", "own")] == [own] * 2
    assert (site.get("c000", "none").status, read(site, "/small")) == (404, content(5000))
