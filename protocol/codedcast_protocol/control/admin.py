"""The greeting, and the messages of control commands.

This module imports little, so that commands start quickly.
"""

from collections.abc import Callable
from dataclasses import dataclass

from .codec import Codec
from .history import GetReport, TrafficReport
from .jobs import Cancel, GetJobs, JobList, JobSummary, Push, PushResult

# A plan from learned popularity replaces the current plan only if it saves this share of the load.
MIN_GAIN = 0.05


@dataclass(frozen=True)
class Hello:
    """The first frame of every connection. `role` says whether the caller is a client or admin."""

    version: int
    role: str
    secret: bytes


@dataclass(frozen=True)
class Refused:
    """The last frame of a connection that the server ends."""

    reason: str
    # The other kinds are "input", "token", "removed" and "busy". After "busy", try again.
    kind: str = "failed"


@dataclass(frozen=True)
class GetStatus:
    pass


@dataclass(frozen=True)
class Place:
    """The command to make a plan and fill the caches by it."""

    scheme: str = "auto"
    # This is a popularity law, `learned`, or the name of the table in `counts`.
    popularity: str = "uniform"
    counts: tuple[tuple[str, float], ...] | None = None
    active: float = 1.0
    batch: int = 1
    dry_run: bool = False
    min_gain: float = 0.0
    wait: float = 30.0
    check: bool = True  # The clients first read their whole caches, to find damage.
    # Plan for the measured concurrency, if there is one, instead of `active`.
    measure: bool = False
    pin: tuple[str, ...] = ()
    unpin: tuple[str, ...] = ()
    viewers: float = 0  # Plan for this many viewers at once, instead of the measured number.


@dataclass(frozen=True)
class Round:
    # Each request is a client's name and a path. A random round has no requests.
    requests: tuple[tuple[str, str], ...] = ()
    seed: int | None = None
    wait: float = 30.0


@dataclass(frozen=True)
class Remove:
    name: str


@dataclass(frozen=True)
class GetToken:
    """The command to make a site's own token, or to show it again. The Done reply has the token."""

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
    """The server sends this while a command runs, so that silence always means a failure."""

    task: str
    done: int = 0
    total: int = 0
    notes: tuple[str, ...] = ()  # These say what is delaying the command.


Reporter = Callable[[Progress], None]


@dataclass(frozen=True)
class ClientStatus:
    name: str
    state: str  # This is offline, joining, placing or ready.
    slot: int | None
    cache_size: int
    transport: str = ""  # This is multicast or unicast, once the server has chosen.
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
    trouble: str = ""  # This says why the last request failed, if it did.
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
    """The status of one live channel."""

    playlist: str
    sites: tuple[str, ...] = ()  # These sites watch the channel.
    # The slowest site took this many seconds to confirm that it had a new segment.
    delay: float | None = None


@dataclass(frozen=True)
class Status:
    """The server's present state. The byte counts run from the server's start."""

    library: str
    files: int
    library_bytes: int
    scheme: str | None
    plan: str
    clients: tuple[ClientStatus, ...]
    rate: float  # The rate is in bits a second.
    payload_bytes: int
    wire_bytes: int
    hpf_bytes: int
    placement_wire_bytes: int
    refused_connections: int
    warning: str = ""
    added_files: int = 0  # This counts from the last placement, or else from the server's start.
    # This is the measured number of clients that are busy at once. It is 0 until there has been
    # enough traffic.
    busy_clients: float = 0.0
    pins: tuple[str, ...] = ()
    advice: str = ""  # The server gives advice when ordinary caches would have done better.
    mtu: int = 0  # Datagrams are sized for this MTU.
    # These are notes about a path with a small MTU, and about hosts without raptorq.
    remarks: tuple[str, ...] = ()
    file_troubles: tuple[str, ...] = ()  # These are the first few files that cannot be read.
    origins: tuple[OriginStatus, ...] = ()
    spool_bytes: int = 0
    spool_size: int = 0
    channels: tuple[ChannelStatus, ...] = ()
    objects: int = 0  # These small responses are part of `spool_bytes`, and not of `files`.
    jobs: tuple[JobSummary, ...] = ()
    may_fill: bool = True  # This is true during the fill hours.
    # This is true if prefetch is on. The three counts below continue across restarts.
    prefetch: bool = False
    prefetched_bytes: int = 0  # A byte counts once for each site that got it.
    # These prefetched bytes were in titles that the site then watched.
    prefetched_used_bytes: int = 0
    prefetch_payload_bytes: int = 0  # The link has carried this much payload for prefetch.
    origin_files: int = 0  # This many of `files` are origins' large objects, or slices of them.
    origin_bytes: int = 0  # The origins' files take this much of `library_bytes`.

    @property
    def saved_bytes(self) -> int:
        return self.hpf_bytes - self.payload_bytes


@dataclass(frozen=True)
class PlaceResult:
    scheme: str
    plan: str
    kept: bool  # This is true if the current plan stayed, because a new one would gain too little.
    predicted_rate: float
    predicted_hpf_rate: float
    predicted_placement_bytes: int
    unmatched: int
    unmatched_names: tuple[str, ...]  # These are the first few names that match no file.
    payload_bytes: int = 0
    wire_bytes: int = 0
    seconds: float = 0.0
    offline: tuple[str, ...] = ()  # These clients' caches are filled when they reconnect.
    errors: tuple[str, ...] = ()
    active: float = 1.0  # The plan was made for this share of the clients asking at once.
    batch: int = 1
    measured: bool = False
    # Placement must send about this much to bring the present caches to the plan.
    predicted_bytes: int = 0
    warning: str = ""
    pinned_files: int = 0
    viewers: float = 0  # A plan for streaming was made for this many viewers at once.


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
    form: str  # This is whole, coded, partial or none.
    cached_bytes: int
    reason: str
    online: bool = True
    # This predicts the Cache-Status header that the site's next reader would get.
    cache_status: str = ""


@dataclass(frozen=True)
class Explanation:
    path: str
    size: int
    rank: int | None  # This is the file's rank in the plan, counted from 1.
    planned: str  # This says in words how the plan caches the file.
    chance: float  # This is the forecast probability that the next request is for this path.
    delivery: str  # This says in words how the file would be sent.
    sites: tuple[Holding, ...]
    files: int = 1  # A folder may have several files, and a response that is not stored has none.
    # For an origin's response, this says in words whether it is stored, and for how long.
    caching: str = ""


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
