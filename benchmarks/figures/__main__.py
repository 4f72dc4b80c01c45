"""Run benchmarks, and then write the tables and charts.

A saved result is kept, with its commit, until its part is named on the command line. If no part is
named, only the commands that have no result yet are run. A named part skips the commands that were
already measured on the current source, so that an interrupted run resumes where it stopped.
"""

import argparse
import subprocess
import sys

from . import pages, runs
from .parts import PARTS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--again", action="store_true", help="Run every command afresh.")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()}; there are {', '.join(PARTS)}")
    failed = []
    for name in options.parts or PARTS:
        for command in PARTS[name].commands:
            stands = runs.is_current(command) if options.parts else runs.load(command)
            if stands and not options.again:
                continue
            print(f"{name}: python -m benchmarks.{command}", file=sys.stderr, flush=True)
            try:
                runs.measure(command)
            except subprocess.CalledProcessError:
                failed.append(command)
        pages.write()
    if failed:
        sys.exit(f"These did not finish, and keep their old figures: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
