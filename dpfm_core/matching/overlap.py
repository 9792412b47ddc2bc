"""Which points exist on both shapes. Steps bring their evidence here to change the network's
opinion: a yes or no for each point, or a pose of the source."""

import numpy as np

from dpfm_core.fitting.pose import Pose
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.search.neighbours import nearest
from dpfm_core.geometry.surface import Surface
from dpfm_core.plugin.protocols import Correspondence

# How far each kind of evidence is believed over the network.
GIVEN = 1.0  # by the user, or by the model's `all_present`
BY_CONGRUENCE = 0.98  # from where two scans of one thing coincide
BY_HINTS = 0.95  # from the distances to hints that have overruled the network
BY_FIT = 0.9  # from where a registration has brought the surfaces together

# A logistic model, fitted on the training pairs of PARTIALSMAL and on parts of people. Its weights
# are of the network's logit, the distance to the other shape in spacings, and the nearest point's
# lying on a rim, which this point is then likely to be beyond.
_BIAS, _NETWORK, _DISTANCE, _RIM = 1.4, 0.9, -1.0, -1.0
_FARTHEST = 4  # spacings; a limb that is fitted badly may still exist on both
_SUREST = 1e-3
_OVERRULED = 1.0  # every point's logit, where the network's are those of another placement


def revised(
    opinion: np.ndarray, sureness: float, present: np.ndarray | bool, *, rest_absent: bool = True
) -> np.ndarray:
    """(n,) probabilities, made at least this sure of what the evidence shows."""
    rest = np.minimum(opinion, 1 - sureness) if rest_absent else opinion
    return np.where(present, np.maximum(opinion, sureness), rest)


def revised_by_pose(
    source: Surface, target: Surface, match: Correspondence, fit: Pose, *, overruled: bool
) -> tuple[np.ndarray, ...]:
    """The source's and the target's, from where the bent source meets the target."""
    spacing = np.sqrt(max(target.mass.mean(), source.mass.mean() * fit.scale**2))
    # With the normals, the two sides of a thin wall are a long way apart.
    sides = (
        np.hstack([fit.points / spacing, fit.normals]),
        np.hstack([target.xyz / spacing, target.normals]),
    )
    rims = [each.boundary > np.sqrt(each.mass.mean()) / 3 for each in (source, target)]
    logits = [
        np.full(len(each), _OVERRULED) if overruled else _logit(each.clip(_SUREST, 1 - _SUREST))
        for each in (match.source_overlap, match.target_overlap)
    ]

    def judged(own: int, other: int) -> np.ndarray:
        partners = nearest(sides[own], sides[other])
        distances = length(sides[own] - sides[other][partners])
        votes = _BIAS + _NETWORK * logits[own] + _RIM * rims[other][partners]
        odds_against = np.exp(-votes - _DISTANCE * distances.clip(max=_FARTHEST))
        return (1 / (1 + odds_against)).astype(np.float32)

    return judged(0, 1), judged(1, 0)


def _logit(shares: np.ndarray) -> np.ndarray:
    return np.log(shares / (1 - shares))
