"""The greeting, and the messages of control commands. Light, so that commands start quickly."""

from collections.abc import Callable
from dataclasses import dataclass

from .codec import Codec
from .history import GetReport, TrafficReport
from .jobs import Cancel, GetJobs, JobList, JobSummary, Push, PushResult

MIN_GAIN = 0.05  # What a plan from learned popularity must save to replace the one in force.


@dataclass(frozen=True)
class Hello:
    """The first frame of every connection. `role` is what the caller means to act as."""

    version: int
    role: str
    secret: bytes


@dataclass(frozen=True)
class Refused:
    """The last frame of a connection that the server ends."""

    reason: str
    kind: str = "failed"  # It may also be "input", "token", "removed" or "busy" (try again).


@dataclass(frozen=True)
class GetStatus:
    pass


@dataclass(frozen=True)
class Place:
    """The command to make a plan and fill the caches by it."""

    scheme: str = "auto"
    popularity: str = "uniform"  # A law, `learned`, or the name of the table in `counts`.
    counts: tuple[tuple[str, float], ...] | None = None
    active: float = 1.0
    batch: int = 1
    dry_run: bool = False
    min_gain: float = 0.0
    wait: float = 30.0
    check: bool = True  # Have the clients read all that they hold.
    measure: bool = False  # Go by the measured concurrency, if any, in place of `active`.
    pin: tuple[str, ...] = ()
    unpin: tuple[str, ...] = ()
    viewers: float = 0  # Plan for so many at once, whatever is measured.


@dataclass(frozen=True)
class Round:
    requests: tuple[tuple[str, str], ...] = ()  # Client and path; none for a random round.
    seed: int | None = None
    wait: float = 30.0


@dataclass(frozen=True)
class Remove:
    name: str


@dataclass(frozen=True)
class GetToken:
    """The command to make one site's own token, or to show it again. Done has the token."""

    name: str


@dataclass(frozen=True)
class Rotate:
    role: str


@dataclass(frozen=True)
class Explain:
    path: str


@dataclass(frozen=True)
class Purge:
    path: str


@dataclass(frozen=True)
class Reload:
    pass


@dataclass(frozen=True)
class Progress:
    """Sent while a command runs, so that silence always means trouble."""

    task: str
    done: int = 0
    total: int = 0
    notes: tuple[str, ...] = ()  # What holds it up.


Reporter = Callable[[Progress], None]


@dataclass(frozen=True)
class ClientStatus:
    name: str
    state: str  # offline, joining, placing or ready.
    slot: int | None
    cache_size: int
    transport: str = ""  # multicast or unicast, once it is known.
    note: str = ""
    cached_bytes: int = 0
    planned_bytes: int = 0
    loss: float = 0.0
    dropped_datagrams: int = 0
    objects: int = 0  # These small responses are part of `cached_bytes`.


@dataclass(frozen=True)
class OriginStatus:
    prefix: str
    url: str
    trouble: str = ""  # Why the last request failed, if it did.
    requests: int = 0
    failures: int = 0
    received_bytes: int = 0

    @property
    def health(self) -> str:
        return (
            f"failing: {self.trouble}" if self.trouble else "up" if self.requests else "not asked"
        )


@dataclass(frozen=True)
class ChannelStatus:
    """A live channel."""

    playlist: str
    sites: tuple[str, ...] = ()  # Those that watch it.
    delay: float | None = None  # Seconds until the last of them said that it had a new segment.


