"""Measure the time and peak memory of reading a generated access log, in `plan` and as a trace."""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from codedcast_coding.formats.popularity import zipf
from tests.log_lines import FORMATS, HEADERS, Request

from .common import show

BATCH, CLIENTS, LINES_A_SECOND = 100_000, 50_000, 10
AS_COMMAND = "from codedcast.cli import main; main()"
PEAK = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"
AS_TRACE = "import sys; from codedcast.inputs import load_trace; load_trace(sys.argv[1], None)"


def write(path, kind, lines, files):
    """Write an access log in which a fifth of the requests are for ranges."""
    random, chances = np.random.default_rng(0), zipf(files, 0.8)
    with path.open("w") as out:
        out.write(HEADERS.get(kind, ""))
        for start in range(0, lines, BATCH):
            picks = random.choice(files, BATCH, p=chances), random.integers(CLIENTS, size=BATCH)
            for line, (file, host) in enumerate(np.transpose(picks).tolist(), start):
                asked = f"10.0.{host >> 8}.{host & 255}", f"/media/{file % 97}/talk-{file}.mp4"
                reply = 10**6 + file, 200 if line % 5 else 206
                out.write(FORMATS[kind](Request(line // LINES_A_SECOND, *asked, *reply)) + "\n")


def measure(code, *arguments):
    started, command = time.monotonic(), [sys.executable, "-c", f"{PEAK}\n{code}", *arguments]
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True)
    megabytes = int(done.stdout.split(b"VmHWM:")[1].split()[0]) * 1024 / 1e6
    return {"seconds": round(time.monotonic() - started), "mb": round(megabytes)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="+", choices=FORMATS)
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--files", type=int, default=200_000)
    options = parser.parse_args()
    for kind in options.kinds:
        with TemporaryDirectory() as folder:
            write(log := Path(folder, "log"), kind, options.lines, options.files)
            setting = "--clients", 12, "--cache-size", "10GB"
            plan = measure(AS_COMMAND, "plan", "--popularity", log, *setting)
            show(
                kind,
                log_mb=log.stat().st_size // 10**6,
                plan=plan,
                trace=measure(AS_TRACE, log),
            )


if __name__ == "__main__":
    main()
