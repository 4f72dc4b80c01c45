"""What the released commit has stored, and its daemons and commands, beside today's."""

import json
import signal

import pytest

from ..testbed import MIB


def stored(site):
    return {path: path.stat().st_mtime_ns for path in site.folder.glob("c*/store/pieces/*")}


def test_the_patch_really_runs_the_release(site, released):
    assert "--no-check" in site.cli("place", "--help").stdout
    old = site.cli("place", "--help", patch=released).stdout
    assert ("--dry-run" in old, "--no-check" in old) == (True, False)


@pytest.mark.parametrize("scheme", ["auto", "hpf", "grouped"])
def test_its_stores_and_state_open_whole(site, released, scheme):
    paths = site.fill([MIB] * 6 + [2 * MIB + 7] * 2 + [3000] * 300 + [0])
    counts = tuple((path, 50 if number < 8 else 0.1) for number, path in enumerate(paths))
    site.start(4, "4MB", gateways=True, patch=released).place(scheme=scheme, counts=counts)
    requests = dict(zip(site.names, paths[2:], strict=False))
    before, files, cost = site.status(), stored(site), site.round(requests).payload_bytes
    for name in site.processes:
        site.kill(name, signal.SIGTERM)
    for name in site.processes:
        site.restart(name, patch="")
    site.wait_ready()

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


def test_its_client_and_commands_work_beside_new_ones(site, released, background):
    paths = site.fill([MIB] * 8)
    site.serve("--window", 15)
    for patch in (released, "", released, ""):
        site.add_client("2MiB", "--http", "127.0.0.1:0", patch=patch)

    def old(*arguments):
        done = site.cli(*arguments, "--json", patch=released)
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
