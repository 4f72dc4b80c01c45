"""Stand-ins for terabytes: sparse files with made-up digests, and clients without stores."""

import sqlite3
from contextlib import closing

import numpy as np
import trio

from codedcast_coding.holdings.digests import DigestTable, as_numbers
from codedcast_coding.stripes import checksum
from codedcast_protocol.control import messages
from codedcast_protocol.control.comparing import Comparison
from codedcast_protocol.limits import HEARTBEAT_SECONDS, LEVEL
from codedcast_protocol.repair.datagram import Seal
from codedcast_protocol.repair.receiver import Receiver
from codedcast_protocol.sockets.address import Address, parse_address
from codedcast_protocol.sockets.connection import Connection
from codedcast_protocol.sockets.interfaces import find_interface
from codedcast_protocol.sockets.multicast import GroupReceiver
from codedcast_protocol.sockets.tokens import pinning_context, read_token
from codedcast_server.library import Library
from codedcast_server.library.folder import FolderSource
from codedcast_server.library.folder.tree import Folder
from codedcast_server.library.index import Index
from codedcast_server.plan.targets import Targets
from tests.testbed import MIB

# This is the server's only patch. It skips the check of the sparse files, whose zeros do not match
# their made-up digests.
READ_UNCHECKED = """
from codedcast_server.library.reading import StripeReader
checked = StripeReader.checked
StripeReader.checked = lambda self, stripe: (
    bytes(stripe.size) if self._locations[stripe].entry.path[0] == "s" else checked(self, stripe)
)
"""


def sparse_library(site, files, stripes_each):
    Index(site.state, None).table.close()
    random, rows, folder, resolved = np.random.default_rng(0), [], Folder(site.library), {}
    for path in (paths := [f"sparse/{n // 1000}/{n:07}" for n in range(files)]):
        (site.library / path).parent.mkdir(parents=True, exist_ok=True)
        with (site.library / path).open("wb") as stream:
            stream.truncate(stripes_each * MIB)
        chunks = random.bytes(32 * stripes_each)
        *stamp, identity = folder.stamp(path, resolved)
        rows.append((path.encode(), *stamp, chunks, checksum(chunks) + identity.to_bytes(8)))
    with closing(sqlite3.connect(site.state / "index.sqlite")) as index, index:
        index.executemany("INSERT INTO files VALUES (?, ?, ?, ?, ?, ?)", rows)
    return paths


def planned(site, saved):
    """Return the digest table and the targets, from which to make up what the clients hold."""
    with closing(Library(FolderSource(site.library, site.state), site.state, 1)) as library:

        async def build():
            async with trio.open_nursery() as nursery:
                await nursery.start(library.run, lambda done, total: None)
                await targets.build(library.entries)
                nursery.cancel_scope.cancel()

        targets = Targets(saved, table := DigestTable())
        trio.run(build)
    return table, targets


async def connect(site, nursery):
    """Connect as a client, without joining. Return the connection and a function that sends."""
    token = read_token(site.state / "client.token")
    stream = await trio.open_tcp_stream(*parse_address(site.address))
    connection = Connection(stream, pinning_context())
    connection.send(token.greeting("client", await connection.shake_hands()))
    nursery.start_soon(connection.write_forever)

    def send(message):
        connection.send(messages.FROM_CLIENT.frame(message))

    return connection, send


class StandIns:
    """These clients speak the real protocol, and share one socket for the multicast group."""

    def __init__(self, site, table, nursery):
        self._site, self._table, self._nursery = site, table, nursery
        self._clients, self.stored = [], 0

    async def join(self, name, cache_size, target_set):
        connection, send = await connect(self._site, self._nursery)
        send(messages.Join(name, name.encode(), cache_size, LEVEL))
        welcome = await connection.receive(messages.FROM_SERVER)
        held = {None: target_set.catalog, **target_set.shares}
        comparison = Comparison({k: self._table.heads(as_numbers(n)) for k, n in held.items()})
        while question := comparison.question():
            send(question)
            comparison.on_answer(await connection.receive(messages.FROM_SERVER))
        assert not any(unknown.any() for unknown in comparison.unknown.values())
        if not self._clients:
            group = Address(welcome.group, welcome.port)
            socket = GroupReceiver(group, welcome.source, find_interface(welcome.source))
            self._nursery.start_soon(self._listen, socket)
        client = _Client(self, send, Receiver(Seal(welcome.run, welcome.key), 0), target_set.size)
        self._clients.append(client)
        send(messages.Holdings(used=target_set.size))
        send(messages.Ready(3_000_000, 1500, ()))
        self._nursery.start_soon(client.converse, connection)
        self._nursery.start_soon(client.heartbeat)

    async def _listen(self, socket):
        with closing(socket):
            while True:
                trains, arrived_at = await socket.receive()
                for client in list(self._clients):
                    client.receiver.receive(trains, arrived_at)
                    client.collect()
                await trio.sleep(0.02)


class _Client:
    def __init__(self, stand_ins, send, receiver, used):
        self._stand_ins, self._send, self.receiver, self._used = stand_ins, send, receiver, used
        self._fills = {}

    async def converse(self, connection):
        while True:
            match await connection.receive(messages.FROM_SERVER):
                case messages.Announce(extent, step, role, keeps):
                    assert extent.symbol_size, "a stand-in was moved to unicast"
                    self._fills[extent.first_block] = (
                        [(each.keep, each.stripe) for each in step.items]
                        if isinstance(step, messages.Fill)
                        else [(share, step.stripes(role)[place]) for place, share in keeps]
                    )
                    self.receiver.expect(extent)
                case messages.Tidy(trim=trim) if trim:
                    self._store((share, stripe) for stripe, share in trim)
                case messages.Sync():
                    self._send(messages.Synced())
                case messages.Ping() | messages.Reset():
                    self.receiver.report_due = True
            self.collect()

    async def heartbeat(self):
        while True:
            await trio.sleep(HEARTBEAT_SECONDS)
            self._send(self.receiver.report(trio.current_time()))

    def collect(self):
        while self.receiver.payloads:
            number, _ = self.receiver.payloads.popleft()
            self._store(self._fills.pop(number))
            self.receiver.finish(number)
        if self.receiver.report_due:
            self._send(self.receiver.report(trio.current_time()))

    def _store(self, shares):
        stored = tuple((share, (stripe.digest,)) for share, stripe in shares)
        self._stand_ins.stored += len(stored)
        self._send(messages.Holdings(stored, (), self._used))
