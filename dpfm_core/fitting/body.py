"""All that a registration needs of one shape."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dpfm_core.geometry import deferred
from dpfm_core.geometry.arrays import components, edge_graph, length, unit
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.mesh.triangles import Mesh, split_long_edges
from dpfm_core.geometry.mesh.weld import first_duplicates
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.search.closest import ClosestPoints, blend
from dpfm_core.geometry.search.neighbours import nearest
from dpfm_core.geometry.search.sampling import distances_from
from dpfm_core.geometry.shape import Shape
from dpfm_core.preparation.clean import Cleaned, keep_faces

FULL, FINE, MIDDLE, COARSE = range(4)  # positions in `Body.levels`
_NODES = (5000, 1800, 600)  # the coarsest still has a ring of nodes around a wrist
_LONGEST_EDGE = 0.035  # under the coarsest level's spacing, so that a low-polygon mesh can bend
_MOST_ADDED_VERTICES = 20_000
_ROUNDING = 1e-5
_BEACONS = 12  # farthest-point samples; enough to put one on every limb of an animal


class Body:
    """A cleaned shape of unit area, as graphs from fine to coarse."""

    def __init__(self, shape: Shape, cleaned: Cleaned) -> None:
        self.cleaned = cleaned = _in_spatial_order(cleaned)
        self.mesh = mesh = cleaned.mesh
        self.shape = shape
        split = split_long_edges(mesh, _LONGEST_EDGE, len(mesh.vertices) + _MOST_ADDED_VERTICES)
        self._added = split.vertices[len(mesh.vertices) :]
        self.levels = [Nodes.of(split)]
        for count in _NODES:
            self.levels.append(self.levels[-1].coarsened(count, mean_normals=count == _NODES[0]))
        self.finite = np.isfinite(shape.vertices).all(axis=1)
        self.user_points = np.where(  # (u, 3) in this frame
            self.finite[:, None],
            shape.vertices / cleaned.scale - cleaned.offset,
            mesh.vertices[cleaned.from_user],
        )

    def only(self, faces: np.ndarray) -> "Body":
        """With just these (f,) of the mesh's faces, in the same frame. The rest is set aside."""
        cleaned = self.cleaned
        mesh, numbers = keep_faces(self.mesh, faces)
        number = np.full(len(self.mesh.vertices), -1)
        number[numbers] = np.arange(len(numbers))
        from_user = number[cleaned.from_user]
        lost = from_user < 0
        from_user[lost] = nearest(self.user_points[lost], mesh.vertices)
        marks = {"to_user": cleaned.to_user[numbers], "aside": cleaned.aside | lost}
        return Body(self.shape, replace(cleaned, mesh=mesh, from_user=from_user, **marks))

    @cached_property
    def on_mesh(self) -> np.ndarray:
        """(u,) the user's vertices that are the mesh's. A cloud's surface stands for all of it."""
        if self.mesh.face_weights is not None:
            return ~self.cleaned.aside
        gaps = length(self.user_points - self.mesh.vertices[self.cleaned.from_user])
        return (gaps < _ROUNDING) & ~self.cleaned.inner_wall

    def pieces_among(self, among: np.ndarray) -> list[np.ndarray]:
        """The connected pieces that these (u,) of the user's vertices make, as lists of them."""
        among = among & self.finite
        faces = self.shape.faces[among[self.shape.faces].all(axis=1)]
        if not len(faces):
            return []
        same = first_duplicates(self.user_points, among)
        ends = same[faces[:, :2]].ravel(), same[faces[:, 1:]].ravel()
        piece, rows = components(*ends, len(same))[same], np.unique(faces)
        rows = rows[np.argsort(piece[rows], kind="stable")]
        return np.split(rows, np.flatnonzero(np.diff(piece[rows])) + 1)

    def in_user_units(self, points: np.ndarray) -> np.ndarray:
        return (points + self.cleaned.offset) * self.cleaned.scale

    def in_own_units(self, points: np.ndarray) -> np.ndarray:
        return points / self.cleaned.scale - self.cleaned.offset

    def spread(self, values: np.ndarray) -> np.ndarray:
        """As `from_user`, but a node on a long edge gets a blend of the edge's ends."""
        own = values[self.cleaned.to_user]
        if not len(self._added):
            return own
        return np.concatenate([own, self.skin.at(own, *self.skin.closest(self._added))])

    def from_user(self, values: np.ndarray) -> np.ndarray:
        """(u, ...) on the user's vertices -> on the nodes of the full level."""
        own = values[self.cleaned.to_user]
        if not len(self._added):
            return own
        return np.concatenate([own, own[self.skin.corner(*self.skin.closest(self._added))]])

    @cached_property
    def skin(self) -> "Skin":
        return Skin(self.mesh)

    @cached_property
    def addresses(self) -> np.ndarray:
        """(n, b) each full node's distance along the surface from a few beacons.

        Places that touch in space, such as two clasped hands, have different addresses.
        """
        nodes = self.levels[MIDDLE]
        beacons = np.arange(min(_BEACONS, len(nodes.points)))
        distances = distances_from(edge_graph(nodes.points, nodes.edges), beacons).T
        return distances[nodes.cells][self.levels[FINE].cells]

    def on_user_faces(self, faces: np.ndarray, weights: np.ndarray) -> SurfacePoints:
        """Points of the cleaned mesh, whose faces may be dropped, turned or welded."""
        corners = self.mesh.faces[faces]
        triangles, user_corners = np.full(len(faces), -1), self.cleaned.to_user[corners]
        if len(self.shape.faces):
            welded = self.cleaned.from_user[self.shape.faces]
            welded[~self.on_mesh[self.shape.faces].any(axis=1)] = -1  # such as an inner wall's
            keys = _face_keys(welded)
            order = np.argsort(keys)
            found = order[np.searchsorted(keys[order], _face_keys(corners)).clip(max=len(keys) - 1)]
            same = welded[found][:, :, None] == corners[:, None, :]
            known = same.any(axis=1).all(axis=1)
            triangles[known], user_corners[known] = found[known], self.shape.faces[found[known]]
            weights = np.where(known[:, None], np.einsum("nij,nj->ni", same, weights), weights)
        return SurfacePoints(triangles, user_corners, weights)


