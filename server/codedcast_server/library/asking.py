"""Getting a file's current entry from a task, which may wait for it to settle."""

import trio

from .entry import Entry, UnsettledError
from .library import Library

_POLL_SECONDS = 0.1  # It may be closed, or turn out to have been moved in, at any moment.


async def settled(
    library: Library, path: str, patience: float, limiter: trio.CapacityLimiter
) -> Entry | None:
    """As `Library.refresh`. No thread is held while it waits."""
    deadline = trio.current_time() + patience
    while True:
        try:
            return await trio.to_thread.run_sync(
                library.refresh, path, abandon_on_cancel=True, limiter=limiter
            )
        except UnsettledError:
            if trio.current_time() >= deadline:
                raise
        await trio.sleep(_POLL_SECONDS)
