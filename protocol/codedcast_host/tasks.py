"""Small helpers for trio tasks."""

import trio


class Signal:
    """Wakes all who wait. They then look for themselves at what has changed."""

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()

    def notify(self) -> None:
        self._lot.unpark_all()

    async def wait(self, seconds: float | None = None) -> None:
        if seconds is None:
            await self._lot.park()
        else:
            with trio.move_on_after(max(seconds, 0)):
                await self._lot.park()


def first_error(group: BaseExceptionGroup[BaseException]) -> BaseException:
    error = group.exceptions[0]
    return first_error(error) if isinstance(error, BaseExceptionGroup) else error
