"""Binary glTF 2.0: the scene's meshes, placed by their nodes. No other file is ever opened."""

import json
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats.mesh import RawMesh, as_colours, check_counts, cut_short, strip_triangles
from dpfm_core.formats.text import quoted

MAX_PRIMITIVES = 100_000

_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4}
_TRIANGLES, _STRIP, _FAN = 4, 5, 6
# Required extensions that leave the geometry readable.
_HARMLESS = (
    "KHR_materials_",
    "KHR_texture_",
    "EXT_texture_",
    "KHR_lights_",
    "KHR_mesh_quantization",
)

Json = dict[str, Any]


def _natural(value: object) -> int:
    """Python would take a negative index from the end, and True as 1."""
    if type(value) is not int or value < 0:
        raise ValueError(f"{quoted(str(value))} is not a valid index, count or offset")
    return value


def _chunks(data: bytes, name: str) -> dict[bytes, memoryview]:
    if len(data) < 12 or data[:4] != b"glTF":
        raise DpfmError(f"{name}: is not a binary glTF file, or is cut off in its header")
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


def _local_transform(node: Json) -> np.ndarray:
    if "matrix" in node:
        return np.array(node["matrix"], np.float64).reshape(4, 4).T
    quaternion = np.array(node.get("rotation", (0, 0, 0, 1)), np.float64)
    x, y, z, w = quaternion / np.linalg.norm(quaternion)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    matrix = np.eye(4)
    matrix[:3, :3] += 2 * w * cross + 2 * cross @ cross
    matrix[:3, :3] *= np.array(node.get("scale", (1, 1, 1)), np.float64).reshape(3)
    matrix[:3, 3] = np.array(node.get("translation", (0, 0, 0)), np.float64).reshape(3)
    return matrix


