"""HLS playlists, RFC 8216."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from ...errors import InputError
from .model import (
    MAX_SEGMENTS,
    MAX_URL_LENGTH,
    Playlist,
    PlaylistError,
    Segment,
    Track,
    Window,
    check_count,
    is_span,
    resolve_file,
)

# Other tags are left out before parsing, so that an odd one cannot spoil the rest.
_TAGS = (
    "#EXTINF:",
    "#EXT-X-BYTERANGE:",
    "#EXT-X-MAP:",
    "#EXT-X-STREAM-INF:",
    "#EXT-X-MEDIA:",
    "#EXT-X-MEDIA-SEQUENCE:",
    "#EXT-X-TARGETDURATION:",
    "#EXT-X-ENDLIST",
    "#EXT-X-I-FRAMES-ONLY",
    "#EXT-X-GAP",
)
_KEY = re.compile(rb'^#EXT-X-(?:SESSION-)?KEY:[^\r\n]*?\bURI="([^"\r\n]+)"', re.MULTILINE)
_CAN_BLOCK = re.compile(rb"^#EXT-X-SERVER-CONTROL:.*\bCAN-BLOCK-RELOAD=YES", re.MULTILINE)
_FRACTION = re.compile(r"^(#EXT-X-TARGETDURATION:\s*[0-9]+)\.[0-9]*", re.MULTILINE)
_MAX_LINE = 2 * MAX_URL_LENGTH
_Value = TypeVar("_Value")


def parse_hls(path: str, content: bytes) -> Playlist:
    def playlist(parsed: dict[str, Any]) -> Playlist:
        if parsed["is_variant"]:
            return _master(path, parsed)
        if not (track := _media(path, parsed, partial(resolve_file, path))).segments:
            raise PlaylistError("it has no segments")
        return Playlist((track,))

    return replace(_parse(content, playlist), keys=_keys(path, content))


def parse_sliding(path: str, content: bytes) -> Window:
    """Parse a live playlist.

    A live playlist gives no times, so a segment's `start` is its media sequence number.
    """

    def locate(url: str) -> str:
        try:
            return resolve_file(path, url)
        except PlaylistError as error:
            reasons.append(str(error))
            return ""

    def window(parsed: dict[str, Any]) -> Window:
        track, first = _media(path, parsed, locate), min(parsed["media_sequence"], 1 << 52)
        gaps = [each.get("gap_tag") for each in parsed["segments"] if "uri" in each]
        segments = tuple(
            Segment("" if is_gap else each.path, first + n, each.seconds, each.span)
            for n, (each, is_gap) in enumerate(zip(track.segments, gaps, strict=True))
        )
        track = replace(track, segments=segments, headers=tuple(filter(None, track.headers)))
        return Window(
            (track,) * bool(segments),
            min(parsed["targetduration"], 1e6),
            keys=_keys(path, content),
            can_block=bool(_CAN_BLOCK.search(content)),
            unused=next(iter(reasons), ""),
        )

    reasons = ["its URLs have variables"] * (b"#EXT-X-DEFINE" in content)
    return _parse(content, window)


def _keys(path: str, content: bytes) -> tuple[str, ...]:
    keys = dict[str, None]()
    for url in islice(dict.fromkeys(_KEY.findall(content)), MAX_SEGMENTS):
        with suppress(InputError):  # A key is often on another host.
            keys[resolve_file(path, url.decode("utf-8", "surrogateescape"))] = None
    return tuple(keys)


def _parse(content: bytes, build: Callable[[dict[str, Any]], _Value]) -> _Value:
    import m3u8  # m3u8 imports urllib's HTTP client, which most daemons never need.

    # A title may contain Unicode's other line breaks, which do not end a line (RFC 8216, 4.1).
    text = _FRACTION.sub(r"\1", content.decode("utf-8-sig", "surrogateescape"))
    lines = [" ".join(line.strip().splitlines()) for line in re.split("[\r\n]", text)]
    lines = [line for line in lines if line]
    if not lines or not lines[0].startswith("#EXTM3U"):
        raise PlaylistError("it does not begin with #EXTM3U")
    if max(map(len, lines)) > _MAX_LINE:
        raise PlaylistError(f"a line is over the limit of {_MAX_LINE:,} characters")
    check_count(sum(line[0] != "#" for line in lines))
    try:
        parsed = m3u8.parse("\n".join(n for n in lines if n[0] != "#" or n.startswith(_TAGS)))
        return build(parsed)
    except PlaylistError:
        raise
    except (ValueError, LookupError, OverflowError) as error:
        raise PlaylistError(f"a tag is malformed ({str(error)[:100]})") from None


def _master(path: str, parsed: dict[str, Any]) -> Playlist:
    variants = {resolve_file(path, each["uri"]): "video" for each in parsed["playlists"]}
    for each in parsed["media"]:
        if each.get("uri"):
            variants[resolve_file(path, each["uri"])] = each["type"].lower()
    return Playlist(variants=tuple(variants.items()))


def _media(path: str, parsed: dict[str, Any], locate: Callable[[str], str]) -> Track:
    if parsed["is_i_frames_only"]:
        raise PlaylistError("it lists key frames, which players do not read in order")
    if "targetduration" not in parsed:  # RFC 8216, 4.3.3.1, requires this tag.
        raise PlaylistError("it has no EXT-X-TARGETDURATION, so it is a list of files, and not HLS")
    # A live playlist drops its first segments. This offset keeps the others' times steady.
    dropped = 0 if parsed["is_endlist"] else parsed["media_sequence"]
    start, offset = float(min(dropped * parsed["targetduration"], 1e12)), 0
    segments, headers = [], dict[str, str]()
    for each in (each for each in parsed["segments"] if "uri" in each):
        span = None
        if "byterange" in each:
            offset = (span := _span(each["byterange"], offset)).stop
        segments.append(Segment(locate(each["uri"]), start, each["duration"], span))
        start += each["duration"]
        if "init_section" in each:
            headers[each["init_section"]["uri"]] = each["init_section"].get("byterange", "")
    spans = {locate(url): _span(text) for url, text in headers.items()}
    parts = {name: span for name, span in spans.items() if is_span(span)}
    return Track(path, "video", tuple(segments), tuple(spans), parts)


def _span(text: str, offset: int = 0) -> range:
    """Parse a byte range of the form `length@offset`. `offset` applies if the text has none."""
    length, _, given = text.partition("@")
    return range(start := int(given or offset), start + int(length or 0))
