"""Measuring a cloud's noise, and smoothing it out of the surface."""

import numpy as np

from dpfm_core.geometry.arrays import dot, unit
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbourhoods import Neighbourhoods, thinned
from dpfm_core.geometry.sparse import Sparse

_PROBES = 100
_PATCH = 16  # points that a quadric's six terms are fitted to
_SMOOTHEST = 0.1  # noise is everywhere and detail is not, so this share of the patches is judged
_ROUNDS = 2  # of smoothing, each over one ring of neighbours
_EXACT = 1e-3  # spacings: rounding, and no sensor's noise
_FOG_REACH = 4.0  # spacings


def roughness(cloud: Neighbourhoods) -> float:
    """Noise over spacing: under 0.1 for a mesh's vertices, and near 0.3 for a shapeless fog."""
    probes = slice(None, None, 1 + len(cloud.points) // _PROBES)
    patches = cloud.offsets[probes, :_PATCH] / cloud.spacing[probes, None, None]
    patches -= patches.mean(axis=1, keepdims=True)
    heights, x, y = (patches @ np.linalg.eigh(patches.mT @ patches)[1]).transpose(2, 0, 1)
    quadrics = np.linalg.qr(np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=2))[0]
    fitted = (heights[:, None] @ quadrics)[:, 0]
    variances = (dot(heights, heights) - dot(fitted, fitted)) / (_PATCH - quadrics.shape[2])
    return float(np.sqrt(max(np.quantile(variances, _SMOOTHEST), 0)))


def is_faceted(cloud: Neighbourhoods) -> bool:
    """Whether points lie exactly on flat faces. Both sides of a thin board can pass for noise."""
    probes = slice(None, None, 1 + len(cloud.points) // _PROBES)
    offsets = cloud.offsets[probes] / cloud.spacing[probes, None, None]
    planes = unit(np.cross(offsets[:, 0], offsets[:, 1]))
    on_it = np.abs(dot(offsets, planes[:, None])) < _EXACT
    return bool(np.mean(on_it.sum(axis=1) >= _PATCH / 2) > _SMOOTHEST)


def condensed(cloud: Neighbourhoods) -> tuple[np.ndarray, Neighbourhoods]:
    """Some of the points of a fog, each moved to the middle of those around it."""
    reach = _FOG_REACH * np.median(cloud.spacing)
    points = cloud.points
    close = cloud.distances < reach  # so a stray stays where it is, to be found
    for _ in range(_ROUNDS):
        total = points + (points[cloud.near] * close[..., None]).sum(axis=1)
        points = total / (1 + close.sum(axis=1, keepdims=True))
    chosen = thinned(points, len(points) // 2)
    return chosen, Neighbourhoods(points[chosen])


def smoothed(mesh: Mesh) -> Mesh:
    """Vertices move along their normals, less the mean move around them, so limbs do not shrink."""
    count = len(mesh.vertices)
    adjacent = Sparse.symmetric(mesh.edges, np.ones(len(mesh.edges)), count)
    sizes = adjacent.row_sums()[:, None] + 1

    def mean_around(values: np.ndarray) -> np.ndarray:
        return (adjacent @ values + values) / sizes

    for _ in range(_ROUNDS):
        normals = unit(adjacent @ mesh.vector_areas_around())
        moves = normals * dot(mean_around(mesh.vertices) - mesh.vertices, normals)[:, None]
        mesh = mesh.moved(mesh.vertices + moves - mean_around(moves))
    return mesh
