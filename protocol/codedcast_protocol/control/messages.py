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
KEY_LENGTH = 12  # A manifest's key has this many bytes.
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
    modified: int  # This is in seconds since 1970.
    version: bytes  # This is a hash of the content.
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
        """Return a short hash by which two ends can tell that they have the same manifest."""
        return checksum(MANIFEST.dumps(self))[:KEY_LENGTH]


@dataclass(frozen=True)
class Join:
    name: str
    identity: bytes  # This is the store's secret, which proves that the name is this client's.
    cache_size: int
    level: int = FIRST_LEVEL
    raptorq: bool = True  # This is true if the client's host has the raptorq package.
    codings: tuple[str, ...] = ()  # The client can decompress payloads in these formats.


@dataclass(frozen=True)
class Holdings:
    """The shares that the client has stored, and the stripes that it no longer has any share of."""

    stored: tuple[tuple[Share, Digests], ...] = ()
    lost: Digests = ()
    used: int = 0  # The cache now holds this many bytes.


@dataclass(frozen=True)
class Sums:
    """Checksums of what the client holds, by range of digests. `comparing.py` explains them."""

    bits: int
    ranges: tuple[int, ...]  # The ranges are in ascending order.
    sums: bytes

    def __post_init__(self) -> None:
        rising = all(a < b for a, b in pairwise(self.ranges))
        if not (self.bits <= MAX_RANGE_BITS and rising and len(self.sums) == 8 * len(self.ranges)):
            raise ValueError(
                f"ranges must ascend, with one sum each and at most {MAX_RANGE_BITS} bits"
            )
        if not self.ranges or self.ranges[-1] >> self.bits:
            raise ValueError("there is no such range")


@dataclass(frozen=True)
class Differing:
    """The answer to Sums. In the ranges not listed, the server now knows what the client holds."""

    ranges: tuple[int, ...]


@dataclass(frozen=True)
class Ready:
    """The client has listed its holdings, and has joined the multicast group.

    If it could not join the group, `trouble` says why.
    """

    buffer: int
    mtu: int
    catalog: Digests
    trouble: str | None = None


@dataclass(frozen=True)
class Lookup:
    """The form that a Request without a target had before level 10. Found answers it."""

    number: int
    path: str
    counted: bool  # This is true if the lookup counts as a request in learned popularity.
    known: bytes = b""  # This is the key of a manifest that the client already has.
    chunks: bool = False  # The manifest is to have stripes of one chunk, whatever the plan says.
    live: bool = False  # The answer may name a live channel, in place of a manifest.


@dataclass(frozen=True)
class Hits:
    """A report of requests that the site has served from its cache.

    If the report has any `files`, the server answers it with Outdated.
    """

    number: int
    # Each origin's response is given as its name and its number of hits.
    responses: tuple[tuple[str, int], ...]
    # Each file of the library folder is given as its path, its number of hits, the first bytes of
    # its version, and its modification time.
    files: tuple[tuple[str, int, bytes, int], ...] = ()

    def __post_init__(self) -> None:
        if len(self.responses) + len(self.files) > MAX_HITS:
            raise ValueError(f"a report of hits may list at most {MAX_HITS} files")


@dataclass(frozen=True)
class Outdated:
    """The answer to Hits. It lists the files that have changed, whose hits were not counted."""

    number: int
    paths: tuple[str, ...]


@dataclass(frozen=True)
class Browse:
    number: int
    prefix: str
    after: str
    shallow: bool = False  # List each subfolder, with a trailing slash, instead of the files in it.
    limit: int = 0  # List at most this many entries. With 0, the server's own page size applies.


@dataclass(frozen=True)
class Survey:
    """Asks how many files are under each folder. A folder's path is empty or ends in a slash."""

    number: int
    folders: tuple[str, ...]

    def __post_init__(self) -> None:
        if len(self.folders) > MAX_SURVEYED_FOLDERS:
            raise ValueError(f"a survey may list at most {MAX_SURVEYED_FOLDERS} folders")


@dataclass(frozen=True)
class Want:
    """A request for stripes of one version of a file."""

    path: str
    version: bytes
    stripe_bytes: int
    indices: tuple[int, ...]
    fetch: int = 0  # This is the number of the Fetch that needs the stripes, or 0.
    # The stripes are the start of a request, and may wait in the batching window.
    first: bool = False
    plain: bool = False  # Decoding has failed, so the server must not rely on the client's cache.
    # These are the seconds until each stripe is needed, if they are known.
    due: tuple[float, ...] = ()
    # A player is already waiting for the stripes, so the server must not hold them back. With
    # `first` and no due times, this means instead that the reader has had its first bytes, and may
    # be a player that is filling its buffer.
    awaited: bool = False

    def __post_init__(self) -> None:
        check_stripe_bytes(self.stripe_bytes)
        _check_due(self.due, len(self.indices))


@dataclass(frozen=True)
class Retime:
    """New deadlines for stripes that are still queued. The fields mean the same as in a Want."""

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
    """A reader is reading these stripes again from memory, so no step carries them.

    The server may answer with Keep, to have the cache store them.
    """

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
    """The client cannot write to its store."""

    reason: str