def _in_spatial_order(cleaned: Cleaned) -> Cleaned:
    """Neighbours in space become neighbours in memory, which about halves the time on a scan."""
    mesh = cleaned.mesh
    order = deferred.KDTree(mesh.vertices, balanced_tree=False, compact_nodes=False).indices
    number = np.empty(len(order), np.int64)
    number[order] = np.arange(len(order))
    faces = number[mesh.faces]
    face_order = np.argsort(faces[:, 0])
    ordered = Mesh(
        mesh.vertices[order],
        faces[face_order],
        None if mesh.face_weights is None else mesh.face_weights[face_order],
        None if mesh.open_vertices is None else mesh.open_vertices[order],
    )
    return replace(
        cleaned, mesh=ordered, to_user=cleaned.to_user[order], from_user=number[cleaned.from_user]
    )


def _face_keys(faces: np.ndarray) -> np.ndarray:
    """Equal for faces with the same corners in any order. Symmetric polynomials, which may wrap."""
    a, b, c = faces.T.astype(np.uint64)
    mixed = (a + b + c) * np.uint64(0x9E3779B97F4A7C15) + a * b + b * c + c * a
    return mixed * np.uint64(0xBF58476D1CE4E5B9) + a * b * c


class Skin:
    """A mesh's triangles, to be searched."""

    def __init__(self, mesh: Mesh, inside_out: bool = False) -> None:
        self.mesh = mesh
        normals = unit(mesh.vector_areas) * (-1 if inside_out else 1)
        self.closest = ClosestPoints(mesh.vertices, mesh.faces, normals)

    def corner(self, faces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(n,) the vertex with the largest weight."""
        return self.mesh.faces[faces, weights.argmax(axis=1)]

    def at(self, values: np.ndarray, faces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return blend(values, self.mesh.faces[faces], weights)

    def gaps(self, points: np.ndarray, faces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return length(points - self.at(self.mesh.vertices, faces, weights))

    def on_rim(self, faces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(n,) whether each point lies where the surface ends."""
        mesh = self.mesh
        if not mesh.on_boundary.any():
            return np.zeros(len(faces), bool)
        on_side = np.roll(weights, 1, axis=1) == 0  # side j faces corner j + 2
        at_corner = (weights == 1) & (mesh.boundary[mesh.faces[faces]] > 0)
        return (at_corner | (on_side & mesh.on_boundary[mesh.face_edges[faces]])).any(axis=1)
