"""The demo: a real server and real clients as child processes, on loopback."""

import filecmp
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import quote

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.units import format_size
from codedcast_protocol.control import admin
from codedcast_protocol.control.jobs import JobStatus, Part, Push, PushResult
from codedcast_server.library.folder.tree import Folder

from ..display import note
from ..job_reports import wait_for
from ..processes import die_with_parent
from ..remote import Remote, UnreachableError

POPULARITY = "zipf:0.6"


class LocalNetwork:
    """Starts, drives and stops the demo's server and clients."""

    def __init__(self, folder: Path, library: Path, report: admin.Reporter) -> None:
        self._folder, self.library, self._report = folder, library, report
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._remote = Remote(None, folder / "state" / "admin.token")
        # Each demo picks its own multicast group, so that two demos at once do not hear each other.
        self._group = f"239.255.{random.randrange(256)}.{random.randrange(1, 255)}:7461"
        self.names: list[str] = []

    def start(self, clients: int, cache_size: int) -> None:
        state = self._folder / "state"
        self.names = [f"client-{number:02}" for number in range(1, clients + 1)]
        self._serve("127.0.0.1:0")
        for name in self.names:
            home = self._folder / name
            folders = "--store", home / "store", "--output", home / "output"
            joining = "--name", name, "--token-file", state / "client.token"
            own = "--cache-size", cache_size, "--http", "127.0.0.1:0"
            self._spawn(name, "client", *joining, *own, *folders)
        self._wait(lambda: self._ready() == clients)

    def slow_down(self, rate: str) -> None:
        """Start the server again, with a cap on its rate."""
        self._processes["server"].terminate()
        self._processes["server"].wait()
        self._serve((self._folder / "state" / "address").read_text().strip(), "--rate", rate)
        self._wait(lambda: self._ready() == len(self.names))

    def gateway(self, name: str) -> str:
        log = (self._folder / f"{name}.log").read_text(errors="replace")
        return str(re.findall(r"gateway at http://([^/]+)/", log)[-1])

    def status(self) -> admin.Status:
        return self._remote.status()

    def _serve(self, address: str, *options: str) -> None:
        where = "--state", self._folder / "state", "--listen", address, "--group", self._group
        self._spawn("server", "serve", self.library, *where, *options)
        self._wait(lambda: self._status() is not None)

    def place(self) -> admin.PlaceResult:
        result = self._remote.call(admin.Place("auto", POPULARITY), admin.PlaceResult, self._report)
        if result.errors:
            raise CodedcastError(f"placement failed: {result.errors[0]}")
        return result

    def round(self, seed: int) -> admin.RoundResult:
        """Run a random round, and check that every delivered file equals its source."""
        result = self._remote.call(admin.Round(seed=seed), admin.RoundResult)
        for request in result.requests:
            copy = self._folder / request.client / "output" / request.path
            if request.error is not None:
                raise CodedcastError(f"{request.client}: {request.path}: {request.error}")
            if not filecmp.cmp(copy, self.library / request.path, shallow=False):
                raise CodedcastError(f"{request.client}: {request.path} differs from its source")
            copy.unlink()
            filecmp.clear_cache()
        return result

    def push(self, wanted: Mapping[str, Sequence[str]]) -> JobStatus:
        """Give each client its own files, and wait for the receipts."""
        parts = tuple(Part((name,), tuple(paths)) for name, paths in wanted.items())
        return wait_for(self._remote, self._remote.call(Push(parts, "lessons"), PushResult).job)

    def check_offline(self, wanted: Mapping[str, Sequence[str]]) -> None:
        """End the server, and compare what each client then serves with its source."""
        self._processes["server"].kill()
        for name, path in ((name, path) for name, paths in wanted.items() for path in paths):
            with closing(HTTPConnection(self.gateway(name), timeout=60)) as gateway:
                gateway.request("GET", "/files/" + quote(path, errors="surrogateescape"))
                with gateway.getresponse() as reply, (self.library / path).open("rb") as source:
                    while (data := source.read(1 << 20)) and data == reply.read(len(data)):
                        pass
                    if data or reply.read(1):
                        raise CodedcastError(f"{name}: {path} differs from its source")

    def stop(self) -> None:
        for process in self._processes.values():
            process.kill()  # The folders are about to be deleted, so nothing needs saving.
        for process in self._processes.values():
            process.wait()

    def _spawn(self, name: str, *arguments: object) -> None:
        with (self._folder / f"{name}.log").open("wb") as log:
            self._processes[name] = subprocess.Popen(
                [sys.executable, "-P", "-m", "codedcast", *map(str, arguments)],
                env={k: v for k, v in os.environ.items() if not k.startswith("CODEDCAST_")},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=die_with_parent,
            )

    def _status(self) -> admin.Status | None:
        try:
            return self.status()
        except UnreachableError:
            return None

    def _ready(self) -> int:
        status = self._status()
        return sum(client.state == "ready" for client in status.clients) if status else 0

    def _wait(self, finished: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 3600  # Hashing a large library takes a while.
        while not finished():
            self._report(admin.Progress("starting"))
            for name, process in self._processes.items():
                if process.poll() is not None or time.monotonic() > deadline:
                    lines = (self._folder / f"{name}.log").read_text(errors="replace").splitlines()
                    raise CodedcastError(f"the {name} did not start: {''.join(lines[-1:])}")
            time.sleep(0.1)


@contextmanager
def local_network(
    library: Path | Callable[[Path], Path],
    clients: int,
    report: admin.Reporter,
    cached: float = 0.25,
) -> Iterator[LocalNetwork]:
    """Yield a running network, and remove all its processes and files afterwards.

    Each cache holds the share `cached` of the library. `library` is a folder, or a function that
    makes one.
    """
    with ExitStack() as cleanup:
        for number in (signal.SIGTERM, signal.SIGHUP):
            cleanup.callback(
                signal.signal, number, signal.signal(number, signal.default_int_handler)
            )
        cleanup.callback(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
        folder = Path(cleanup.enter_context(TemporaryDirectory(prefix="codedcast-demo-")))
        library = library if isinstance(library, Path) else library(folder / "library")
        sizes = list(Folder(library).sizes().values())
        if not sizes:
            raise InputError(f"the library {library} has no files")
        if folder.resolve().is_relative_to(library.resolve()):
            raise InputError(
                f"the demo's own files would be inside {library}; set TMPDIR elsewhere"
            )
        cache_size = int(sum(sizes) * cached)
        needed, free = clients * (cache_size + max(sizes)), shutil.disk_usage(folder).free
        if needed > free:
            raise CodedcastError(
                f"the demo needs {format_size(needed)} in {folder.parent}, which has "
                f"{format_size(free)} free; set TMPDIR, or use fewer --clients"
            )
        note(
            f"Starting a server with {len(sizes):,} files ({format_size(sum(sizes))}) and "
            f"{clients} clients with caches of {format_size(cache_size)}."
        )
        network = LocalNetwork(folder, library.resolve(), report)
        cleanup.callback(network.stop)
        # A second Ctrl-C must not interrupt the clean-up.
        cleanup.callback(signal.signal, signal.SIGINT, signal.SIG_IGN)
        network.start(clients, cache_size)
        yield network
