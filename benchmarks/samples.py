"""Files for the `readers` benchmark: films, a PDF, a map, and a disk image with its update."""

import struct
from itertools import accumulate

import numpy as np

from tests.testbed import MIB

from .players import shell

FILM_SECONDS = 64
PAGES, TILE_ZOOM = 150, 6
CHANGES = [
    range(n, n + 20_000) for n in sorted(np.random.default_rng(4).integers(10 * MIB, 24 * MIB, 30))
]


def film(folder):
    """Write four films of 4 Mbit/s. In `interleaved.mp4`, the sound follows all the pictures."""
    picture = f"testsrc2=s=320x180:r=15:d={FILM_SECONDS},noise=alls=60:allf=t:all_seed=%s"
    codecs = "-c:v libx264 -preset ultrafast -b:v 4M -g 30 -pix_fmt yuv420p -c:a aac"
    apart = "-chunk_duration 600000000 -max_interleave_delta 0"
    for seed, name in enumerate(("played", "sought", "dragged", "interleaved"), 1):
        inputs = f"-f lavfi -i {picture % seed} -f lavfi -i sine=f={300 + seed}:d={FILM_SECONDS}"
        layout = apart if name == "interleaved" else "-movflags +faststart"
        shell(f"ffmpeg -v error {inputs} {codecs} {layout} {name}.mp4", folder)


def book(folder):
    """Write a PDF like a scanned book: the page objects, and then a 250 kB picture for each."""
    random, side = np.random.default_rng(1), 500

    def stream(entries, data):
        return b"<<%s/Length %d>>stream\n%s\nendstream" % (entries, len(data), data)

    kids = b" ".join(b"%d 0 R" % (4 + n) for n in range(PAGES))
    page = b"<</Type/Page/Parent 2 0 R/MediaBox[0 0 500 500]/Contents 3 0 R/Resources%s>>"
    picture = b"/Subtype/Image/Width 500/Height 500/ColorSpace/DeviceGray/BitsPerComponent 8"
    objects = [
        b"<</Type/Catalog/Pages 2 0 R>>",
        b"<</Type/Pages/Count %d/Kids[%s]>>" % (PAGES, kids),
        stream(b"", b"500 0 0 500 0 0 cm /Scan Do"),
        *(page % (b"<</XObject<</Scan %d 0 R>>>>" % (4 + PAGES + n)) for n in range(PAGES)),
        *(stream(picture, random.bytes(side * side)) for _ in range(PAGES)),
    ]
    parts = [b"%PDF-1.4\n", *(b"%d 0 obj\n%s\nendobj\n" % each for each in enumerate(objects, 1))]
    *offsets, end = accumulate(map(len, parts))
    parts.append(b"xref\n0 %d\n0000000000 65535 f \n" % len(parts))
    parts += (b"%010d 00000 n \n" % offset for offset in offsets)
    parts.append(b"trailer<</Size %d/Root 1 0 R>>\n" % (len(objects) + 1))
    (folder / "book.pdf").write_bytes(b"".join(parts) + b"startxref\n%d\n%%%%EOF\n" % end)


def tiles(folder):
    """Write a PMTiles archive, version 3, with every tile down to `TILE_ZOOM`, of 12 kB each."""
    count, size, leaf_tiles = (4 ** (TILE_ZOOM + 1) - 1) // 3, 12_000, 512

    def varint(number):
        return (
            bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)
        )

    def directory(ids, run, lengths, offset):
        steps, offsets = np.diff(ids, prepend=0).tolist(), [offset + 1] + [0] * (len(ids) - 1)
        numbers = len(ids), *steps, *[run] * len(ids), *lengths, *offsets
        return b"".join(map(varint, numbers))

    groups = [range(count)[first : first + leaf_tiles] for first in range(0, count, leaf_tiles)]
    leaves = [directory(ids, 1, [size] * len(ids), ids[0] * size) for ids in groups]
    root = directory([ids[0] for ids in groups], 0, list(map(len, leaves)), 0)
    sections = root, b"{}", b"".join(leaves), np.random.default_rng(2).bytes(count * size)
    places = zip(accumulate(map(len, sections), initial=127), map(len, sections), strict=False)
    numbers = struct.pack("<11Q", *(n for place in places for n in place), *[count] * 3)
    header = b"PMTiles\3" + numbers + bytes([1, 1, 1, 0, 0, TILE_ZOOM])
    (folder / "map.pmtiles").write_bytes(header.ljust(127, b"\0") + b"".join(sections))


def images(folder, elsewhere):
    """Write a disk image with its zsync file, and a file to download.

    The image's previous version, `old`, goes in `elsewhere`, and differs in the ranges `CHANGES`.
    """
    random = np.random.default_rng(3)
    content = bytearray(random.bytes(40 * MIB))
    (elsewhere / "old").write_bytes(content)
    for change in CHANGES:
        content[change.start : change.stop] = random.bytes(len(change))
    (folder / "image").write_bytes(content)
    shell("zsyncmake -u image image", folder)
    (folder / "download").write_bytes(random.bytes(24 * MIB))
