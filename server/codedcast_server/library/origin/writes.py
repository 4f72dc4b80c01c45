"""Forwarding a write, or another request that the cache cannot answer. It is sent only once."""

from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from urllib.parse import urljoin

import trio

from codedcast_coding.errors import InputError
from codedcast_protocol.caching.decision import CacheRequest, Reason
from codedcast_protocol.caching.headers import Headers, selected
from codedcast_protocol.caching.keys import CacheKey
from codedcast_protocol.caching.urls import OriginUrl, authority_of, target_of, url_at

from ..backend import Passed
from ..source import UnavailableError
from .passing import pass_through
from .storing import Parts
from .upstream import OriginError


async def forward(
    parts: Parts,
    request: CacheRequest,
    url: OriginUrl,
    invalidate: Callable[[list[CacheKey]], Awaitable[None]],
) -> Passed:
    """Send a request to its origin and return the response, or raise OriginError.

    A write goes on even if its reader leaves, so that it still invalidates the stored responses.
    """
    origin, results = parts.origins[url.route], list[Passed | OriginError]()
    answered, is_write = trio.Event(), request.is_write

    def hand_over(result: Passed | OriginError) -> None:
        results.append(result)
        answered.set()

    async def send() -> None:
        try:
            with origin.contained():
                opening = origin.open(url.absolute, request.headers, request.method, request.upload)
                with closing(await opening) as response:
                    if is_write and response.status < 400:  # RFC 9111, 4.4
                        await invalidate([url.key, *_named(parts, url, response.headers)])
                    response.is_readers_range = True
                    await pass_through(origin, response, url.key.name, Reason.METHOD, hand_over)
        except UnavailableError as error:
            if is_write and not results:  # The origin may have carried out the write anyway.
                await invalidate([url.key])
            hand_over(error if isinstance(error, OriginError) else OriginError(str(error), 400))

    parts.nursery.start_soon(send)
    await answered.wait()
    if isinstance(results[0], OriginError):
        raise results[0]
    return results[0]


def _named(parts: Parts, url: OriginUrl, headers: Headers) -> list[CacheKey]:
    """Return the keys that a response's `Location` and `Content-Location` name at its own host."""
    keys = []
    for _, link in selected(headers, "location", "content-location"):
        with suppress(InputError, ValueError):
            host = authority_of(absolute := urljoin(url.absolute, link))
            found = url_at(parts.origins.routes, host, target_of(absolute))
            keys += [found.key] if found and host == url.route.authority else []
    return keys
