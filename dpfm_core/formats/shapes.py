"""From a file or an object to a checked Shape."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays import raw_mesh
from dpfm_core.formats.glb import read_glb
from dpfm_core.formats.mesh import RawMesh, checked_shape
from dpfm_core.formats.obj import read_obj
from dpfm_core.formats.off import read_off
from dpfm_core.formats.ply import read_ply
from dpfm_core.formats.stl import read_stl
from dpfm_core.formats.text import read_bytes
from dpfm_core.formats.xyz import read_xyz
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike

# Each takes the file's bytes, its name, and whether per-vertex attributes are wanted.
_READERS: dict[str, Callable[[bytes, str, bool], RawMesh]] = {
    ".off": read_off,
    ".coff": read_off,
    ".obj": read_obj,
    ".ply": read_ply,
    ".stl": read_stl,
    ".glb": read_glb,
    ".xyz": read_xyz,
}
SHAPE_SUFFIXES = tuple(_READERS)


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


def read_vertex_attributes(path: PathLike) -> dict[str, np.ndarray]:
    """Those the file has of "colours" (n, 3) uint8, "uv" (n, 2), and PLY properties (n,)."""
    mesh = _read(path, attributes=True)
    checked_shape(mesh, str(path))
    return mesh.attributes


def as_shape(thing: object, name: str = "shape") -> Shape:
    """A checked copy of a path's content, a Shape, arrays, or another library's mesh.

    `name` labels messages about things that have no name of their own.
    """
    if isinstance(thing, str | os.PathLike):
        return read_shape(thing)
    if isinstance(thing, Shape) and thing.name != Shape.name:
        name = thing.name
    return checked_shape(raw_mesh(thing, name), name)
