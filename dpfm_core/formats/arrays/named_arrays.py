"""Finding a shape among the named arrays of a NumPy or MATLAB file."""

from collections.abc import Callable, Mapping

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.clouds.xyz import named_columns, unnamed_columns
from dpfm_core.formats.mesh import RawMesh, as_colours
from dpfm_core.formats.parsing.limits import check_memory
from dpfm_core.formats.parsing.text import quoted

# In any letter case. The last of each is what np.savez calls an array with no name.
_VERTICES = ("vertices", "vertex", "verts", "vert", "points", "xyz", "pos", "v", "x", "arr_0")
_FACES = ("faces", "face", "triv", "triangles", "tris", "tri", "f", "t", "arr_1")
_NORMALS = ("normals", "normal", "vertex_normals")
_COLOURS = ("colours", "colors", "vertex_colors", "rgb")
_MOST_COLUMNS = 12  # an index, a point, a normal, a colour and a little more

# Each array is loaded only if it is wanted.
Arrays = Mapping[str, Callable[[], np.ndarray]]


def _rows(array: np.ndarray, what: str, name: str) -> np.ndarray:
    """One item a row, from that layout, its transpose, or an image of points."""
    if array.dtype.kind not in "iuf":
        raise DpfmError(f"{name}: the {what} must be real numbers, not {array.dtype}")
    if array.ndim == 3 and (array.shape[2] == 3 or len(array) == 1):
        array = array.reshape(-1, array.shape[2])
    if array.ndim == 2 and len(array) in (3, 4) and array.shape[1] > _MOST_COLUMNS:
        array = array.T
    if array.ndim != 2 or not 3 <= array.shape[1] <= _MOST_COLUMNS:
        raise DpfmError(f"{name}: the {what} must have shape (n, 3), not {array.shape}")
    return array


def array_cloud(array: np.ndarray, name: str) -> RawMesh:
    if array.size == 0:
        return RawMesh(np.empty((0, 3)))
    if fields := array.dtype.fields:
        plain = [key for key, (kind, *_) in fields.items() if kind.kind in "iuf"]
        if mesh := named_columns({key: array[key].ravel() for key in plain}):
            return mesh
    check_memory(len(points := _rows(array, "points", name)), 0, name)
    return unnamed_columns(points)


def holds_shape(arrays: Arrays) -> bool:
    return any(key.lower() in _VERTICES for key in arrays)


def named_mesh(arrays: Arrays, name: str, base: int) -> RawMesh:
    """`base` is the number that the faces give to the first vertex, unless one of them says 0."""
    spelt = {key.lower(): key for key in arrays}

    def first(keys: tuple[str, ...]) -> np.ndarray | None:
        return next((arrays[spelt[key]]() for key in keys if key in spelt), None)

    if set("xyz") <= set(spelt):
        columns = [arrays[spelt[axis]]().ravel() for axis in "xyz"]
        if len({(len(each), each.dtype.kind in "iuf") for each in columns}) > 1:
            raise DpfmError(f"{name}: its X, Y and Z are not equally many numbers")
        points: np.ndarray | None = np.column_stack(columns)
    else:
        points = first(tuple(spelt) if len(spelt) == 1 else _VERTICES)
    if points is None:
        listed = ", ".join(map(quoted, list(arrays)[:8])) or "nothing"
        raise DpfmError(f"{name}: has no array called vertices, VERT or points; it has {listed}")
    mesh = array_cloud(points, name)
    if len(spelt) > 1 and (faces := first(_FACES)) is not None and faces.size:
        faces = _rows(faces, "faces", name)
        mesh.corners = faces.ravel() - (base if faces.min() > 0 else 0)
        mesh.sizes = np.full(len(faces), faces.shape[1])

    def fitting(keys: tuple[str, ...]) -> np.ndarray | None:
        found = first(keys)
        fits = (
            found is not None and found.shape == mesh.vertices.shape and found.dtype.kind in "iuf"
        )
        return found if fits else None

    if (normals := fitting(_NORMALS)) is not None:
        mesh.normals = normals
    if (colours := fitting(_COLOURS)) is not None:
        mesh.attributes["colours"] = as_colours(colours)
    return mesh
