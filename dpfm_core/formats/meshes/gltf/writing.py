"""A mesh as one GLB file, with its pictures inside."""

import io
import json
import logging
import struct
from typing import BinaryIO

import numpy as np

from dpfm_core.formats.mesh import RawMesh, fan_corners, without_absent_faces
from dpfm_core.formats.meshes.gltf.document import COMPONENTS, WIDTHS, Json, damaged_gltf
from dpfm_core.formats.meshes.gltf.reading import (
    MISSING,
    SEAM_COPIES,
    GltfOriginal,
    flip_v,
    picture,
)
from dpfm_core.formats.meshes.materials import Materials, Texture
from dpfm_core.formats.precision import centre_if_too_far

_VERTEX_DATA, _INDEX_DATA = 34962, 34963
_POINTS = 0
_ROUNDING = 1e-3
_MEDIA_TYPES = {
    b"\x89PNG": "image/png",
    b"\xff\xd8": "image/jpeg",
    b"RIFF": "image/webp",
    b"\xabKTX": "image/ktx2",
}
_CORE_TYPES = ("image/png", "image/jpeg")


def _media_type(data: bytes) -> str:
    return next((kind for start, kind in _MEDIA_TYPES.items() if data.startswith(start)), "")


def _as_png(texture: Texture | None) -> bytes:
    """White if it cannot be had, which leaves the material's own colour."""
    from PIL import Image

    image = Image.new("RGBA", (1, 1), "white")
    if texture is not None:
        try:
            image = Image.open(io.BytesIO(texture.data)).convert("RGBA")
        except (OSError, ValueError, Image.DecompressionBombError):
            logging.getLogger("dpfm").warning("%s: cannot be converted to PNG", texture.name)
    image.save(stream := io.BytesIO(), "PNG")
    return stream.getvalue()


class _Builder:
    def __init__(self) -> None:
        self.root: Json = {"asset": {"version": "2.0", "generator": "dpfm-core"}}
        self.binary = bytearray()

    def add(self, kind: str, item: Json) -> int:
        self.root.setdefault(kind, []).append(item)
        return len(self.root[kind]) - 1

    def view(self, data: bytes, **more: int) -> int:
        view = {"buffer": 0, "byteOffset": len(self.binary), "byteLength": len(data), **more}
        self.binary += data + bytes(-len(data) % 4)
        return self.add("bufferViews", view)

    def accessor(self, values: np.ndarray, target: int = _VERTEX_DATA, **more: object) -> int:
        rows = values.reshape(len(values), -1)
        item = {
            "bufferView": self.view(rows.tobytes(), target=target),
            "componentType": next(code for code, kind in COMPONENTS.items() if rows.dtype == kind),
            "type": next(kind for kind, width in WIDTHS.items() if width == rows.shape[1]),
            "count": len(rows),
        }
        return self.add("accessors", item | more)

    def attribute(self, key: str, values: np.ndarray) -> int:
        if key == "COLOR_0":
            return self.accessor(values, normalized=True)
        values = np.nan_to_num(values.astype("<f4"), posinf=0, neginf=0)
        if key != "POSITION":
            return self.accessor(values)
        return self.accessor(values, min=values.min(0).tolist(), max=values.max(0).tolist())

    def image(self, texture: Texture | None, kinds: tuple[str, ...]) -> int:
        data = texture.data if texture and _media_type(texture.data) in kinds else _as_png(texture)
        return self.add("images", {"bufferView": self.view(data), "mimeType": _media_type(data)})

    def copy_materials(self, original: GltfOriginal) -> None:
        root = original.document.root
        with damaged_gltf(original.document.name):
            self.root |= {k: root[k] for k in ("materials", "textures", "samplers") if root.get(k)}
            copied = json.dumps(self.root)
            for key in ("extensionsUsed", "extensionsRequired"):
                if used := [each for each in root.get(key, ()) if f"{json.dumps(each)}:" in copied]:
                    self.root[key] = used
            for index in range(len(root.get("images", ()))):
                self.image(picture(original.document, index), tuple(_MEDIA_TYPES.values()))

    def make_materials(self, materials: Materials, has_uv: bool) -> None:
        textures: dict[Texture, int] = {}
        for each in materials.listed:
            colour = np.nan_to_num(each.colour).clip(0, 1).tolist()
            look: Json = {"baseColorFactor": colour, "metallicFactor": 0}
            if each.texture and has_uv:
                if each.texture not in textures:
                    source = self.image(each.texture, _CORE_TYPES)
                    textures[each.texture] = self.add("textures", {"source": source})
                look["baseColorTexture"] = {"index": textures[each.texture]}
            blend = {"alphaMode": "BLEND"} if colour[3] < 1 else {}
            self.add("materials", {"name": each.name, "pbrMetallicRoughness": look, **blend})

    def write(self, stream: BinaryIO) -> None:
        self.add("buffers", {"byteLength": len(self.binary)})
        text = json.dumps(self.root, separators=(",", ":")).encode()
        text += b" " * (-len(text) % 4)
        stream.write(struct.pack("<4s2I", b"glTF", 2, 28 + len(text) + len(self.binary)))
        stream.write(struct.pack("<I4s", len(text), b"JSON") + text)
        stream.write(struct.pack("<I4s", len(self.binary), b"BIN\0") + self.binary)


