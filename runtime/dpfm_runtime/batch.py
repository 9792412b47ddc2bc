"""Matching a list of pairs into a folder."""

import os
import threading
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from dpfm_core.errors import DpfmError
from dpfm_core.matching.pipeline import Prepared, held_bytes
from dpfm_runtime.match import check_output
from dpfm_runtime.matcher import Matcher

_KEPT_BYTES = 1 << 30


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


def is_finished(job: Job) -> bool:
    """Outputs are written atomically, so one newer than both shapes is whole and current."""
    try:
        status = job.output.stat()
        changed = max(job.source.stat().st_mtime, job.target.stat().st_mtime)
    except OSError:
        return False
    return status.st_size > 0 and status.st_mtime >= changed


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


def run(matcher: Matcher, jobs: Sequence[Job], workers: int) -> Iterator[Outcome]:
    shelf = _Shelf(matcher, jobs)

    def finish(job: Job) -> Outcome:
        source, target = shelf.take(job.source), shelf.take(job.target)
        try:
            match = matcher.match(source.result(), target.result())
            match.save(job.output)
        except DpfmError as error:
            return Outcome(job, problem=str(error))
        except MemoryError:
            return Outcome(job, problem=f"{job.source}, {job.target}: out of memory")
        return Outcome(job, match.confidence)

    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Outcome]] = deque()
    try:
        for job in jobs:
            pending.append(pool.submit(finish, job))
            if len(pending) > 8 * workers:
                yield pending.popleft().result()
        yield from (each.result() for each in pending)
    finally:
        pool.shutdown(cancel_futures=True)
