"""Test hosts in network namespaces, with the faults that a real network has."""

import re

import pytest

from ..testbed import MIB, Deployment, eventually, overriding

UDP = "meta l4proto udp"


def transports(site):
    return [client.transport for client in site.status().clients]


def test_the_report_agrees_with_the_kernels_counter(wired):
    paths = wired.fill([2 * MIB] * 6)
    wired.start(3, "4100KiB").place("uniform")
    before = wired.network.server.counters()[0]
    result = wired.round(dict(zip(wired.names, paths, strict=False)))
    sent = wired.network.server.counters()[0] - before
    assert result.payload_bytes == pytest.approx(2 * MIB, rel=0.001)
    assert result.wire_bytes == pytest.approx(sent, rel=0.02)
    assert sent < 1.08 * result.payload_bytes


def test_heavy_loss(wired):
    wired.fill([MIB] * 6)
    for host in wired.network.clients:
        host.drop(0.3, UDP)
    wired.start(3, "2100KiB").place("uniform")
    wired.round(seed=1)
    assert transports(wired) == ["multicast"] * 3
    assert all(0.15 < client.loss < 0.45 for client in wired.status().clients)


@pytest.mark.parametrize("group", ["232.1.2.3:7461", "[ff15::7460]:7461", "[ff35::8000:1]:7461"])
def test_source_specific_and_ipv6_groups(wired, group):
    wired.group = group
    wired.start(1, 0, "--ttl", 4).round({"c000": wired.write("file", MIB)})
    assert transports(wired) == ["multicast"]
    filters = wired.host("c000").sh("cat /proc/net/mcfilter /proc/net/mcfilter6")
    assert ("eth0" in filters) == ("ff15" not in group)


def test_udp_is_blocked_from_the_start_and_then_let_through(wired):
    paths = wired.fill([MIB] * 6)
    wired.network.clients[0].drop(1, UDP)
    wired.start(3, "2100KiB").place("uniform")
    requests = dict(zip(wired.names, paths, strict=False))
    by_unicast = wired.round(requests).payload_bytes
    assert transports(wired) == ["unicast", "multicast", "multicast"]
    assert re.search("c000: hears no multicast.*firewall", wired.cli("status").stdout)
    wired.network.clients[0].drop(0)
    eventually(lambda: transports(wired) == ["multicast"] * 3)
    assert wired.round(requests).payload_bytes < by_unicast


def test_udp_is_blocked_midway(wired, background):
    path = wired.write("long", 12 * MIB)
    wired.start(2, 0, "--rate", "60Mbit")
    fetching = background(wired.round, dict.fromkeys(wired.names, path))
    eventually(lambda: wired.status().wire_bytes > MIB)
    wired.network.clients[0].drop(1, UDP)
    assert fetching.result().delivered == 2
    assert transports(wired) == ["unicast", "multicast"]


@pytest.mark.parametrize("host", ["server", "c000"])
def test_the_link_goes_down_and_comes_back(wired, background, host):
    path = wired.write("long", 12 * MIB)
    wired.start(2, 0, "--rate", "60Mbit")
    fetching = background(wired.round, dict.fromkeys(wired.names, path))
    eventually(lambda: wired.status().wire_bytes > MIB)
    wired.host(host).sh("ip link set eth0 down; sleep 3; ip link set eth0 up")
    assert fetching.result().delivered == 2
    eventually(lambda: transports(wired) == ["multicast"] * 2)


def test_a_stock_receive_buffer_brings_no_storm_of_repairs(wired):
    path = wired.write("long", 24 * MIB)
    wired.serve("--rate", "10Gbit")
    # The kernel's limit on buffers is shared by all namespaces, so the test cannot lower it. The
    # client asks for a buffer of the stock size instead.
    stock = overriding("codedcast_protocol.sockets.multicast", RECEIVE_BUFFER_BYTES=212_992)
    name = wired.add_client(0, patch=stock)
    wired.wait_ready()
    # Headers take 6%. On a busy host the client also loses a few buffers while it is not running.
    assert wired.round({name: path}).wire_bytes < 1.25 * 24 * MIB
    assert transports(wired) == ["multicast"]
    assert wired.log(name).count("net.core.rmem_max") == 1


@pytest.mark.parametrize("narrow", ["server", "c001"])
def test_an_mtu_of_1280_means_no_fragments(wired, narrow):
    wired.host(narrow).sh("ip link set eth0 mtu 1280")
    wired.start(2, 0).round(dict.fromkeys(wired.names, wired.write("file", MIB)))
    assert transports(wired) == ["multicast"] * 2
    names, values = wired.network.server.sh("grep ^Ip: /proc/net/snmp").splitlines()
    assert dict(zip(names.split(), values.split(), strict=True))["FragCreates"] == "0"


def test_two_deployments_share_a_group(site, tmp_path, background):
    with Deployment(tmp_path / "other") as other:
        other.group = site.group
        other.write("different", 99)
        for each in (site, other):
            each.write("file", 8 * MIB)
            each.start(1, 0, "--rate", "100Mbit")
        rounds = [background(each.round, {"c000": "file"}) for each in (site, other)]
        assert all(each.result().payload_bytes == 8 * MIB for each in rounds)
        eventually(lambda: site.client("c000").dropped_datagrams > 100)


def test_multicast_returns_when_interfaces_are_made_anew(wired):
    wired.start(1, 0)
    for name in ("server", "c000"):
        wired.host(name).sh("ip link delete eth0")
        wired.network.plug(wired.host(name))
    eventually(
        lambda: (
            "back on multicast" in wired.log("server") or wired.log("server").count("joined") > 1
        )
    )
    wired.round({"c000": wired.write("file", MIB)})
    eventually(lambda: transports(wired) == ["multicast"])
