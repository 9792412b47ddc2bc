"""Carrying a file's per-vertex data across a match."""

from dataclasses import replace

import numpy as np

from dpfm_core.formats.mesh import RawMesh, checked_shape
from dpfm_core.formats.meshes.paint import Paint
from dpfm_core.formats.shapes import is_shape_name, read_mesh
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.uv import carry_uv
from dpfm_core.storage.files import PathLike
from dpfm_runtime.results.match import Match, Side, places_of
from dpfm_runtime.transfer_files.reading import VertexData, shows_more_than_vertex_colours


def carry_vertex_data(match: Match, data: VertexData, to: Side, path: PathLike) -> VertexData:
    """`data` was read from `path`. A precise match interpolates all but labels."""
    giver, receiver = (
        (match.source, match.target) if to == "target" else (match.target, match.source)
    )
    blend = match.registration is not None and data.kind != "labels"
    values = match.transfer(data.values, to=to, interpolate=blend and data.kind != "uv")
    if blend and data.kind == "colours" and (paint := _paint(path, giver)) is not None:
        places = places_of(match, to)
        values.data[:] = np.rint(paint.at(places.triangles, places.weights))
    if not blend or data.kind != "uv" or (places_of(match, to).triangles < 0).any():
        return replace(data, values=values)
    given = _corner_uv(path, giver)
    if given is None:
        given = np.ma.filled(data.values, np.nan)[giver.faces]
    uv, corner_uv = carry_uv(giver, given, places_of(match, to), receiver.faces)
    values = np.ma.array(uv, mask=np.ma.getmaskarray(values) | np.isnan(uv))
    return replace(data, values=values, corner_uv=corner_uv)


def _paint(path: PathLike, giver: Shape) -> Paint | None:
    """If `path` has the giver's triangles, and colours between its vertices."""
    if not is_shape_name(path) or not shows_more_than_vertex_colours(mesh := read_mesh(path)):
        return None
    same = np.array_equal(checked_shape(mesh, str(path)).faces, giver.faces)
    return Paint(mesh, str(path)) if same else None


def _corner_uv(path: PathLike, giver: Shape) -> np.ndarray | None:
    """(f, 3, 2) if `path` has the giver's triangles, and several UVs for a vertex on a seam."""
    if not is_shape_name(path) or (mesh := read_mesh(path)).corner_uv is None:
        return None
    count = len(mesh.corners)
    corners = checked_shape(RawMesh(np.zeros((count, 3)), np.arange(count), mesh.sizes), "").faces
    return mesh.corner_uv[corners] if np.array_equal(mesh.corners[corners], giver.faces) else None
