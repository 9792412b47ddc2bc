"""Arrays and other libraries' meshes, recognised by their attributes so that none is imported."""

from itertools import chain
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats.mesh import RawMesh, as_colours, joined, scalar_name, split_counted

_ACCEPTED = (
    "a path, (vertices, faces), an (n, 3) array, or a mesh or cloud of trimesh, Open3D, PyVista, "
    "PyMeshLab, meshio, PyTorch3D or PyTorch Geometric"
)


def without_torch(thing: Any) -> Any:
    """A tensor as an array, wherever it is and whether or not it has a gradient; else `thing`."""
    if isinstance(thing, list | tuple) and thing and hasattr(thing[0], "detach"):
        return [*map(without_torch, thing)]
    if not hasattr(thing, "detach"):
        return thing
    tensor = thing.detach().cpu()
    if getattr(tensor, "is_sparse", False):
        tensor = tensor.to_dense()
    try:
        return np.asarray(tensor.numpy() if hasattr(tensor, "numpy") else tensor)
    except TypeError:  # NumPy has no bfloat16
        return tensor.float().numpy()


def _numbers(thing: Any, what: str, name: str) -> np.ndarray:
    if np.ma.is_masked(thing := without_torch(thing)):
        raise DpfmError(f"{name}: the {what} have masked entries")
    try:
        array = np.asarray(thing)
    except (TypeError, ValueError) as error:
        raise DpfmError(f"{name}: the {what} are not an array: {first_line(error)}") from error
    if array.dtype.kind not in "iuf":
        raise DpfmError(f"{name}: the {what} must be real numbers, not {array.dtype}")
    return array


def vertex_columns(thing: Any, count: int, what: str, name: str) -> np.ndarray:
    """(count, c) from (count,) or (count, c) numbers."""
    thing = without_torch(thing)
    is_mask = getattr(thing, "dtype", None) == np.dtype(bool)
    array = _numbers(thing.astype(np.float32) if is_mask else thing, f"values of `{what}`", name)
    if array.ndim not in (1, 2) or len(array) != count:
        raise DpfmError(
            f"{name}: `{what}` must have a row for each of the {count:,} vertices, "
            f"but has shape {array.shape}"
        )
    return array[:, None] if array.ndim == 1 else array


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
    if _is_ragged(faces := without_torch(faces)):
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


def _with_normals(mesh: RawMesh, normals: Any, name: str) -> RawMesh:
    if len(mesh.sizes) == 0 and normals is not None and not callable(normals):
        mesh.normals = _numbers(normals, "normals", name)
    return mesh


def _with_attributes(mesh: RawMesh, attributes: dict[str, Any], name: str) -> RawMesh:
    count = len(mesh.vertices)
    for key, given in attributes.items():
        values = _numbers(given, f"values of {key}", name)
        shape = {"colours": (count, 3), "normals": (count, 3), "uv": (count, 2)}.get(key, (count,))
        if values.shape != shape:
            raise DpfmError(f"{name}: {key} must have shape {shape}, not {values.shape}")
        if key == "normals":
            mesh.normals = values
        elif key in ("colours", "uv"):
            mesh.attributes[key] = as_colours(values) if key == "colours" else values * 1.0
        else:
            mesh.attributes[scalar_name(key)] = values
    return mesh


def _only(batch: Any, name: str) -> Any:
    if batch is not None and len(batch) != 1:
        raise DpfmError(f"{name}: is a batch of {len(batch)} shapes; pass one, such as batch[0]")
    return None if batch is None else batch[0]


def _from_pytorch3d(thing: Any, name: str) -> RawMesh:
    if hasattr(thing, "verts_list"):
        return _from_pair(_only(thing.verts_list(), name), _only(thing.faces_list(), name), name)
    normals = _only(thing.normals_list(), name) if hasattr(thing, "normals_list") else None
    return _with_normals(_from_pair(_only(thing.points_list(), name), None, name), normals, name)


def _from_geometric(thing: Any, name: str) -> RawMesh:
    """PyTorch Geometric keeps a face in each column."""
    _only(range(getattr(thing, "num_graphs", 1)), name)
    faces = getattr(thing, "face", None)
    mesh = _from_pair(thing.pos, None if faces is None else _numbers(faces, "faces", name).T, name)
    return _with_normals(mesh, getattr(thing, "normal", None), name)


def _from_meshlab(thing: Any, name: str) -> RawMesh:
    mesh = _from_pair(thing.vertex_matrix(), thing.face_matrix(), name)
    normals = thing.vertex_normal_matrix() if hasattr(thing, "vertex_normal_matrix") else None
    return _with_normals(mesh, normals if np.any(normals) else None, name)  # zeros if it has none


