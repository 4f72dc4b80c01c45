"""Runs calls that may block on a disk, but that the page cache usually answers at once."""

import threading
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import TypeVar

import trio
from outcome import Outcome

_Value = TypeVar("_Value")

_WAITING_SECONDS = 0.003
# After a slow call, the event loop does not wait for calls for this long. A slow disk then holds it
# up for only a twentieth of the time.
_RESTING_SECONDS = 0.06


class QuickCalls:
    """Runs a call in a thread, and blocks the event loop for a moment in case the call is quick.

    Otherwise the thread and the loop would pass the GIL back and forth, which costs more than the
    call itself. The caller must bound how many calls run at once. As with `to_thread`, a call
    cannot be cancelled.
    """

    def __init__(self) -> None:
        self._resting_until = -inf

    async def run(self, call: Callable[[], _Value]) -> _Value:
        results: list[Outcome[_Value]] = []
        wakers: list[Callable[[], None]] = []
        done, token = threading.Lock(), trio.lowlevel.current_trio_token()

        def deliver(result: Outcome[_Value]) -> None:
            results.append(result)
            done.release()
            with suppress(trio.RunFinishedError):
                for waker in wakers:
                    token.run_sync_soon(waker)

        done.acquire()
        trio.lowlevel.start_thread_soon(call, deliver)
        now = trio.current_time()
        if now > self._resting_until and not done.acquire(timeout=_WAITING_SECONDS):
            self._resting_until = now + _RESTING_SECONDS
        if not results:
            wakers.append((ended := trio.Event()).set)
            if not results:  # The thread may have ended before it could see the waker.
                with trio.CancelScope(shield=True):
                    await ended.wait()
        return results[0].unwrap()
