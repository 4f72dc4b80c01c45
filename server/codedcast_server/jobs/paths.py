"""Turning the paths and URLs that an operator has named into paths of the library."""

from collections.abc import Callable, Iterable
from urllib.parse import unquote

import trio

from codedcast_coding.errors import InputError
from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_host.text import abridged
from codedcast_protocol.caching.urls import (
    authority_of,
    route_for,
    target_of,
    url_at,
    url_named,
)

from ..library import Entry, Library
from ..library.origin.gathering import named_by
from ..plan.saved import plain_path
from .job import files_under

_DEPTH = 2  # A master playlist names playlists, and those name segments.
_READING_SECONDS = 10.0


async def find(
    library: Library, given: Iterable[str], report: Callable[[int], None]
) -> dict[str, str]:
    """Return the library's path for each given name, once its files are in the index.

    `report` is called with the bytes fetched from origins so far.
    """
    names = {text: _name(library, text) for text in given}
    routes, indexer = library.origins.routes, library.indexer
    # The home page of an origin without a prefix must not stand for the whole library.
    roots = {t: _root(library, name) or name * ("://" in t) for t, name in names.items()}

    def absent(text: str) -> bool:
        return not files_under(library.index, roots[text], 1)

    if library.has_folder:
        is_current = library.source.watched and indexer.settled and not any(indexer.changing())
        doubtful = [root for text, root in roots.items() if not is_current or absent(text)]
        files = [root for root in doubtful if indexer.has(root)]
        others = [root for root in doubtful if not indexer.has(root)]
        if doubtful:
            await indexer.scan(paths={*files, *others, *(root + "/" for root in others if root)})
    remote = []
    for text, root in roots.items():
        if route := route_for(routes, root + "/"):
            first = files_under(library.index, root, 1)
            if route.prefix or not first or library.entries[first[0]].from_origin:
                remote.append(names[text])
    if remote:
        await library.origins.gather(remote, {}, 0, report)
    if lacking := list(filter(absent, roots)):
        why = await _why_absent(library, names[lacking[0]])
        more = f"; nor can {abridged(lacking[1:], 3)}" * (len(lacking) > 1)
        raise InputError(f"{lacking[0]} cannot be pushed: {why}{more}")
    return roots


async def titles(
    library: Library, paths: Iterable[str], warn: Callable[[str], None]
) -> dict[str, tuple[str, ...]]:
    """Return the files that each playlist among `paths` leads to."""

    async def members(path: str, depth: int) -> list[str]:
        entry = _playlist(library, path) if depth else None
        try:
            named = await named_by(entry, library.content) if entry else []
        except InputError as error:
            warn(f"The job has {path} without the files that it names, since {error}.")
            return []
        return [*named, *[each for name in named for each in await members(name, depth - 1)]]

    found = {}
    for path in (path for path in paths if _playlist(library, path)):
        with trio.move_on_after(_READING_SECONDS):
            found[path] = tuple(dict.fromkeys(await members(path, _DEPTH)))
    return {path: files for path, files in found.items() if files}


def _playlist(library: Library, path: str) -> Entry | None:
    found = files_under(library.index, path, 0) if may_be_playlist(path) else []
    entry = library.entries[found[0]] if found else None
    return entry if entry and may_be_playlist(path, entry.size) else None


def _name(library: Library, text: str) -> str:
    """Return the library's name for an origin's URL, a path on disk, or a library path."""
    routes = library.origins.routes
    if "://" in text:
        if url := url_at(routes, authority_of(text), target_of(text)):
            return url.name
        raise InputError(f"{unquote(text.partition('?')[0])} is no URL of this server's origins")
    folder = library.source.name.rstrip("/") + "/"
    is_on_disk = library.has_folder and folder[0] == "/" and (text + "/").startswith(folder)
    path = plain_path(text[len(folder) :] if is_on_disk else text)
    is_page = text.endswith("/") and route_for(routes, path + "/")
    return f"{path and path + '/'}?" if is_page else path


def _root(library: Library, name: str) -> str:
    """Return a name's root. An origin's page for a folder covers all known files in the folder."""
    if library.indexer.has(name) or not (url := url_named(library.origins.routes, name)):
        return name
    return url.key.name.removesuffix("?").removesuffix("/")


async def _why_absent(library: Library, name: str) -> str:
    if not library.indexer.present:
        return "the library is empty or unmounted"
    if name and isinstance(answer := await library.get(name), Exception):
        return str(answer)
    if route_for(library.origins.routes, name + "/"):
        return "the origin has no such file. For a folder, name its files in a --list"
    return "the library has no such file, and no such folder with files in it"
