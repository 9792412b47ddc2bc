"""Training pairs with their labels. Each depends on its number alone, so runs resume exactly."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from torch import Tensor

from dpfm_core.data.datasets import checked_truth
from dpfm_core.geometry.surface import Surface
from dpfm_core.plugin.protocols import Dataset, GeneratedDataset, Labels, TemplateDataset
from dpfm_core.preparation.discretise import pair_scales
from dpfm_core.training.augment import mirrored, moved, thinned
from dpfm_core.training.config import TrainConfig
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
        epoch, position = divmod(number, len(self._pairs))
        pair = self._order(epoch)[position]
        views = [self._views.get(name, int(rng.integers(augment.versions))) for name in pair]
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
