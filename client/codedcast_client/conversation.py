"""One connection to the server, from the welcome until it is lost."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from math import inf

import numpy as np
import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.holdings.digests import Heads
from codedcast_coding.steps import ArrayStep, PlainStep, Step
from codedcast_coding.stripes import Data
from codedcast_host.text import describe
from codedcast_protocol.caching.keys import CacheKey
from codedcast_protocol.control import messages, released
from codedcast_protocol.control.admin import Refused
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.comparing import Comparison
from codedcast_protocol.control.deflating import Inflater
from codedcast_protocol.control.live import UPDATE, LiveStep, Unavailable
from codedcast_protocol.control.objects import Inquiry, ObjectStep
from codedcast_protocol.control.resources import Origins
from codedcast_protocol.limits import HEARTBEAT_SECONDS, ORIGINS_LEVEL, SUMS_LEVEL
from codedcast_protocol.repair.datagram import SAFE_MTU, Seal
from codedcast_protocol.repair.receiver import Receiver
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.connection import Connection
from codedcast_protocol.sockets.interfaces import find_interface
from codedcast_protocol.sockets.multicast import GroupReceiver
from codedcast_protocol.sockets.tokens import RefusedError

from .components import Client
from .link.coalescing import Coalescing
from .link.keeping import Keeps, PendingKeeps
from .lookup.origins import Record
from .lookup.surveying import Surveyor
from .reporting import report_served, report_usage
from .store import Store
from .store.disk import Names
from .store.shares import DIGESTS_PER_MESSAGE

log = logging.getLogger(__name__)

_BUSY_HEARTBEAT_SECONDS = 0.4
# Rejoin the group after this much silence, because a recreated interface forgets its groups.
_REJOIN_SECONDS = 8.0
_SHORT_STEP_BYTES = 256 << 10  # The event loop can check this much in a fraction of a millisecond.
_SMALL_BUFFER_BYTES = 1 << 20
# Advertise only this share of the buffer, because the kernel's overhead for a datagram varies.
_USABLE_BUFFER = 0.8
# Every host has a buffer this large. The client advertises it while it cannot join the group.
_DEAF_BUFFER_BYTES = 200_000
# After a missed beacon, report often for a while, so that the server soon switches to unicast.
_MISSED_FROM_SECONDS, _MISSED_UNTIL_SECONDS = 1.4, 6.0


class Conversation:
    """Handles the server's messages and the group's datagrams, for one connection."""

    def __init__(
        self, client: Client, connection: Connection, welcome: messages.Welcome, interface: str
    ) -> None:
        self._client, self._connection = client, connection
        self._welcome, self._interface = welcome, interface
        self._seal = Seal(welcome.run, welcome.key)
        self._receiver = Receiver(self._seal, trio.current_time())
        self._announced: dict[int, messages.Announce] = {}
        self._inline: tuple[messages.Announce, bytearray] | None = None
        self._keeps = PendingKeeps()
        self._fetches: dict[int, trio.CancelScope] = {}
        self._surveyor = Surveyor(client.store, client.uplink, client.leases)
        self._reported_at = -inf
        # These large steps are queued only to be stored, and no reader is waiting for them.
        self._storing: set[int] = set()
        self._nursery: trio.Nursery
        # The server bounds how many payloads can be waiting here.
        self._queue, self._work = trio.open_memory_channel[Callable[[], Awaitable[None]]](inf)

    async def run(self) -> None:
        client = self._client
        catalog = await _reconcile(client.store, self._connection, self._welcome.level)
        client.worker.catalog_stale = False
        client.live.on_connect()
        client.uplink.connect(self._connection, self._welcome.level)
        if self._welcome.level < ORIGINS_LEVEL:
            client.recorder.on_origins(Origins())
        try:
            async with trio.open_nursery() as nursery:
                self._nursery = nursery
                buffer, mtu, trouble = await nursery.start(self._listen)
                client.uplink.send(messages.Ready(buffer, mtu, catalog, trouble))
                nursery.start_soon(self._work_forever)
                nursery.start_soon(self._heartbeat)
                nursery.start_soon(report_usage, client)
                nursery.start_soon(report_served, client)
                nursery.start_soon(self._surveyor.run)
                nursery.start_soon(self._connection.watch)
                nursery.start_soon(client.scrubber.run, self._on_scrubbed)
                inflater = Inflater()
                while True:
                    message = inflater.unpack(await self._connection.receive(messages.FROM_SERVER))
                    client.uplink.heard_at = trio.current_time()
                    self._handle(message, nursery)
        finally:
            client.uplink.connect(None)
            client.leases.invalidate([""])
            client.passed.on_disconnect()
            client.arriving.on_reset()

    def _handle(self, message: messages.FromServer, nursery: trio.Nursery) -> None:
        client = self._client
        if isinstance(message, messages.Announce):
            self._keeps.on_announce(message)
            if isinstance(message.step, Step):
                client.downloads.on_announced(message.step.stripes(message.role))
            elif isinstance(message.step, ObjectStep):
                client.arriving.on_announce(message)
        match message:
            case messages.Announce(extent, step, role) if extent.symbol_size:
                self._announced[extent.first_block] = message
                spans = step.spans(role) if isinstance(step, ArrayStep) else None
                self._receiver.expect(extent, spans, parity=message.parity)
                self._collect()
            case messages.Announce():
                self._inline = message, bytearray()
                self._extend_inline(b"")
            case messages.Payload(data):
                self._extend_inline(data)
            case messages.Fetch(number):
                self._fetches[number] = trio.CancelScope()
                nursery.start_soon(self._fetch, message)
            case messages.Abort(numbers):
                for number in self._fetches.keys() & numbers:
                    self._fetches[number].cancel()
            case messages.Changed(paths, pinned):
                client.leases.invalidate(paths)
                self._queue.send_nowait(partial(self._surveyor.on_changed, paths, pinned))
            case messages.Vouch():
                self._queue.send_nowait(partial(self._renew_lease, message, client.leases.epoch))
            case messages.Found():
                self._handle(released.as_response(message), nursery)
            case messages.Response():
                client.leases.on_answer(message.manifest)
                client.passed.on_response(message)
                if message.metadata and message.metadata.is_small and message.metadata.body:
                    client.arriving.put(message.metadata)
                client.uplink.on_answer(message)
            case messages.Listing() | messages.Surveyed() | messages.Outdated():
                client.uplink.on_answer(message)
            case Unavailable():
                client.live.on_unavailable(message)
            case messages.Credit():
                client.passed.on_credit(message)
            case messages.Body():
                client.passed.on_body(message)
            case Origins():
                client.recorder.on_origins(message)
                self._queue.send_nowait(client.recorder.record)
            case Inquiry():
                nursery.start_soon(self._answer_inquiry, message)
            case messages.Gone():
                client.downloads.on_gone(message)
            case messages.Tidy():
                order = self._keeps.on_tidy(message)
                self._queue.send_nowait(partial(self._evict, order, trio.current_time()))
            case messages.Keep():
                self._queue.send_nowait(partial(client.worker.keep, message))
            case messages.Sync():
                self._queue.send_nowait(partial(client.worker.confirm, nursery))
            case messages.Audit():
                client.scrubber.ask()
            case messages.Reset():
                self._receiver.reset()
                client.downloads.on_reset()
                client.arriving.on_reset()
                self._announced, self._inline = {}, None
                self._queue.send_nowait(partial(self._start_over, self._keeps.on_reset()))
            case messages.Ping():
                self._report()
            case messages.Rekey(key):
                self._seal.rekey(key)
            case Refused(reason, kind):
                raise RefusedError(reason, kind)
            case _:
                raise ProtocolError(f"the server sent an unexpected {type(message).__name__}")

    async def _listen(self, task_status: trio.TaskStatus[tuple[int, int, str | None]]) -> None:
        group, started = Address(self._welcome.group, self._welcome.port), False
        while True:
            try:
                interface = find_interface(self._interface)
                socket = GroupReceiver(group, self._welcome.source, interface)
            except (OSError, InputError) as error:
                reason = describe(error) if isinstance(error, OSError) else str(error)
                if not started:
                    log.warning("%s", trouble := f"cannot listen to {group}: {reason}")
                    task_status.started((_DEAF_BUFFER_BYTES, SAFE_MTU, trouble))
                started = True
                await trio.sleep(_REJOIN_SECONDS)
                continue
            try:
                if not started:
                    self._warn_of_small_buffer(socket.granted)
                    task_status.started((int(socket.granted * _USABLE_BUFFER), interface.mtu, None))
                started = True
                await self._receive(socket)
            finally:
                socket.close()

    async def _receive(self, socket: GroupReceiver) -> None:
        receiver, counters = self._receiver, self._client.counters
        coalescing = Coalescing(socket.granted)
        with trio.move_on_after(_REJOIN_SECONDS) as silence:
            while True:
                trains, arrived_at = await socket.receive()
                heard, dropped, now = receiver.heard, receiver.dropped, trio.current_time()
                size, gap = sum(train.size for train in trains), receiver.silence(now)
                receiver.receive(trains, arrived_at)
                delay = coalescing.after_read(size, gap, arrived_at, now, receiver.expected)
                counters.datagrams += receiver.heard - heard
                counters.dropped_datagrams += receiver.dropped - dropped
                if receiver.heard > heard and silence.deadline < now + _REJOIN_SECONDS - 1:
                    silence.deadline = now + _REJOIN_SECONDS
                self._collect()
                if delay is None:
                    await trio.lowlevel.checkpoint()
                else:
                    wake_at = trio.current_time() + delay
                    await trio.sleep_until(wake_at)
                    coalescing.on_wake(trio.current_time() - wake_at)

    def _warn_of_small_buffer(self, granted: int) -> None:
        if granted < _SMALL_BUFFER_BYTES and not self._client.counters.buffer_hinted:
            self._client.counters.buffer_hinted = True
            log.warning(
                "the receive buffer is only %d KiB, which limits speed; to raise it: "
                "sysctl -w net.core.rmem_max=4194304",
                granted >> 10,
            )

    def _collect(self) -> None:
        while self._receiver.payloads:
            number, payload = self._receiver.payloads.popleft()
            self._on_payload(self._announced.pop(number), payload)
        if self._receiver.report_due:
            self._report()

    def _extend_inline(self, data: bytes) -> None:
        if self._inline is None:
            raise ProtocolError("a payload came without its announcement")
        announce, payload = self._inline
        payload += data
        if len(payload) >= announce.extent.size:
            self._inline = None
            self._on_payload(announce, payload)
            self._collect()

    def _on_payload(self, announce: messages.Announce, payload: Data) -> None:
        """Use a complete payload, or queue it for the worker.

        Live updates and objects need no disk, so they do not queue behind the steps that do.
        """
        client = self._client
        if isinstance(announce.step, ObjectStep):
            client.counters.plain_bytes += len(payload) * (not announce.step.overheard)
            overheard, announced_at = client.arriving.on_payload(announce, payload)
            for metadata in overheard:
                client.objects.overhear(Record(metadata, announced_at - client.uplink.round_trip))
        elif not isinstance(announce.step, LiveStep):
            self._enqueue(announce, payload)
            return
        elif LiveStep.of(payload) == announce.step:
            client.live.on_update(UPDATE.loads(bytes(payload)), trio.current_time())
        self._receiver.finish(announce.extent.first_block)

    def _enqueue(self, announce: messages.Announce, payload: Data) -> None:
        """Queue a step for the worker, and let a short plain step reach its readers out of turn.

        A web page must not wait while the disk stores large steps that nobody is waiting for.
        """
        client, step = self._client, announce.step
        stripes = step.stripes(announce.role) if isinstance(step, Step) else []
        wanted = sum(stripe.size for stripe in stripes if client.downloads.wants(stripe))
        client.counters.plain_bytes += wanted * isinstance(step, PlainStep)
        client.counters.coded_bytes += wanted * (not isinstance(step, PlainStep))
        if wanted and self._storing and isinstance(step, PlainStep):
            needs_store = any(part.skip for part in step.parts)
            if step.size() <= _SHORT_STEP_BYTES and not needs_store:
                self._nursery.start_soon(client.worker.overtake, announce, payload)
        elif not wanted and len(payload) > _SHORT_STEP_BYTES:
            self._storing.add(announce.extent.first_block)
        self._queue.send_nowait(partial(self._use, announce, payload, self._keeps.take(announce)))

    async def _use(self, announce: messages.Announce, payload: Data, keeps: Keeps) -> None:
        await self._client.worker.use(announce, payload, keeps)
        self._storing.discard(announce.extent.first_block)
        self._receiver.finish(announce.extent.first_block)
        self._collect()

    async def _evict(self, order: messages.Tidy, received_at: float) -> None:
        origins = self._client.origins
        await self._client.worker.evict(order, received_at)
        for manifest in order.learn:  # A new plan may cut a file into other stripes.
            origins.manifests.pop(manifest.path, None)
        for path, metadata in order.metadata:
            with suppress(InputError):
                key = CacheKey.parse(metadata.name).base
                # Skip a slice, which may belong to a version that has been replaced.
                if path == metadata.name:
                    origins.remember(key, metadata, received_at)
                # Save the metadata that is in memory, which may be newer than the order's.
                self._client.recorder.on_change(key, metadata.name)
        await self._surveyor.on_learned(manifest.path for manifest in order.learn)

    async def _answer_inquiry(self, inquiry: Inquiry) -> None:
        self._client.uplink.send(await self._client.objects.count(inquiry))

    async def _renew_lease(self, lease: messages.Vouch, epoch: int) -> None:
        # If a write has failed, the catalog may still have manifests that it was told to delete.
        if not self._client.worker.catalog_stale:
            self._client.leases.renew(epoch, watched=lease.watched)
            await self._surveyor.on_lease(lease.edition)

    async def _start_over(self, order: messages.Tidy) -> None:
        if order.trim:
            await self._client.worker.evict(order)
        self._report()
        self._client.downloads.on_landed()
        self._client.downloads.ask_again()

    async def _work_forever(self) -> None:
        while True:
            await (await self._work.receive())()

    async def _fetch(self, fetch: messages.Fetch) -> None:
        with self._fetches[fetch.number]:
            self._client.uplink.send(await self._client.output.fetch(fetch))
        del self._fetches[fetch.number]

    def _report(self) -> None:
        self._reported_at = trio.current_time()
        self._client.uplink.send(self._receiver.report(self._reported_at))

    async def _heartbeat(self) -> None:
        """Send reports on a timer, so that the server learns when no probe gets through.

        Most other reports are answers to probes.
        """
        while True:
            await trio.sleep(_BUSY_HEARTBEAT_SECONDS)
            now, receiver = trio.current_time(), self._receiver
            missed = _MISSED_FROM_SECONDS < receiver.silence(now) < _MISSED_UNTIL_SECONDS
            interval = _BUSY_HEARTBEAT_SECONDS if receiver.busy or missed else HEARTBEAT_SECONDS
            if now - self._reported_at >= interval:
                self._report()
            self._client.worker.report_holdings()
            self._client.live.expire(now)

    def _on_scrubbed(self, audits: int) -> None:
        if self._client.store.catalog.damaged:
            raise CodedcastError("the store has lost manifests; reconnecting will restore them")
        self._client.worker.report_holdings()
        for _ in range(audits):
            self._client.uplink.send(messages.Audited())


async def _reconcile(store: Store, connection: Connection, level: int) -> messages.Digests:
    """Report the shares that the server does not know of.

    Return the keys of the manifests that it does not know of.
    """
    contents = await trio.to_thread.run_sync(store.take_contents)
    comparison = Comparison({kind: _heads(names) for kind, names in contents.items()})
    while level >= SUMS_LEVEL and (question := comparison.question()):
        connection.send(messages.FROM_CLIENT.frame(question))
        comparison.on_answer(await _answer(connection))
    unknown = {kind: names[comparison.unknown[kind]] for kind, names in contents.items()}
    connection.send(messages.FROM_CLIENT.frame(messages.Holdings(used=store.used)))
    for share, digests in unknown.items():
        for start in range(0, len(digests), DIGESTS_PER_MESSAGE) if share else ():
            assert share is not None
            stored = share, tuple(digests[start : start + DIGESTS_PER_MESSAGE].tolist())
            connection.send(
                messages.FROM_CLIENT.frame(messages.Holdings((stored,), (), store.used))
            )
            await connection.flush()
    return tuple(unknown[None].tolist())


def _heads(names: Names) -> Heads:
    return np.ndarray(len(names), "<u8", names, strides=names.strides).copy()


async def _answer(connection: Connection) -> messages.Differing:
    while True:
        match await connection.receive(messages.FROM_SERVER):
            case messages.Differing() as answer:
                return answer
            case Refused(reason, kind):
                raise RefusedError(reason, kind)
            case messages.Ping():
                pass  # The next question shows that we are alive.
            case other:
                raise ProtocolError(f"the server sent an unexpected {type(other).__name__}")
