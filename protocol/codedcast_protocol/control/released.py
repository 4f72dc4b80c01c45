"""Adapters between today's Request and Response, and the messages of peers below level 10."""

import re
from contextlib import suppress
from dataclasses import replace

from codedcast_coding.errors import InputError

from ..caching.headers import combined, without
from ..caching.keys import EMPTY_SEGMENT
from ..caching.urls import Routes, url_named
from .messages import Found, Lookup, Response
from .resources import Metadata, Request


def as_request(old: Lookup | Request, routes: Routes) -> Request:
    """Convert an old client's Lookup or Request to the present form.

    An old Request is always for a URL, but does not say how the reader spelled that URL.
    """
    if isinstance(old, Lookup):
        about = old.number, old.path, (), old.counted, old.known
        return Request(*about, live=old.live, chunks=old.chunks)
    with suppress(InputError):  # The resolver refuses such a key too, and gives the reason.
        if url := url_named(routes, old.key):
            return replace(old, target=url.target)
    return replace(old, target="")


def as_answer(response: Response, old: Lookup | Request) -> Found | Response:
    """Convert a Response to the form that an old client expects.

    After an empty Response, such a client sends a Lookup for the file in the library folder.
    """
    if isinstance(old, Lookup):
        about = response.number, response.manifest, response.error, response.status not in (0, 404)
        return Found(*about, response.rate, response.channel)
    return replace(response, metadata=response.metadata and with_joined_headers(response.metadata))


def with_joined_headers(metadata: Metadata) -> Metadata:
    """Join repeated headers, because an old client would keep only the last of each name."""
    kept = without(metadata.headers, "set-cookie")  # An old client never sends a cookie back.
    return replace(metadata, headers=tuple(combined(kept).items()))


def for_old_server(request: Request) -> Lookup | Request:
    """Convert a Request to the form that an old server expects.

    Such a server takes a Request only for a URL, and treats repeated slashes as one.
    """
    if request.target is not None:
        return replace(request, key=re.sub(rf"(?<![^/]){EMPTY_SEGMENT}/", "", request.key))
    about = request.number, request.key, request.counted, request.known
    return Lookup(*about, request.chunks, request.live)


def as_response(found: Found) -> Response:
    about = found.number, None, found.manifest, False, found.error
    return Response(
        *about, (503 if found.busy else 404) * bool(found.error), found.rate, found.channel
    )
