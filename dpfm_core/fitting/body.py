"""All that a registration needs of one shape."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import components, length
from dpfm_core.geometry.cores import by_rows, in_blocks
from dpfm_core.geometry.heap import give_back
from dpfm_core.geometry.kept import kept_property
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.mesh.triangles import Mesh, split_compactly
from dpfm_core.geometry.mesh.weld import first_duplicates
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.search.closest import ClosestPoints, blend
from dpfm_core.geometry.search.neighbours import nearest
from dpfm_core.geometry.search.sampling import distances_from
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.sparse import Sparse
from dpfm_core.preparation.clean import Cleaned, keep_faces

FULL, FINE, MIDDLE, COARSE = range(4)  # positions in `Body.levels`
_NODES = (5000, 1800, 600)  # the coarsest still has a ring of nodes around a wrist
_LONGEST_EDGE = 0.035  # under the coarsest level's spacing, so that a low-polygon mesh can bend
_MOST_ADDED_VERTICES = 20_000
_BLOCK = 100_000  # faces compared at once
_ROUNDING = 1e-5
_BEACONS = 12  # farthest-point samples; enough to put one on every limb of an animal


class Body:
    """A cleaned shape of unit area, as graphs from fine to coarse."""

    def __init__(self, shape: Shape, cleaned: Cleaned) -> None:
        give_back(len(cleaned.to_user))
        cleaned, self._face_order = _in_spatial_order(cleaned)
        self.cleaned = cleaned
        self.mesh = mesh = cleaned.mesh
        self.shape = shape
        split = split_compactly(mesh, _LONGEST_EDGE, len(mesh.vertices) + _MOST_ADDED_VERTICES)
        self._added = split.vertices[len(mesh.vertices) :]
        self.levels = [Nodes.of(split)]
        mesh.drop_measures()
        give_back(len(mesh.vertices))
        for count in _NODES:
            self.levels.append(self.levels[-1].coarsened(count, mean_normals=count == _NODES[0]))
        give_back(len(mesh.vertices))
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

    @kept_property
    def on_mesh(self) -> np.ndarray:
        """(u,) the user's vertices that are the mesh's. A cloud's surface stands for all of it."""
        if self.mesh.face_weights is not None:
            return ~self.cleaned.aside
        offsets = self.mesh.vertices[self.cleaned.from_user]
        offsets -= self.user_points
        return (length(offsets) < _ROUNDING) & ~self.cleaned.inner_wall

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

    @kept_property
    def skin(self) -> "Skin":
        return Skin(self.mesh)

    def drop_skin(self) -> None:
        """A source's is not searched again, unless nodes were added on its long edges."""
        if not len(self._added):
            self.__dict__.pop("skin", None)

    @kept_property
    def addresses(self) -> np.ndarray:
        """(n, b) each middle node's distance along the surface from a few beacons.

        Places that touch in space, such as two clasped hands, have different addresses.
        """
        nodes = self.levels[MIDDLE]
        beacons = np.arange(min(_BEACONS, len(nodes.points)))
        return distances_from(Sparse.of_edges(nodes.points, nodes.edges), beacons).T

    @kept_property
    def address_of(self) -> np.ndarray:
        """(n,) each full node's row of `addresses`."""
        return self.levels[MIDDLE].cells[self.levels[FINE].cells]

    def on_user_faces(self, faces: np.ndarray, weights: np.ndarray) -> SurfacePoints:
        """Points of the cleaned mesh, whose faces may be dropped, turned or welded."""
        user_faces = self._user_faces

        def place(rows: slice) -> tuple[np.ndarray, ...]:
            triangles, places = (each[faces[rows]] for each in user_faces)
            corners = self.cleaned.to_user[self.mesh.faces.take(faces[rows], axis=0)]
            if len(given := self.shape.faces):
                corners = np.where(triangles[:, None] < 0, corners, given[triangles])
            return triangles.astype(np.int64), corners, np.take_along_axis(weights[rows], places, 1)

        return SurfacePoints(*by_rows(place, len(faces)))

    @kept_property
    def _user_faces(self) -> Sequence[np.ndarray]:
        """For each face: the user's, or -1, and (f, 3) which of its corners each of theirs is."""
        own, given = self.mesh.faces, self.shape.faces

        def unchanged(rows: slice) -> bool:
            return np.array_equal(self.cleaned.to_user[own[rows]], given[self._face_order[rows]])

        if len(own) == len(given) and all(in_blocks(unchanged, len(own), _BLOCK)):
            return self._face_order, np.broadcast_to(np.arange(3, dtype=np.int8), own.shape)
        give_back(len(self.mesh.vertices))
        welded = self.cleaned.from_user.astype(np.int32)[given]
        first, second, third = self.on_mesh[given].T
        welded[~(first | second | third)] = 0  # such as an inner wall's
        found = kernels.first_equal_faces(np.concatenate([welded, own], dtype=np.int32))[
            len(given) :
        ]

        def place(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            known = found[rows] < len(given)
            places = np.tile(np.arange(3, dtype=np.int8), (len(known), 1))
            theirs, corners = welded[found[rows][known]], own[rows][known]
            places[known] = (theirs == corners[:, 1:2]) + np.int8(2) * (theirs == corners[:, 2:])
            return np.where(known, found[rows], -1).astype(np.int32), places

        return by_rows(place, len(own))


def _in_spatial_order(cleaned: Cleaned) -> tuple[Cleaned, np.ndarray]:
    """Neighbours in space become neighbours in memory, which about halves the time on a scan.

    Also gives the number that each face had.
    """
    mesh = cleaned.mesh
    order = kernels.OrientedPoints(mesh.vertices, mesh.vertices).order()
    number = np.empty(len(order), np.int32)
    number[order] = np.arange(len(order))
    faces = number[mesh.faces]
    face_order = np.argsort(faces[:, 0].astype(np.int64))
    ordered = Mesh(
        mesh.vertices[order],
        faces[face_order],
        None if mesh.face_weights is None else mesh.face_weights[face_order],
        None if mesh.open_vertices is None else mesh.open_vertices[order],
    )
    from_user = number[cleaned.from_user].astype(np.int64)
    cleaned = replace(cleaned, mesh=ordered, to_user=cleaned.to_user[order], from_user=from_user)
    return cleaned, face_order.astype(np.int32)


class Skin:
    """A mesh's triangles, to be searched."""

    def __init__(self, mesh: Mesh, inside_out: bool = False) -> None:
        give_back(len(mesh.vertices))
        self.mesh = mesh
        self.closest = ClosestPoints(mesh.vertices, mesh.faces, facing=-1 if inside_out else 1)

    def corner(self, faces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(n,) the vertex with the largest weight."""
        return self.mesh.faces[faces, weights.argmax(axis=1)]

    def at(self, values: np.ndarray, faces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return blend(values, self.mesh.faces.take(faces, axis=0), weights)

    def gaps(self, points: np.ndarray, faces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return length(points - self.at(self.mesh.vertices, faces, weights))

    def on_rim(self, faces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(n,) whether each point lies where the surface ends."""
        mesh = self.mesh
        if not mesh.on_boundary.any():
            return np.zeros(len(faces), bool)
        on_side = np.roll(weights, 1, axis=1) == 0  # side j faces corner j + 2
        at_corner = (weights == 1) & (mesh.boundary[mesh.faces.take(faces, axis=0)] > 0)
        first, second, third = (
            at_corner | (on_side & mesh.on_boundary[mesh.compact_face_edges[faces]])
        ).T
        return first | second | third
