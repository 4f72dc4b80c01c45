"""What a table or a log says: counts by file, or a trace of who asked for what, and when."""

from array import array
from dataclasses import dataclass, field

from ...errors import InputError

MAX_REQUESTS, MAX_FILES = 50_000_000, 2_000_000


@dataclass
class Counts:
    """Requests by file name, sizes in bytes where known, and remarks for the person who asked."""

    counts: dict[str, float] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # These release times are on the same clock as a trace's times.
    released: dict[str, float] = field(default_factory=dict)

    def add(self, name: str, count: float, size: int | None) -> None:
        self.counts[name] = self.counts.get(name, 0) + count
        if size is not None and size > self.sizes.get(name, -1):
            self.sizes[name] = size

    def release(self, name: str, time: float) -> None:
        self.released[name] = min(time, self.released.get(name, time))


@dataclass
class Ranges:
    """The requests that download only a part of their file, as columns."""

    requests: "array[int]" = field(default_factory=lambda: array("I"))
    # A negative offset counts from the file's end.
    offsets: "array[int]" = field(default_factory=lambda: array("q"))
    lengths: "array[int]" = field(default_factory=lambda: array("q"))
    # This is 0 if the range begins a reading, and 1 if it continues one.
    follows: "array[int]" = field(default_factory=lambda: array("B"))

    def add(self, request: int, offset: int, length: int, *, follows: bool) -> int:
        """Add a range, and return its index in the columns."""
        self.requests.append(request)
        self.offsets.append(offset)
        self.lengths.append(length)
        self.follows.append(follows)
        return len(self.requests) - 1


@dataclass
class Trace:
    """Requests as columns, in the order of their lines. Clients and files are numbered."""

    times: "array[float]" = field(default_factory=lambda: array("d"))
    clients: "array[int]" = field(default_factory=lambda: array("I"))
    files: "array[int]" = field(default_factory=lambda: array("I"))
    # This is the film's length in seconds, or 0 for a download.
    seconds: "array[float]" = field(default_factory=lambda: array("f"))
    # Each request that plays only part of a film has a start and a duration here, in seconds.
    parts: dict[int, tuple[float, float]] = field(default_factory=dict)
    ranges: Ranges = field(default_factory=Ranges)
    names: dict[str, int] = field(default_factory=dict)
    sizes: list[int] = field(default_factory=list)  # Each file has the largest size seen for it.
    notes: list[str] = field(default_factory=list)
    # These are a table's column titles, in lower case.
    titles: set[str] = field(default_factory=set)
    anonymous: bool = False  # This is true for a table that has no client column.
    _clients: dict[str, int] = field(default_factory=dict)

    def add(
        self,
        time: float,
        client: str,
        name: str,
        size: int,
        seconds: float = 0,
        start: float = 0,
        watched: float | None = None,
    ) -> None:
        """Add a request. If it plays part of a film, it stops at the film's end at the latest."""
        if start or watched is not None:
            if start >= seconds:
                raise InputError(
                    f"playing starts at {start:g} s, which is not within the {seconds:g} seconds"
                    if seconds
                    else "the columns from and watched need the film's length in the column seconds"
                )
            left = seconds - start
            self.parts[len(self.times)] = start, left if watched is None else min(watched, left)
        self.add_numbered(time, client, self.enlarge(name, size), seconds)

    def add_numbered(self, time: float, client: str, file: int, seconds: float = 0) -> None:
        if len(self.times) == MAX_REQUESTS:
            raise InputError(f"a trace is limited to {MAX_REQUESTS:,} requests")
        self.times.append(time)
        if (number := self._clients.get(client)) is None:
            number = self._clients[client] = len(self._clients)
        self.clients.append(number)
        self.files.append(file)
        self.seconds.append(seconds)

    def enlarge(self, name: str, size: int) -> int:
        """Record that a file has at least this size, and return the file's number."""
        number = self.names.setdefault(name, len(self.names))
        if number == len(self.sizes):
            check_files(number + 1)
            self.sizes.append(size)
        elif size > self.sizes[number]:
            self.sizes[number] = size
        return number


def check_files(files: int) -> None:
    if files > MAX_FILES:
        raise InputError(f"a trace is limited to {MAX_FILES:,} different files")
