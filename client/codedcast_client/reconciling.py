"""The start of a connection: bringing the server's idea of the cache in line with the cache."""

import numpy as np
import trio

from codedcast_coding.holdings.digests import Heads
from codedcast_protocol.control.admin import Refused
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.comparing import Comparison
from codedcast_protocol.control.messages import (
    FROM_CLIENT,
    FROM_SERVER,
    Differing,
    Digests,
    Holdings,
    Ping,
)
from codedcast_protocol.limits import SUMS_LEVEL
from codedcast_protocol.sockets.connection import Connection
from codedcast_protocol.sockets.tokens import RefusedError

from .store import Store
from .store.index import Names
from .store.shares import DIGESTS_PER_MESSAGE


async def reconcile(store: Store, connection: Connection, level: int) -> Digests:
    """Report the shares that the server does not know of; return the keys of such manifests."""
    contents = await trio.to_thread.run_sync(store.take_contents)
    comparison = Comparison({kind: _heads(names) for kind, names in contents.items()})
    while level >= SUMS_LEVEL and (question := comparison.question()):
        connection.send(FROM_CLIENT.frame(question))
        comparison.on_answer(await _answer(connection))
    unknown = {kind: names[comparison.unknown[kind]] for kind, names in contents.items()}
    connection.send(FROM_CLIENT.frame(Holdings(used=store.used)))
    for share, digests in unknown.items():
        for start in range(0, len(digests), DIGESTS_PER_MESSAGE) if share else ():
            assert share is not None
            stored = share, tuple(digests[start : start + DIGESTS_PER_MESSAGE].tolist())
            connection.send(FROM_CLIENT.frame(Holdings((stored,), (), store.used)))
            await connection.flush()
    return tuple(unknown[None].tolist())


def _heads(names: Names) -> Heads:
    return np.ndarray(len(names), "<u8", names, strides=names.strides).copy()


async def _answer(connection: Connection) -> Differing:
    while True:
        match await connection.receive(FROM_SERVER):
            case Differing() as answer:
                return answer
            case Refused(reason, kind):
                raise RefusedError(reason, kind)
            case Ping():
                pass  # The next question shows that we are alive.
            case other:
                raise ProtocolError(f"{type(other).__name__} is out of place")
