"""Run the tools that people use today: HPF caches, with nginx, UFTP or udpcast to send misses.

Each peer is given the benefit of the doubt. Its cache hits take no time, its files are compared
only after the clock has stopped, and the misses of a round all travel at once, sharing the link
in proportion to their sizes.
"""

import filecmp
import os
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

from tests.testbed import eventually

QUIET = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
ROUND_LIMIT = 120


class Peer:
    def __init__(self, folder, library, network, megabits):
        self.folder, self.library, self.network = folder, library, network
        self.megabits, self._daemons, self._jobs = megabits, [], []
        for client in range(len(network.clients)):
            self.inbox(client).mkdir(parents=True, exist_ok=True)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._end(self._daemons + self._jobs)

    def inbox(self, client):
        return self.folder / type(self).__name__ / str(client)

    def round(self, misses):
        """Send the misses, and return the seconds taken and the number of copies that failed.

        `misses` maps each file to the clients that need it.
        """
        started, total = time.monotonic(), sum(os.path.getsize(self.library / f) for f in misses)
        for number, (name, clients) in enumerate(misses.items()):
            self.send(number, name, clients, os.path.getsize(self.library / name) / total)
        copies = [(name, client) for name, clients in misses.items() for client in clients]
        while not all(self.arrived(*copy) for copy in copies):
            if time.monotonic() > started + ROUND_LIMIT or all(
                j.poll() is not None for j in self._jobs
            ):
                break
            self.revive(misses)
            time.sleep(0.01)
        seconds = time.monotonic() - started
        self._end(self._jobs, patience=1)
        failed = 0
        for name, client in copies:
            copy = self.inbox(client) / name
            failed += not (copy.exists() and filecmp.cmp(copy, self.library / name, shallow=False))
            copy.unlink(missing_ok=True)
        return seconds, failed

    def revive(self, misses):
        """Restart any transfer that has hung, if the tool allows that."""

    def arrived(self, name, client):
        copy = self.inbox(client) / name
        return copy.exists() and copy.stat().st_size == (self.library / name).stat().st_size

    @staticmethod
    def _end(processes, patience=0):
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline and any(p.poll() is None for p in processes):
            time.sleep(0.01)
        while processes:
            processes[-1].kill()
            processes.pop().wait()


class Nginx(Peer):
    def __enter__(self):
        config = self.folder / "nginx.conf"
        config.write_text(
            f"daemon off; master_process off; user root; pid {self.folder}/nginx.pid; events {{}}\n"
            f"http {{ access_log off; sendfile on; tcp_nopush on;"
            f" server {{ listen 80; root {self.library}; }} }}"
        )
        server = self.network.server
        # Use BBR if the kernel has it, because BBR does not mistake random loss for congestion.
        if "bbr" in Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text():
            server.sh("ip route replace 10.77.0.0/24 dev eth0 congctl bbr")
        self._daemons.append(server.spawn(["nginx", "-e", "stderr", "-c", config], **QUIET))
        eventually(lambda: ":80 " in server.sh("ss -ltn"))
        return self

    def __exit__(self, *error):
        self.network.server.sh("ip route replace 10.77.0.0/24 dev eth0")
        super().__exit__()

    def send(self, number, name, clients, share):
        url = f"http://{self.network.server.address}/{name}"
        for client in clients:
            command = ["curl", "-sf", "--noproxy", "*", "-o", self.inbox(client) / name, url]
            self._jobs.append(self.network.clients[client].spawn(command, **QUIET))


class Uftp(Peer):
    def round(self, misses):
        # UFTP's daemons stop answering after a few dozen sessions at once, so each round starts new
        # ones.
        self._end(self._daemons)
        for client, host in enumerate(self.network.clients):
            command = ["uftpd", "-d", "-t", "-I", "eth0", "-B", 4 << 20, "-x", 0]
            own = ["-U", f"0x{client + 1:08x}", "-D", self.inbox(client)]
            self._daemons.append(host.spawn(command + own, **QUIET))
        for host in self.network.clients:
            eventually(lambda host=host: ":1044 " in host.sh("ss -lun"))
        return super().round(misses)

    def send(self, number, name, clients, share):
        # These options turn off encryption, fill the packets, and suit the timers to a short round
        # trip.
        tuning = ["-Y", "none", "-b", 1440, "-r", "0.02:0.02:0.1", "-s", 50, "-x", 0]
        rate = max(int(self.megabits * 1000 * share * 0.985), 100)
        hosts = ",".join(f"0x{client + 1:08x}" for client in clients)
        command = [
            "uftp",
            "-I",
            "eth0",
            *tuning,
            "-R",
            rate,
            "-H",
            hosts,
            "-P",
            f"230.5.5.{number + 1}",
        ]
        self._jobs.append(self.network.server.spawn([*command, self.library / name], **QUIET))


class Udpcast(Peer):
    """udpcast can hang when a packet is lost, so a transfer that stalls is started again."""

    def __enter__(self):
        self._transfers = {}
        return self

    def revive(self, misses):
        for name, clients in misses.items():
            transfer = self._transfers[name]
            waiting = [client for client in clients if not self.arrived(name, client)]
            copies = [self.inbox(client) / name for client in waiting]
            sizes = [copy.stat().st_size if copy.exists() else 0 for copy in copies]
            if sizes != transfer.sizes:
                transfer.sizes, transfer.moved_at = sizes, time.monotonic()
            elif waiting and time.monotonic() > transfer.moved_at + (4 if any(sizes) else 1.5):
                self._end(transfer.processes)
                self.send(transfer.number, name, waiting, transfer.share)

    def send(self, number, name, clients, share):
        first = len(self._jobs)
        common = [
            "--nokbd",
            "--interface",
            "eth0",
            "--portbase",
            9000 + 2 * number,
            "--no-progress",
        ]
        rate = max(int(self.megabits * 1e6 * share * 0.985), 100_000)
        command = ["udp-sender", *common, "--file", self.library / name, "--full-duplex"]
        command += ["--min-receivers", len(clients), "--max-bitrate", rate]
        command += ["--mcast-data-address", f"232.5.5.{number + 1}", "--rexmit-hello-interval", 100]
        self._jobs.append(self.network.server.spawn(command, **QUIET))
        for client in clients:
            command = ["udp-receiver", *common, "--nosync", "--file", self.inbox(client) / name]
            self._jobs.append(self.network.clients[client].spawn(command, **QUIET))
        self._transfers[name] = SimpleNamespace(
            number=number, share=share, processes=self._jobs[first:], sizes=None, moved_at=None
        )


PEERS = {"nginx": Nginx, "uftp": Uftp, "udpcast": Udpcast}
