"""Winding faces consistently and outward. Left and right are told apart by winding alone."""

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import components, dot, sum_by
from dpfm_core.geometry.mesh.triangles import Mesh

_CONVINCING = 0.6  # outwardness at which a patch overrules the winding of the rest of the file
_FLAT = 1e-3  # less outwardness is rounding, whose sign depends on the pose: the winding stays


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
    unflipped, flipped = components(first, second, 2 * count).reshape(2, count)
    return flipped < unflipped, np.unique(np.minimum(unflipped, flipped), return_inverse=True)[1]


def inward_faces(mesh: Mesh) -> np.ndarray:
    """(f,) which faces to flip."""
    first, second, disagree = facing_sides(mesh)
    flips, patch = agreeing_flips(first // 3, second // 3, disagree, len(mesh.faces))

    # Flip each patch's minority, so that what remains is the winding its author meant.
    areas = np.bincount(patch, mesh.face_areas) + 1e-300
    flipped_share = np.bincount(patch, mesh.face_areas * flips) / areas
    flips ^= (flipped_share > 0.5)[patch]
    signs = 1 - 2 * flips.astype(np.int8)

    # Two signs of facing outward, each near 1 on a body: enclosed volume and total mean curvature.
    closed = _closed_patches(patch, first)
    volumes, curvatures = np.bincount(patch, signs * mesh.cone_volumes), np.zeros(len(areas))
    if not closed.all():  # the volume then depends on where it is measured from
        volumes -= _volume_shifts(mesh, signs, patch, areas)
        curvatures = ~closed * _curvatures(mesh, signs, patch, first, second)
    outwardness = (30 * volumes / areas + curvatures / 4) / np.sqrt(areas)

    mixed = np.minimum(flipped_share, 1 - flipped_share) > 0.2
    on_its_own = closed | mixed | (np.abs(outwardness) > _CONVINCING)
    inward = np.where(on_its_own, outwardness, np.average(outwardness, weights=areas)) < -_FLAT
    return flips ^ inward[patch]


def facing_sides(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two sides, numbered 3 * face + corner, at each edge that exactly two faces share, and
    whether their faces are wound oppositely."""
    edge_count = len(mesh.compact_edges)
    sides, disagree = kernels.facing_sides(mesh.faces, mesh.compact_face_edges, edge_count)
    return sides[:, 0], sides[:, 1], disagree


def _closed_patches(patch: np.ndarray, hinges: np.ndarray) -> np.ndarray:
    """Those whose every side faces another, given one side of each such pair."""
    sides = 3 * np.bincount(patch)
    if 2 * len(hinges) == 3 * len(patch):
        return np.ones(len(sides), bool)
    return 2 * np.bincount(patch.take(hinges // 3), minlength=len(sides)) == sides


def _volume_shifts(
    mesh: Mesh, signs: np.ndarray, patch: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """How much less each patch's cone holds with its tip at the centroid than at the origin."""
    corners = mesh.vertices.take(mesh.faces[:, 0], axis=0)
    corners *= mesh.face_areas[:, None]
    centres = sum_by(patch, corners, len(areas)) / areas[:, None]
    return (
        dot(centres, sum_by(patch, signs[:, None] * mesh.vector_areas_of(slice(None)), len(areas)))
        / 3
    )


def _curvatures(
    mesh: Mesh, signs: np.ndarray, patch: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Half the sum over each patch's edges of length times the sine of the dihedral angle."""
    bends = signs.take(second // 3) * kernels.hinge_bends(mesh.vertices, mesh.faces, first, second)
    return np.bincount(patch.take(first // 3), bends, patch.max() + 1) / 2
