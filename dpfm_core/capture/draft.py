"""Some of a user's vertices, centred and welded: what the search for the subject looks at."""

import numpy as np

from dpfm_core.capture.cloud import SURELY_RAW, triangulate
from dpfm_core.capture.noise import condensed, is_faceted, roughness
from dpfm_core.errors import DpfmError
from dpfm_core.geometry.kept import kept_property
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.mesh.weld import first_duplicates, welded
from dpfm_core.geometry.search.neighbourhoods import FEWEST_POINTS, Neighbourhoods, thinned
from dpfm_core.geometry.shape import Shape

_FARTHEST = 1e9  # unused vertices are held within this, so that their squares are finite
_COARSE = 2000  # in a cloud of fewer points, detail cannot be told from noise
_FOG = 0.22  # roughness at which neighbours no longer show a surface


class Draft:
    """Arrays over vertices keep the user's numbering. `shape` is finite.

    `raw` says that the shape is known to be a raw capture.
    """

    def __init__(self, shape: Shape, present: np.ndarray, raw: bool) -> None:
        self.shape, self.present, self.raw = shape, present, raw
        faces = shape.faces if present.all() else shape.faces[present[shape.faces].all(axis=1)]
        self.used = present & shape.is_cloud
        self.used[faces] = True
        if not self.used.any():
            raise DpfmError(f"{shape.name}: no {'point' if shape.is_cloud else 'face'} is finite")
        columns = (shape.vertices if self.used.all() else shape.vertices[self.used]).T
        low, high = np.array([(each.min(), each.max()) for each in columns]).T
        self.middle, self.extent = low / 2 + high / 2, float((high / 2 - low / 2).max())
        if self.extent == 0:
            raise DpfmError(f"{shape.name}: all vertices are at one point")
        with np.errstate(over="ignore"):
            points = shape.vertices - self.middle
            points /= self.extent
        self.points = np.clip(points, -_FARTHEST, _FARTHEST, out=points)

        self.repairs = {"ignored {} unreferenced vertices": int((present & ~self.used).sum())}
        self.stand_in = first_duplicates(self.points, self.used)  # (n,) what each is welded to
        self.given_mesh = None  # None for a cloud, and for faces that do not hold together
        if len(faces):
            self.given_mesh = welded(shape.name, self.points, faces, self.stand_in, self.repairs)
        self.distinct = self.used & (self.stand_in == np.arange(len(present)))
        self.repairs["welded {} duplicate vertices"] = int(self.used.sum() - self.distinct.sum())

    @kept_property
    def _sampled(self) -> tuple[np.ndarray, Neighbourhoods, float]:
        members = np.flatnonzero(self.distinct)
        if len(members) < FEWEST_POINTS:
            raise DpfmError(
                f"{self.shape.name}: a point cloud needs at least {FEWEST_POINTS} distinct points"
            )
        points = self.points[members]
        chosen = thinned(points)
        cloud = Neighbourhoods(points[chosen])
        noise = roughness(cloud) if len(chosen) >= _COARSE else 0.0
        if noise > SURELY_RAW and not self.raw and is_faceted(cloud):
            noise = 0.0
        if noise > _FOG:
            fewer, cloud = condensed(cloud)
            chosen = chosen[fewer]
        return members[chosen], cloud, noise

    @property
    def members(self) -> np.ndarray:
        """(m,) the points that a cloud's surface is made from."""
        return self._sampled[0]

    @property
    def cloud(self) -> Neighbourhoods:
        return self._sampled[1]

    @kept_property
    def mesh(self) -> Mesh:
        if self.given_mesh is not None:
            return self.given_mesh
        given = None if self.shape.normals is None else self.shape.normals[self.members]
        mesh = triangulate(*self._sampled[1:], given, self.raw)
        if not len(mesh.faces):
            raise DpfmError(f"{self.shape.name}: the points do not form a surface")
        points, open_vertices = self.points.copy(), np.zeros(len(self.points), bool)
        points[self.members], open_vertices[self.members] = mesh.vertices, mesh.open_vertices
        return Mesh(points, self.members[mesh.faces], mesh.face_weights, open_vertices)

    def from_members(self, chosen: np.ndarray) -> np.ndarray:
        """(m,) -> (n,): a point that thinning left out goes with its nearest member."""
        result = np.zeros(len(self.points), bool)
        if chosen.any():
            result[self.distinct] = chosen[self.cloud.tree.query(self.points[self.distinct])[1]]
        return result
