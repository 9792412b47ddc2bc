"""The prepared shapes of an endless dataset: one round in memory, and the next being made."""

import multiprocessing
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from itertools import chain

import torch
from threadpoolctl import threadpool_limits

from dpfm_core.errors import DpfmError
from dpfm_core.plugin.protocols import EndlessDataset
from dpfm_core.storage.cache import Arrays

_Prepare = Callable[[str], Arrays]
_SHAPES_A_JOB = 24  # in the dataset's order, so that relatives are mostly made together
_in_worker: list[_Prepare] = []


class Rounds:
    def __init__(
        self, dataset: EndlessDataset, prepare: _Prepare, workers: int, stride: int
    ) -> None:
        """Round `number + stride` is expected to follow `number`."""
        self._dataset, self._prepare, self._stride = dataset, prepare, stride
        self._ahead: dict[int, list[Future[list[Arrays | None]]]] = {}
        self._pool = None
        if workers and sys.platform == "linux":  # plugins registered in a script need fork
            context = multiprocessing.get_context("fork")
            self._pool = ProcessPoolExecutor(workers, context, _start_worker, (prepare,))
            self._pool.submit(int).result()  # fork now, before the run has threads

    def shapes(self, number: int) -> dict[str, Arrays]:
        """By name. A shape that cannot be prepared is left out, so that it does not end the run."""
        names = self._names(number)
        if self._pool is None:
            made = _prepared(names, self._prepare)
        else:
            jobs = self._ahead.pop(number, None) or self._submit(number)
            self._ahead = {number + self._stride: self._submit(number + self._stride)}
            made = list(chain.from_iterable(job.result() for job in jobs))
        return {name: each for name, each in zip(names, made, strict=True) if each is not None}

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def _names(self, number: int) -> list[str]:
        return list(dict.fromkeys(chain.from_iterable(self._dataset.round(number))))

    def _submit(self, number: int) -> list[Future[list[Arrays | None]]]:
        assert self._pool is not None
        names = self._names(number)
        firsts = range(0, len(names), _SHAPES_A_JOB)
        return [self._pool.submit(_prepared, names[i : i + _SHAPES_A_JOB]) for i in firsts]


def _start_worker(prepare: _Prepare) -> None:
    threadpool_limits(1)
    torch.set_num_threads(1)
    _in_worker.append(prepare)


def _prepared(names: Sequence[str], prepare: _Prepare | None = None) -> list[Arrays | None]:
    def attempt(name: str) -> Arrays | None:
        try:
            return (prepare or _in_worker[0])(name)
        except DpfmError:
            return None

    return list(map(attempt, names))
