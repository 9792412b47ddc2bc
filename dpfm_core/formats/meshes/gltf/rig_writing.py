"""A rig as glTF's nodes, skin, morph targets and animations."""

import numpy as np
from scipy import sparse

from dpfm_core.formats.meshes.gltf.builder import GlbBuilder
from dpfm_core.formats.meshes.gltf.document import Json
from dpfm_core.geometry.arrays import unit
from dpfm_core.rigging.clips import CUBIC, LINEAR, MORPH, ROTATION, STEP, Clip, Track
from dpfm_core.rigging.rig import RiggedMesh

_KEYS_BETWEEN = 8  # that stand for a curve, where morph targets' tracks have to share their keys


def unmorphed(rig: RiggedMesh, vertices: np.ndarray) -> np.ndarray:
    """What a viewer adds the default morphs to."""
    return vertices - sum(each.weight * each.offsets for each in rig.morphs if each.weight)


def skin_columns(rig: RiggedMesh) -> dict[str, np.ndarray]:
    """JOINTS_n and WEIGHTS_n, heaviest first."""
    if not len(rig.joints):
        return {}
    entries = sparse.coo_array(rig.weights[:, rig.joints].astype(np.float32))
    entries.eliminate_zeros()
    order = np.lexsort((-entries.data, entries.row))
    rows = entries.row[order]
    slots = np.arange(len(rows)) - np.searchsorted(rows, rows)
    shape = entries.shape[0], 4 * (slots.max() // 4 + 1)
    joints, weights = np.zeros(shape, "<u2"), np.zeros(shape, "<f4")
    joints[rows, slots], weights[rows, slots] = entries.col[order], entries.data[order]
    return {
        f"{key}_{first // 4}": values[:, first : first + 4]
        for first in range(0, shape[1], 4)
        for key, values in [("JOINTS", joints), ("WEIGHTS", weights)]
    }


def _all_morphs(rig: RiggedMesh, clip: Clip) -> Track | None:
    """glTF has one track for all of a mesh's targets."""
    tracks = {at: track for (at, kind), track in clip.tracks.items() if kind == MORPH}
    if not tracks:
        return None
    first = next(iter(tracks.values()))
    times, how = np.unique(np.concatenate([t.times for t in tracks.values()])), first.interpolation
    if any(t.interpolation != how or len(t.times) != len(times) for t in tracks.values()):
        kinds = {each.interpolation for each in tracks.values()}
        shares = np.arange(_KEYS_BETWEEN if CUBIC in kinds else 1) / _KEYS_BETWEEN
        shares = np.r_[shares, 0.999] if STEP in kinds else shares
        between = times[:-1, None] + np.diff(times)[:, None] * shares
        times, how = np.unique(np.float32(np.r_[between.ravel(), times])).astype(float), LINEAR
    values = np.tile([each.weight for each in rig.morphs], (len(times), 1))
    slopes = np.zeros((len(times), 2, len(rig.morphs))) if how == CUBIC else None
    for at, track in tracks.items():
        values[:, at] = track.at(times)[:, 0]
        if slopes is not None and track.slopes is not None:
            slopes[..., at] = track.slopes[..., 0]
    return Track(times, values, how, slopes)


def _add_clip(builder: GlbBuilder, rig: RiggedMesh, clip: Clip, mesh_node: int) -> None:
    tracks = {key: track for key, track in clip.tracks.items() if key[1] != MORPH}
    if (morphing := _all_morphs(rig, clip)) is not None:
        tracks[mesh_node, MORPH] = morphing
    samplers, channels, inputs = list[Json](), list[Json](), dict[bytes, int]()
    for (node, kind), track in tracks.items():
        if (key := track.times.tobytes()) not in inputs:
            inputs[key] = builder.bounded(track.times[:, None], None)
        values = unit(track.values) if kind == ROTATION else track.values
        if track.slopes is not None:
            values = np.stack([track.slopes[:, 0], values, track.slopes[:, 1]], axis=1)
        rows = values.reshape(-1, 1 if kind == MORPH else values.shape[-1]).astype("<f4")
        channels.append({"sampler": len(samplers), "target": {"node": node, "path": kind}})
        sampler = {"input": inputs[key], "output": builder.accessor(rows, None)}
        samplers.append(sampler | {"interpolation": track.interpolation})
    builder.add("animations", {"name": clip.name, "samplers": samplers, "channels": channels})


def add_rig(builder: GlbBuilder, rig: RiggedMesh, mesh_node: Json) -> list[int]:
    """Adds all nodes, of a rig that is `as_one_skin`, and returns the scene's roots."""
    skeleton, count = rig.skeleton, len(rig.skeleton.names)
    for number, name in enumerate(skeleton.names):
        rest = {kind: values[number] for kind, values in skeleton.rest.items()}
        rest[ROTATION] = unit(rest[ROTATION])
        builder.add("nodes", {"name": name, **{kind: v.tolist() for kind, v in rest.items()}})
    for child in np.flatnonzero(skeleton.parents >= 0).tolist():
        builder.root["nodes"][skeleton.parents[child]].setdefault("children", []).append(child)
    roots = [builder.add("nodes", mesh_node), *skeleton.generations[0].tolist()]
    if len(roots) > 2:  # a skin's joints must have one root
        roots[1:] = [builder.add("nodes", {"children": roots[1:]})]
    if count:
        binds = np.linalg.inv(skeleton.placed()[rig.joints])
        binds[:, :3, 3] += binds[:, :3, :3] @ mesh_node.pop("translation", np.zeros(3))
        binds[:, 3] = 0, 0, 0, 1
        stored = builder.accessor(binds.mT.astype("<f4"), None)
        skin = {"joints": rig.joints.tolist(), "inverseBindMatrices": stored}
        mesh_node["skin"] = builder.add("skins", skin)
    if rig.morphs:
        builder.root["meshes"][0] |= {
            "weights": [each.weight for each in rig.morphs],
            "extras": {"targetNames": [each.name for each in rig.morphs]},
        }
    for clip in rig.clips:
        _add_clip(builder, rig, clip, count)
    return roots
