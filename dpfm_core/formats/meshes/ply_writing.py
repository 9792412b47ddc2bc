"""Binary PLY with double-precision coordinates. Seams and textures are written as MeshLab does."""

from typing import BinaryIO

import numpy as np

from dpfm_core.formats.mesh import RawMesh, triangulated
from dpfm_core.formats.parsing.beside import place_beside
from dpfm_core.formats.parsing.rows import spans

_TYPES = {"u1": "uchar", "<i4": "int", "<f4": "float", "<f8": "double"}
_CHANNELS = ("red", "green", "blue")


def _stored_kind(values: np.ndarray) -> str:
    if values.dtype.kind == "f":
        return "<f4" if values.dtype.itemsize <= 4 else "<f8"
    return "<i4" if (values.astype(np.int32) == values).all() else "<f8"


def _face_bytes(fields: list[tuple[np.ndarray, np.ndarray]]) -> bytes:
    """Records end to end. A field is its values, flat, and how many belong to each record."""
    widths = [counts * values.itemsize for values, counts in fields]
    cursor = np.cumsum(total := np.sum(widths, axis=0)) - total
    if all((width == width[0]).all() for width in widths):
        return np.hstack(
            [values.view("u1").reshape(len(total), -1) for values, _ in fields]
        ).tobytes()
    body = np.empty(total.sum(), np.uint8)
    for (values, _), width in zip(fields, widths, strict=True):
        body[spans(cursor, width)] = values.view("u1")
        cursor += width
    return body.tobytes()


def write_ply_mesh(stream: BinaryIO, mesh: RawMesh, name: str) -> None:
    if mesh.seamed_uv() is not None:
        mesh = triangulated(mesh)  # MeshLab refuses a polygon that has UVs of its own
    materials = mesh.load_materials()
    textures = [*dict.fromkeys(each.texture for each in materials.listed if each.texture)]
    corner_uv = mesh.seamed_uv()
    if len(textures) > 1 and "uv" in mesh.attributes and (mesh.sizes == 3).all():
        # MeshLab takes a face's texture only with the face's own UVs.
        corner_uv = mesh.attributes["uv"][mesh.corners] if corner_uv is None else corner_uv
    header = ["ply", "format binary_little_endian 1.0"]
    header += [f"comment {mesh.note}"] if mesh.note else []
    header += [f"comment TextureFile {place_beside(name, t.name, t.data)}" for t in textures]

    columns = {axis: ("<f8", mesh.vertices[:, i]) for i, axis in enumerate("xyz")}
    if (colours := mesh.attributes.get("colours")) is not None:
        columns |= {key: ("u1", colours[:, i]) for i, key in enumerate(_CHANNELS)}
    if (uv := mesh.attributes.get("uv")) is not None and corner_uv is None:
        columns |= {key: ("<f4", uv[:, i]) for i, key in enumerate("st")}
    for key, values in mesh.scalars().items():
        columns[key + "_" * (key in columns)] = _stored_kind(values), values
    vertices = np.empty(len(mesh.vertices), [(key, kind) for key, (kind, _) in columns.items()])
    header.append(f"element vertex {len(vertices)}")
    for key, (kind, values) in columns.items():
        vertices[key] = values
        header.append(f"property {_TYPES[kind]} {key}")

    fields: list[tuple[np.ndarray, np.ndarray]] = []
    ones = np.ones_like(mesh.sizes)

    def add(key: str, kind: str, values: np.ndarray, lengths: np.ndarray | None = None) -> None:
        words = _TYPES[kind]
        if lengths is not None:
            length_kind = "u1" if lengths.max() < 256 else "<i4"
            fields.append((lengths.astype(length_kind), ones))
            words = f"list {_TYPES[length_kind]} {words}"
        fields.append((values.ravel().astype(kind), ones if lengths is None else lengths))
        header.append(f"property {words} {key}")

    if len(mesh.sizes):
        header.append(f"element face {len(mesh.sizes)}")
        add("vertex_indices", "<i4", mesh.corners, mesh.sizes)
        if corner_uv is not None:
            add("texcoord", "<f4", corner_uv, 2 * mesh.sizes)
        if len(textures) > 1:
            numbers = [textures.index(m.texture) if m.texture else 0 for m in materials.listed]
            add("texnumber", "<i4", np.array([*numbers, 0])[materials.of_faces])
        if mesh.face_colours is not None:
            for key, values in zip(_CHANNELS, mesh.face_colours.T, strict=True):
                add(key, "u1", values)
    stream.write("\n".join([*header, "end_header\n"]).encode())
    stream.write(vertices.tobytes())
    if fields:
        stream.write(_face_bytes(fields))
