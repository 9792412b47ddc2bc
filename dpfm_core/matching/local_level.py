"""A shape at the local level, and the placements that its patches' features propose."""

import math
from collections.abc import Sequence

import numpy as np

from dpfm_core.fitting.consensus import Consensus, consensuses
from dpfm_core.fitting.pulls import MapPull
from dpfm_core.fitting.starts import scale_of
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.patches import GRAINS_PER_RADIUS, PATCH_RADIUS, PATCHES, Grains, grains
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.feeds import Backend
from dpfm_core.matching.prepared import Pair, Prepared
from dpfm_core.plugin.protocols import Correspondence

_QUERIES = 256  # of the smaller shape's points
_RUNG = 1.17  # between two tried scales; the features bear half of that
_SMALLEST = 0.2  # scale; below it a patch would cover most of the smaller shape
ANY_SCALE = [_RUNG**rung for rung in range(-7, 8)]
_COARSER = 1.6  # between two sizes of grain
_EACH = 3  # placements at one scale


def grains_of(prepared: Prepared, level: int = 0) -> Grains:
    """In the frame of its surface. Each level is coarser than the one before."""
    return kept(prepared, _grains, level)


def _grains(prepared: Prepared, level: int) -> Grains:
    made = prepared.discretised
    if not level:
        return Grains(
            made.grains[:, :3].copy(), made.grains[:, 3:6].copy(), made.grains[:, 6].copy()
        )
    found = grains(made.cleaned.mesh, PATCH_RADIUS / GRAINS_PER_RADIUS * _COARSER**level)
    return found._replace(points=found.points + made.shift)


def local_features(prepared: Prepared, backend: Backend) -> np.ndarray:
    """(n, c) at the working points."""
    return kept(prepared, _local_features, backend)


def _local_features(prepared: Prepared, backend: Backend) -> np.ndarray:
    return backend.local(prepared.discretised.surface.vertex_data[PATCHES])


def in_one_unit(pair: Pair, backend: Backend) -> list[Consensus]:
    return _proposed(pair, backend, pair[0].discretised.scale / pair[1].discretised.scale, 0)


def in_other_units(pair: Pair, backend: Backend, scales: Sequence[float]) -> list[Consensus]:
    """`scales` are guesses at the source's size on the target's surface."""
    return [each for scale in scales for each in _proposed(pair, backend, scale, _RUNG**0.5 - 1)]


def scale_by_map(source: Surface, target: Surface, match: Correspondence) -> float:
    (own, _), (other, _) = (kept(each, Nodes.of_surface) for each in (source, target))
    trust = match.source_overlap + 1e-3
    return scale_of(own, MapPull(other.points[match.map], other.normals[match.map], trust))


def details(pair: Pair, backend: Backend, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Both shapes' features at their working points, of patches that are equal at that scale."""
    if scale > 1:
        return details(pair[::-1], backend, 1 / scale)[::-1]
    if scale > _RUNG**-0.5:
        return local_features(pair[0], backend), local_features(pair[1], backend)
    rung = round(2 * math.log(max(scale, _SMALLEST), _RUNG)) / 2
    return kept(pair[0], _enlarged, backend, _RUNG**rung), local_features(pair[1], backend)


def _enlarged(
    small: Prepared, backend: Backend, scale: float, count: int | None = None
) -> np.ndarray:
    """A patch must be of one size on both shapes, so the smaller shape's are made again."""
    surface, fine = small.discretised.surface, grains_of(small, round(-math.log(scale, _COARSER)))
    return backend.local(
        fine.patches(surface.xyz[:count], surface.normals[:count], PATCH_RADIUS / scale)
    )


def _proposed(pair: Pair, backend: Backend, scale: float, doubt: float) -> list[Consensus]:
    """From the source's surface to the target's, given that the first is `scale` times as large."""
    if scale > 1:
        found = _proposed(pair[::-1], backend, 1 / scale, doubt)
        return [each._replace(placement=each.placement.inverse()) for each in found]
    if scale < _SMALLEST:
        return []
    small, large = (side.discretised.surface for side in pair)
    queries = np.hstack([small.xyz[:_QUERIES], small.normals[:_QUERIES]], dtype=float)
    features = _enlarged(pair[0], backend, scale, _QUERIES)
    found = (features @ local_features(pair[1], backend).T).argmax(axis=1)
    places = np.hstack([large.xyz[found], large.normals[found]], dtype=float)
    return consensuses(queries, places, scale, doubt, _EACH)
