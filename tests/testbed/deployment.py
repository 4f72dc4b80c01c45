"""A server and client daemons as real processes, on loopback or on a `Network`."""

import filecmp
import http.client
import os
import random
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, nullcontext
from math import inf
from pathlib import Path
from urllib.parse import quote

import numpy as np

from codedcast.demo.viewing import Viewer
from codedcast.remote import Remote, UnreachableError
from codedcast_protocol.control import admin, jobs

from .forking import Forked

MIB = 1 << 20
# `make test` installs these released commits. The oldest is listed first.
RELEASES = {
    commit: Path(sys.prefix, "releases", commit) for commit in ("3186c5b", "a572421", "a71b580")
}
WITHOUT_RAPTORQ = "import sys; sys.modules['raptorq'] = None"
# With this `patch`, every name under .test resolves to the daemon's own host.
LOOPBACK_NAMES = """import socket; real = socket.getaddrinfo
def resolve(host, *more, **options):
    is_test = str(host.decode() if isinstance(host, bytes) else host).endswith('.test')
    return real('127.0.0.1' if is_test else host, *more, **options)
socket.getaddrinfo = resolve"""


def as_release(commit):
    """Return a `patch` that runs a daemon or a command as it was released at `commit`."""
    return f"import sys; sys.path.insert(0, {str(RELEASES[commit])!r})"


def overriding(module, **values):
    """Return a `patch` that sets a module's names to these expressions. Unknown names fail."""
    settings = (f"patched.{name}; patched.{name} = {value}\n" for name, value in values.items())
    return f"\nimport {module} as patched\n" + "".join(settings)


def eventually(condition, seconds=60):
    """Wait until `condition` returns a true value, and return that value.

    The timeout only turns a hang into a failure.
    """
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return value


