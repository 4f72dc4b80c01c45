"""Sites' own tokens: shutting one site out, and giving one a new disk."""

import json
import shutil
import signal

import pytest

from ..testbed import MIB, eventually

GATEWAY = "--http", "127.0.0.1:0"


def token_for(site, name):
    (path := site.folder / f"{name}.token").write_text(site.cli("token", name).stdout)
    return "--token-file", path


def test_one_site_is_shut_out_under_any_name_while_anothers_download_goes_on(site):
    path = site.write("film", 12 * MIB)
    site.serve("--rate", "24Mbit")
    stolen = token_for(site, "c000")
    site.add_client(MIB, *stolen)
    site.add_client(MIB, *GATEWAY, *token_for(site, "c001"))
    site.add_client(MIB)
    site.wait_ready()
    download = site.get("c001", path)
    start = download.read(MIB)
    assert "token is revoked" in site.cli("remove", "c000").stdout
    assert site.status().wire_bytes < 11 * MIB
    assert site.processes["c000"].wait(30) == 3
    assert start + download.read() == (site.library / path).read_bytes()
    for name in ("c001", "c002"):
        assert site.log(name).count("connected to") == 1
        assert site.client(name).transport == "multicast"

    site.kill("server")
    site.restart("server")
    site.restart("c000")
    renamed = site.add_client(MIB, *stolen)
    for name in ("c000", renamed):
        assert site.processes[name].wait(30) == 3
        assert "token was revoked" in site.log(name)
    site.wait_ready(["c001", "c002"])
    assert [client.name for client in site.status().clients] == ["c001", "c002"]


def test_the_key_that_a_removed_site_had_opens_nothing_more(site):
    deaf = """from codedcast_client.conversation import Conversation, messages
handle = Conversation._handle
Conversation._handle = lambda s, m, n: None if isinstance(m, messages.Rekey) else handle(s, m, n)"""
    path = site.write("file", MIB)
    site.serve()
    token_for(site, "gone")
    site.add_client(0, patch=deaf)  # This one goes on with the old key, as a removed site would.
    site.wait_ready()
    assert site.client("c000").transport == "multicast"
    site.cli("remove", "gone")
    site.round({"c000": path})
    assert site.client("c000").transport == "unicast"


def test_a_token_works_for_its_own_name_only_and_for_no_command(site):
    site.serve()
    own = token_for(site, "école 1")
    assert json.loads(site.cli("token", "école 1", "--json").stdout)["token"] in own[1].read_text()
    assert site.processes[site.add_client(MIB, *own)].wait(30) == 2
    assert "is for the site 'école 1'" in site.log("c000")
    refusal = site.cli("token", "other", *own, "--server", site.address)
    assert "needs admin.token" in refusal.stderr
    assert "cannot name a client" in site.cli("token", "a/b").stderr
    assert not site.status().clients


def test_a_site_with_a_new_disk_only_has_to_start_and_keeps_its_slot(site):
    site.fill([MIB] * 8)
    site.serve()
    for number in range(4):
        site.add_client("2MiB", *token_for(site, f"c{number:03}"))
    site.wait_ready()
    site.place("uniform")
    before = site.client("c001")
    site.kill("c001")
    shutil.rmtree(site.store("c001"))
    site.restart("c001")
    eventually(lambda: "has a new store" in site.log("server"))
    site.wait_ready()
    assert (after := site.client("c001")).slot == before.slot
    assert after.cached_bytes == before.cached_bytes
    assert site.round(dict(zip(site.names, site.paths, strict=False))).payload_bytes == 1.5 * MIB


def test_a_copy_of_a_token_cannot_displace_a_site_that_is_running(site):
    site.serve()
    site.add_client(MIB, *(own := token_for(site, "c000")))
    site.wait_ready()
    assert site.processes[site.add_client(MIB, *own, "--name", "c000")].wait(30) == 1
    assert "connected already" in site.log("c001")
    assert "new store" not in site.log("server")


def test_a_released_client_takes_a_site_token_and_gets_a_new_key(site, release):
    path = site.write("file", MIB)
    site.serve()
    token_for(site, "gone")
    site.add_client(0, *token_for(site, "c000"), patch=release)
    site.wait_ready()
    site.cli("remove", "gone")
    eventually(lambda: site.log("server").count("c000 joined") == 2)
    site.wait_ready()
    site.round({"c000": path})
    assert site.client("c000").transport == "multicast"


@pytest.mark.parametrize("code", [3, 0])
def test_a_client_exits_in_the_middle_of_a_download(site, code):
    path = site.write("film", 8 * MIB)
    site.start(1, MIB, "--rate", "8Mbit", gateways=True)
    with site.get("c000", path) as download:
        download.read(1000)
        site.cli("remove", "c000") if code else site.kill("c000", signal.SIGTERM)
        assert site.processes["c000"].wait(30) == code


def test_the_shared_token_cannot_take_a_name_that_has_its_own(site):
    site.serve()
    token_for(site, "c000")
    assert site.processes[site.add_client(MIB)].wait(30) == 1
    assert "needs the token" in site.log("c000")
