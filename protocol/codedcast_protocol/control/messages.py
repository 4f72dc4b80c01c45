"""Messages between the server and a client daemon. docs/protocol.md gives their order."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from codedcast_coding.codes.shares import Share
from codedcast_coding.steps import ArrayStep, PlainStep, RandomStep, Step
from codedcast_coding.stripes import (
    CHUNK_BYTES,
    DIGEST_BYTES,
    MAX_STRIPE_BYTES,
    Stripe,
    checksum,
    stripe_sizes,
)

from ..limits import FIRST_LEVEL, MAX_HITS, MAX_SURVEYED_FOLDERS, check_path
from ..repair.blocks import Extent
from ..repair.datagram import KEY_BYTES
from ..repair.receiver import Report
from .admin import Refused
from .codec import Codec
from .history import Served
from .live import LiveStep, Unavailable, Watch
from .objects import Counted, Inquiry, ObjectStep, Usage
from .resources import Metadata, Origins, Request

Digests = tuple[bytes, ...]
KEY_LENGTH = 12  # Of a manifest's key.
MAX_RANGE_BITS = 20


def check_stripe_bytes(stripe_bytes: int) -> None:
    if stripe_bytes % CHUNK_BYTES or not 0 < stripe_bytes <= MAX_STRIPE_BYTES:
        raise ValueError("stripes are 1 to 8 whole MiB")


def _check_due(due: tuple[float, ...], stripes: int) -> None:
    if len(due) not in (0, stripes):
        raise ValueError("due times are given for every stripe or for none")


@dataclass(frozen=True)
class Manifest:
    """One version of one file, as the digests of its stripes."""

    path: str
    size: int
    modified: int  # Seconds since 1970.
    version: bytes  # A hash of the content.
    stripe_bytes: int
    digests: bytes

    def __post_init__(self) -> None:
        check_path(self.path)
        check_stripe_bytes(self.stripe_bytes)
        if len(self.digests) != -(-self.size // self.stripe_bytes) * DIGEST_BYTES:
            raise ValueError("a manifest has one digest for each stripe")

    @cached_property
    def stripes(self) -> list[Stripe]:
        return [
            Stripe(self.digests[n * DIGEST_BYTES : (n + 1) * DIGEST_BYTES], size)
            for n, size in enumerate(stripe_sizes(self.size, self.stripe_bytes))
        ]

    @cached_property
    def key(self) -> bytes:
        """A short name by which two ends can tell that they have the same manifest."""
        return checksum(MANIFEST.dumps(self))[:KEY_LENGTH]


@dataclass(frozen=True)
class Join:
    name: str
    identity: bytes  # The store's secret, which binds the name to it.
    cache_size: int
    level: int = FIRST_LEVEL
    raptorq: bool = True  # Whether its host has that.
    codings: tuple[str, ...] = ()  # It can decompress payloads in these.


@dataclass(frozen=True)
class Holdings:
    """Shares that the client has stored, and stripes of which it no longer has any."""

    stored: tuple[tuple[Share, Digests], ...] = ()
    lost: Digests = ()
    used: int = 0  # Bytes in the cache now.


@dataclass(frozen=True)
class Sums:
    """Checksums of what the client holds, by range of digests. `comparing.py` explains."""

    bits: int
    ranges: tuple[int, ...]  # Rising.
    sums: bytes

    def __post_init__(self) -> None:
        rising = all(a < b for a, b in pairwise(self.ranges))
        if not (self.bits <= MAX_RANGE_BITS and rising and len(self.sums) == 8 * len(self.ranges)):
            raise ValueError(f"ranges rise, have up to {MAX_RANGE_BITS} bits, and a sum each")
        if not self.ranges or self.ranges[-1] >> self.bits:
            raise ValueError("there is no such range")


@dataclass(frozen=True)
class Differing:
    """Answers Sums. In its other ranges, the server now knows what the client holds."""

    ranges: tuple[int, ...]


@dataclass(frozen=True)
class Ready:
    """The client has listed its holdings and listens to the group, unless `trouble` says why."""

    buffer: int
    mtu: int
    catalog: Digests
    trouble: str | None = None


@dataclass(frozen=True)
class Lookup:
    """What a Request without a target was before level 10. Found answers it."""

    number: int
    path: str
    counted: bool  # Whether this is a request for the file, for learned popularity.
    known: bytes = b""  # The key of a manifest that the client has already.
    chunks: bool = False  # The manifest is to have stripes of one chunk, whatever the plan says.
    live: bool = False  # The answer may name a live channel, in place of a manifest.


@dataclass(frozen=True)
class Hits:
    """Requests that the site answers from its cache. Outdated answers it, if it has any `files`."""

    number: int
    responses: tuple[tuple[str, int], ...]  # Each of the origins' has its name and its count.
    # Each of the folder's has its path, its count, the start of its version, and its date.
    files: tuple[tuple[str, int, bytes, int], ...] = ()

    def __post_init__(self) -> None:
        if len(self.responses) + len(self.files) > MAX_HITS:
            raise ValueError(f"a report has {MAX_HITS} files at most")


@dataclass(frozen=True)
class Outdated:
    """These files of a report of hits are no longer as it says, and so were not counted."""

    number: int
    paths: tuple[str, ...]


@dataclass(frozen=True)
class Browse:
    number: int
    prefix: str
    after: str
    shallow: bool = False  # Give a folder, with a slash at its end, in place of all that is in it.
    limit: int = 0  # The most entries wanted; 0 for the server's own page size.


@dataclass(frozen=True)
class Survey:
    """Asks how many files are under these folders, which are empty or end in a slash."""

    number: int
    folders: tuple[str, ...]

    def __post_init__(self) -> None:
        if len(self.folders) > MAX_SURVEYED_FOLDERS:
            raise ValueError(f"a survey has {MAX_SURVEYED_FOLDERS} folders at most")


@dataclass(frozen=True)
class Want:
    """A request for stripes of one version of a file."""

    path: str
    version: bytes
    stripe_bytes: int
    indices: tuple[int, ...]
    fetch: int = 0  # The Fetch that this serves, if any.
    first: bool = False  # The start of a request, which may wait in the batching window.
    plain: bool = False  # Decoding failed, so do not rely on the cache.
    due: tuple[float, ...] = ()  # For each stripe, in how many seconds it is needed, if known.
    # A player has asked for them already, so they are not to be held. With `first` and no due
    # times: the reader has had its first bytes, and may be a player that fills its buffer.
    awaited: bool = False

    def __post_init__(self) -> None:
        check_stripe_bytes(self.stripe_bytes)
        _check_due(self.due, len(self.indices))


@dataclass(frozen=True)
class Retime:
    """New deadlines for stripes that are still queued, as in a Want."""

    digests: Digests
    due: tuple[float, ...] = ()
    awaited: bool = False

    def __post_init__(self) -> None:
        _check_due(self.due, len(self.digests))


@dataclass(frozen=True)
class Unwant:
    digests: Digests


@dataclass(frozen=True)
class Offer:
    """Stripes that are read again from memory, and so pass in no step. The cache may keep them."""

    path: str
    version: bytes
    stripe_bytes: int
    indices: tuple[int, ...]

    def __post_init__(self) -> None:
        check_stripe_bytes(self.stripe_bytes)


@dataclass(frozen=True)
class Fetched:
    number: int
    error: str | None = None
    changed: bool = False


@dataclass(frozen=True)
class Trouble:
    """The store cannot be written."""

    reason: str


@dataclass(frozen=True)
class Audited:
    """Answers Audit."""


@dataclass(frozen=True)
class Synced:
    """Answers Sync."""

    error: str | None = None


@dataclass(frozen=True)
class Welcome:
    run: int
    key: bytes
    group: str
    port: int
    source: str
    level: int = FIRST_LEVEL

    def __post_init__(self) -> None:
        if not (len(self.key) == KEY_BYTES and self.run < 1 << 16 and self.port < 1 << 16):
            raise ValueError("a welcome has a 32-byte key, and a 16-bit run and port")


@dataclass(frozen=True)
class Rekey:
    """The server seals its datagrams with this key from now on."""

    key: bytes

    def __post_init__(self) -> None:
        if len(self.key) != KEY_BYTES:
            raise ValueError("a key has 32 bytes")


@dataclass(frozen=True)
class FillItem:
    """Placement data: the share `sent` of a stripe, of which this client keeps `keep`."""

    stripe: Stripe
    sent: Share
    keep: Share
    checksum: bytes  # Of the bytes sent; empty when they are the whole stripe.


@dataclass(frozen=True)
class Fill:
    """A cache fill: a step whose shares are stored, and not decoded."""

    items: tuple[FillItem, ...]


@dataclass(frozen=True)
class Announce:
    """A step. Its payload follows by multicast, or with no symbol size, in Payload frames."""

    extent: Extent
    step: PlainStep | ArrayStep | RandomStep | Fill | LiveStep | ObjectStep
    role: int = 0
    keeps: tuple[tuple[int, Share], ...] = ()  # To store, by place among the role's stripes.
    parity: bool = False  # This client's losses are repaired with parity, and not by RaptorQ.
    coding: str = ""  # The payload of a plain step or a fill is compressed in this.

    def __post_init__(self) -> None:
        step = self.step
        if isinstance(step, ArrayStep) and not any(step.lanes[self.role : self.role + 1]):
            raise ValueError("the role has no lane in the step")
        if isinstance(step, RandomStep) and self.role >= len(step.requests):
            raise ValueError("the role has no request in the step")
        if self.keeps:
            stripes = step.stripes(self.role) if isinstance(step, Step) else []
            if max(place for place, _ in self.keeps) >= len(stripes):
                raise ValueError("the role has no such stripe to keep")


@dataclass(frozen=True)
class Payload:
    data: bytes


@dataclass(frozen=True)
class Tidy:
    """Eviction: drop and trim shares, and update the catalog. It takes no new data."""

    drop: Digests = ()
    trim: tuple[tuple[Stripe, Share], ...] = ()
    forget: Digests = ()  # Catalog keys.
    learn: tuple[Manifest, ...] = ()
    metadata: tuple[tuple[str, Metadata], ...] = ()  # By path, for the learned files of origins.


@dataclass(frozen=True)
class Keep:
    """Answers Offer, if anything is to be stored: these shares of its stripes."""

    shares: tuple[tuple[Stripe, Share], ...]


@dataclass(frozen=True)
class Audit:
    """Check all cached data, and report what is lost."""


@dataclass(frozen=True)
class Sync:
    """Make the whole stripes and the catalog outlast a power cut, once earlier work is done."""


@dataclass(frozen=True)
class Fetch:
    number: int
    manifest: Manifest


@dataclass(frozen=True)
class Abort:
    """The round behind these fetches is over."""

    numbers: tuple[int, ...]


@dataclass(frozen=True)
class Found:
    number: int
    manifest: Manifest | None = None  # None if the known one is current, or on an error.
    error: str | None = None
    busy: bool = False  # The error says nothing about the file.
    rate: float | None = None  # The link's bytes a second, if that is known.
    channel: str | None = None  # The live channel that has the file, and is being sent.


@dataclass(frozen=True)
class Response:
    """Answers Request. Without metadata, an error or a channel, the folder has the file."""

    number: int
    metadata: Metadata | None = None
    manifest: Manifest | None = None  # None if the known one is current, or if there is none.
    private: bool = False  # It must not be stored. Any content follows in Body frames.
    error: str | None = None
    status: int = 0  # For the error.
    rate: float | None = None
    channel: str | None = None  # The live channel that has the file, and is being sent.
    reason: str = ""  # A `Reason`, for an origin's response.
    follows: bool = False  # Body frames follow, though the status is an error's.


@dataclass(frozen=True)
class Body:
    """The next bytes of a private response, or of a request's body. An empty one is the last."""

    number: int
    data: bytes = b""
    error: str | None = None


