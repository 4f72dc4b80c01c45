"""Limits and defaults that both ends know. docs/security.md lists them for operators."""

import os
from collections.abc import Iterator

from codedcast_coding.errors import InputError

PROTOCOL_VERSION = 1
# Within a version, each level adds kinds of message. Neither end sends what is above the other's.
FIRST_LEVEL, DEADLINES_LEVEL, SUMS_LEVEL, KEEPING_LEVEL, PUSHING_LEVEL = 1, 2, 3, 4, 5
PARITY_LEVEL = 6  # A client of this level also reports the largest datagram that it hears.
OFFERING_LEVEL, ORIGINS_LEVEL, LIVE_LEVEL = 7, 8, 9
ONE_REQUEST_LEVEL = 10  # A Request can be for any path, so no Lookup is needed.
PROXY_LEVEL = 11  # This adds pass-through, compression, and slices that are sent as they arrive.
OBJECTS_LEVEL = 12  # Small responses are objects, and hits are reported in batches.
RECEIPTS_LEVEL = 13  # The server can ask for the store to be synced.
REPEATS_LEVEL = 14  # A live file that a site has under another name is sent as its digest.
HISTORY_LEVEL = 15  # Sites report what they serve, and take a new key without reconnecting.
LEVEL = HISTORY_LEVEL
DEFAULT_PORT = 7460
DEFAULT_GROUP = "239.255.74.60:7461"

MAX_FRAME_BYTES = 64 << 20
MAX_CLIENT_FRAME_BYTES = 16 << 20
MAX_GREETING_BYTES = 1024
GREETING_SECONDS = 20.0
MAX_UNAUTHENTICATED = 256  # This limits the connections that have not shown a token yet.
MAX_CONNECTIONS = 2048
MAX_CLIENTS = 1000
MAX_FILES = 1_000_000
MAX_FILE_BYTES = 256 << 30
# The next three limits apply to each client.
MAX_QUEUED_STRIPES = 1 << 19
MAX_HELD_STRIPES = 1 << 23
MAX_SHARE_KINDS = 4096
MAX_SURVEYED_FOLDERS = 500  # One Survey may name this many folders.
# A client may have this many unanswered requests for one URL, and this many for one origin or for
# the library folder.
MAX_URL_LOOKUPS, MAX_ORIGIN_LOOKUPS = 2048, 8192
MAX_HITS = 2000  # One report of hits may list this many files.
# A response up to this size need not be ranked, because coding it would save too little to be worth
# anyone's wait.
OBJECT_BYTES = 64 << 10
MAX_ROUND_REQUESTS = 100_000
MAX_JOBS, MAX_JOB_PATHS = 256, 1_000_000  # The limit on paths is for all jobs together.
MAX_PATH_BYTES = 4096
# A private response is sent ahead of its reader by up to the larger window. Once all of one
# client's private responses together are ahead by the budget, the smaller window applies.
MOST_PASS_WINDOW_BYTES, LEAST_PASS_WINDOW_BYTES, PASS_BUDGET_BYTES = 2 << 20, 64 << 10, 32 << 20
UPLOAD_WINDOW_BYTES = 1 << 20  # This much of a request's body is sent ahead of the origin.
MAX_NAME_LENGTH = 64

HEARTBEAT_SECONDS = 4.0
SILENCE_SECONDS = 40.0  # A control connection that is silent this long is closed.

_NO_NAMES = frozenset(("", ".", ".."))


def check_name(name: str, what: str = "client") -> str:
    """Return the name if it is valid, or raise InputError.

    The rules are strict because a client's name appears in `CLIENT=PATH`, in logs and in the
    default store's path.
    """
    plain = name.isprintable() and name == name.strip() and not set(name) & set("=/")
    if not (plain and name.strip(".") and len(name) <= MAX_NAME_LENGTH):
        raise InputError(
            f"{name[:80]!r} cannot name a {what}: use 1 to {MAX_NAME_LENGTH} printable "
            "characters, without '=' or '/'"
        )
    return name


def check_path(path: str) -> str:
    """Return the path if it is a valid library path, or raise InputError.

    A library path is relative, and cannot lead out of the folder that it is joined to.
    """
    if "\0" in path or not _NO_NAMES.isdisjoint(path.split("/")):
        raise InputError(f"{path[:200]!r} is not a path inside the library, like films/a.mp4")
    if len(path) > MAX_PATH_BYTES // 4 and len(os.fsencode(path)) > MAX_PATH_BYTES:
        raise InputError(f"a path is longer than the limit of {MAX_PATH_BYTES} bytes")
    return path


def folders_of(path: str) -> Iterator[str]:
    """Yield the folders that contain a path, innermost first.

    Each ends in a slash, except the root, which is empty.
    """
    while path:
        path = "".join(path[:-1].rpartition("/")[:2])
        yield path
