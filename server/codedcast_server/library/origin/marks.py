"""The file `purges.json`: what the server remembers about origins besides their responses."""

import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_coding.stripes import checksum
from codedcast_host.clock import LastingClock, loop_time
from codedcast_host.files import read_record, write_record

from .settings import OriginSettings
from .upstream import Upstreams

_FORMAT = 1


class Marks:
    """Holds the purge mark, digests of the origins' settings, and the hosts of their redirects.

    If an origin's settings have changed, all stored responses must be revalidated. The constructor
    blocks on the disk.
    """

    def __init__(self, path: Path, origins: Upstreams, clock: LastingClock) -> None:
        self._path, self._origins, self._clock = path, origins, clock
        self.purge = 0  # This changes with each purge, and with each write that sites are told of.
        self._settings: dict[str, str] = {}
        self._saved: Mapping[str, Any] = {}
        self._saving = trio.Lock()
        with suppress(CodedcastError, KeyError, TypeError, ValueError, AttributeError):
            self._saved = record = read_record(path, _FORMAT) or {}
            self.purge = int(record["mark"])
            self._settings = dict(record["settings"])
            for origin in origins.current:
                hosts = record["hosts"].get(origin.route.url, ())
                origin.redirected_to.update(dict.fromkeys(map(str, hosts)))
        self.on_settings()

    @property
    def epoch(self) -> int:
        # Spell the routes as they were released, because sites have stored the resulting epoch.
        text = repr((self.purge, self._origins.routes)).replace("OriginRoute(", "Route(")
        text = text.replace(", pass_through=False", "")
        return int.from_bytes(checksum(text.encode())[:7])

    def on_settings(self) -> None:
        digests = {each.route.prefix: _digest(each.settings) for each in self._origins.current}
        if any(digests.get(prefix, old) != old for prefix, old in self._settings.items()):
            self._clock.doubt(loop_time())
            self.on_purge()
        self._settings = digests

    def on_purge(self) -> None:
        self.purge = secrets.randbits(62)

    async def save(self) -> None:
        """Save the marks, or raise OSError.

        The hosts of redirects are saved too, because a stored redirect may lead readers to them.
        """
        async with self._saving:
            hosts = {each.route.url: sorted(each.redirected_to) for each in self._origins.current}
            record = {"mark": self.purge, "hosts": hosts, "settings": self._settings}
            if not self._clock.is_saved:
                await self._clock.save()
            if any(self._saved.get(name) != value for name, value in record.items()):
                await trio.to_thread.run_sync(write_record, self._path, _FORMAT, record)
                self._saved = record


def _digest(settings: OriginSettings) -> str:
    """Hash all the settings that decide what a response is, and for how long it is fresh."""
    decisive = settings.route, settings.headers, settings.lifetimes, settings.redirect_hosts
    return checksum(repr(decisive).encode(errors="backslashreplace"))[:8].hex()
