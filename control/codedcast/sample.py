"""The generated libraries of the demos and of the compose network."""

import random
import sys
from pathlib import Path

SEGMENT_SECONDS, _SEGMENT_SIGMA = 4, 0.3


def generate_title(folder: Path, seconds: int, pace: float, seed: int) -> None:
    """Write an HLS title of random bytes, with segments as uneven as an encoder's.

    `pace` is in bytes a second.
    """
    noise = random.Random(seed)
    spread = [noise.lognormvariate(0, _SEGMENT_SIGMA) for _ in range(seconds // SEGMENT_SECONDS)]
    folder.mkdir(parents=True, exist_ok=True)
    lines = ["#EXTM3U", f"#EXT-X-TARGETDURATION:{SEGMENT_SECONDS}"]
    for number, share in enumerate(spread):
        size = int(share / sum(spread) * seconds * pace)
        (folder / f"{number:04}.ts").write_bytes(noise.randbytes(size))
        lines += [f"#EXTINF:{SEGMENT_SECONDS},", f"{number:04}.ts"]
    (folder / "index.m3u8").write_text("\n".join([*lines, "#EXT-X-ENDLIST", ""]))


def generate_library(folder: Path, files: int = 100, size: int = 1 << 20) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(1, files + 1):
        path = folder / f"file-{number:03}.bin"
        if not path.exists():
            path.write_bytes(random.Random(number).randbytes(size))
    return folder


if __name__ == "__main__":
    generate_library(Path(sys.argv[1]))
