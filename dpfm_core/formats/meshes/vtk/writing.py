"""A mesh as a VTP file, with its arrays inline in base64."""

import base64
import html
from typing import BinaryIO

import numpy as np

from dpfm_core.formats.mesh import RawMesh

_TYPE_NAMES = {"f": "Float", "i": "Int", "u": "UInt"}


def _array(name: str, values: np.ndarray) -> str:
    kind = values.dtype.newbyteorder("<")
    data = values.astype(kind).tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    return (
        f'<DataArray type="{_TYPE_NAMES[kind.kind]}{8 * kind.itemsize}" Name="{html.escape(name)}" '
        f'NumberOfComponents="{values.shape[1] if values.ndim == 2 else 1}" '
        f'format="binary">{text}</DataArray>'
    )


def _section(tag: str, arrays: dict[str, np.ndarray], roles: str = "") -> str:
    return "\n".join([f"<{tag}{roles}>", *(_array(*each) for each in arrays.items()), f"</{tag}>"])


def write_vtp(stream: BinaryIO, mesh: RawMesh, name: str) -> None:
    count, point_data, roles = len(mesh.vertices), mesh.scalars(), ""
    for key, label, role in [("colours", "RGB", "Scalars"), ("uv", "TCoords", "TCoords")]:
        if key in mesh.attributes:
            point_data[label] = mesh.attributes[key]
            roles += f' {role}="{label}"'
    if is_cloud := len(mesh.sizes) == 0:  # VTK draws only points that are in a cell
        cells = _section(
            "Verts", {"connectivity": np.arange(count), "offsets": np.arange(count) + 1}
        )
    else:
        cells = _section("Polys", {"connectivity": mesh.corners, "offsets": np.cumsum(mesh.sizes)})
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        "<PolyData>",
    ]
    if mesh.note:  # Slicer keeps the axes in a string array
        key, _, value = mesh.note.partition("=")
        codes = " ".join(map(str, [*value.encode(), 0]))
        lines.append(
            f'<FieldData><Array type="String" Name="{key}" NumberOfTuples="1" format="ascii">'
            f"{codes}</Array></FieldData>"
        )
    lines += [
        f'<Piece NumberOfPoints="{count}" NumberOfVerts="{count * is_cloud}" NumberOfLines="0" '
        f'NumberOfStrips="0" NumberOfPolys="{len(mesh.sizes)}">',
        _section("PointData", point_data, roles),
    ]
    if mesh.face_colours is not None:
        lines.append(_section("CellData", {"RGB": mesh.face_colours}, ' Scalars="RGB"'))
    lines += [_section("Points", {"Points": mesh.vertices}), cells, "</Piece>", "</PolyData>"]
    stream.write("\n".join([*lines, "</VTKFile>\n"]).encode())
