"""Run what has no result for today's source, and then write the tables and charts."""

import argparse
import subprocess
import sys

from . import pages, runs
from .parts import PARTS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--again", action="store_true", help="Also run what has a result.")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()}; there are {', '.join(PARTS)}")
    failed = []
    for name in options.parts or PARTS:
        for command in PARTS[name].commands:
            if runs.is_current(command) and not options.again:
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
