"""Posing a skeleton so that its skin reaches given places, by Gauss-Newton steps.

Each bone has a similarity of its own, and springs tie it to its parent's. They give a little, so
that other proportions are not taken for a pose. Lengths are shares of the root of the area.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.similarity import fit_similarity
from dpfm_core.geometry.spectral.laplacian import Factor
from dpfm_core.rigging.clips import TRANSLATION
from dpfm_core.rigging.rig import RiggedMesh, skinning_matrix, stacked
from dpfm_core.rigging.samples import SkinSamples, size_of, usable_surface

# How far a bone is expected to differ from its parent:
_TURN, _GROWTH = 0.5, 0.05  # radians; the logarithm of the scale
_STRETCH, _PLAY = 0.05, 0.001  # at their joint: a share of the parent's length, and a length
FIT_ERROR = 0.01  # of the places that a registration gives
_PATCHES = 200  # of the surface, whose errors are independent
_POLISHES = 3
_SHOWN = 1 / 3  # the share of a fit's error that shows as a gap to the posed rig
_DAMPING = 1e-3
_LONGEST_TURN = 0.7  # radians in one step
_STIFFENING = [1e4, 1e4, 1e3, 1e3, 100, 100, 10, 10, 1, 1, 1, 1]  # of the turns, step by step


@dataclass(frozen=True, eq=False)
class BonePose:
    turns: np.ndarray  # (nodes, 3, 3)
    scales: np.ndarray  # (nodes,)
    places: np.ndarray  # (nodes, 3) where each bone takes its own joint


@dataclass(frozen=True, eq=False)
class Pulling:
    """The energy m' H m / 2 - f' m, in the entries m of the stacked motions."""

    hessian: sparse.csr_array
    force: np.ndarray

    @classmethod
    def to_points(cls, rows: sparse.csr_array, goals: np.ndarray, weights: np.ndarray) -> "Pulling":
        weighted = rows.T @ sparse.diags_array(weights)
        return cls(sparse.kron(weighted @ rows, np.eye(3), "csr"), (weighted @ goals).ravel())

    @classmethod
    def to_planes(
        cls, rows: sparse.csr_array, goals: np.ndarray, normals: np.ndarray, weights: np.ndarray
    ) -> "Pulling":
        owners = np.repeat(np.arange(len(goals)), np.diff(rows.indptr))
        values = (rows.data[:, None] * normals[owners]).ravel()
        columns = (3 * rows.indices[:, None] + np.arange(3)).ravel()
        along = sparse.csr_array(
            (values, columns, 3 * rows.indptr), (len(goals), 3 * rows.shape[1])
        )
        weighted = along.T @ sparse.diags_array(weights)
        return cls(weighted @ along, weighted @ (goals * normals).sum(axis=1))

    def __add__(self, other: "Pulling") -> "Pulling":
        return Pulling(self.hessian + other.hessian, self.force + other.force)


def certainty(error: float) -> float:
    """The weight of all the surface, if its places are off by about that much."""
    return _PATCHES / error**2


class Articulation:
    """A rig that is `as_one_skin`, and where a fit has `moved` its vertices.

    Both are taken into one frame, in which the rig has a size of 1 and its middle at the origin.
    """

    def __init__(self, rig: RiggedMesh, moved: np.ndarray) -> None:
        skeleton, known = rig.skeleton, np.isfinite(rig.vertices + moved).all(axis=1)
        rest, goal = (usable_surface(each, rig.faces, known) for each in (rig.vertices, moved))
        self.rig, self.samples = rig, SkinSamples.of(rest, rig.weights)
        blend, areas = self.samples.blend, self.samples.areas
        self.size, self.centre = size_of(rest), areas @ (blend @ rest.vertices)
        self.rest = Mesh((rest.vertices - self.centre) / self.size, rest.faces)
        self.to_target = fit_similarity(
            blend @ self.rest.vertices, blend @ goal.vertices, areas, size_of(goal)
        )
        self.moved = self.to_target.inverse()(goal.vertices)
        placed = skeleton.placed()
        self.joints = (placed[:, :3, 3] - self.centre) / self.size
        self.skinning = skinning_matrix(self.rest.vertices, rig.weights)
        self.sampled = blend @ self.skinning
        self.is_bone = skeleton.at_or_below(np.isin(np.arange(len(placed)), rig.joints))
        self.children = np.flatnonzero(np.r_[self.is_bone, False][skeleton.parents])
        self.parents = skeleton.parents[self.children]
        self.travels = self._travels(placed)[self.children]
        count = len(self.children)
        self.differences = sparse.csr_array(
            (
                np.repeat([1.0, -1.0], count),
                (np.tile(np.arange(count), 2), np.r_[self.children, self.parents]),
            ),
            (count, len(placed)),
        )
        tops = np.setdiff1d(np.flatnonzero(self.is_bone), self.children)
        eye = sparse.eye_array(7 * len(placed), format="csr")
        chain = eye[7 * tops[1:] + 3] - eye[7 * tops[:-1] + 3]
        self._same_size = chain.T @ chain
        self._lengths = length(self.differences @ self.joints)
        self._sockets = skinning_matrix(self.joints[self.children], self.differences)

    def _travels(self, placed: np.ndarray) -> np.ndarray:
        """(nodes,) how far the clips take each from its place in its parent, as an IK foot."""
        skeleton, farthest = self.rig.skeleton, np.zeros(len(placed))
        for clip in self.rig.clips:
            for (node, kind), track in clip.tracks.items():
                if kind == TRANSLATION:
                    steps = track.values - skeleton.rest[kind][node]
                    steps = steps @ placed[skeleton.parents[node], :3, :3].T
                    farthest[node] = max(farthest[node], length(steps).max() / self.size)
        return farthest

    def motions(self, pose: BonePose) -> np.ndarray:
        """(4 nodes, 3), stacked."""
        linear = pose.turns * pose.scales[:, None, None]
        return stacked(
            np.dstack([linear, pose.places[..., None] - linear @ self.joints[..., None]])
        )

    def following(self, weights: np.ndarray | float = 1.0) -> Pulling:
        """Towards the fit. `weights` are of the samples."""
        weights = weights * self.samples.areas * certainty(FIT_ERROR)
        return Pulling.to_points(self.sampled, self.samples.blend @ self.moved, weights)

    def fitted(self) -> BonePose:
        count, pulling = len(self.joints), self.following()
        pose = BonePose(np.tile(np.eye(3), (count, 1, 1)), np.ones(count), self.joints)
        for stiffening in _STIFFENING:
            pose = self.step(pose, pulling, stiffening)
        for _ in range(_POLISHES):  # what the bones explain closely is surer than a fit usually is
            gaps = self.samples.blend @ self.moved - self.sampled @ self.motions(pose)
            share = np.sqrt(self.samples.areas @ length(gaps) ** 2) / (_SHOWN * FIT_ERROR)
            pose = self.step(pose, self.following(np.clip(share, _SHOWN**2, 1) ** -2))
        return pose

    def step(
        self, pose: BonePose, pulling: Pulling, stiffening: float = 1.0, give: float = 1.0
    ) -> BonePose:
        """The unknowns are, for each node, a turn about its joint, a growth and a shift.

        With less `give`, the proportions are held to the rig's own.
        """
        gaps = give * (_STRETCH * self._lengths + _PLAY) + self.travels
        pulling += Pulling.to_points(self._sockets, np.zeros((len(gaps), 3)), gaps**-2)
        count, motions = len(self.joints), self.motions(pose)
        arms = motions.reshape(count, 4, 3).copy()
        arms[:, 3] -= pose.places
        blocks = np.zeros((count, 4, 3, 7))
        blocks[..., :3], blocks[..., 3] = np.cross(np.eye(3), arms[:, :, None]).mT, arms
        blocks[:, 3, :, 4:] = np.eye(3)
        every = np.arange(count + 1)
        tangents = sparse.bsr_array((blocks.reshape(count, 12, 7), every[:-1], every)).tocsr()
        strains = np.zeros((len(self.children), 7))
        if len(strains):  # SciPy 1.15 has no empty `Rotation`
            bends = Rotation.from_matrix(pose.turns[self.children] @ pose.turns[self.parents].mT)
            strains[:, :3] = bends.as_rotvec()
        strains[:, 3] = self.differences @ np.log(pose.scales)
        springs = np.r_[[stiffening / _TURN**2] * 3, stiffening / (give * _GROWTH) ** 2, 0, 0, 0]
        hessian = tangents.T @ pulling.hessian @ tangents
        hessian += sparse.kron(self.differences.T @ self.differences, sparse.diags_array(springs))
        hessian += _DAMPING * sparse.eye_array(7 * count)
        hessian += self._same_size / (give * _GROWTH) ** 2
        force = tangents.T @ (pulling.force - pulling.hessian @ motions.ravel())
        force -= (self.differences.T @ strains * springs).ravel()
        sizes = np.kron(np.log(pose.scales), np.eye(7)[3])
        force -= self._same_size @ sizes / (give * _GROWTH) ** 2
        change = Factor(hessian.tocsr()).solve(force[None]).reshape(count, 7)
        change /= max(1, length(change[:, :4]).max() / _LONGEST_TURN)
        return BonePose(
            Rotation.from_rotvec(change[:, :3]).as_matrix() @ pose.turns,
            pose.scales * np.exp(change[:, 3]),
            pose.places + change[:, 4:],
        )
