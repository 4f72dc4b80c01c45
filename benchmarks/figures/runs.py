"""Run a benchmark, and save its result with the commit and the machine that it was measured on."""

import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import psutil

PROJECT = Path(__file__).parents[2]
RESULTS = Path(__file__).with_name("results")
SOURCE = "coding", "protocol", "server", "client", "control", "constraints.txt"


def load(command):
    """Return the command's saved result, or None if the command has never finished."""
    path = _path(command)
    return json.loads(path.read_text()) if path.exists() else None


def is_current(command):
    return (run := load(command)) is not None and run["source"] == _source()


def measure(command):
    """Run the command and save its result.

    If the command fails, raise CalledProcessError and keep the previous result.
    """
    measuring = *SOURCE, "tests/testbed", ":(glob)benchmarks/*.py"
    if changed := _git("status", "--porcelain", "--", *measuring):
        sys.exit(f"A figure names its commit, so commit these first:\n{changed}")
    run = {"commit": _git("rev-parse", "--short", "HEAD"), "source": _source()}
    arguments, rows = [sys.executable, "-m", *f"benchmarks.{command}".split()], []
    environment = os.environ | {"CHARTS": str(PROJECT / "docs")}
    with subprocess.Popen(
        arguments, cwd=PROJECT, env=environment, stdout=subprocess.PIPE, text=True
    ) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            rows += [json.loads(line)] if line.startswith("{") else []
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    for row in rows:
        row.pop("logs", None)  # Logs are not figures, and they name this machine's paths.
    RESULTS.mkdir(exist_ok=True)
    (new := _path(command).with_suffix(".new")).write_text(
        json.dumps({**run, "machine": _machine(), "rows": rows}, indent=1) + "\n"
    )
    new.replace(_path(command))


def _path(command):
    return RESULTS / ("-".join(command.partition(" --")[0].split()) + ".json")


def _source():
    """Return the last commit that changed the product."""
    return _git("log", "-1", "--format=%H", "--", *SOURCE)


def _git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=PROJECT, text=True).strip()


def _machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"Linux {'.'.join(platform.release().split('.')[:2])}, Python {platform.python_version()}"
    )
