"""Known pairs of points: reading them, and seeing which side they ask for."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays.objects import without_torch
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.matching.prepared import Pair, Prepared, mirror_image
from dpfm_runtime.results.match import Match

# Mean distances from the hints, over the target's radius: on a person, 0.15 is about 7 cm.
_MET, _MISSED = 0.15, 0.3


def as_hints(hints: Any, source: Shape, target: Shape) -> np.ndarray | None:
    """(h, 2) checked pairs of vertices from a file or a sequence, or None if there are none."""
    name = "hints"
    if hints is None:
        return None
    if isinstance(hints, str | os.PathLike):
        from dpfm_runtime.hints_file import read_hints

        name, hints = str(hints), read_hints(hints, source, target)
    try:
        pairs = np.array(list(hints.items()) if isinstance(hints, dict) else without_torch(hints))
    except ValueError:
        pairs = np.array(None)
    if not pairs.size:
        return None
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise DpfmError(f"{name}: expected pairs of whole numbers: (source vertex, target vertex)")
    for vertices, shape in zip(pairs.T, (source, target), strict=True):
        count = len(shape.vertices)
        if len(wrong := vertices[(vertices < 0) | (vertices >= count)]):
            raise DpfmError(
                f"{name}: {wrong[0]} is not a vertex of {shape.name}, which has 0 to {count - 1}"
            )
        if len(wrong := vertices[~np.isfinite(shape.vertices[vertices]).all(axis=1)]):
            raise DpfmError(f"{name}: vertex {wrong[0]} of {shape.name} has no position")
    pairs = np.unique(pairs.astype(np.int64), axis=0)
    if len(twice := pairs[1:, 0][np.diff(pairs[:, 0]) == 0]):
        raise DpfmError(
            f"{name}: vertex {twice[0]} of {source.name} is given two different matches"
        )
    return pairs


def facing_the_hints(
    pair: Pair, hints: np.ndarray | None, match: Callable[[Prepared, Prepared], Match]
) -> Pair:
    """The pair to show the network.

    A network tells left from right by handedness, so hints that ask for the other side everywhere
    are met by showing it the source's mirror image.
    """
    if hints is None or (miss := _miss(match(*pair), hints)) <= _MISSED:
        return pair
    mirrored = mirror_image(pair[0]), pair[1]
    other = match(*mirrored)
    met = other.confidence >= WARNING_LEVEL and _miss(other, hints) < min(_MET, miss / 3)
    return mirrored if met else pair


def _miss(match: Match, hints: np.ndarray) -> float:
    points = match.target.vertices
    radius = np.nanmedian(length(points - np.nanmedian(points, axis=0)))
    return float(length(points[match.map[hints[:, 0]]] - points[hints[:, 1]]).mean() / radius)
