"""Scoring models, and results saved by any tool, on a dataset."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dpfm_core.data.datasets import required_truth
from dpfm_core.errors import DpfmError, first_line
from dpfm_core.evaluation.metrics import PCK_THRESHOLDS, Score, mean_score, score_pair
from dpfm_core.formats import read_indices
from dpfm_core.geometry.search.geodesic import fill_along
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Dataset
from dpfm_core.storage.files import PathLike
from dpfm_runtime import models
from dpfm_runtime.matcher import Matcher
from dpfm_runtime.reports.masks import pair_masks, true_fmap
from dpfm_runtime.results.match import Match, made_precise
from dpfm_runtime.results.provenance import Recipe, read_provenance

log = logging.getLogger("dpfm")

Pair = tuple[str, str]
_SUFFIXES = (".npz", ".map", ".txt", ".vts")  # in order of preference
TRUE_FMAP = "true functional map"
_LARGEST_FMAP = 4096


@dataclass(frozen=True, eq=False)
class Answer:
    """What any tool says of a pair."""

    map: np.ndarray  # (n_source,) may hold -1
    source_overlap: np.ndarray  # (n_source,)
    target_overlap: np.ndarray | None = None  # (n_target,)
    fmap: np.ndarray | None = None  # (k, k)


class Method(Protocol):
    name: str

    def result(self, source: str, target: str) -> Answer: ...

    def references(self, source: str, target: str) -> dict[str, np.ndarray]:
        """(k, k) by caption, to show beside its functional map."""


class Model:
    """Matches each pair when asked."""

    def __init__(
        self,
        dataset: Dataset,
        model: str | None,
        device: str = "auto",
        precise: bool = False,
        refinements: str | None = None,
        find_subject: bool = True,
    ) -> None:
        self._dataset, self._precise = dataset, precise
        self.name = model or "default"
        self._matcher = matcher = Matcher(
            model, device, refinements=refinements, find_subject=find_subject
        )
        self._prepared = lru_cache(maxsize=4)(lambda name: matcher.prepare(dataset.shape(name)))

    def result(self, source: str, target: str) -> Answer:
        match = self._matcher.match(
            self._prepared(source), self._prepared(target), precise=self._precise
        )
        return Answer(match.map, match.source_overlap, match.target_overlap, match.fmap)

    def references(self, source: str, target: str) -> dict[str, np.ndarray]:
        pair = self._prepared(source), self._prepared(target)
        match = self._matcher.match(*pair)
        true = true_fmap(*pair, required_truth(self._dataset, source, target), len(match.fmap))
        pipeline = pair[0].maker
        if pipeline is None or pipeline.name != match.model:  # `auto` chose its other model
            pipeline = models.pipeline(str(match.model))
        return {TRUE_FMAP: true} | pair_masks(pipeline, *pair)


class Saved:
    """A folder with a file SOURCE_TARGET.* for each pair."""

    def __init__(
        self,
        dataset: Dataset,
        folder: PathLike,
        index_base: int | None = None,
        precise: bool = False,
    ) -> None:
        self._precise = precise
        self.name = str(folder)
        self._dataset, self._base = dataset, index_base
        self._recipes: list[Recipe] = []
        if not Path(folder).is_dir():
            raise DpfmError(f"{folder}: no such folder")
        self.files = {pair: self._find(Path(folder), "_".join(pair)) for pair in dataset.pairs()}

    def _find(self, folder: Path, stem: str) -> Path:
        for suffix in _SUFFIXES:
            if (file := folder / f"{stem}{suffix}").is_file():
                if suffix in (".txt", ".vts") and self._base is None:
                    raise DpfmError(f"{file}: may count from 0 or 1; say which with --results-base")
                return file
        raise DpfmError(f"{folder}: no result {stem} ({', '.join(_SUFFIXES)})")

    def result(self, source: str, target: str) -> Answer:
        file = self.files[source, target]
        shapes = self._dataset.shape(source), self._dataset.shape(target)
        rows, limit = (len(shape.vertices) for shape in shapes)
        if file.suffix == ".npz":
            result = _read_npz(file, rows, limit)
            self._check_origin(file, *shapes)
        else:
            matches = read_indices(file, base=self._base or 0, rows=rows, limit=limit)
            result = Answer(matches, matches >= 0)
        if (result.map < 0).all():
            raise DpfmError(f"{file}: matches no vertex, so it has no error to measure")
        return _made_precise(result, *shapes) if self._precise else result

    def _check_origin(self, file: Path, source: Shape, target: Shape) -> None:
        if (origin := read_provenance(file)) is None:
            return
        origin.check(file, source, target)
        if origin.recipe is not None and origin.recipe not in self._recipes:
            if self._recipes:
                log.warning("%s: made by another model or other options than earlier results", file)
            self._recipes.append(origin.recipe)

    def references(self, source: str, target: str) -> dict[str, np.ndarray]:
        return {}


def _made_precise(result: Answer, source: Shape, target: Shape) -> Answer:
    """Any tool's map, through our registration."""
    filled = fill_along(source.vertices, source.faces, result.map, np.ones(len(result.map), bool))
    on_source = result.source_overlap * (result.map >= 0) * 1.0
    on_target = (
        np.ones(len(target.vertices)) if result.target_overlap is None else result.target_overlap
    )
    match = made_precise(Match(filled, on_source, on_target * 1.0, np.eye(1), 1.0, source, target))
    on_target_found = None if result.target_overlap is None else match.target_overlap
    return Answer(match.map, match.source_overlap, on_target_found, result.fmap)


