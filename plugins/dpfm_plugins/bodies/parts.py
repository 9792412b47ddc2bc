"""Which part of a body a scan shows, as (v,) masks of the vertices to keep."""

import numpy as np
from scipy.spatial import KDTree

from dpfm_core.toolkit import Mesh, distances_from, edge_graph, farthest_points
from dpfm_plugins.bodies.body import rig
from dpfm_plugins.vectors import unit

_LEAST_AREA = 0.24  # share of the body that an ordinary part keeps
# Where a close-up grows from: the chance, and the least and most of the body's area that it has.
_CLOSE_UPS = {
    "finger3-1": (0.27, 0.02, 0.15),
    "toe3-1": (0.14, 0.025, 0.22),
    "head": (0.09, 0.04, 0.25),
    None: (0.5, 0.025, 0.22),
}


def random_part(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    cutters = [_whole, _planes, _severed, _holes, one_view]
    cutter = cutters[rng.choice(len(cutters), p=[0.22, 0.37, 0.16, 0.19, 0.06])]
    apart = rng.random() < {one_view: 1.0, _holes: 0.4}.get(cutter, 0.08)  # else the largest piece
    while True:
        in_part = cutter(mesh, rng)
        part = _within(mesh, in_part)
        if len(part.faces):
            areas = np.bincount(part.pieces, mesh.mass)
            in_part = areas[part.pieces] >= (0.01 * mesh.area if apart else areas.max())
            if mesh.mass[in_part].sum() > _LEAST_AREA * mesh.area:
                return in_part


def small_part(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    while True:
        in_part = above(mesh.vertices @ rng.normal(size=3), mesh, rng.uniform(0.12, 0.45))
        if rng.random() < 0.25:
            in_part &= _holes(mesh, rng)
        part = _within(mesh, in_part)
        areas = np.bincount(part.pieces, mesh.mass)
        if 0.09 < areas.max() / mesh.area < 0.3:
            return part.pieces == areas.argmax()


def close_up(body: Mesh, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A hand, foot, limb, head or patch on the body's own mesh, and the same with a margin."""
    bone = list(_CLOSE_UPS)[rng.choice(len(_CLOSE_UPS), p=[p for p, *_ in _CLOSE_UPS.values()])]
    share = np.exp(rng.uniform(*np.log(_CLOSE_UPS[bone][1:])))
    weights = body.mass
    if bone:
        name = bone if bone == "head" else bone + rng.choice([".L", ".R"])
        weights = weights * rig().skinning[:, [rig().bones.index(name)]].toarray()[:, 0]
    centre = rng.choice(len(weights), 1, p=weights / weights.sum())
    distances = distances_from(edge_graph(body.vertices, body.edges), centre)[0]
    # The slope makes the cut oblique.
    heights = body.vertices @ unit(rng.normal(size=3)) * rng.uniform(0, 0.8) - distances
    in_part = large_pieces(body, above(heights, body, share), 1)
    return in_part, distances < distances[in_part].max() + 0.04


def patch(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    """2.5 to 15% of the area, around any point."""
    centre = rng.choice(len(mesh.mass), 1, p=mesh.mass / mesh.mass.sum())
    distances = distances_from(edge_graph(mesh.vertices, mesh.edges), centre)[0]
    heights = mesh.vertices @ unit(rng.normal(size=3)) * rng.uniform(0, 0.5) - distances
    return large_pieces(mesh, above(heights.clip(-9), mesh, rng.uniform(0.025, 0.15)), 1)


def damaged(mesh: Mesh, in_part: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A close-up as it is, or seen from one side, or with holes."""
    part = _within(mesh, in_part)
    cutter = [_whole, one_view, _holes][rng.choice(3, p=[0.8, 0.1, 0.1])]
    return large_pieces(mesh, in_part & cutter(part, rng), 0.05 if cutter is one_view else 1)


def large_pieces(mesh: Mesh, in_part: np.ndarray, least: float) -> np.ndarray:
    """`in_part` without the pieces under `least` times the area of its largest."""
    part = _within(mesh, in_part)
    areas = np.bincount(part.pieces, mesh.mass * in_part)
    return in_part & (areas[part.pieces] >= least * areas.max())


def _within(mesh: Mesh, in_part: np.ndarray) -> Mesh:
    """The faces among the part's vertices, with the vertices' numbers unchanged."""
    return Mesh(mesh.vertices, mesh.faces[in_part[mesh.faces].all(axis=1)])


def above(heights: np.ndarray, mesh: Mesh, share: float) -> np.ndarray:
    return heights >= np.quantile(heights, 1 - share, weights=mesh.mass, method="inverted_cdf")


def _whole(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    return np.ones(len(mesh.vertices), bool)


def _planes(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    count = rng.choice([1, 2, 3], p=[0.6, 0.25, 0.15])
    shares = rng.uniform(0.3, 0.92, count) ** (1 / count**0.7)
    sides = [above(mesh.vertices @ rng.normal(size=3), mesh, share) for share in shares]
    return np.logical_and.reduce(sides)


def _severed(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    """Without some of the hands, feet, limbs and head."""
    graph = edge_graph(mesh.vertices, mesh.edges)
    start = int(mesh.mass.argmax())
    tips = rng.permutation(farthest_points(graph, 6, start)[0][1:])[: rng.integers(1, 5)]
    radii = rng.uniform(0.08, 1.0, (len(tips), 1))
    return (distances_from(graph, tips) - radii).min(axis=0) > 0


def _holes(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    count = int(np.exp(rng.uniform(np.log(3), np.log(60))))
    seeds = rng.choice(len(mesh.vertices), count, p=mesh.mass / mesh.mass.sum())
    distances = distances_from(edge_graph(mesh.vertices, mesh.edges), seeds)
    radii = np.exp(rng.normal(0, rng.uniform(0, 0.4), (count, 1)))
    return above((distances / radii).min(axis=0), mesh, rng.uniform(0.4, 0.92))


def one_view(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    """What a depth camera sees, mostly from about eye level."""
    view = unit(rng.normal(size=3) * [1, 1.5, 0.35])
    depth = mesh.vertices @ view
    flat = mesh.vertices - depth[:, None] * view
    _, near = KDTree(flat).query(flat, 8)
    return (mesh.normals @ view > rng.uniform(0, 0.2)) & (depth[near].max(axis=1) < depth + 0.08)
