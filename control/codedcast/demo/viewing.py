"""The demo with viewers: each client's gateway plays a different film, from its own moment."""

import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

import numpy as np

from codedcast_coding.formats import popularity
from codedcast_coding.planning.titles import Titles
from codedcast_protocol.control import admin
from codedcast_server.library.folder.tree import Folder

from ..replay.player import KEEP_SECONDS, Player
from ..sample import generate_title
from .network import POPULARITY, LocalNetwork
from .viewer import Viewer

CACHED = 0.254  # A quarter, and room for the padding of segments.
FILM_SECONDS = 88
_PACE = 250_000  # Bytes a second: 2 Mbit/s.
_LINK_PER_VIEWER = 2  # Mbit/s: enough to send every film by itself, so stalls are our own fault.
_APART_SECONDS = 1.3
_PATIENCE_SECONDS = 120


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
        # Not a pool, whose threads would hold up the exit after Ctrl-C.
        threading.Thread(target=view, args=(number,), daemon=True).start()
    began, expected = time.monotonic(), int(viewers * _APART_SECONDS + FILM_SECONDS - KEEP_SECONDS)
    while not all(result.done() for result in results):
        report(admin.Progress("watching", min(int(time.monotonic() - began), expected), expected))
        time.sleep(0.2)
    return [
        ViewingResult(name, films[pick], result.result().start_up or 0.0, result.result().stalled)
        for name, pick, result in zip(network.names, picks, results, strict=True)
    ]
