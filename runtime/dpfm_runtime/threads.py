"""Keeping BLAS from fighting our own threads for the cores."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import threadpoolctl
from threadpoolctl import ThreadpoolController


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def shared_cores(cores: int | None, tasks: int) -> tuple[int, int]:
    """How many tasks to run at once, and the threads that each may use."""
    cores = core_count() if cores is None else cores
    workers = max(min(cores, tasks), 1)
    return workers, cores // workers


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _let_other_threads_set_limits() -> None:
    """Newer versions of threadpoolctl heed only the thread that last set one, until it lets go."""
    with suppress(AttributeError):
        threadpoolctl.OpenBLASController.clear_controlling_thread()


class _SingleThreadedBlas:
    """The limit is process-wide, so it is lifted only when the last of our calls returns."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limiter = _controller().limit(limits=1, user_api="blas")
                _let_other_threads_set_limits()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limiter.restore_original_limits()
                    _let_other_threads_set_limits()


single_threaded_blas = _SingleThreadedBlas()
