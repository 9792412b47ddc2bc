"""STL. It has no vertex list, so its vertices are the distinct corners in order of appearance."""

import logging
import re
from typing import BinaryIO

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RawMesh, cut_short, fan_corners, without_absent_faces
from dpfm_core.formats.parsing.limits import check_memory
from dpfm_core.formats.parsing.rows import keyword_rows, write_rows
from dpfm_core.formats.parsing.text import numeric_text, without_comments
from dpfm_core.formats.precision import centre_if_too_far, rounding_step

_HEADER_BYTES = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_TEXT_FACET = (
    "facet normal %.6f %.6f %.6f\nouter loop\n" + "vertex %r %r %r\n" * 3 + "endloop\nendfacet\n"
)


def _welded(corners: np.ndarray, sizes: np.ndarray) -> RawMesh:
    order = np.lexsort(corners.T)  # stable, so each run of equal corners starts with its earliest
    ranked = corners[order]
    new = np.ones(len(corners), bool)
    new[1:] = (ranked[1:] != ranked[:-1]).any(1)
    earliest = order[new]
    is_earliest = np.zeros(len(corners), bool)
    is_earliest[earliest] = True
    indices = np.empty(len(corners), np.int64)
    indices[order] = (np.cumsum(is_earliest) - 1)[earliest][np.cumsum(new) - 1]
    return RawMesh(corners[is_earliest], indices, sizes)


def _read_text(text: bytes, name: str) -> RawMesh:
    if not text.rstrip().rpartition(b"\n")[2].lstrip().lower().startswith(b"endsolid"):
        raise DpfmError(f"{name}: the last line is not endsolid; is the file cut off?")
    corners = keyword_rows(text, b"vertex", name)
    corners.refuse(corners.widths != 3, "a vertex needs 3 coordinates, not {width}")
    loop_ends = keyword_rows(text, b"endloop", name)
    sizes = np.diff(np.searchsorted(corners.lines, loop_ends.lines), prepend=0)
    loop_ends.refuse(sizes < 3, "a facet needs 3 vertices")
    if sizes.sum() != len(corners):
        raise DpfmError(f"{name}: line {corners.lines[-1]}: the last facet has no endloop")
    return _welded(corners.values.reshape(-1, 3), sizes)


def read_stl(data: bytes, name: str, attributes: bool) -> RawMesh:
    # Binary headers may start with "solid" too, so the length decides first.
    count = int.from_bytes(data[80:_HEADER_BYTES], "little")
    spare = len(data) - _HEADER_BYTES - count * _FACET.itemsize
    if 0 <= spare < _FACET.itemsize:
        check_memory(0, count, name)
        facets = np.frombuffer(data, _FACET, count, _HEADER_BYTES)
        return _welded(facets["corners"].reshape(-1, 3), np.full(count, 3))
    try:
        text = without_comments(numeric_text(data, name))
    except DpfmError:
        text = b""
    if re.match(rb"\s*solid", text, re.IGNORECASE):
        return _read_text(text, name)
    if text or len(data) < _HEADER_BYTES:
        raise DpfmError(f"{name}: is not an STL file, or is cut off in its header")
    if spare < 0:
        raise cut_short(name, f"{count:,} triangles")
    raise DpfmError(f"{name}: holds more than the {count:,} triangles that its header claims")


def write_stl(stream: BinaryIO, mesh: RawMesh, name: str) -> None:
    mesh = without_absent_faces(mesh)
    if len(mesh.sizes) == 0:
        raise DpfmError(
            f"{name}: STL holds only triangles, and this is a point cloud; write a .ply"
        )
    corners = mesh.vertices[mesh.corners[fan_corners(mesh.sizes)]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    normals /= np.where(lengths > 0, lengths, 1)
    title = f"dpfm-core {mesh.note}".encode()
    if (centre := centre_if_too_far(mesh.vertices)) is None:
        facets = np.zeros(len(corners), _FACET)
        facets["normal"], facets["corners"] = normals, corners
        stream.write(title.ljust(80) + len(facets).to_bytes(4, "little"))
        stream.write(facets.tobytes())
        return
    logging.getLogger("dpfm").warning(
        "%s: STL is single precision, whose steps are %.2g this far from the origin. It is "
        "written as text with every digit, but most programs will round it; use .ply or .glb",
        *(name, rounding_step(centre)),
    )
    stream.write(b"solid %s\n" % title)
    write_rows(stream, _TEXT_FACET, np.hstack([normals, corners.reshape(-1, 9)]))
    stream.write(b"endsolid %s\n" % title)