@dataclass(frozen=True)
class Credit:
    """The receiver of a Body will take so many bytes more. 0 says that it has left."""

    number: int
    size: int


@dataclass(frozen=True)
class Deflated:
    """Another message, as the next piece of the connection's one deflate stream."""

    data: bytes


@dataclass(frozen=True)
class Listing:
    number: int
    files: tuple[tuple[str, int], ...]
    more: bool
    dates: tuple[int, ...] = ()  # For each of a shallow listing's files.
    error: str | None = None


@dataclass(frozen=True)
class Surveyed:
    number: int
    counts: tuple[int, ...]


@dataclass(frozen=True)
class Changed:
    """An invalidation of these paths. A folder ends in a slash; the empty path is everything."""

    paths: tuple[str, ...]
    pinned: tuple[str, ...] = ()  # In an outage, these folders stay as they are until a changeover.


@dataclass(frozen=True)
class Vouch:
    """A lease on the catalog, from when every earlier Tidy is done until the next Changed."""

    edition: int  # It differs whenever the library's paths do.
    watched: bool  # False if changes may go unnoticed for a while.


@dataclass(frozen=True)
class Gone:
    """This version of a file can no longer be delivered."""

    path: str
    version: bytes
    reason: str
    changed: bool = True
    dropped: Digests = ()  # Stripes that were queued as this file's. Another may have them too.


