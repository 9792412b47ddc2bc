"""Joining a mesh's duplicate vertices and open seams."""

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import components
from dpfm_core.geometry.heap import give_back
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbours import PointTree

_SPECK_AREA = 0.002  # share of the area below which a loose piece is ignored
# Shares of the local edge length within which boundary vertices are one. The second is tried only
# if the first leaves a heap of loose triangles.
_SEAM_GAPS = (0.02, 0.15)


def first_duplicates(points: np.ndarray, used: np.ndarray) -> np.ndarray:
    if used.all():
        return kernels.first_equal_points(points)
    stand_in, members = np.arange(len(points)), np.flatnonzero(used)
    stand_in[members] = members[kernels.first_equal_points(points.take(members, axis=0))]
    return stand_in


def _distinct_faces(faces: np.ndarray) -> np.ndarray:
    faces = faces.astype(np.int32)
    a, b, c = faces.T
    first = kernels.first_equal_faces(faces) == np.arange(len(faces))
    keep = first & (a != b) & (b != c) & (c != a)
    return faces if keep.all() else faces.compress(keep, axis=0)


def welded(
    name: str, points: np.ndarray, faces: np.ndarray, stand_in: np.ndarray, repairs: dict[str, int]
) -> Mesh | None:
    """The welded mesh, or None if its faces do not hold together."""
    has_duplicates = (stand_in != np.arange(len(points))).any()
    mesh = Mesh(points, _distinct_faces(stand_in[faces] if has_duplicates else faces))
    give_back(len(points))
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
        ends = mesh.compact_edges[mesh.on_boundary]
        lengths = kernels.edge_lengths(points, ends)
        rim, position = np.unique(ends, return_inverse=True)
        local = np.bincount(position.ravel(), np.repeat(lengths, 2)) / np.bincount(position.ravel())
        reach = gap * np.minimum(local, np.median(lengths))
        gaps, near = PointTree(points[rim]).within(points[rim], reach.max(), 8)
        rows, columns = np.nonzero(gaps < reach[:, None])
        if len(rows) > len(rim):
            group = components(rows, near[rows, columns], len(rim))
            merged = np.arange(len(points))
            merged[rim] = rim[np.unique(group, return_index=True)[1][group]]
            stand_in[:] = merged[stand_in]
            mesh = Mesh(points, _distinct_faces(merged[mesh.faces]))
    return mesh


def speck_faces(mesh: Mesh) -> np.ndarray:
    if not mesh.pieces.any():
        return np.full(len(mesh.faces), mesh.area == 0)
    piece = mesh.pieces[mesh.faces[:, 0]]
    return (np.bincount(piece, mesh.face_areas) <= _SPECK_AREA * mesh.area)[piece]
