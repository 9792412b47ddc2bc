"""Filling the store of prepared shapes on several cores."""

import os
import sys
from collections.abc import Iterator, Sequence

import torch
from threadpoolctl import threadpool_limits
from torch.utils.data import DataLoader

from dpfm_core.errors import DpfmError
from dpfm_core.training.config import TrainConfig
from dpfm_core.training.views import Views


def prepare(
    views: Views, missing: Sequence[tuple[str, int]], config: TrainConfig
) -> Iterator[None]:
    """Yields once for each (name, version) that has been stored."""
    workers = config.workers
    if workers is None:
        workers = (os.cpu_count() or 1) // config.devices if len(missing) > 100 else 0
    forks = workers > 1 and sys.platform == "linux"  # plugins registered in a script need fork
    jobs = DataLoader(
        _Preparation(views, missing),
        batch_size=4,
        num_workers=workers if forks else 0,
        multiprocessing_context="fork" if forks else None,
        collate_fn=list,
        worker_init_fn=lambda _: threadpool_limits(1),
    )
    for batch in jobs:
        for problem in batch:
            if problem:
                raise DpfmError(problem)
            yield


class _Preparation(torch.utils.data.Dataset[str]):
    """Fills the store. Items are error messages, as a worker's exception loses its one line."""

    def __init__(self, views: Views, jobs: Sequence[tuple[str, int]]) -> None:
        self._views, self._jobs = views, jobs

    def __len__(self) -> int:
        return len(self._jobs)

    def __getitem__(self, index: int) -> str:
        try:
            self._views.get(*self._jobs[index])
        except DpfmError as error:
            return str(error)
        return ""
