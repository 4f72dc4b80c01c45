"""The plan as it is kept in the state folder."""

import logging
from dataclasses import dataclass
from pathlib import Path

from codedcast_coding.planning.plan import Plan
from codedcast_coding.stripes import DIGEST_BYTES, checksum
from codedcast_host.files import write_atomically
from codedcast_protocol.control.codec import Codec, ProtocolError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SavedPlan:
    """A plan with the ranking and the conditions that it was made for. Its fields are stored."""

    plan: Plan
    description: str
    paths: tuple[str, ...]  # Most popular first.
    popularity: tuple[float, ...]
    active: float
    batch: int
    measured: bool | None = None  # Whether `active` was left to the server.
    placed: bool = True  # False while traffic alone has filled the caches.
    pins: tuple[str, ...] = ()  # Files and folders.
    pinned: int = 0  # How many of `paths`, the first, those had.

    @property
    def follows_concurrency(self) -> bool:
        return self.active == 1 if self.measured is None else self.measured

    def askers(self, clients: int) -> int:
        """How many of so many clients it expects to ask at once."""
        return max(round(self.active * clients), 1)

    def save(self, state: Path) -> None:
        write_checked(state / "plan", _SAVED_PLAN.dumps(self))


UNPLACED = SavedPlan(Plan("auto"), "Caches fill from traffic.", (), (), 1, 1, True, placed=False)
_SAVED_PLAN: Codec[SavedPlan] = Codec(SavedPlan)


def load_plan(state: Path) -> SavedPlan | None:
    try:
        return _SAVED_PLAN.loads(read_checked(state / "plan"))
    except FileNotFoundError:
        return UNPLACED
    except ProtocolError:
        log.warning("the saved plan is damaged; caches stay as they are until the next `place`")
        return None


def write_checked(path: Path, body: bytes) -> None:
    write_atomically(path, checksum(body) + body)


def read_checked(path: Path) -> bytes:
    data = path.read_bytes()
    if checksum(body := data[DIGEST_BYTES:]) != data[:DIGEST_BYTES]:
        raise ProtocolError("wrong checksum")
    return body
