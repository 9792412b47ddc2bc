"""The judge: one small network that has learnt from generated pairs what a wrong match looks like.

`scripts/fit_judge.py` writes its weights.
"""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpfm_core.geometry.arrays import components
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.confidence import WARNING_LEVEL, logistic, with_tie
from dpfm_core.matching.evidence import Evidence, evidence
from dpfm_core.matching.opinions import likeness
from dpfm_core.plugin.protocols import Correspondence, Verdict

WEIGHTS = Path(__file__).with_name("judge.json")
UNRELATED = "the shapes do not seem to be of one kind; check that they are the right files"
_LITTLE_SHARED = "the shapes share too little to be placed by it; a few hints would place them"
_MISPLACED = "parts seem to be swapped or misplaced; look at the picture, and give hints for them"
_OTHER_SIDE = (
    "the source's mirror image fits somewhat better; if the shapes are a left and a right, "
    "set mirror to always, or give a few hints"
)
_PERHAPS, _CLEARLY = 1.0, 2.0  # the mirror image's lead, in logits
_MORE_ALIKE = 0.01  # and in the features' cosine, once both sides are fitted
_LITTLE, _WHOLE = 0.3, 0.9  # of a shape, in the overlap
_LOST, _LIMB = 0.2, 0.04  # a point's confidence; the share of the overlap in one piece below it

Weights = dict[str, np.ndarray]


class Logits(NamedTuple):
    points: np.ndarray  # (n_source,) that each is right
    pair: float
    related: float  # that the shapes are of one kind


def judged(source: Surface, target: Surface, match: Correspondence) -> Verdict:
    found = logits(evidence(source, target, match), stored_weights())
    sure, sure_at = float(logistic(found.pair)), logistic(found.points).astype(np.float32)
    if sure >= WARNING_LEVEL:
        cause = _lost_limb(source, match, sure_at)
    elif found.related < 0:
        return Verdict(sure, sure_at, UNRELATED, found.pair)
    else:
        cause = _LITTLE_SHARED if _shared(source, target, match) < _LITTLE else _MISPLACED
    return with_tie(Verdict(sure, sure_at, cause, found.pair), match.tie)


def better_side(
    source: Surface, target: Surface, plain: Correspondence, mirrored: Correspondence
) -> Correspondence:
    """The match of the mirror image only if it is clearly better, and takes in one whole shape.

    Two parts of a symmetric animal often share more once one is mirrored, which proves nothing.
    """
    if _shared(source, target, mirrored) < _WHOLE:
        return plain
    assert plain.verdict is not None
    assert mirrored.verdict is not None
    if mirrored.motion is not None:
        return mirrored
    lead = mirrored.verdict.logit - plain.verdict.logit
    alike = likeness(source, mirrored) - likeness(source, plain) > _MORE_ALIKE
    if lead > _CLEARLY and alike and mirrored.verdict.doubt != UNRELATED:
        return mirrored
    if lead > _PERHAPS and plain.verdict.doubt != UNRELATED:
        return replace(plain, verdict=plain.verdict._replace(doubt=_OTHER_SIDE))
    return plain


def _shared(source: Surface, target: Surface, match: Correspondence) -> float:
    """The share in the overlap, of the shape that has the larger."""
    sides = (match.source_overlap, source), (match.target_overlap, target)
    return max(float(np.average(each, weights=side.mass)) for each, side in sides)


def _lost_limb(source: Surface, match: Correspondence, sure_at: np.ndarray) -> str | None:
    (a, b), shared = kept(source, Nodes.of_surface)[0].edges.T, match.source_overlap > 0.5
    lost = shared & (sure_at < _LOST)
    pieces = components(a[lost[a] & lost[b]], b[lost[a] & lost[b]], len(lost))
    share = np.bincount(pieces, source.mass * lost).max() / max(source.mass @ shared, 1e-9)
    if share < _LIMB:
        return None
    return (
        f"a piece with {share:.0%} of the overlap, such as a limb or a finger, seems misplaced; "
        "a hint on it would mend that"
    )


def inputs(found: Evidence, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """Standardised: the points' signs, and their means followed by the pair's own."""
    points = np.nan_to_num((found.points - weights["point_mean"]) / weights["point_spread"])
    pair = (found.pair - weights["pair_mean"]) / weights["pair_spread"]
    return points, np.concatenate([found.weights @ points, pair])


def logits(found: Evidence, weights: Weights) -> Logits:
    points, context = inputs(found, weights)
    hidden = np.maximum(points @ weights["own"] + context @ weights["context"] + weights["bias"], 0)
    outputs = hidden @ weights["outputs"] + weights["output_bias"]  # (n, 3)
    pair, related = found.weights @ outputs[:, 1:]
    return Logits(outputs[:, 0], pair, related)


@cache
def stored_weights() -> Weights:
    return {name: np.array(each) for name, each in json.loads(WEIGHTS.read_text("utf-8")).items()}
