"""Fuzz one parser with atheris (pip install atheris). A crash is saved in the current folder."""

import argparse
import logging
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import atheris

with atheris.instrument_imports(
    include=["codedcast_coding", "codedcast_protocol", "codedcast_client"]
):
    from tests.fuzz_targets import TARGETS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=int, default=600)
    options = parser.parse_args()
    logging.disable()
    check, seeds = TARGETS[options.target]
    with TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        flags = [f"-max_total_time={options.seconds}", "-max_len=16384", "-timeout=20"]
        atheris.Setup([sys.argv[0], corpus, *flags], check)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
