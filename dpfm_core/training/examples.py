"""Training pairs with their labels. Each depends on its number alone, so runs resume exactly."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from torch import Tensor

from dpfm_core.data.datasets import checked_truth
from dpfm_core.errors import DpfmError
from dpfm_core.geometry.surface import Surface
from dpfm_core.plugin.protocols import (
    Dataset,
    EndlessDataset,
    GeneratedDataset,
    Labels,
    TemplateDataset,
)
from dpfm_core.preparation.discretise import pair_scales
from dpfm_core.training.augment import mirrored, moved, thinned
from dpfm_core.training.config import TrainConfig
from dpfm_core.training.rounds import Rounds
from dpfm_core.training.views import View, Views, filled

Pair = tuple[str, str]
Maps = tuple[np.ndarray, np.ndarray]  # between anchors, forward and back; -1 outside the overlap
_MAP_BYTES = 256 * 2**20  # holds 2,000 pairs of 8,000 vertices; further maps are read each time


@dataclass(frozen=True, eq=False)
class Example:
    source: Surface
    target: Surface
    labels: Labels | None
    unmoved: tuple[Surface, Surface] | None = (
        None  # for losses, as jitter would lengthen every path
    )


class Examples:
    def __init__(
        self,
        dataset: Dataset,
        pairs: Sequence[Pair],
        views: Views,
        config: TrainConfig,
        tensor: Callable[[np.ndarray], Tensor],
    ) -> None:
        self._dataset, self._pairs, self._views = dataset, pairs, views
        self._config, self._tensor = config, tensor
        self.names = list(dict.fromkeys(name for pair in pairs for name in pair))
        self._generated = isinstance(dataset, GeneratedDataset)
        self._distances = None
        if isinstance(dataset, TemplateDataset):
            self._distances = tensor(dataset.template_distances())
        self._held_maps: dict[Pair, Maps | None] = {}
        self._held_bytes = 0
        self._order = lru_cache(maxsize=2)(self._shuffled)

    def draw(self, number: int, *, thin: bool) -> Example:
        augment = self._config.augment
        rng = np.random.default_rng([self._config.seed, number, 1])
        pair, views = self._drawn(number, rng)
        maps = (np.arange(len(views[0].present)),) * 2 if self._generated else self._maps(pair)
        if augment.swap and rng.random() < 0.5:
            views, maps = views[::-1], maps and (maps[1], maps[0])
        scales = pair_scales(self._config.model.geometry, views[0].scale, views[1].scale)
        reflect = augment.mirror and rng.random() < 0.5
        seen = []
        for side, (view, scale) in enumerate(zip(views, scales, strict=True)):
            view = view.at_scale(scale)
            self._views.derive(view.surface)
            if thin and augment.thin_points:
                view = thinned(view, augment.thin_points, rng)
                self._views.derive(view.surface)  # those that depend on the samples
            if reflect:
                view = self._mirrored(view)
            views[side] = view
            seen.append(moved(view.surface, augment, rng))
        source, target = views
        labels = maps and self._labels(source, target, maps)
        return Example(seen[0], seen[1], labels, (source.surface, target.surface))

    def _drawn(self, number: int, rng: np.random.Generator) -> tuple[Pair, list[View]]:
        epoch, position = divmod(number, len(self._pairs))
        pair, versions = self._order(epoch)[position], self._config.augment.versions
        return pair, [self._views.get(name, int(rng.integers(versions))) for name in pair]

    def close(self) -> None:
        """End whatever prepares shapes ahead."""

    def _shuffled(self, epoch: int) -> list[Pair]:
        rng = np.random.default_rng([self._config.seed, epoch, 0])
        if self._distances is None:
            return [self._pairs[each] for each in rng.permutation(len(self._pairs))]
        names = [self.names[each] for each in rng.permutation(len(self.names))]
        return [
            (names[2 * i % len(names)], names[(2 * i + 1) % len(names)])
            for i in range(len(self._pairs))
        ]

    def _mirrored(self, view: View) -> View:
        view = replace(view, surface=mirrored(view.surface))
        if self._distances is None:
            return view
        twin = np.arange(len(view.present)) ^ 1
        return replace(
            view,
            anchors=view.anchors ^ 1,
            present=view.present[twin],
            neighbours=view.neighbours.take(twin, axis=0),
            weights=view.weights.take(twin, axis=0),
        )

    def _maps(self, pair: Pair) -> Maps | None:
        if pair in self._held_maps:
            return self._held_maps[pair]
        maps = self._read_maps(pair)
        size = sum(each.nbytes for each in maps or ())
        # Nothing is evicted: every pair comes once an epoch, so no map is worth more than another.
        if self._held_bytes + size <= _MAP_BYTES:
            self._held_maps[pair] = maps
            self._held_bytes += size
        return maps

    def _read_maps(self, pair: Pair) -> Maps | None:
        if (truth := checked_truth(self._dataset, *pair)) is None:
            return None
        source, target = (self._dataset.shape(name).vertices for name in pair)
        back = np.full(len(target), -1)
        back[truth.map[truth.map >= 0]] = np.flatnonzero(truth.map >= 0)
        return filled(source, truth.map, truth.source_overlap), filled(
            target, back, truth.target_overlap
        )

    def _labels(self, source: View, target: View, maps: Maps) -> Labels:
        forward, back = maps[0][source.anchors], maps[1][target.anchors]
        source_inside = (forward >= 0) & target.present[forward]
        target_inside = (back >= 0) & source.present[back]
        tensor, reached = self._tensor, forward[source_inside]
        labels = Labels(
            matched=tensor(np.flatnonzero(source_inside)),
            neighbours=tensor(target.neighbours[reached].astype(np.int64)),
            weights=tensor(target.weights[reached]),
            source_overlap=tensor(source_inside.astype(np.float32)),
            target_overlap=tensor(target_inside.astype(np.float32)),
        )
        if self._distances is None:
            return labels
        return replace(
            labels,
            source_template=tensor(source.anchors),
            target_template=tensor(target.anchors),
            template_distances=self._distances,
        )


class EndlessExamples(Examples):
    """Each pair of a round once, in a random order, and then the next round's."""

    def __init__(
        self,
        dataset: EndlessDataset,
        views: Views,
        config: TrainConfig,
        tensor: Callable[[np.ndarray], Tensor],
    ) -> None:
        super().__init__(dataset, dataset.pairs(), views, config, tensor)
        self._round_of, self._processes = dataset.round, config.devices * config.nodes
        workers = config.workers
        if workers is None:
            workers = (os.cpu_count() or 1) // config.devices // 2
        self._rounds = Rounds(dataset, views.compute, workers, self._processes)
        self._round = lru_cache(maxsize=1)(self._prepared)

    def _drawn(self, number: int, rng: np.random.Generator) -> tuple[Pair, list[View]]:
        batch = self._config.batch
        step, process = divmod(number // batch, self._processes)  # each has rounds of its own
        epoch, position = divmod(step * batch + number % batch, len(self._pairs))
        pairs, views = self._round(epoch * self._processes + process)
        pair = pairs[position % len(pairs)]
        return pair, [views[name] for name in pair]

    def _prepared(self, number: int) -> tuple[list[Pair], dict[str, View]]:
        views = {name: View.from_arrays(x) for name, x in self._rounds.shapes(number).items()}
        if not (pairs := [pair for pair in self._round_of(number) if views.keys() >= set(pair)]):
            self._views.compute(self._round_of(number)[0][0])  # for its error
            raise DpfmError(f"round {number} of the dataset has no pair that can be prepared")
        order = np.random.default_rng([self._config.seed, number, 0]).permutation(len(pairs))
        return [pairs[each] for each in order], views

    def close(self) -> None:
        self._rounds.close()
