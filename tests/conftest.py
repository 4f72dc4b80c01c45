import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import hypothesis
import pytest

from .testbed import RELEASES, Deployment, Network, as_release, forking, namespaces_work
from .testbed.origin import Origin

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def forked_daemons():
    forking.start_parent()
    Deployment.forks = True


@pytest.fixture(autouse=True)
def private_home(tmp_path, monkeypatch):
    """Keep every test from finding or leaving anything in the user's own folders."""
    for name in ("XDG_STATE_HOME", "XDG_DATA_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home" / name))
    for name in ("CODEDCAST_SERVER", "CODEDCAST_TOKEN_FILE", "CODEDCAST_GATEWAY"):
        monkeypatch.delenv(name, raising=False)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def site(tmp_path):
    """Yield a deployment on loopback. The test fails if any of its daemons logs a traceback."""
    with Deployment(tmp_path / "site") as deployment:
        yield deployment
    assert not deployment.tracebacks()


def give_up(reason):
    (pytest.fail if os.environ.get("CODEDCAST_REQUIRE_ROOT") else pytest.skip)(reason)


def installed(commit):
    if not RELEASES[commit].exists():
        give_up(f"needs commit {commit}, which `make test` installs from git's history")
    return as_release(commit)


@pytest.fixture
def released():
    """Return a `patch` that runs a daemon or a command as it was first released."""
    return installed("3186c5b")


@pytest.fixture(params=RELEASES)
def release(request):
    """Run the test once for each release, with a `patch` that runs that release's code."""
    return installed(request.param)


@pytest.fixture
def program():
    """Return a function that runs an installed program, without any proxy settings."""

    def run(name, *arguments, **options):
        if not shutil.which(name):
            give_up(f"needs {name}")
        environment = {"PATH": os.environ["PATH"], **options.pop("env", {})}
        command = [str(each) for each in (name, *arguments)]
        return subprocess.run(command, capture_output=True, text=True, env=environment, **options)

    return run


@pytest.fixture
def root():
    if not namespaces_work():
        give_up("needs root, iproute2 and nftables, to make network namespaces and mounts")


@pytest.fixture
def wired(root, tmp_path):
    """Yield a deployment with a server host and three client hosts, in network namespaces."""
    with Network(3) as network, Deployment(tmp_path / "site", network) as deployment:
        yield deployment
    assert not deployment.tracebacks()


@pytest.fixture
def background():
    """Yield a function that starts a call in a thread and returns its future."""
    pool = ThreadPoolExecutor()
    yield pool.submit
    pool.shutdown(wait=False)


@pytest.fixture
def origin():
    with Origin() as server:
        yield server
