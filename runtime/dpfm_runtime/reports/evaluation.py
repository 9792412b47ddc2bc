"""Scoring methods on a dataset, pair by pair."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from dpfm_core.data.datasets import required_truth
from dpfm_core.evaluation.metrics import (
    PCK_THRESHOLDS,
    Score,
    is_scattered,
    map_errors,
    mean_score,
    measured,
    score_of,
)
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Dataset, Truth
from dpfm_core.storage.cache import Arrays, Cache, content_key
from dpfm_runtime.backends.sessions import installed_version
from dpfm_runtime.reports.methods import Answer, Method, NoAnswer
from dpfm_runtime.results.provenance import shape_digest

log = logging.getLogger("dpfm")

Pair = tuple[str, str]


@dataclass(frozen=True, eq=False)
class PairResult:
    """One method on one pair. What it does not tell is None."""

    score: Score
    errors: np.ndarray  # (m,) of the measured vertices
    confidences: np.ndarray | None  # (m,)
    scattered: bool  # the truth says nothing of the overlap
    seconds: float | None
    warned: bool | None
    mirrored: bool | None
    advised: bool | None

    @classmethod
    def of(cls, answer: Answer, source: Shape, target: Shape, truth: Truth, samples: int) -> Self:
        errors, sure = (
            map_errors(source, target, truth, answer.map, samples),
            answer.vertex_confidence,
        )
        return cls(
            score_of(errors, source, target, truth, answer.source_overlap, answer.target_overlap),
            errors,
            None if sure is None else sure[measured(truth.map, samples)],
            is_scattered(source, truth.source_overlap),
            *(answer.seconds, answer.warned, answer.mirrored, answer.advised),
        )

    def arrays(self) -> Arrays:
        values = vars(self.score) | vars(self) | {"score": None}
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        values: dict[str, Any] = {k: v if v.ndim else v.item() for k, v in arrays.items()}
        values["score"] = Score(*(values.get(each.name) for each in fields(Score)))  # type: ignore[arg-type]
        return cls(*(values.get(each.name) for each in fields(cls)))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Evaluation:
    method: Method
    results: dict[Pair, PairResult] = field(default_factory=dict)
    unanswered: dict[Pair, str] = field(default_factory=dict)  # with the cause
    reused: list[Pair] = field(default_factory=list)

    @cached_property
    def scores(self) -> dict[Pair, Score]:
        return {pair: each.score for pair, each in self.results.items()}

    @property
    def overall(self) -> Score:
        return mean_score(list(self.scores.values()))

    @property
    def errors(self) -> dict[Pair, float]:
        """Of the pairs that have a true match, worst first."""
        errors = [(pair, s.error) for pair, s in self.scores.items() if s.error is not None]
        return dict(sorted(errors, key=lambda entry: -entry[1]))

    @property
    def median_error(self) -> float | None:
        return float(np.median(list(errors.values()))) if (errors := self.errors) else None


def evaluate(
    dataset: Dataset,
    methods: Sequence[Method],
    pairs: Iterable[Pair] | None = None,
    samples: int = 1000,
    *,
    keep_going: bool = False,
    store: Cache | None = None,
    fresh: bool = False,
) -> list[Evaluation]:
    """With `keep_going`, a pair that a method gives up on is counted, and raises nothing.

    `store` keeps each result as it is made, and unless `fresh` gives back those it has.
    """
    evaluations = [Evaluation(method) for method in methods]
    release = installed_version("dpfm-core")

    def result(each: Evaluation, pair: Pair, truth: Truth, shapes: list[Shape]) -> PairResult:
        made: list[PairResult] = []

        def make() -> Arrays:
            answer = each.method.result(*pair)
            made.append(PairResult.of(answer, shapes[0], shapes[1], truth, samples))
            return made[0].arrays()

        if store is None:
            return PairResult.from_arrays(make())
        inputs = *map(shape_digest, shapes), *vars(truth).values()
        key = content_key(release, each.method.key(*pair), samples, *inputs)
        arrays = store.get(key, make, again=fresh)
        if not made:
            each.reused.append(pair)
        return PairResult.from_arrays(arrays)

    for pair in dataset.pairs() if pairs is None else pairs:
        truth, shapes = required_truth(dataset, *pair), list(map(dataset.shape, pair))
        if (truth.map < 0).all():
            log.warning("%s to %s: no true match, so only the overlap is scored", *pair)
        for each in evaluations:
            try:
                each.results[pair] = result(each, pair, truth, shapes)
            except NoAnswer as error:
                if not keep_going:
                    raise
                each.unanswered[pair] = str(error)
    return evaluations


COLUMNS = {
    "error": "error",
    "auc": "AUC",
    "source_iou": "source IoU",
    "target_iou": "target IoU",
    "source_balanced_accuracy": "source bal. acc.",
    "target_balanced_accuracy": "target bal. acc.",
}
Table = tuple[list[str], list[list[str]]]  # header, rows


def _cell(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def _cells(score: Score) -> list[str]:
    return [_cell(getattr(score, name)) for name in COLUMNS]


def overall_table(evaluations: Sequence[Evaluation]) -> Table:
    error, *others = COLUMNS.values()
    rows = []
    for each in evaluations:
        mean, *rest = _cells(each.overall)
        rows.append(
            [each.method.name, str(len(each.scores)), mean, _cell(each.median_error), *rest]
        )
    return ["method", "pairs", error, "median", *others], rows


def pair_table(evaluations: Sequence[Evaluation]) -> Table:
    rows = [
        [*pair, each.method.name, *_cells(each.scores[pair])]
        for pair in evaluations[0].scores
        for each in evaluations
    ]
    return ["source", "target", "method", *COLUMNS.values()], rows


def _figures(score: Score) -> dict[str, Any]:
    return {
        name: None if value is None else np.round(value, 4).tolist()
        for name, value in asdict(score).items()
    }


def as_json(evaluations: Sequence[Evaluation]) -> dict[str, Any]:
    return {
        "pck_thresholds": PCK_THRESHOLDS.tolist(),
        "methods": [
            {
                "name": each.method.name,
                "overall": {"median_error": each.median_error, **_figures(each.overall)},
                "pairs": [
                    {"source": source, "target": target, **_figures(score)}
                    for (source, target), score in each.scores.items()
                ],
            }
            for each in evaluations
        ],
    }
