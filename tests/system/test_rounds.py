"""Test placement and rounds, with real daemons."""

import json
import signal
import stat
from datetime import datetime, timedelta

from codedcast_coding.planning.schemes import SCHEMES
from codedcast_coding.stripes import checksum

from ..log_lines import log
from ..testbed import MIB, eventually, overriding
from ..testbed.faults import steer, wrong_clock


def on_disk(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("pieces/*")}


def test_the_main_job_from_the_command_line(site):
    paths = site.fill([MIB] * 8)
    site.start(4, "2MiB")
    requests = [f"{name}={path}" for name, path in zip(site.names, paths, strict=False)]
    uncoded = json.loads(site.cli("round", *requests, "--json").stdout)
    assert uncoded["payload_bytes"] == uncoded["hpf_bytes"] == 4 * MIB

    assert "subset(4,1)" in site.cli("place", "--dry-run").stdout
    assert site.status().scheme is None
    assert 8 * MIB < json.loads(site.cli("place", "--json").stdout)["wire_bytes"] < 8.5 * MIB
    coded = json.loads(site.cli("round", *requests, "--json").stdout)
    assert (coded["delivered"], coded["failed"]) == (4, 0)
    assert (coded["payload_bytes"], coded["hpf_bytes"]) == (1.5 * MIB, 2 * MIB)
    assert all(site.identical(*request.split("=")) for request in requests)
    assert site.round(dict.fromkeys(site.names, paths[7])).payload_bytes <= MIB
    assert "ordinary caches would have needed" in site.cli("round", "--random").stdout

    status = json.loads(site.cli("status", "--wait-clients", 4, "--json").stdout)
    assert [(c["state"], c["cached_bytes"]) for c in status["clients"]] == [("ready", 2 * MIB)] * 4
    assert "c003" in site.cli("status").stdout
    assert site.place("uniform").payload_bytes == 0
    for name in site.processes:
        assert site.kill(name, signal.SIGTERM if name == "server" else signal.SIGINT) == 0
    assert "no answer from a server" in site.cli("status").stderr


def test_every_scheme_works_over_the_network(site):
    site.fill([200_000 + 9000 * n for n in range(12)])
    site.start(4, 1_000_000)
    for scheme in SCHEMES:
        site.place("zipf:0.7", scheme)
        assert all(0 < client.cached_bytes <= 1_000_000 for client in site.status().clients)
        results = [site.round(seed=seed) for seed in range(3)]
        results.append(site.round(dict.fromkeys(site.names, site.paths[1])))
        sent = sum(result.payload_bytes for result in results)
        assert sent < sum(
            size for r in results for _, size in {(q.path, q.size) for q in r.requests}
        )
        if scheme == "hpf":
            assert sent == sum(result.hpf_bytes for result in results)
    assert not any("plain" in site.log(name) for name in site.names)


def test_any_file_and_any_name(site):
    names = ["empty", "a/b/c/deep", "x=y", "-dash", " space ", "new\nline", "日本語", "back\\slash"]
    names += ["not-utf8-\udcff", "[red]%41#?.bin", "n" * 255, ".hidden"]
    for name, size in zip(
        names, [0, 1, 2, 219, MIB - 1, MIB, MIB + 1, 3 * MIB + 5, 7, 8, 9, 10], strict=True
    ):
        site.write(name, size)
    (site.library / "twin").write_bytes((site.library / "日本語").read_bytes())
    (site.library / "link").symlink_to("a/b/c/deep")
    site.start(3, "3MiB").place("uniform", batch=4)
    everything = [(client, name) for client in site.names for name in [*names, "twin", "link"]]
    assert site.round(everything + everything[:1]).delivered == len(everything) + 1
    assert site.cli("round", f"c000={names[8]}", "c001=x=y", f"c002={names[9]}").returncode == 0
    assert not list(site.folder.glob("c*/output/.codedcast*"))


def test_a_file_over_4_gib(site):
    size = (4 << 30) + 12_345
    with (site.library / "huge").open("wb") as stream:
        stream.seek(size - 9)
        stream.write(b"past 2^32")
    site.serve()
    name = site.add_client(0, "--http", "127.0.0.1:0")
    site.wait_ready()
    response = site.get(name, "huge", {"Range": f"bytes={size - 2 * MIB}-"})
    assert response.headers["Content-Range"].endswith(f"/{size}")
    assert response.read() == b"past 2^32".rjust(2 * MIB, b"\0")
    # The round resumes a sparse copy, so that the test need not write 4 GiB of zeros.
    identity = bytes.fromhex(json.loads((site.store(name) / "store.json").read_text())["identity"])
    hidden = f".codedcast-{checksum(identity + b'huge')[:12].hex()}.part"
    with (site.output(name) / hidden).open("wb") as stream:
        stream.truncate(size - 3 * MIB)
    site.round({name: "huge"})


