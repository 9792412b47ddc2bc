"""Winding faces consistently and outward. Left and right are told apart by winding alone."""

import numpy as np

from dpfm_core.geometry.arrays import components, dot, edge_vectors, sum_by, unit
from dpfm_core.geometry.mesh import Mesh

_CONVINCING = 0.6  # outwardness at which a patch overrules the winding of the rest of the file


def agreeing_flips(
    a: np.ndarray, b: np.ndarray, disagree: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Flips (count,) that reconcile every linked pair, and each node's connected patch.

    Each node appears twice, as it is and flipped, and links join the versions that agree. A patch
    with no consistent choice, like a Moebius strip, is left as it is.
    """
    if not disagree.any():
        return np.zeros(count, bool), components(a, b, count)
    first = np.concatenate([a, a + count])
    second = np.concatenate([b + count * disagree, b + count * ~disagree])
    kept, flipped = components(first, second, 2 * count).reshape(2, count)
    return flipped < kept, np.unique(np.minimum(kept, flipped), return_inverse=True)[1]


def inward_faces(mesh: Mesh) -> np.ndarray:
    """(f,) which faces to flip."""
    side_edges = mesh.face_edges.ravel()
    sides = np.arange(len(side_edges))
    some_side = np.empty(len(mesh.edges), np.int64)
    some_side[side_edges] = sides
    manifold = np.bincount(side_edges) == 2
    first = np.flatnonzero(manifold[side_edges] & (some_side[side_edges] != sides))
    second = some_side[side_edges[first]]
    starts = mesh.faces.ravel()
    a, b = first // 3, second // 3
    flips, patch = agreeing_flips(a, b, starts[first] == starts[second], len(mesh.faces))

    # Flip each patch's minority, so that what remains is the winding its author meant.
    areas = np.bincount(patch, mesh.face_areas) + 1e-300
    flipped_share = np.bincount(patch, mesh.face_areas * flips) / areas
    flips ^= (flipped_share > 0.5)[patch]
    signs = np.where(flips, -1.0, 1.0)
    vector_areas = mesh.vector_areas * signs[:, None]

    # Two signs of facing outward, each near 1 on a body: enclosed volume and total mean curvature.
    corners = mesh.vertices.take(mesh.faces[:, 0], axis=0)
    centres = sum_by(patch, corners * mesh.face_areas[:, None], len(areas)) / areas[:, None]
    volume = np.bincount(patch, dot(vector_areas, corners - centres.take(patch, axis=0))) / 3
    normals = unit(vector_areas)
    along = edge_vectors(mesh.vertices, starts[first], np.roll(mesh.faces, -1, axis=1).take(first))
    bends = dot(np.cross(normals.take(a, axis=0), normals.take(b, axis=0)), along) * signs[a] / 2
    curvature = np.bincount(patch[a], bends, len(areas))
    closed = np.bincount(patch[a], minlength=len(areas)) * 2 == np.bincount(patch) * 3
    enclosed = 30 * volume / areas / np.sqrt(areas)
    outwardness = np.where(closed, enclosed, enclosed + curvature / np.sqrt(areas) / 4)

    mixed = np.minimum(flipped_share, 1 - flipped_share) > 0.2
    on_its_own = closed | mixed | (np.abs(outwardness) > _CONVINCING)
    inward = np.where(on_its_own, outwardness < 0, outwardness @ areas < 0)
    return flips ^ inward[patch]