@dataclass(frozen=True)
class Audited:
    """The answer to Audit."""


@dataclass(frozen=True)
class Synced:
    """The answer to Sync."""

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
    """One stripe of a fill. The payload has the share `sent`, and this client stores `keep`."""

    stripe: Stripe
    sent: Share
    keep: Share
    checksum: bytes  # This is the hash of the bytes sent. It is empty if they are the whole stripe.


@dataclass(frozen=True)
class Fill:
    """A cache fill: a step whose shares are stored, and not decoded."""

    items: tuple[FillItem, ...]


@dataclass(frozen=True)
class Announce:
    """The description of a step, which the server sends before the payload.

    The payload follows by multicast, or in Payload frames if the symbol size is 0.
    """

    extent: Extent
    step: PlainStep | ArrayStep | RandomStep | Fill | LiveStep | ObjectStep
    role: int = 0
    # The client must store these shares. Each comes with its stripe's index among the role's
    # stripes.
    keeps: tuple[tuple[int, Share], ...] = ()
    parity: bool = False  # This client's losses are repaired with parity, and not by RaptorQ.
    coding: str = ""  # The payload of a plain step or a fill is compressed in this format.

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
    """An order to drop and trim shares, and to update the catalog. No payload comes with it."""

    drop: Digests = ()
    trim: tuple[tuple[Stripe, Share], ...] = ()
    forget: Digests = ()  # These are the keys of the manifests to delete from the catalog.
    learn: tuple[Manifest, ...] = ()
    # This has the path and the metadata of each origin's file in `learn`.
    metadata: tuple[tuple[str, Metadata], ...] = ()


@dataclass(frozen=True)
class Keep:
    """The answer to an Offer, with the shares to store. It is sent only if there are any."""

    shares: tuple[tuple[Stripe, Share], ...]


@dataclass(frozen=True)
class Audit:
    """Check all cached data, and report what is lost."""


@dataclass(frozen=True)
class Sync:
    """Finish earlier work, and then flush the whole stripes and the catalog to disk.

    They then survive a power cut.
    """


@dataclass(frozen=True)
class Fetch:
    number: int
    manifest: Manifest


@dataclass(frozen=True)
class Abort:
    """The round that started these fetches is over, so the client must abandon them."""

    numbers: tuple[int, ...]


@dataclass(frozen=True)
class Found:
    number: int
    # This is None if the client's known manifest is current, or if there is an error.
    manifest: Manifest | None = None
    error: str | None = None
    busy: bool = False  # The error does not mean that the file is missing.
    rate: float | None = None  # This is the link's rate in bytes a second, if it is known.
    # This names the live channel that lists the file, if that channel is being sent.
    channel: str | None = None


@dataclass(frozen=True)
class Response:
    """The answer to a Request.

    If it has no metadata, error or channel, the path is a file in the library folder.
    """

    number: int
    metadata: Metadata | None = None
    # This is None if the client's known manifest is current, or if there is no manifest.
    manifest: Manifest | None = None
    private: bool = False  # The response must not be stored. Any content follows in Body frames.
    error: str | None = None
    status: int = 0  # This is the HTTP status that goes with the error.
    rate: float | None = None
    # This names the live channel that lists the file, if that channel is being sent.
    channel: str | None = None
    reason: str = ""  # For an origin's response, this is the `Reason` to give in Cache-Status.
    follows: bool = False  # Body frames follow, even if the status is an HTTP error.


@dataclass(frozen=True)
class Body:
    """The next bytes of a private response, or of a request's body. An empty one is the last."""

    number: int
    data: bytes = b""
    error: str | None = None


@dataclass(frozen=True)
class Credit:
    """The receiver of Body frames allows `size` more bytes. A size of 0 cancels the transfer."""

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
    dates: tuple[int, ...] = ()  # A shallow listing has each file's modification time here.
    error: str | None = None


@dataclass(frozen=True)
class Surveyed:
    number: int
    counts: tuple[int, ...]


@dataclass(frozen=True)
class Changed:
    """An invalidation of these paths. A folder ends in a slash; the empty path is everything."""

    paths: tuple[str, ...]
    # In an outage, the client still treats these folders as complete, until a changeover.
    pinned: tuple[str, ...] = ()


@dataclass(frozen=True)
class Vouch:
    """A lease that lets the client serve its catalog's files without asking the server.

    The lease begins once every earlier Tidy is applied, and lasts until the next Changed.
    """

    edition: int  # This number changes whenever the library's paths change.
    watched: bool  # This is False if the server may not notice changes for a while.


@dataclass(frozen=True)
class Gone:
    """This version of a file can no longer be delivered."""

    path: str
    version: bytes
    reason: str
    changed: bool = True
    # These stripes were queued for this file and are dropped, though another file may need them
    # too.
    dropped: Digests = ()


@dataclass(frozen=True)
class Reset:
    """The server has forgotten the client's wants and open steps, so the client must ask again."""


@dataclass(frozen=True)
class Ping:
    """The client must answer this with a Report."""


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
