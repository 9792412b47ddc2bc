"""Matching a list of pairs into a folder."""

import os
import sys
import threading
from collections import Counter
from collections.abc import Generator, Sequence
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from dpfm_core.errors import DpfmError
from dpfm_core.formats import read_shape
from dpfm_core.matching.prepared import Prepared, held_bytes
from dpfm_core.storage.names import comparable, fitting_stem
from dpfm_core.storage.output_folder import OutputFolder, key_of
from dpfm_runtime.batches.older_folders import is_result
from dpfm_runtime.batches.workers import Outcome, Workers, cause_of
from dpfm_runtime.matcher import Matcher, recipe_of
from dpfm_runtime.results.provenance import Recipe, shape_digest
from dpfm_runtime.sides import Mirror

_KEPT_BYTES = 1 << 30
_IGNORES_CASE = sys.platform in ("win32", "darwin")  # their usual file systems do


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path
    output: Path
    uses: tuple[int, ...] = (1, 1)  # how often the whole batch needs each of the two shapes


def plan(pairs: Sequence[tuple[Path, Path]], folder: Path, where: object) -> list[Job]:
    """One job for each distinct pair, refusing two pairs that would write the same file."""
    jobs: dict[str, Job] = {}
    for source, target in pairs:
        name = fitting_stem(f"{source.stem}_{target.stem}", ".npz") + ".npz"
        job = Job(source, target, folder / name)
        earlier = jobs.setdefault(comparable(name) if _IGNORES_CASE else name, job)
        if _files(earlier) != _files(job):
            raise DpfmError(
                f"{where}: the pairs of {earlier.source} and of {source} would both write "
                f"{job.output}; rename a file or split the list"
            )
    if not jobs:
        raise DpfmError(f"{where}: lists no pairs")
    uses = Counter(path for job in jobs.values() for path in _files(job))
    return [replace(job, uses=tuple(uses[path] for path in _files(job))) for job in jobs.values()]


def _files(job: Job) -> tuple[str, str]:
    return os.path.realpath(job.source), os.path.realpath(job.target)


def run(
    jobs: Sequence[Job],
    workers: Workers,
    precise: bool = False,
    aligned: bool = False,
    mirror: Mirror = "auto",
) -> Generator[Outcome, None, None]:
    """Other lists' results in the same folder stay."""
    folder, place = _folder_of(jobs[0]), workers.path
    items = {job.output.name: [job.output.name] for job in jobs}
    inputs = {path for job in jobs for path in (job.source, job.target)}
    sent = [Job(place(job.source), place(job.target), place(job.output), job.uses) for job in jobs]
    with folder.claimed(items, inputs, lambda name: is_result(folder.path / name)):
        # A task that is run again finds its own result, which no earlier run made.
        begun = [*map(folder.has_begun, items)]
        results = workers.run(
            partial(_PairMatcher, precise=precise, aligned=aligned, mirror=mirror), sent, _failed
        )
        with closing(results):
            for result, job, earlier in zip(results, jobs, begun, strict=True):
                if result.problem:
                    folder.withdraw(job.output.name, [job.output.name])
                paths: Any = {"source": job.source, "target": job.target, "output": job.output}
                yield replace(result, skipped=result.skipped and earlier, **paths)


def _folder_of(job: Job) -> OutputFolder:
    return OutputFolder(job.output.parent, "pairs")


def _failed(job: Job, cause: str) -> Outcome:
    return Outcome(job.source, job.target, job.output, problem=cause)


class _PairMatcher:
    """Does one process's share of the jobs."""

    def __init__(
        self, matcher: Matcher, precise: bool, aligned: bool = False, mirror: Mirror = "auto"
    ) -> None:
        self._matcher, self._precise, self._shelf = matcher, precise, _Shelf(matcher)
        self._aligned, self._mirror = aligned, mirror
        recipe = recipe_of(matcher, aligned, mirror).with_options(precise=precise and "medium")
        self._settings, self._digest = recipe.key(), cache(partial(_digest, recipe, matcher.label))

    def __call__(self, job: Job) -> Outcome:
        outcome = Outcome(job.source, job.target, job.output, device=self._matcher.device)
        sides = list(zip((job.source, job.target), job.uses, strict=True))
        if (confidence := self._finished(job)) is not None:
            for side in sides:
                self._shelf.forgo(*side)
            return replace(outcome, confidence=confidence, skipped=True)
        source, target = (each.result() for each in [self._shelf.take(*side) for side in sides])
        for shape in source, target:
            if isinstance(shape, str):
                return replace(outcome, problem=shape)
        try:
            match = self._matcher.match(
                source, target, precise=self._precise, aligned=self._aligned, mirror=self._mirror
            )
            key = key_of(self._settings, *map(shape_digest, (match.source, match.target)))
            name = job.output.name
            with _folder_of(job).writing(name, [name], key, float(match.confidence)):
                match.save(job.output)
        except Exception as error:
            return replace(outcome, problem=cause_of(error))
        return replace(outcome, confidence=match.confidence)

    def _finished(self, job: Job) -> float | None:
        """The output's confidence, if it is the result of exactly these shapes and this recipe."""
        folder, name = _folder_of(job), job.output.name
        if not folder.has_begun(name):
            return None
        try:
            key = key_of(self._settings, *map(self._digest, (job.source, job.target)))
            return float(folder.finished(name, key, [name]))
        except Exception:  # running the job reports a bad shape
            return None


def _digest(recipe: Recipe, label: int | str | None, path: Path) -> str:
    return recipe.digest_of(read_shape(path, label=label))


class _Shelf:
    """Each shape is prepared once, and dropped once this process has seen all its pairs.

    Beyond `_KEPT_BYTES`, the shape unused for longest goes early; the disk cache still has it.
    A shape that cannot be prepared is kept as the cause in words: an exception that is raised
    for every pair would hold on to each one's arrays.
    """

    def __init__(self, matcher: Matcher) -> None:
        self._matcher = matcher
        self._left: dict[str, int] = {}
        self._kept: dict[str, Future[Prepared | str]] = {}
        self._lock = threading.Lock()

    def take(self, path: Path, uses: int) -> Future[Prepared | str]:
        key = os.path.realpath(path)
        with self._lock:
            first = key not in self._kept
            promise = self._kept[key] = Future() if first else self._kept.pop(key)
            self._count(key, uses)
            self._trim()
        if first:
            try:
                promise.set_result(self._matcher.prepare(path))
            except Exception as error:
                promise.set_result(cause_of(error))
            except BaseException as error:  # others wait on this promise, so it must be kept
                promise.set_exception(error)
        return promise

    def forgo(self, path: Path, uses: int) -> None:
        with self._lock:
            self._count(os.path.realpath(path), uses)

    def _count(self, key: str, uses: int) -> None:
        if left := self._left.pop(key, uses) - 1:
            self._left[key] = left
        else:
            self._kept.pop(key, None)

    def _trim(self) -> None:
        total = 0
        for key, promise in reversed(list(self._kept.items())):
            ready = promise.done() and promise.exception() is None
            if ready and isinstance(prepared := promise.result(), Prepared):
                if total > _KEPT_BYTES:
                    del self._kept[key]
                total += held_bytes(prepared)
