"""Arrays and other libraries' meshes, recognised by their attributes so that none is imported."""

from itertools import chain
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats.mesh import RawMesh
from dpfm_core.formats.rows import spans

_ACCEPTED = "a path, (vertices, faces), an (n, 3) array, or a trimesh, Open3D or PyVista mesh"


def _numbers(thing: Any, what: str, name: str) -> np.ndarray:
    if hasattr(thing, "detach"):  # a torch tensor
        thing = thing.detach().cpu()
    if np.ma.is_masked(thing):
        raise DpfmError(f"{name}: the {what} have masked entries")
    try:
        array = np.asarray(thing)
    except (TypeError, ValueError) as error:
        raise DpfmError(f"{name}: the {what} are not an array: {first_line(error)}") from error
    if array.dtype.kind not in "iuf":
        raise DpfmError(f"{name}: the {what} must be real numbers, not {array.dtype}")
    return array


def _vertices(thing: Any, name: str) -> np.ndarray:
    array = _numbers(thing, "vertices", name)
    if array.size == 0:
        return np.empty((0, 3))
    if array.ndim != 2 or array.shape[1] != 3:
        raise DpfmError(f"{name}: the vertices must have shape (n, 3), not {array.shape}")
    return array


def _is_ragged(faces: Any) -> bool:
    if not (isinstance(faces, list | tuple) or getattr(faces, "dtype", None) == "O"):
        return False
    try:
        return len(set(map(len, faces))) > 1 or isinstance(faces, np.ndarray)
    except TypeError:
        return False


def _from_pair(vertices: Any, faces: Any, name: str) -> RawMesh:
    points = _vertices(vertices, name)
    if faces is None:
        return RawMesh(points)
    if _is_ragged(faces):
        sizes = np.fromiter(map(len, faces), np.int64)
        corners = _numbers(list(chain.from_iterable(faces)), "faces", name)
        if corners.ndim != 1 or (sizes < 3).any():
            raise DpfmError(f"{name}: each face must be a list of at least 3 vertex indices")
        return RawMesh(points, corners, sizes)
    table = _numbers(faces, "faces", name)
    if table.size == 0:
        return RawMesh(points)
    # Either layout would pass for polygons, and give a wrong surface without a word.
    transposed = table.ndim == 2 and len(table) == 3 and table.shape[1] > 8
    if table.ndim != 2 or table.shape[1] < 3 or transposed:
        raise DpfmError(f"{name}: the faces must be one a row, as in (f, 3), not {table.shape}")
    if table.shape[1] == 4 and len(table) > 8 and (table[:, 0] == 3).all():
        raise DpfmError(f"{name}: every face starts with 3, like a count; pass faces[:, 1:]")
    return RawMesh(points, table.ravel(), np.full(len(table), table.shape[1]))


def _from_counted(vertices: Any, faces: Any, name: str) -> RawMesh:
    """VTK's flat layout: each face is its number of corners, then the corners."""
    flat = _numbers(faces, "faces", name)
    if flat.ndim != 1 or flat.size == 0:
        return _from_pair(vertices, flat, name)
    damaged = DpfmError(f"{name}: the faces' corner counts do not fit the length of their array")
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
    return RawMesh(_vertices(vertices, name), flat[spans(starts + 1, sizes)], sizes)


def raw_mesh(thing: Any, name: str) -> RawMesh:
    if hasattr(thing, "to_legacy"):  # Open3D's tensor geometry
        thing = thing.to_legacy()
    if hasattr(thing, "vertices"):  # trimesh has triangles too, but they are coordinates
        faces = thing.faces if hasattr(thing, "faces") else getattr(thing, "triangles", None)
        return _from_pair(thing.vertices, faces, name)
    if hasattr(thing, "points"):
        if getattr(thing, "n_strips", 0):
            raise DpfmError(f"{name}: holds triangle strips; pass mesh.triangulate()")
        if hasattr(thing, "cells") or hasattr(thing, "dimensions"):
            raise DpfmError(f"{name}: is a grid of cells; pass its surface, or (vertices, faces)")
        return _from_counted(thing.points, getattr(thing, "faces", ()), name)
    if isinstance(thing, tuple | list) and len(thing) == 2 and not _is_point(thing[0]):
        return _from_pair(thing[0], thing[1], name)
    if isinstance(thing, tuple | list) or hasattr(thing, "__array__"):
        return RawMesh(_vertices(thing, name))
    raise DpfmError(f"{name}: expected {_ACCEPTED}; got {type(thing).__name__}")


def _is_point(thing: Any) -> bool:
    return isinstance(thing, tuple | list) and len(thing) == 3 and np.isscalar(thing[0])
