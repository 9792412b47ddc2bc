"""A shape at the local level, and the placements that its patches' features propose."""

import math
from collections.abc import Iterator

import numpy as np

from dpfm_core.fitting.consensus import Consensus, consensuses
from dpfm_core.fitting.starts import Start
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.patches import GRAINS_PER_RADIUS, PATCH_RADIUS, PATCHES, Grains, grains
from dpfm_core.matching.feeds import Backend
from dpfm_core.matching.prepared import Pair, Prepared

_QUERIES = 256  # of the smaller shape's points
_RUNG = 1.17  # between two tried scales; the features bear half of that
_SMALLEST = 0.2  # scale; below it a patch would cover most of the smaller shape
_RUNGS = 7  # either way from equal areas
_COARSER = 1.6  # between two sizes of grain
_EACH = 3  # placements at one scale
_CONVINCING = 16  # votes


def grains_of(prepared: Prepared, level: int = 0) -> Grains:
    """In the frame of its surface. Each level is coarser than the one before."""
    return kept(prepared, _grains, level)


def _grains(prepared: Prepared, level: int) -> Grains:
    made = prepared.discretised
    found = grains(made.cleaned.mesh, PATCH_RADIUS / GRAINS_PER_RADIUS * _COARSER**level)
    return found._replace(points=found.points + made.shift)


def local_features(prepared: Prepared, backend: Backend) -> np.ndarray:
    """(n, c) at the working points."""
    return kept(prepared, _local_features, backend)


def _local_features(prepared: Prepared, backend: Backend) -> np.ndarray:
    return backend.local(prepared.discretised.surface.vertex_data[PATCHES])


def in_one_unit(pair: Pair, backend: Backend) -> list[Consensus]:
    return _proposed(pair, backend, pair[0].discretised.scale / pair[1].discretised.scale, 0)


def in_any_unit(pair: Pair, backend: Backend) -> Iterator[Consensus]:
    for rung in range(-_RUNGS, _RUNGS + 1):
        yield from _proposed(pair, backend, _RUNG**rung, _RUNG**0.5 - 1)


def starts_from(proposals: list[Consensus]) -> tuple[Start, ...]:
    """For `bend` to try: a piece that has kept its shape may show where the rest belongs."""
    best = max(proposals, key=lambda each: each.votes, default=None)
    return () if best is None or best.votes < _CONVINCING else (Start(best.placement),)


def _proposed(pair: Pair, backend: Backend, scale: float, doubt: float) -> list[Consensus]:
    """From the source's surface to the target's, given that the first is `scale` times as large.

    A patch must be of one size on both, so the smaller shape's are made again, larger.
    """
    if scale > 1:
        found = _proposed(pair[::-1], backend, 1 / scale, doubt)
        return [each._replace(placement=each.placement.inverse()) for each in found]
    if scale < _SMALLEST:
        return []
    small, large = (side.discretised.surface for side in pair)
    queries = np.hstack([small.xyz[:_QUERIES], small.normals[:_QUERIES]], dtype=float)
    fine = grains_of(pair[0], round(-math.log(scale, _COARSER)))
    features = backend.local(fine.patches(queries[:, :3], queries[:, 3:], PATCH_RADIUS / scale))
    found = (features @ local_features(pair[1], backend).T).argmax(axis=1)
    places = np.hstack([large.xyz[found], large.normals[found]], dtype=float)
    return consensuses(queries, places, scale, doubt, _EACH)
