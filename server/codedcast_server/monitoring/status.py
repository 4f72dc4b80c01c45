"""The server's state, as the `status` command gets it."""

from collections.abc import Sequence

from codedcast_coding.codes.shares import Scatter
from codedcast_coding.planning.schemes import PAPER_SCHEMES
from codedcast_protocol.control.admin import ClientStatus, Status
from codedcast_protocol.control.jobs import JobStatus

from ..caches.cache import Phase
from ..components import Server
from ..link.diagnosis import remarks
from ..link.session import UNICAST
from ..plan.targets import ORPHANED
from ..registry import Enrolment
from .jobs import JobReport, summaries

_WORSE, _TELLING_BYTES = 1.05, 1 << 20


def status(
    server: Server, *, names: bool = True, jobs: Sequence[JobStatus] | None = None
) -> Status:
    """Return the server's status.

    If `names` is false, the clients' notes leave out the paths of their stores.
    """
    targets, delivery, origins = server.caches.targets, server.delivery, server.library.origins
    warning = ORPHANED if targets and targets.orphaned else ""
    if not server.library.indexer.present:
        warning = "The library is empty or unmounted."
    placed, concurrency = targets and targets.saved.placed, server.caches.learned.concurrency
    plan, foresight = targets.saved.description if targets else "", server.prefetch.foresight
    return Status(
        origins=tuple(origin.status() for origin in origins.upstreams.current),
        spool_bytes=origins.spool.used + origins.resources.objects.used,
        objects=origins.resources.objects.count,
        spool_size=origins.spool.size,
        channels=delivery.live.status(),
        jobs=summaries(JobReport(server).all() if jobs is None else jobs),
        may_fill=server.link.schedule.may_fill,
        prefetch=server.prefetch.is_on,
        prefetched_bytes=foresight.sent_bytes,
        prefetched_used_bytes=foresight.used_bytes,
        prefetch_payload_bytes=foresight.link_bytes,
        advice=_advice(server),
        mtu=server.link.mtu,
        file_troubles=server.file_troubles(),
        remarks=remarks(server.link.sessions.values()),
        added_files=server.placement.added_files,
        busy_clients=concurrency.busy if concurrency.measured else 0,
        pins=targets.saved.pins if targets else (),
        warning=warning,
        library=server.library.source.name,
        files=len(server.library.entries),
        library_bytes=server.library.index.total_bytes,
        origin_files=server.library.index.origin_files,
        origin_bytes=server.library.index.origin_bytes,
        scheme=targets.plan.scheme if targets and placed else None,
        plan=plan if placed else f"Nothing is placed yet. {plan}".strip(),
        clients=tuple(
            _client(server, client, names) for _, client in sorted(server.registry.clients.items())
        ),
        rate=server.link.sender.pacer.allowed * 8,
        payload_bytes=delivery.total.payload,
        wire_bytes=delivery.total.wire,
        hpf_bytes=delivery.hpf_bytes,
        placement_wire_bytes=server.filling.total.wire,
        refused_connections=server.refused_connections,
    )


def _client(server: Server, client: Enrolment, names: bool) -> ClientStatus:
    targets, slot = server.caches.targets, None
    for layout in targets.plan.layouts if targets else ():
        if client.number is not None and not isinstance(layout, Scatter):
            slot = client.number % layout.slots
    session = server.link.sessions.get(client.name)
    if session is None:
        return ClientStatus(client.name, "offline", slot, client.cache_size)
    cache = server.caches.connected[session]
    state = "ready" if cache.phase == Phase.FULL or not targets else "placing"
    trouble = cache.trouble if names else cache.trouble and "cannot write to the store"
    waits = "its refill waits for the fill hours" * bool(
        cache.missing and not server.caches.may_fill(cache)
    )
    notes, (cached, planned) = (server.link.explain(session), trouble, waits), cache.progress()
    return ClientStatus(
        name=client.name,
        state=state if session.route.transport else "joining",
        slot=slot,
        cache_size=client.cache_size,
        transport=session.route.transport,
        note="; ".join(filter(None, notes)),
        cached_bytes=cached + cache.usage.size,
        planned_bytes=planned and planned + cache.usage.size,
        objects=cache.usage.count,
        loss=session.route.peer.loss if session.route.peer else 0.0,
        dropped_datagrams=session.route.dropped_datagrams,
    )


def _advice(server: Server) -> str:
    ours, theirs = server.delivery.total.payload, server.delivery.hpf_bytes
    targets = server.caches.targets
    if ours < _TELLING_BYTES or ours <= _WORSE * theirs or targets is None:
        return ""
    if any(session.route.transport == UNICAST for session in server.link.sessions.values()):
        remedy = "Clients on unicast share no packets. Their notes say why they are on unicast."
    elif server.prefetch.is_on and server.prefetch.foresight.link_bytes:
        remedy = "--prefetch spends bytes to lower the peak; turn it off if bytes matter more."
    elif not server.caches.full:
        remedy = "The caches are still being filled: look again when placement has ended."
    elif targets.plan.scheme in PAPER_SCHEMES:
        remedy = "The paper's schemes are for study: run `codedcast place` with --scheme auto."
    elif targets.plan.layouts:
        planned = targets.saved.askers(len(server.registry.clients))
        remedy = (
            f"The plan is for {planned} clients asking at once, and coding costs more when fewer "
            "do. Run `codedcast place` again without --active, to plan for what is measured; "
            "or lengthen `serve --window`."
        )
    else:
        remedy = "Run `codedcast place --popularity learned --dry-run` to see if a new plan pays."
    return f"Ordinary caches would have sent less. {remedy}"
