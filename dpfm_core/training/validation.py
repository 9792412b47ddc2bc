"""Choosing the validation pairs and scoring a network on them, the way users will match."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from dpfm_core.data.datasets import checked_truth
from dpfm_core.evaluation.metrics import score_pair
from dpfm_core.matching.lift import lift_values
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.matching.prepared import Prepared
from dpfm_core.network.backend import TorchBackend
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.protocols import Dataset
from dpfm_core.training.config import ValidationConfig
from dpfm_core.training.examples import Pair


def spread(pairs: Sequence[Pair], count: int) -> list[Pair]:
    positions = np.linspace(0, len(pairs) - 1, min(count, len(pairs))).round().astype(int)
    return [pairs[position] for position in positions]


def hold_out(pairs: Sequence[Pair], config: ValidationConfig) -> tuple[list[Pair], list[Pair]]:
    """Training and validation pairs. Where it can, training never sees the held-out sources."""
    sources = list(dict.fromkeys(source for source, _ in pairs))
    count = min(int(np.ceil(config.share * len(sources))), config.pairs, len(sources) - 1)
    held = {sources[each] for each in np.random.default_rng(0).permutation(len(sources))[:count]}
    validation = [pair for pair in pairs if pair[0] in held]
    training = [pair for pair in pairs if held.isdisjoint(pair)]
    training = training or [pair for pair in pairs if pair[0] not in held]
    return training, spread(validation, config.pairs)


class Validator:
    def __init__(self, dataset: Dataset, pairs: Sequence[Pair], model: Dpfm) -> None:
        self._pairs = pairs
        self._pipeline = Pipeline(model.config, TorchBackend(model))
        self._shape = cache(dataset.shape)
        self._truth = cache(lambda pair: checked_truth(dataset, *pair))
        self._discretised = cache(lambda name: self._pipeline.discretise(self._shape(name)))

    def __call__(self) -> dict[str, float]:
        prepared = cache(lambda name: Prepared(self._shape(name), self._discretised(name)))
        errors, ious = [], []
        for pair in self._pairs:
            source, target = map(prepared, pair)
            match, truth = self._pipeline.correspond((source, target)), self._truth(pair)
            found = self._pipeline.lift((source, target), match)
            overlap = lift_values(source.discretised, match.source_overlap)
            assert truth is not None
            score = score_pair(source.shape, target.shape, truth, found, overlap, samples=100)
            errors += [] if score.error is None else [score.error]
            ious.append(score.source_iou or 0.0)
        figures = {"error": errors, "miou": ious}  # with no true match there is no error
        return {name: float(np.mean(values)) for name, values in figures.items() if values}
