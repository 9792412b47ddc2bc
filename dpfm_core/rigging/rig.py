"""A mesh with its skeleton, skin weights, morph targets and clips."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from dpfm_core.geometry.shape import Shape
from dpfm_core.rigging.clips import MORPH, ROTATION, SCALE, TRANSLATION, Clip

Locals = dict[str, np.ndarray]  # the translation, rotation and scale of every node in its parent
AT_REST = {TRANSLATION: (0, 0, 0), ROTATION: (0, 0, 0, 1), SCALE: (1, 1, 1)}
_MIRROR = {TRANSLATION: np.array([-1, 1, 1]), ROTATION: np.array([1, -1, -1, 1])}


@dataclass(frozen=True, eq=False)
class Skeleton:
    names: list[str]
    parents: np.ndarray  # (nodes,) -1 for none
    rest: Locals

    @cached_property
    def generations(self) -> list[np.ndarray]:
        """The roots, their children, and so on. A node in a cycle is in none."""
        found = [np.flatnonzero(self.parents < 0)]
        while len(children := np.flatnonzero(np.isin(self.parents, found[-1]))):
            found.append(children)
        return found

    def placed(self, local: Locals | None = None) -> np.ndarray:
        """(..., nodes, 4, 4) in the scene; by default at rest."""
        local = self.rest if local is None else local
        batch = local[SCALE].shape[:-1]
        matrices = np.tile(np.eye(4), (*batch, 1, 1))
        turns = Rotation.from_quat(local[ROTATION].reshape(-1, 4)).as_matrix()
        matrices[..., :3, :3] = turns.reshape(*batch, 3, 3) * local[SCALE][..., None, :]
        matrices[..., :3, 3] = local[TRANSLATION]
        for nodes in self.generations[1:]:
            above = matrices[..., self.parents[nodes], :, :]
            matrices[..., nodes, :, :] = above @ matrices[..., nodes, :, :]
        return matrices

    def motions(self, local: Locals) -> np.ndarray:
        """(..., nodes, 3, 4) from rest to that pose."""
        return (self.placed(local) @ np.linalg.inv(self.placed()))[..., :3, :]

    def during(self, clip: Clip, times: np.ndarray) -> Locals:
        """Each (times, nodes, c)."""
        local = {kind: np.tile(each, (len(times), 1, 1)) for kind, each in self.rest.items()}
        for (node, kind), track in clip.tracks.items():
            if kind != MORPH:
                local[kind][:, node] = track.at(times)
        return local

    def at_or_below(self, marked: np.ndarray) -> np.ndarray:
        """(nodes,) bool: the marked nodes and their descendants."""
        found = marked.copy()
        for nodes in self.generations[1:]:
            found[nodes] |= found[self.parents[nodes]]
        return found


@dataclass(frozen=True, eq=False)
class Morph:
    name: str
    offsets: np.ndarray  # (v, 3) in the scene, at rest
    weight: float = 0.0  # when no clip plays


@dataclass(frozen=True, eq=False)
class RiggedMesh:
    """The vertices are as a viewer shows them when no clip plays, and that is the bind pose."""

    vertices: np.ndarray  # (v, 3)
    faces: np.ndarray  # (f, 3)
    skeleton: Skeleton
    joints: np.ndarray  # (j,) the nodes that a skin lists
    weights: sparse.csr_array  # (v, nodes); a part without a skin has 1 on the node that holds it
    morphs: list[Morph]
    clips: list[Clip]

    @classmethod
    def bare(cls, shape: Shape) -> "RiggedMesh":
        none, rest = np.empty(0, np.int64), {k: np.empty((0, len(v))) for k, v in AT_REST.items()}
        weights = sparse.csr_array((len(shape.vertices), 0))
        return cls(shape.vertices, shape.faces, Skeleton([], none, rest), none, weights, [], [])

    def posed(self, clip: Clip, time: float) -> np.ndarray:
        """(v, 3) at that many seconds into the clip."""
        points, times = self.vertices.copy(), np.array([time])
        for (number, kind), track in clip.tracks.items():
            if kind == MORPH:
                morph = self.morphs[number]
                points += (track.at(times).item() - morph.weight) * morph.offsets
        if not len(self.skeleton.names):
            return points
        motions = self.skeleton.motions(self.skeleton.during(clip, times))[0]
        return skinning_matrix(points, self.weights) @ stacked(motions)

    def of_vertices(self, rows: np.ndarray, faces: np.ndarray) -> "RiggedMesh":
        morphs = [replace(each, offsets=each.offsets[rows]) for each in self.morphs]
        vertices, weights = self.vertices[rows], self.weights[rows]
        return replace(self, vertices=vertices, faces=faces, weights=weights, morphs=morphs)

    def mirrored(self) -> "RiggedMesh":
        """Its image in the plane x = 0. No joint's own axes become left-handed."""
        flip = _MIRROR[TRANSLATION]
        rest = {kind: each * _MIRROR.get(kind, 1) for kind, each in self.skeleton.rest.items()}
        clips = [
            Clip(c.name, {key: t.changed(_MIRROR.get(key[1], 1)) for key, t in c.tracks.items()})
            for c in self.clips
        ]
        return replace(
            self,
            vertices=self.vertices * flip,
            faces=self.faces[:, ::-1],
            skeleton=replace(self.skeleton, rest=rest),
            morphs=[replace(each, offsets=each.offsets * flip) for each in self.morphs],
            clips=clips,
        )


