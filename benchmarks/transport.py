"""Measure the transport's overhead, repair and rate finding, also with delay and slow clients."""

import json
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from tests.testbed import MIB, WITHOUT_RAPTORQ

from .common import deployment, metered, run, show


def different_files(site, skip=0):
    return dict(zip(site.names, site.paths[skip:], strict=False))


def one_round():
    """Send 12 different files of 2 MiB to 51 MiB caches. The array's ideal load is 2.25 files."""
    with deployment(12) as site:
        site.fill([2 * MIB] * 100)
        site.start(12, "51MiB").place("uniform")
        with metered(site.network.server) as meter:
            result = site.round(different_files(site))
        files = {"payload": result.payload_bytes, "sent": meter.sent, "received": meter.received}
        show("one-round", **{name: size / (2 * MIB) for name, size in files.items()})


def loss():
    """Measure the bytes on the wire per payload byte, with independent loss at each of 12 hosts."""
    with deployment(12) as site:
        site.fill([8 * MIB] * 40)
        site.network.server.shape("100mbit")
        site.start(12, "81MiB").place("uniform")
        for share, match in [(s, "meta l4proto udp") for s in (0, 0.01, 0.05, 0.3)] + [(0.3, "")]:
            for host in site.network.clients:
                host.drop(share, match)
            with metered(site.network.server) as meter:
                results = [site.round(different_files(site, skip)) for skip in (0, 12, 24)]
            show(
                "loss",
                loss=share,
                of="datagrams" if match else "all packets",
                wire_per_payload=meter.sent / sum(result.payload_bytes for result in results),
                feedback_per_payload=meter.received / sum(r.payload_bytes for r in results),
                mbit_per_second=meter.sent * 8e-6 / sum(result.seconds for result in results),
            )


def without_raptorq():
    """Lose 5% of all packets, with raptorq on every host, on all but one client, and on none."""
    for lacking in (0, 1, 13):
        with deployment(12) as site:
            site.fill([8 * MIB] * 40)
            site.serve("--rate", "50Mbit", patch=WITHOUT_RAPTORQ * (lacking > 12))
            for number in range(12):
                site.add_client("81MiB", patch=WITHOUT_RAPTORQ * (number < lacking))
            site.wait_ready()
            site.place("uniform")
            for host in site.network.hosts:
                host.drop(0.05)
            with metered(site.network.server) as meter:
                results = [site.round(different_files(site, skip)) for skip in (0, 12, 24)]
            show(
                "without-raptorq",
                hosts=lacking,
                wire_bytes=meter.sent,
                payload_bytes=sum(result.payload_bytes for result in results),
                seconds=sum(result.seconds for result in results),
                transports=sorted({client.transport for client in site.status().clients}),
            )


def narrow_path():
    """Send two files of 300 kB through switch ports with an MTU of 1,400.

    The ports are narrow from the start in one run, and only after a first round in the other.
    """
    for later in (False, True):
        with deployment(2) as site:
            site.fill([300_000] * 2)
            site.network.narrow(1500 if later else 1400)
            site.start(2, 0)
            if later:
                site.round(different_files(site))
                site.network.narrow(1400)
            with metered(site.network.server) as meter:
                site.round(different_files(site))
            now = site.status()
            found = {"mtu": now.mtu, "transports": [client.transport for client in now.clients]}
            show("narrow-path", later=later, seconds=meter.seconds, wire_bytes=meter.sent, **found)


def satellite():
    """Send a file on 20 Mbit/s, with a 600 ms round trip and 1% loss of all packets both ways."""
    for options in (("--rate", "20Mbit"), ()):
        with deployment(4, delay=0.3) as site:
            path = site.write("long", 160 * MIB)
            site.network.server.shape("20mbit", "latency 300ms")
            for host in site.network.hosts:
                host.drop(0.01)
            result = site.start(4, 0, *options).round(dict.fromkeys(site.names, path))
            busy = 160 * MIB * 8 / result.seconds / 20e6
            show("satellite", options=options, seconds=result.seconds, payload_share_of_link=busy)