@dataclass(frozen=True)
class Reset:
    """The server has forgotten the client's wants and open steps: ask again."""


@dataclass(frozen=True)
class Ping:
    """Answer with a Report."""


FromClient = (
    Join
    | Sums
    | Holdings
    | Ready
    | Report
    | Lookup
    | Browse
    | Survey
    | Want
    | Retime
    | Unwant
    | Offer
    | Request
    | Credit
    | Body
    | Watch
    | Fetched
    | Trouble
    | Audited
    | Hits
    | Usage
    | Counted
    | Synced
    | Served
)
FromServer = (
    Welcome
    | Refused
    | Differing
    | Announce
    | Payload
    | Tidy
    | Keep
    | Audit
    | Fetch
    | Abort
    | Found
    | Origins
    | Response
    | Body
    | Credit
    | Deflated
    | Unavailable
    | Listing
    | Surveyed
    | Changed
    | Vouch
    | Gone
    | Reset
    | Ping
    | Outdated
    | Inquiry
    | Sync
    | Rekey
)

MANIFEST: Codec[Manifest] = Codec(Manifest)
SHARE: Codec[Share] = Codec(Share)
FROM_CLIENT: Codec[FromClient] = Codec(FromClient)
FROM_SERVER: Codec[FromServer] = Codec(FromServer)
