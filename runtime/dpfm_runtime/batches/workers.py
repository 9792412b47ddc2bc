"""Sharing a batch out among this machine's threads, or any executor's workers.

A task carries only paths and settings. Each process loads the model with its first task and keeps
it. An executor may run a task again after losing a worker, so a task first looks for its result.
"""

import inspect
import logging
import threading
import uuid
from collections import deque
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import closing
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.storage.files import PathLike
from dpfm_runtime import models
from dpfm_runtime.matcher import Matcher
from dpfm_runtime.models import auto
from dpfm_runtime.threads import shared_cores

T = TypeVar("T")
U = TypeVar("U")
_TASKS_PER_THREAD = 8  # submitted ahead, so that one slow task does not idle the other threads
_TASKS_ON_EXECUTOR = 512  # its size is unknown; this feeds hundreds of workers
_KEPT_BATCHES = 2  # a worker is not told when a batch ends, so it keeps only the latest
_log = logging.getLogger("dpfm")
_started: dict[str, Callable[[Any], Any]] = {}  # in this process, the least recent first
_starting = threading.Lock()
_held_warnings: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


@dataclass(frozen=True)
class Outcome:
    """What became of one pair of a batch."""

    source: Path
    target: Path
    output: Path
    confidence: float | None = None  # None if it failed
    skipped: bool = False  # an earlier run had finished it
    problem: str | None = None
    device: str | None = None  # not public


def cause_of(error: Exception) -> str:
    """One line for whatever stopped one item of a batch."""
    if isinstance(error, DpfmError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory"
    _log.debug("unexpected failure", exc_info=error)
    return f"unexpected {type(error).__name__}: {first_line(error)}"


def without_path(problem: str, path: Path, instead: str = "") -> str:
    """For a line that has named the file already. An executor's workers give its whole path."""
    for spelling in path, path.absolute():
        for start in f"{spelling}: ", f"{spelling}/":  # an archive's member keeps its own name
            if problem.startswith(start):
                return instead + problem.removeprefix(start)
    return problem


class Workers:
    """`options` are `Matcher`'s. Its `threads` is for all tasks, or for each on an `executor`."""

    def __init__(self, options: Mapping[str, Any], executor: Executor | None = None) -> None:
        inspect.signature(Matcher).bind(**options)
        self.options, self.executor = dict(options), executor
        self._threads, model = options.get("threads"), options.get("model")
        if self._threads is not None and self._threads < 1:
            raise DpfmError(f"threads must be at least 1, not {self._threads}")
        if executor is not None and model not in (None, auto.AUTO, *models.built_in_models()):
            self.options["model"] = self.path(models.locate(options["model"]))

    def path(self, path: PathLike) -> Path:
        """As the workers must be told it: an executor's have working folders of their own."""
        return Path(path) if self.executor is None else Path(path).absolute()

    def run(
        self,
        setup: Callable[[Matcher], Callable[[T], U]],
        items: Sequence[T],
        failed: Callable[[T, str], U],
        *,
        in_turn: bool = False,
    ) -> Generator[U, None, None]:
        """Each item's result, in order.

        `setup` runs once in each process, and gives the function that does one item. If that
        raises, or keeps killing its worker, `failed` makes the result from the cause. On this
        machine, `in_turn` starts an item only when the one before is done.
        """
        if self.executor is None:
            count, threads = shared_cores(self._threads, 1 if in_turn else len(items))
            work = setup(partial(Matcher, **self.options)(threads=threads))
            return _on_threads(count, partial(_attempt, work, failed), items)
        options = self.options | {"threads": self._threads or 1}
        return _on_executor(self.executor, _Task(setup, failed, options), items)


def _attempt(work: Callable[[T], U], failed: Callable[[T, str], U], item: T) -> U:
    try:
        return work(item)
    except Exception as error:
        return failed(item, cause_of(error))


def _submitted(
    executor: Executor, work: Callable[[T], U], items: Sequence[T], window: int
) -> Generator[tuple[T, Future[U]], None, None]:
    """Never more than `window` ahead of the reader. What is left when it stops is cancelled."""
    pending: deque[tuple[T, Future[U]]] = deque()
    try:
        for item in items:
            try:
                pending.append((item, executor.submit(work, item)))
            except Exception as error:  # each kind of executor has its own error for being closed
                raise BrokenExecutor(first_line(error)) from error
            if len(pending) >= window:
                yield pending.popleft()
        while pending:
            yield pending.popleft()
    finally:
        for _, future in pending:
            future.cancel()


def _on_threads(count: int, work: Callable[[T], U], items: Sequence[T]) -> Generator[U, None, None]:
    with (
        ThreadPoolExecutor(count) as pool,
        closing(_submitted(pool, work, items, _TASKS_PER_THREAD * count)) as tasks,
    ):
        for _, future in tasks:
            yield future.result()


def _on_executor(
    executor: Executor, task: "_Task[T, U]", items: Sequence[T]
) -> Generator[U, None, None]:
    try:
        with closing(_submitted(executor, task, items, _TASKS_ON_EXECUTOR)) as tasks:
            for item, future in tasks:
                try:
                    result, warnings = future.result()
                except (DpfmError, BrokenExecutor, CancelledError):  # no other item would do better
                    raise
                except Exception as error:
                    result, warnings = task.failed(item, cause_of(error)), []
                for message in warnings:
                    _log.warning("%s", message)
                yield result
    except (BrokenExecutor, CancelledError) as error:
        raise DpfmError(
            f"the workers are gone ({first_line(error)}); what is finished is kept, so run it again"
        ) from error
    finally:
        _started.pop(task.batch, None)  # if the workers are this process's threads


class _Task(Generic[T, U]):
    """What is sent with each item. It gives the result, and the warnings for the caller to log."""

    def __init__(
        self,
        setup: Callable[[Matcher], Callable[[T], U]],
        failed: Callable[[T, str], U],
        options: Mapping[str, Any],
    ) -> None:
        self._setup, self.failed, self._options = setup, failed, options
        self.batch = uuid.uuid4().hex

    def __call__(self, item: T) -> tuple[U, list[str]]:
        warnings: list[str] = []
        before = _held_warnings.set(warnings)
        try:
            return _attempt(self._work(), self.failed, item), warnings
        finally:
            _held_warnings.reset(before)

    def _work(self) -> Callable[[T], U]:
        with _starting:
            work = _started.pop(self.batch, None) or self._setup(Matcher(**self._options))
            _started[self.batch] = work
            for stale in list(_started)[:-_KEPT_BATCHES]:
                _started.pop(stale, None)
        return work


def _is_not_held(record: logging.LogRecord) -> bool:
    held = _held_warnings.get()
    if held is None or record.levelno < logging.WARNING:
        return True
    held.append(record.getMessage())
    return False


_log.addFilter(_is_not_held)
