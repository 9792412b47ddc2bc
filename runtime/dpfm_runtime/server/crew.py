"""The few threads that do the requests' work, so that memory does not grow with the clients."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from dpfm_core.geometry.heap import give_back

T = TypeVar("T")
_log = logging.getLogger("dpfm")
_warnings: ContextVar[list[str] | None] = ContextVar("request_warnings", default=None)
_TRIM_EVERY = 5.0  # seconds; the next request must then ask the system for its memory again


class Crew:
    def __init__(self, size: int) -> None:
        self._pool = ThreadPoolExecutor(size, "dpfm-work")
        self._trimming: asyncio.TimerHandle | None = None
        if _goes_to_the_console not in _log.filters:
            _log.filters.insert(0, _goes_to_the_console)  # before any that remembers what it saw

    async def run(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.wrap_future(self._pool.submit(_with_own_warnings, work))
        finally:
            if self._trimming is None:
                self._trimming = asyncio.get_running_loop().call_later(_TRIM_EVERY, self._give_back)

    def _give_back(self) -> None:
        self._trimming = None
        self._pool.submit(give_back)

    def close(self) -> None:
        if self._trimming is not None:
            self._trimming.cancel()
        self._pool.shutdown(cancel_futures=True)


def warnings_so_far() -> list[str]:
    """What a command would have printed during this piece of work."""
    return list(dict.fromkeys(_warnings.get() or ()))


def _with_own_warnings(work: Callable[[], T]) -> T:
    before = _warnings.set([])
    try:
        return work()
    finally:
        _warnings.reset(before)


def _goes_to_the_console(record: logging.LogRecord) -> bool:
    if (held := _warnings.get()) is not None and record.levelno >= logging.WARNING:
        held.append(record.getMessage())
    return held is None
