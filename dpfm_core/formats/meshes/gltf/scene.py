"""Where a glTF scene puts its vertices: morph weights, then a skin or the node's transform."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import strip_triangles
from dpfm_core.formats.meshes.draco import decode_draco
from dpfm_core.formats.meshes.gltf.document import DRACO, Document, Json, as_real, natural
from dpfm_core.formats.parsing.limits import check_memory, check_parts

_TRIANGLES, _STRIP, _FAN = 4, 5, 6


@dataclass(frozen=True)
class Part:
    """The primitives of one placed mesh that share their vertices."""

    primitives: list[Json]
    number: int  # of the node
    node: Json
    world: np.ndarray  # (4, 4)
    morph_weights: list[float]

    @property
    def is_skinned(self) -> bool:
        return "skin" in self.node and "JOINTS_0" in self.primitives[0]["attributes"]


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


class Scene:
    def __init__(self, document: Document, as_viewer: bool = False) -> None:
        """A viewer scales skin weights to a sum of 1 in single precision."""
        self._document, self._as_viewer = document, as_viewer
        self._joints: dict[int, np.ndarray] = {}
        self._worlds: dict[int, np.ndarray] = {}
        self._decoded: dict[int, Any] = {}

    def _walk(self, roots: list[int]) -> Iterator[tuple[int, Json, np.ndarray]]:
        """Nodes, depth first, with their world transforms."""
        pending, seen = [(index, np.eye(4)) for index in reversed(roots)], set()
        while pending:
            index, parent = pending.pop()
            if index in seen:
                raise ValueError(f"node {index} appears twice in the scene")
            seen.add(index)
            node = self._document.item("nodes", index)
            world = parent @ _local_transform(node)
            yield index, node, world
            pending += [(child, world) for child in reversed(node.get("children", ()))]

    def _placed_meshes(self) -> Iterator[tuple[Json, int, Json, np.ndarray]]:
        """Those of the default scene, with their nodes; every mesh if there is no scene."""
        document = self._document
        if not document.root.get("scenes"):
            yield from ((mesh, 0, {}, np.eye(4)) for mesh in document.root.get("meshes", ()))
            return
        scene = document.item("scenes", document.root.get("scene", 0))
        for number, node, world in self._walk(scene.get("nodes", [])):
            if "EXT_mesh_gpu_instancing" in node.get("extensions", ()):
                raise document.unsupported("EXT_mesh_gpu_instancing")
            if "mesh" in node:
                yield document.item("meshes", node["mesh"]), number, node, world

    def parts(self) -> list[Part]:
        """Limits are checked before any array is read."""
        document, parts = self._document, []
        primitives = vertices = triangles = 0
        for mesh, number, node, world in self._placed_meshes():
            sharing: dict[int, list[Json]] = {}
            for primitive in mesh["primitives"]:
                check_parts(primitives := primitives + 1, document.name)
                if (positions := primitive["attributes"].get("POSITION")) is not None:
                    sharing.setdefault(positions, []).append(primitive)
                    corners = document.count(primitive.get("indices", positions))
                    if (mode := primitive.get("mode")) not in range(_TRIANGLES):  # not points
                        triangles += corners // (1 if mode in (_STRIP, _FAN) else 3)
            vertices += sum(map(document.count, sharing))
            check_memory(vertices, triangles, document.name)
            weights = node.get("weights") or mesh.get("weights", [])
            parts += [Part(group, number, node, world, weights) for group in sharing.values()]
        return parts

    def _draco(self, primitive: Json) -> Any:
        """The primitive's decoded data, or None if it is not compressed."""
        if not (packed := primitive.get("extensions", {}).get(DRACO)):
            return None
        if (view := packed["bufferView"]) not in self._decoded:
            self._decoded[view] = decode_draco(
                bytes(self._document.view(view)), self._document.name
            )
        return self._decoded[view]

    def attribute(self, primitive: Json, key: str, *widths: int) -> np.ndarray:
        attributes = primitive["attributes"]
        if (decoded := self._draco(primitive)) is not None:
            numbers = primitive["extensions"][DRACO]["attributes"]
            if key in numbers:
                values = np.asarray(decoded.get_attribute_by_unique_id(numbers[key])["data"])
                values = values.reshape(len(decoded.points), -1)
                if values.shape[1] not in widths:
                    raise ValueError(f"{key} has the wrong type")
                return as_real(values, self._document.item("accessors", attributes[key]))
        rows = None if key == "POSITION" else self._document.count(attributes["POSITION"])
        return self._document.values(attributes[key], *widths, rows=rows)

    def _joint_matrices(self, index: int) -> np.ndarray:
        """(joints, 4, 4) of a skin, from its bind pose to the world."""
        document = self._document
        if not self._worlds:  # from every root, as exporters leave some skeletons out of the scene
            nodes = document.root["nodes"]
            children = {child for node in nodes for child in node.get("children", ())}
            roots = [number for number in range(len(nodes)) if number not in children]
            self._worlds = {number: world for number, _, world in self._walk(roots)}
        if index not in self._joints:
            skin = document.item("skins", index)
            matrices = np.stack([self._worlds[natural(joint)] for joint in skin["joints"]])
            if "inverseBindMatrices" in skin:
                stored = document.values(skin["inverseBindMatrices"], 16)[: len(matrices)]
                matrices = matrices @ stored.reshape(len(matrices), 4, 4).transpose(0, 2, 1)
            self._joints[index] = matrices
        return self._joints[index]

    def influences(self, part: Part, joint_count: int) -> tuple[np.ndarray, np.ndarray]:
        """(n, k) each: positions among the skin's joints, and weights."""
        primitive = part.primitives[0]
        sets = next(at for at in count() if f"JOINTS_{at}" not in primitive["attributes"])
        joints, weights = (
            np.hstack([self.attribute(primitive, f"{key}_{at}", 4) for at in range(sets)])
            for key in ("JOINTS", "WEIGHTS")
        )
        joints = np.where(weights == 0, 0, joints).astype(np.int64)
        if (joints < 0).any() or (joints >= joint_count).any():
            raise ValueError("a vertex names a joint that its skin does not have")
        weights[~weights.any(axis=1), 0] = 1
        return joints, weights / weights.sum(axis=1, keepdims=True) if self._as_viewer else weights

    def _skin_transforms(self, part: Part) -> np.ndarray:
        """(n, 3, 4): each vertex's blend of joint matrices. The node's transform plays no part."""
        matrices = self._joint_matrices(part.node["skin"])[:, :3]
        joints, weights = self.influences(part, len(matrices))
        blend, total = np.zeros((len(joints), 3, 4)), np.zeros(len(joints))
        for joint, weight in zip(joints.T, weights.T, strict=True):
            blend += weight[:, None, None] * matrices[joint]
            total += weight
        # Rounded weights do not quite add up to 1.
        return blend if self._as_viewer else blend / total[:, None, None]

    def placed(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """The vertices (n, 3) in the world, and the linear maps (n or 1, 3, 3) that took them."""
        primitive = part.primitives[0]
        local = self.attribute(primitive, "POSITION", 3).astype(np.float64)
        for weight, target in zip(part.morph_weights, primitive.get("targets", ()), strict=False):
            if weight and "POSITION" in target:
                local += float(weight) * self._document.values(
                    target["POSITION"], 3, rows=len(local)
                )
        if part.is_skinned:
            blend = self._skin_transforms(part)
            return np.einsum("nij,nj->ni", blend[..., :3], local) + blend[..., 3], blend[..., :3]
        return local @ part.world[:3, :3].T + part.world[:3, 3], part.world[None, :3, :3]

    def _indices(self, primitive: Json, vertex_count: int) -> np.ndarray:
        if (decoded := self._draco(primitive)) is not None:
            return np.asarray(decoded.faces, np.int64).ravel()
        if "indices" not in primitive:
            return np.arange(vertex_count)
        stored = self._document.values(primitive["indices"], 1)[:, 0]
        if stored.dtype.kind != "u" or (stored >= vertex_count).any():
            cause = f"an index is out of range for {vertex_count:,} vertices"
            raise DpfmError(f"{self._document.name}: {cause}")
        return stored.astype(np.int64)

    def triangles(self, primitive: Json, vertex_count: int) -> np.ndarray:
        mode = primitive.get("mode", _TRIANGLES)
        if mode in range(_TRIANGLES):  # points and lines
            return np.empty((0, 3), np.int64)
        indices = self._indices(primitive, vertex_count)
        if mode == _STRIP:
            return strip_triangles(indices)
        if mode == _FAN:
            return np.stack(np.broadcast_arrays(indices[:1], indices[1:-1], indices[2:]), 1)
        if mode != _TRIANGLES or len(indices) % 3:
            raise ValueError("a primitive is not made of whole triangles")
        return indices.reshape(-1, 3)
