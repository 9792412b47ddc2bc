"""What every reader produces, and the checks that turn it into a Shape."""

import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.meshes.materials import Materials
from dpfm_core.formats.parsing.limits import MAX_COORDINATE, check_memory, check_parts
from dpfm_core.formats.parsing.rows import spans
from dpfm_core.geometry.shape import Shape

if TYPE_CHECKING:
    from dpfm_core.rigging.rig import RiggedMesh

RAS_NOTE, LPS_NOTE = "SPACE=RAS", "SPACE=LPS"  # as 3D Slicer states a file's axes


@dataclass
class RawMesh:
    """Unchecked polygons, with whatever else their file holds."""

    vertices: np.ndarray  # (n, 3)
    corners: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # 0-based, flat
    sizes: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # corners per face
    # "colours" (n, 3) uint8, "uv" (n, 2), and scalars (n,) under any other name
    attributes: dict[str, np.ndarray] = field(default_factory=dict)
    face_lines: np.ndarray | None = None  # each face's line in a text file
    normals: np.ndarray | None = None  # (n, 3)
    corner_uv: np.ndarray | None = None  # (corners, 2), where a file can give a vertex several
    face_colours: np.ndarray | None = None  # (f, 3) uint8
    materials: Callable[[], Materials] | None = None  # opens other files, so only when writing
    rig: "Callable[[], RiggedMesh] | None" = None  # slow to read, and may be damaged
    original: object = None  # what only a writer of the same format can use
    extras: set[str] = field(default_factory=set)  # what else it holds; see `contents`
    turned: bool = False  # its faces go the other way round than `original`'s
    note: str = ""  # for the header of a written file

    @classmethod
    def of_triangles(cls, vertices: np.ndarray, triangles: np.ndarray) -> "RawMesh":
        return cls(vertices, triangles.ravel(), np.full(len(triangles), 3))

    def scalars(self) -> dict[str, np.ndarray]:
        return {
            key: values.astype(np.uint8) if values.dtype == bool else values
            for key, values in self.attributes.items()
            if values.ndim == 1
        }

    def seamed_uv(self) -> np.ndarray | None:
        """`corner_uv`, unless one UV for each vertex says the same."""
        if self.corner_uv is None or (self.corner_uv == self.attributes["uv"][self.corners]).all():
            return None
        return self.corner_uv

    def load_materials(self) -> Materials:
        return self.materials() if self.materials else Materials([], np.full(len(self.sizes), -1))


def scalar_name(name: str) -> str:
    """One ASCII word, and not one of the two keys that promise other shapes."""
    word = re.sub(r"[^!-~]+", "_", name) or "value"
    return word + "_" * (word in ("colours", "uv"))


def cut_short(name: object, claim: str) -> DpfmError:
    return DpfmError(f"{name}: the header claims {claim}, more than the file holds; is it cut off?")


def _checked_vertices(vertices: np.ndarray, name: str) -> np.ndarray:
    if len(vertices) == 0:
        raise DpfmError(f"{name}: is empty: it has no vertices")
    with np.errstate(invalid="ignore", over="ignore"):
        vertices = np.array(vertices, np.float64, order="C")
    if (np.abs(vertices) <= MAX_COORDINATE).all():
        return vertices
    # A depth camera's pixels without a reading keep their rows, and are set aside in cleaning.
    absent = ~np.isfinite(vertices).all(axis=1)
    if absent.all():
        raise DpfmError(f"{name}: vertex 0 has a coordinate that is not finite, as has every other")
    vertices[absent] = np.nan
    if (huge := np.abs(vertices) > MAX_COORDINATE).any():
        raise DpfmError(
            f"{name}: vertex {huge.argmax() // 3} has a coordinate that is over the limit of "
            f"{MAX_COORDINATE:g} ({vertices.flat[huge.argmax()]})"
        )
    return vertices


def _checked_corners(mesh: RawMesh, name: str) -> np.ndarray:
    corners, count = mesh.corners, len(mesh.vertices)
    with np.errstate(invalid="ignore"):
        indices = corners.astype(np.int64, copy=False)
        bad = (indices != corners) | (indices < 0) | (indices >= count)
    if not bad.any():
        return indices
    value = float(corners[bad.argmax()])
    face = np.searchsorted(np.cumsum(mesh.sizes), bad.argmax(), side="right")
    where = f"face {face}" if mesh.face_lines is None else f"line {mesh.face_lines[face]}"
    if not value.is_integer():
        raise DpfmError(f"{name}: {where}: vertex index {value} is not an integer")
    one_based = indices.min() == 1 and indices.max() == count
    raise DpfmError(
        f"{name}: {where}: vertex index {value:.15g} is out of range for {count:,} vertices"
        + ("; the faces look 1-based but must be 0-based" if one_based else "")
    )