class _Document:
    """Malformed JSON raises Python's own errors here; `read_glb` rewords them."""

    def __init__(self, data: bytes, name: str) -> None:
        chunks = _chunks(data, name)
        self.name = name
        self.root: Json = json.loads(bytes(chunks[b"JSON"]).rstrip(b"\0"))
        self.binary = chunks.get(b"BIN\0", memoryview(b""))
        for extension in self.root.get("extensionsRequired", ()):
            if not extension.startswith(_HARMLESS):
                raise self.unsupported(extension)

    def unsupported(self, extension: str) -> DpfmError:
        return DpfmError(
            f"{self.name}: needs the glTF extension {quoted(extension)}, which is not read; "
            "export it again without compression or instancing"
        )

    def item(self, kind: str, index: object) -> Json:
        return self.root[kind][_natural(index)]

    def count(self, accessor: object) -> int:
        return _natural(self.item("accessors", accessor)["count"])

    def _stored(self, place: Json, count: int, width: int, component: int) -> np.ndarray:
        view = self.item("bufferViews", place["bufferView"])
        if view["buffer"] != 0 or "uri" in self.item("buffers", 0):
            raise DpfmError(f"{self.name}: its geometry is in a separate buffer; export one .glb")
        kind = np.dtype(_COMPONENTS[component])
        size = width * kind.itemsize
        stride = _natural(view.get("byteStride", 0)) or size
        held = self.binary[_natural(view.get("byteOffset", 0)) :][: _natural(view["byteLength"])]
        held = held[_natural(place.get("byteOffset", 0)) :]
        if stride < size or (count and (count - 1) * stride + size > len(held)):
            raise cut_short(self.name, f"{count:,} values in an accessor")
        return np.ndarray((count, width), kind, held, strides=(stride, kind.itemsize))

    def values(self, index: object, *widths: int) -> np.ndarray:
        """(count, width) of an accessor."""
        accessor = self.item("accessors", index)
        width, component = _WIDTHS[accessor["type"]], accessor["componentType"]
        if width not in widths:
            raise ValueError(f"accessor {index} has the wrong type")
        values = self._stored(accessor, self.count(index), width, component)
        if sparse := accessor.get("sparse"):
            count, where = _natural(sparse["count"]), sparse["indices"]
            rows = self._stored(where, count, 1, where["componentType"])[:, 0]
            values = values.copy()
            values[rows] = self._stored(sparse["values"], count, width, component)
        if accessor.get("normalized") and values.dtype.kind != "f":
            return np.maximum(values / np.iinfo(values.dtype).max, -1)
        return values

    def placed_meshes(self) -> Iterator[tuple[Json, np.ndarray]]:
        """Depth first through the default scene; every mesh if there is no scene."""
        if not self.root.get("scenes"):
            yield from ((mesh, np.eye(4)) for mesh in self.root.get("meshes", ()))
            return
        scene = self.item("scenes", self.root.get("scene", 0))
        pending = [(index, np.eye(4)) for index in reversed(scene.get("nodes", ()))]
        seen = set()
        while pending:
            index, parent = pending.pop()
            if index in seen:
                raise ValueError(f"node {index} appears twice in the scene")
            seen.add(index)
            node = self.item("nodes", index)
            if "EXT_mesh_gpu_instancing" in node.get("extensions", ()):
                raise self.unsupported("EXT_mesh_gpu_instancing")
            world = parent @ _local_transform(node)
            if "mesh" in node:  # glTF has a skinned mesh ignore its node's transform
                yield self.item("meshes", node["mesh"]), np.eye(4) if "skin" in node else world
            pending += [(child, world) for child in reversed(node.get("children", ()))]

    def vertex_sets(self) -> list[tuple[list[Json], np.ndarray]]:
        """Primitives that share positions, with their transform. Limits are checked first."""
        sets: list[tuple[list[Json], np.ndarray]] = []
        primitives = vertices = triangles = 0
        for mesh, world in self.placed_meshes():
            sharing: dict[int, list[Json]] = {}
            for primitive in mesh["primitives"]:
                if (primitives := primitives + 1) > MAX_PRIMITIVES:
                    raise DpfmError(f"{self.name}: is over the limit of {MAX_PRIMITIVES:,} parts")
                if (positions := primitive["attributes"].get("POSITION")) is not None:
                    sharing.setdefault(positions, []).append(primitive)
                    corners = self.count(primitive.get("indices", positions))
                    triangles += corners // (1 if primitive.get("mode") in (_STRIP, _FAN) else 3)
            vertices += sum(map(self.count, sharing))
            check_counts(vertices, triangles, self.name)
            sets += [(group, world) for group in sharing.values()]
        return sets

    def triangles(self, primitive: Json, count: int) -> np.ndarray:
        mode = primitive.get("mode", _TRIANGLES)
        if mode in range(_TRIANGLES):  # points and lines
            return np.empty((0, 3), np.int64)
        if "indices" not in primitive:
            indices = np.arange(count)
        else:
            stored = self.values(primitive["indices"], 1)[:, 0]
            if stored.dtype.kind != "u" or (stored >= count).any():
                raise DpfmError(f"{self.name}: an index is out of range for {count:,} vertices")
            indices = stored.astype(np.int64)
        if mode == _STRIP:
            return strip_triangles(indices)
        if mode == _FAN:
            return np.stack(np.broadcast_arrays(indices[:1], indices[1:-1], indices[2:]), 1)
        if mode != _TRIANGLES or len(indices) % 3:
            raise ValueError("a primitive is not made of whole triangles")
        return indices.reshape(-1, 3)

    def attribute(self, primitives: list[Json], key: str, *widths: int) -> np.ndarray | None:
        """None unless every primitive has it."""
        listed = [primitive["attributes"] for primitive in primitives]
        if not all(key in each for each in listed):
            return None
        if any(self.count(each[key]) != self.count(each["POSITION"]) for each in listed):
            raise ValueError(f"{key} and POSITION differ in length")
        return np.concatenate([self.values(each[key], *widths)[:, : widths[0]] for each in listed])

    def mesh(self, attributes: bool) -> RawMesh:
        sets = self.vertex_sets()
        points, faces, offset = [np.empty((0, 3))], [np.empty((0, 3), np.int64)], 0
        for primitives, world in sets:
            local = self.values(primitives[0]["attributes"]["POSITION"], 3)
            points.append(local @ world[:3, :3].T + world[:3, 3])
            winding = -1 if np.linalg.det(world[:3, :3]) < 0 else 1  # mirrors turn faces over
            faces += [
                self.triangles(each, len(local))[:, ::winding] + offset for each in primitives
            ]
            offset += len(local)
        triangles = np.concatenate(faces)
        mesh = RawMesh(np.concatenate(points), triangles.ravel(), np.full(len(triangles), 3))
        if attributes and sets:
            firsts = [primitives[0] for primitives, _ in sets]
            if (colours := self.attribute(firsts, "COLOR_0", 3, 4)) is not None:
                mesh.attributes["colours"] = as_colours(colours)
            if (uv := self.attribute(firsts, "TEXCOORD_0", 2)) is not None:
                mesh.attributes["uv"] = uv * [1.0, -1.0] + [0.0, 1.0]  # glTF's v runs downwards
        return mesh


def read_glb(data: bytes, name: str, attributes: bool) -> RawMesh:
    try:
        return _Document(data, name).mesh(attributes)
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
