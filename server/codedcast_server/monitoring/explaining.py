"""The `explain` command: whether a file, a URL or a folder is cached, and if not, why."""

from dataclasses import replace
from urllib.parse import unquote

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_protocol.caching.decision import FOR_EVER, Reason
from codedcast_protocol.caching.status import CacheStatus
from codedcast_protocol.caching.urls import authority_of, target_of, url_at, url_named, url_under
from codedcast_protocol.control.admin import Explanation, Holding
from codedcast_protocol.control.resources import Metadata, Request
from codedcast_protocol.limits import check_path

from ..components import Server
from ..library import Entry, Library
from ..library.backend import Failed, Live, NotFound, Passed, Stored, Waiting
from .holdings import explain_files
from .objects import explain_object, with_objects

_MOST_FILES = 100_000
_PASSED_BECAUSE = {
    Reason.NO_STORE: "the origin marks it no-store",
    Reason.PRIVATE: "the origin marks it private",
    Reason.SET_COOKIE: "it sets a cookie, and so is private",
    Reason.VARY_STAR: "it has Vary: *, and so is private",
    Reason.STREAM: "it is a slow stream, with no length and no freshness lifetime",
}


async def explain(server: Server, given: str) -> Explanation:
    library, (request, path) = server.library, _request(server.library, given)
    folder = path.removesuffix("/") + "/" if path else ""
    parsed = library.parse(request) if request else None
    found = await library.resolve(parsed, Waiting()) if parsed else NotFound()
    if isinstance(found, Passed):
        await found.copy(None)
    metadata = found.metadata if isinstance(found, Stored | Passed) else None
    is_page = metadata is not None and metadata.status == 200
    is_file = isinstance(found, Stored) and metadata is None and not path.endswith("/") and path
    if not (is_page or is_file) and (result := await _explain_folder(server, folder)):
        return result
    match found:
        case Failed(error):
            raise CodedcastError(f"{path}: {error}")
        case Live(channel):
            reason = f"it is part of the live channel {channel}, which is kept only in memory"
            return _uncached(server, path, reason, "live", "It is sent once, to all who watch.")
        case Stored() if metadata and metadata.is_small:
            return replace(await explain_object(server, metadata), caching=_caching(metadata))
        case Stored(entry) if is_page or is_file:
            whole = entry or await library.get(metadata.name if metadata else path)
            if not isinstance(whole, Entry):
                raise CodedcastError(f"{path}: {whole or 'the origin no longer has it'}")
            is_stale = metadata is not None and metadata.age >= metadata.lifetime
            result = await explain_files(server, whole.path, [whole], is_stale=is_stale)
            return replace(result, caching=_caching(metadata) if metadata else "")
        case Stored() | Passed() if metadata and metadata.status not in (404, 410):
            why = _PASSED_BECAUSE.get(found.reason or Reason.STATUS)
            reason = why or f"the origin answers {metadata.status}"
            return _uncached(server, path, reason, found.reason or "", "It goes to one site alone.")
    raise InputError(f"{path or '/'}: no such file in the library")


async def _explain_folder(server: Server, folder: str) -> Explanation | None:
    paths = server.library.index.listing(folder, "", _MOST_FILES + 1)
    if len(paths) > _MOST_FILES:
        raise InputError(f"/{folder} has over {_MOST_FILES:,} files; name a smaller folder")
    entries = [server.library.entries[path] for path in paths]
    files = await explain_files(server, folder or "/", entries) if entries else None
    return await with_objects(server, folder, files)


def _request(library: Library, given: str) -> tuple[Request | None, str]:
    """Return the request for what the user gave, if there is one, and its path in the library.

    `given` is a URL at an origin, a URL at a gateway, or a path in the library.
    """
    routes, url = library.origins.routes, None
    if "://" in given:
        url = url_at(routes, authority_of(given), target := target_of(given))
        # Readers may reach an origin by its name on another port, but not by its address.
        name = authority_of(given).partition(":")[0]
        for route in routes if name != "localhost" and name[-1:].isalpha() else ():
            if route.authority.partition(":")[0] == name:
                url = url or url_at(routes, route.authority, target)
        target = target.removeprefix("/files") if target.startswith("/files/") else target
        url, path = url or url_under(routes, target), unquote(target[1:].partition("?")[0])
    else:
        path = given.removeprefix("./").lstrip("/")
        if not (path and library.indexer.has(check_path(path.removesuffix("/")))):
            url = url_named(routes, path)
    if url:
        about = url.name, (("accept", "*/*"),)
        return Request(
            0, *about, live=True, target=url.target, objects=True
        ), url.key.name.removesuffix("?")
    is_file = path and not path.endswith("/")
    return Request(0, check_path(path), live=True) if is_file else None, path


def _uncached(server: Server, path: str, reason: str, detail: str, delivery: str) -> Explanation:
    status, online = str(CacheStatus("uri-miss", str(detail))), server.link.sessions
    names = sorted(server.registry.clients)
    sites = tuple(Holding(name, "none", 0, reason, name in online, status) for name in names)
    return Explanation(path, 0, None, "none", 0, delivery, sites, 0, f"It is not cached: {reason}.")


def _caching(metadata: Metadata) -> str:
    left = metadata.lifetime - metadata.age
    fresh = f"It is fresh for {left:,.0f} s more" if left > 0 else "Each request revalidates it"
    if metadata.stale_if_error >= FOR_EVER:
        return f"{fresh}. In an outage it may be served stale."
    return f"{fresh}. In an outage it may be served stale for {metadata.stale_if_error:,.0f} s."
