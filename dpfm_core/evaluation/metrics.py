"""The Princeton protocol (Kim et al. 2011) and overlap scores. Every figure is times 100."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.search.geodesic import (
    connected_graph,
    distances_between,
    fill_along,
    vertex_areas,
)
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Truth

PCK_THRESHOLDS = np.linspace(0, 25, 101)


@dataclass(frozen=True, eq=False)
class Score:
    """One pair, or the mean of several. A figure is None where there is nothing to score."""

    error: float | None  # mean geodesic error
    auc: float | None  # area under the PCK curve; 100 is perfect
    source_iou: float | None
    target_iou: float | None
    source_balanced_accuracy: float | None
    target_balanced_accuracy: float | None
    partiality: float  # share of area outside the true overlap, on the shape where it is larger
    pck: np.ndarray | None  # share of vertices with an error up to each of PCK_THRESHOLDS


def measured(true: np.ndarray, samples: int | None) -> np.ndarray:
    """Evenly spaced vertices where `true` is not -1: from `samples` up to twice as many, or all."""
    known = np.flatnonzero(true >= 0)
    return known[:: max(1, len(known) // samples)] if samples else known


def geodesic_errors(
    target: Shape, predicted: np.ndarray, true: np.ndarray, samples: int | None = 1000
) -> np.ndarray:
    """Edge-path distances over the root of the target's area, at the `measured` vertices."""
    known = measured(true, samples)
    if (predicted[known] < 0).any():
        raise DpfmError(f"{target.name}: the map must give a target vertex for every source vertex")
    if not (area := vertex_areas(target.vertices, target.faces).sum()):
        raise DpfmError(f"{target.name}: has no area, so errors on it have no scale")
    graph = connected_graph(target.vertices, target.faces)
    return (
        100 * distances_between(graph, target.vertices, predicted[known], true[known]) / area**0.5
    )


def iou(probability: np.ndarray, true: np.ndarray) -> float:
    predicted = probability > 0.5
    union = (predicted | true).sum()
    return float(100 * (predicted & true).sum() / union) if union else 100.0


def balanced_accuracy(probability: np.ndarray, true: np.ndarray) -> float:
    """The mean recall of inside and outside, or of the one that occurs."""
    right = (probability > 0.5) == true
    return float(100 * np.mean([right[side].mean() for side in (true, ~true) if side.any()]))


def map_errors(
    source: Shape, target: Shape, truth: Truth, map: np.ndarray, samples: int | None
) -> np.ndarray:
    """A vertex that `map` leaves at -1 is scored with the match of its nearest matched vertex.

    Leaving out the hard vertices therefore cannot lower the error.
    """
    filled = fill_along(source.vertices, source.faces, map, truth.map >= 0)
    return geodesic_errors(target, filled, truth.map, samples)


def score_pair(
    source: Shape,
    target: Shape,
    truth: Truth,
    map: np.ndarray,
    source_overlap: np.ndarray | None = None,
    target_overlap: np.ndarray | None = None,
    *,
    samples: int | None = 1000,
) -> Score:
    errors = map_errors(source, target, truth, map, samples)
    return score_of(errors, source, target, truth, source_overlap, target_overlap)


def score_of(
    errors: np.ndarray,
    source: Shape,
    target: Shape,
    truth: Truth,
    source_overlap: np.ndarray | None,
    target_overlap: np.ndarray | None,
) -> Score:
    errors = np.sort(errors)
    error = auc = pck = None
    if len(errors):
        error = float(errors.mean())
        auc = float(100 * (1 - errors / PCK_THRESHOLDS[-1]).clip(min=0).mean())
        pck = 100 * np.searchsorted(errors, PCK_THRESHOLDS, side="right") / len(errors)
    sides = (source_overlap, truth.source_overlap), (target_overlap, truth.target_overlap)
    source_iou, target_iou, source_accuracy, target_accuracy = (
        None if probability is None else measure(probability, true)
        for measure in (iou, balanced_accuracy)
        for probability, true in sides
    )
    partiality = max(_missing(source, truth.source_overlap), _missing(target, truth.target_overlap))
    return Score(
        error, auc, source_iou, target_iou, source_accuracy, target_accuracy, partiality, pck
    )


def _missing(shape: Shape, overlap: np.ndarray) -> float:
    areas = vertex_areas(shape.vertices, shape.faces)
    return float(100 * areas[~overlap].sum() / (areas.sum() or 1))


def is_scattered(source: Shape, overlap: np.ndarray) -> bool:
    """Whether a true overlap is only landmarks or samples, and so says nothing of the region."""
    if overlap.all() or not overlap.any():
        return not overlap.any()
    if source.is_cloud:
        edges = connected_graph(source.vertices, source.faces).tocoo()
        tails, heads = overlap[edges.row], overlap[edges.col]
    else:
        tails, heads = overlap[source.faces], overlap[np.roll(source.faces, 1, axis=1)]
    return bool((tails & heads).sum() < tails.sum() / 2)


def mean_score(scores: Sequence[Score]) -> Score:
    """Every pair counts equally, whatever its size."""
    means = {}
    for field in fields(Score):
        values = [value for each in scores if (value := getattr(each, field.name)) is not None]
        means[field.name] = sum(values) / len(values) if values else None
    return Score(**means)  # type: ignore[arg-type]
