"""A rigged GLB's mesh, skeleton and clips: no more of glTF 2.0 than posing needs."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.spatial.transform import Rotation

from dpfm_core.toolkit import Mesh

_TYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC3": 3, "VEC4": 4, "MAT4": 16}
_AT_REST = {"translation": (0, 0, 0), "rotation": (0, 0, 0, 1), "scale": (1, 1, 1)}
_HEADER, _CHUNK_HEADER = 12, 8  # bytes
# For a node's name and one of its properties: the times of its keys, and their values.
Clip = dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Skeleton:
    names: list[str]
    order: list[tuple[int, int]]  # each node and its parent, parents first; -1 for none
    rest: dict[str, np.ndarray]  # translation, rotation and scale of every node

    def placed(self, local: dict[str, np.ndarray]) -> np.ndarray:
        """(nodes, 4, 4) in the scene."""
        matrices = np.tile(np.eye(4), (len(self.names), 1, 1))
        turns = Rotation.from_quat(local["rotation"]).as_matrix()
        matrices[:, :3, :3], matrices[:, :3, 3] = (
            turns * local["scale"][:, None],
            local["translation"],
        )
        for node, parent in self.order:
            if parent >= 0:
                matrices[node] = matrices[parent] @ matrices[node]
        return matrices

    def pose(self, clip: Clip, moment: float, unrest: float, rng: Generator) -> np.ndarray:
        """(nodes, 3, 4) from rest to a share of the way through a clip, with every joint then
        turned by about `unrest` radians."""
        local = {name: values.copy() for name, values in self.rest.items()}
        time = moment * max((times[-1] for times, _ in clip.values()), default=0)
        for (name, kind), (times, values) in clip.items():
            if name in self.names:
                local[kind][self.names.index(name)] = values[np.abs(times - time).argmin()]
        noise = Rotation.from_rotvec(rng.normal(0, unrest, (len(self.names), 3)))
        local["rotation"] = (Rotation.from_quat(local["rotation"]) * noise).as_quat()
        return (self.placed(local) @ np.linalg.inv(self.placed(self.rest)))[:, :3]


class RiggedFile:
    def __init__(self, path: Path) -> None:
        content = path.read_bytes()
        start = _HEADER + _CHUNK_HEADER
        end = start + int.from_bytes(content[_HEADER : _HEADER + 4], "little")
        self._json, self._buffer = json.loads(content[start:end]), content[end + _CHUNK_HEADER :]
        nodes = self._json["nodes"]
        children = {child for node in nodes for child in node.get("children", ())}
        order = [(number, -1) for number in range(len(nodes)) if number not in children]
        for number, _ in order:
            order += [(child, number) for child in nodes[number].get("children", ())]
        rest = {k: np.array([n.get(k, v) for n in nodes], float) for k, v in _AT_REST.items()}
        self.skeleton = Skeleton([n.get("name", str(i)) for i, n in enumerate(nodes)], order, rest)

    @property
    def is_rigged(self) -> bool:
        return bool(self._json.get("skins"))

    def _array(self, number: int) -> np.ndarray:
        entry = self._json["accessors"][number]
        view, kind = (
            self._json["bufferViews"][entry["bufferView"]],
            np.dtype(_TYPES[entry["componentType"]]),
        )
        width, start = (
            _WIDTHS[entry["type"]],
            view.get("byteOffset", 0) + entry.get("byteOffset", 0),
        )
        strides = view.get("byteStride", width * kind.itemsize), kind.itemsize
        return np.ndarray((entry["count"], width), kind, self._buffer, start, strides)

    def clips(self) -> list[Clip]:
        def keys(sampler: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
            return self._array(sampler["input"])[:, 0], self._array(sampler["output"])

        return [
            {
                (self.skeleton.names[target["node"]], target["path"]): keys(
                    clip["samplers"][channel["sampler"]]
                )
                for channel in clip["channels"]
                if (target := channel["target"])["path"] in _AT_REST
            }
            for clip in self._json.get("animations", ())
        ]

    def at_rest(self) -> tuple[Mesh, sparse.csr_array]:
        """All its meshes as one, and each vertex's weights on the nodes."""
        placed = self.skeleton.placed(self.skeleton.rest)
        points: list[np.ndarray] = []
        faces, weights = [], []
        for number, node in enumerate(self._json["nodes"]):
            for part in self._json["meshes"][node["mesh"]]["primitives"] if "mesh" in node else ():
                own = {
                    name: part["attributes"].get(name)
                    for name in ("POSITION", "JOINTS_0", "WEIGHTS_0")
                }
                count = len(positions := self._array(own["POSITION"]))
                bones, shares = np.full((count, 1), number), np.ones((count, 1))
                matrices = placed[bones]
                if "skin" in node:
                    skin, joints = self._json["skins"][node["skin"]], self._array(own["JOINTS_0"])
                    binds = self._array(skin["inverseBindMatrices"]).reshape(-1, 4, 4).mT
                    bones, shares = np.array(skin["joints"])[joints], self._array(own["WEIGHTS_0"])
                    shares = shares / shares.sum(axis=1, keepdims=True)
                    matrices = (placed[skin["joints"]] @ binds)[joints]
                blend = np.einsum("vb,vbij->vij", shares, matrices)
                faces.append(
                    self._array(part["indices"]).reshape(-1, 3).astype(np.int64)
                    + sum(map(len, points))
                )
                points.append(
                    np.einsum("vij,vj->vi", blend[:, :3, :3], positions) + blend[:, :3, 3]
                )
                places = np.repeat(np.arange(count), bones.shape[1]), bones.ravel()
                weights.append(sparse.csr_array((shares.ravel(), places), (count, len(placed))))
        return Mesh(np.vstack(points), np.vstack(faces)), sparse.vstack(weights, format="csr")
