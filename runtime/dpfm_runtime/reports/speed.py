"""How long a method takes on the user's own shapes and device."""

import timeit
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from dpfm_core.formats import read_shape
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Dataset
from dpfm_runtime.reports.evaluation import Pair
from dpfm_runtime.reports.methods import Model, Peer
from dpfm_runtime.reports.tables import Figures, TableColumn

_REPEATS = 3
SPEED = [
    TableColumn("set", "set"),
    TableColumn("method", "method"),
    TableColumn("device", "device"),
    TableColumn("pairs", "pairs", 0),
    TableColumn("vertices", "vertices", 0, "the median of the shapes"),
    TableColumn("seconds", "seconds", 3, "the median time from two shapes in memory to the map"),
    TableColumn("slowest_seconds", "slowest", 3, "the same for the slowest pair"),
    TableColumn("template_seconds", "target prepared", 3, "as when scans go to one template"),
    TableColumn("prepared_seconds", "both prepared", 3),
]


class LooseFiles:
    """A dataset of shape files, each to the last."""

    def __init__(self, files: Sequence[str]) -> None:
        self._files, self._shapes = files, {name: read_shape(Path(name)) for name in files}

    def pairs(self) -> list[Pair]:
        return [(each, self._files[-1]) for each in self._files[:-1]]

    def shape(self, name: str) -> Shape:
        return self._shapes[name]

    def truth(self, source: str, target: str) -> None:
        return None


def timings(
    name: str, dataset: Dataset, method: Model | Peer, pairs: Iterable[Pair], precise: bool
) -> Figures:
    """`method` must be cold. Each time is the median of a few, which leaves out a warm-up."""
    cold, with_template, with_both, sizes = [], [], [], []
    for pair in pairs:
        source, target = map(dataset.shape, pair)
        sizes += [len(source.vertices), len(target.vertices)]
        cold.append(np.median([method.result(*pair).seconds or 0 for _ in range(_REPEATS)]))
        if isinstance(method, Model):
            prepare, match = method.matcher.prepare, partial(method.matcher.match, precise=precise)
            template = prepare(target)
            with_template.append(_seconds(partial(match, source, template)))
            with_both.append(_seconds(partial(match, prepare(source), template)))
    return {
        "set": name,
        "method": method.name,
        "device": method.matcher.device if isinstance(method, Model) else None,
        "pairs": len(cold),
        "vertices": int(np.median(sizes)),
        "seconds": float(np.median(cold)),
        "slowest_seconds": float(max(cold)),
        "template_seconds": float(np.median(with_template)) if with_template else None,
        "prepared_seconds": float(np.median(with_both)) if with_both else None,
    }


def _seconds(work: Callable[[], object]) -> float:
    return float(np.median(timeit.repeat(work, number=1, repeat=_REPEATS)))
