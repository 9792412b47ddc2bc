"""From a file or an object to a checked Shape."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays import raw_mesh
from dpfm_core.formats.gltf.reading import read_gltf
from dpfm_core.formats.gltf.writing import write_glb
from dpfm_core.formats.mesh import RawMesh, checked_mesh, checked_shape
from dpfm_core.formats.obj import read_obj
from dpfm_core.formats.obj_writing import write_obj_mesh
from dpfm_core.formats.off import read_off, write_off_mesh
from dpfm_core.formats.ply import read_ply
from dpfm_core.formats.ply_writing import write_ply_mesh
from dpfm_core.formats.stl import read_stl, write_stl
from dpfm_core.formats.text import read_bytes
from dpfm_core.formats.vtk.writing import write_vtp
from dpfm_core.formats.xyz import read_xyz
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike, atomic_file

# Each takes the file's bytes, its name, and whether per-vertex attributes are wanted.
_READERS: dict[str, Callable[[bytes, str, bool], RawMesh]] = {
    ".off": read_off,
    ".coff": read_off,
    ".obj": read_obj,
    ".ply": read_ply,
    ".stl": read_stl,
    ".glb": read_gltf,
    ".gltf": read_gltf,
    ".xyz": read_xyz,
}
SHAPE_SUFFIXES = tuple(_READERS)
_WRITERS = {
    ".obj": write_obj_mesh,
    ".ply": write_ply_mesh,
    ".off": write_off_mesh,
    ".glb": write_glb,
    ".vtp": write_vtp,
    ".stl": write_stl,
}


def writable_suffixes() -> tuple[str, ...]:
    return tuple(_WRITERS)


def check_shape_output(path: PathLike) -> None:
    """Fail now, before any work, if no format writes files of this name."""
    if Path(path).suffix.lower() not in writable_suffixes():
        raise DpfmError(f"{path}: a shape can be written as {', '.join(writable_suffixes())}")


def write_mesh(path: PathLike, mesh: RawMesh) -> None:
    check_shape_output(path)
    with atomic_file(path) as stream:
        _WRITERS[Path(path).suffix.lower()](stream, mesh, str(path))


def _read(path: PathLike, attributes: bool) -> RawMesh:
    suffix, data = Path(path).suffix.lower(), read_bytes(path)
    if suffix not in _READERS:
        raise DpfmError(
            f"{path}: unknown shape format {suffix!r}; use one of {', '.join(SHAPE_SUFFIXES)}"
        )
    if not data:
        raise DpfmError(f"{path}: is empty")
    # Damaged files hold any bit pattern; what matters is refused afterwards, without warnings.
    with np.errstate(all="ignore"):
        return _READERS[suffix](data, str(path), attributes)


def read_shape(path: PathLike) -> Shape:
    """The file's vertices, in its order, with polygons split into triangles."""
    return checked_shape(_read(path, attributes=False), str(path))


def read_mesh(path: PathLike) -> RawMesh:
    """All that the file holds, with its polygons whole."""
    return checked_mesh(_read(path, attributes=True), str(path))


def read_vertex_attributes(path: PathLike) -> dict[str, np.ndarray]:
    """Those the file has of "colours" (n, 3) uint8, "uv" (n, 2), and PLY properties (n,)."""
    return read_mesh(path).attributes


def as_shape(thing: object, name: str = "shape") -> Shape:
    """A checked copy of a path's content, a Shape, arrays, or another library's mesh.

    `name` labels messages about things that have no name of their own.
    """
    if isinstance(thing, str | os.PathLike):
        return read_shape(thing)
    if isinstance(thing, Shape) and thing.name != Shape.name:
        name = thing.name
    return checked_shape(raw_mesh(thing, name), name)
