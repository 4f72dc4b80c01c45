"""Enrolled clients: whose name is whose, and each one's place in the plan."""

import hashlib
import hmac
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path

from codedcast_coding.errors import CodedcastError
from codedcast_coding.plan import Plan
from codedcast_coding.shares import Scatter
from codedcast_host.files import read_record, write_record
from codedcast_protocol.control.messages import Join
from codedcast_protocol.limits import MAX_CLIENTS, check_name
from codedcast_protocol.sockets.tokens import RefusedError

STATE_FORMAT = 1  # Of the whole state folder.


@dataclass
class Enrolment:
    name: str
    identity: str  # A hash of its store's secret.
    cache_size: int
    number: int | None = None  # Its place among the plan's members: it gives the slot or seed.


class Registry:
    def __init__(self, state: Path) -> None:
        self._path = state / "state.json"
        record = read_record(self._path, STATE_FORMAT)
        try:
            clients = [Enrolment(**fields) for fields in record["clients"]] if record else []
        except (KeyError, TypeError):
            raise CodedcastError(f"{self._path} is damaged; restore it, or move it away") from None
        self.clients = {client.name: client for client in clients}
        if record is None:
            self._save()

    def verify(self, join: Join) -> None:
        known = self.clients.get(check_name(join.name))
        if known is None and len(self.clients) >= MAX_CLIENTS:
            raise RefusedError(f"the server is at its limit of {MAX_CLIENTS} clients")
        if known and not hmac.compare_digest(known.identity, _hash(join.identity)):
            raise RefusedError(
                f"the name {join.name!r} is taken by a client with another store; choose another "
                f"name, or if that client is gone for good, run: codedcast remove {join.name}"
            )

    def enrol(self, join: Join, plan: Plan | None) -> Enrolment:
        self.verify(join)
        fresh = Enrolment(join.name, _hash(join.identity), join.cache_size)
        client = self.clients.setdefault(join.name, fresh)
        before = None if client is fresh else asdict(client)
        client.cache_size = join.cache_size
        self._seat(client, plan)
        if asdict(client) != before:
            self._save()
        return client

    def remove(self, name: str) -> None:
        if self.clients.pop(name, None) is None:
            raise CodedcastError(f"no client is called {name!r}")
        self._save()

    def reseat(self, plan: Plan, previous: Plan | None) -> None:
        """Number a new plan's members. Under the same array, move only those who double up."""
        members = sum(plan.admits(client.cache_size) for client in self.clients.values())
        room = max([members, *(a.slots for a in plan.layouts if not isinstance(a, Scatter))])
        same = previous is not None and previous.layouts == plan.layouts
        for client in self.clients.values():
            if not (same and plan.admits(client.cache_size) and (client.number or 0) < room):
                client.number = None
        for name in sorted(self.clients):
            self._seat(self.clients[name], plan)
        self._save()

    def _seat(self, client: Enrolment, plan: Plan | None) -> None:
        if plan is None or not plan.admits(client.cache_size):
            client.number = None
        elif client.number is None:
            taken = {other.number for other in self.clients.values()}
            client.number = next(number for number in count() if number not in taken)

    def _save(self) -> None:
        write_record(
            self._path, STATE_FORMAT, {"clients": list(map(asdict, self.clients.values()))}
        )


def _hash(identity: bytes) -> str:
    return hashlib.sha256(identity).hexdigest()