def fan_corners(sizes: np.ndarray) -> np.ndarray:
    """(t, 3) positions among the corners of polygons, that split each into a fan."""
    # Fans ignore positions, so poses of one polygon mesh keep one shared set of triangles.
    starts, counts = np.cumsum(sizes) - sizes, np.maximum(sizes - 2, 0)
    second = spans(starts + 1, counts)
    return np.stack([np.repeat(starts, counts), second, second + 1], 1)


def triangulated(mesh: RawMesh) -> RawMesh:
    """The triangles that `checked_shape` gives, each with its polygon's looks."""
    corners, polygons = fan_corners(mesh.sizes).ravel(), np.arange(len(mesh.sizes))
    return _of_faces(mesh, corners, np.repeat(polygons, mesh.sizes - 2), 3)


def without_absent_faces(mesh: RawMesh) -> RawMesh:
    """For a format that cannot hold NaN: the faces whose corners all have a position."""
    is_absent = np.isnan(mesh.vertices).any(axis=1)
    if not is_absent.any() or len(mesh.sizes) == 0:
        return mesh
    starts = np.cumsum(mesh.sizes) - mesh.sizes
    kept = np.flatnonzero(~np.logical_or.reduceat(is_absent[mesh.corners], starts))
    return _of_faces(mesh, spans(starts[kept], mesh.sizes[kept]), kept, mesh.sizes[kept])


def turned_over(mesh: RawMesh) -> RawMesh:
    """Each polygon the other way round from its first corner, so it splits into the same fan."""
    starts, backwards = np.cumsum(mesh.sizes) - mesh.sizes, np.cumsum(mesh.sizes)
    corners = spans(backwards, mesh.sizes, -1)
    corners[starts[mesh.sizes > 0]] = starts[mesh.sizes > 0]
    faces = np.arange(len(mesh.sizes))
    return replace(_of_faces(mesh, corners, faces, mesh.sizes), turned=not mesh.turned)


def _of_faces(
    mesh: RawMesh, corners: np.ndarray, faces: np.ndarray, sizes: np.ndarray | int
) -> RawMesh:
    """New faces, from positions among the old corners and the old face that each comes from."""

    def materials_of_faces() -> Materials:
        return replace(found := mesh.load_materials(), of_faces=found.of_faces[faces])

    return replace(
        mesh,
        corners=mesh.corners[corners].astype(np.int64),
        sizes=np.broadcast_to(sizes, len(faces)).astype(np.int64),
        corner_uv=None if mesh.corner_uv is None else mesh.corner_uv[corners],
        face_colours=None if mesh.face_colours is None else mesh.face_colours[faces],
        materials=materials_of_faces,
        face_lines=None,
    )


