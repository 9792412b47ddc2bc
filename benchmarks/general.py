"""The figures of docs/general-model.md and of the warning. Needs the public data.

python benchmarks/general.py [SET ...] [-m MODEL]
"""

import argparse
import logging
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.stats import mannwhitneyu

from accuracy import FAUST_KINDS, faust_made
from dpfm_core.data.datasets import open_dataset
from dpfm_core.evaluation.metrics import geodesic_errors, iou
from dpfm_core.plugin.protocols import Dataset
from dpfm_runtime import Matcher
from dpfm_runtime.results.match import warning_of
from hard_parts import CUTTERS
from workloads import markdown, unpacked, validation_set

KINDS = ("species", "poses", "others", "skulls", "femurs", "clothed")
CLASSES = ("hands", "busts", "planes", "birds", "fish", "chairs", "teeth")
VALIDATION = [name for kind in KINDS for name in (kind, f"{kind}-cuts")] + ["kids", "captures"]
VALIDATION += [*CLASSES, "heads", "gestures", "scans", "views", "teeth-sides", "femurs-sides"]
PUBLIC = ["shrec16/val/cuts", "shrec16/val/holes", "partialsmal/test", "pfarm"]
FAUST = [f"faust-{kind}" for kind in (*FAUST_KINDS, *CUTTERS)]
UNLIKE = (*CLASSES, "species", "skulls", "femurs", "clothed")
SAMPLES = 200  # vertices a pair on which the error is measured
RIGHT, WRONG = 5, 8  # the errors under which a pair counts as right, and over which as wrong


class Outcome(NamedTuple):
    error: float
    iou: float
    as_people: bool
    mirrored: bool
    warned: bool
    errors: np.ndarray  # of some vertices
    confidences: np.ndarray  # of the same


def dataset_of(name: str) -> Dataset:
    if name in FAUST:
        return faust_made(name.removeprefix("faust-"))
    archive, _, inner = name.partition("/")
    return open_dataset(unpacked(archive) / inner if name in PUBLIC else validation_set(name))


def outcomes_of(matcher: Matcher, name: str) -> list[Outcome]:
    dataset, outcomes = dataset_of(name), []
    prepared = lru_cache(maxsize=8)(lambda shape: matcher.prepare(dataset.shape(shape)))
    for pair in dataset.pairs():
        match, truth = matcher.match(*map(prepared, pair)), dataset.truth(*pair)
        marks = np.flatnonzero(truth.map >= 0)
        marks = marks[:: max(1, len(marks) // SAMPLES)]
        errors = geodesic_errors(match.target, match.map[marks], truth.map[marks])
        flags = match.model == "human", match.mirrored, warning_of(match) is not None
        shared, sure = iou(match.source_overlap, truth.source_overlap), match.vertex_confidence
        outcomes.append(Outcome(errors.mean(), shared, *flags, errors, sure[marks]))
    return outcomes


def row(name: str, outcomes: list[Outcome]) -> list[object]:
    errors, ious, as_people, mirrored, warned = np.array([each[:5] for each in outcomes]).T
    shared = None if name in VALIDATION else np.mean(ious)  # their truth says nothing of it
    wrong, right = errors > WRONG, errors < RIGHT
    counts = as_people, mirrored, wrong, warned * wrong, right, warned * right
    figures = np.nanmean(errors), np.nanmedian(errors), shared
    return [name, len(errors), *figures, *(int(each.sum()) for each in counts)]


def vertex_area(outcomes: list[Outcome]) -> float:
    """Under the ROC curve: how often a right vertex has more confidence than a wrong one."""
    errors, sure = np.hstack([[each.errors, each.confidences] for each in outcomes])
    right, wrong = sure[errors < RIGHT], sure[errors > WRONG]
    return float(mannwhitneyu(right, wrong).statistic / len(right) / len(wrong))


def unrelated(matcher: Matcher) -> str:
    datasets = map(dataset_of, UNLIKE)
    shapes = [matcher.prepare(each.shape(each.pairs()[0][1])) for each in datasets]
    warned = [warning_of(matcher.match(*pair)) is not None for pair in permutations(shapes, 2)]
    return f"{sum(warned)} of {len(warned)} pairs of unrelated shapes are warned of"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=[*VALIDATION, *PUBLIC, *FAUST, "unrelated"])
    parser.add_argument("-m", "--model")
    args = parser.parse_args()
    logging.getLogger("dpfm").setLevel(logging.ERROR)  # the table counts the warnings
    matcher = Matcher(args.model, "cpu")
    found = {name: outcomes_of(matcher, name) for name in args.sets if name != "unrelated"}
    rows = [row(*each) for each in found.items()]
    if together := [each for name in VALIDATION for each in found.get(name, ())]:
        rows.append(row("all validation sets", together))
        rows[-1][4] = None
    header = ["data", "pairs", "error", "median", "source IoU", "as people", "mirrored"]
    print(markdown([*header, "wrong", "of them warned", "right", "of them warned"], rows))
    if together:
        print(f"their vertices' area under the curve is {vertex_area(together):.3f}")
    if "unrelated" in args.sets:
        print(unrelated(matcher))
