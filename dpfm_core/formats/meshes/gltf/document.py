"""A glTF 2.0 file's JSON and the arrays in its buffers.

Malformed JSON raises Python's own errors in this package; `damaged_gltf` rewords them.
"""

import base64
import json
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote, unquote_to_bytes

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats.mesh import cut_short
from dpfm_core.formats.parsing.beside import read_beside
from dpfm_core.formats.parsing.text import normalised, quoted

COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}
DRACO = "KHR_draco_mesh_compression"
# Required extensions that leave the geometry readable.
_HARMLESS = (
    "KHR_materials_",
    "KHR_texture_",
    "EXT_texture_",
    "KHR_lights_",
    "KHR_mesh_quantization",
    DRACO,
)

Json = dict[str, Any]


@contextmanager
def damaged_gltf(name: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise DpfmError(f"{name}: damaged glTF: missing or unknown {first_line(error)}") from error
    except (
        IndexError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise DpfmError(f"{name}: damaged glTF: {first_line(error)}") from error


def natural(value: object) -> int:
    """Python would take a negative index from the end, and True as 1."""
    if type(value) is not int or value < 0:
        raise ValueError(f"{quoted(str(value))} is not a valid index, count or offset")
    return value


def _chunks(data: bytes, name: str) -> dict[bytes, memoryview]:
    if data[:4] != b"glTF" and b"{" in data[:64]:
        return {b"JSON": memoryview(normalised(data, name))}
    if len(data) < 12 or data[:4] != b"glTF":
        raise DpfmError(f"{name}: is not a glTF file, or is cut off in its header")
    version, length = struct.unpack_from("<2I", data, 4)
    if version != 2:
        raise DpfmError(f"{name}: is glTF version {version}; only version 2 is read")
    if length > len(data):
        raise cut_short(name, f"{length:,} bytes")
    chunks: dict[bytes, memoryview] = {}
    start = 12
    while start + 8 <= length and len(chunks) < 2:
        size, kind = struct.unpack_from("<I4s", data, start)
        start += 8 + size
        if start > length or kind in chunks:
            raise cut_short(name, f"a chunk of {size:,} bytes")
        chunks[kind] = memoryview(data)[start - size : start]
    return chunks


class Document:
    def __init__(self, data: bytes, name: str) -> None:
        chunks = _chunks(data, name)
        self.name = name
        self.root: Json = json.loads(bytes(chunks[b"JSON"]).rstrip(b"\0").decode(errors="replace"))
        self._binary = chunks.get(b"BIN\0", memoryview(b""))
        self._linked: dict[str, memoryview] = {}
        if str(self.root.get("asset", {}).get("version", "2")).startswith("1"):
            raise DpfmError(f"{name}: is glTF version 1; only version 2 is read")
        for extension in self.root.get("extensionsRequired", ()):
            if not extension.startswith(_HARMLESS):
                raise self.unsupported(extension)

    def unsupported(self, extension: str) -> DpfmError:
        return DpfmError(
            f"{self.name}: needs the glTF extension {quoted(extension)}, which is not read; "
            "export it again without compression or instancing"
        )

    def item(self, kind: str, index: object) -> Json:
        return self.root[kind][natural(index)]

    def count(self, accessor: object) -> int:
        return natural(self.item("accessors", accessor)["count"])

    def linked(self, uri: str) -> memoryview:
        """The bytes in a data URI, or in a file in or under the document's own folder."""
        if uri not in self._linked:
            if uri[:5].lower() == "data:":
                kind, _, payload = uri.partition(",")
                data = unquote_to_bytes(payload)
                data = base64.b64decode(data + b"==") if kind.lower().endswith(";base64") else data
            elif re.match(r"[A-Za-z][\w+.-]*:", uri):
                raise DpfmError(
                    f"{self.name}: names the address {quoted(uri)}; only files in its own folder "
                    "are read, so put the file there or export one .glb"
                )
            else:
                data = read_beside(self.name, unquote(uri), confined=True)
            self._linked[uri] = memoryview(data)
        return self._linked[uri]

    def view(self, index: object) -> memoryview:
        view = self.item("bufferViews", index)
        buffer = self.item("buffers", view["buffer"])
        if "uri" not in buffer and view["buffer"] != 0:
            raise ValueError(f"buffer {view['buffer']} has no data")
        held = self.linked(buffer["uri"]) if "uri" in buffer else self._binary
        return held[natural(view.get("byteOffset", 0)) :][: natural(view["byteLength"])]

    def _stored(self, place: Json, count: int, width: int, component: int) -> np.ndarray:
        kind = np.dtype(COMPONENTS[component])
        size = width * kind.itemsize
        stride = natural(self.item("bufferViews", place["bufferView"]).get("byteStride", 0)) or size
        held = self.view(place["bufferView"])[natural(place.get("byteOffset", 0)) :]
        if stride < size or (count and (count - 1) * stride + size > len(held)):
            raise cut_short(self.name, f"{count:,} values in an accessor")
        return np.ndarray((count, width), kind, held, strides=(stride, kind.itemsize))

    def values(self, index: object, *widths: int, rows: int | None = None) -> np.ndarray:
        """(count, width) of an accessor. With `rows`, it must have that many and may be zeros."""
        accessor = self.item("accessors", index)
        width, component = WIDTHS[accessor["type"]], accessor["componentType"]
        if width not in widths:
            raise ValueError(f"accessor {index} has the wrong type")
        if rows is not None and self.count(index) != rows:
            raise ValueError(f"accessor {index} and POSITION differ in length")
        if rows is not None and "bufferView" not in accessor:
            values = np.zeros((rows, width), COMPONENTS[component])
        else:
            values = self._stored(accessor, self.count(index), width, component)
        if sparse := accessor.get("sparse"):
            count, where = natural(sparse["count"]), sparse["indices"]
            changed = self._stored(where, count, 1, where["componentType"])[:, 0]
            values = values.copy()
            values[changed] = self._stored(sparse["values"], count, width, component)
        return as_real(values, accessor)


def as_real(values: np.ndarray, accessor: Json) -> np.ndarray:
    """Normalised integers stand for numbers up to 1."""
    if accessor.get("normalized") and values.dtype.kind != "f":
        return np.maximum(values / np.iinfo(values.dtype).max, -1)
    return values
