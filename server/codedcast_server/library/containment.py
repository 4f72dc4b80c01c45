"""Confining an unexpected error to the one file that has caused it."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

from codedcast_host.tasks import contained

from .source import Content, Result, Source, Span, Stamp, UnavailableError

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


def unexpected(error: str | None) -> UnavailableError:
    return UnavailableError(f"the server met {error}")


async def contained_each(
    call: Callable[[Sequence[_Item]], Awaitable[Sequence[Result[_Value]]]],
    items: Sequence[_Item],
    path_of: Callable[[_Item], str],
) -> Sequence[Result[_Value]]:
    """Make one call for many files. If it fails, call once per file to find the one at fault."""
    if len(items) == 1:
        with contained(f"reading {path_of(items[0])}") as outcome:
            return await call(items)
        return [unexpected(outcome.error)]
    with suppress(Exception):
        return await call(items)
    return [(await contained_each(call, [item], path_of))[0] for item in items]


class ContainedSource(Source):
    """Wraps a source, so that its errors are always returned and never raised."""

    def __init__(self, source: Source) -> None:
        self._source, self.name = source, source.name

    async def stat(self, known: Mapping[str, Stamp | None]) -> Sequence[Result[Stamp]]:
        stat = self._source.stat
        return await contained_each(lambda paths: stat({p: known[p] for p in paths}), [*known], str)

    async def read(self, spans: Sequence[Span]) -> Sequence[Result[Content]]:
        return await contained_each(self._source.read, spans, lambda span: span.path)

    async def names(self, folder: str) -> Result[list[str]]:
        with contained(f"listing /{folder}") as outcome:
            return await self._source.names(folder)
        return unexpected(outcome.error)

    async def changes(self) -> list[str]:
        return await self._source.changes()

    async def present(self) -> bool:
        with contained("looking for the library"):
            return await self._source.present()
        return False

    def volume(self, path: str) -> str:
        return self._source.volume(path)

    @property
    def watched(self) -> bool:
        return self._source.watched

    def troubles(self) -> list[str]:
        return self._source.troubles()
