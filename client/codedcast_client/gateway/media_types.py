"""Guesses the content type of a folder's file from its name."""

import mimetypes
from functools import lru_cache

# Python's own table lacks these, and a small host may have no /etc/mime.types.
_TYPES = {
    ".epub": "application/epub+zip",
    ".flac": "audio/flac",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4a": "audio/mp4",
    ".m4s": "video/iso.segment",
    ".md": "text/markdown",
    ".mjs": "text/javascript",
    ".mkv": "video/x-matroska",
    ".mpd": "application/dash+xml",
    ".ogg": "audio/ogg",
    ".ogv": "video/ogg",
    ".ts": "video/mp2t",
    ".vtt": "text/vtt",
    ".wasm": "application/wasm",
    ".webp": "image/webp",
    ".woff2": "font/woff2",
}
_LONGEST_SUFFIX = 40
# These types declare their own charset, and a charset in the header would override it.
_OWN_CHARSET = ("text/html", "text/css", "text/xml")


def content_type(path: str) -> str:
    stem, dot, suffix = path.rpartition("/")[2].lstrip(".").rpartition(".")
    return _of_name(f"a{dot}{suffix}" if stem and len(suffix) <= _LONGEST_SUFFIX else "a")


@lru_cache(256)
def _of_name(path: str) -> str:
    suffix = "." + path.rpartition(".")[2].lower()
    kind, compression = mimetypes.guess_type("/" + path)
    if compression:
        return "application/gzip" if compression == "gzip" else "application/octet-stream"
    kind = _TYPES.get(suffix) or kind or "application/octet-stream"
    return kind + "; charset=utf-8" * (kind.startswith("text/") and kind not in _OWN_CHARSET)
