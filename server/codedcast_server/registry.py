"""The enrolled clients: which store owns each name, and each client's place in the plan."""

import hashlib
import hmac
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import trio

from codedcast_coding.codes.shares import Scatter
from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.planning.plan import Plan
from codedcast_host.files import read_record, write_record
from codedcast_host.tasks import Signal
from codedcast_host.text import describe
from codedcast_protocol.control.messages import Join
from codedcast_protocol.limits import MAX_CLIENTS, check_name
from codedcast_protocol.sockets.tokens import RefusedError

log = logging.getLogger(__name__)

STATE_FORMAT = 1  # This is the format version of the whole state folder.
_RETRY_SECONDS = 15.0


@dataclass
class Enrolment:
    """A client that has joined, whether or not it is connected now."""

    name: str
    identity: str  # This is a hash of the secret in the client's store.
    cache_size: int
    # The client's number among the plan's members determines its slot or its seed.
    number: int | None = None
    adapted: bool = False  # Whether traffic has changed the cache since the last placement.


class Registry:
    """Holds the enrolled clients, and saves changes in the background or at once with `save`."""

    def __init__(self, state: Path) -> None:
        self._path = state / "state.json"
        record = read_record(self._path, STATE_FORMAT)
        try:
            clients = [Enrolment(**fields) for fields in record["clients"]] if record else []
        except (KeyError, TypeError):
            raise CodedcastError(f"{self._path} is damaged; restore it, or move it away") from None
        self.clients = {client.name: client for client in clients}
        self._saved = None if record is None else self._rows()
        self._saving, self._changed = trio.Lock(), Signal()
        self.flush()

    async def run(self) -> None:
        has_failed = False
        while True:
            await self._changed.wait(_RETRY_SECONDS)
            # A failed save does little harm: at worst, a restart brings the caches back to the
            # plan.
            try:
                await self.save()
                has_failed = False
            except OSError as error:
                if not has_failed:
                    log.warning("cannot save %s: %s", self._path, describe(error))
                has_failed = True

    async def save(self) -> None:
        async with self._saving:
            while (rows := self._rows()) != self._saved:
                await trio.to_thread.run_sync(self.flush, rows)

    def flush(self, rows: list[dict[str, object]] | None = None) -> None:
        """Write the clients to disk if they have changed. This blocks."""
        if (rows := self._rows() if rows is None else rows) != self._saved:
            write_record(self._path, STATE_FORMAT, {"clients": rows})
            self._saved = rows

    def verify(self, join: Join) -> None:
        try:
            known = self.clients.get(check_name(join.name))
        except InputError as error:
            raise RefusedError(str(error), "input") from None
        if known is None and len(self.clients) >= MAX_CLIENTS:
            raise RefusedError(f"the server is at its limit of {MAX_CLIENTS} clients")
        if known and self.has_other_store(join):
            raise RefusedError(
                f"the name {join.name!r} is taken by a client with another store. If this is that "
                f"site with a new disk, give it the token from `codedcast token {join.name}`, or "
                f"run `codedcast remove {join.name}`. Otherwise choose another name"
            )

    def has_other_store(self, join: Join) -> bool:
        known = self.clients.get(join.name)
        return known is not None and not hmac.compare_digest(known.identity, _hash(join.identity))

    def replace_store(self, join: Join) -> None:
        """Give a site's name to its new store.

        The site keeps its slot, so no other cache changes.
        """
        known = self.clients[join.name]
        known.identity, known.adapted = _hash(join.identity), False

    def enrol(self, join: Join, plan: Plan | None) -> Enrolment:
        self.verify(join)
        fresh = Enrolment(join.name, _hash(join.identity), join.cache_size)
        client = self.clients.setdefault(join.name, fresh)
        client.cache_size = join.cache_size
        self._seat(client, plan)
        self._changed.notify()
        return client

    def remove(self, name: str) -> bool:
        """Remove a client, and return whether it was enrolled."""
        return self.clients.pop(name, None) is not None

    def seats(self, plan: Plan, previous: Plan | None) -> dict[str, int]:
        """Return the number of each member of a new plan.

        If the layouts are unchanged, members keep their numbers. Only a member whose number is
        beyond the slots, and so shares a slot, may move to a free one.
        """
        members = sorted(name for name, c in self.clients.items() if plan.admits(c.cache_size))
        room = max([len(members), *(a.slots for a in plan.layouts if not isinstance(a, Scatter))])
        seats = {}
        if previous is not None and previous.layouts == plan.layouts:
            numbers = {name: self.clients[name].number for name in members}
            seats = {name: n for name, n in numbers.items() if n is not None and n < room}
        taken = set(seats.values())
        free = (number for number in count() if number not in taken)
        return {name: seats[name] if name in seats else next(free) for name in members}

    def reseat(self, plan: Plan, previous: Plan | None, *, afresh: bool) -> None:
        """Renumber the clients for a new plan.

        `afresh` means that the caches return to what the plan says, and lose what traffic has
        changed.
        """
        seats = self.seats(plan, previous)
        for name, client in self.clients.items():
            client.number, client.adapted = seats.get(name), client.adapted and not afresh
        self._changed.notify()

    def mark_adapted(self, clients: Iterable[Enrolment]) -> None:
        for client in (client for client in clients if not client.adapted):
            client.adapted = True
            self._changed.notify()

    def _seat(self, client: Enrolment, plan: Plan | None) -> None:
        if plan is None or not plan.admits(client.cache_size):
            client.number = None
        elif client.number is None:
            taken = {other.number for other in self.clients.values()}
            client.number = next(number for number in count() if number not in taken)

    def _rows(self) -> list[dict[str, object]]:
        return [dict(vars(client)) for client in self.clients.values()]


def _hash(identity: bytes) -> str:
    return hashlib.sha256(identity).hexdigest()
