"""What VTK's legacy and XML files share: kinds of cell, and the roles of point arrays."""

from dataclasses import dataclass

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RawMesh, as_colours, scalar_name, strip_triangles
from dpfm_core.formats.parsing.advice import VOLUME
from dpfm_core.formats.parsing.text import quoted

STRIP, POLYGON = 6, 7
CELL_DATA, LINES = "cell data", "lines"  # not read
_FIRST_LINE = 3
_LAST_LINE, _PIXEL, _QUAD = 4, 8, 9  # up to the first are points and lines, which add no face
_COLOUR_NAMES = ("rgb", "rgba", "colors", "colours", "color")


@dataclass(frozen=True)
class Cells:
    corners: np.ndarray  # flat
    sizes: np.ndarray  # (c,)
    kinds: np.ndarray | int  # (c,) VTK's cell types, or one for all


@dataclass(frozen=True)
class PointArray:
    name: str
    values: np.ndarray  # (n, components)
    role: str = ""  # "normals", "tcoords", "colours" or "scalars", if the file says


def refuse_dataset(kind: str, name: str) -> DpfmError:
    if kind.replace("_", "").lower() in ("structuredpoints", "imagedata", "rectilineargrid"):
        return DpfmError(f"{name}: {VOLUME}")
    return DpfmError(
        f"{name}: holds a {quoted(kind)}; apply Extract Surface in ParaView, save .vtp"
    )


def sizes_from_ends(ends: np.ndarray, corner_count: int, name: str) -> np.ndarray:
    sizes = np.diff(ends.astype(np.int64), prepend=0)
    if (sizes < 0).any() or (ends > corner_count).any() or sizes.sum() != corner_count:
        raise DpfmError(f"{name}: its cells' offsets do not fit their {corner_count:,} corners")
    return sizes


def _faces(cells: Cells, name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Corners and sizes of the polygons, then of the strips' triangles."""
    if np.ndim(cells.kinds) and np.shape(cells.kinds) != cells.sizes.shape:
        raise DpfmError(f"{name}: its cells and their types differ in number")
    kinds, corners = np.broadcast_to(cells.kinds, cells.sizes.shape), cells.corners
    if (kinds > _QUAD).any():
        raise refuse_dataset("grid of solid or curved cells", name)
    if (pixels := (np.cumsum(cells.sizes) - 2)[(kinds == _PIXEL) & (cells.sizes == 4)]).size:
        corners = corners.copy()  # a pixel lists its corners row by row
        corners[pixels], corners[pixels + 1] = corners[pixels + 1], corners[pixels]
    is_strip = kinds == STRIP
    is_polygon = (kinds > _LAST_LINE) & ~is_strip
    strips = corners[np.repeat(is_strip, cells.sizes)].astype(np.float64)
    triangles = strip_triangles(np.insert(strips, np.cumsum(cells.sizes[is_strip]), -1))
    faces = [
        (corners[np.repeat(is_polygon, cells.sizes)], cells.sizes[is_polygon]),
        (triangles.ravel(), np.full(len(triangles), 3)),
    ]
    return [each for each in faces if len(each[1])]


def _add_array(mesh: RawMesh, array: PointArray) -> None:
    values, label, width = array.values, array.name.lower(), array.values.shape[1]
    is_painted = array.role == "scalars" and values.dtype == np.uint8
    if width == 3 and "normals" in (array.role, label):
        mesh.normals = values
    elif width in (2, 3) and "tcoords" in (array.role, label):
        mesh.attributes.setdefault("uv", values[:, :2].astype(np.float64))
    elif width in (3, 4) and (array.role == "colours" or is_painted or label in _COLOUR_NAMES):
        mesh.attributes.setdefault("colours", as_colours(values[:, :3]))
    elif width == 1:
        mesh.attributes[scalar_name(array.name)] = values[:, 0].astype(
            values.dtype.newbyteorder("=")
        )
    else:
        mesh.extras.add("point arrays of several components")


def vtk_mesh(
    points: np.ndarray, cells: list[Cells], arrays: list[PointArray], name: str
) -> RawMesh:
    mesh = RawMesh(points)
    if faces := [each for group in cells for each in _faces(group, name)]:
        mesh.corners, mesh.sizes = map(np.concatenate, zip(*faces, strict=True))
    if any(
        np.isin(group.kinds, (_FIRST_LINE, _LAST_LINE)).any() and len(group.sizes)
        for group in cells
    ):
        mesh.extras.add(LINES)
    for array in arrays:
        if len(array.values) == len(points):
            _add_array(mesh, array)
    return mesh
