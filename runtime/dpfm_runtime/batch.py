"""Matching a list of pairs into a folder."""

import logging
import os
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TypeVar

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats import read_shape
from dpfm_core.matching.pipeline import Prepared, held_bytes
from dpfm_runtime.match import check_output
from dpfm_runtime.matcher import Matcher
from dpfm_runtime.provenance import Recipe, read_provenance, shape_digest

_KEPT_BYTES = 1 << 30
T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path
    output: Path


@dataclass(frozen=True)
class Outcome:
    job: Job
    confidence: float | None = None
    problem: str | None = None


def plan(pairs: Sequence[tuple[Path, Path]], folder: Path, where: object) -> list[Job]:
    """One job for each distinct pair, refusing two pairs that would write the same file."""
    jobs: dict[Path, Job] = {}
    for source, target in pairs:
        job = Job(source, target, folder / f"{source.stem}_{target.stem}.npz")
        earlier = jobs.setdefault(job.output, job)
        if _files(earlier) != _files(job):
            raise DpfmError(
                f"{where}: the pairs of {earlier.source} and of {source} would both write "
                f"{job.output}; rename a file or split the list"
            )
    if not jobs:
        raise DpfmError(f"{where}: lists no pairs")
    check_output(next(iter(jobs)))
    return list(jobs.values())


def _files(job: Job) -> tuple[str, str]:
    return os.path.realpath(job.source), os.path.realpath(job.target)


def unfinished(jobs: Sequence[Job], recipe: Recipe) -> list[Job]:
    """The jobs whose output is not yet the result of exactly these shapes and this recipe."""
    digest = cache(lambda path: shape_digest(read_shape(path)))

    def is_finished(job: Job) -> bool:
        try:
            stored = read_provenance(job.output)
            return (
                stored is not None
                and stored.recipe == recipe
                and stored.source.digest == digest(job.source)
                and stored.target.digest == digest(job.target)
            )
        except Exception:  # running the job replaces a bad output and reports a bad shape
            return False

    return [job for job in jobs if not is_finished(job)]


def cause_of(error: Exception) -> str:
    """One line for whatever stopped one item of a batch."""
    if isinstance(error, DpfmError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory"
    logging.getLogger("dpfm").debug("unexpected failure", exc_info=error)
    return f"unexpected {type(error).__name__}: {first_line(error)}"


class _Shelf:
    """Each shape is prepared once and dropped after its last pair.

    Beyond `_KEPT_BYTES`, the shape unused for longest goes early; the disk cache still has it.
    """

    def __init__(self, matcher: Matcher, jobs: Sequence[Job]) -> None:
        self._matcher = matcher
        self._uses = Counter(path for job in jobs for path in _files(job))
        self._kept: dict[str, Future[Prepared]] = {}
        self._lock = threading.Lock()

    def take(self, path: Path) -> Future[Prepared]:
        key = os.path.realpath(path)
        with self._lock:
            first = key not in self._kept
            promise: Future[Prepared] = Future() if first else self._kept.pop(key)
            self._uses[key] -= 1
            if self._uses[key]:
                self._kept[key] = promise
            self._trim()
        if first:
            try:
                promise.set_result(self._matcher.prepare(path))
            except BaseException as error:  # others wait on this promise, so it must be kept
                promise.set_exception(error)
        return promise

    def _trim(self) -> None:
        total = 0
        for key, promise in reversed(list(self._kept.items())):
            if promise.done() and promise.exception() is None:
                if total > _KEPT_BYTES:
                    del self._kept[key]
                total += held_bytes(promise.result())


def run(
    matcher: Matcher, jobs: Sequence[Job], workers: int, precise: bool = False
) -> Iterator[Outcome]:
    shelf = _Shelf(matcher, jobs)

    def finish(job: Job) -> Outcome:
        source, target = shelf.take(job.source), shelf.take(job.target)
        try:
            match = matcher.match(source.result(), target.result(), precise=precise)
            match.save(job.output)
        except Exception as error:
            return Outcome(job, problem=cause_of(error))
        return Outcome(job, match.confidence)

    return in_order(finish, jobs, workers)


def in_order(work: Callable[[T], U], items: Iterable[T], workers: int) -> Iterator[U]:
    """`work` on each item, on several threads, never far ahead of whoever reads the results."""
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[U]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 8 * workers:
                yield pending.popleft().result()
        yield from (each.result() for each in pending)
    finally:
        pool.shutdown(cancel_futures=True)
