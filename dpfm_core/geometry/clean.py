"""Repairing a user's shape while remembering where each of their vertices went."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.arrays import components
from dpfm_core.geometry.cloud import triangulate
from dpfm_core.geometry.mesh import Mesh
from dpfm_core.geometry.orientation import inward_faces
from dpfm_core.geometry.shape import Shape

_SPECK_AREA = 0.002  # share of the area below which a loose piece is ignored
# Shares of the local edge length within which boundary vertices are one. The second is tried only
# if the first leaves a heap of loose triangles.
_SEAM_GAPS = (0.02, 0.15)


@dataclass(frozen=True, eq=False)
class Cleaned:
    """`mesh` has unit area; the user's coordinates are `(mesh.vertices + offset) * scale`."""

    mesh: Mesh
    scale: float
    offset: np.ndarray  # (3,)
    to_user: np.ndarray  # (v,) the user's number of each vertex of `mesh`
    from_user: np.ndarray  # (n,) the vertex of `mesh` that answers for each of the user's
    repairs: tuple[str, ...]


def clean(shape: Shape) -> Cleaned:
    repairs: dict[str, int] = {}
    used = np.full(len(shape.vertices), shape.is_cloud)
    used[shape.faces] = True
    repairs["ignored {} unreferenced vertices"] = int((~used).sum())
    low, high = shape.vertices[used].min(axis=0), shape.vertices[used].max(axis=0)
    middle, extent = low / 2 + high / 2, float((high / 2 - low / 2).max())
    if extent == 0:
        raise DpfmError(f"{shape.name}: all vertices are at one point")
    points = np.clip((shape.vertices - middle) / extent, -1e9, 1e9)

    stand_in = _first_duplicates(points, used)
    mesh = None if shape.is_cloud else _repaired(shape, points, stand_in, repairs)
    distinct = used & (stand_in == np.arange(len(points)))
    repairs["welded {} duplicate vertices"] = int(used.sum() - distinct.sum())
    if mesh is None:
        mesh = triangulate(points, np.flatnonzero(distinct), shape.name)

    specks = _specks(mesh)
    if specks.all():
        raise DpfmError(f"{shape.name}: the points do not form a surface")
    repairs["ignored {} faces in loose specks"] = int(specks.sum()) * (not shape.is_cloud)
    mesh, to_user = _keep_faces(mesh, ~specks)
    if mesh.face_weights is None:
        inward = inward_faces(mesh)
        repairs["turned {} faces outward"] = int(inward.sum())
        if inward.any():
            mesh = replace(mesh, faces=np.where(inward[:, None], mesh.faces[:, ::-1], mesh.faces))

    number = np.full(len(points), -1)
    number[to_user] = np.arange(len(to_user))
    from_user = number[stand_in]
    if (lost := from_user < 0).any():
        from_user[lost] = KDTree(mesh.vertices).query(points[lost])[1]
    size = np.sqrt(mesh.area)
    centre = mesh.mass @ mesh.vertices / mesh.mass.sum()
    return Cleaned(
        mesh.moved((mesh.vertices - centre) / size),
        float(size * extent),
        (middle / extent + centre) / size,
        to_user,
        from_user,
        tuple(text.format(f"{count:,}") for text, count in repairs.items() if count),
    )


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


def _first_duplicates(points: np.ndarray, used: np.ndarray) -> np.ndarray:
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


def _repaired(
    shape: Shape, points: np.ndarray, stand_in: np.ndarray, repairs: dict[str, int]
) -> Mesh | None:
    """The welded mesh, or None if its faces do not hold together."""
    mesh = Mesh(points, _distinct_faces(stand_in[shape.faces]))
    for gap in _SEAM_GAPS:
        mesh = _seams_closed(mesh, stand_in, gap)
        if mesh.area < 1e-12:
            raise DpfmError(f"{shape.name}: the faces have no area")
        if _specks(mesh) @ mesh.face_areas <= 0.3 * mesh.area:
            repairs["dropped {} collapsed or repeated faces"] = len(shape.faces) - len(mesh.faces)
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


def _specks(mesh: Mesh) -> np.ndarray:
    piece = mesh.pieces[mesh.faces[:, 0]]
    return (np.bincount(piece, mesh.face_areas) <= _SPECK_AREA * mesh.area)[piece]


def _keep_faces(mesh: Mesh, keep: np.ndarray) -> tuple[Mesh, np.ndarray]:
    used = np.zeros(len(mesh.vertices), bool)
    used[mesh.faces[keep]] = True
    kept = np.flatnonzero(used)
    if keep.all() and used.all():
        return mesh, kept
    return Mesh(
        mesh.vertices[kept],
        (np.cumsum(used) - 1)[mesh.faces[keep]],
        None if mesh.face_weights is None else mesh.face_weights[keep],
        None if mesh.open_vertices is None else mesh.open_vertices[kept],
    ), kept
