"""A paced viewer: it plays a film through a gateway, and compares every byte with the library's."""

import time
from collections.abc import Iterator
from http.client import HTTPConnection, HTTPException
from math import inf
from pathlib import Path
from urllib.parse import quote

from codedcast_coding.errors import CodedcastError
from codedcast_coding.formats.playlists import Segment, may_be_playlist, parse_playlist

from ..replay.player import Player

_READ_BYTES = 1 << 16


class Viewer:
    """Reads a film from a gateway at a player's pace, and records its stalls."""

    def __init__(self, gateway: HTTPConnection, library: Path) -> None:
        self._gateway, self._library = gateway, library
        self.player: Player | None = None
        self.stopped = False  # Another thread may set it.

    def watch(self, path: str, pace: float, seconds: float = inf) -> Player:
        """A playlist's first rendition, or a file at `pace` bytes a second; at most `seconds`."""
        opened_at, size = time.monotonic(), (self._library / path).stat().st_size
        try:
            if may_be_playlist(path, size):
                segments = [each for each in self._segments(path) if each.start < seconds]
                player = Player(sum(each.seconds for each in segments), opened_at)
                loads = (self._load(each) for each in segments)
            else:
                player = Player(min(size / pace, seconds), opened_at)
                loads = (len(data) / pace for data in self._read(path))
            self.player = player
            for loaded in loads:
                player.on_loaded(loaded, time.monotonic())
                if player.loaded >= seconds or self.stopped:
                    break
                time.sleep(player.rest(time.monotonic()))
        except (OSError, HTTPException) as error:
            raise CodedcastError(f"{path} broke off: {error!r}") from None
        finally:
            self._gateway.close()
        return player

    def _segments(self, path: str) -> tuple[Segment, ...]:
        playlist = parse_playlist(path, b"".join(self._read(path)))
        if playlist.variants:
            return self._segments(playlist.variants[0][0])
        return playlist.tracks[0].segments

    def _load(self, segment: Segment) -> float:
        for _ in self._read(segment.path, segment.span):
            pass
        return segment.seconds

    def _read(self, path: str, span: range | None = None) -> Iterator[bytes]:
        headers = {"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {}
        self._gateway.request(
            "GET", "/files/" + quote(path, errors="surrogateescape"), None, headers
        )
        response = self._gateway.getresponse()
        if response.status != (206 if span else 200):
            raise CodedcastError(f"{path}: the gateway answers {response.status}")
        left = len(span) if span else (self._library / path).stat().st_size
        with (self._library / path).open("rb") as source:
            source.seek(span.start if span else 0)
            while (data := response.read(_READ_BYTES)) or left:
                if not data or data != source.read(len(data)):
                    raise CodedcastError(f"{path} differs from its source")
                left -= len(data)
                yield data
