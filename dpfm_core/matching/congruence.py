"""Two scans of one rigid thing: a placement after which the surfaces coincide wherever both exist.

That is proof which needs no opinion of the network's, and it holds however little they share.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpfm_core.fitting.consensus import Consensus
from dpfm_core.fitting.icp import Placements, icp
from dpfm_core.fitting.pose import Pose
from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import dot, length, unit
from dpfm_core.geometry.cores import in_blocks
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.similarity import Similarity
from dpfm_core.matching import overlap
from dpfm_core.matching.local_level import grains_of
from dpfm_core.matching.prepared import Pair, Prepared
from dpfm_core.plugin.protocols import Correspondence

# Lengths are on the larger shape, at unit area.
_ROUGH, _FINE = (0.02, 0.012, 0.008), (0.006, 0.004, 0.003, 0.002)  # the ICP's reaches
_TRIED, _FEWEST_VOTES = 4, 12
_PROBES = 700  # grains
_ON, _NEAR = 0.003, 0.025  # heights: on the other surface; off it, but not out of its sight
_ROUGHLY_ON = 0.007  # the same between working points
_LEAST_SHARED = 0.1  # of the smaller shape
_MOST_CLASH, _MOST_ROUGH_CLASH = 0.1, 0.25
_MOST_DEPARTED = 0.01
_BLOCK = 10_000  # vertices that are worth a thread
_AS_GOOD = 0.9
_DIFFERENT = 0.08  # mean distance between two placements that makes them rivals


class Congruence(NamedTuple):
    placement: Similarity  # from the source's surface to the target's
    shared: float  # of the smaller shape, that lies on the other
    clash: float  # of all that lies on or over the other, the share that is off it
    tie: float = 0.0


def congruence(
    pair: Pair, proposals: Sequence[Consensus], given: Similarity, *, scaling: bool
) -> Congruence | None:
    """The best of the proposals, polished, if it makes the surfaces coincide.

    The placement that the files came in wins a tie.
    """
    points = pair[0].discretised.surface.xyz[:64]

    def differ(one: Similarity, other: Similarity, by: float = _DIFFERENT) -> bool:
        return bool(length(one(points) - other(points)).mean() > by * min(one.scale, 1))

    least = max([_FEWEST_VOTES, *(each.votes / 2 for each in proposals)])
    tried: list[Similarity] = []
    for placement, votes in sorted(proposals, key=lambda each: -each.votes):
        if votes >= least and all(differ(placement, each) for each in tried):
            tried.append(placement)
    if not (sound := [*filter(None, (_polished(pair, x, scaling) for x in tried[:_TRIED]))]):
        return None
    winner = max(sound, key=_merit)
    stayed = _polished(pair, given, scaling) if differ(winner.placement, given, _ON) else winner
    if stayed is not None and _merit(stayed) > _AS_GOOD * _merit(winner):
        return stayed
    rivals = [_merit(each) for each in sound if differ(winner.placement, each.placement)]
    return winner._replace(tie=(max(rivals, default=0) / _merit(winner)) ** 4)


def _merit(found: Congruence) -> float:
    return found.shared * (1 - found.clash / _MOST_CLASH / 2)


def _polished(pair: Pair, placement: Similarity, scaling: bool) -> Congruence | None:
    if placement.scale > 1:
        found = _moved_onto_larger(pair[::-1], placement.inverse(), scaling)
        return found and found._replace(placement=found.placement.inverse())
    return _moved_onto_larger(pair, placement, scaling)


def _moved_onto_larger(pair: Pair, placement: Similarity, scaling: bool) -> Congruence | None:
    levels = (
        (_working_nodes, _ROUGH, _ROUGHLY_ON, _MOST_ROUGH_CLASH),
        (_fine_nodes, _FINE, _ON, _MOST_CLASH),
    )
    for nodes_of, reaches, on, most_clash in levels:
        (_, probes), (target, _) = (kept(side, nodes_of) for side in pair)
        steps = np.divide(reaches, placement.scale)
        placement = icp(
            probes, target, Placements.of([placement]), steps, scaling=scaling
        ).placements[0]
        heights, over = _over(probes, target, placement)
        shared, near = (
            probes.mass @ (over & (heights < each)) / probes.mass.sum() for each in (on, _NEAR)
        )
        if shared < _LEAST_SHARED or shared < (1 - most_clash) * near:
            return None
    if _departed(pair, placement) > _MOST_DEPARTED:
        return None
    return Congruence(placement, shared, 1 - shared / near)


def _departed(pair: Pair, placement: Similarity) -> float:
    """The share of the source that leaves the target away from its rim, as a moved limb does."""
    (source, _), (target, _) = map(_working_nodes, pair)
    heights, over = _over(source, kept(pair[1], _fine_nodes)[0], placement)
    on = over & (heights < _ROUGHLY_ON)
    points, normals = placement(source.points), source.normals @ placement.rotation.T
    at_rim = target.on_rim[target.closest(points, normals, target.radius)]
    last = np.zeros(len(on), bool)  # for each node on the target, whether it ends there
    a, b = np.vstack([source.edges, source.edges[:, ::-1]]).T
    last[a[at_rim[a] | at_rim[b]]] = True
    # Each node that is off takes after the nearest that is on, ring by ring.
    known = on.copy()
    while (step := known[a] & ~known[b]).any():
        last[b[step & last[a]]] = True
        known[b[step]] = True
    return float(source.mass @ (~on & ~last) / source.mass.sum())


def _over(source: Nodes, target: Nodes, placement: Similarity) -> tuple[np.ndarray, np.ndarray]:
    """(n,) each: how far off the target a node is, and whether it is over it, inside its rim."""
    points, normals = placement(source.points), source.normals @ placement.rotation.T
    found = target.closest(points, normals, target.radius)
    offsets, facing = target.points[found] - points, target.normals[found]
    heights = np.abs(dot(offsets, unit(normals + facing)))
    beside = np.sqrt(np.maximum(dot(offsets, offsets) - heights**2, 0))
    return heights, (beside < 1.5 * target.radius) & (dot(normals, facing) > 0)


def _working_nodes(prepared: Prepared) -> tuple[Nodes, Nodes]:
    return kept(prepared.discretised.surface, Nodes.of_surface)


def _fine_nodes(prepared: Prepared) -> tuple[Nodes, Nodes]:
    """The grains but for their crumbs, and a few of them."""
    fine = grains_of(prepared)
    rows = np.flatnonzero(fine.areas > 0.1 * fine.areas.mean())
    own, no_edges = np.arange(len(rows)), np.empty((0, 2), np.int64)
    points, normals, areas = (each[rows] for each in fine)
    every = Nodes(points, normals, areas, np.zeros(len(rows), bool), no_edges, own, own)
    # Chosen by size, which does not depend on the order of the file's triangles.
    few = np.argsort(areas)[len(rows) // 2 :: 1 + len(rows) // (2 * _PROBES)]
    return every, Nodes(
        points[few], normals[few], areas[few], every.on_rim[few], no_edges, few, few
    )


def placed(pair: Pair, match: Correspondence, found: Congruence) -> Correspondence:
    """The match that the placement gives."""
    (source, _), (target, _) = map(_working_nodes, pair)
    pose, motion = Pose.rigid(source, found.placement), found.placement
    on_source, on_target = (
        _shared(own, other, each, max(each.scale, 1))
        for own, other, each in ((source, pair[1], motion), (target, pair[0], motion.inverse()))
    )
    return replace(
        match,
        map=target.closest(pose.points, pose.normals, target.radius),
        places=pose.points.astype(np.float32),
        source_overlap=on_source,
        target_overlap=on_target,
        tie=found.tie,
        pose=replace(pose, support=on_source.astype(float)),
        motion=motion,
    )


def _shared(own: Nodes, other: Prepared, motion: Similarity, unit_length: float) -> np.ndarray:
    heights, over = _over(own, kept(other, _fine_nodes)[0], motion)
    present = over & (heights < _NEAR / 2 * unit_length)
    return overlap.revised(np.full(len(over), 0.5), overlap.BY_CONGRUENCE, present).astype(
        np.float32
    )


def moved_vertices(pair: Pair, motion: Similarity) -> np.ndarray:
    """(v,) the target's vertex that each of the source's comes to."""
    tree, moved = kept(pair[1], _vertex_tree), motion(pair[0].discretised.vertices)
    return np.concatenate(
        in_blocks(lambda rows: tree.closest(moved[rows], moved[rows], 0), len(moved), _BLOCK)
    )


def _vertex_tree(prepared: Prepared) -> kernels.OrientedPoints:
    vertices = prepared.discretised.vertices.astype(float)
    return kernels.OrientedPoints(vertices, np.zeros(vertices.shape))
