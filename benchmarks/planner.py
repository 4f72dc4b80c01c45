"""Run the planner and the simulator on real popularity data, which is not part of the project."""

import argparse
import json
import os
import subprocess
import sys
import time

from .common import show


def run(command, options):
    """Run a codedcast command. Return its JSON report, with its seconds and peak memory added."""
    started = time.monotonic()
    arguments = [sys.executable, "-m", "codedcast", command, *options.split(), "--json"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as process:
        report = json.load(process.stdout)
        peak = os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e9
    return {**report, "seconds": time.monotonic() - started, "peak_gb": peak}


def simulate(name, options):
    report = run("simulate", options)
    keys = "scheme rate standard_error predicted_rate hpf_rate verified failed seconds peak_gb"
    show(name, **{key: report[key] for key in keys.split()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--netflix", metavar="CSV", help="ratings of the top 10,000 films")
    parser.add_argument("--nasa", metavar="CSV", help="URLs with counts and sizes")
    options = parser.parse_args()
    varied = "--popularity zipf:0.6 --files 100 --clients 12 --cache-files 25 --file-size 256KiB"
    for sigma in (0.5, 1):
        simulate(f"log-normal {sigma}", f"{varied} --size-sigma {sigma} --active 0.5 --rounds 400")
    for clients in (30, 300) if options.nasa else ():
        setting = f"--popularity {options.nasa} --clients {clients} --cache-size 10MB"
        simulate(f"nasa, {clients} clients", f"{setting} --rounds {30_000 // clients}")
    if options.netflix:
        setting = f"--popularity {options.netflix} --clients 300 --cache-files 600 --file-size 8MiB"
        plan = run("plan", setting)
        show("netflix plan", seconds=plan["seconds"], rates=plan["rates"])
        simulate("netflix, one round", f"{setting} --rounds 1")
        simulate("netflix", f"{setting} --rounds 10")
        simulate("netflix", f"{setting} --rounds 3 --scheme grouped")


if __name__ == "__main__":
    main()