def rate_finding():
    """Let the server find the rate of a slow hop beyond its host, with deep and shallow queues."""
    for megabits, queue, share, sites in (
        (2, "latency 100ms", 0, 3),
        (50, "latency 100ms", 0, 3),
        (50, "latency 100ms", 0.05, 3),
        (50, "latency 100ms", 0.3, 3),
        (50, "limit 24kb", 0, 3),
        (300, "latency 30ms", 0, 3),
        # With one site, this case shows how much the processor limits the previous case.
        (300, "latency 30ms", 0, 1),
    ):
        with deployment(sites) as site:
            path = site.write("long", megabits * 1_500_000)
            site.network.bottleneck(f"{megabits}mbit", queue)
            for host in site.network.clients:
                host.drop(share, "meta l4proto udp")
            site.start(sites, 0)
            with metered(site.network.server) as meter:
                result = site.round(dict.fromkeys(site.names, path))
            show(
                "rate-finding",
                link=f"{megabits} Mbit/s, {queue}" + ", one site" * (sites == 1),
                loss=share,
                payload_share_of_link=12 / result.seconds,
                wire_per_payload=meter.sent / result.payload_bytes,
            )


def beside_tcp():
    """A TCP flow (iperf3, cubic) joins a transfer on a 50 Mbit/s link for 15 s."""
    with deployment(3) as site, ThreadPoolExecutor() as pool:
        path, network = site.write("long", 150 * MIB), site.network
        network.bottleneck("50mbit", "latency 100ms")
        site.start(2, 0)
        sink = network.clients[2].spawn(["iperf3", "-s", "-1"], stdout=subprocess.DEVNULL)
        site.processes["iperf3"] = sink
        transfer = pool.submit(site.round, dict.fromkeys(site.names, path))
        time.sleep(5)
        before = site.status().wire_bytes
        flow = network.server.sh(f"iperf3 -J -C cubic -t 15 -c {network.clients[2].address}")
        ours = (site.status().wire_bytes - before) * 8e-6 / 15
        time.sleep(5)
        recovered = site.status().rate / 1e6
        transfer.result()
        del site.processes["iperf3"]
        tcp = json.loads(flow)["end"]["sum_received"]["bits_per_second"] / 1e6
        show("beside-tcp", tcp_mbit=tcp, codedcast_mbit=ours, mbit_5_s_after=recovered)


def stragglers():
    """Time five clients' 64 MiB at 100 Mbit/s, while a sixth is frozen, is slow or gets no UDP."""
    for trouble in ("none", "frozen", "slow link", "no UDP"):
        with deployment(6) as site, ThreadPoolExecutor() as pool:
            path, network = site.write("long", 64 * MIB), site.network
            network.server.shape("100mbit")
            *others, victim = site.start(6, 0).names
            started = time.monotonic()
            transfer = pool.submit(site.request, dict.fromkeys(site.names, path))
            time.sleep(1)
            if trouble == "frozen":
                site.kill(victim, signal.SIGSTOP)
            elif trouble == "slow link":
                network.switch.sh(
                    "tc qdisc add dev port7 root tbf rate 2mbit burst 16kb latency 50ms"
                )
            elif trouble == "no UDP":
                site.host(victim).drop(1, "meta l4proto udp")
            while not all((site.output(name) / path).exists() for name in others):
                assert time.monotonic() < started + 300
                time.sleep(0.02)
            seconds = time.monotonic() - started
            site.kill(victim, signal.SIGCONT)
            network.switch.sh("tc qdisc del dev port7 root || true")
            site.check(transfer.result())
            show("stragglers", trouble=trouble, seconds=seconds)


def loopback():
    """Send 1 GiB to one client at full speed, including encryption, checks and the sync to disk."""
    with deployment() as site:
        path = site.write("large", 1 << 30)
        site.start(1, 0)
        speeds = [8 * 2**30 / 1e9 / site.round({site.names[0]: path}).seconds for _ in range(3)]
        show("loopback", gbit_per_second=[round(speed, 2) for speed in speeds])


if __name__ == "__main__":
    run(
        __doc__,
        one_round,
        loss,
        without_raptorq,
        narrow_path,
        satellite,
        rate_finding,
        beside_tcp,
        stragglers,
        loopback,
    )
