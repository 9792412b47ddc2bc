"""Known pairs of vertices steer a map: each match must lie as far from them as its source does."""

from dataclasses import replace

import numpy as np

from dpfm_core.geometry.arrays import edge_graph, length, unit
from dpfm_core.geometry.distortion import Landmarks, relative_scale
from dpfm_core.geometry.search.sampling import distances_from
from dpfm_core.matching.lift import rings
from dpfm_core.matching.overlap import BY_HINTS, revised
from dpfm_core.plugin.protocols import Correspondence
from dpfm_core.preparation.discretise import Discretised

# Lengths are on a target of unit area.
_MOST_HINTS = 32  # more would only cost time here; a registration uses them all
_APART = 3.0  # stands for the distance between pieces that nothing joins
_SLACK, _STRETCH = 0.03, 0.2  # a distance d may change by slack + stretch * d: a cell, and a pose
_NEAR = 0.1  # within this distance hints count alike; beyond it, the nearer counts more
_SHORT_BASE = 0.05  # hints this close together say as much about the scale as the network does
_STRENGTH = 1.0  # cosine of features that a match at the limit of the tolerance loses
_OVERRULED = 0.5  # share of the matches beyond which the network's overlap is dropped too
_LEAST_WEIGHT = 0.05  # of a point outside the overlap
_BLOCK_ENTRIES = 1 << 21


def steer(
    source: Discretised, target: Discretised, match: Correspondence, hints: np.ndarray
) -> Correspondence:
    """`hints` is (h, 2), in the user's vertices. Matches that agree with them are left alone."""
    hints = hints[np.unique(np.linspace(0, len(hints) - 1, _MOST_HINTS).round().astype(int))]
    on_source, among_source = _distances(source, hints[:, 0])
    on_target, among_target = _distances(target, hints[:, 1])
    prior = _SHORT_BASE * len(hints)
    on_source *= (among_target.sum() + prior * _scale(source, target, match)) / (
        among_source.sum() + prior
    )
    tolerance = _SLACK + _STRETCH * on_source
    votes = 1 / (_NEAR + on_source) ** 2
    weights = votes / votes.sum(axis=1, keepdims=True) / tolerance**2

    def conflict(found: np.ndarray) -> np.ndarray:
        """(n_source,) above 1 where a match is out of tolerance."""
        return (weights * (on_source - on_target[found]) ** 2).sum(axis=1)

    doubted = conflict(match.map) > 1
    trust = source.surface.mass * (match.source_overlap + _LEAST_WEIGHT) * votes.max(axis=1)
    overruled = trust @ doubted > _OVERRULED * trust.sum()
    rows = np.flatnonzero(doubted | overruled)
    found, features = match.map.copy(), match.source_features.copy()
    for block in np.array_split(rows, 1 + len(rows) * len(on_target) // _BLOCK_ENTRIES):
        # The conflict with every target point, expanded so that it is two products.
        own, wanted = weights[block], on_source[block]
        conflicts = own @ on_target.T**2 - 2 * (own * wanted) @ on_target.T
        found[block] = (features[block] @ match.target_features.T - _STRENGTH * conflicts).argmax(1)
    # Later steps place a match by its features, which must not lead it back.
    features[rows] = unit(features[rows] + match.target_features[found[rows]])
    steered = replace(match, map=found, source_features=features)
    if not overruled:
        return steered
    present = conflict(found) < 1
    reached = np.isin(np.arange(len(on_target)), rings(target.surface)[found[present]])
    return replace(
        steered,
        source_overlap=revised(match.source_overlap, BY_HINTS, present),
        target_overlap=revised(match.target_overlap, BY_HINTS, reached),
    )


def _distances(shape: Discretised, user_vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the hints to every working point (n, h), and among the hints (h, h)."""
    surface, vertices = shape.surface, shape.from_user[user_vertices]
    around = shape.neighbours[vertices]  # (h, j)
    steps = length(surface.xyz[around] - shape.vertices[vertices, None])
    paths = distances_from(edge_graph(surface.xyz, surface.edges), around.ravel())
    to_points = (paths.reshape(*around.shape, -1) + steps[..., None]).min(axis=1).clip(max=_APART)
    among = (to_points[:, around] + steps).min(axis=2)
    np.fill_diagonal(among, 0)
    return to_points.T, among


def _scale(source: Discretised, target: Discretised, match: Correspondence) -> float:
    """Target over source distance, as the unsteered map has it."""
    landmarks = Landmarks.of(source.surface)
    images = Landmarks.of(target.surface).between(match.map[landmarks.points])
    return relative_scale(
        landmarks.distances, images, match.source_overlap[landmarks.points] + _LEAST_WEIGHT
    )
