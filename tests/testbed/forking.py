"""Start daemons and commands by forking a parent that has already done its imports.

Each is still a process of its own. Benchmarks do not fork theirs, since they measure memory.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from multiprocessing import forkserver

from .network import enter

_CONTEXT = multiprocessing.get_context("forkserver")
_PRELOADED = ["codedcast.cli", "codedcast.service", "codedcast.config", "codedcast.reports"]
_PRELOADED += "codedcast_server.server", "codedcast_client.daemon", __name__


def start_parent():
    """Start the fork server. Call this before any test changes the environment or enters a host."""
    # The threads of OpenBLAS's pool would not survive a fork.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _CONTEXT.set_forkserver_preload(_PRELOADED)
    forkserver.ensure_running()


class Forked:
    """This class offers as much of `subprocess.Popen` as the tests use. Output goes to files."""

    def __init__(self, code, arguments, stdout, stderr, host=None, environment=None):
        self.args = [str(argument) for argument in arguments]
        where = host and host.path, os.getcwd(), dict(environment or os.environ)
        self._process = _CONTEXT.Process(
            target=_run, args=(code, self.args, str(stdout), str(stderr), *where)
        )
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _run(code, arguments, stdout, stderr, host, folder, environment):
    if host:
        enter(host)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    for number, path in enumerate((stdout, stderr), 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644), number)
    sys.stdout, sys.stderr = open(1, "w"), open(2, "w", 1, errors="backslashreplace")  # noqa: SIM115
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Import the project afresh, since a patch may choose a release or change what the project's
    # modules import from each other.
    if code:
        for name in [name for name in sys.modules if name.startswith("codedcast")]:
            del sys.modules[name]
    sys.argv = ["codedcast", *arguments]
    exec(f"{code}\nfrom codedcast.cli import main\nmain()", {"__name__": "__main__"})