def _meshio_blocks(thing: Any) -> list[tuple[str, Any]] | None:
    cells = getattr(thing, "cells", None)
    if isinstance(cells, list) and (cells or hasattr(thing, "point_data")):
        return [(c.type, c.data) for c in cells] if all(hasattr(c, "type") for c in cells) else None
    return (
        list(thing.cells_dict.items()) if cells is None and hasattr(thing, "cells_dict") else None
    )


def _from_meshio(points: Any, blocks: list[tuple[str, Any]], name: str) -> RawMesh:
    mesh, parts = _from_pair(points, None, name), []
    for kind, cells in blocks:
        if kind in ("triangle", "quad") or kind.startswith("polygon"):
            parts.append(_from_pair(mesh.vertices, cells, name))
        elif not kind.startswith(("vertex", "line")):
            raise DpfmError(f"{name}: is a grid of cells ({kind}); pass its surface")
    if parts:
        mesh.corners = np.concatenate([part.corners for part in parts])
        mesh.sizes = np.concatenate([part.sizes for part in parts])
    return mesh


def _point_normals(thing: Any) -> Any:
    """Open3D's, PyVista's or meshio's, as given: none is computed."""
    data = getattr(thing, "point_data", {})
    if all(key in data for key in ("nx", "ny", "nz")):
        return np.column_stack([data[key] for key in ("nx", "ny", "nz")])
    named = (data[key] for key in ("Normals", "normals", "obj:vn") if key in data)
    return next(named, getattr(thing, "normals", None))


def _from_points(thing: Any, name: str) -> RawMesh:
    if (blocks := _meshio_blocks(thing)) is not None:
        return _from_meshio(thing.points, blocks, name)
    if getattr(thing, "n_strips", 0):
        raise DpfmError(f"{name}: holds triangle strips; pass mesh.triangulate()")
    if hasattr(thing, "cells") or hasattr(thing, "dimensions"):
        raise DpfmError(f"{name}: is a grid of cells; pass its surface, or (vertices, faces)")
    faces = _numbers(getattr(thing, "faces", ()), "faces", name)
    if faces.ndim != 1:
        return _from_pair(thing.points, faces, name)
    return RawMesh(_vertices(thing.points, name), *split_counted(faces, name))


def raw_mesh(thing: Any, name: str) -> RawMesh:
    if isinstance(thing, RawMesh):
        return thing
    if hasattr(thing, "to_legacy"):  # Open3D's tensor geometry
        thing = thing.to_legacy()
    if hasattr(thing, "current_mesh"):  # PyMeshLab's MeshSet
        if getattr(thing, "mesh_number", lambda: 1)() == 0:
            return RawMesh(np.empty((0, 3)))
        thing = thing.current_mesh()
    if hasattr(thing, "vertex_matrix"):
        return _from_meshlab(thing, name)
    if hasattr(thing, "verts_list") or hasattr(thing, "points_list"):
        return _from_pytorch3d(thing, name)
    if hasattr(thing, "graph") and getattr(thing, "geometry", None):  # trimesh's Scene
        surfaces = [each for each in thing.dump() if not hasattr(each, "entities")]  # no curves
        return joined((raw_mesh(each, name) for each in surfaces), name)
    if hasattr(thing, "vertices"):  # trimesh has triangles too, but they are coordinates
        faces = thing.faces if hasattr(thing, "faces") else getattr(thing, "triangles", None)
        return _with_normals(_from_pair(thing.vertices, faces, name), _point_normals(thing), name)
    if hasattr(thing, "points"):
        return _with_normals(_from_points(thing, name), _point_normals(thing), name)
    if getattr(thing, "pos", None) is not None:
        return _from_geometric(thing, name)
    if isinstance(thing, tuple) and len(thing) == 3 and isinstance(thing[2], dict):
        return _with_attributes(_from_pair(thing[0], thing[1], name), thing[2], name)
    if isinstance(thing, tuple | list) and len(thing) == 2 and not _is_point(thing[0]):
        return _from_pair(thing[0], thing[1], name)
    if isinstance(thing, tuple | list) or hasattr(thing, "__array__"):
        return RawMesh(_vertices(thing, name))
    raise DpfmError(f"{name}: expected {_ACCEPTED}; got {type(thing).__name__}")


def _is_point(thing: Any) -> bool:
    return isinstance(thing, tuple | list) and len(thing) == 3 and np.isscalar(thing[0])
