"""From a user's shape to the surface a model works on, and the way back to their vertices."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from dpfm_core.config import GeometryConfig
from dpfm_core.geometry import surface as surfaces
from dpfm_core.geometry.heap import give_back
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.patches import GRAINS_PER_RADIUS, PATCH_RADIUS, PATCHES, grains
from dpfm_core.geometry.search.sampling import sample
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.spectral.basis import eigenbasis
from dpfm_core.geometry.spectral.laplacian import cotangent_weights, laplacian
from dpfm_core.geometry.surface import Surface
from dpfm_core.preparation.cell_means import cell_means
from dpfm_core.preparation.clean import Cleaned, clean
from dpfm_core.preparation.resample import central_vertices, resample

PREPARATION_VERSION = 6  # in the key of cached shapes; raise it when any is prepared differently


@dataclass(frozen=True, eq=False)
class Discretised:
    """A surface of unit area with n points; the cleaned mesh has v vertices, the user's u."""

    surface: Surface
    scale: float  # square root of the area in the user's units
    vertices: np.ndarray  # (v, 3) in the surface's frame
    shift: np.ndarray  # (3,) of that frame from the cleaned mesh's
    offset: np.ndarray  # (3,) as in `Cleaned`
    triangles: np.ndarray  # (f, 3) int32
    triangle_weights: np.ndarray  # (f,) for a point cloud, else none
    open_vertices: np.ndarray  # (v,) likewise
    neighbours: np.ndarray  # (v, j) surface points around each vertex; j is 1 at full resolution
    weights: np.ndarray  # (v, j)
    grains: np.ndarray  # (g, 7) `Grains` in the surface's frame, if the model has patches
    to_user: np.ndarray  # (v,)
    from_user: np.ndarray  # (u,)
    aside: np.ndarray  # (u,) bool: no part of the subject, so outside every overlap
    inner_wall: np.ndarray  # (u,) bool
    repairs: tuple[str, ...]

    @property
    def faces(self) -> np.ndarray:
        """(f, 3) at full resolution, else none."""
        return (self.triangles[:0] if self.resampled else self.triangles).astype(np.int64)

    @property
    def cleaned(self) -> Cleaned:
        """What it was made from, put together again without cleaning."""
        of_cloud = len(self.triangle_weights) > 0
        mesh = Mesh(
            self.vertices - self.shift,
            np.ascontiguousarray(self.triangles),
            self.triangle_weights if of_cloud else None,
            self.open_vertices if of_cloud else None,
        )
        marks = self.to_user, self.from_user, self.aside, self.inner_wall
        return Cleaned(mesh, self.scale, self.offset, *marks, self.repairs)

    @property
    def resampled(self) -> bool:
        return self.neighbours.shape[1] > 1

    @property
    def point_of(self) -> np.ndarray:
        """(u,) the surface's point for each of the user's vertices."""
        return self.neighbours[self.from_user, 0].astype(np.int64)

    @property
    def vertex_of(self) -> np.ndarray:
        """(n,) the user's vertex that best stands for each of the surface's points."""
        if not self.resampled:
            return self.to_user
        return self.to_user[
            central_vertices(self.vertices, self.surface.xyz, self.neighbours[:, 0])
        ]

    def at_scale(self, factor: float) -> Surface:
        return at_scale(self.surface, self.faces, factor)

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {each.name: np.asarray(getattr(self, each.name)) for each in fields(self)[1:]}
        return surfaces.to_arrays(self.surface) | {f"mesh_{k}": v for k, v in own.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Discretised":
        own = {each.name: arrays[f"mesh_{each.name}"] for each in fields(cls)[1:]}
        scale, repairs = float(own.pop("scale")), tuple(map(str, own.pop("repairs")))
        return cls(surfaces.from_arrays(arrays), scale, repairs=repairs, **own)


def discretise(
    shape: Shape,
    config: GeometryConfig,
    rng: np.random.Generator | None = None,
    *,
    find_subject: bool = True,
    vertex_data: Mapping[str, np.ndarray] | None = None,
) -> Discretised:
    """With `rng`, sampling starts at a random vertex, which gives training another resampling.

    `vertex_data` has checked (u, c) arrays to carry to the surface.
    """
    cleaned = clean(shape, find_subject)
    mesh = cleaned.mesh
    size, data = len(mesh.vertices), vertex_data or {}
    if config.resolution is None:
        points, mass, boundary = mesh.vertices, mesh.mass, mesh.boundary
        normals = mesh.damped_normals()
        edges, edge_weights = mesh.edges, cotangent_weights(mesh)
        neighbours, weights = np.arange(size)[:, None], np.ones((size, 1), np.float32)
        data = {name: values[cleaned.to_user] for name, values in data.items()}
    else:
        cells = resample(mesh, config.resolution, int(rng.integers(size)) if rng else None)
        points, normals, mass, boundary = cells.centres, cells.normals, cells.mass, cells.boundary
        edges, edge_weights = cells.edges, cells.edge_weights
        neighbours, weights = cells.neighbours, cells.weights
        data = data and cell_means(data, cleaned, points, neighbours[:, 0])
    shift = -points.mean(axis=0) if config.centre else cleaned.offset
    pieces = np.empty((0, 7))
    if config.patches:
        fine = grains(mesh, PATCH_RADIUS / GRAINS_PER_RADIUS)
        pieces = np.column_stack([fine.points + shift, fine.normals, fine.areas])
        data = {**data, PATCHES: fine.patches(points, normals, PATCH_RADIUS)}
    give_back(size)
    stiffness = laplacian(edges, edge_weights, len(points))
    evals, evecs = eigenbasis(stiffness, mass, config.eigenpairs)
    count = min(max(int(config.attention_ratio * len(points)), 3), config.attention_limit)
    sampling = sample(points, edges, count)
    surface = Surface(
        xyz=_single(points + shift),
        normals=_single(normals),
        mass=_single(mass),
        boundary=_single(boundary),
        edges=edges,
        edge_weights=_single(edge_weights),
        evals=_single(evals),
        evecs=_single(evecs),
        samples=sampling.samples,
        sample_neighbours=sampling.neighbours,
        sample_weights=sampling.weights,
        vertex_data={name: _single(values) for name, values in data.items()},
    )
    return Discretised(
        surface,
        cleaned.scale,
        _single(mesh.vertices + shift),
        shift,
        cleaned.offset,
        mesh.faces.astype(np.int32, copy=False),
        np.empty(0) if mesh.face_weights is None else mesh.face_weights,
        np.empty(0, bool) if mesh.open_vertices is None else mesh.open_vertices,
        neighbours,
        weights,
        pieces,
        cleaned.to_user,
        cleaned.from_user,
        cleaned.aside,
        cleaned.inner_wall,
        cleaned.repairs,
    )


def at_scale(surface: Surface, faces: np.ndarray, factor: float) -> Surface:
    """`scaled`, with a full-resolution mesh's normals, whose damping depends on its size."""
    surface = surfaces.scaled(surface, factor)
    if factor == 1 or not len(faces):
        return surface
    mesh = Mesh(surface.xyz.astype(np.float64), faces)
    return replace(surface, normals=_single(mesh.damped_normals()))


def pair_scales(config: GeometryConfig, source: float, target: float) -> tuple[float, float]:
    """What to multiply two unit-area surfaces by, given their `Discretised.scale`."""
    if config.scaling == "each":
        return 1.0, 1.0
    return source / max(source, target), target / max(source, target)


def _single(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)
