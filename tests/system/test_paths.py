"""Test paths with a smaller MTU than the hosts believe, and transfers that make no progress."""

import signal

import pytest

from ..testbed import MIB, eventually
from .test_networks import transports


def two_files(site):
    """Send two files in a round, and return the bytes on the wire per byte of the files."""
    paths = [site.write(name, 300_000) for name in ("a", "b")]
    return site.round(dict(zip(site.names, paths, strict=False))).wire_bytes / 600_000


def test_switch_ports_that_are_narrower_than_the_hosts(wired):
    wired.network.narrow(1400)
    wired.fill([100] * 300)  # Placing these files takes large control messages, in both directions.
    wired.start(2, "100kB").place()
    assert two_files(wired) < 1.2
    assert transports(wired) == ["multicast"] * 2
    assert "sized for an MTU of 1400" in " ".join(wired.cli("status").stdout.split())
    wired.network.narrow(1500)
    eventually(lambda: wired.status().mtu == 1500)


def test_a_path_too_narrow_for_the_control_connection(wired):
    wired.network.narrow(1000, wired.host("c000"))
    wired.fill([100] * 300)
    wired.start(2, "100kB").place()
    assert two_files(wired) < 1.3
    assert (transports(wired), wired.status().mtu) == (["multicast"] * 2, 1000)


@pytest.mark.parametrize("where", ["switch", "server", "client", "released"])
def test_the_mtu_falls_during_a_transfer(wired, released, background, where):
    path = wired.write("long", 12 * MIB)
    wired.serve("--rate", "40Mbit")
    for _ in range(2):
        wired.add_client(0, patch=released * (where == "released"))
    wired.wait_ready()
    fetching = background(wired.round, dict.fromkeys(wired.names, path))
    eventually(lambda: wired.status().wire_bytes > MIB)
    if where in ("server", "client"):
        wired.host("server" if where == "server" else "c000").sh("ip link set eth0 mtu 1300")
    else:
        wired.network.narrow(1300, wired.host("c000"))
    assert fetching.result().wire_bytes < 2.3 * 12 * MIB
    assert transports(wired) == ["multicast"] * 2
    assert wired.status().mtu == (1280 if where == "released" else 1300)
    assert "cannot send" not in wired.log("server")
    assert "unicast" not in wired.log("server")


def test_a_filter_that_passes_only_probes_is_named(wired):
    wired.host("c000").drop(1, "udp length > 200")
    wired.start(2, 0)
    two_files(wired)
    assert "only the smallest datagrams" in wired.client("c000").note
    assert (transports(wired), wired.status().mtu) == (["unicast", "multicast"], 1500)


def test_a_transfer_without_progress_is_reported_with_its_cause(wired, background):
    stuck_disk = "import os, time; os.pwrite = lambda *arguments: time.sleep(600)"
    path = wired.write("file", MIB)
    wired.serve()
    wired.add_client(0, patch=stuck_disk)
    wired.add_client(0)
    wired.wait_ready()
    wired.host("c001").drop(1, "meta l4proto tcp")
    running = background(wired.cli, "round", f"c000={path}", f"c001={path}")
    for name, cause in (("c000", "its disk"), ("c001", "its control connection")):
        eventually(lambda: cause in wired.client(name).note)  # noqa: B023
        assert f"{name} makes no progress" in wired.log("server")
    eventually(lambda: wired.log("server").count("no progress") == 2 and not running.done())
    wired.kill("server", signal.SIGTERM)
    assert "c001 makes no progress: its control connection" in running.result().stderr
