"""Writing a shape with new vertex positions, and all else that the output can hold of its file."""

import hashlib
import io
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.contents import warn_of_left_out
from dpfm_core.formats.mesh import RawMesh, checked_shape, turned_over
from dpfm_core.formats.shapes import own_file, read_mesh, write_mesh, write_mesh_to
from dpfm_core.formats.space import space_note
from dpfm_core.formats.writers import checked_array, checked_scalars
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike
from dpfm_core.storage.streams import is_file

if TYPE_CHECKING:
    from dpfm_core.rigging.overlay import Overlay
    from dpfm_core.rigging.rig import RiggedMesh


def whole_mesh(source: PathLike | Shape) -> RawMesh:
    """A Shape gets its polygons and looks back from its file, if that still holds the Shape."""
    if not isinstance(source, Shape):
        return read_mesh(source)
    with own_file(source), suppress(DpfmError):
        if is_file(source.name):
            stored = checked_shape(mesh := read_mesh(source.name), source.name)
            same = np.array_equal(stored.vertices, source.vertices, equal_nan=True)
            if same and np.array_equal(stored.faces, source.faces):
                return mesh
    return RawMesh.of_triangles(source.vertices, source.faces)


def check_rig(source: Shape) -> None:
    """Fail now, before any work, if the shape's file has a damaged rig."""
    if (read := whole_mesh(source).rig) is not None:
        read()


def write_moved(
    path: PathLike,
    source: PathLike | Shape,
    vertices: np.ndarray,
    scalars: Mapping[str, np.ndarray] | None = None,
    *,
    onto: Shape | None = None,
    mirrored: bool = False,
    overlay: "Callable[[], Overlay] | None" = None,
) -> None:
    """Write `source` with `vertices` (n, 3) in place of its own. Its normals are left out.

    `scalars`, each (n,), go where the format has room for them. `onto` is the shape whose
    coordinates the vertices are in: the file states its axes, RAS or LPS. If they are
    `mirrored`, the faces are turned over, so that they still point outward. A rig follows the
    vertices, and more closely if it has their `overlay` with the shape that they were fitted to.
    """
    mesh = whole_mesh(source)
    count = len(mesh.vertices)
    moved = replace(
        mesh,
        vertices=checked_array(vertices, (count, 3), "the vertices", path).astype(np.float64),
        attributes=mesh.attributes | checked_scalars(scalars or {}, count, path),
        note="" if onto is None else space_note(onto),
    )
    if (read := mesh.rig) is not None:
        moved.rig = lambda: _followed(read(), moved.vertices, mirrored, overlay)
    with own_file(source) if isinstance(source, Shape) else nullcontext():  # for its materials
        write_mesh(path, turned_over(moved) if mirrored else moved)
    warn_of_left_out(mesh, source.name if isinstance(source, Shape) else str(source), path)


def _followed(
    rig: "RiggedMesh", vertices: np.ndarray, mirrored: bool, overlay: "Callable[[], Overlay] | None"
) -> "RiggedMesh":
    from dpfm_core.rigging.carrying import fitted_rig, moved_rig

    return moved_rig(rig, vertices, mirrored) if overlay is None else fitted_rig(rig, overlay())


def write_side_files(path: PathLike, source: Shape) -> str:
    """Only the materials that `write_moved` puts beside `path`. Returns a digest of the rest."""
    stream = io.BytesIO()
    write_mesh_to(stream, path, whole_mesh(source))
    return hashlib.sha256(stream.getvalue()).hexdigest()
