"""Left and right: whether it is the source or its mirror image that is matched."""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.arrays import length
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_runtime.results.match import Match

Mirror = Literal["auto", "never", "always"]
# Mean distances from the hints, over the target's radius: on a person, 0.15 is about 7 cm.
_MET, _MISSED = 0.15, 0.3
_SURER = 0.25  # more than chance gives to one side of a symmetric shape


def check_mirror(mirror: object) -> None:
    if mirror not in get_args(Mirror):
        raise DpfmError(f'mirror must be "auto", "never" or "always", not {mirror!r}')


def side_of_hints(hints: np.ndarray, unhinted: Callable[[Mirror], Match]) -> Mirror:
    """The side that `auto` takes, unless the hints ask for the other one everywhere."""
    first = unhinted("auto")
    sides: tuple[Mirror, Mirror] = ("always", "never") if first.mirrored else ("never", "always")
    if (miss := _miss(first, hints)) <= _MISSED:
        return sides[0]
    other = unhinted(sides[1])
    return sides[other.confidence >= WARNING_LEVEL and _miss(other, hints) < min(_MET, miss / 3)]


def on_either_side(first: Match, again: Callable[[Mirror], Match]) -> Match:
    """For where left and right are equally likely, so that a doubt is reason to try the other."""
    if first.confidence >= WARNING_LEVEL or first.hints is not None:
        return first
    other = again("never" if first.mirrored else "always")
    return other if other.confidence > first.confidence + _SURER else first


def _miss(match: Match, hints: np.ndarray) -> float:
    points = match.target.vertices
    radius = np.nanmedian(length(points - np.nanmedian(points, axis=0)))
    return float(length(points[match.map[hints[:, 0]]] - points[hints[:, 1]]).mean() / radius)