class Deployment:
    forks = False  # The tests set this, because forking a daemon is faster than starting one.

    def __init__(self, folder, network=None):
        self.folder, self.network = Path(folder), network
        self.library, self.state = self.folder / "library", self.folder / "state"
        self.library.mkdir(parents=True, exist_ok=True)
        self.processes, self._commands = {}, {}
        self.group = f"239.255.{random.SystemRandom().randrange(256)}.{os.getpid() % 250 + 1}:7461"
        self.names, self.injects_errors = [], False
        self._random = np.random.default_rng(0)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes.values():
            process.kill()
        for process in self.processes.values():
            process.wait()

    def clear(self):
        """End every daemon and delete what it stored, keeping the library."""
        self.__exit__()
        assert not self.tracebacks()
        for folder in (self.state, *(self.folder / name for name in self.names)):
            shutil.rmtree(folder)
        self.processes, self.names = {}, []

    def write(self, path, size):
        target = self.library / path
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as stream:
            for start in range(0, size, 16 * MIB):
                stream.write(self._random.bytes(min(16 * MIB, size - start)))
        return path

    def fill(self, sizes):
        """Write a file of each size. The names sort in that order, which gives their Zipf ranks."""
        self.paths = [self.write(f"f{number:04}", int(size)) for number, size in enumerate(sizes)]
        return self.paths

    def host(self, name):
        if self.network is None:
            return None
        return self.network.server if name == "server" else self.network.clients[int(name[1:])]

    def on(self, name):
        return self.host(name).entered() if self.network else nullcontext()

    @property
    def address(self):
        if self.network:
            return f"{self.network.server.address}:7460"
        return (self.state / "address").read_text().strip()

    def serve(self, *options, patch="", folder=True):
        """Start the server.

        `patch` is Python code that runs in the daemon first, for example to imitate another kernel.
        """
        where = ("--interface", "eth0") if self.network else ("--listen", "127.0.0.1:0")
        if not self.network and (self.state / "address").exists():
            where = ("--listen", self.address)
        arguments = "serve", *[self.library] * folder, "--state", self.state, "--group", self.group
        self._commands["server"] = (patch, *arguments, *where, *options)
        self.restart("server")

    def add_client(self, cache_size, *options, patch=""):
        name = f"c{len(self.names):03}"
        self.names.append(name)
        arguments = "client", "--name", name, "--cache-size", cache_size, "--server", self.address
        folders = "--store", self.store(name), "--output", self.output(name)
        token = "--token-file", self.state / "client.token"
        self._commands[name] = (patch, *arguments, *folders, *token, *options)
        self.restart(name)
        return name

    def start(self, clients, cache_size, *server_options, gateways=False, patch=""):
        self.serve(*server_options, patch=patch)
        for _ in range(clients):
            self.add_client(
                cache_size, *(("--http", "127.0.0.1:0") if gateways else ()), patch=patch
            )
        self.wait_ready()
        return self

    def restart(self, name, patch=None):
        """Start a daemon with its earlier command. A `patch`, if given, replaces the old one."""
        if patch is not None:
            self._commands[name] = (patch, *self._commands[name][1:])
        patch, *arguments = self._commands[name]
        if name == "server" and "server" in self.processes and not self.network:
            arguments += ["--listen", self.address]
        log = self.folder / f"{name}.log"
        self.processes[name] = self._spawn(name, patch, arguments, log, log)
        if name == "server":
            eventually(self._answers, 900)

    def _spawn(self, name, patch, arguments, stdout, stderr, environment=None):
        with stdout.open("ab") as out, stderr.open("ab") as err:
            if self.forks:
                return Forked(patch, arguments, stdout, stderr, self.host(name), environment)
            code = f"{patch}\nfrom codedcast.cli import main\nmain()"
            command = [sys.executable, "-c", code, *map(str, arguments)]
            with self.on(name):
                return subprocess.Popen(command, stdout=out, stderr=err, env=environment)

    def kill(self, name, number=signal.SIGKILL):
        self.processes[name].send_signal(number)
        return None if number in (signal.SIGSTOP, signal.SIGCONT) else self.processes[name].wait(30)

    def _answers(self):
        assert self.processes["server"].poll() is None, self.log("server")
        try:
            return self.status()
        except UnreachableError:
            return None

    def wait_ready(self, names=None, seconds=300):
        def ready():
            states = {client.name: client.state for client in self.status().clients}
            return all(states.get(name) == "ready" for name in names or self.names)

        eventually(ready, seconds)

    def call(self, command, kind):
        with self.on("server"):
            return Remote(None, self.state / "admin.token").call(command, kind)

    def status(self):
        return self.call(admin.GetStatus(), admin.Status)

    def client(self, name):
        return next(client for client in self.status().clients if client.name == name)

    def place(self, popularity="zipf:0.6", scheme="auto", **more):
        result = self.call(admin.Place(scheme, popularity, **more), admin.PlaceResult)
        assert not result.errors, result.errors
        return result

    def push(self, *paths, to=("*",), **more):
        """Push the paths as a job. A path may also be a mapping from sites to their own paths."""
        own = [item for each in paths if isinstance(each, dict) for item in each.items()]
        parts = [jobs.Part((name,), tuple(each)) for name, each in own]
        command = jobs.Push(tuple(parts) or (jobs.Part(tuple(to), paths),), **more)
        return self.call(command, jobs.PushResult)

    def job(self, name="", **more):
        """Return the named job, or the newest job if no name is given."""
        return self.call(jobs.GetJobs(name, **more), jobs.JobList).jobs[-1]

    def states(self, name=""):
        return [site.state for site in self.job(name).sites]

    def wait_job(self, name="", seconds=60):
        """Wait until the job has completed or failed at every site, and return the job."""
        return eventually(lambda: (job := self.job(name, wait=1)).has_ended and job, seconds)

    def request(self, requests=(), **more):
        pairs = requests.items() if isinstance(requests, dict) else requests
        return self.call(admin.Round(tuple(pairs), **more), admin.RoundResult)

    def round(self, requests=(), **more):
        """Run a round, check that it delivered every file exactly, and delete the copies."""
        return self.check(self.request(requests, **more))

    def check(self, result):
        assert not result.failed, [request for request in result.requests if request.error]
        for client, path in {(request.client, request.path) for request in result.requests}:
            assert self.identical(client, path), (client, path)
            (self.output(client) / path).unlink()
        return result

    def identical(self, name, path):
        filecmp.clear_cache()
        return filecmp.cmp(self.output(name) / path, self.library / path, shallow=False)

    def cli(self, *arguments, token="admin", patch="", seconds=120):
        environment = {**os.environ, "CODEDCAST_TOKEN_FILE": str(self.state / f"{token}.token")}
        with tempfile.TemporaryDirectory() as folder:
            files = Path(folder, "stdout"), Path(folder, "stderr")
            process = self._spawn("server", patch, arguments, *files, environment)
            try:
                process.wait(seconds)
            finally:
                process.kill()
            output = (file.read_text() for file in files)
            return subprocess.CompletedProcess(arguments, process.returncode, *output)

    def gateway(self, name, port="gateway"):
        """Return the address that a daemon logged for its `gateway`, `site` or `status page`."""
        return eventually(lambda: re.findall(rf"{port} at http://([\d.:]+)/", self.log(name)))[-1]

    def get(self, name, path, headers=None, method="GET", port="gateway"):
        """Request a library path, or a URL path that starts with /, and return the response."""
        return self.begin_get(name, path, headers, method, port).getresponse()

    def begin_get(self, name, path, headers=None, method="GET", port="gateway"):
        target = path if path[0] == "/" else "/files/" + quote(path, errors="surrogateescape")
        connection = http.client.HTTPConnection(self.gateway(name, port), timeout=120)
        with self.on(name):
            connection.request(method, target, headers={"Connection": "close", **(headers or {})})
        return connection

    def watch(self, name, path, pace, seconds=inf, **part):
        """Play a film through a client's gateway, comparing every byte."""
        gateway = http.client.HTTPConnection(self.gateway(name), timeout=120)
        with self.on(name):
            return Viewer(gateway, self.library).watch(path, pace, seconds, **part)

    def wait_whole(self, name, folder):
        """Wait until a client knows that it has every file of a folder."""

        def known():
            with closing(sqlite3.connect(self.store(name) / "small.sqlite")) as store:
                counts = dict(store.execute("SELECT * FROM folders"))
            files = sum(path.is_file() for path in (self.library / folder).rglob("*"))
            return b"/" in counts and counts.get(folder.encode()) == files

        self.wait_ready()
        eventually(known)

    def store(self, name):
        return self.folder / name / "store"

    def output(self, name):
        return self.folder / name / "output"

    def log(self, name):
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def tracebacks(self):
        """Return the logs that show a bug, whether the bug ended a daemon or was contained."""
        signs = ("Traceback",) if self.injects_errors else ("Traceback", "unexpected error in")
        return [log for log in map(self.log, self.processes) if any(s in log for s in signs)]
