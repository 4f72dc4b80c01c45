"""Reading a live channel's files, straight from the folder or the origin. Nothing is kept."""

import time
from abc import ABC, abstractmethod
from typing import NamedTuple

from codedcast_coding.errors import InputError
from codedcast_protocol.control.live import Listed
from codedcast_protocol.origins import links
from codedcast_protocol.origins.keys import Headers

from ..origin import Origins, rules
from ..origin.upstream import Upstream
from ..source import Source, Span, Stamp, UnavailableError, UnsettledError

_MOST_BYTES = 32 << 20  # Of a segment. A larger one is served as an ordinary file.
Validator = Stamp | dict[str, str]  # For an origin: the headers of a conditional request.


class MissingError(UnavailableError):
    """There is no such file."""


class UnfitError(UnavailableError):
    """The file is private, refused or too large, so trying again is of no use."""


class Fetched(NamedTuple):
    data: bytes
    validator: Validator
    age: float | None  # Seconds since it was last modified, if that is known.
    headers: Headers = ()


class Feed(ABC):
    """Where one channel's files come from."""

    on_demand = False  # Whether a channel is followed only while it is watched.

    @property
    @abstractmethod
    def tells(self) -> bool:
        """Whether the library hears of each change, so that there is no need to poll."""

    @abstractmethod
    async def read(self, file: Listed, known: Validator | None = None) -> Fetched | None:
        """None if it is as `known`. Raises UnavailableError, also while it is being written."""

    def for_parser(self, path: str, content: bytes) -> bytes:
        return content

    def name_of(self, path: str) -> str:
        """Under which sites ask for a file that the playlist lists."""
        return path


class FolderFeed(Feed):
    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def tells(self) -> bool:
        return self._source.watched

    async def read(self, file: Listed, known: Validator | None = None) -> Fetched | None:
        path, source = file.path, self._source
        (stamp,) = await source.stat({path: known if isinstance(known, Stamp) else None})
        if stamp is not None and stamp == known:
            return None
        # Being listed shows that a file is complete, so it need not stay the same for a while.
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
        return Fetched(data, after, time.time() - after.modified / 1e9)


class OriginFeed(Feed):
    on_demand = True

    def __init__(self, origins: Origins) -> None:
        self._origins = origins

    @property
    def tells(self) -> bool:
        return False

    def for_parser(self, path: str, content: bytes) -> bytes:
        return links.for_parser(self._origins.routes, path, content)

    def name_of(self, path: str) -> str:
        origin = self._origins.origin_of(path)
        return origin.route.cache_key(path) if origin else path

    async def read(self, file: Listed, known: Validator | None = None) -> Fetched | None:
        if (origin := self._origins.origin_of(file.path)) is None:
            raise UnfitError
        with origin.contained(UnavailableError):
            return await self._get(origin, file, known)

    async def _get(self, origin: Upstream, file: Listed, known: Validator | None) -> Fetched | None:
        try:
            url = origin.route.url_of(file.path)
        except InputError:
            raise UnfitError from None
        sent, stop = dict(known) if isinstance(known, dict) else {}, file.offset + file.size
        sent |= {"range": f"bytes={file.offset}-{stop - 1}"} if file.size else {}
        async with origin.get(url, sent) as reply:
            headers = reply.headers
            if reply.status == 304 and known:
                return None
            if reply.status in (404, 410, 416):
                await reply.read()  # So that the connection can be used again.
                raise MissingError
            if reply.status in (401, 403):  # Readers then ask with their own tokens.
                raise UnfitError
            if reply.status not in (200, 203, 206):
                raise UnavailableError(f"the origin answers {reply.status}")
            span = reply.range[:2] if reply.range else (0, 0)
            if not origin.judge(file.path, reply, headers).shared or span != (file.offset, stop):
                raise UnfitError
            if len(data := await reply.read(_MOST_BYTES + 1)) > _MOST_BYTES:
                raise UnfitError
        kept = tuple((n, origin.redacted(value)) for n, value in rules.stored_headers(headers))
        return Fetched(data, rules.conditions(headers), rules.modified_ago(headers), kept)
