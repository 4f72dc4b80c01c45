"""The generated library of the demo and of the compose network: 100 files of 1 MiB."""

import random
import sys
from pathlib import Path


def generate_library(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(1, 101):
        path = folder / f"file-{number:03}.bin"
        if not path.exists():
            path.write_bytes(random.Random(number).randbytes(1 << 20))
    return folder


if __name__ == "__main__":
    generate_library(Path(sys.argv[1]))