def _fans(corners: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return corners.reshape(-1, 3).copy() if (sizes == 3).all() else corners[fan_corners(sizes)]


def checked_mesh(mesh: RawMesh, name: str) -> RawMesh:
    """Fit to be written: valid, in plain types, and without faces of under three corners."""
    vertices, is_face = checked_shape(mesh, name).vertices, mesh.sizes >= 3
    corners, faces = np.flatnonzero(np.repeat(is_face, mesh.sizes)), np.flatnonzero(is_face)
    return _of_faces(replace(mesh, vertices=vertices), corners, faces, mesh.sizes[faces])


def checked_shape(mesh: RawMesh, name: str) -> Shape:
    """A Shape that shares no memory with `mesh`."""
    check_memory(len(mesh.vertices), int(np.maximum(mesh.sizes - 2, 0).sum()), name)
    vertices = _checked_vertices(mesh.vertices, name)
    faces = _fans(_checked_corners(mesh, name), mesh.sizes)
    if skipped := np.count_nonzero(mesh.sizes < 3):
        logging.getLogger("dpfm").info("%s: skipped %d faces of under 3 corners", name, skipped)
    normals = None
    if len(faces) == 0 and mesh.normals is not None and mesh.normals.shape == vertices.shape:
        with np.errstate(invalid="ignore", over="ignore"):
            normals = np.array(mesh.normals, np.float64, order="C")
    return Shape(vertices, faces, name, normals)


def _transformed(mesh: RawMesh, matrix: np.ndarray) -> RawMesh:
    """Moved by a (4, 4) matrix. A mirror turns the faces over, so they are turned back."""
    corners, linear = mesh.corners, np.asarray(matrix, np.float64)[:3, :3]
    if np.linalg.det(linear) < 0:
        corners = corners[spans(np.cumsum(mesh.sizes) - 1, mesh.sizes, -1)]
    return RawMesh(mesh.vertices @ linear.T + matrix[:3, 3], corners, mesh.sizes, mesh.attributes)


def joined(parts: Iterable[RawMesh], name: str) -> RawMesh:
    """One after another, with the attributes that all of them have."""
    meshes, corners, vertex_count, face_count = [], [], 0, 0
    for number, part in enumerate(parts, 1):
        check_parts(number, name)
        if len(part.vertices):
            meshes.append(part)
            corners.append(_checked_corners(part, name) + vertex_count)
            vertex_count, face_count = (
                vertex_count + len(part.vertices),
                face_count + len(part.sizes),
            )
            check_memory(vertex_count, face_count, name)
    if len(meshes) < 2:
        return meshes[0] if meshes else RawMesh(np.empty((0, 3)))
    whole = RawMesh(np.concatenate([each.vertices for each in meshes]), np.concatenate(corners))
    whole.sizes = np.concatenate([each.sizes for each in meshes])
    whole.extras = set().union(*(each.extras for each in meshes))
    for key in meshes[0].attributes:
        if all(key in each.attributes for each in meshes):
            whole.attributes[key] = np.concatenate([each.attributes[key] for each in meshes])
    if len(normals := [each.normals for each in meshes if each.normals is not None]) == len(meshes):
        whole.normals = np.concatenate(normals)
    return whole


def assembled(placed: Iterable[tuple[RawMesh, np.ndarray]], name: str) -> RawMesh:
    """Meshes, each under a (4, 4) matrix. All are counted first: one may be placed many times."""
    parts, vertex_count, face_count = [], 0, 0
    for mesh, matrix in placed:
        parts.append((mesh, matrix))
        check_parts(len(parts), name)
        vertex_count, face_count = vertex_count + len(mesh.vertices), face_count + len(mesh.sizes)
        check_memory(vertex_count, face_count, name)
    return joined((_transformed(*each) for each in parts), name)


def take_columns(columns: dict[str, np.ndarray], *choices: tuple[str, ...]) -> np.ndarray | None:
    """Remove and stack the first set of columns that is all there, in any letter case."""
    spelled = {key.lower(): key for key in reversed(columns)}
    for keys in choices:
        if all(key in spelled for key in keys):
            return np.stack([columns.pop(spelled[key]) for key in keys], 1)
    return None


def split_counted(flat: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Corners and sizes from VTK's layout: each face is its number of corners, then the corners."""
    damaged = DpfmError(f"{name}: the faces' corner counts do not fit the length of their array")
    if flat.size == 0:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    if flat.dtype.kind == "f" or flat.min() < 0:
        raise damaged
    stride = int(flat[0]) + 1
    if len(flat) % stride == 0 and (flat[::stride] == flat[0]).all():
        starts = np.arange(0, len(flat), stride)
    else:
        found, offset = [], 0
        while offset < len(flat):
            found.append(offset)
            offset += flat.item(offset) + 1
        if offset != len(flat):
            raise damaged
        starts = np.array(found)
    sizes = flat[starts].astype(np.int64)
    return flat[spans(starts + 1, sizes)], sizes


def strip_triangles(strip: np.ndarray) -> np.ndarray:
    """(t, 3) from a triangle strip in which -1 starts a new one."""
    position = np.arange(len(strip))
    since_restart = position - np.maximum.accumulate(np.where(strip == -1, position + 1, 0))
    triangles = np.stack([strip[:-2], strip[1:-1], strip[2:]], 1)
    odd = since_restart[:-2] % 2 == 1
    triangles[odd] = triangles[odd][:, [1, 0, 2]]
    return triangles[(triangles != -1).all(1)]


def as_colours(values: np.ndarray) -> np.ndarray:
    """(n, 3) uint8 from integers, or from floats that run to 1 or to 255."""
    if values.dtype.kind == "f":
        values = np.nan_to_num(values, posinf=0, neginf=0).clip(0, 255)
        # Rounding leaves some programs' white a little over 1.
        values = np.rint(values * 255 if values.max(initial=0) < 1.5 else values)
    elif values.dtype.itemsize == 2 and values.max(initial=0) > 255:
        values = np.rint(values / 257)
    return values.astype(np.float64).clip(0, 255).astype(np.uint8)


def first_corner_uv(count: int, corners: np.ndarray, corner_uv: np.ndarray) -> np.ndarray:
    """(count, 2): a vertex on a seam takes its first corner's UV; one with none gets zeros."""
    used, first = np.unique(corners, return_index=True)
    inside = (used >= 0) & (used < count)
    uv = np.zeros((count, 2))
    uv[used[inside].astype(np.int64)] = corner_uv[first[inside]]
    return uv
