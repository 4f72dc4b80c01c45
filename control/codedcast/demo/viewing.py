"""Simulated viewers that check every byte, and the demo in which each gateway has one."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from math import inf
from pathlib import Path
from urllib.parse import quote

import numpy as np

from codedcast_coding.errors import CodedcastError
from codedcast_coding.formats import popularity
from codedcast_coding.formats.playlists import Segment, may_be_playlist, parse_playlist
from codedcast_coding.planning.titles import Titles
from codedcast_protocol.control import admin
from codedcast_server.library.folder.tree import Folder

from ..replay.player import KEEP_SECONDS, Player
from ..sample import generate_title
from .network import POPULARITY, LocalNetwork

_READ_BYTES = 1 << 16
CACHED = 0.254  # A cache holds a quarter of the library, plus room for the segments' padding.
FILM_SECONDS = 88
_PACE = 250_000  # This is in bytes a second, and equals 2 Mbit/s.
# This many Mbit/s are enough to send every film uncoded, so any stall is our own fault.
_LINK_PER_VIEWER = 2
_APART_SECONDS = 1.3
_PATIENCE_SECONDS = 120


class Viewer:
    """Reads a film from a gateway at a player's pace, and records its stalls."""

    def __init__(self, gateway: HTTPConnection, library: Path) -> None:
        self._gateway, self._library = gateway, library
        self.player: Player | None = None
        self.stopped = False  # Another thread may set this, to stop the viewer.

    def watch(
        self, path: str, pace: float, seconds: float = inf, *, start: float = 0, stay: float = inf
    ) -> Player:
        """Play a playlist's first rendition, or a file at `pace` bytes a second.

        Begin `start` seconds in, load at most `seconds`, and leave after playing for `stay`
        seconds.
        """
        opened_at, size = time.monotonic(), (self._library / path).stat().st_size
        try:
            if may_be_playlist(path, size):
                segments = [
                    each
                    for each in self._segments(path)
                    if start < each.start + each.seconds and each.start < start + seconds
                ]
                player = Player(sum(each.seconds for each in segments), opened_at)
                loads = (self._load(each) for each in segments)
            else:
                player = Player(min(size / pace - start, seconds), opened_at)
                span = range(int(start * pace), size) if start else None
                loads = (len(data) / pace for data in self._read(path, span))
            self.player = player
            for loaded in loads:
                player.on_loaded(loaded, now := time.monotonic())
                if player.loaded >= seconds or self.stopped:
                    break
                left = player.origin + stay - now if player.start_up is not None else inf
                time.sleep(max(min(rest := player.rest(now), left), 0))
                if left <= rest:
                    break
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
        left = span.stop - span.start if span else (self._library / path).stat().st_size
        with (self._library / path).open("rb") as source:
            source.seek(span.start if span else 0)
            while (data := response.read(_READ_BYTES)) or left:
                if not data or data != source.read(len(data)):
                    raise CodedcastError(f"{path} differs from its source")
                left -= len(data)
                yield data


@dataclass(frozen=True)
class ViewingResult:
    client: str
    path: str
    start_up_seconds: float
    stalled_seconds: float


def generate_films(folder: Path, viewers: int) -> Path:
    for number in range(1, 2 * viewers + 1):
        generate_title(folder / f"film-{number:03}", FILM_SECONDS, _PACE, number)
    return folder


def link_rate(viewers: int) -> str:
    return f"{max(viewers * _LINK_PER_VIEWER, 20)}Mbit"


def watch(network: LocalNetwork, seed: int, report: admin.Reporter) -> list[ViewingResult]:
    folder, viewers = Folder(network.library), len(network.names)
    films = Titles(folder.sizes(), folder.playlist).names
    chances = popularity.law(POPULARITY, len(films))
    picks = np.random.default_rng(seed).choice(len(films), viewers, len(films) < viewers, chances)
    results: list[Future[Player]] = [Future() for _ in picks]

    def view(number: int) -> None:
        try:
            time.sleep(number * _APART_SECONDS)
            address = network.gateway(network.names[number])
            viewer = Viewer(HTTPConnection(address, timeout=_PATIENCE_SECONDS), network.library)
            results[number].set_result(viewer.watch(films[picks[number]], _PACE, FILM_SECONDS))
        except Exception as error:  # noqa: BLE001
            results[number].set_exception(error)

    for number in range(viewers):
        # A thread pool would delay the exit after Ctrl-C, so use daemon threads.
        threading.Thread(target=view, args=(number,), daemon=True).start()
    began, expected = time.monotonic(), int(viewers * _APART_SECONDS + FILM_SECONDS - KEEP_SECONDS)
    while not all(result.done() for result in results):
        report(admin.Progress("watching", min(int(time.monotonic() - began), expected), expected))
        time.sleep(0.2)
    return [
        ViewingResult(name, films[pick], result.result().start_up or 0.0, result.result().stalled)
        for name, pick, result in zip(network.names, picks, results, strict=True)
    ]
