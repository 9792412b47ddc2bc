"""Which way to turn a shape. In a view, x points right, y up and z at the viewer."""

import numpy as np
from scipy.spatial import KDTree

from dpfm_core.geometry.shape import Shape

_SAMPLES = 4000
_FACES_SAMPLED_FROM = 200_000


def surface_samples(shape: Shape) -> np.ndarray:
    """(s, 3) points spread evenly by area, so that mesh density has no say in the view."""
    random = np.random.default_rng(0)
    if shape.is_cloud:
        return shape.vertices[some(len(shape.vertices), _SAMPLES)]
    corners = shape.vertices[shape.faces[some(len(shape.faces), _FACES_SAMPLED_FROM)]]
    sides = corners[:, 1:] - corners[:, :1]
    area_so_far = np.cumsum(np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1))
    steps = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * area_so_far[-1]
    chosen = np.searchsorted(area_so_far, steps)
    weights = random.dirichlet(np.ones(3), _SAMPLES)
    return corners[chosen, 0] + np.einsum("sc,scx->sx", weights[:, 1:], sides[chosen])


def some(count: int, limit: int) -> np.ndarray:
    """At most `limit` of the numbers below `count`, ascending and the same every time."""
    if count <= limit:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, limit, replace=False))


def natural_view(samples: np.ndarray) -> np.ndarray:
    """(3, 3) the rotation, applied as `points @ rotation`, that shows the shape's broad side.

    A standing body comes out upright and facing the viewer, a four-legged one from the side.
    """
    centred = samples - samples.mean(axis=0)
    thin, middle, long = np.linalg.eigh(centred.T @ centred)[1].T
    if _asymmetry(centred, middle) > 5.5 * _asymmetry(centred, thin):
        # The mirror plane faces the viewer. Legs are on the side that forks.
        up = middle * -_sign(_leg_side(centred @ middle, centred @ thin))
        front = thin * _sign(np.sum((centred @ np.cross(up, thin)) ** 3))
    else:
        up = long * -_sign(_leg_side(centred @ long, centred @ middle))
        front = thin * _sign(_toe_direction(centred @ up, centred @ thin))
    return np.column_stack([np.cross(up, front), up, front])


def _sign(value: float) -> float:
    return -1.0 if value < 0 else 1.0


def _asymmetry(centred: np.ndarray, normal: np.ndarray) -> float:
    mirrored = centred - 2 * np.outer(centred @ normal, normal)
    return float(KDTree(centred).query(mirrored)[0].mean())


def _leg_side(along: np.ndarray, across: np.ndarray) -> float:
    """Positive if the shape forks at the high end of `along`: legs leave a gap, a head does not."""
    edges = np.linspace(along.min(), along.max(), 21)
    slab = np.digitize(along, edges[1:-1])

    def forking(slabs: range) -> float:
        # Weighted by area, so that two legs outweigh two raised arms.
        widths = [across[slab == each] for each in slabs]
        return sum(len(each) * min(_hollowness(each), 0.15) for each in widths if len(each) > 4)

    return forking(range(12, 20)) - forking(range(8))


def _hollowness(values: np.ndarray) -> float:
    """The share of the range that the widest gap near the median takes."""
    ordered = np.sort(values)
    quarter = len(ordered) // 4
    gap = np.diff(ordered[quarter : len(ordered) - quarter]).max()
    return float(gap / max(np.ptp(ordered), np.finfo(float).tiny))


def _toe_direction(height: np.ndarray, depth: np.ndarray) -> float:
    """Positive if the feet reach further towards high `depth` than the shins above them."""
    low = height.min() + np.ptp(height) * np.array([0.05, 0.08, 0.18])
    feet, shins = depth[height <= low[0]], depth[(height > low[1]) & (height < low[2])]
    return float(feet.mean() - shins.mean()) if len(shins) else 0.0


def overlap_is_behind(points: np.ndarray, inside: np.ndarray) -> bool:
    """Whether far more of the overlap can be seen from behind. `points` are in the view."""
    chosen = some(len(points), 20_000)
    points, inside = points[chosen], inside[chosen]
    cells = ((points[:, :2] - points[:, :2].min(axis=0)) * 24 / (np.ptp(points) or 1)).astype(int)
    cell = cells @ [25, 1]
    order = np.lexsort((points[:, 2], cell))
    _, rearmost, counts = np.unique(cell[order], return_index=True, return_counts=True)
    return bool(inside[order[rearmost]].sum() > 2 * inside[order[rearmost + counts - 1]].sum())


def fitted_turn(moving: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, float]:
    """The rotation and scale that best lay `moving` (p, 3) on `fixed` (p, 3).

    Kabsch's method, reweighted so that the rigid bulk wins over bent limbs and wrong matches.
    """
    weights = np.ones(len(moving))
    rotation, scale = np.eye(3), 1.0
    for _ in range(8):
        a = moving - np.average(moving, axis=0, weights=weights)
        b = fixed - np.average(fixed, axis=0, weights=weights)
        spread_a, spread_b = weights @ (a**2).sum(axis=1), weights @ (b**2).sum(axis=1)
        if min(spread_a, spread_b) < 1e-12:
            break
        left, _, right = np.linalg.svd((a.T * weights) @ b)
        left[:, 2] *= _sign(np.linalg.det(left @ right))
        rotation, scale = left @ right, float(np.sqrt(spread_b / spread_a))
        misfit = ((scale * a @ rotation - b) ** 2).sum(axis=1)
        weights = 1 / (1 + misfit / (np.median(misfit) + 1e-12))
    return rotation, scale
