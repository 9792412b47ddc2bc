"""A rig, bound anew where a fit has moved its mesh.

The fit is split into a pose and new proportions. The joints take both. The clips keep their own
poses, and take only the proportions.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from dpfm_core.fitting.warp import Warp
from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.similarity import Similarity
from dpfm_core.rigging.articulation import FIT_ERROR, Articulation, BonePose
from dpfm_core.rigging.clips import ROTATION, SCALE, TRANSLATION, Clip, Track
from dpfm_core.rigging.frames import UP, stage_of
from dpfm_core.rigging.rig import Locals, RiggedMesh, Skeleton
from dpfm_core.rigging.samples import blend_matrix

STAGE = "placement"  # the node that takes the skeleton into the fit's coordinates
_FIXED = 1e-4  # of the root of the area: the travel of a joint that has none
_LOOSE = 0.02  # how far two bones' skins may shift against each other, if they share all of it
_SOLES = 0.05  # of the height


def retargeted(rig: RiggedMesh, moved: np.ndarray) -> RiggedMesh:
    """A rig that is `as_one_skin`, with `moved` (v, 3) as its bind pose."""
    turned = turned_offsets([m.offsets for m in rig.morphs], Shape(rig.vertices, rig.faces), moved)
    morphs = [replace(m, offsets=each) for m, each in zip(rig.morphs, turned, strict=True)]
    if not len(rig.joints):
        return replace(rig, vertices=moved, morphs=morphs)
    body = Articulation(rig, moved)
    pose, (stage, grounded) = body.fitted(), stage_of(body)
    # The warp has only what the bones leave, so a bent elbow does not draw its joint aside.
    posed = body.rest.moved(body.skinning @ body.motions(pose))
    joints = Warp(posed, body.moved)(pose.places)
    scale = body.to_target.scale / stage.scale
    rest = _rest_pose(
        body,
        stage.rotation.T @ body.to_target.rotation @ pose.turns,
        stage.inverse()(body.to_target(joints)),
    )
    unposed, lift = _unposed(body, pose, joints, scale / body.size)
    unposed += UP * lift * grounded * lift**2 / (lift**2 + FIT_ERROR**2)  # not for mere noise
    unposed = unposed * body.size + body.centre
    offsets = _rest_pose(body, np.eye(3), unposed)[TRANSLATION] - rig.skeleton.rest[TRANSLATION]
    return replace(
        rig,
        vertices=moved,
        skeleton=_staged(replace(rig.skeleton, rest=rest), stage),
        weights=sparse.hstack([rig.weights, sparse.csr_array((len(moved), 1))], "csr"),
        morphs=morphs,
        clips=[_replayed(each, body, offsets) for each in rig.clips],
    )


def turned_offsets(
    offsets: list[np.ndarray], rest: Shape, moved: np.ndarray, mirrored: bool = False
) -> list[np.ndarray]:
    """Each (v, 3), turned and scaled as the surface around its vertex is."""
    if not offsets:
        return []
    rows, linear = (
        np.any([each.any(axis=1) for each in offsets], axis=0),
        np.zeros((len(moved), 3, 3)),
    )
    linear[rows] = Warp(rest, moved, mirrored).linear(rest.vertices[rows])
    return [np.einsum("nij,nj->ni", linear, each) for each in offsets]


def _rest_pose(body: Articulation, turns: np.ndarray, joints: np.ndarray) -> Locals:
    """That turns each bone so, and has its joint there. Scales and other nodes stay."""
    skeleton = body.rig.skeleton
    local = {kind: values.copy() for kind, values in skeleton.rest.items()}
    old = skeleton.placed()
    wanted, placed = turns @ old[:, :3, :3], np.vstack([old, np.eye(4)[None]])  # -1 is the scene
    for generation in skeleton.generations:
        if len(nodes := generation[body.is_bone[generation]]):
            above = placed[skeleton.parents[nodes]]
            back, scales = np.linalg.inv(above[:, :3, :3]), local[SCALE][nodes, None]
            rotations = Arap.rotations(back @ wanted[nodes] / scales)
            local[ROTATION][nodes] = Rotation.from_matrix(rotations).as_quat()
            local[TRANSLATION][nodes] = np.einsum(
                "nij,nj->ni", back, joints[nodes] - above[:, :3, 3]
            )
            placed[nodes, :3, :3] = above[:, :3, :3] @ (rotations * scales)
            placed[nodes, :3, 3] = joints[nodes]
    return local


def _unposed(
    body: Articulation, pose: BonePose, joints: np.ndarray, scale: float
) -> tuple[np.ndarray, float]:
    """(nodes, 3) the `joints` with the pose taken out: the new proportions, in the old stance.
    Also how far they must rise for the soles to stay on the ground.

    A joint stays at its new place on its parent's bone. One that the clips move about, such as an
    IK foot, goes where its skin joins its neighbours'.
    """

    def from_joint(bones: np.ndarray, points: np.ndarray) -> np.ndarray:
        return scale * np.einsum("nji,nj->ni", pose.turns[bones], points - joints[bones])

    def of_skin(bones: np.ndarray, at_rest: np.ndarray) -> np.ndarray:
        arms = (at_rest - body.joints[bones]) * pose.scales[bones, None]
        return from_joint(bones, pose.places[bones]) + scale * arms

    count, rest = len(joints), body.rest
    to_faces = blend_matrix(rest, slice(None), np.full(rest.faces.shape, 1 / 3))
    shares, centres = to_faces @ body.rig.weights, to_faces @ rest.vertices
    contacts = sparse.triu(shares.T @ (shares * rest.face_areas[:, None]), 1, "coo")
    contacts.eliminate_zeros()
    a, b = contacts.row, contacts.col
    seams = (shares[:, a] * shares[:, b]).T @ (centres * rest.face_areas[:, None])
    seams /= contacts.data[:, None]

    tight = from_joint(body.parents, joints[body.children])
    loose = scale * (body.differences @ body.joints)
    held = (1 / (1 + (body.travels / _LOOSE) ** 2))[:, None]
    steps = np.vstack([held * tight + (1 - held) * loose, of_skin(b, seams) - of_skin(a, seams)])
    eye = sparse.eye_array(count, format="csr")
    links = sparse.vstack([body.differences, eye[a] - eye[b]])
    firmness = np.r_[(body.travels + _FIXED) ** -2, np.sqrt(contacts.data) / _FIXED / _LOOSE / 10]
    weighted, weak = links.T @ sparse.diags_array(firmness), 1e-3
    found = spsolve((weighted @ links + weak * eye).tocsc(), weighted @ steps + weak * body.joints)

    samples = body.samples
    points, entries = samples.blend @ rest.vertices, (samples.blend @ body.rig.weights).tocoo()
    left = (samples.blend @ body.moved - body.sampled @ body.motions(pose))[entries.row]
    drift = found[entries.col] + of_skin(entries.col, points[entries.row]) - points[entries.row]
    drift += from_joint(entries.col, joints[entries.col] + left)
    heights, masses = (points @ UP)[entries.row], entries.data * samples.areas[entries.row]
    low = heights <= heights.min() + _SOLES * np.ptp(heights)
    whole, soles = (np.average(drift, axis=0, weights=masses * each) for each in (1, low))
    return found.reshape(count, 3) - whole, float(UP @ (whole - soles))


def _replayed(clip: Clip, body: Articulation, offsets: np.ndarray) -> Clip:
    """A bone that the clip left at rest is held there, since the rest pose is now another."""
    if not clip.moves_nodes:
        return clip
    rest, start = body.rig.skeleton.rest, np.zeros(1)
    tracks = {
        (node, kind): Track(start, rest[kind][node][None])
        for node in np.flatnonzero(body.is_bone).tolist()
        for kind in (TRANSLATION, ROTATION)
    }
    for (node, kind), track in (tracks | clip.tracks).items():
        tracks[node, kind] = track.changed(shift=offsets[node]) if kind == TRANSLATION else track
    return Clip(clip.name, tracks)


def _staged(skeleton: Skeleton, stage: Similarity) -> Skeleton:
    """With one more node, above all others."""
    turn = Rotation.from_matrix(stage.rotation).as_quat()
    own = {TRANSLATION: stage.shift, ROTATION: turn, SCALE: np.full(3, stage.scale)}
    return Skeleton(
        [*skeleton.names, STAGE],
        np.r_[np.where(skeleton.parents < 0, len(skeleton.names), skeleton.parents), -1],
        {kind: np.vstack([values, own[kind]]) for kind, values in skeleton.rest.items()},
    )
