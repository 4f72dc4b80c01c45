"""Compresses a step's payload for the link, and decodes gzip within limits. It does no I/O."""

import zlib
from collections.abc import Iterator

from codedcast_coding.errors import CodedcastError
from codedcast_coding.formats.zstandard import zstd
from codedcast_coding.stripes import Data

ZSTD, DEFLATE = "zstd", "deflate"
# The best coding comes first. 32-bit ARM lacks zstd.
CODINGS = (ZSTD, DEFLATE) if zstd else (DEFLATE,)
LEAST_BYTES = 512  # Compressing fewer bytes than this gains too little.

# This level beats gzip by a tenth or more, and one core compresses 90 MB of text a second.
_ZSTD_LEVEL = 9
_PROBES, _PROBE_BYTES, _WORTHWHILE = 3, 4096, 0.9
# A sample of this size has about 162 distinct values if it is random, and 70 if it is text.
_GLANCE_BYTES, _RANDOM_VALUES = 256, 140
_PIECE_BYTES = 1 << 16
# Text expands tenfold, and a decompression bomb a thousandfold.
_MOST_EXPANSION, _FREE_BYTES = 200, 16 << 20
_DAMAGE = (zlib.error, *([zstd.ZstdError] if zstd else []))


class DecodingError(CodedcastError):
    """Content is damaged, or expands too far."""


def is_compressible(data: Data) -> bool:
    """Return whether samples compress. This tells text from media at a hundredth of the cost."""
    view, stride = memoryview(data), max(len(data) // _PROBES, _PROBE_BYTES)
    starts = range(0, len(view), stride)
    if all(len(set(view[n : n + _GLANCE_BYTES])) > _RANDOM_VALUES for n in starts):
        return False
    sample = b"".join(view[n : n + _PROBE_BYTES] for n in starts)
    return len(zlib.compress(sample, 1)) < _WORTHWHILE * len(sample)


def compress(data: Data, coding: str) -> bytes:
    return zstd.compress(data, _ZSTD_LEVEL) if coding == ZSTD else zlib.compress(data)


def decompress(data: Data, coding: str, size: int) -> bytes:
    """Return at most `size` decompressed bytes, or b"" if the data is damaged."""
    try:
        return (zstd.ZstdDecompressor() if coding == ZSTD else zlib.decompressobj()).decompress(
            data, size
        )
    except _DAMAGE:
        return b""


class Gunzip:
    """Decodes a body piece by piece, to use little memory. The methods raise DecodingError."""

    def __init__(self) -> None:
        self._inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
        self._read = self._written = 0

    def feed(self, data: Data) -> Iterator[bytes]:
        self._read += len(data)
        rest, piece = bytes(data), b""
        while rest or len(piece) == _PIECE_BYTES:
            if self._inflater.eof:  # A file may have several members, and padding after them.
                if not (rest := rest.lstrip(b"\0")):
                    return
                self._inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
            try:
                piece = self._inflater.decompress(rest, _PIECE_BYTES)
            except zlib.error:
                raise DecodingError("the origin's gzip is damaged") from None
            rest = self._inflater.unconsumed_tail or self._inflater.unused_data
            self._written += len(piece)
            if self._written > _FREE_BYTES + _MOST_EXPANSION * self._read:
                raise DecodingError(f"the origin's gzip expands over {_MOST_EXPANSION} times")
            yield piece

    def finish(self) -> None:
        if self._read and not self._inflater.eof:
            raise DecodingError("the origin's gzip is truncated")


def gunzip(data: bytes, limit: int) -> bytes | None:
    """Decode all of a small body. Return None if it is damaged, or decodes to over `limit`."""
    decoder, content = Gunzip(), bytearray()
    try:
        for piece in decoder.feed(data):
            content += piece
            if len(content) > limit:
                return None
        decoder.finish()
    except DecodingError:
        return None
    return bytes(content)
