"""Answering one client's requests for origins' resources, and relaying the private ones."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from functools import partial

import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_host.tasks import Signal
from codedcast_protocol.control.live import Watch
from codedcast_protocol.control.messages import Body, Credit, Ping, Response
from codedcast_protocol.control.resources import Origins, Request
from codedcast_protocol.limits import ORIGINS_LEVEL, RELAY_WINDOW_BYTES
from codedcast_protocol.origins.keys import TooLongError, file_for

from ..components import Server
from ..library.origin import OriginError, Relay, Resource
from ..link.session import Session

_SIGN_OF_LIFE_SECONDS = 1.0  # So that a site does not take a slow origin for a failed link.


def tell_of_origins(server: Server, session: Session, purged: str | None = None) -> None:
    if session.level >= ORIGINS_LEVEL and session.route.peer:
        origins = server.library.origins
        session.send(Origins(origins.routes, server.library.has_folder, origins.epoch, purged))


async def join_channel(server: Server, session: Session, path: str) -> str | None:
    """If the file is a live channel's, have its playlist sent, and return its name."""
    if (channel := await server.library.channel_of(path)) is None:
        return None
    # A site that asks for a segment has the playlist, or will say that it has not.
    held = channel.feed.name_of(path) != channel.name
    server.delivery.live.on_watch(session, Watch(channel.name, held=held))
    return channel.name


@dataclass
class _Window:
    """How much more of a private reply a site will take."""

    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    size: int = RELAY_WINDOW_BYTES
    opened: Signal = field(default_factory=Signal)


class Requests:
    """For one connection."""

    def __init__(self, server: Server, session: Session) -> None:
        self._server, self._session, self._origins = server, session, server.library.origins
        self._windows: dict[int, _Window] = {}

    def on_credit(self, credit: Credit) -> None:
        if window := self._windows.get(credit.number):
            window.size += credit.size
            window.opened.notify() if credit.size else window.scope.cancel()

    def on_hit(self, request: Request) -> None:
        if resource := self._origins.find(request):
            self._count(request, resource)

    def expect(self, request: Request) -> None:
        """Before `answer` runs, since the reader may leave at once."""
        self._windows[request.number] = _Window()

    async def answer(self, request: Request) -> None:
        window, send = self._windows.get(request.number) or _Window(), self._session.send
        try:
            with window.scope:
                outcome = await self._fetch(request)
                if isinstance(outcome, str):
                    send(Response(request.number, channel=outcome))
                elif isinstance(outcome, Relay):
                    await self._relay(request, outcome, window)
                else:
                    send(
                        await self._describe(request, outcome)
                        if outcome
                        else Response(request.number)
                    )
        except OriginError as error:
            send(Response(request.number, error=str(error), status=error.status))
        except InputError as error:
            status = 414 if isinstance(error, TooLongError) else 400
            send(Response(request.number, error=str(error), status=status))
        finally:
            self._windows.pop(request.number, None)

    async def _fetch(self, request: Request) -> Resource | Relay | str | None:
        """A live channel's name if that has it. None if the folder has that file, or that page."""
        join = partial(join_channel, self._server, self._session, request.key)
        if request.live and (channel := await join()):
            return channel
        outcome = await self._fetch_ordinary(request)
        if request.live and isinstance(outcome, Resource) and may_be_playlist(request.key):
            await self._server.library.live.consider(outcome, request.key)
            return await join() or outcome
        return outcome

    async def _fetch_ordinary(self, request: Request) -> Resource | Relay | None:
        if not await self._server.library.belongs_to_origin(file_for(request.key)):
            return None
        failure: CodedcastError | None = None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._show_life)
            try:
                return await self._origins.fetch(request)
            except CodedcastError as error:
                failure = error  # Raised here, it would come in a group.
            finally:
                nursery.cancel_scope.cancel()
        raise failure

    async def _show_life(self) -> None:
        await trio.sleep(_SIGN_OF_LIFE_SECONDS)
        self._session.send(Ping())

    async def _describe(self, request: Request, resource: Resource) -> Response:
        server, manifest = self._server, None
        if entry := resource.entry:
            await server.placement.take_in(entry)
            manifest = server.caches.manifest(entry)
            self._count(request, resource)
        new = None if manifest and manifest.key == request.known else manifest
        head = replace(resource.head(), version=entry.version if entry else b"")
        return Response(request.number, head, new, rate=server.link.sender.capacity)

    def _count(self, request: Request, resource: Resource) -> None:
        if request.counted and resource.entry:
            self._server.library.requests.record(resource.name)
            self._server.delivery.on_request(self._session, resource.entry)

    async def _relay(self, request: Request, relay: Relay, window: _Window) -> None:
        number, send = request.number, self._session.send
        send(Response(number, relay.head, private=True))
        write: Callable[[bytes], Awaitable[None]] = partial(self._write, number, window)
        if not request.with_body or relay.head.status >= 400:
            await relay.pass_on(None)
            return
        try:
            await relay.pass_on(write)
        except OriginError as error:
            send(Body(number, error=str(error)))
        else:
            send(Body(number))

    async def _write(self, number: int, window: _Window, data: bytes) -> None:
        while window.size <= 0:
            await window.opened.wait()
        await self._session.connection.flush()
        window.size -= len(data)
        self._session.send(Body(number, data))
        self._server.delivery.on_relayed(len(data))
