"""The figures of docs/general-model.md, through the exported runtime. Needs the public data.

python benchmarks/general.py [SET ...] [-m MODEL]
"""

import argparse
import logging
from functools import lru_cache

import numpy as np

from accuracy import FAUST_KINDS, faust_made
from dpfm_core.data.datasets import open_dataset
from dpfm_core.evaluation.metrics import score_pair
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.plugin.protocols import Dataset
from dpfm_runtime import Matcher
from hard_parts import CUTTERS
from workloads import markdown, unpacked, validation_set

KINDS = ("species", "poses", "others", "skulls", "femurs", "clothed")
VALIDATION = [name for kind in KINDS for name in (kind, f"{kind}-cuts")] + ["kids", "captures"]
PUBLIC = ["shrec16/val/cuts", "shrec16/val/holes", "partialsmal/test", "pfarm"]
FAUST = [f"faust-{kind}" for kind in (*FAUST_KINDS, *CUTTERS)]
SAMPLES = 200  # vertices a pair on which the error is measured
RIGHT, WRONG = 5, 10  # the errors under which a pair counts as right, and from which as wrong


def dataset_of(name: str) -> Dataset:
    if name in FAUST:
        return faust_made(name.removeprefix("faust-"))
    archive, _, inner = name.partition("/")
    return open_dataset(unpacked(archive) / inner if name in PUBLIC else validation_set(name))


def row(matcher: Matcher, name: str) -> list[object]:
    dataset, figures = dataset_of(name), []
    prepared = lru_cache(maxsize=8)(lambda shape: matcher.prepare(dataset.shape(shape)))
    for pair in dataset.pairs():
        match = matcher.match(*map(prepared, pair))
        shapes, found = (match.source, match.target), (match.map, match.source_overlap)
        score = score_pair(*shapes, dataset.truth(*pair), *found, samples=SAMPLES)
        warned = match.confidence < WARNING_LEVEL
        figures.append([score.error, score.source_iou, match.model == "human", warned])
    errors, ious, as_people, warned = np.array(figures, float).T
    iou = None if name in VALIDATION else ious.mean()  # their truth says nothing of the overlap
    wrong, right = errors >= WRONG, errors < RIGHT
    counts = (int(each.sum()) for each in (as_people, wrong, warned * wrong, right, warned * right))
    return [name, len(errors), np.nanmean(errors), np.nanmedian(errors), iou, *counts]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=VALIDATION + PUBLIC + FAUST)
    parser.add_argument("-m", "--model")
    args = parser.parse_args()
    logging.getLogger("dpfm").setLevel(logging.ERROR)  # the table counts the warnings
    matcher = Matcher(args.model, "cpu")
    header = ["data", "pairs", "error", "median", "source IoU", "as people"]
    header += ["wrong", "of them warned", "right", "of them warned"]
    print(markdown(header, [row(matcher, name) for name in args.sets]))