def test_joining_late_and_leaving_for_good(site):
    site.fill([MIB] * 8)
    site.start(4, "2MiB").place("uniform")
    before = {name: on_disk(site.store(name)) for name in site.names}
    sent, slot = site.status().placement_wire_bytes, site.client("c001").slot
    site.kill("c001")
    assert site.cli("remove", "c001").returncode == 0
    assert "no client is called 'c001'" in site.cli("remove", "c001").stderr
    late = site.add_client("2MiB")
    site.names.remove("c001")
    site.wait_ready()
    assert site.client(late).slot == slot
    assert site.status().placement_wire_bytes - sent < 2.1 * MIB
    assert all(on_disk(site.store(name)) == files for name, files in before.items())
    assert site.round(dict(zip(site.names, site.paths, strict=False))).payload_bytes == 1.5 * MIB

    site.cli("remove", late)
    assert site.processes[late].wait(30) == 3
    assert "removed" in site.log(late)


def test_unequal_caches_and_many_tiny_files_keep_to_their_size(site):
    site.fill([60] * 3000)
    site.serve()
    for size in (0, 30_000, 10**9):
        site.add_client(size)
    site.wait_ready()
    site.place()
    site.round([(name, path) for name in site.names for path in site.paths[::40]])
    for client in site.status().clients:
        used = sum(path.stat().st_blocks * 512 for path in site.store(client.name).rglob("*"))
        assert client.cached_bytes <= client.cache_size
        assert used <= client.cache_size * 1.02 + MIB


def test_learned_popularity_follows_demand(site):
    paths = site.fill([300_000] * 20)
    site.start(3, 1_200_000, "--half-life", "1h")
    assert "no requests" in site.cli("place", "--popularity", "learned").stderr
    site.place("zipf:1.5")

    def shifted():
        return sum(
            site.round({n: paths[-1 - (i + k) % 4] for k, n in enumerate(site.names)}).payload_bytes
            for i in range(8)
        )

    before = shifted()
    site.kill("server", signal.SIGTERM)
    site.restart("server")
    site.wait_ready()
    assert site.place("learned").payload_bytes > 0
    assert shifted() < before / 3
    again = json.loads(site.cli("place", "--popularity", "learned", "--json").stdout)
    assert (again["kept"], again["payload_bytes"]) == (True, 0)


def test_a_table_places_its_favourites_and_reports_strangers(site, tmp_path):
    paths = site.fill([200_000] * 5)
    (tmp_path / "top.tsv").write_text(f"hits\tfile\n90\t/{paths[3]}\n5\tzebra\n", "utf-16")
    site.start(1, 200_000)
    assert "zebra" in site.cli("place", "--popularity", tmp_path / "top.tsv").stderr
    assert site.round({"c000": paths[3]}).wire_bytes == 0


def test_daily_placement(site):
    paths = site.fill([200_000] * 5)
    site.start(1, 200_000).round({"c000": paths[2]})
    site.kill("server", signal.SIGTERM)
    patch = wrong_clock(offset := site.folder / "offset")
    patch += overriding("codedcast_server.server", _LOOK_SECONDS=0.2)
    site.serve("--replace-at", (datetime.now() + timedelta(hours=5)).strftime("%H:%M"), patch=patch)
    site.wait_ready()
    steer(offset, 5 * 3600)
    eventually(lambda: "daily placement made a new plan" in site.log("server"))
    site.wait_ready()
    assert site.round({"c000": paths[2]}).payload_bytes == 0


def test_delivery_is_right_and_comes_first_while_placement_runs(site, background):
    paths = site.fill([MIB] * 30)
    site.start(3, "10MiB", "--rate", "40Mbit")
    placing = background(site.place, "uniform")
    eventually(lambda: site.client("c000").cached_bytes > MIB)
    site.round(dict(zip(site.names, [paths[0], paths[1], paths[29]], strict=True)))
    assert not placing.done()
    for share in (3, 6, 9):
        eventually(lambda share=share: site.client("c000").cached_bytes > share * MIB)
        site.round(seed=share)
    assert 29 * MIB < placing.result().payload_bytes <= 30 * MIB


def test_tokens_are_private_and_the_clients_can_be_kept_apart(site, tmp_path):
    site.serve("--copy-client-token", tmp_path / "copy")
    site.cli("rotate", "client")
    assert (tmp_path / "copy").read_text() == (site.state / "client.token").read_text()
    for path in (site.state / "client.token", site.state / "admin.token", tmp_path / "copy"):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_rotated_logs_add_up_and_the_last_law_holds(site, tmp_path):
    site.fill([1000] * 3)
    site.start(1, 1000)
    options = []
    for number, (kind, favourite) in enumerate([("squid", 0), ("caddy", 2), ("iis", 1)]):
        paths = [f"/library/f000{favourite}"] * 2 + ["/library/f0002", "/"]
        (file := tmp_path / f"log.{number}").write_bytes(log(kind, [(0, "h", p, 9) for p in paths]))
        options += ["--popularity", file]
    assert site.cli("place", *options).returncode == 0
    assert site.round({"c000": "f0002"}).payload_bytes == 0
    assert site.cli("place", "--popularity", "learned", "--popularity", "zipf:2").returncode == 0
    assert site.round({"c000": "f0000"}).payload_bytes == 0
