"""Rewrites links in redirects, playlists and package indexes so that they lead to the gateway."""

import re
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote, urljoin, urlsplit

from codedcast_coding.errors import InputError

from .keys import UNUSUAL, marked, query_key
from .urls import Routes, authority_of, url_at, url_named

_ATTRIBUTE = r"""\b(?:URI|href|src|media|initialization|sourceURL)=["']|"""
_ATTRIBUTE += r"<(?:BaseURL|Location)(?:\s[^<>]{0,1000})?>\s*"
_URL = r"""([^\s"'<>]+)"""
_IN_NPM = re.compile(rf"""("tarball":\s*"){_URL}""", re.ASCII)
_IN_PAGE = re.compile(rf"""({_ATTRIBUTE}|"url":\s*"){_URL}""", re.ASCII)
_IN_PLAYLIST = re.compile(rf"({_ATTRIBUTE}|^(?![#<])){_URL}", re.ASCII | re.MULTILINE)
_ABSOLUTE = re.compile(r"/|https?://", re.IGNORECASE)
_PACKAGES = re.compile(rb"pypi:repository-version|\.(whl|tar\.gz|zip)#[a-z0-9]+=|\.whl[\"']")
_WIDTH = re.compile(r"(\$\w+)%25(?=0[0-9]+d\$)")  # An MPD's `$Number%05d$` must stay as it is.
_PLAYLIST_TYPE = re.compile(r"mpegurl|dash\+xml", re.IGNORECASE)


def may_have_links(key: str, content_type: str) -> bool:
    return (
        is_playlist(key, content_type)
        or may_be_index(key, content_type)
        or may_be_npm(key, content_type)
    )


def is_playlist(key: str, content_type: str) -> bool:
    by_name = key.partition("?")[0].lower().endswith((".m3u8", ".mpd"))
    return by_name or _PLAYLIST_TYPE.search(content_type) is not None


def may_be_index(key: str, content_type: str) -> bool:
    """Return whether a page may be an index of Python packages.

    No other page is rewritten, since readers may know its checksum.
    """
    return "vnd.pypi.simple" in content_type or ("/?" in key and "html" in content_type)


def is_index(key: str, content_type: str, content: bytes) -> bool:
    named = "vnd.pypi.simple" in content_type or "/simple/" in "/" + key
    return named or bool(_PACKAGES.search(content))


def may_be_npm(key: str, content_type: str) -> bool:
    """Return whether a response may be an npm registry's description of a package.

    That is JSON, at a URL that is just the package's name.
    """
    return "vnd.npm" in content_type or (
        "json" in content_type and not re.search(r"\.json|\?", key)
    )


class Links(NamedTuple):
    """Rewrites the links in the response named `key`, to suit how a reader reached the gateway."""

    routes: Routes
    key: str
    # This is the library's path at the gateway, or None if the reader used an origin's host name.
    root: str | None
    site: str = "http://"  # The reader reached the gateway by this scheme and host.

    def lead_back(self, url: str, *, relative: bool = True) -> str:
        """Return a link to the gateway. A relative one also works behind a proxy's prefix."""
        with suppress(ValueError, InputError):
            if _ABSOLUTE.match(url) and (own := url_named(self.routes, self.key)):
                absolute = urljoin(own.absolute, url)
                if urlsplit(absolute).netloc == urlsplit(own.absolute).netloc:
                    absolute = own.route.address_of(absolute)
                parts = urlsplit(absolute)
                found = url_at(self.routes, authority := authority_of(absolute), parts.path)
                rest = url[min((url + "?").index("?"), (url + "#").index("#")) :]
                if found and self.root is None:
                    scheme = self.site.partition(":")[0]
                    host = "" if authority == own.route.authority else f"{scheme}://{authority}"
                    return f"{host}/{parts.path.lstrip('/')}{rest}"
                if found and self.root:
                    start = ("../" * self.key.count("/") or "./") if relative else self.root
                    return start + quote(found.route.prefix) + found.target + rest
        return url

    def rewrite_npm(self, content: bytes) -> bytes:
        """Rewrite tarball links. npm takes only absolute ones, so they name the gateway's host."""

        def replace(found: re.Match[str]) -> str:
            link = self.lead_back(found[2], relative=False)
            return found[1] + self.site * link.startswith("/") + link

        return _encoded(_IN_NPM.sub(replace, content.decode(errors="surrogateescape")))

    def rewrite(self, content: bytes, *, playlist: bool) -> bytes:
        # In DASH, a relative link would be resolved against the BaseURL.
        relative = not (playlist and b"<MPD" in content)

        def replace(found: re.Match[str]) -> str:
            return found[1] + self.lead_back(found[2], relative=relative)

        pattern = _IN_PLAYLIST if playlist else _IN_PAGE
        return _encoded(pattern.sub(replace, content.decode(errors="surrogateescape")))


def for_parser(routes: Routes, key: str, content: bytes) -> bytes:
    """Spell a playlist's links so that the parser gives the names of its segments' keys."""
    links = Links(routes, key, "/files/")

    def replace(found: re.Match[str]) -> str:
        path, _, query = links.lead_back(found[2], relative=False).partition("#")[0].partition("?")
        query = query_key(query.replace("&amp;", "&"))
        path = UNUSUAL.sub(lambda unusual: quote(marked(unusual[0])), path)
        return found[1] + path + _WIDTH.sub(r"\1%", quote("?" + query, "$") if query else "")

    return _encoded(_IN_PLAYLIST.sub(replace, content.decode(errors="surrogateescape")))


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
