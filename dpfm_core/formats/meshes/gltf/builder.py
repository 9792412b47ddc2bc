"""The JSON and the buffer of a GLB file, as they are filled."""

import io
import json
import logging
import struct
from typing import BinaryIO

import numpy as np

from dpfm_core.formats.meshes.gltf.document import COMPONENTS, WIDTHS, Json, damaged_gltf
from dpfm_core.formats.meshes.gltf.reading import GltfOriginal, picture
from dpfm_core.formats.meshes.materials import Materials, Texture

VERTEX_DATA, INDEX_DATA = 34962, 34963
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


class GlbBuilder:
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

    def accessor(self, values: np.ndarray, target: int | None = VERTEX_DATA, **more: object) -> int:
        rows = values.reshape(len(values), -1)
        item = {
            "bufferView": self.view(rows.tobytes(), **({"target": target} if target else {})),
            "componentType": next(code for code, kind in COMPONENTS.items() if rows.dtype == kind),
            "type": next(kind for kind, width in WIDTHS.items() if width == rows.shape[1]),
            "count": len(rows),
        }
        return self.add("accessors", item | more)

    def bounded(self, rows: np.ndarray, target: int | None = VERTEX_DATA) -> int:
        rows = np.nan_to_num(rows.astype("<f4"), posinf=0, neginf=0)
        return self.accessor(rows, target, min=rows.min(0).tolist(), max=rows.max(0).tolist())

    def attribute(self, key: str, values: np.ndarray) -> int:
        if key == "COLOR_0":
            return self.accessor(values, normalized=True)
        if key == "POSITION":
            return self.bounded(values)
        if key.startswith("JOINTS_"):
            return self.accessor(values)
        return self.accessor(np.nan_to_num(values.astype("<f4"), posinf=0, neginf=0))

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
