"""How far a match can be trusted, as a whole and at each point."""

from collections.abc import Mapping

import numpy as np

from dpfm_core.config import Calibration, ModelConfig
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.cues import Cue, cues
from dpfm_core.matching.overlap import BY_CONGRUENCE
from dpfm_core.plugin.protocols import Correspondence, Verdict

WARNING_LEVEL = 0.5
_DOUBTFUL_ISOMETRY = 0.6  # the share of preserved distances that counts neither for nor against
# Logits for a unit of each cue: one logit is 0.1 of isometry, 0.2 of cosine or 0.05 of overlap.
_GAINS = {"isometry": 10, "similarity": 5, "overlap": 20}
_TIE_COST = 0.7  # share of the confidence that a full tie takes, which puts it below the warning
_TIED = 0.5  # from here up, a tie is mentioned
_ANOTHER = (
    "another placement fits about as well, as on a symmetric shape or a featureless part; "
    "a few hints would decide it"
)


def calibrated(
    source: Surface, target: Surface, match: Correspondence, model: ModelConfig
) -> Verdict:
    """For a model without the judge."""
    return with_tie(weighed(cues(source, target, match), calibration_of(model)), match.tie)


def by_congruence(match: Correspondence) -> Verdict:
    """Where the surfaces coincide. The network's features need not know that they do."""
    return with_tie(Verdict(BY_CONGRUENCE, BY_CONGRUENCE * match.source_overlap), match.tie)


def weighed(signs: Mapping[str, Cue], calibration: Calibration) -> Verdict:
    pair = calibration.pair_bias + sum(w * signs[n].pair for n, w in calibration.pair.items())
    points = np.zeros(len(signs["isometry"].points)) + calibration.point_bias
    points += calibration.carry * pair + sum(
        w * signs[n].points for n, w in calibration.point.items()
    )
    return Verdict(float(logistic(pair)), logistic(points))


def logistic(logits: np.ndarray | float) -> np.ndarray:
    return (1 + np.tanh(logits / 2)) / 2


def calibration_of(model: ModelConfig) -> Calibration:
    """If it has none, similarity and overlap count only where it states a doubtful level."""
    if model.calibration is not None:
        return model.calibration
    levels = _DOUBTFUL_ISOMETRY, model.doubtful_similarity, model.doubtful_overlap
    used = {name: level for name, level in zip(_GAINS, levels, strict=True) if level is not None}
    return Calibration(
        pair={name: _GAINS[name] for name in used},
        pair_bias=-sum(_GAINS[name] * level for name, level in used.items()),
        point={"isometry": _GAINS["isometry"]},
        point_bias=-_GAINS["isometry"] * _DOUBTFUL_ISOMETRY,
    )


def with_tie(verdict: Verdict, tie: float) -> Verdict:
    """Of two equally good maps, either is as likely to be wrong as right."""
    most = 1 - _TIE_COST * tie
    return verdict._replace(
        confidence=most * verdict.confidence,
        point_confidence=(most * verdict.point_confidence).astype(np.float32),
        doubt=verdict.doubt if tie < _TIED else _ANOTHER,
    )
