"""What the benchmarks share: a scratch deployment, kernel counters, and the command line."""

import argparse
import json
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

from tests.testbed import Deployment, Host, Network, namespaces_work


@contextmanager
def deployment(hosts=None, **network):
    """Yield a deployment with a server host and `hosts` client hosts.

    If `hosts` is None, all the daemons share one private loopback interface.
    """
    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory(prefix="codedcast-benchmark-"))
        Path(folder).chmod(0o755)
        if hosts is None:
            stack.enter_context(Host().entered())
        wires = None if hosts is None else stack.enter_context(Network(hosts, **network))
        site = stack.enter_context(Deployment(folder, wires))
        try:
            yield site
        except BaseException:
            for name in site.processes:
                print(f"--- {name}\n{site.log(name)[-2500:]}", file=sys.stderr)
            raise
        assert not site.tracebacks(), site.tracebacks()[0]


@contextmanager
def metered(host):
    """Measure the block's duration, and the bytes that the host sends and receives during it."""
    meter, before, started = SimpleNamespace(), host.counters(), time.monotonic()
    yield meter
    meter.seconds = time.monotonic() - started
    meter.sent, meter.received = (b - a for a, b in zip(before, host.counters(), strict=True))


def peak_megabytes(process):
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return round(
        next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6
    )


def timed(call):
    started = time.monotonic()
    call()
    return time.monotonic() - started


def show(name, **figures):
    rounded = {k: round(v, 3) if isinstance(v, float) else v for k, v in figures.items()}
    print(json.dumps({"benchmark": name, **rounded}), flush=True)


def run(description, *cases):
    """Run the cases named on the command line, or all of them."""
    by_name = {case.__name__.replace("_", "-"): case for case in cases}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(by_name))
    names = parser.parse_args().cases or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"no case {unknown.pop()}")
    require_root()
    for name in names:
        by_name[name]()


def require_root():
    if not namespaces_work():
        sys.exit("This benchmark makes network namespaces. It needs root, iproute2 and nftables.")