def skinning_matrix(points: np.ndarray, weights: sparse.csr_array) -> sparse.csr_array:
    """(v, 4 nodes), whose product with `stacked` motions is linear blend skinning."""
    entries = weights.tocoo()
    values = np.column_stack([points, np.ones(len(points))])[entries.row] * entries.data[:, None]
    places = np.repeat(entries.row, 4), (4 * entries.col[:, None] + np.arange(4)).ravel()
    return sparse.csr_array((values.ravel(), places), (len(points), 4 * weights.shape[1]))


def stacked(motions: np.ndarray) -> np.ndarray:
    """(nodes, 3, 4) -> (4 nodes, 3)."""
    return motions.mT.reshape(-1, 3)


def as_one_skin(rig: RiggedMesh) -> RiggedMesh:
    """With every part bound to joints, and without the nodes that have no bearing on those.

    A rig that only morphs is left with no nodes.
    """
    skeleton, count = rig.skeleton, len(rig.skeleton.names)
    listed = np.isin(np.arange(count), rig.joints)
    moved = [node for clip in rig.clips for node, kind in clip.tracks if kind != MORPH]
    active = listed | np.isin(np.arange(count), moved)
    bearer = np.arange(count)  # antlers that hang on the head's joint are bound to it
    for nodes in skeleton.generations[1:]:
        nodes = nodes[~active[nodes]]
        bearer[nodes] = bearer[skeleton.parents[nodes]]
    entries = rig.weights.tocoo()
    used = np.unique(bearer[entries.col])
    joints = np.r_[rig.joints, used[~listed[used]]].astype(int)
    if not skeleton.at_or_below(active)[joints].any():
        joints = joints[:0]
    kept = skeleton.at_or_below(listed) | np.isin(np.arange(count), joints)
    for nodes in skeleton.generations[:0:-1]:
        kept[skeleton.parents[nodes[kept[nodes]]]] = True
    number = np.r_[np.cumsum(kept) - 1, -1]
    weights = sparse.csr_array((entries.data, (entries.row, bearer[entries.col])), entries.shape)
    clips = [
        Clip(
            clip.name,
            {
                (at if kind == MORPH else int(number[at]), kind): track
                for (at, kind), track in clip.tracks.items()
                if kind == MORPH or kept[at]
            },
        )
        for clip in rig.clips
    ]
    return replace(
        rig,
        skeleton=Skeleton(
            [skeleton.names[node] for node in np.flatnonzero(kept)],
            number[skeleton.parents[kept]],
            {kind: values[kept] for kind, values in skeleton.rest.items()},
        ),
        joints=number[joints],
        weights=weights[:, np.flatnonzero(kept)],
        clips=[clip for clip in clips if clip.tracks],
    )