def _split_seams(mesh: RawMesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """glTF has one UV a vertex, so a seam needs copies. They go last, and no vertex moves.

    Returns the copies' originals, the corners, and the UVs of vertices and copies.
    """
    uv, corner_uv = mesh.attributes["uv"], mesh.seamed_uv()
    if corner_uv is None:
        return np.empty(0, np.int64), mesh.corners, uv
    other = (corner_uv != uv[mesh.corners]).any(axis=1)
    wanted = np.column_stack([mesh.corners[other], corner_uv[other]])
    copies, which = np.unique(wanted, axis=0, return_inverse=True)
    corners = mesh.corners.copy()
    corners[other] = len(uv) + which.ravel()
    return copies[:, 0].astype(np.int64), corners, np.vstack([uv, copies[:, 1:]])


def _blocks(runs: list[np.ndarray], vertex_count: int) -> list[slice]:
    """The vertices that each run of triangles is given: its own stretch where it has one."""
    lowest = np.minimum.accumulate([run.min() for run in reversed(runs)])[::-1]
    highest = np.maximum.accumulate([run.max() for run in runs])
    is_first = np.r_[True, lowest[1:] > highest[:-1]]
    edges = np.r_[0, lowest[is_first][1:], vertex_count].tolist()
    return [slice(edges[block - 1], edges[block]) for block in np.cumsum(is_first)]


def _positions(vertices: np.ndarray, offset: np.ndarray | None) -> dict[str, np.ndarray]:
    """A vertex without a position lies on another, so that it does not widen the scene."""
    is_absent = ~np.isfinite(vertices).all(axis=1)
    points = np.where(is_absent[:, None], vertices[is_absent.argmin()], vertices)
    flags = {MISSING.format("POSITION"): is_absent} if is_absent.any() else {}
    return {"POSITION": points if offset is None else points - offset, **flags}


def _is_spoilt(values: np.ndarray, single: np.ndarray) -> bool:
    """Whole numbers must stay exact, and others within a small share of their range."""
    given = values[known := np.isfinite(values)].astype(np.float64)
    if len(given) == 0:
        return False
    allowed = _ROUNDING * (np.ptp(given) or abs(given[0])) if values.dtype.kind == "f" else 0
    return bool(np.abs(single[known] - given).max() > allowed)


def _scalars(mesh: RawMesh, name: str) -> dict[str, np.ndarray]:
    columns = {}
    for key, values in mesh.scalars().items():
        with np.errstate(over="ignore"):
            columns[f"_{key.upper()}"] = single = values.astype("<f4")
        if not (is_known := np.isfinite(single)).all():
            columns[MISSING.format(key.upper())] = ~is_known
        if _is_spoilt(values, single):
            logging.getLogger("dpfm").warning(
                "%s: GLB is single precision, which changes the values of %s; a .ply keeps them",
                *(name, key),
            )
    return columns


def write_glb(stream: BinaryIO, mesh: RawMesh, name: str) -> None:
    mesh, offset = without_absent_faces(mesh), centre_if_too_far(mesh.vertices)
    builder, materials = _Builder(), mesh.load_materials()
    columns = _positions(mesh.vertices, offset)
    if (colours := mesh.attributes.get("colours")) is not None:
        columns["COLOR_0"] = np.column_stack([colours, np.full(len(colours), 255, np.uint8)])
    columns |= _scalars(mesh, name)
    corners = mesh.corners
    if isinstance(mesh.original, GltfOriginal):
        columns |= mesh.original.uv_sets
        builder.copy_materials(mesh.original)
    else:
        builder.make_materials(materials, "uv" in mesh.attributes)
        if "uv" in mesh.attributes:
            originals, corners, uv = _split_seams(mesh)
            columns = {key: np.concatenate([v, v[originals]]) for key, v in columns.items()}
            columns["TEXCOORD_0"] = flip_v(uv)
            if len(originals):
                builder.root["asset"]["extras"] = {SEAM_COPIES: originals.tolist()}

    triangles = corners[fan_corners(mesh.sizes)]
    runs = Materials([], np.repeat(materials.of_faces, mesh.sizes - 2)).runs()
    primitives: list[Json] = []
    if not runs:
        attributes = {key: builder.attribute(key, values) for key, values in columns.items()}
        primitives.append({"attributes": attributes, "mode": _POINTS})
    else:
        blocks = _blocks([triangles[faces] for _, faces in runs], len(columns["POSITION"]))
        for number, ((material, faces), block) in enumerate(zip(runs, blocks, strict=True)):
            if number == 0 or block != blocks[number - 1]:
                attributes = {key: builder.attribute(key, v[block]) for key, v in columns.items()}
            indices = (triangles[faces] - block.start).ravel().astype("<u4")
            primitive = {
                "attributes": attributes,
                "indices": builder.accessor(indices, _INDEX_DATA),
            }
            primitives.append(primitive | ({"material": material} if material >= 0 else {}))
    if mesh.note:
        builder.root["asset"]["generator"] += f" {mesh.note}"
    placing = {} if offset is None else {"translation": offset.tolist()}  # JSON keeps every digit
    node = builder.add(
        "nodes", {"mesh": builder.add("meshes", {"primitives": primitives}), **placing}
    )
    builder.root["scene"] = builder.add("scenes", {"nodes": [node]})
    builder.write(stream)
