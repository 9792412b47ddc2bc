"""Two opinions on one pair. Pooled they flip less than either; where they differ, one is wrong."""

from dataclasses import replace

import numpy as np

from dpfm_core.geometry.arrays import dot, length
from dpfm_core.geometry.search.neighbours import nearest
from dpfm_core.geometry.surface import Surface
from dpfm_core.plugin.protocols import Correspondence

_SAME_PLACE = 0.1  # on a target of unit area
_MOST = 0.7


def pooled(first: Correspondence, second: Correspondence, say: float = 0.5) -> Correspondence:
    """Features side by side, so that their cosine is the mean in which `second` has that `say`."""
    a, b = np.float32(1 - say), np.float32(say)
    own = np.hstack([a**0.5 * first.source_features, b**0.5 * second.source_features])
    theirs = np.hstack([a**0.5 * first.target_features, b**0.5 * second.target_features])
    return replace(
        first,
        map=nearest(own, theirs),
        source_features=own,
        target_features=theirs,
        source_overlap=a * first.source_overlap + b * second.source_overlap,
        target_overlap=a * first.target_overlap + b * second.target_overlap,
        opinions=(first.map, second.map),
    )


def agreed(source: Surface, target: Surface, match: Correspondence) -> bool:
    """Whether there are two opinions, and they send most of the source to one place."""
    if match.opinions is None:
        return False
    first, second = target.xyz[np.array(match.opinions)]
    return bool(np.average(length(first - second) < _SAME_PLACE, weights=source.mass) > _MOST)


def likeness(source: Surface, match: Correspondence) -> float:
    """The mean cosine of the matched features, over the overlap."""
    cosines = dot(match.source_features, match.target_features[match.map])
    return float(np.average(cosines, weights=source.mass * (match.source_overlap + 0.01)))