def _read_npz(file: Path, rows: int, limit: int) -> Answer:
    sizes = {"map": rows, "source_overlap": rows, "target_overlap": limit}
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            room = 1024 + 8 * max(rows, limit, _LARGEST_FMAP**2)
            arrays = {}
            for name in (*sizes, "fmap"):
                if name in archive:
                    if archive.zip.getinfo(f"{name}.npy").file_size > room:
                        raise ValueError(f"`{name}` is far too large for this pair")
                    arrays[name] = archive[name]
    except Exception as error:  # a damaged archive fails in many ways
        raise DpfmError(f"{file}: cannot read: {first_line(error)}") from error
    if "map" not in arrays or arrays["map"].dtype.kind not in "iu":
        raise DpfmError(f"{file}: has no array of integers named `map`")
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise DpfmError(f"{file}: `{name}` must hold finite numbers")
        if name in sizes and array.shape != (sizes[name],):
            raise DpfmError(f"{file}: `{name}` has shape {array.shape}, not ({sizes[name]},)")
    if arrays["map"].min() < -1 or arrays["map"].max() >= limit:
        raise DpfmError(f"{file}: `map` is out of range for {limit} target vertices")
    if "fmap" in arrays and (arrays["fmap"].ndim != 2 or arrays["fmap"].size == 0):
        raise DpfmError(f"{file}: `fmap` must be a matrix")
    arrays["map"] = arrays["map"].astype(np.int64)
    return Answer(**{"source_overlap": arrays["map"] >= 0, **arrays})


@dataclass(frozen=True, eq=False)
class Evaluation:
    method: Method
    scores: dict[Pair, Score]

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
    samples: int | None = 1000,
) -> list[Evaluation]:
    evaluations = [Evaluation(method, {}) for method in methods]
    for pair in dataset.pairs() if pairs is None else pairs:
        truth = required_truth(dataset, *pair)
        source, target = map(dataset.shape, pair)
        if (truth.map < 0).all():
            log.warning("%s to %s: no true match, so only the overlap is scored", *pair)
        for each in evaluations:
            result = each.method.result(*pair)
            overlaps = result.source_overlap, result.target_overlap
            each.scores[pair] = score_pair(
                source, target, truth, result.map, *overlaps, samples=samples
            )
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
