"""Joining a mesh's duplicate vertices and open seams."""

import numpy as np
from scipy.spatial import KDTree

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.arrays import components
from dpfm_core.geometry.mesh import Mesh

_SPECK_AREA = 0.002  # share of the area below which a loose piece is ignored
# Shares of the local edge length within which boundary vertices are one. The second is tried only
# if the first leaves a heap of loose triangles.
_SEAM_GAPS = (0.02, 0.15)


def _first_equal_rows(rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The position of the first row equal to each. Equal rows have equal `keys`."""
    first = np.arange(len(rows))
    order = np.argsort(keys)
    tied = keys[order[1:]] == keys[order[:-1]]
    suspects = np.sort(order[np.append(tied, False) | np.insert(tied, 0, False)])
    if len(suspects):
        suspects = suspects[np.lexsort(rows[suspects].T)]  # stable: the first stays first
        starts = np.insert((rows[suspects[1:]] != rows[suspects[:-1]]).any(axis=1), 0, True)
        first[suspects] = suspects[starts][np.cumsum(starts) - 1]
    return first


def first_duplicates(points: np.ndarray, used: np.ndarray) -> np.ndarray:
    stand_in = np.arange(len(points))
    members = np.flatnonzero(used)
    rows = points[members]
    keys = rows[:, 0] + np.pi * rows[:, 1] + np.e * rows[:, 2]
    stand_in[members] = members[_first_equal_rows(rows, keys)]
    return stand_in


def _distinct_faces(faces: np.ndarray) -> np.ndarray:
    corners = np.sort(faces, axis=1)
    proper = (corners[:, 0] != corners[:, 1]) & (corners[:, 1] != corners[:, 2])
    if not proper.any():
        return faces[proper]
    keys = (corners[:, 0] << 40) + (corners[:, 1] << 20) + corners[:, 2]
    return faces[proper & (_first_equal_rows(corners, keys) == np.arange(len(faces)))]


def welded(
    name: str, points: np.ndarray, faces: np.ndarray, stand_in: np.ndarray, repairs: dict[str, int]
) -> Mesh | None:
    """The welded mesh, or None if its faces do not hold together."""
    mesh = Mesh(points, _distinct_faces(stand_in[faces]))
    for gap in _SEAM_GAPS:
        mesh = _seams_closed(mesh, stand_in, gap)
        if mesh.area < 1e-12:
            raise DpfmError(f"{name}: the faces have no area")
        if speck_faces(mesh) @ mesh.face_areas <= 0.3 * mesh.area:
            repairs["dropped {} collapsed or repeated faces"] = len(faces) - len(mesh.faces)
            return mesh
    repairs["read {} disconnected faces as a point cloud"] = len(mesh.faces)
    return None


def _seams_closed(mesh: Mesh, stand_in: np.ndarray, gap: float) -> Mesh:
    """Weld boundary vertices that nearly coincide, and update `stand_in` to match."""
    points = mesh.vertices
    if len(mesh.faces) and mesh.on_boundary.any():
        ends, lengths = mesh.edges[mesh.on_boundary], mesh.edge_lengths[mesh.on_boundary]
        rim, position = np.unique(ends, return_inverse=True)
        local = np.bincount(position.ravel(), np.repeat(lengths, 2)) / np.bincount(position.ravel())
        reach = gap * np.minimum(local, np.median(lengths))
        gaps, near = KDTree(points[rim]).query(points[rim], 8, distance_upper_bound=reach.max())
        rows, columns = np.nonzero(gaps < reach[:, None])
        if len(rows) > len(rim):
            group = components(rows, near[rows, columns], len(rim))
            merged = np.arange(len(points))
            merged[rim] = rim[np.unique(group, return_index=True)[1][group]]
            stand_in[:] = merged[stand_in]
            mesh = Mesh(points, _distinct_faces(merged[mesh.faces]))
    return mesh


def speck_faces(mesh: Mesh) -> np.ndarray:
    piece = mesh.pieces[mesh.faces[:, 0]]
    return (np.bincount(piece, mesh.face_areas) <= _SPECK_AREA * mesh.area)[piece]
