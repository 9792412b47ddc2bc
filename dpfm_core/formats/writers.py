"""Writing a Shape. Coordinates read back exactly, and every file appears whole or not at all."""

import re
from collections.abc import Mapping

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RawMesh, as_colours, scalar_name
from dpfm_core.formats.meshes.obj_writing import write_obj_mesh
from dpfm_core.formats.meshes.off import write_off_mesh
from dpfm_core.formats.meshes.ply_writing import write_ply_mesh
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike, atomic_file


def checked_array(
    values: np.ndarray, shape: tuple[int, ...], what: str, path: PathLike
) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != shape or array.dtype.kind not in "biuf":
        raise DpfmError(
            f"{path}: {what} must be numbers of shape {shape}, not {array.dtype} {array.shape}"
        )
    return array


def checked_scalars(
    scalars: Mapping[str, np.ndarray], count: int, path: PathLike
) -> dict[str, np.ndarray]:
    checked = {}
    for key, values in scalars.items():
        if key in ("x", "y", "z") or not re.fullmatch(r"[!-~]+", key):
            raise DpfmError(f"{path}: property name {key!r} is taken, or is not one ASCII word")
        checked[scalar_name(key)] = checked_array(values, (count,), f"property {key}", path)
    return checked


def write_off(path: PathLike, shape: Shape) -> None:
    with atomic_file(path) as stream:
        write_off_mesh(stream, RawMesh.of_triangles(shape.vertices, shape.faces), str(path))


def write_obj(path: PathLike, shape: Shape, uv: np.ndarray | None = None) -> None:
    """`uv` is (n, 2), one for each vertex."""
    mesh = RawMesh.of_triangles(shape.vertices, shape.faces)
    if uv is not None:
        mesh.attributes["uv"] = checked_array(uv, (len(shape.vertices), 2), "uv", path) * 1.0
    with atomic_file(path) as stream:
        write_obj_mesh(stream, mesh, str(path))


def write_ply(
    path: PathLike,
    shape: Shape,
    colours: np.ndarray | None = None,
    properties: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Binary PLY. `colours` is (n, 3) uint8, or floats up to 1; each property is (n,)."""
    mesh, count = RawMesh.of_triangles(shape.vertices, shape.faces), len(shape.vertices)
    mesh.attributes = checked_scalars(properties or {}, count, path)
    if colours is not None:
        mesh.attributes["colours"] = as_colours(checked_array(colours, (count, 3), "colours", path))
    with atomic_file(path) as stream:
        write_ply_mesh(stream, mesh, str(path))
