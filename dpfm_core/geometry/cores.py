"""Sharing out the cores that one call may use. The work is divided alike however many there are."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from threading import Semaphore
from typing import Any, TypeVar

import numpy as np

A = TypeVar("A")
B = TypeVar("B")
_ROWS = 1 << 15  # whose temporary arrays come to a few megabytes
# How many there are, and those that are idle. Outside `using_cores` there is one.
_cores: ContextVar[tuple[int, Semaphore]] = ContextVar("cores")


def cores() -> int:
    return _cores.get((1,))[0]


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    token = _cores.set((count, Semaphore(count - 1)))
    try:
        yield
    finally:
        _cores.reset(token)


def together(first: Callable[[], A], second: Callable[[], B]) -> tuple[A, B]:
    """Both results, made at once if a core is idle. An error of the first is raised first."""
    if cores() == 1 or not (idle := _cores.get()[1]).acquire(blocking=False):
        return first(), second()
    with ThreadPoolExecutor(1) as pool:
        later = pool.submit(copy_context().run, second)
        later.add_done_callback(lambda _: idle.release())
        return first(), later.result()


def for_both(work: Callable[..., A], *pairs: Sequence[Any]) -> tuple[A, A]:
    """`work` on the first of each pair, and on the second."""
    return together(*(partial(work, *arguments) for arguments in zip(*pairs, strict=True)))


def in_blocks(work: Callable[[slice], A], count: int, size: int) -> list[A]:
    """`work` on each run of `size` among `count` rows, in order; on an empty one if none."""
    blocks = [slice(first, first + size) for first in range(0, max(count, 1), size)]
    return _on_each(work, blocks)


def _on_each(work: Callable[[slice], A], blocks: list[slice]) -> list[A]:
    # A closure that called itself would keep all that `work` holds until the collector ran.
    if len(blocks) == 1:
        return [work(blocks[0])]
    half = len(blocks) // 2
    first, second = for_both(_on_each, (work, work), (blocks[:half], blocks[half:]))
    return first + second


def by_rows(work: Callable[[slice], Sequence[np.ndarray]], count: int) -> Sequence[np.ndarray]:
    """What `work` would give for all `count` rows, with the temporary arrays of only a few."""
    first = work(slice(0, _ROWS))
    if count <= _ROWS:
        return first
    wholes = [np.empty((count, *part.shape[1:]), part.dtype) for part in first]

    def fill(rows: slice) -> None:
        for whole, part in zip(wholes, work(rows) if rows.start else first, strict=True):
            whole[rows] = part

    in_blocks(fill, count, _ROWS)
    return wholes
