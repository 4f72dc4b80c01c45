"""Child processes that cannot outlive their command."""

import ctypes
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

Result = TypeVar("Result")
_PR_SET_PDEATHSIG = 1


def die_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


@contextmanager
def alongside(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Do some work in a child process, and yield a function that waits for the result.

    If the child fails, for example for lack of memory, that function does the work itself.
    """

    def run() -> None:
        die_with_parent()
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C, the parent ends the child.
        with suppress(Exception):  # The parent then meets the same error, and reports it.
            writer.send(work())

    def result() -> Result:
        with suppress(EOFError, OSError):
            return reader.recv()  # type: ignore[no-any-return]
        return work()

    reader, writer = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=run)
    with reader:
        with writer, suppress(OSError):
            child.start()
        try:
            yield result
        finally:
            if child.pid:
                child.kill()
                child.join()
