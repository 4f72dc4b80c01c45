"""Reads a live channel's files straight from the folder or the origin, without caching them."""

import time
from abc import ABC, abstractmethod
from contextlib import closing, suppress
from enum import Enum, auto
from typing import NamedTuple
from urllib.parse import urljoin

from codedcast_coding.errors import InputError
from codedcast_protocol.caching import links
from codedcast_protocol.caching.decision import Pass, is_failure
from codedcast_protocol.caching.headers import Headers, combined, is_credential, without
from codedcast_protocol.caching.urls import OriginUrl, url_named
from codedcast_protocol.caching.variants import is_decodable, varies_by
from codedcast_protocol.compression import gunzip
from codedcast_protocol.control.live import Listed

from ..origin import OriginBackend, rules
from ..origin.upstream import OriginResponse, Upstream
from ..source import Source, Span, Stamp, UnavailableError, UnsettledError

_MOST_BYTES = 32 << 20  # A segment that is larger than this is served as an ordinary file.
Validator = Stamp | Headers  # An origin's validator is the headers of a conditional request.


class MissingError(UnavailableError):
    """There is no such file."""


class UnfitError(UnavailableError):
    """The file is private, refused or too large, so a retry would not help."""


class BusyError(UnavailableError):
    """The origin has failed. `retry_after` is the seconds that it asks the server to wait, or 0."""

    def __init__(self, status: int, retry_after: float) -> None:
        super().__init__(f"the origin answers {status}")
        self.retry_after = retry_after


class Role(Enum):
    PLAYLIST = auto()
    MEDIA = auto()
    KEY = auto()


class FeedFile(NamedTuple):
    data: bytes
    validator: Validator
    age: float | None  # This is the seconds since the file was last modified, if that is known.
    headers: Headers = ()


class Feed(ABC):
    """Where one channel's files come from."""

    is_remote = False  # An origin's channel is followed only while it is watched.

    @property
    @abstractmethod
    def tells(self) -> bool:
        """Whether the library gets an event for each change, so that it need not poll."""

    @abstractmethod
    async def read(
        self, file: Listed, known: Validator | None = None, role: Role = Role.MEDIA
    ) -> FeedFile | None:
        """Return a file, or None if it still matches the validator `known`.

        Raise UnavailableError if the file cannot be read, or is still being written.
        """

    def for_parser(self, path: str, content: bytes) -> bytes:
        return content

    def name_of(self, path: str) -> str:
        """Return the name under which sites ask for a file that the playlist lists."""
        return path


class FolderFeed(Feed):
    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def tells(self) -> bool:
        return self._source.watched

    async def read(
        self, file: Listed, known: Validator | None = None, role: Role = Role.MEDIA
    ) -> FeedFile | None:
        path, source = file.path, self._source
        (stamp,) = await source.stat({path: known if isinstance(known, Stamp) else None})
        if stamp is not None and stamp == known:
            return None
        # A listed file is complete, so there is no need to wait for it to stop changing.
        if isinstance(stamp, UnsettledError) and (stamp.size is not None or file.size):
            size = file.size or stamp.size or 0
        elif isinstance(stamp, Stamp):
            size = file.size or stamp.size
        else:
            raise stamp or MissingError()
        if size > _MOST_BYTES:
            raise UnfitError
        (answer,) = await source.read([Span(path, file.offset, size)])
        if not isinstance(answer, tuple):
            raise answer or MissingError()
        data, after = answer
        if after is None or len(data) != size or not (file.size or after.size == size):
            raise UnsettledError
        return FeedFile(data, after, time.time() - after.modified / 1e9)


class OriginFeed(Feed):
    is_remote = True

    def __init__(self, origins: OriginBackend) -> None:
        self._origins = origins

    @property
    def tells(self) -> bool:
        return False

    def for_parser(self, path: str, content: bytes) -> bytes:
        return links.for_parser(self._origins.routes, path, content)

    def name_of(self, path: str) -> str:
        return url.key.name if (url := self._url(path)) else path

    async def read(
        self, file: Listed, known: Validator | None = None, role: Role = Role.MEDIA
    ) -> FeedFile | None:
        if (url := self._url(file.path)) is None:
            raise UnfitError
        origin, stop = self._origins.upstreams[url.route], file.offset + file.size
        sent = () if known is None or isinstance(known, Stamp) else known
        sent += (("range", f"bytes={file.offset}-{stop - 1}"),) * bool(file.size)
        with origin.contained(), closing(await origin.open(url.absolute, sent)) as response:
            if response.status == 304 and known:
                return None
            if response.status in (404, 410, 416):
                await response.read()  # The connection can then be used again.
                raise MissingError
            headers, span = response.headers, response.range[:2] if response.range else (0, 0)
            if is_failure(response.status):
                raise BusyError(response.status, rules.retry_after(headers, time.time()) or 0)
            # If the response cannot be shared, readers fetch the file with their own tokens.
            if not _is_for_all(origin, url, response, role) or span != (file.offset, stop):
                raise UnfitError
            if len(data := await response.read(_MOST_BYTES + 1)) > _MOST_BYTES:
                raise UnfitError
        if is_decodable(headers) and not file.size:
            if (plain := gunzip(data, _MOST_BYTES)) is None:
                raise UnfitError
            data, headers = plain, without(headers, "content-encoding")
        # Released clients receive the same payload, and would keep only one header of each name.
        # Repeated headers are therefore combined.
        kept = tuple(combined(origin.for_sites(headers)).items())
        return FeedFile(data, rules.conditions(headers), rules.modified_ago(headers), kept)

    def _url(self, path: str) -> OriginUrl | None:
        with suppress(InputError):
            return url_named(self._origins.routes, path)
        return None


def _is_for_all(origin: Upstream, url: OriginUrl, response: OriginResponse, role: Role) -> bool:
    """Return whether a response that was fetched without credentials suits every reader."""
    verdict = origin.judge(url.key, response, response.headers)
    if response.status not in (200, 203, 206) or isinstance(verdict, Pass):
        return False
    if role is Role.PLAYLIST and urljoin(response.url, ".") != urljoin(url.absolute, "."):
        # Players must see this redirect, because the playlist's links are relative to its target.
        return False
    if not url.route.pass_through:
        return True
    # A key server may answer each reader in its own way, unless it lets the key be reused.
    is_reusable = role is not Role.KEY or verdict.lifetime > response.delay
    return is_reusable and not any(map(is_credential, varies_by(response.headers)))
