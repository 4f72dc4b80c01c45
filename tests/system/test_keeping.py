"""Test caches that follow the gateways' traffic, on real sockets."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from ..testbed import MIB, eventually


def read(site, name, path):
    assert site.get(name, path).read() == (site.library / path).read_bytes()


def cost(site, *readings):
    before = site.status()
    for name, path in readings:
        read(site, name, path)
    site.wait_ready()
    after = site.status()
    sent = after.payload_bytes - before.payload_bytes
    return sent + after.placement_wire_bytes - before.placement_wire_bytes


def on_disk(site, name):
    return sum(path.stat().st_size for path in (site.store(name) / "pieces").iterdir())


def pieces(site):
    return {path: path.stat().st_mtime_ns for path in site.folder.glob("c*/store/pieces/*")}


def test_many_readers_of_a_new_file_cost_few_copies_and_restarts_undo_nothing(site):
    site.fill([MIB] * 16)
    assert "coded" in site.start(4, 4 * MIB, gateways=True).place("zipf:0.3").plan
    new = site.write("new", size := 3 * MIB // 2)
    eventually(lambda: "taken in: new" in site.log("server"))
    assert "Files added since the last placement: 1." in site.cli("status").stdout
    readers = ["c000"] * 30 + ["c001", "c002", "c003"] * 4
    assert cost(site, *((name, new) for name in readers)) <= 3 * size
    assert all(on_disk(site, name) <= 4 * MIB for name in site.names)

    for number in (signal.SIGTERM, signal.SIGKILL):
        held = pieces(site)
        site.kill("c001")
        site.kill("server", number)
        site.restart("server")
        site.restart("c001")
        site.wait_ready()
        assert (pieces(site), site.status().placement_wire_bytes) == (held, 0)
    assert cost(site, *((name, new) for name in site.names)) == 0
    site.round(dict(zip(site.names, site.paths, strict=False)))
    site.kill("server")
    read(site, "c003", new)


def test_caches_warm_up_with_no_placement_and_follow_the_library(site):
    paths = site.fill([300_000] * 3 + [2000])
    site.start(3, "1MB", gateways=True)
    assert cost(site, ("c000", paths[0])) == 300_000
    eventually(lambda: all(c.cached_bytes == 300_000 for c in site.status().clients))
    assert cost(site, ("c001", paths[0]), ("c002", paths[0])) == 0
    assert site.status().saved_bytes == 600_000
    # Telling the other sites about so small a file would cost more than sending it again.
    assert cost(site, ("c000", paths[3]), ("c000", paths[3]), ("c001", paths[3])) == 4000
    site.write(paths[0], 200_000)
    eventually(lambda: all(c.cached_bytes == 2000 for c in site.status().clients))
    assert cost(site, ("c001", paths[0])) == 200_000


def test_what_was_kept_for_nothing_is_not_sent_again_when_it_is_lost(site):
    (path,) = site.fill([300_000])
    site.start(2, "1MB", gateways=True)
    read(site, "c000", path)
    eventually(lambda: site.client("c001").cached_bytes)
    next((site.store("c001") / "pieces").iterdir()).write_bytes(bytes(300_000))
    assert cost(site, ("c001", path)) == 300_000
    assert site.status().placement_wire_bytes == 0


@pytest.mark.parametrize("scheme", ["auto", "hpf", "grouped"])
def test_rounds_change_no_cache_and_only_auto_follows_traffic(site, scheme):
    paths = site.fill([MIB // 2] * 8)
    site.start(2, MIB, gateways=True).place("zipf:2", scheme)
    held, requests = pieces(site), dict.fromkeys(site.names, paths[-1])
    assert len({site.round(requests).payload_bytes for _ in range(4)}) == 1
    assert pieces(site) == held
    cost(site, *[("c000", paths[-1])] * 4)
    assert (pieces(site) == held) == (scheme != "auto")


def test_a_released_client_stays_as_placed_beside_one_that_keeps(site, released):
    paths = site.fill([MIB // 2] * 4)
    site.serve()
    for patch in (released, ""):
        site.add_client(MIB, "--http", "127.0.0.1:0", patch=patch)
    site.wait_ready()
    site.place("zipf:3", active=0.5)
    assert cost(site, *[("c000", paths[3])] * 5) == 5 * MIB // 2
    assert cost(site, ("c001", paths[3])) == 0


def test_caches_begin_to_code_by_themselves(site):
    paths = site.fill([MIB] * 12)
    site.start(4, 6 * MIB, "--window", 2, "--rate", "100Mbit", gateways=True)

    def together(first):
        before = site.status().payload_bytes
        with ThreadPoolExecutor() as pool:
            list(pool.map(read, [site] * 4, site.names, (paths * 2)[first % 12 :]))
        return site.status().payload_bytes - before

    rounds = iter(range(0, 4000, 4))
    eventually(lambda: together(next(rounds)) >= 0 and "coding under" in site.log("server"), 40)
    # Caches that held half of the library as whole files would miss half of the requests.
    eventually(lambda: sum(together(next(rounds)) for _ in range(3)) < 4.5 * MIB, 40)
    status = site.status()
    assert (status.placement_wire_bytes, status.scheme) == (0, None)
    assert "coded under" in status.plan
    assert all(on_disk(site, name) <= 6 * MIB for name in site.names)


def test_place_goes_by_the_measured_crowd_and_the_present_caches(site):
    paths = site.fill([MIB] * 16)
    site.start(4, 4 * MIB, gateways=True)

    def place(*options):
        done = site.cli("place", "--json", *options)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout), done.stderr

    assert "subset" in place("--dry-run")[0]["plan"]
    cost(site, *zip(site.names * 2, paths[2:], strict=False))
    result, remarks = place("--dry-run", "--active", 1)
    assert "would not be repaid" in remarks
    assert 11 * MIB < result["predicted_bytes"] <= 14 * MIB
    result, _ = place()
    assert (result["measured"], result["active"]) == (True, 0.25)
    assert "Coding will not help" in result["plan"]
    assert result["predicted_bytes"] == result["payload_bytes"] <= 4 * MIB
    assert place("--dry-run")[0]["predicted_bytes"] == 0


def test_pins_are_whole_everywhere_whatever_comes(site):
    paths = site.fill([MIB] * 8)
    pinned = [site.write("repo/a", 300_000), site.write("repo/pool/b", 500), site.write("one", 9)]
    site.start(3, 3 * MIB, gateways=True)
    assert "no such file or folder" in site.cli("place", "--pin", "rep").stderr
    assert "do not fit in the cache of c000 and 2 more" in site.cli("place", "--pin", "/").stderr
    assert "3 pinned files" in site.cli("place", "--pin", "repo/", "--pin", "one").stdout
    assert site.place("zipf:0.2").pinned_files == 3
    cost(site, *(("c000", path) for path in paths for _ in range(3)))
    before = site.status().placement_wire_bytes
    pinned.append(site.write("repo/pool/later", 400_000))
    site.write("repo/a", 350_000)
    eventually(lambda: site.status().placement_wire_bytes > before + 750_000)
    site.wait_ready()
    assert "Pinned: one, repo" in site.cli("status").stdout
    site.kill("server")
    for name in site.names:
        for path in pinned:
            read(site, name, path)
        assert on_disk(site, name) <= 3 * MIB
    site.restart("server")
    site.wait_ready()
    assert site.place(unpin=("repo",)).pinned_files == 1


def test_explain_says_where_a_file_is_and_why(site):
    paths = site.fill([MIB] * 24)
    site.write("repo/a", 5)
    site.start(4, 4 * MIB, gateways=True)
    placed = site.cli("place", "--popularity", "zipf:0.6", "--pin", "repo", "--viewers", 16)
    assert "made for 16 viewers watching at once" in placed.stdout

    def explain(path):
        result = json.loads(site.cli("explain", path, "--json").stdout)
        return result["planned"], {(each["form"], each["reason"]) for each in result["sites"]}

    assert explain("repo/a")[1] == {("whole", "pinned")}
    assert explain("repo/") == explain("repo") == explain("repo/a")
    assert "25 files" in site.cli("explain", "/").stdout
    planned, sites = explain(paths[4])
    assert ("coded under" in planned, sites) == (True, {("coded", "placed")})
    planned, sites = explain(paths[-1])
    assert ("tail" in planned, {form for form, _ in sites}) == (True, {"none"})
    cost(site, *[(name, paths[-1]) for name in site.names * 3])
    site.kill("c003")
    eventually(lambda: site.client("c003").state == "offline")
    text = site.cli("explain", "/" + paths[-1]).stdout
    assert "c000, c001, c002  whole" in text
    assert ("changed by traffic" in text, "offline" in text) == (True, True)
    for path, cause in (
        ("absent", "no such file"),
        ("absent/", "no such file"),
        ("../x", "not a path"),
    ):
        done = site.cli("explain", path)
        assert (done.returncode, cause in done.stderr) == (2, True)
