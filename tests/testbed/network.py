"""Hosts in network namespaces, joined by a bridge. Nothing touches the machine's own network."""

import ctypes
import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

_libc = ctypes.CDLL(None, use_errno=True)
_CLONE_NEWNET = 0x40000000
_OWN = "/proc/thread-self/ns/net"


def namespaces_work():
    if os.geteuid() or not all(map(shutil.which, ("ip", "tc", "nft", "unshare"))):
        return False
    return subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode == 0


def _check(status):
    if status:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def enter(path):
    """Move this thread permanently to the host whose namespace is at `path`."""
    with open(path) as namespace:
        _check(_libc.setns(namespace.fileno(), _CLONE_NEWNET))


class Host:
    """A host is a network namespace. It lives while `descriptor` is open or a process is in it."""

    def __init__(self, address="127.0.0.1", address6="::1"):
        self.address, self.address6 = address, address6
        with self._returning():
            _check(_libc.unshare(_CLONE_NEWNET))
            self.descriptor = os.open(_OWN, os.O_RDONLY)
        self.path = f"/proc/{os.getpid()}/fd/{self.descriptor}"
        self.sh("ip link set lo up")

    @contextmanager
    def _returning(self):
        home = os.open(_OWN, os.O_RDONLY)
        try:
            yield
        finally:
            _check(_libc.setns(home, _CLONE_NEWNET))
            os.close(home)

    @contextmanager
    def entered(self):
        """Enter the host, so that this thread's new sockets and processes belong to it."""
        with self._returning():
            _check(_libc.setns(self.descriptor, _CLONE_NEWNET))
            yield

    def spawn(self, arguments, **options):
        with self.entered():
            return subprocess.Popen([str(argument) for argument in arguments], **options)

    def sh(self, script):
        with self.entered():
            done = subprocess.run(
                ["sh", "-ec", script], capture_output=True, text=True, timeout=120
            )
        assert done.returncode == 0, f"{script}: {done.stderr}"
        return done.stdout

    def counters(self):
        """Return the bytes sent and received on eth0, as the kernel counts them."""
        stats = json.loads(self.sh("ip -j -s link show eth0"))[0]["stats64"]
        return stats["tx"]["bytes"], stats["rx"]["bytes"]

    def shape(self, rate, queue="latency 50ms"):
        self.sh(f"tc qdisc replace dev eth0 root tbf rate {rate} burst 64kb {queue}")

    def drop(self, share=1.0, match=""):
        """Drop this share of the incoming IP packets that `match`, in place of any earlier rule."""
        self.sh("nft flush ruleset")
        chance = f"numgen random mod 10000 < {round(share * 10000)}" if share < 1 else ""
        if share:
            self.sh(
                "nft 'add table inet loss; add chain inet loss in "
                "{ type filter hook prerouting priority 0; }; "
                f'add rule inet loss in iifname "eth0" {match} {chance} drop\''
            )


class Network:
    """A network joins a server and its clients on one switch.

    The sending host splits each batch of packets, so that they travel one by one, as on a wire.
    """

    def __init__(self, clients, *, mtu=1500, delay=0.0):
        self.switch = Host()
        self.hosts, self._delay_line = [], None
        self.switch.sh("ip link add br0 up type bridge mcast_snooping 0")
        self.server = self.add_host(mtu)
        self.clients = [self.add_host(mtu) for _ in range(clients)]
        if delay:
            self.delay_server(delay)

    def add_host(self, mtu=1500):
        number = len(self.hosts) + 1
        host = Host(f"10.77.0.{number}", f"fd77::{number:x}")
        self.hosts.append(host)
        self.plug(host, mtu)
        return host

    def plug(self, host, mtu=1500):
        number = self.hosts.index(host) + 1
        self.switch.sh(
            f"ip link add port{number} mtu {mtu} type veth peer eth0 mtu {mtu} netns {host.path}\n"
            f"ip link set port{number} master br0 up"
        )
        host.sh(
            "ip link set eth0 gso_max_segs 1 up\n"
            f"ip address add {host.address}/24 brd + dev eth0\n"
            f"ip address add {host.address6}/64 dev eth0 nodad\n"
            "ip route add 224.0.0.0/4 dev eth0"
        )

    def narrow(self, mtu, *hosts):
        """Set the MTU of the switch's ports to these hosts, or to all hosts if none is given.

        The hosts are not told, as happens with a tunnel.
        """
        ports = (self.hosts.index(host) + 1 for host in hosts or self.hosts)
        self.switch.sh("\n".join(f"ip link set port{number} mtu {mtu}" for number in ports))

    def bottleneck(self, rate, queue):
        """Add a slow hop beyond the server's host, so that its sockets feel no back-pressure."""
        self.switch.sh(
            "ip link add slow up type veth peer beyond; ip link set beyond master br0 up\n"
            f"tc qdisc add dev slow root tbf rate {rate} burst 16kb {queue}\n"
            "ip link add br1 up type bridge mcast_snooping 0\n"
            "ip link set slow master br1; ip link set port1 master br1"
        )

    def delay_server(self, seconds):
        self.switch.sh(
            "ip tuntap add near mode tap; ip tuntap add far mode tap\n"
            "ip link add br1 up type bridge mcast_snooping 0; ip link set port1 master br1\n"
            "ip link set near txqueuelen 10000 master br1 up\n"
            "ip link set far txqueuelen 10000 master br0 up"
        )
        script = Path(__file__).with_name("delay_line.py")
        command = [sys.executable, script, "near", "far", seconds]
        self._delay_line = self.switch.spawn(command, stdout=subprocess.PIPE)
        self._delay_line.stdout.readline()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        if self._delay_line:
            self._delay_line.kill()
            self._delay_line.communicate()
        for host in (*self.hosts, self.switch):
            os.close(host.descriptor)