@dataclass(frozen=True)
class Status:
    """The server now. Byte counts run from its start."""

    library: str
    files: int
    library_bytes: int
    scheme: str | None
    plan: str
    clients: tuple[ClientStatus, ...]
    rate: float  # Bits a second.
    payload_bytes: int
    wire_bytes: int
    hpf_bytes: int
    placement_wire_bytes: int
    refused_connections: int
    warning: str = ""
    added_files: int = 0  # Since the last placement, or else since the server's start.
    busy_clients: float = 0.0  # At once, as measured. 0 until there has been enough traffic.
    pins: tuple[str, ...] = ()
    advice: str = ""  # Given when ordinary caches would have done better.
    mtu: int = 0  # The MTU that datagrams are sized for.
    remarks: tuple[str, ...] = ()  # On a narrow path, and on hosts without raptorq.
    file_troubles: tuple[str, ...] = ()  # The first few files that cannot be read.
    origins: tuple[OriginStatus, ...] = ()
    spool_bytes: int = 0
    spool_size: int = 0
    channels: tuple[ChannelStatus, ...] = ()
    objects: int = 0  # These small responses are part of `spool_bytes`, and not of `files`.
    jobs: tuple[JobSummary, ...] = ()
    may_fill: bool = True  # Whether it is within the fill hours.
    prefetch: bool = False  # Whether that is on. Its counts run on through restarts.
    prefetched_bytes: int = 0  # A byte counts once for each site that got it.
    prefetched_used_bytes: int = 0  # These were in titles that were then watched there.
    prefetch_payload_bytes: int = 0  # The link has carried this for it.
    origin_files: int = 0  # This many of `files` are origins' large objects, or slices of them.
    origin_bytes: int = 0  # Those take this much of `library_bytes`.

    @property
    def saved_bytes(self) -> int:
        return self.hpf_bytes - self.payload_bytes


@dataclass(frozen=True)
class PlaceResult:
    scheme: str
    plan: str
    kept: bool  # The plan in force stayed, because a new one would gain too little.
    predicted_rate: float
    predicted_hpf_rate: float
    predicted_placement_bytes: int
    unmatched: int
    unmatched_names: tuple[str, ...]  # The first few.
    payload_bytes: int = 0
    wire_bytes: int = 0
    seconds: float = 0.0
    offline: tuple[str, ...] = ()  # These are filled when they return.
    errors: tuple[str, ...] = ()
    active: float = 1.0  # What the plan was made for.
    batch: int = 1
    measured: bool = False
    predicted_bytes: int = 0  # To get from the present caches to the plan.
    warning: str = ""
    pinned_files: int = 0
    viewers: float = 0  # If it was made for streams: for how many at once.


@dataclass(frozen=True)
class RequestResult:
    client: str
    path: str
    size: int
    error: str | None


@dataclass(frozen=True)
class RoundResult:
    delivered: int
    failed: int
    payload_bytes: int
    wire_bytes: int
    hpf_bytes: int
    seconds: float
    requests: tuple[RequestResult, ...]


@dataclass(frozen=True)
class Holding:
    """What one site has of one file."""

    client: str
    form: str  # whole, coded, partial or none.
    cached_bytes: int
    reason: str
    online: bool = True
    cache_status: str = ""  # A prediction of what its next reader would be told.


@dataclass(frozen=True)
class Explanation:
    path: str
    size: int
    rank: int | None  # In the plan, from 1.
    planned: str  # What the plan gives it, in words.
    chance: float  # Of being the next request, by the forecast.
    delivery: str  # How it would be sent, in words.
    sites: tuple[Holding, ...]
    files: int = 1  # A folder has more, and a response that is not stored has none.
    caching: str = ""  # For an origin's response: whether it is stored, and for how long, in words.


@dataclass(frozen=True)
class Done:
    message: str


Command = (
    GetStatus
    | Place
    | Round
    | Remove
    | Rotate
    | Explain
    | Purge
    | Reload
    | Push
    | GetJobs
    | Cancel
    | GetToken
    | GetReport
)
Reply = (
    Progress
    | Status
    | PlaceResult
    | RoundResult
    | Done
    | Refused
    | Explanation
    | PushResult
    | JobList
    | TrafficReport
)

HELLO: Codec[Hello] = Codec(Hello)
COMMAND: Codec[Command] = Codec(Command)
REPLY: Codec[Reply] = Codec(Reply)
