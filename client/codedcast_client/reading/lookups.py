"""Asking the server for a file's manifest, with the cache's own catalog to fall back on."""

from collections import OrderedDict
from math import inf

import trio

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.messages import Browse, Found, Lookup, Manifest
from codedcast_protocol.limits import folders_of

from ..components import Client
from ..uplink import Answer, OfflineError

_RECENT_MANIFESTS = 32
# What the server vouches for is checked anyway on a path so short that nobody notices.
_SHORT_PATH_SECONDS = 0.03
_CACHED_PATIENCE = 2.5  # How long anything else that is cached waits to hear whether it is current.
_PATIENCE = 10.0


class NotFoundError(CodedcastError):
    pass


class Lookups:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._recent: OrderedDict[str, Manifest] = OrderedDict()

    async def find(self, path: str, *, counted: bool) -> Manifest:
        """The file's current manifest; without the server, that of a wholly cached copy."""
        listed = self._client.store.catalog.get(path)
        cached = listed if listed and self.is_whole(listed) else None
        recent = self._recent.get(path)
        known = recent or cached
        if cached and recent and recent.version != cached.version:
            if self._client.freshness.vouched(path) and self._client.freshness.settled:
                known = self._recent[path] = cached  # It is the recent one that is outdated.
            else:
                cached = None
        lookup = Lookup(
            next(self._client.uplink.numbers), path, counted, known.key if known else b""
        )
        absent = listed is None and self.in_whole_folder(path)
        try:
            vouched = self._client.freshness.vouched(path)
            answer = await self.ask(lookup, vouched=vouched, has_fallback=bool(cached or absent))
        except OfflineError:
            if absent:
                raise NotFoundError("no such file in the library") from None
            if cached is None:
                raise
            return cached
        assert isinstance(answer, Found)
        if answer.busy and cached:
            return cached
        manifest = answer.manifest or known
        if answer.error or manifest is None:
            self._recent.pop(path, None)
            raise (CodedcastError if answer.busy else NotFoundError)(answer.error)
        if listed and listed.version != manifest.version:
            self._client.freshness.doubt([path])  # The server's own word on it is on its way.
        self._recent[path] = manifest
        self._recent.move_to_end(path)
        if len(self._recent) > _RECENT_MANIFESTS:
            self._recent.popitem(last=False)
        return manifest

    def is_whole(self, file: Manifest) -> bool:
        return all(self._client.store.share_of(s.digest) == WHOLE for s in file.stripes)

    def in_whole_folder(self, path: str) -> bool:
        """Whether the catalog has all that the library has at or under this path."""
        folders = self._client.store.folders
        around = [path] * (path[-1:] in ("", "/")) + list(folders_of(path))
        # If the innermost that has any cached file is not whole, no other is.
        innermost = next(filter(folders.known, around), None)
        return innermost is not None and folders.complete(innermost)

    async def ask(self, question: Lookup | Browse, *, vouched: bool, has_fallback: bool) -> Answer:
        """Raises OfflineError if the fallback is to be used, or if there is none and no answer."""
        uplink, longest = self._client.uplink, inf
        if has_fallback:
            patience = _CACHED_PATIENCE if uplink.online else 0
            if vouched:
                longest = _SHORT_PATH_SECONDS * (uplink.answer_seconds < _SHORT_PATH_SECONDS)
                patience = _SHORT_PATH_SECONDS
        elif uplink.online:
            patience = 3 * _PATIENCE
        else:  # It may only be restarting. Once it has been away for a while, say so at once.
            patience = uplink.offline_since + _PATIENCE - trio.current_time()
        with trio.move_on_after(longest):
            return await uplink.ask(question, patience)
        raise OfflineError
