"""Tells `explain` which sites hold some small objects. Only the sites know, so it asks them."""

from dataclasses import replace
from itertools import count

import trio

from codedcast_protocol.caching.status import CacheStatus, Presence
from codedcast_protocol.control.admin import Explanation, Holding
from codedcast_protocol.control.objects import Counted, Inquiry
from codedcast_protocol.control.resources import Metadata
from codedcast_protocol.limits import OBJECTS_LEVEL

from ..components import Server
from ..link.session import Session
from .holdings import PRESENCE

_ANSWER_SECONDS = 10.0
_PLANNED = "small, so each site keeps it by its own readers' use"
_DELIVERY = "A small object is sent plain, ahead of downloads."
_UNKNOWN = "it does not answer, so nothing is known of its small objects"
_numbers = count(1)


async def explain_object(server: Server, metadata: Metadata) -> Explanation:
    is_stale, sites = metadata.age >= metadata.lifetime, []
    for name, answer in (await _inquire(server, metadata.name, metadata.tag)).items():
        has = bool(answer and answer.count)
        status = CacheStatus("stale" * is_stale, "", 304 * is_stale)
        status = status.given(Presence.WHOLE if has else Presence.NONE)
        reason = "kept from traffic" if has else "it would be kept if it were asked for now"
        held = "whole" if has else "none", metadata.size * has, reason if answer else _UNKNOWN
        sites.append(Holding(name, *held, name in server.link.sessions, str(status)))
    return Explanation(metadata.name, metadata.size, None, _PLANNED, 0, _DELIVERY, tuple(sites))


async def with_objects(
    server: Server, folder: str, files: Explanation | None
) -> Explanation | None:
    """Add the objects under a folder to the explanation of its ranked files, if it has any."""
    path, objects = folder.removesuffix("/"), server.library.origins.resources.objects
    number, size = await objects.query(lambda table: table.measure(path), (0, 0))
    if not number:
        return files
    ranked, sites = {site.client: site for site in files.sites} if files else {}, []
    for name, answer in (await _inquire(server, path)).items():
        held = answer or Counted(0, 0, 0)
        form = "whole" if held.count >= number else "partial" if held.count else "none"
        reason = f"it has {held.count:,} small objects" if answer else _UNKNOWN
        status = CacheStatus().given(PRESENCE.get(form, Presence.PARTIAL))
        site = Holding(name, form, held.size, reason, name in server.link.sessions, str(status))
        if other := ranked.get(name):
            form = form if form == other.form else "partial"
            size_here, reason = other.cached_bytes + held.size, f"{other.reason}; {reason}"
            site = replace(other, form=form, cached_bytes=size_here, reason=reason)
        sites.append(site)
    it = files or Explanation(folder or "/", 0, None, "", 0, _DELIVERY, (), 0)
    planned = "; ".join(filter(None, [it.planned, f"{number:,} {_PLANNED}"]))
    return replace(
        it, size=it.size + size, planned=planned, sites=tuple(sites), files=it.files + number
    )


async def _inquire(server: Server, path: str, tag: bytes = b"") -> dict[str, Counted | None]:
    """Ask each client which objects it holds under a path, and return the answers.

    A client of an older release keeps no objects, so it is not asked.
    """
    answers: dict[str, Counted | None] = dict.fromkeys(sorted(server.registry.clients))

    async def ask(session: Session) -> None:
        def on_answer(answer: Counted) -> None:
            answers[session.name] = answer
            answered.set()

        number, answered = next(_numbers), trio.Event()
        session.inquiries[number] = on_answer
        session.send(Inquiry(number, path, tag))
        try:
            with trio.move_on_after(_ANSWER_SECONDS):
                await answered.wait()
        finally:
            session.inquiries.pop(number, None)

    async with trio.open_nursery() as nursery:
        for name, session in server.link.sessions.items():
            if session.level < OBJECTS_LEVEL:
                answers[name] = Counted(0, 0, 0)
            elif session.route.peer:
                nursery.start_soon(ask, session)
    return answers
